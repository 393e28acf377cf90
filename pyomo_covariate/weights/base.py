"""What all built-in families share.

An estimator holds settings, and fitting it makes a weigher: an unchanging record of plain arrays that computes the
weights. Trees and policy files keep only weighers, so they do not depend on scikit-learn's fitted objects.
"""

from __future__ import annotations

from typing import Any, TypeVar

from scipy.sparse import csr_array
from sklearn.base import BaseEstimator

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.checks import as_floats, as_table
from pyomo_covariate.weights.fitted.base import Weigher
from pyomo_covariate.weights.rounding import without_rounding

Self = TypeVar("Self", bound="Weights")


class Weights(BaseEstimator):
    def fit(self: Self, X: Any, y: Any = None) -> Self:
        """Learn from one stage's samples.

        Args:
            X: Covariates, of shape `(N, d)`.
            y: The outcomes that followed them, of shape `(N, q)` or `(N,)`.

        Returns:
            This estimator.

        Raises:
            DataError: If the data or a setting cannot be used.
        """
        covariates = as_table(X, "X")
        outcomes = covariates[:, :0] if y is None else as_table(y, "y")
        if len(covariates) != len(outcomes) or not len(covariates):
            raise DataError(f"X has {len(covariates)} rows and y has {len(outcomes)}; both need one per sample")
        self._weigher = self._learn(without_rounding(covariates), without_rounding(outcomes))
        self.n_features_in_ = covariates.shape[1]
        return self

    def weights(self, X_new: Any) -> csr_array:
        """Weigh the training samples at new covariates.

        Args:
            X_new: Covariates, of shape `(n, d)`.

        Returns:
            A sparse array `(n, N)` whose rows are non-negative and sum to 1.

        Raises:
            DataError: If the estimator is not fitted, or the covariates do not match those it was fitted on.
        """
        if not hasattr(self, "_weigher"):
            raise DataError(f"this {type(self).__name__} is not fitted; call fit(X, y) first")
        points = as_floats(X_new, "X_new")
        if points.shape == (self.n_features_in_,):
            points = points[None]
        points = as_table(points, "X_new")
        if points.shape[1] != self.n_features_in_:
            raise DataError(f"X_new has {points.shape[1]} columns, but X had {self.n_features_in_}")
        found = self._weigher.transitions(points)
        return found.rows[found.row_of]

    def _learn(self, covariates: FloatArray, outcomes: FloatArray) -> Weigher:
        raise NotImplementedError

    def _require_outcomes(self, outcomes: FloatArray) -> None:
        if not outcomes.shape[1]:
            raise DataError(f"{type(self).__name__} learns from the outcomes; call fit(X, y)")

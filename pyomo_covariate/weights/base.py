"""What all built-in families share.

An estimator holds settings, and fitting it makes a weigher: an unchanging record of plain arrays that computes the
weights. Trees and policy files keep only weighers, so they do not depend on scikit-learn's fitted objects.
"""

from __future__ import annotations

import math
from typing import Any, TypeVar

from scipy.sparse import csr_array
from sklearn.base import BaseEstimator, clone

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import as_floats, as_table, number_between, whole_number
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.fitted import Weigher
from pyomo_covariate.weights.fitted.custom import Custom, require_estimator
from pyomo_covariate.weights.scaling import without_rounding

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


def fit_copy(estimator: Any, covariates: FloatArray, outcomes: FloatArray) -> tuple[Any, Weigher]:
    """Fit a clone of the estimator, and return it with its weigher."""
    require_estimator(estimator)
    fitted = clone(estimator, safe=False)
    fitted.fit(covariates.copy(), outcomes.copy())
    # A user's subclass of a built-in family may weigh in its own way.
    if getattr(type(fitted), "weights", None) is Weights.weights:
        return fitted, fitted._weigher
    return fitted, Custom(fitted, len(covariates))


def rate(n_samples: int, factor: float, exponent: float) -> int:
    """`min(ceil(factor * N ** exponent), N - 1)`, and at least 1."""
    size = min(factor * n_samples**exponent, n_samples - 1)
    return max(1, math.ceil(size - 1e-9))  # 32 ** 0.4 is 4, and a rounding error


def neighbor_exponent(dimension: int) -> float:
    """The exponent that is best for Theorem 4, held at 0.4 past three covariates, where it would leave too few."""
    return 2 / (2 + min(max(dimension, 1), 3))


def chosen_size(
    name: str, given: int | None, n_samples: int, factor: float, exponent: float | None, default_exponent: float
) -> int:
    """The size that the user gave under `name`, or else the one that the rate gives."""
    factor = number_between(factor, "size_factor")
    exponent = default_exponent if exponent is None else number_between(exponent, "size_exponent", high=1)
    if given is None:
        return rate(n_samples, factor, exponent)
    if whole_number(given, name) > n_samples:
        raise DataError(f"{name}={given} is more than the {n_samples} samples; lower {name}, or leave it at None")
    return int(given)


def neighbor_limit(max_neighbors: int | None, n_samples: int) -> int:
    return n_samples if max_neighbors is None else min(whole_number(max_neighbors, "max_neighbors"), n_samples)

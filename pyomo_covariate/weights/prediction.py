"""Neighbours by what a regressor predicts."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.linear_model import RidgeCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.utils import get_tags

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.base import Weights, chosen_size, neighbor_exponent
from pyomo_covariate.weights.fitted import Weigher
from pyomo_covariate.weights.fitted.neighbors import Neighbors
from pyomo_covariate.weights.fitted.predicted import Linear, Predicted, Regressor
from pyomo_covariate.weights.fitted.uniform import Uniform
from pyomo_covariate.weights.scaling import Scaling, standardized, varying

RIDGE_PENALTIES = np.logspace(-4, 1, 6)  # per sample, on standardised columns


def _fit_ridge(covariates: FloatArray, outcomes: FloatArray) -> Linear:
    scaling = Scaling.of(covariates)
    ridge = RidgeCV(alphas=RIDGE_PENALTIES * len(covariates), alpha_per_target=outcomes.shape[1] > 1)
    ridge.fit(scaling(covariates), standardized(outcomes))
    return Linear(scaling, np.atleast_2d(ridge.coef_).T.copy())


def is_regressor(given: Any) -> bool:
    """Some meta-estimators show `predict` only once they are fitted, so their class is asked too."""
    can_predict = hasattr(given, "predict") or hasattr(type(given), "predict")
    return not isinstance(given, type) and hasattr(given, "fit") and can_predict


def fit_regressor(regressor: Any, covariates: FloatArray, outcomes: FloatArray) -> Regressor:
    """Fit a clone on all columns at once, or one on each column.

    The tags only say which to try first. Those of a pipeline or a search do not speak for all of its parts.
    """
    if not is_regressor(regressor):
        raise DataError(f"regressor must be an instance with fit and predict, such as Ridge(); got {regressor!r:.80}")
    name, n_predicted, errors = type(regressor).__name__, outcomes.shape[1], []
    is_joint_first = n_predicted > 1
    if isinstance(regressor, BaseEstimator):
        tags = get_tags(regressor).target_tags
        is_joint_first = tags.multi_output if n_predicted > 1 else not tags.single_output
    for fit in (_fit_clone, _fit_each_column) if is_joint_first else (_fit_each_column, _fit_clone):
        try:
            return Regressor(fit(regressor, covariates, outcomes), n_predicted)
        except (ValueError, TypeError, IndexError) as error:
            errors.append(error)
    advice = ". It gets arrays with no column names, so pick columns by position" * ("dataframe" in str(errors).lower())
    raise DataError(f"{name} could not be fitted: {str(errors[0]).rstrip('.')}{advice}") from errors[0]


def _fit_clone(regressor: Any, covariates: FloatArray, outcomes: FloatArray) -> Any:
    fitted = clone(regressor, safe=False)
    fitted.fit(covariates.copy(), outcomes.copy())
    if not hasattr(fitted, "predict"):
        raise TypeError("it has no predict; let it end in a regressor, such as Ridge()")
    return fitted


def _fit_each_column(regressor: Any, covariates: FloatArray, outcomes: FloatArray) -> Any:
    fits = [_fit_clone(regressor, covariates, column) for column in outcomes.T]
    if len(fits) == 1:
        return fits[0]
    # Its own `fit` refuses a regressor that has no `predict` yet. Its `predict` uses only the fits.
    joined = MultiOutputRegressor(RidgeCV())
    joined.estimators_ = fits
    return joined


class PredictionWeights(Weights):
    """The `k` samples whose predicted outcomes are nearest to today's weigh `1/k` each.

    A regression reduces many covariates to what they say about the mean outcome, so it needs fewer samples than
    `KNNWeights`. Distances are in standard deviations of each outcome, and ties share their weight. Do not use it
    when the covariates change the spread but not the mean, or with a regressor that memorises its training data.

    Args:
        regressor: Any scikit-learn regressor. It is cloned, and sees the data in their own units. One that predicts
            a single column is fitted once per column. None means ridge regression on standardised columns, with its
            penalty chosen by leave-one-out error.
        k: The number of neighbours. None means `min(ceil(size_factor * N ** size_exponent), N - 1)`.
        size_factor: The constant of that rate.
        size_exponent: Its exponent. None means `2 / (2 + d)` but at least 0.4, where `d` is the lesser of the numbers
            of covariates and of outcomes.

    Attributes:
        k_: The number of neighbours in use.
    """

    def __init__(
        self,
        regressor: Any = None,
        k: int | None = None,
        *,
        size_factor: float = 0.6,
        size_exponent: float | None = None,
    ) -> None:
        self.regressor = regressor
        self.k = k
        self.size_factor = size_factor
        self.size_exponent = size_exponent

    def _learn(self, covariates: FloatArray, outcomes: FloatArray) -> Weigher:
        self._require_outcomes(outcomes)
        n, dimension = len(covariates), int(min(varying(covariates).sum(), varying(outcomes).sum()))
        self.k_ = chosen_size("k", self.k, n, self.size_factor, self.size_exponent, neighbor_exponent(dimension))
        if self.k_ == n or not dimension:
            return Uniform(n)
        predictor: Linear | Regressor
        if self.regressor is None:
            predictor = _fit_ridge(covariates, outcomes)
            scaling = Scaling(np.zeros(outcomes.shape[1]), np.ones(outcomes.shape[1]))
        else:
            predictor = fit_regressor(self.regressor, covariates, outcomes)
            scaling = Scaling.of(outcomes)
        # Predictions are not standardised again, so an outcome that cannot be predicted counts for little.
        points = scaling(predictor.predict(covariates))
        return Predicted(predictor, Neighbors(scaling, points, self.k_)) if varying(points).any() else Uniform(n)

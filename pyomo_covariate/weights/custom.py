"""A user's own weights class, and fitting any estimator to a weigher."""

from __future__ import annotations

from typing import Any

from sklearn.base import clone

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.weights.base import Weights
from pyomo_covariate.weights.fitted.base import Weigher
from pyomo_covariate.weights.fitted.custom import Custom, require_estimator


def fit_copy(estimator: Any, covariates: FloatArray, outcomes: FloatArray) -> tuple[Any, Weigher]:
    """Fit a clone of the estimator, and return it with its weigher."""
    require_estimator(estimator)
    fitted = clone(estimator, safe=False)
    fitted.fit(covariates.copy(), outcomes.copy())
    # A user's subclass of a built-in family may weigh in its own way.
    if getattr(type(fitted), "weights", None) is Weights.weights:
        return fitted, fitted._weigher
    return fitted, Custom(fitted, len(covariates))

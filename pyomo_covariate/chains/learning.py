"""Fitting each stage's weights to past paths."""

from __future__ import annotations

from typing import Any, NamedTuple

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.chains.learned import History, LearnedChain
from pyomo_covariate.chains.paths import (
    as_matrix,
)
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.checks import located
from pyomo_covariate.weights.custom import fit_copy
from pyomo_covariate.weights.fitted.base import Weigher
from pyomo_covariate.weights.fitted.custom import Custom
from pyomo_covariate.weights.rounding import without_rounding
from pyomo_covariate.weights.saa import SAAWeights


class Fitted(NamedTuple):
    """One stage's weights, with what they were fitted on."""

    estimator: Any
    weigher: Weigher
    features: FloatArray
    targets: FloatArray


def estimators_by_stage(weights: Any, horizon: int) -> list[Any]:
    estimators = list(weights) if isinstance(weights, list | tuple) else [weights] * horizon
    if len(estimators) != horizon:
        raise DataError(f"the list has {len(estimators)} weights, but Y has {horizon} stages after stage 0")
    return estimators


def fit_stage(t: int, estimator: Any, features: FloatArray, targets: FloatArray) -> Fitted:
    with located(f"stage {t}"):
        fitted = Fitted(*fit_copy(estimator, without_rounding(features), targets), features, targets)
        if isinstance(fitted.weigher, Custom):  # a fault in a user's own class shows now, not in training
            fitted.weigher.transitions(features[:2])
    return fitted


def learn_chain(weights: Any, history: History, has_x: bool) -> tuple[LearnedChain, list[Fitted]]:
    estimators = estimators_by_stage(weights, len(history.outcomes))
    if not has_x and not all(isinstance(estimator, SAAWeights) for estimator in estimators):
        raise DataError("X is None, but only SAAWeights() can do without covariates")
    stages = enumerate(zip(estimators, history.covariates, map(as_matrix, history.outcomes), strict=True))
    fits = [fit_stage(t, *stage) for t, stage in stages]
    return history.chain([fit.weigher for fit in fits]), fits

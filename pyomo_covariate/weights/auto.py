"""Choosing the family of weights and its size from the data."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from sklearn.base import clone

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.weights.base import Weights, fit_copy, rate
from pyomo_covariate.weights.fitted import Weigher
from pyomo_covariate.weights.fitted.neighbors import Neighbors
from pyomo_covariate.weights.fitted.predicted import Predicted
from pyomo_covariate.weights.forest import ForestWeights
from pyomo_covariate.weights.kernel import KernelWeights, default_bandwidth
from pyomo_covariate.weights.knn import KNNWeights
from pyomo_covariate.weights.prediction import PredictionWeights
from pyomo_covariate.weights.saa import SAAWeights
from pyomo_covariate.weights.scaling import varying
from pyomo_covariate.weights.scoring import CrossValidation, gain_over

LEAST_SAMPLES = 10
LEAST_LIMIT = 32  # of the samples in a row; every solve pays for each of them
# Fewer neighbours can forecast one stage well, but a path then hardly leaves its own past: training is slow, and the
# policy trusts its view of the later stages too much.
NEIGHBOR_EXPONENTS = (0.5, 0.6, 0.75)
FEWEST_NEIGHBORS = 16  # decisions rest on a tail of the scenarios, which the CRPS hardly looks at
TREES, TRIAL_TREES = 40, 8  # a small forest is enough to tell whether a large one is worth growing
# Standard errors by which a candidate must win. Many are tried, so the best of them looks better than it is.
MARGIN_OVER_SAA = 2.0
MARGIN_OVER_SIMPLER = 1.0

Scored = list[tuple[Weights, FloatArray]]


class AutoWeights(Weights):
    """Picks a family of weights and its size by 5-fold cross-validation, with no solves.

    The score is the CRPS of each standardised outcome, which rewards the whole distribution and not only its mean.
    It tries `PredictionWeights`, `KNNWeights`, `KernelWeights` and `ForestWeights`, in that order, and a later family
    must beat the best so far by a standard error. Unless the winner beats `SAAWeights` by two, SAA is used, as it is
    with fewer than 10 samples. Very narrow rows slow training as wide ones do. So it tries no fewer neighbours than
    `sqrt(N)` and `min(16, N / 3)`, and rows keep at most `max(32, 2 * sqrt(N))` samples, apart from ties.

    The score knows nothing of your costs, nor of how outcomes move together. Where those decide, compare families
    with `cross_validate` instead.

    Attributes:
        best_estimator_: The fitted estimator that was picked.
    """

    def _learn(self, covariates: FloatArray, outcomes: FloatArray) -> Weigher:
        self._require_outcomes(outcomes)
        self.best_estimator_, weigher = fit_copy(_choose(covariates, outcomes), covariates, outcomes)
        return weigher


def _choose(covariates: FloatArray, outcomes: FloatArray) -> Weights:
    dimension = int(varying(covariates).sum())
    if len(covariates) < LEAST_SAMPLES or not dimension or not varying(outcomes).any():
        return SAAWeights()
    folds = CrossValidation(covariates, outcomes)
    baseline = folds.scores(SAAWeights())
    winners = [min(family, key=lambda pair: pair[1].mean()) for family in _families(folds, len(covariates), dimension)]
    best, best_scores = winners[0]
    for candidate, scores in winners[1:]:
        if _beats(scores, best_scores, MARGIN_OVER_SIMPLER):
            best, best_scores = candidate, scores
    return best if _beats(best_scores, baseline, MARGIN_OVER_SAA) else SAAWeights()


def _beats(scores: FloatArray, other: FloatArray, margin: float) -> bool:
    gain, error = gain_over(other, scores)
    return gain > margin * error + 1e-9


def _families(folds: CrossValidation, n_samples: int, dimension: int) -> Iterator[Scored]:
    limit = max(LEAST_LIMIT, math.isqrt(4 * n_samples))
    fewest = min(FEWEST_NEIGHBORS, n_samples // 3)
    sizes = sorted({min(max(rate(n_samples, 1.0, exponent), fewest), limit) for exponent in NEIGHBOR_EXPONENTS})
    for family in (PredictionWeights(k=1), KNNWeights(k=1)):
        scores = folds.scores_of_variants(family, lambda weigher: [_with_k(weigher, k) for k in sizes])
        yield [(clone(family).set_params(k=k), row) for k, row in zip(sizes, scores, strict=True)]

    bandwidth = default_bandwidth(n_samples, dimension)
    kernels = [KernelWeights(round(factor * bandwidth, 4), max_neighbors=limit) for factor in (0.8, 1.6)]
    yield [(kernel, folds.scores(kernel)) for kernel in kernels]

    forest = ForestWeights(TREES, min_samples_leaf=rate(n_samples, 1.0, 0.33), max_neighbors=limit)
    yield [(forest, folds.scores(clone(forest).set_params(n_estimators=TRIAL_TREES)))]


def _with_k(weigher: Weigher, k: int) -> Weigher:
    if isinstance(weigher, Predicted):
        return replace(weigher, neighbors=replace(weigher.neighbors, k=k))
    return replace(weigher, k=k) if isinstance(weigher, Neighbors) else weigher

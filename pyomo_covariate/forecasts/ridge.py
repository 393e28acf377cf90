"""The built-in regression: ridge for each stage, shrunk toward the slopes that all stages share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from sklearn.linear_model import RidgeCV

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.forecasts.predictors import Affine
from pyomo_covariate.weights.fitted.predicted import Linear
from pyomo_covariate.weights.scaling import Scaling

_PENALTIES = np.logspace(-5, 2, 15)  # per sample, on standardised columns
_FOLDS = 10


def fit_ridge(covariates: FloatArray, outcomes: FloatArray) -> tuple[Affine, FloatArray]:
    """The regression, and what it would predict for each sample without having seen it."""
    scaling, count = Scaling.of(covariates), len(covariates)
    points = scaling(covariates)
    slopes, penalties = _slopes(points, outcomes)
    fitted = Affine(Linear(scaling, slopes), outcomes.mean(axis=0) - points.mean(axis=0) @ slopes)
    directions, sizes, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    leverages = 1 / count + directions**2 @ (sizes[:, None] ** 2 / (sizes[:, None] ** 2 + penalties))
    return fitted, outcomes - (outcomes - fitted.predict(covariates)) / (1 - leverages)


def fit_stages(covariates: Sequence[FloatArray], outcomes: Sequence[FloatArray]) -> list[tuple[Affine, FloatArray]]:
    """Each outcome takes the shared slopes only if they lower its errors."""
    alone = [fit_ridge(x, y) for x, y in zip(covariates, outcomes, strict=True)]
    if len(covariates) < 2 or len({x.shape[1] for x in covariates}) > 1:
        return alone
    pairs = list(zip(covariates, outcomes, strict=True))
    explained, count = [np.empty(y.shape) for y in outcomes], min(_FOLDS, *map(len, outcomes))
    for folds in zip(*(np.array_split(np.arange(len(y)), count) for y in outcomes), strict=True):
        others = _shared_slopes(
            [(np.delete(x, fold, 0), np.delete(y, fold, 0)) for (x, y), fold in zip(pairs, folds, strict=True)]
        )
        for x, own, fold in zip(covariates, explained, folds, strict=True):
            own[fold] = (x[fold] - x.mean(axis=0)) @ others
    held_out = [own + fit_ridge(x, y - own)[1] for (x, y), own in zip(pairs, explained, strict=True)]

    def errors(predicted: list[FloatArray]) -> FloatArray:
        return np.abs(np.vstack(outcomes) - np.vstack(predicted)).sum(axis=0)

    shares = errors(held_out) < errors([predicted for _, predicted in alone])
    stages, slopes = [], _shared_slopes(pairs) * shares
    for t, (x, y) in enumerate(pairs):
        rest = fit_ridge(x, y - (x - Scaling.of(x).center) @ slopes)[0]
        factor = rest.linear.scaling.factor[:, None]
        total = rest.linear.coefficients + slopes / np.where(factor > 0, factor, np.inf)
        fitted = Affine(Linear(rest.linear.scaling, total), rest.intercepts)
        stages.append((fitted, np.where(shares, held_out[t], alone[t][1])))
    return stages


def _shared_slopes(stages: Sequence[tuple[FloatArray, FloatArray]]) -> FloatArray:
    """Of the distances from each stage's own means, in the data's units."""
    x, y = (np.vstack([_centred(part) for part in parts]) for parts in zip(*stages, strict=True))
    scaling = Scaling.of(x)
    return _slopes(scaling(x), y)[0] * scaling.factor[:, None]


def _centred(table: FloatArray) -> FloatArray:
    """A constant column becomes exactly 0, which its mean alone would miss by rounding."""
    shifted = table - table[0]
    return shifted - shifted.mean(axis=0)


def _slopes(points: FloatArray, outcomes: FloatArray) -> tuple[FloatArray, FloatArray]:
    """And the penalty of each outcome, which is chosen by leave-one-out error."""
    width = outcomes.shape[1]
    if not points.any():
        return np.zeros((points.shape[1], width)), np.ones(width)
    ridge = RidgeCV(_PENALTIES * len(points), alpha_per_target=width > 1).fit(points, outcomes)
    return np.atleast_2d(ridge.coef_).T.copy(), np.broadcast_to(ridge.alpha_, width)

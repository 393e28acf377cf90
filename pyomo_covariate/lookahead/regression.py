"""One small regression for each lead, all at once, on as many of the features as cross-validation bears out.

There are thousands of them, each with its own missing rows, which scikit-learn would have to fit one by one.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_covariate.arrays import FloatArray

_FOLDS = 5  # runs of rows, since neighbours in a series would give each other away
_LEAST_SAMPLES = 30  # for more than a mean
_LEAST_GAIN = 0.01  # of the squared error, which more features must save
LIGHT, HEAVY = 0.01, 1.0  # ridge penalties, per sample


def fit_leads(
    features: FloatArray, targets: FloatArray, penalties: Sequence[FloatArray]
) -> tuple[FloatArray, FloatArray]:
    """The slopes by lead, and each sample's prediction from a fit that has not seen it.

    Args:
        features: By sample, lead and feature. The first is a constant 1.
        targets: By sample and lead, with NaN where there is none.
        penalties: The choices, simplest first. Each is by feature, from the second on. Infinity leaves one out.
    """
    is_seen = ~np.isnan(targets.T)
    y, counts = np.where(is_seen, targets.T, 0.0), np.maximum(is_seen.sum(axis=1), 1)
    slopes = np.zeros(features.shape[1:])
    slopes[:, 0] = y.sum(axis=1) / counts
    predicted = np.repeat(slopes[:, :1], len(targets), axis=1)
    variances = (is_seen * (y - predicted) ** 2).sum(axis=1)
    if not len(leads := np.flatnonzero((counts >= _LEAST_SAMPLES) & (variances > 0))):
        return slopes, predicted.T
    is_seen, y, z = is_seen[leads], y[leads], features.swapaxes(0, 1)[leads]
    means = (z * is_seen[..., None]).sum(axis=1) / counts[leads, None]
    means[:, 0] = 0.0
    z = (z - means[:, None]) * is_seen[..., None]
    ends = np.linspace(0, len(targets), _FOLDS + 1).astype(np.int64)
    folds = [slice(*ends[k : k + 2]) for k in range(_FOLDS)]
    grams = np.array([z[:, rows].swapaxes(1, 2) @ z[:, rows] for rows in folds])
    moments = np.array([z[:, rows].swapaxes(1, 2) @ y[:, rows, None] for rows in folds])

    def fit(penalty: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        used = np.flatnonzero(np.isfinite(penalty := np.append(1e-12, penalty)))
        ridge, whole = counts[leads, None, None] * np.diag(penalty[used]), np.zeros((_FOLDS + 1, *z.shape[::2], 1))
        whole[:, :, used] = np.linalg.solve(grams[:, :, used[:, None], used] + ridge, moments[:, :, used])
        held_out = np.hstack([(z[:, rows] @ own)[..., 0] for rows, own in zip(folds, whole, strict=False)])
        return whole[-1, ..., 0], held_out, ((y - held_out) ** 2).sum(axis=1)

    # Without each fold in turn, and then with all.
    grams, moments = (np.concatenate([own.sum(axis=0) - own, own.sum(axis=0)[None]]) for own in (grams, moments))
    best = fit(np.full(features.shape[2] - 1, np.inf))[2]
    for whole, held_out, losses in map(fit, penalties):
        if np.average(losses / np.maximum(best, 1e-300), weights=1 / (1 + leads)) < 1 - _LEAST_GAIN:
            whole[:, 0] -= (whole * means).sum(axis=1)
            best, slopes[leads], predicted[leads] = losses, whole, held_out
    return slopes, predicted.T

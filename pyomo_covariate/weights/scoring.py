"""How well weights forecast held-out outcomes, by the continuous ranked probability score (CRPS)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.weights.base import fit_copy
from pyomo_covariate.weights.fitted import Weigher
from pyomo_covariate.weights.scaling import standardized

N_FOLDS = 5
MOST_HELD_OUT = 2000  # more add time, and little precision


def crps(forecasts: Transitions, samples: FloatArray, observed: FloatArray) -> FloatArray:
    """`E|Y - y| - E|Y - Y'| / 2` for each observed `y`, averaged over columns. Lower is better."""
    rows, row_of = forecasts.rows, forecasts.row_of
    n_samples = len(samples)
    row = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    first, last = rows.indptr[row_of], rows.indptr[row_of + 1]
    total = np.zeros(len(observed))
    for column, y in zip(samples.T, observed.T, strict=True):
        ranked = np.sort(column)
        # Sorting by row and then by value makes every expectation a difference of running sums.
        key = row * (n_samples + 1) + np.searchsorted(ranked, column)[rows.indices]
        order = np.argsort(key)
        weight, value = rows.data[order], column[rows.indices[order]]
        mass, moment = (np.concatenate([[0.0], np.cumsum(terms)]) for terms in (weight, weight * value))
        up_to = mass[1:] - mass[rows.indptr[row]]
        half_spread = np.bincount(row, weight * value * (2 * up_to - weight - 1))
        cut = np.searchsorted(key[order], row_of * (n_samples + 1) + np.searchsorted(ranked, y))
        distance = y * (2 * (mass[cut] - mass[first]) - 1) + moment[last] + moment[first] - 2 * moment[cut]
        total += distance - half_spread[row_of]
    return total / samples.shape[1]


class CrossValidation:
    """Scores of estimators on the same folds, so that they can be compared sample by sample."""

    def __init__(self, covariates: FloatArray, outcomes: FloatArray, scored: int | None = None) -> None:
        """Only the first `scored` columns of the outcomes count, though the estimators see all."""
        self._covariates, self._outcomes, self._standardized = covariates, outcomes, standardized(outcomes[:, :scored])
        shuffled = np.random.default_rng(0).permutation(len(covariates))
        folds = np.array_split(shuffled, min(N_FOLDS, len(shuffled)))
        needed = folds[: -(-MOST_HELD_OUT // len(folds[0]))]
        self._folds: list[tuple[IntArray, IntArray]] = [
            (np.setdiff1d(shuffled, fold), fold[:MOST_HELD_OUT]) for fold in needed
        ]

    def scores(self, estimator: Any) -> FloatArray:
        """The score of each held-out sample."""
        return self.scores_of_variants(estimator, lambda weigher: [weigher])[0]

    def scores_of_variants(self, estimator: Any, variants: Callable[[Weigher], list[Weigher]]) -> FloatArray:
        """One row of scores for each weigher made from the estimator's, which is fitted only once per fold."""
        scores = []
        for train, test in self._folds:
            _, fitted = fit_copy(estimator, self._covariates[train], self._outcomes[train])
            samples, observed = self._standardized[train], self._standardized[test]
            scores.append([crps(w.transitions(self._covariates[test]), samples, observed) for w in variants(fitted)])
        return np.hstack(scores)


def gain_over(baseline: FloatArray, scores: FloatArray) -> tuple[float, float]:
    """The share of the baseline's mean score that is saved, and its standard error."""
    if baseline.mean() < 1e-12:  # the outcomes are constant
        return 0.0, 0.0
    saved = (baseline - scores) / baseline.mean()
    return float(saved.mean()), float(saved.std(ddof=1) / np.sqrt(len(saved)))

"""Fitted regressions that take inputs with NaN. Neither needs scikit-learn to be imported here."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import require
from pyomo_covariate.weights.fitted.predicted import Regressor

BINS = 64  # of each input; the last is for NaN
LEAVES = 31  # of a tree, so that a bit for each fits an int32
_ROWS_AT_ONCE = 2048


def binned(inputs: np.ndarray, edges: FloatArray) -> np.ndarray:
    """`edges` has `BINS - 2` rising numbers for each input."""
    bins = np.array([np.searchsorted(own, column) for own, column in zip(edges, inputs.T, strict=True)], np.uint8).T
    bins[np.isnan(inputs)] = BINS - 1
    return bins


@dataclass(frozen=True)
class BoostedTrees:
    """A sum of trees as plain arrays, which any release can load.

    Each input's bin rules out some leaves of each tree, and the first leaf that remains is the one reached. That is
    the QuickScorer algorithm, which suits NumPy better than walking down the trees.
    """

    edges: FloatArray
    remaining: np.ndarray  # by input, bin and tree, a bit for each leaf
    values: FloatArray  # by tree and leaf
    intercept: float
    is_logarithm: bool

    def predict(self, inputs: np.ndarray) -> FloatArray:
        _require_width(inputs, len(self.edges))
        bins, trees, sums = binned(inputs, self.edges), np.arange(len(self.values)), np.empty(len(inputs))
        for first in range(0, len(bins), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            leaves = np.full((len(bins[rows]), len(trees)), 2**LEAVES - 1, np.int32)
            for table, column in zip(self.remaining, bins[rows].T, strict=True):
                leaves &= table.take(column, axis=0)
            sums[rows] = self.values[trees, np.frexp(leaves & -leaves)[1] - 1].sum(axis=1)
        return np.exp(sums + self.intercept) if self.is_logarithm else sums + self.intercept


@dataclass(frozen=True)
class FilledRegressor:
    """The user's own, which may not take NaN."""

    regressor: Regressor
    medians: FloatArray

    def predict(self, inputs: np.ndarray) -> FloatArray:
        _require_width(inputs, len(self.medians))
        return self.regressor.predict(np.where(np.isnan(inputs), self.medians, inputs))[:, 0]


def _require_width(inputs: np.ndarray, width: int) -> None:
    require(inputs.shape[1] == width, "the saved forecast does not fit its own inputs; use another copy, or fit again")


Regression = BoostedTrees | FilledRegressor

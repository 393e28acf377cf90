"""Weighing the samples by a Gaussian kernel."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import require
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.weights.rows import from_entries, keep_heaviest, support, weigh_distinct
from pyomo_covariate.weights.scaling import Scaling, check_points

CUTOFF = 1e-3  # of the row's heaviest weight; saved files rely on it


@dataclass(frozen=True)
class Kernel:
    scaling: Scaling
    points: FloatArray  # the samples, scaled
    bandwidth: float
    max_neighbors: int

    def transitions(self, covariates: FloatArray) -> Transitions:
        return weigh_distinct(self.scaling(covariates), len(self.points), self._weigh)

    def check(self, n_samples: int, n_covariates: int) -> None:
        check_points(self.scaling, self.points, n_samples, n_covariates)
        require(self.bandwidth > 0 and 1 <= self.max_neighbors <= n_samples, "the kernel's size is out of range")

    def _weigh(self, queries: FloatArray) -> csr_array:
        excess = np.zeros((len(queries), len(self.points)))
        for query, column in zip(queries.T, self.points.T, strict=True):  # the same rounding for any batch
            excess += (query[:, None] - column) ** 2
        # Measured from the nearest sample, so that far-off covariates cannot make a row underflow to 0.
        excess -= excess.min(axis=1, keepdims=True)
        row, sample = support(excess <= -2 * math.log(CUTOFF) * self.bandwidth * self.bandwidth)
        weight = np.exp(excess[row, sample] / self.bandwidth / self.bandwidth / -2)
        rows = from_entries(weight / np.bincount(row, weight)[row], row, sample, excess.shape)
        return keep_heaviest(rows, self.max_neighbors)

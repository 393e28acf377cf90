"""Finding the nearest samples."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from scipy.sparse import csr_array

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import require
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.weights.rows import from_entries, support, weigh_distinct
from pyomo_covariate.weights.scaling import Scaling, check_points

_FEW_TERMS = 200_000  # of distances, which are not worth importing `scipy.spatial` for
TIE = 1e-9  # squared distances this close, relatively, are tied: 0.2 is as far from 0.1 as from 0.3


def nearest_weights(squared_distances: FloatArray, k: int) -> csr_array:
    """Each row's k smallest entries weigh 1/k, and those tied with the k-th share what is left."""
    n = len(squared_distances)
    radius = np.partition(squared_distances, k - 1, axis=1)[:, k - 1]
    row, sample = support(squared_distances <= radius[:, None] * (1 + TIE))
    weight = np.full(len(row), 1 / k)
    if len(row) > n * k:
        tied = squared_distances[row, sample] >= radius[row] * (1 - TIE)
        n_inside, n_tied = np.bincount(row[~tied], minlength=n), np.bincount(row[tied], minlength=n)
        weight[tied] = ((k - n_inside) / (k * n_tied))[row[tied]]
    return from_entries(weight, row, sample, squared_distances.shape)


@dataclass(frozen=True)
class Neighbors:
    scaling: Scaling
    points: FloatArray  # the samples, scaled
    k: int

    def transitions(self, covariates: FloatArray) -> Transitions:
        n_samples, dimension = self.points.shape
        tree_pays = len(covariates) > 1 and n_samples > max(2000, 30 * self.k) and dimension <= 8
        return weigh_distinct(self.scaling(covariates), n_samples, self._search if tree_pays else self._scan)

    def check(self, n_samples: int, n_covariates: int) -> None:
        check_points(self.scaling, self.points, n_samples, n_covariates)
        require(1 <= self.k <= n_samples, "the number of neighbours is out of range")

    def _scan(self, queries: FloatArray) -> csr_array:
        if len(queries) == 1 or len(queries) * self.points.size <= _FEW_TERMS:
            return nearest_weights(np.square(self.points - queries[:, None]).sum(axis=2), self.k)
        return nearest_weights(scipy.spatial.distance.cdist(queries, self.points, "sqeuclidean"), self.k)

    def _search(self, queries: FloatArray) -> csr_array:
        """The same weights as a scan, which it leaves any ties to."""
        distance, sample = self._tree.query(queries, self.k + 1)
        if (distance[:, -1] <= distance[:, -2] * (1 + TIE)).any():
            return self._scan(queries)
        row = np.repeat(np.arange(len(queries)), self.k)
        shape = (len(queries), len(self.points))
        return from_entries(np.full(len(row), 1 / self.k), row, np.sort(sample[:, :-1]).ravel(), shape)

    @cached_property
    def _tree(self) -> scipy.spatial.KDTree:
        return scipy.spatial.KDTree(self.points)

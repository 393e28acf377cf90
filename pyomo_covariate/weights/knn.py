"""Nearest-neighbour weights (Definition 1)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.weights.base import Weigher, Weights
from pyomo_covariate.weights.checks import require
from pyomo_covariate.weights.rates import chosen_size, neighbor_exponent
from pyomo_covariate.weights.rows import from_entries, support, weigh_distinct
from pyomo_covariate.weights.saa import Uniform
from pyomo_covariate.weights.scaling import Scaling, check_points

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
        tree_pays = n_samples > max(2000, 30 * self.k) and dimension <= 8
        return weigh_distinct(self.scaling(covariates), n_samples, self._search if tree_pays else self._scan)

    def check(self, n_samples: int, n_covariates: int) -> None:
        check_points(self.scaling, self.points, n_samples, n_covariates)
        require(1 <= self.k <= n_samples, "the number of neighbours is out of range")

    def _scan(self, queries: FloatArray) -> csr_array:
        return nearest_weights(cdist(queries, self.points, "sqeuclidean"), self.k)

    def _search(self, queries: FloatArray) -> csr_array:
        """The same weights as a scan, which it leaves any ties to."""
        distance, sample = self._tree.query(queries, self.k + 1)
        if (distance[:, -1] <= distance[:, -2] * (1 + TIE)).any():
            return self._scan(queries)
        row = np.repeat(np.arange(len(queries)), self.k)
        shape = (len(queries), len(self.points))
        return from_entries(np.full(len(row), 1 / self.k), row, np.sort(sample[:, :-1]).ravel(), shape)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)


class KNNWeights(Weights):
    """The `k` samples nearest to the covariates weigh `1/k` each (Definition 1).

    Samples tied at the k-th distance share the weight that is left, so the order of the rows never matters. Every
    covariate counts the same, so when many are irrelevant use `PredictionWeights` or `ForestWeights` instead.

    Args:
        k: The number of neighbours. None means `min(ceil(size_factor * N ** size_exponent), N - 1)`.
        scale: Whether to standardise each column before measuring Euclidean distance.
        size_factor: The constant C of Theorem 1.
        size_exponent: Its exponent delta, between 0 and 1. None means `2 / (2 + d)` for `d` covariates that vary,
            but at least 0.4.

    Attributes:
        k_: The number of neighbours in use.
    """

    def __init__(
        self, k: int | None = None, scale: bool = True, *, size_factor: float = 1.0, size_exponent: float | None = None
    ) -> None:
        self.k = k
        self.scale = scale
        self.size_factor = size_factor
        self.size_exponent = size_exponent

    def _learn(self, covariates: FloatArray, outcomes: FloatArray) -> Weigher:
        n = len(covariates)
        scaling = Scaling.of(covariates, each_column=bool(self.scale))
        exponent = neighbor_exponent(scaling.dimension)
        self.k_ = chosen_size("k", self.k, n, self.size_factor, self.size_exponent, exponent)
        if self.k_ == n or not scaling.dimension:
            return Uniform(n)
        return Neighbors(scaling, scaling(covariates), self.k_)

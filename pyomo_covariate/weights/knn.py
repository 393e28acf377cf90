"""Nearest-neighbour weights (Definition 1)."""

from __future__ import annotations

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.weights.base import Weights, chosen_size, neighbor_exponent
from pyomo_covariate.weights.fitted import Weigher
from pyomo_covariate.weights.fitted.neighbors import Neighbors
from pyomo_covariate.weights.fitted.uniform import Uniform
from pyomo_covariate.weights.scaling import Scaling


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

"""Nadaraya-Watson weights."""

from __future__ import annotations

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import number_between
from pyomo_covariate.weights.base import Weights, neighbor_limit
from pyomo_covariate.weights.fitted import Weigher
from pyomo_covariate.weights.fitted.kernel import Kernel
from pyomo_covariate.weights.fitted.uniform import Uniform
from pyomo_covariate.weights.scaling import Scaling


def default_bandwidth(n_samples: int, dimension: int) -> float:
    """Scott's rule."""
    return float(n_samples ** (-1 / (4 + dimension)))


class KernelWeights(Weights):
    """Nadaraya-Watson weights, with a Gaussian kernel on standardised covariates.

    Samples lighter than 0.001 times the heaviest in their row are dropped, which keeps rows sparse. Where data are
    thin, nearly all weight falls on the nearest sample, so with many covariates or outliers use `KNNWeights` instead.

    Args:
        bandwidth: The kernel's standard deviation, in standard deviations of each covariate. None means Scott's
            rule, `N ** (-1 / (4 + d))` for `d` covariates that vary.
        max_neighbors: Keep only this many of the heaviest samples in a row, and any that tie with them.

    Attributes:
        bandwidth_: The bandwidth in use.
    """

    def __init__(self, bandwidth: float | None = None, *, max_neighbors: int | None = None) -> None:
        self.bandwidth = bandwidth
        self.max_neighbors = max_neighbors

    def _learn(self, covariates: FloatArray, outcomes: FloatArray) -> Weigher:
        n, scaling = len(covariates), Scaling.of(covariates)
        bandwidth = default_bandwidth(n, scaling.dimension) if self.bandwidth is None else self.bandwidth
        self.bandwidth_ = number_between(bandwidth, "bandwidth")
        limit = neighbor_limit(self.max_neighbors, n)
        return Kernel(scaling, scaling(covariates), self.bandwidth_, limit) if scaling.dimension else Uniform(n)

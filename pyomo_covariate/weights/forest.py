"""Random-forest weights (Definition 3)."""

from __future__ import annotations

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import number_between, random_generator, whole_number
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.base import Weights, chosen_size, neighbor_limit, rate
from pyomo_covariate.weights.fitted import Weigher
from pyomo_covariate.weights.fitted.uniform import Uniform
from pyomo_covariate.weights.scaling import standardized
from pyomo_covariate.weights.trees import HonestGrower, grow_greedy, honest_leaf_size, join_trees, tree_scaling

LEAF_EXPONENT = 0.2  # half of a single tree's, because the average over trees smooths too


class ForestWeights(Weights):
    """The mean of the leaf weights of many regression trees (Definition 3).

    Each tree grows on a bootstrap sample, and its leaves then hold all `N` samples. Outcomes are standardised. A
    forest finds the covariates that matter and nonlinear effects, but its rows have several times the nonzeros of
    nearest neighbours, which slows training. For few samples and roughly linear effects, use `PredictionWeights`.

    Args:
        n_estimators: The number of trees.
        min_samples_leaf: The least size `k` of a leaf. None means `min(ceil(size_factor * N ** size_exponent), N - 1)`.
        honest: Whether to grow the forest of Theorems 3 and 5: honest trees, as in `CARTWeights`, each on
            `min(ceil(subsample_factor * N ** subsample_exponent), N - 1)` samples drawn without replacement.
        random_state: The seed.
        max_neighbors: Keep only this many of the heaviest samples in a row, and any that tie with them, and scale
            the row to sum to 1. None keeps Definition 3 exact.
        size_factor: The constant C1 of Theorem 3.
        size_exponent: Its exponent delta. None means 0.2.
        subsample_factor: If honest, the constant C2 of Theorem 3.
        subsample_exponent: If honest, its exponent alpha, between delta and 1. For Theorem 5, set it just below 0.5
            and `min_samples_leaf=1`.
        random_split: If honest, the probability pi that a split's covariate is drawn at random, not chosen.
        min_split_fraction: If honest, the fraction lambda of averaged samples left on each side of a split.

    Attributes:
        min_samples_leaf_: The leaf size in use.
        subsample_size_: The number of samples that each tree draws.
    """

    def __init__(
        self,
        n_estimators: int = 100,
        min_samples_leaf: int | None = None,
        honest: bool = False,
        random_state: int | None = 0,
        *,
        max_neighbors: int | None = None,
        size_factor: float = 1.0,
        size_exponent: float | None = None,
        subsample_factor: float = 1.0,
        subsample_exponent: float = 0.95,
        random_split: float = 0.25,
        min_split_fraction: float = 0.1,
    ) -> None:
        self.n_estimators = n_estimators
        self.min_samples_leaf = min_samples_leaf
        self.honest = honest
        self.random_state = random_state
        self.max_neighbors = max_neighbors
        self.size_factor = size_factor
        self.size_exponent = size_exponent
        self.subsample_factor = subsample_factor
        self.subsample_exponent = subsample_exponent
        self.random_split = random_split
        self.min_split_fraction = min_split_fraction

    def _learn(self, covariates: FloatArray, outcomes: FloatArray) -> Weigher:
        self._require_outcomes(outcomes)
        n, given = len(covariates), self.min_samples_leaf
        n_trees, limit = whole_number(self.n_estimators, "n_estimators"), neighbor_limit(self.max_neighbors, n)
        scaling, rng = tree_scaling(covariates), random_generator(self.random_state)
        leaf = chosen_size("min_samples_leaf", given, n, self.size_factor, self.size_exponent, LEAF_EXPONENT)
        self.subsample_size_ = n_drawn = self._subsample_size(n) if self.honest else n
        self.min_samples_leaf_ = leaf = honest_leaf_size(leaf, given is not None, n_drawn) if self.honest else leaf
        if not scaling.dimension:
            return Uniform(n)
        points = scaling(covariates).astype(np.float32)
        if self.honest:
            grower = HonestGrower(leaf, self.random_split, self.min_split_fraction, rng)
            return join_trees(scaling, (grower.grow(points, outcomes, n_drawn) for _ in range(n_trees)), n, limit)
        responses = standardized(outcomes)
        draws = (np.bincount(rng.integers(n, size=n), minlength=n).astype(float) for _ in range(n_trees))
        trees = (grow_greedy(points, responses, counts, leaf, rng) for counts in draws)
        return join_trees(scaling, trees, n, limit)

    def _subsample_size(self, n_samples: int) -> int:
        exponent = number_between(self.subsample_exponent, "subsample_exponent", high=1)
        leaf_exponent = self.size_exponent or LEAF_EXPONENT
        if self.min_samples_leaf is None and exponent <= leaf_exponent:
            raise DataError(
                f"subsample_exponent={exponent} must be above size_exponent={leaf_exponent}, or the trees never deepen"
            )
        return rate(n_samples, number_between(self.subsample_factor, "subsample_factor"), exponent)

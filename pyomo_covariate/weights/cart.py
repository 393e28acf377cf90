"""Regression-tree weights (Definitions 2 and 6)."""

from __future__ import annotations

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import random_generator
from pyomo_covariate.weights.base import Weights, chosen_size, neighbor_exponent
from pyomo_covariate.weights.fitted import Weigher
from pyomo_covariate.weights.fitted.uniform import Uniform
from pyomo_covariate.weights.scaling import standardized
from pyomo_covariate.weights.trees import HonestGrower, grow_greedy, honest_leaf_size, join_trees, tree_scaling


class CARTWeights(Weights):
    """The samples in the same leaf of a regression tree weigh the same (Definition 2).

    Outcomes are standardised, so that no column decides the splits by its units. One tree gives few distinct rows
    of weights, but they are coarse and jump at its splits: where cost matters most, use `ForestWeights` instead.

    Args:
        min_samples_leaf: The least size `k` of a leaf. None means `min(ceil(size_factor * N ** size_exponent), N - 1)`.
        honest: Whether to grow the tree of Definition 6 and Theorem 2. A random half of the samples then guides the
            splits and gets no weight. The other half fills leaves of `k` to `2k - 1`, or more where tied covariates
            allow no regular split.
        random_state: The seed.
        size_factor: The constant C of Theorem 2.
        size_exponent: Its exponent delta. None means `2 / (2 + d)` for `d` covariates that vary, but at least 0.4.
        random_split: If honest, the probability pi that a split's covariate is drawn at random, not chosen.
        min_split_fraction: If honest, the fraction lambda of averaged samples left on each side of a split.

    Attributes:
        min_samples_leaf_: The leaf size in use.
    """

    def __init__(
        self,
        min_samples_leaf: int | None = None,
        honest: bool = False,
        random_state: int | None = 0,
        *,
        size_factor: float = 1.0,
        size_exponent: float | None = None,
        random_split: float = 0.25,
        min_split_fraction: float = 0.1,
    ) -> None:
        self.min_samples_leaf = min_samples_leaf
        self.honest = honest
        self.random_state = random_state
        self.size_factor = size_factor
        self.size_exponent = size_exponent
        self.random_split = random_split
        self.min_split_fraction = min_split_fraction

    def _learn(self, covariates: FloatArray, outcomes: FloatArray) -> Weigher:
        self._require_outcomes(outcomes)
        n, given = len(covariates), self.min_samples_leaf
        scaling, rng = tree_scaling(covariates), random_generator(self.random_state)
        exponent = neighbor_exponent(scaling.dimension)
        leaf = chosen_size("min_samples_leaf", given, n, self.size_factor, self.size_exponent, exponent)
        self.min_samples_leaf_ = leaf = honest_leaf_size(leaf, given is not None, n) if self.honest else leaf
        if not scaling.dimension:
            return Uniform(n)
        points = scaling(covariates).astype(np.float32)
        if self.honest:
            tree = HonestGrower(leaf, self.random_split, self.min_split_fraction, rng).grow(points, outcomes, n)
        else:
            tree = grow_greedy(points, standardized(outcomes), None, leaf, rng)
        return join_trees(scaling, [tree], n, n)

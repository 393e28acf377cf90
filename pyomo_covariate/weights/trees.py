"""Growing regression trees: Breiman's by scikit-learn, and the honest ones of Definition 6, which it cannot grow."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator, RandomState
from sklearn import config_context
from sklearn.tree import DecisionTreeRegressor

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.checks import number_between
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.fitted import Weigher
from pyomo_covariate.weights.fitted.leaves import Indices, Leaves, Points
from pyomo_covariate.weights.fitted.uniform import Uniform
from pyomo_covariate.weights.scaling import Scaling, standardized


def tree_scaling(covariates: FloatArray) -> Scaling:
    """Centred, so that single precision is enough, and magnified, as scikit-learn ignores gaps below 1e-7."""
    unit = Scaling.of(covariates)
    return Scaling(unit.center, np.minimum(unit.factor, 1e290) * 2.0**40)


@dataclass(frozen=True)
class Partition:
    """One tree. A point goes left if its `feature` is at most `threshold`. Children come after their parents."""

    feature: IntArray  # negative at a leaf
    threshold: FloatArray
    left: IntArray
    right: IntArray
    samples: IntArray  # those that the leaves average
    leaf_of_sample: IntArray


def grow_greedy(
    points: Points, responses: FloatArray, counts: FloatArray | None, leaf: int, rng: Generator
) -> Partition:
    """Breiman's tree on samples drawn `counts` times each. Its leaves then take in all samples."""
    # The arrays are checked already, and checking them again takes longer than growing a small tree.
    with config_context(skip_parameter_validation=True, assume_finite=True):
        # Seeding a generator of its own for each tree would take a quarter of the time.
        regressor = DecisionTreeRegressor(min_samples_leaf=leaf, random_state=RandomState(rng.bit_generator))
        tree = regressor.fit(points, responses, sample_weight=counts, check_input=False).tree_
    nodes = [array.copy() for array in (tree.feature, tree.threshold, tree.children_left, tree.children_right)]
    return Partition(nodes[0], nodes[1], nodes[2], nodes[3], np.arange(len(points)), tree.apply(points))


def join_trees(scaling: Scaling, trees: Iterable[Partition], n_samples: int, max_neighbors: int) -> Weigher:
    columns: list[list[Indices]] = []
    roots, thresholds, n_nodes = [], [], 0
    for tree in trees:
        counts = np.bincount(tree.leaf_of_sample, minlength=len(tree.feature))
        members = tree.samples[np.argsort(tree.leaf_of_sample, kind="stable")]
        parts = (tree.feature, tree.left + n_nodes, tree.right + n_nodes, counts, members)
        columns.append([part.astype(np.int32) for part in parts])
        thresholds.append(tree.threshold)
        roots.append(n_nodes)
        n_nodes += len(tree.feature)
    joined: list[Indices] = [np.concatenate(parts) for parts in zip(*columns, strict=True)]
    feature, left, right, sizes, held = joined
    if (sizes == n_samples).all():  # no tree has a split
        return Uniform(n_samples)
    starts = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
    threshold = np.concatenate(thresholds)
    return Leaves(
        scaling, np.array(roots, np.int32), feature, threshold, left, right, starts, held, n_samples, max_neighbors
    )


def honest_leaf_size(size: int, is_given: bool, n_drawn: int) -> int:
    """The leaf size for trees that each draw `n_drawn` samples and average half of them."""
    n_averaged = n_drawn - n_drawn // 2
    if size > n_averaged and is_given:
        raise DataError(
            f"min_samples_leaf={size} is more than the {n_averaged} samples that an honest tree averages "
            f"(half of {n_drawn}); lower it, or leave it at None"
        )
    return min(size, n_averaged)


@dataclass(frozen=True)
class HonestGrower:
    leaf: int
    random_split: float  # pi
    min_split_fraction: float  # lambda
    rng: np.random.Generator

    def __post_init__(self) -> None:
        number_between(self.random_split, "random_split", high=1, or_high=True)
        number_between(self.min_split_fraction, "min_split_fraction", high=0.5, or_high=True)

    def grow(self, points: Points, outcomes: FloatArray, n_drawn: int) -> Partition:
        """Half of the drawn samples guide the splits. The leaves hold the rest, whose outcomes are never read."""
        drawn = self.rng.permutation(len(points))[:n_drawn]
        guides, averaged = drawn[: n_drawn // 2], np.sort(drawn[n_drawn // 2 :])
        guide_points, averaged_points = points[guides].astype(float), points[averaged].astype(float)
        responses = standardized(outcomes[guides]) if len(guides) else outcomes[:0]
        leaf_of_sample = np.zeros(len(averaged), dtype=np.int64)
        splits = []
        nodes = [(np.arange(len(guides)), np.arange(len(averaged)))]
        for node, (guiding, held) in enumerate(nodes):  # breadth first: the list grows as it is read
            split = self._split(averaged_points[held], guide_points[guiding], responses[guiding])
            if split is None:
                leaf_of_sample[held] = node
                splits.append((-1, 0.0, -1))
                continue
            feature, threshold = split
            splits.append((feature, threshold, len(nodes)))
            guide_left = guide_points[guiding, feature] <= threshold
            held_left = averaged_points[held, feature] <= threshold
            nodes += [(guiding[guide_left], held[held_left]), (guiding[~guide_left], held[~held_left])]
        features, thresholds, left = map(np.array, zip(*splits, strict=True))
        return Partition(features, thresholds, left, left + 1, averaged, leaf_of_sample)

    def _split(self, held: FloatArray, guides: FloatArray, responses: FloatArray) -> tuple[int, float] | None:
        n = len(held)
        if n < 2 * self.leaf:
            return None
        least = max(self.leaf, min(math.ceil(self.min_split_fraction * n), n // 2))
        middle = np.sort(held, axis=0)[least - 1 : n - least + 1]  # a cut between two of these is regular
        features = self.rng.permutation(np.flatnonzero(middle[0] < middle[-1]))
        if not features.size:
            return None
        if self.rng.random() < self.random_split:
            features = features[:1]
        best_gain, best = -1.0, None
        for feature in features:
            values = middle[:, feature]
            cuts = np.flatnonzero(values[:-1] < values[1:])
            cuts = cuts[np.argsort(np.abs(least + cuts - n / 2), kind="stable")]  # of equal gains, the most even
            thresholds = (values[cuts] + values[cuts + 1]) / 2
            gains = _variance_removed(guides[:, feature], responses, thresholds)
            if gains.max() > best_gain:
                best_gain, best = gains.max(), (int(feature), float(thresholds[gains.argmax()]))
        return best


def _variance_removed(values: FloatArray, responses: FloatArray, thresholds: FloatArray) -> FloatArray:
    """The fall in the sum of squares at each threshold, up to a common factor."""
    n = len(values)
    if n < 2:
        return np.zeros(len(thresholds))
    order = np.argsort(values, kind="stable")
    n_left: IntArray = np.searchsorted(values[order], thresholds, side="right")
    sums = np.cumsum(responses[order] - responses.sum(axis=0) / n, axis=0)
    balance = n_left * (n - n_left)
    return np.where(balance > 0, (sums[n_left - 1] ** 2).sum(axis=1) / np.maximum(balance, 1), 0.0)

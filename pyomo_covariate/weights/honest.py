"""Honest, regular, random-split trees (Definition 6), which scikit-learn's trees cannot be made to be."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.checks import number_between
from pyomo_covariate.weights.fitted.leaves import Points
from pyomo_covariate.weights.leaves import Partition
from pyomo_covariate.weights.scaling import standardized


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

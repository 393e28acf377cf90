"""Weights from the leaves of regression trees, however the trees were grown."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator, RandomState
from sklearn import config_context
from sklearn.tree import DecisionTreeRegressor

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.weights.fitted.base import Weigher
from pyomo_covariate.weights.fitted.leaves import Indices, Leaves, Points
from pyomo_covariate.weights.fitted.uniform import Uniform
from pyomo_covariate.weights.scaling import Scaling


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

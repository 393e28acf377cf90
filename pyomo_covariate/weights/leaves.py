"""Weights from the leaves of regression trees, however the trees were grown."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator, RandomState
from numpy.typing import NDArray
from scipy.sparse import csr_array
from sklearn import config_context
from sklearn.tree import DecisionTreeRegressor

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.weights.base import Weigher
from pyomo_covariate.weights.checks import require
from pyomo_covariate.weights.rows import BLOCK_ENTRIES, keep_heaviest, weigh_distinct
from pyomo_covariate.weights.saa import Uniform
from pyomo_covariate.weights.scaling import Scaling

Points = NDArray[np.float32]  # scikit-learn's trees work in single precision
Indices = NDArray[np.int32]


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


@dataclass(frozen=True)
class Leaves:
    """The nodes of all trees in one numbering. Node `j` holds `members[starts[j]:starts[j + 1]]`."""

    scaling: Scaling
    roots: Indices
    feature: Indices
    threshold: FloatArray
    left: Indices
    right: Indices
    starts: Indices
    members: Indices
    n_samples: int
    max_neighbors: int

    def transitions(self, covariates: FloatArray) -> Transitions:
        points = self.scaling(covariates).astype(np.float32)
        blocks = np.array_split(points, 1 + len(points) * len(self.roots) // BLOCK_ENTRIES)
        return weigh_distinct(np.vstack([self._descend(block) for block in blocks]), self.n_samples, self._average)

    def check(self, n_samples: int, n_covariates: int) -> None:
        self.scaling.check(n_covariates)
        n_nodes = len(self.feature)
        lengths = {len(self.threshold), len(self.left), len(self.right), len(self.starts) - 1}
        require(lengths == {n_nodes} and len(self.roots), "the trees' arrays differ in length")
        require((self.feature < n_covariates).all(), "a tree splits on a covariate that does not exist")
        inner = np.flatnonzero(self.feature >= 0)
        # With children after their parents, every descent ends.
        require((self.left[inner] > inner).all() and (self.right[inner] > inner).all(), "a tree has a loop")
        reached = np.sort(np.concatenate([self.roots, self.left[inner], self.right[inner]]))
        require(np.array_equal(reached, np.arange(n_nodes)), "the nodes do not form trees")
        sizes = np.diff(self.starts.astype(np.int64))
        require(self.starts[0] == 0 and self.starts[-1] == len(self.members), "the leaves do not cover their samples")
        require(np.array_equal(np.sign(sizes), self.feature < 0), "a leaf is empty, or a branch holds samples")
        require(((self.members >= 0) & (self.members < n_samples)).all(), "a leaf holds a sample that does not exist")
        require(self.n_samples == n_samples >= self.max_neighbors >= 1, "the trees are for another number of samples")

    def _descend(self, points: Points) -> Indices:
        """Each point's leaf in each tree."""
        n_trees = len(self.roots)
        node = np.tile(self.roots, len(points))
        moving = np.flatnonzero(self.feature[node] >= 0)
        while moving.size:
            at = node[moving]
            goes_left = points[moving // n_trees, self.feature[at]] <= self.threshold[at]
            node[moving] = at = np.where(goes_left, self.left[at], self.right[at])
            moving = moving[self.feature[at] >= 0]
        return node.reshape(len(points), n_trees)

    def _average(self, leaves: Indices) -> csr_array:
        n, n_trees = leaves.shape
        leaf = leaves.ravel()
        share = 1 / (n_trees * (self.starts[leaf + 1] - self.starts[leaf]).astype(float))
        starts = np.arange(0, leaf.size + 1, n_trees, dtype=np.int32)
        rows = csr_array((share, leaf, starts), shape=(n, len(self.feature))) @ self._membership
        rows.sort_indices()
        return keep_heaviest(rows, self.max_neighbors)

    @cached_property
    def _membership(self) -> csr_array:
        shape = (len(self.feature), self.n_samples)
        return csr_array((np.ones(len(self.members)), self.members, self.starts), shape=shape)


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

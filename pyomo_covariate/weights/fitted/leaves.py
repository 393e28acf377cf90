"""Weighing the samples that share a point's leaves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import require
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.weights.rows import BLOCK_ENTRIES, keep_heaviest, weigh_distinct
from pyomo_covariate.weights.scaling import Scaling

Points = NDArray[np.float32]  # scikit-learn's trees work in single precision
Indices = NDArray[np.int32]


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

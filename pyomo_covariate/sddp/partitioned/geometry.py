"""The directions along which one stage's outgoing states are split, and how far they reach along those."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.partition import Partition
from pyomo_covariate.sddp.approximation import Approximation
from pyomo_covariate.sddp.lower_bounds import Box

_LEAST_WIDTH = 0.25  # in scaled units


def find_directions(approximation: Approximation, t: int) -> FloatArray:
    """The sums of states that stand in the rows of the stage after `t`, since its cost jumps and bends along those.

    Stock on hand and goods that arrive may count only together, and then one direction does for both.
    """
    after = approximation.order.after(t)
    program = approximation.stages[after].program
    least, greatest = program.matrix.extremes(approximation.data[after])
    state = np.full(len(program.column_names), -1)
    state[program.incoming] = np.arange(len(program.incoming))
    entries = np.flatnonzero(state[program.matrix_columns] >= 0)
    states, axes = state[program.matrix_columns[entries]], np.eye(len(program.incoming))
    rows = np.zeros((len(program.row_names), len(axes)))
    rows[program.matrix_rows[entries], states] = (least + greatest)[entries] / 2
    rows = np.vstack([rows[rows.any(axis=1)], axes[states[least[entries] != greatest[entries]]]])
    if not len(rows):
        return axes[:1]
    rows = rows / rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1), None] + 0.0
    rows = rows[np.sort(np.unique(rows.round(9), axis=0, return_index=True)[1])]
    used = axes[rows.any(axis=0)]
    return rows if len(rows) <= len(used) + 2 else used


@dataclass(frozen=True)
class Geometry:
    """Where a stage's outgoing states can lie, and where its policies have led. A place is `directions @ state`."""

    directions: FloatArray
    domain: Box  # of the states, in which all cuts hold
    is_integer: BoolArray
    seen: FloatArray  # the least and the greatest states, as two rows
    seen_places: FloatArray

    @classmethod
    def around(cls, states: FloatArray, directions: FloatArray, domain: Box, is_integer: BoolArray) -> Geometry:
        return cls(directions, domain, is_integer, _extremes(states), _extremes(states @ directions.T))

    def having_seen(self, states: FloatArray) -> Geometry:
        places = np.vstack([self.seen_places, states @ self.directions.T])
        return replace(self, seen=_extremes(np.vstack([self.seen, states])), seen_places=_extremes(places))

    @cached_property
    def is_whole(self) -> BoolArray:
        """Which directions take only whole values."""
        return ((self.directions == 0) | (self.is_integer & (self.directions % 1 == 0))).all(axis=1)

    def extents(self, partition: Partition, cells: IntArray) -> Box:
        """The least and the greatest places of each cell within the domain."""
        ends = [self.directions * np.where(self.directions == 0, 0.0, end) for end in self.domain]
        lowest, highest = np.minimum(*ends).sum(axis=1), np.maximum(*ends).sum(axis=1)
        return np.maximum(partition.lower[cells], lowest), np.minimum(partition.upper[cells], highest)

    def is_bounded(self, partition: Partition, cells: IntArray) -> BoolArray:
        return np.asarray(np.isfinite(self.extents(partition, cells)).all(axis=(0, 2)))

    def usual_extents(self, partition: Partition, cells: IntArray) -> Box:
        """Without the parts that lie far beyond both the visited places and the cell's nearest edge."""
        (lower, upper), (low, high) = self.extents(partition, cells), self.seen_places
        margin = np.maximum(high - low, np.where(self.is_whole, 1.0, _LEAST_WIDTH))
        return np.maximum(lower, np.minimum(low, upper) - margin), np.minimum(upper, np.maximum(high, lower) + margin)

    def spread_over(self, partition: Partition, cells: IntArray, count: int) -> FloatArray:
        """So many states for each cell, the same every time: its centre, two opposite corners, and others."""
        shares = np.random.default_rng(0).uniform(-0.4, 1.4, (count, len(self.directions))).clip(0, 1)
        shares[:3] = [[0.5], [0.0], [1.0]]
        (lower, upper), centre = self.usual_extents(partition, cells), self.seen.mean(axis=0)
        places = lower[:, None] + shares * (upper - lower)[:, None]
        return (centre + (places - self.directions @ centre) @ self._inverse).reshape(-1, len(centre))

    def scattered(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Half of them near the visited states, and half up to a few times as far out."""
        (low, high), (lowest, highest) = self.seen, self.domain
        margin = np.maximum(high - low, _LEAST_WIDTH) * rng.choice([0.25, 4.0], (count, 1))
        states = rng.uniform(np.clip(low - margin, lowest, highest), np.clip(high + margin, lowest, highest))
        return np.where(self.is_integer, states.round().clip(np.ceil(lowest), np.floor(highest)), states)

    def split(self, partition: Partition, cells: IntArray, directions: IntArray, places: FloatArray) -> Partition:
        is_whole = self.is_whole[directions]
        below = np.where(is_whole, np.floor(places), places)
        return partition.split(cells, directions, below, below + is_whole)

    def closed_around(self, partition: Partition, states: FloatArray) -> Partition:
        """With the leaves that hold these states made finite, since few slopes give a cut in any other."""
        low, high = self.having_seen(states).seen_places
        margin = np.maximum(high - low, _LEAST_WIDTH)
        while True:
            leaves = np.unique(partition.leaves_at(states)[1])
            is_open = np.isinf(np.hstack(self.extents(partition, leaves)))
            if not is_open.any():
                return partition
            ends = is_open.argmax(axis=1)[is_open.any(axis=1)]
            places = np.append(low - margin - self.is_whole, high + margin)[ends]
            partition = self.split(partition, leaves[is_open.any(axis=1)], ends % len(low), places)

    @cached_property
    def _inverse(self) -> FloatArray:
        return np.asarray(np.linalg.pinv(self.directions).T, float)


def _extremes(rows: FloatArray) -> FloatArray:
    return np.array([rows.min(axis=0), rows.max(axis=0)])

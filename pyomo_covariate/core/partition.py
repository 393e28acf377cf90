"""A space of states, split into cells that each have cuts of their own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray

_ON_THE_EDGE = 1e-8  # relative


@dataclass(frozen=True)
class Partition:
    """A binary tree of cells. Cell `k` holds the states with `lower[k] <= directions @ state <= upper[k]`.

    Cell 0 holds all states. The halves of cell `k` are `halves[k]` and the cell after that, and come after `k`. A leaf
    has -1 there. Halves share their edge, unless the direction takes only whole values.
    """

    directions: FloatArray
    lower: FloatArray
    upper: FloatArray
    halves: IntArray

    @classmethod
    def whole(cls, directions: FloatArray) -> Partition:
        upper = np.full((1, len(directions)), np.inf)
        return cls(directions, -upper, upper, np.array([-1]))

    def __len__(self) -> int:
        return len(self.halves)

    @cached_property
    def leaves(self) -> IntArray:
        return np.flatnonzero(self.halves < 0)

    @cached_property
    def levels(self) -> list[IntArray]:
        """The cells at each depth, with halves side by side."""
        levels: list[IntArray] = [np.zeros(1, np.int64)]
        while len(first := self.halves[levels[-1]][self.halves[levels[-1]] >= 0]):
            levels.append((first[:, None] + np.arange(2)).ravel())
        return levels

    @cached_property
    def split_directions(self) -> IntArray:
        """Of each cell that has halves."""
        return (self.upper[self.halves] < self.upper).argmax(axis=1)

    def split(self, cells: IntArray, directions: IntArray, below: FloatArray, above: FloatArray) -> Partition:
        """Each of these leaves gets a half that ends at `below`, and one that starts at `above`."""
        lower, upper, halves = (
            self.lower[cells].repeat(2, axis=0),
            self.upper[cells].repeat(2, axis=0),
            self.halves.copy(),
        )
        first = 2 * np.arange(len(cells))
        upper[first, directions], lower[first + 1, directions], halves[cells] = below, above, len(self) + first
        return replace(
            self,
            lower=np.vstack([self.lower, lower]),
            upper=np.vstack([self.upper, upper]),
            halves=np.append(halves, np.full(len(lower), -1)),
        )

    def within(self, cells: IntArray) -> tuple[IntArray, IntArray]:
        """Pairs of a position in `cells`, and that cell or any cell inside it."""
        positions, found = [np.arange(len(cells))], [cells]
        while (is_split := self.halves[found[-1]] >= 0).any():
            positions.append(positions[-1][is_split].repeat(2))
            found.append((self.halves[found[-1][is_split], None] + np.arange(2)).ravel())
        return np.concatenate(positions), np.concatenate(found)

    def leaves_at(self, states: FloatArray, offset: FloatArray | float = 0.0) -> tuple[IntArray, IntArray]:
        """Pairs of a position in `states`, rising, and a leaf that holds the state. One on an edge has several."""
        places = states @ self.directions.T + offset
        positions, cells = np.arange(len(states)), np.zeros(len(states), np.int64)
        while (is_split := self.halves[cells] >= 0).any():
            first, along = self.halves[cells], self.split_directions[cells]
            place = places[positions, along]
            slack = _ON_THE_EDGE * (1 + np.abs(place))
            is_below = place <= self.upper[first, along] + slack
            is_above = ~is_below | (place >= self.lower[first + 1, along] - slack)
            kept, side = np.column_stack([is_below | ~is_split, is_above & is_split]).nonzero()
            positions, cells = positions[kept], np.where(is_split, first, cells)[kept] + side
        return positions, cells


class Cell(NamedTuple):
    """The states with `lower <= directions @ state <= upper`, at which every row of `feasibility` is at most 0.

    Their cost-to-go is the highest row of `optimality`. A row is an intercept, and then a slope for each state.
    """

    directions: FloatArray
    lower: FloatArray
    upper: FloatArray
    optimality: FloatArray
    feasibility: FloatArray


class CellCuts(NamedTuple):
    """A cost-to-go that need not be convex, for each of some nodes, in the user's units and as a minimisation.

    At a state, it is the least value of the leaves that hold the state. A cut's owner is `cell * nodes + node`. The
    cuts of a cell with halves lie under those of its leaves, and serve only to shorten a search.
    """

    partition: Partition
    offsets: FloatArray  # by node, what its forecasts add to `directions @ state`
    optimality: FloatArray
    optimality_owners: IntArray
    feasibility: FloatArray
    feasibility_owners: IntArray

    def cells(self, node: int = 0) -> list[Cell]:
        """The leaves, of which a MIP must choose one."""
        partition, offset = self.partition, self.offsets[node]
        return [
            Cell(partition.directions, partition.lower[k] - offset, partition.upper[k] - offset, *self.cuts_of(k, node))
            for k in partition.leaves.tolist()
        ]

    def cuts_of(self, cell: int, node: int) -> tuple[FloatArray, FloatArray]:
        owner = cell * len(self.offsets) + node
        return self.optimality[self.optimality_owners == owner], self.feasibility[self.feasibility_owners == owner]

    def reordered(self, order: list[int]) -> CellCuts:
        columns = [0, *(1 + state for state in order)]
        return self._replace(
            partition=replace(self.partition, directions=self.partition.directions[:, order]),
            optimality=self.optimality[:, columns],
            feasibility=self.feasibility[:, columns],
        )

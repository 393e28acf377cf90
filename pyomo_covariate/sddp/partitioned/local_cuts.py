"""Cuts that hold within one cell, as a table, and finding the highest of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.partition import Partition
from pyomo_covariate.cuts.pool import CutPool

_PAIRS_AT_ONCE = 2**19
_TIE = 1e-10  # relative


class LocalCuts(NamedTuple):
    """Cut `i` holds for its sample in its cell, and so in every cell inside that."""

    cells: IntArray
    samples: IntArray
    intercepts: FloatArray
    slopes: FloatArray
    trials: FloatArray  # the states that they were made for

    @classmethod
    def of_pool(cls, pool: CutPool, samples: int) -> LocalCuts:
        """Its owners are `cell * samples + sample`."""
        owners, *numbers = pool.export()
        return cls(*np.divmod(owners, samples), *numbers)

    @property
    def size(self) -> int:
        return len(self.cells)

    def only(self, which: IntArray | BoolArray | slice) -> LocalCuts:
        return LocalCuts(*(part[which] for part in self))  # type: ignore[arg-type]

    def joined(self, *others: LocalCuts) -> LocalCuts:
        return LocalCuts(*map(np.concatenate, zip(self, *others, strict=True)))

    def at(self, states: FloatArray) -> FloatArray:
        return self.intercepts + np.einsum("ij,ij->i", self.slopes, states)

    def handed_down(self, partition: Partition) -> LocalCuts:
        """With a copy of each cut in every cell inside its own."""
        positions, cells = partition.within(self.cells)
        return self.only(positions)._replace(cells=cells)

    def fill(self, pool: CutPool, samples: int) -> None:
        if self.size:
            pool.restore(self.cells * samples + self.samples, self.intercepts, self.slopes, self.trials)


class CutIndex:
    """Finds a sample's highest cut at a state in a cell. With a partition, a leaf has the cuts of the cells above."""

    def __init__(self, cuts: LocalCuts, samples: int, partition: Partition | None = None) -> None:
        rows, cells = np.arange(cuts.size), cuts.cells
        if partition is not None:
            rows, cells = partition.within(cells)
            rows, cells = rows[partition.halves[cells] < 0], cells[partition.halves[cells] < 0]
        keys = cells * samples + cuts.samples[rows]
        order = np.lexsort((rows, keys))
        self._samples, self._keys, self._rows = samples, keys[order], rows[order]
        self._intercepts, self._slopes = cuts.intercepts[self._rows], cuts.slopes[self._rows].T.copy()

    def highest(self, cells: IntArray, samples: IntArray, states: FloatArray) -> tuple[FloatArray, IntArray]:
        """The values and the cuts, of which the oldest wins a tie. They are -inf and -1 where there is none."""
        keys = cells * self._samples + samples
        first = np.searchsorted(self._keys, keys)
        sizes = np.searchsorted(self._keys, keys, side="right") - first
        values, rows, asked = np.full(len(keys), -np.inf), np.full(len(keys), -1), np.flatnonzero(sizes)
        for part in np.array_split(asked, 1 + sizes.sum() // _PAIRS_AT_ONCE) if len(asked) else ():
            own = sizes[part]
            starts = np.cumsum(own) - own
            entries = np.arange(own.sum()) + (first[part] - starts).repeat(own)
            heights = self._intercepts[entries]
            for slopes, levels in zip(self._slopes, states[part].T, strict=True):
                heights += slopes[entries] * levels.repeat(own)
            values[part] = top = np.maximum.reduceat(heights, starts)
            is_top = heights >= (top - _TIE * (1 + np.abs(top))).repeat(own)
            rows[part] = self._rows[np.minimum.reduceat(np.where(is_top, entries, len(self._rows)), starts)]
        return values, rows

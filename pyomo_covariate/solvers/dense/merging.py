"""Parallel columns, such as the plants on one bus, become one variable with a piecewise linear cost."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import StageProgram

_LARGEST_ANCHOR = 1e4  # a part is measured from its lower end, which costs digits if that is far from 0


@dataclass(frozen=True)
class MergedColumns:
    """The variable is the sum of its parts, `ratio * column`, which fill up in order of cost."""

    columns: IntArray
    ratios: FloatArray
    lowest: FloatArray  # of each part
    points: FloatArray  # part `k` fills while the variable goes from `points[k]` to `points[k + 1]`
    slopes: FloatArray
    least_cost: float  # with every part at its lowest
    leader: int  # the column whose matrix entries the variable has

    def split(self, total: FloatArray) -> FloatArray:
        """From values of the variable, (n,), to those of its columns."""
        filled = np.minimum(total[:, None], self.points[1:]) - np.minimum(total[:, None], self.points[:-1])
        return (self.lowest + filled) / self.ratios


class _Column(NamedTuple):
    position: int
    lead: float  # its first matrix entry
    lower: float
    upper: float
    cost: float


def merge_parallel_columns(program: StageProgram) -> list[MergedColumns]:
    """Stages mostly differ in a few numbers, so both steps remember their last answers."""
    alone = {*program.incoming.tolist(), *program.outgoing.tolist()}
    for part in (program.cost, program.lower, program.upper):
        alone.update(part.where.tolist())
    alone.update(program.matrix_columns[program.matrix.where].tolist())
    entries = (tuple(part.tolist()) for part in (program.matrix_rows, program.matrix_columns, program.matrix.base))
    lower, upper, cost = ((part.base + 0.0).tolist() for part in (program.lower, program.upper, program.cost))
    merged = []
    for parallel in _parallel_columns(*entries, frozenset(alone)):
        group: list[_Column] = []
        for column, lead in parallel:
            ratio, low, high = lead / group[0].lead if group else 1.0, lower[column], upper[column]
            if abs(min(ratio * low, ratio * high)) <= _LARGEST_ANCHOR and low <= high:
                group.append(_Column(column, lead, low, high, cost[column]))
        if len(group) > 1:
            merged.append(_merge(tuple(group)))
    return merged


@lru_cache(maxsize=16)
def _parallel_columns(
    rows: tuple[int, ...], columns: tuple[int, ...], values: tuple[float, ...], alone: frozenset[int]
) -> list[list[tuple[int, float]]]:
    """Groups of columns, each with its first entry."""
    entries = defaultdict(list)
    for row, column, value in zip(rows, columns, values, strict=True):
        if value and column not in alone:
            entries[column].append((row, value))
    groups = defaultdict(list)
    for column in sorted(entries):
        pairs = sorted(entries[column])
        lead = pairs[0][1]
        groups[tuple((row, value / lead) for row, value in pairs)].append((column, lead))
    return [group for group in groups.values() if len(group) > 1]


@lru_cache(maxsize=1024)
def _merge(group: tuple[_Column, ...]) -> MergedColumns:
    first = group[0]
    ordered = sorted(group, key=lambda column: column.cost / (column.lead / first.lead))
    columns, leads, lower, upper, cost = map(np.array, zip(*ordered, strict=True))
    ratios = leads / first.lead
    ends = lower * ratios, upper * ratios
    lowest, slopes = np.minimum(*ends), cost / ratios
    points = np.cumsum(np.concatenate([[lowest.sum()], np.maximum(*ends) - lowest]))
    return MergedColumns(columns, ratios, lowest, points, slopes, float(slopes @ lowest), first.position)

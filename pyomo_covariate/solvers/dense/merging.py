"""Parallel columns, such as the plants on one bus, become one variable with a piecewise linear cost."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import StageProgram

_LARGEST_ANCHOR = 1e4  # a part is measured from its lower end, which costs digits if that is far from 0


@dataclass(frozen=True)
class Merged:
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


def merge_parallel_columns(program: StageProgram) -> list[Merged]:
    alone = {*program.incoming.tolist(), *program.outgoing.tolist()}
    for part in (program.cost, program.lower, program.upper):
        alone.update(part.where.tolist())
    alone.update(program.matrix_columns[program.matrix.where].tolist())
    entries = defaultdict(list)
    for row, column, value in zip(
        program.matrix_rows.tolist(), program.matrix_columns.tolist(), program.matrix.base.tolist(), strict=True
    ):
        if value and column not in alone:
            entries[column].append((row, value))

    lower, upper = program.lower.base.tolist(), program.upper.base.tolist()
    groups: dict[tuple[tuple[int, float], ...], list[tuple[int, float]]] = defaultdict(list)
    for column in sorted(entries):
        pairs = sorted(entries[column])
        lead = pairs[0][1]
        group = groups[tuple((row, value / lead) for row, value in pairs)]
        ratio = lead / group[0][1] if group else 1.0
        if abs(min(ratio * lower[column], ratio * upper[column])) <= _LARGEST_ANCHOR and lower[column] <= upper[column]:
            group.append((column, lead))
    return [_merge(program, group) for group in groups.values() if len(group) > 1]


def _merge(program: StageProgram, group: list[tuple[int, float]]) -> Merged:
    columns = np.array([column for column, _ in group])
    ratios = np.array([lead for _, lead in group]) / group[0][1]
    order = np.argsort(program.cost.base[columns] / ratios, kind="stable")
    columns, ratios = columns[order], ratios[order]
    ends = program.lower.base[columns] * ratios, program.upper.base[columns] * ratios
    lowest, slopes = np.minimum(*ends), program.cost.base[columns] / ratios
    points = np.cumsum(np.concatenate([[lowest.sum()], np.maximum(*ends) - lowest]))
    return Merged(columns, ratios, lowest, points, slopes, float(slopes @ lowest), group[0][0])

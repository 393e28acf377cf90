"""A stage as the kernel takes it.

The variables are the structural ones, the cost-to-go, and one logical per row, which equals the row's activity.
The last rows are kept for cuts. Every variable has a convex piecewise linear cost, given by its `points`; for most
these are just the two bounds. The incoming state is not a variable: it shifts the bounds of the rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.cuts.cost_to_go import ChildScratch
from pyomo_covariate.native.lanes import padded
from pyomo_covariate.solvers.dense.merging import MergedColumns, merge_parallel_columns


class Shape(NamedTuple):
    width: int  # structural variables, with the cost-to-go last
    rows: int
    height: int  # rows, then rows for cuts
    first: IntArray  # variable `v` has the points from `first[v]` up to `first[v + 1]`
    outgoing: IntArray
    entry_row: IntArray
    entry_variable: IntArray
    shift_row: IntArray  # the matrix entries of the incoming state
    shift_state: IntArray


class Numbers(NamedTuple):
    """Views of one array, which each task overwrites where its data differ."""

    whole: FloatArray
    points: FloatArray
    slopes: FloatArray  # of the cost, from this point to the next; a variable's last point repeats the one before
    intercepts: FloatArray
    entries: FloatArray
    shifts: FloatArray
    state_cost: FloatArray
    row_lower: FloatArray
    row_upper: FloatArray
    offset: FloatArray  # the program's, and then that with the cost of the incoming state


class Varying(NamedTuple):
    """`whole[target] = factor * data[source]`."""

    target: IntArray
    source: IntArray
    factor: FloatArray


class Tableau(NamedTuple):
    """`basic values = body @ nonbasic values`. It is all that a warm start needs."""

    body: FloatArray  # column by column
    prices: FloatArray  # what the basic variables' cost gains, per unit of each nonbasic one
    cuts: FloatArray  # per cut row: intercept, slope, and the coefficient of the cost-to-go
    basic: IntArray
    nonbasic: IntArray
    place: IntArray  # per variable, its row, or -1 - its column
    point: IntArray  # per variable, the point that it rests on or, if it is basic, the point below it


class Scratch(NamedTuple):
    basic_values: FloatArray
    nonbasic_values: FloatArray
    values: FloatArray  # by variable
    duals: FloatArray  # by variable
    sums: FloatArray  # by variable
    sizes: FloatArray  # by variable, of the terms in `sums`
    candidates: IntArray
    room: FloatArray  # per candidate, how far its reduced cost is from changing sign
    cut: FloatArray
    state: FloatArray
    cold_floats: FloatArray
    cold_integers: NDArray[np.int32]


class Workspace(NamedTuple):
    """The memory of one thread."""

    numbers: Numbers
    scratch: Scratch
    children: ChildScratch


class DenseForm:
    def __init__(self, program: StageProgram) -> None:
        self._program = program
        self._merged = merge_parallel_columns(program)
        alone = np.ones(len(program.column_names), bool)
        alone[program.incoming] = False
        for merged in self._merged:
            alone[merged.columns] = False
        self._plain = np.flatnonzero(alone)
        leaders = np.concatenate([self._plain, [merged.leader for merged in self._merged]]).astype(np.int64)
        variable, state = np.full((2, len(alone)), -1)
        variable[leaders], state[program.incoming] = np.arange(len(leaders)), np.arange(len(program.incoming))

        rows = len(program.row_names)
        height = padded(rows + len(program.outgoing) + 2)
        first, curves = self._curves(height)
        entries, shifts = (np.flatnonzero(index[program.matrix_columns] >= 0) for index in (variable, state))
        self.shape = Shape(
            len(leaders) + 1,
            rows,
            height,
            first,
            variable[program.outgoing],
            program.matrix_rows[entries].astype(np.int64),
            variable[program.matrix_columns[entries]],
            program.matrix_rows[shifts].astype(np.int64),
            state[program.matrix_columns[shifts]],
        )
        parts = [
            *curves,
            program.matrix.base[entries],
            program.matrix.base[shifts],
            program.cost.base[program.incoming],
        ]
        parts += [program.row_lower.base, program.row_upper.base, np.append(program.offset.base, 0.0)]
        self._whole, self._starts = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
        self.varying = self._varying(entries, shifts)

    @property
    def tableau_sizes(self) -> tuple[int, int]:
        """How many floats and how many integers one tableau takes."""
        width, rows, height = self.shape[:3]
        cut_numbers = (height - rows) * (len(self.shape.outgoing) + 2)
        return width * (height + 1) + cut_numbers, 3 * (width + height) + 1

    def workspace(self, children: int) -> Workspace:
        whole, width, height, states = self._whole.copy(), self.shape.width, self.shape.height, len(self.shape.outgoing)
        floats, integers = self.tableau_sizes
        scratch = Scratch(
            basic_values=np.zeros(height),
            nonbasic_values=np.zeros(width),
            values=np.zeros(width + height),
            duals=np.zeros(width + height),
            sums=np.zeros(width + height),
            sizes=np.zeros(width + height),
            candidates=np.zeros(width, np.int64),
            room=np.zeros(width),
            cut=np.zeros(states + 1),
            state=np.zeros(states),
            cold_floats=np.zeros(floats),
            cold_integers=np.zeros(integers, np.int32),
        )
        return Workspace(Numbers(whole, *np.split(whole, self._starts[1:-1])), scratch, ChildScratch.sized(children))

    def columns(self, variables: FloatArray, states: FloatArray) -> FloatArray:
        """From the structural variables of many tasks to the program's columns."""
        columns = np.empty((len(variables), len(self._program.column_names)))
        columns[:, self._program.incoming], columns[:, self._plain] = states, variables[:, : len(self._plain)]
        for index, merged in enumerate(self._merged, len(self._plain)):
            columns[:, merged.columns] = merged.split(variables[:, index])
        return columns

    def _curves(self, height: int) -> tuple[IntArray, FloatArray]:
        """Each variable's first point, and the points, slopes and intercepts of all."""
        program, counts, curve = self._program, [], []
        for lower, upper, cost in zip(
            *(part.base[self._plain].tolist() for part in (program.lower, program.upper, program.cost)), strict=True
        ):
            points = (lower, 0.0, upper) if lower == -upper == -np.inf else (lower, upper)  # a free one rests at 0
            curve += [(point, cost, 0.0) for point in points]
            counts.append(len(points))
        for merged in self._merged:
            pieces = _pieces(merged)
            curve += pieces
            counts.append(len(pieces))
        curve += [
            (-np.inf, 1.0, 0.0),
            (0.0, 1.0, 0.0),
            (np.inf, 1.0, 0.0),
            *[(-np.inf, 0.0, 0.0), (np.inf, 0.0, 0.0)] * height,
        ]
        return np.cumsum([0, *counts, 3, *[2] * height], dtype=np.int64), np.array(curve).T

    def _varying(self, entries: IntArray, shifts: IntArray) -> Varying:
        program, first, plain = self._program, self.shape.first, self._plain
        points, slopes, _, at_entries, at_shifts, state_cost, row_lower, row_upper, offset = self._starts[:-1]
        lowest, highest, rows = first[: len(plain)], first[1 : len(plain) + 1] - 1, np.arange(self.shape.rows)
        placements = [
            (program.lower, plain, points + lowest),
            (program.upper, plain, points + highest),
            *((program.cost, plain, slopes + point) for point in (lowest, lowest + 1, highest)),
            (program.cost, program.incoming, state_cost + np.arange(len(program.incoming))),
            (program.matrix, entries, at_entries + np.arange(len(entries))),
            (program.matrix, shifts, at_shifts + np.arange(len(shifts))),
            (program.row_lower, rows, row_lower + rows),
            (program.row_upper, rows, row_upper + rows),
            (program.offset, np.zeros(1, int), np.array([offset])),
        ]
        found = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
        for part, positions, targets in placements:
            if len(part.where):
                target = np.full(len(part.base), -1)
                target[positions] = targets
                used = target[part.where] >= 0
                found.append((target[part.where][used], part.source[used], part.factor[used]))
        return Varying(*map(np.concatenate, zip(*found, strict=True)))


def _pieces(merged: MergedColumns) -> list[tuple[float, float, float]]:
    pieces: list[tuple[float, float, float]] = []
    cost, points = merged.least_cost, merged.points.tolist()
    for begin, end, slope in zip(points, points[1:], merged.slopes.tolist(), strict=False):
        if end > begin:
            if not pieces or slope > pieces[-1][1]:
                pieces.append((begin, slope, cost - slope * begin))
            cost += slope * (end - begin)
    pieces = pieces or [(points[0], 0.0, cost)]
    return [*pieces, (points[-1], *pieces[-1][1:])]

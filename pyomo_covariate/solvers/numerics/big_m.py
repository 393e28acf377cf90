"""Solving a stage with big-Ms exactly.

A MIP solver takes a binary of 1e-9 for 0, which a big-M of 1e10 turns into 10 free units. So no solver gets such an M.
Where the task's bounds show that a smaller M does the same, it gets that one. Else the row is left out, and if the
answer then breaks it, we branch on its integers. With those fixed, the row is an ordinary one.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.errors import ModelError
from pyomo_covariate.solvers.base import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED, Batch, Nodes, Solutions, StageSolver
from pyomo_covariate.solvers.numerics.conditioning import FAR

_MOST_EFFORT = 30_000_000  # of one task
_BRANCH_EFFORT = 50
_MOST_LPS = 32  # of one task at a time
_ROUND_OFF = 1e-9
_ROUNDS = 4
_SAFETY = 1e-9  # of a row's terms, against round-off


class _Branch(NamedTuple):
    bound: float
    number: int  # settles ties
    lowest: FloatArray  # of each branching column
    highest: FloatArray


class BigMSolver:
    """A `StageSolver` that tightens big-Ms for each task, and branches on the rows where that is not enough."""

    def __init__(
        self,
        program: StageProgram,
        entries: IntArray,
        make_solver: Callable[[StageProgram], StageSolver],
        *,
        far: float,
        floor: float,
        relaxes: bool,
    ) -> None:
        """`entries` are the big-Ms, and `floor` bounds the cost-to-go. With `relaxes`, solvers get only LPs."""
        self._program, self._entries, self._make_solver = program, entries, make_solver
        self._far, self._floor, self.relaxes = far, floor, relaxes
        self._rows, self._row_of = np.unique(program.matrix_rows[entries], return_inverse=True)
        self._way = np.where(np.isinf(program.row_lower.base[self._rows]), 1.0, -1.0)  # makes each row a `<=`
        self._columns = np.union1d(program.matrix_columns[entries], np.flatnonzero(program.integer & relaxes))
        self._column_of = np.searchsorted(self._columns, program.matrix_columns[entries])
        self._big_ms = program.matrix.base[entries] * self._way[self._row_of]
        self._rest = replace(program, matrix=program.matrix.overwritten(entries, 0.0))
        self._implied = ImpliedBounds(self._rest, self._rows)
        self._solver: StageSolver | None = None

    def solve(self, batch: Batch) -> Solutions:
        """Best first, with some branches of every task in each call of the solver."""
        program, tasks = self._program, len(batch.node)
        if not tasks:
            return Solutions.failed(batch, len(program.outgoing), len(program.column_names))
        best = Solutions.failed(replace(batch, with_columns=True), len(program.outgoing), len(program.column_names))
        best.status[:], ceilings = INFEASIBLE, np.full(tasks, np.inf)
        lower, upper = self._implied.own(batch.nodes.data[batch.node], batch.states)
        numbers, efforts = count(), np.zeros(tasks)
        queues = [
            [_Branch(-np.inf, next(numbers), np.ceil(low - _ROUND_OFF), np.floor(high + _ROUND_OFF))]
            for low, high in zip(lower[:, self._columns], upper[:, self._columns], strict=True)
        ]
        is_given = np.isin(self._columns, program.incoming)
        for (root,), state in zip(queues, lower[:, self._columns], strict=True):
            root.lowest[is_given] = root.highest[is_given] = state[is_given]
        if not self.relaxes and np.abs(self._big_ms).max() > FAR:
            self._find_ceilings(batch, [queue[0] for queue in queues], best, ceilings)
        for width in (min(2**step, _MOST_LPS) if self.relaxes else 1 for step in count()):
            popped = [(task, branch) for task in range(tasks) for branch in _pop(queues[task], ceilings[task], width)]
            if not popped:
                break
            active, branches = np.array([task for task, _ in popped]), [branch for _, branch in popped]
            found, splits = self._solve_branches(batch.only(active), branches, ceilings[active], clipped=False)
            best.effort += found.effort
            np.add.at(efforts, active, found.effort / len(active) + _BRANCH_EFFORT)
            for i, (task, branch, (column, at)) in enumerate(zip(active, branches, splits, strict=True)):
                if column >= 0:
                    if efforts[task] > _MOST_EFFORT:
                        raise self._too_many_branches(column)
                    bound = found.value[i] if found.status[i] == OPTIMAL else -np.inf
                    below, above = branch.highest.copy(), branch.lowest.copy()
                    below[column], above[column] = at, at + 1
                    heapq.heappush(queues[task], _Branch(bound, -next(numbers), branch.lowest, below))
                    heapq.heappush(queues[task], _Branch(bound, -next(numbers), above, branch.highest))
                elif found.status[i] in (UNBOUNDED, FAILED) or found.value[i] < _just_under(ceilings[task]):
                    ceilings[task] = found.value[i] if found.status[i] == OPTIMAL else -np.inf
                    for ours, theirs in zip(best.arrays, found.arrays, strict=True):
                        ours[task] = theirs[i]
        if self.relaxes or not program.integer.any():  # or else it is a MIP's, which no cut is made of
            best.slope[:] = np.nan
        return best if batch.with_columns else replace(best, columns=best.columns[:, :0])

    def _find_ceilings(self, batch: Batch, roots: list[_Branch], best: Solutions, ceilings: FloatArray) -> None:
        """A good answer from smaller Ms. Its cost often bounds the columns so well that it is proven at the root."""
        found, splits = self._solve_branches(batch, roots, ceilings, clipped=True)
        is_good = (found.status == OPTIMAL) & (np.array(splits)[:, 0] < 0)
        for ours, theirs in zip(best.arrays, found.arrays, strict=True):
            ours[is_good] = theirs[is_good]
        ceilings[is_good] = found.value[is_good]
        best.effort += found.effort

    def _solve_branches(
        self, batch: Batch, branches: list[_Branch], ceilings: FloatArray, clipped: bool
    ) -> tuple[Solutions, list[tuple[int, float]]]:
        """The answers, and for each the column to branch on, or -1, with the highest value of its lower branch."""
        program, own, data = self._program, batch.nodes, batch.nodes.data[batch.node]
        lowest, highest = np.array([b.lowest for b in branches]), np.array([b.highest for b in branches])
        lower, upper = self._implied.own(data, batch.states)
        lower[:, self._columns], upper[:, self._columns] = lowest, highest
        least, most = self._implied.activities(data, lower, upper, ceilings - self._floor)
        reach = np.where(self._way > 0, most, -least)
        ends = np.where(
            self._way > 0, *(side.at(data)[:, self._rows] for side in (program.row_upper, program.row_lower))
        )
        ends *= self._way
        big_ms, eased_ends = self._tightened(ends, reach, lowest, highest, clipped)
        extra = np.hstack([data, big_ms * self._way[self._row_of], eased_ends * self._way, lowest, highest])
        nodes = Nodes(own.y[batch.node], extra, own.links._replace(row_of=own.links.row_of[batch.node]))
        self._solver = self._solver or self._make_solver(self._inner_program(data.shape[1]))
        found = self._solver.solve(Batch(nodes, np.arange(len(data)), batch.states, batch.workers, with_columns=True))

        values = found.columns[:, self._columns]
        whole = np.where(lowest == highest, lowest, np.round(values) + 0.0)
        found.columns[:, self._columns] = whole
        found.outgoing[found.status == OPTIMAL] = found.columns[found.status == OPTIMAL][:, program.outgoing]
        terms = self._rest.matrix.at(data) * found.columns[:, program.matrix_columns]
        levels, sizes = (self._implied.row_sums(part)[:, self._rows] for part in (terms, np.abs(terms)))
        violations = levels * self._way - (ends - self._sum_by_row(self._big_ms * whole[:, self._column_of]))
        urgency = np.where(np.abs(values - whole) > _ROUND_OFF, np.abs(values - whole), 0.0)
        broken = np.where(violations > _ROUND_OFF * (1 + sizes), violations, 0.0)
        np.maximum.at(urgency.T, self._column_of, broken[:, self._row_of].T)
        # A ray may run through a row that was left out.
        is_ray = (found.status == UNBOUNDED)[:, None] & np.isin(np.arange(len(self._columns)), self._column_of)
        urgency = np.where(is_ray & np.isfinite(highest - lowest), 1.0, urgency * (found.status == OPTIMAL)[:, None])
        urgency[lowest == highest] = 0.0
        column, every = urgency.argmax(axis=1), np.arange(len(data))
        at = np.clip(np.floor(np.nan_to_num(values) + _ROUND_OFF), lowest, highest - 1)[every, column]
        return found, list(zip(np.where(urgency[every, column] > 0, column, -1).tolist(), at.tolist(), strict=True))

    def _tightened(
        self, ends: FloatArray, reach: FloatArray, lowest: FloatArray, highest: FloatArray, clipped: bool
    ) -> tuple[FloatArray, FloatArray]:
        """The Ms and the right-hand sides to use, for rows `rest + M . z <= end` in which `rest <= reach`.

        Each step of a `z` away from where the row is tightest gives room, and room beyond `reach` is of no use.
        """
        low, high = lowest[:, self._column_of], highest[:, self._column_of]
        tight, loose = np.where(self._big_ms > 0, high, low), np.where(self._big_ms > 0, low, high)
        tightest, loosest = (ends - self._sum_by_row(self._big_ms * z) for z in (tight, loose))
        with np.errstate(invalid="ignore"):
            needed = np.maximum(reach - tightest, 0.0) * (1 + 1e-6) + 1e-6
            needed = np.minimum(needed, FAR / 2**6) if clipped else needed
            big_ms = np.copysign(np.minimum(np.abs(self._big_ms), needed[:, self._row_of]), self._big_ms) * (low < high)
            is_kept = (self._sum_by_row(np.abs(big_ms)) + np.abs(tightest) <= FAR) | (tightest == loosest)
            kept_ends = tightest + self._sum_by_row(big_ms * tight)
        ends = np.where(is_kept, kept_ends, loosest)
        return np.where(is_kept[:, self._row_of], big_ms, 0.0), np.where(ends > self._far, np.inf, ends)

    def _sum_by_row(self, values: FloatArray) -> FloatArray:
        sums = np.zeros((len(values), len(self._rows)))
        np.add.at(sums.T, self._row_of, values.T)
        return sums

    def _inner_program(self, first: int) -> StageProgram:
        """It reads the Ms, their rows' ends and the branching columns' bounds from data that follow the node's own."""
        program = self._program
        sizes = [len(self._entries), len(self._rows), len(self._columns), len(self._columns)]
        big_ms, ends, lowest, highest = np.split(first + np.arange(sum(sizes)), np.cumsum(sizes[:-1]))
        is_upper, is_free = self._way > 0, ~np.isin(self._columns, program.incoming)
        return replace(
            program.relaxed() if self.relaxes else program,
            matrix=program.matrix.from_data(self._entries, big_ms),
            row_lower=program.row_lower.from_data(self._rows[~is_upper], ends[~is_upper]),
            row_upper=program.row_upper.from_data(self._rows[is_upper], ends[is_upper]),
            lower=program.lower.from_data(self._columns[is_free], lowest[is_free]),
            upper=program.upper.from_data(self._columns[is_free], highest[is_free]),
        )

    def _too_many_branches(self, column: int) -> ModelError:
        program = self._program
        own = self._entries[self._column_of == column]
        row = program.row_names[program.matrix_rows[own[0] if len(own) else self._entries[0]]]
        return ModelError(
            f"{program.label}: the big-M in '{row}' is too large for a MIP solver, and there are too many like it to "
            "try one by one. Lower it to the most that the row's other terms can reach, or bound their variables"
        )


def _just_under(ceiling: float) -> float:
    return ceiling - _ROUND_OFF * (1 + abs(ceiling)) if np.isfinite(ceiling) else ceiling


def _pop(queue: list[_Branch], ceiling: float, most: int) -> list[_Branch]:
    branches: list[_Branch] = []
    while queue and len(branches) < most and queue[0].bound < _just_under(ceiling):
        branches.append(heapq.heappop(queue))
    return branches


class ImpliedBounds:
    """All arrays have a row for each task."""

    def __init__(self, program: StageProgram, rows: IntArray) -> None:
        self._program, self._rows = program, rows
        width, height = len(program.column_names), len(program.row_names)
        # The cost is one more row.
        self._entry_row = np.append(program.matrix_rows, np.full(width, height))
        self._entry_column = np.append(program.matrix_columns, np.arange(width))
        entries = np.arange(len(self._entry_row))
        adder = csr_array((np.ones(len(entries)), (self._entry_row, entries)), (height + 1, len(entries)))
        self._adders = {size: adder[:, :size] for size in (len(entries), len(entries) - width)}

    def own(self, data: FloatArray, states: FloatArray) -> tuple[FloatArray, FloatArray]:
        program = self._program
        lower, upper = program.lower.at(data), program.upper.at(data)
        lower[:, program.incoming] = upper[:, program.incoming] = states
        return lower, upper

    def row_sums(self, terms: FloatArray) -> FloatArray:
        """Of a number for each entry of the matrix, with or without those of the cost."""
        return (self._adders[terms.shape[1]] @ terms.T).T

    def activities(
        self, data: FloatArray, lower: FloatArray, upper: FloatArray, ceilings: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The least and the most of each of the rows, where the stage costs at most `ceilings`."""
        program, lower, upper = self._program, lower.copy(), upper.copy()
        factors = np.hstack([program.matrix.at(data), program.cost.at(data)])
        is_known = np.isfinite(ceilings) & (program.nonlinear_objective is None)  # a convex square is never negative
        ceilings = np.where(is_known, ceilings - program.offset.at(data)[:, 0], np.inf)
        floors = np.column_stack([program.row_lower.at(data), np.full(len(data), -np.inf)])
        tops = np.column_stack([program.row_upper.at(data), ceilings])
        floors[:, self._rows], tops[:, self._rows] = -np.inf, np.inf
        for _ in range(_ROUNDS):
            for signed, ends in ((factors, tops), (-factors, -floors)):
                room = ends[:, self._entry_row] - self._least_of_others(self._least_terms(signed, lower, upper))
                limits = room / np.where(signed == 0, 1.0, signed)
                np.minimum.at(upper.T, self._entry_column, np.where(signed > 0, limits, np.inf).T)
                np.maximum.at(lower.T, self._entry_column, np.where(signed < 0, limits, -np.inf).T)
        least, most = (way * self.row_sums(self._least_terms(way * factors, lower, upper)) for way in (1, -1))
        return least[:, self._rows], most[:, self._rows]

    def _least_terms(self, factors: FloatArray, lower: FloatArray, upper: FloatArray) -> FloatArray:
        ends = np.where(factors > 0, lower[:, self._entry_column], upper[:, self._entry_column])
        return factors * np.where(factors == 0, 0.0, ends)

    def _least_of_others(self, terms: FloatArray) -> FloatArray:
        """For each entry, the least that the rest of its row adds up to."""
        is_open = np.isinf(terms)
        finite = np.where(is_open, 0.0, terms)
        sums = self.row_sums(finite - _SAFETY * np.abs(finite))[:, self._entry_row] - finite
        return np.where(self.row_sums(is_open * 1.0)[:, self._entry_row] > is_open, -np.inf, sums)

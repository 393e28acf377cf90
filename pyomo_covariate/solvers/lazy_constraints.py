"""Lazy constraints: leaving out, in training, the inequalities that have never been tight.

An answer that keeps them is optimal with them too. Any other is found again with all rows. Cold solves always get all
rows, since their ties must not depend on what went before.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.solvers.base import OPTIMAL, Batch, Solutions, StageSolver

_FEWEST_ROWS = 64
_TIGHT, _BROKEN = 1e-7, 1e-9  # relative
_FEWEST_MISSES, _MISSED_SHARE = 16, 0.1  # of the tasks, before rows are taken in
_MOST_REBUILDS = 4


def _may_be_lazy(program: StageProgram) -> BoolArray:
    flags = np.isinf(program.row_lower.base) | np.isinf(program.row_upper.base)
    flags[program.matrix_rows[program.matrix.where]] = False
    return flags


def has_many_inequalities(program: StageProgram) -> bool:
    rows = len(program.row_names)
    return rows >= _FEWEST_ROWS and _may_be_lazy(program).sum() >= max(_FEWEST_ROWS, rows / 2)


class LazyConstraints:
    """A `StageSolver` that tries a reduced program first, and rebuilds it if too many answers violate the rest."""

    def __init__(self, program: StageProgram, make_solver: Callable[[StageProgram], StageSolver]) -> None:
        self._program, self._make_solver, self.whole = program, make_solver, make_solver(program)
        shape = len(program.row_names), len(program.column_names)
        self._matrix = csr_array((program.matrix.base, (program.matrix_rows, program.matrix_columns)), shape=shape)
        self._was_tight = ~_may_be_lazy(program)
        self._reduced: _Reduced | None = None
        self._rebuilds = self._tasks = self._misses = 0

    def solve(self, batch: Batch) -> Solutions:
        if not (batch.warm and len(batch.node)) or self._rebuilds > _MOST_REBUILDS:
            return self.whole.solve(batch)
        asked = replace(batch, with_columns=True)
        if self._reduced is None:
            self._solve_whole(asked.only(np.zeros(1, np.int64)))
            self._reduced = _Reduced(self._program, self._was_tight.copy(), self._make_solver)
        solutions = self._reduced.solve(asked)
        is_broken = (self._slack(asked, solutions) < -_BROKEN) & ~self._reduced.is_included
        if (is_missed := (solutions.status != OPTIMAL) | is_broken.any(axis=1)).any():
            self._was_tight |= is_broken.any(axis=0)
            solutions.overwrite(is_missed, self._solve_whole(asked.only(is_missed)))
        self._tasks, self._misses = self._tasks + len(is_missed), self._misses + int(is_missed.sum())
        if self._misses >= max(_FEWEST_MISSES, _MISSED_SHARE * self._tasks):
            self._rebuilds += 1 if self._was_tight.mean() < 2 / 3 else _MOST_REBUILDS + 1
            self._reduced, self._tasks, self._misses = None, 0, 0
        return solutions if batch.with_columns else replace(solutions, columns=solutions.columns[:, :0])

    def _solve_whole(self, batch: Batch) -> Solutions:
        solutions = self.whole.solve(batch)
        self._was_tight |= (self._slack(batch, solutions) <= _TIGHT).any(axis=0)
        return solutions

    def _slack(self, batch: Batch, solutions: Solutions) -> FloatArray:
        """By task and row. It has a meaning only for the rows that may be left out."""
        program, data = self._program, batch.nodes.data[batch.node]
        levels = (self._matrix @ solutions.columns.T).T
        slack = np.minimum(levels - program.row_lower.at(data), program.row_upper.at(data) - levels)
        return np.asarray(slack / (1 + np.abs(levels)))


class _Reduced:
    """The rows that are included. A column that stands in none of them rests at its cheaper bound."""

    def __init__(
        self, program: StageProgram, is_included: BoolArray, make_solver: Callable[[StageProgram], StageSolver]
    ) -> None:
        self.is_included, entries = is_included, np.flatnonzero(is_included[program.matrix_rows])
        self._resting = np.where(program.cost.base < 0, program.upper.base, program.lower.base)
        is_kept = np.isinf(self._resting) | (program.lower.base > program.upper.base)
        for columns in (program.matrix_columns[entries], program.incoming, program.outgoing):
            is_kept[columns] = True
        for part in (program.cost, program.lower, program.upper):
            is_kept[part.where] = True
        self._resting[is_kept] = 0.0
        self._resting_cost = float((program.cost.base * self._resting).sum())
        self._columns, rows = np.flatnonzero(is_kept), np.flatnonzero(is_included)
        place, columns = np.cumsum(is_kept) - 1, self._columns
        self._solver = make_solver(
            replace(
                program,
                column_names=tuple(program.column_names[j] for j in columns),
                row_names=tuple(program.row_names[i] for i in rows),
                incoming=place[program.incoming],
                outgoing=place[program.outgoing],
                integer=program.integer[columns],
                is_decision=program.is_decision[columns],
                cost=program.cost.taken(columns),
                lower=program.lower.taken(columns),
                upper=program.upper.taken(columns),
                row_lower=program.row_lower.taken(rows),
                row_upper=program.row_upper.taken(rows),
                matrix=program.matrix.taken(entries),
                matrix_rows=(np.cumsum(is_included) - 1)[program.matrix_rows[entries]],
                matrix_columns=place[program.matrix_columns[entries]],
            )
        )

    def solve(self, batch: Batch) -> Solutions:
        known = None if batch.known is None else batch.known - self._resting_cost
        solutions = self._solver.solve(replace(batch, known=known))
        columns = np.tile(self._resting, (len(batch.node), 1))
        columns[:, self._columns] = solutions.columns
        solutions.value += self._resting_cost
        solutions.cost += self._resting_cost
        return replace(solutions, columns=columns)

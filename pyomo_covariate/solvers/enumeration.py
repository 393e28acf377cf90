"""A stage with few integer choices, solved as one LP per choice. A MIP call costs more than hundreds of those."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_covariate.program import StageProgram
from pyomo_covariate.solvers.base import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED, Batch, Solutions, StageSolver

MOST_CHOICES = 512
_LPS_PER_CALL = 2**16


def count_choices(program: StageProgram) -> float:
    """How many values the integer columns have between them; infinite unless their bounds are finite and certain."""
    if program.integer[program.lower.where].any() or program.integer[program.upper.where].any():
        return math.inf
    sizes = np.floor(program.upper.base[program.integer]) - np.ceil(program.lower.base[program.integer]) + 1
    return math.prod(sizes.tolist()) if (sizes > 0).all() else math.inf


class EnumeratingSolver:
    def __init__(self, program: StageProgram, make_solver: Callable[[StageProgram], StageSolver]) -> None:
        self._program, self._columns = program, np.flatnonzero(program.integer)
        ranges = [range(math.ceil(program.lower.base[j]), math.floor(program.upper.base[j]) + 1) for j in self._columns]
        self._choices = np.array(list(itertools.product(*ranges)), float)
        self._solver = make_solver(program.with_integers_given())

    def solve(self, batch: Batch) -> Solutions:
        solutions = Solutions.failed(batch, len(self._program.outgoing), len(self._program.column_names))
        step = _LPS_PER_CALL // len(self._choices)
        for first in range(0, len(batch.node), step):
            tasks = np.arange(first, min(first + step, len(batch.node)))
            solutions.overwrite(tasks, self._best_choices(batch.only(tasks)))
        return solutions

    def _best_choices(self, batch: Batch) -> Solutions:
        tasks, choices = len(batch.node), len(self._choices)
        states = np.hstack([np.repeat(batch.states, choices, axis=0), np.tile(self._choices, (tasks, 1))])
        every = self._solver.solve(replace(batch, node=np.repeat(batch.node, choices), states=states, known=None))
        rank = np.select(
            [every.status == OPTIMAL, every.status == INFEASIBLE, np.isin(every.status, (UNBOUNDED, FAILED))],
            [every.value, np.inf, -np.inf],
        )
        best = rank.reshape(tasks, choices).argmin(axis=1)
        *picked, _, outgoing, columns = (array[np.arange(tasks) * choices + best] for array in every.arrays)
        is_integer = self._program.integer[self._program.outgoing]
        outgoing[:, is_integer] = np.round(outgoing[:, is_integer]) + 0.0
        if batch.with_columns:
            columns = columns[:, : len(self._program.column_names)]
            columns[:, self._columns] = self._choices[best]
        return Solutions(*picked, np.full(batch.states.shape, np.nan), outgoing, columns, every.effort)  # type: ignore

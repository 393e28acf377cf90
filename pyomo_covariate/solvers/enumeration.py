"""A stage with few integer choices, solved as one LP per choice. A MIP call costs more than hundreds of those."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.solvers.base import INFEASIBLE, OPTIMAL, Batch, Solutions, StageSolver

MOST_CHOICES = 512
_NUMBERS_PER_CALL = 2**19
_FEW_LPS = 256  # these take about as long as the Python around one call
_TIE, _MARGIN = 1e-11, 1e-6  # relative; values this close are equal, and a choice is ruled out only by this much


def count_choices(program: StageProgram) -> float:
    """How many values the integer columns have between them; infinite unless their bounds are finite and certain."""
    if program.integer[program.lower.where].any() or program.integer[program.upper.where].any():
        return math.inf
    sizes = np.floor(program.upper.base[program.integer]) - np.ceil(program.lower.base[program.integer]) + 1
    return math.prod(sizes.tolist()) if (sizes > 0).all() else math.inf


class EnumeratingSolver:
    """The value is convex in the choice, so the slope of each LP bounds all other choices, and most are never solved.

    Of equally good choices the first is taken, whatever else is in the batch.
    """

    def __init__(self, program: StageProgram, make_solver: Callable[[StageProgram], StageSolver]) -> None:
        self._program, self._columns = program, np.flatnonzero(program.integer)
        ranges = [range(math.ceil(program.lower.base[j]), math.floor(program.upper.base[j]) + 1) for j in self._columns]
        self._choices = np.array(list(itertools.product(*ranges)), float)
        self._solver = make_solver(program.with_integers_given())
        self._screen = _Screen(program, self._choices)

    def solve(self, batch: Batch) -> Solutions:
        solutions = Solutions.failed(batch, len(self._program.outgoing), len(self._program.column_names))
        step = max(_NUMBERS_PER_CALL // (len(self._choices) * (4 + len(self._screen.rows))), 1)
        for first in range(0, len(batch.node), step):
            tasks = np.arange(first, min(first + step, len(batch.node)))
            solutions.overwrite(tasks, self._best_choices(replace(batch.only(tasks), known=None)))
        return solutions

    def _best_choices(self, batch: Batch) -> Solutions:
        shape = len(batch.node), len(self._choices)
        is_open = self._screen.may_be_feasible(batch) if math.prod(shape) > _FEW_LPS else np.ones(shape, bool)
        is_open[:, 0] |= ~is_open.any(axis=1)  # so that every task has an answer
        values, lower = np.full(shape, np.inf), np.full(shape, -np.finfo(float).max)
        answers: list[Solutions] = []
        position, solved = np.zeros(shape, np.int64), 0  # where each answer is among all
        while len(active := np.flatnonzero(is_open.any(axis=1))):
            width = max(2 ** len(answers) // 2, _FEW_LPS // len(active), 1)
            promise = np.where(is_open[active], lower[active], np.inf)
            ranked = promise.argmin(axis=1)[:, None] if width == 1 else promise.argsort(axis=1)[:, :width]
            is_taken = is_open[active[:, None], ranked]
            tasks, choices = active[is_taken.nonzero()[0]], ranked[is_taken]
            states = np.hstack([batch.states[tasks], self._choices[choices]])
            found = self._solver.solve(replace(batch, node=batch.node[tasks], states=states))
            answers.append(found)
            position[tasks, choices], solved = solved + np.arange(len(tasks)), solved + len(tasks)
            trouble = np.where(found.status == INFEASIBLE, np.finfo(float).max, -np.inf)
            values[tasks, choices] = np.where(found.status == OPTIMAL, found.value, trouble)
            is_open[tasks, choices] = False
            if is_open.any():
                useful = np.flatnonzero((found.status == OPTIMAL) & (found.value == values[tasks].min(axis=1)))
                slopes = found.slope[useful, batch.states.shape[1] :]
                intercepts = found.value[useful] - (slopes * self._choices[choices[useful]]).sum(axis=1)
                lower[tasks[useful]] = np.fmax(lower[tasks[useful]], intercepts[:, None] + slopes @ self._choices.T)
                is_open &= lower <= _just_over(values.min(axis=1, keepdims=True), _MARGIN)
        best = (values <= _just_over(values.min(axis=1, keepdims=True), _TIE)).argmax(axis=1)
        picked = position[np.arange(len(best)), best]
        *numbers, _, outgoing, columns = (
            np.concatenate(parts)[picked] for parts in zip(*(found.arrays for found in answers), strict=True)
        )
        is_integer = self._program.integer[self._program.outgoing]
        outgoing[:, is_integer] = np.round(outgoing[:, is_integer]) + 0.0
        if batch.with_columns:
            columns = columns[:, : len(self._program.column_names)]
            columns[:, self._columns] = self._choices[best]
            columns[numbers[0] == INFEASIBLE] = np.nan
        effort = sum(found.effort + 100 for found in answers)
        return Solutions(*numbers, np.full(batch.states.shape, np.nan), outgoing, columns, effort)  # type: ignore


def _just_over(values: FloatArray, share: float) -> FloatArray:
    return values + share * (1 + np.minimum(np.abs(values), 1e100))


class _Screen:
    """Rules out the choices that break a row wherever the continuous columns lie within their bounds."""

    def __init__(self, program: StageProgram, choices: FloatArray) -> None:
        self._program, self._choices = program, choices
        self.rows = np.unique(program.matrix_rows[program.integer[program.matrix_columns]])
        entries = np.flatnonzero(np.isin(program.matrix_rows, self.rows))
        self._entries = entries[program.matrix_rows[entries].argsort(kind="stable")]

    def may_be_feasible(self, batch: Batch) -> BoolArray:
        program, count = self._program, len(batch.node)
        if not len(self.rows):
            return np.ones((count, len(self._choices)), bool)
        data, columns = batch.nodes.data[batch.node], program.matrix_columns[self._entries]
        row_of = np.searchsorted(self.rows, program.matrix_rows[self._entries])
        factors, is_integer = program.matrix.at(data)[:, self._entries], program.integer[columns]
        ends = []
        for bounds in (program.lower.at(data), program.upper.at(data)):
            bounds[:, program.incoming] = batch.states
            ends.append(factors * np.where(is_integer | (factors == 0), 0.0, bounds[:, columns]))
        starts = np.searchsorted(row_of, np.arange(len(self.rows)))
        least = program.row_lower.at(data)[:, self.rows] - np.add.reduceat(np.maximum(*ends), starts, axis=1)
        most = program.row_upper.at(data)[:, self.rows] - np.add.reduceat(np.minimum(*ends), starts, axis=1)
        own = np.zeros((count, len(self.rows), self._choices.shape[1]))
        own[:, row_of[is_integer], np.cumsum(program.integer)[columns[is_integer]] - 1] = factors[:, is_integer]
        activity = (own.reshape(-1, own.shape[2]) @ self._choices.T).reshape(count, len(self.rows), -1)
        least, most = -_just_over(-least, _MARGIN), _just_over(most, _MARGIN)
        return np.logical_and.reduce((activity >= least[:, :, None]) & (activity <= most[:, :, None]), axis=1)

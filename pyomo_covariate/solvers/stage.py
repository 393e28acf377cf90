"""One stage with its cost-to-go, and the questions that training and policies ask of it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.errors import ModelError
from pyomo_covariate.solvers.base import FAILED, INFEASIBLE, Batch, Solutions, StageSolver
from pyomo_covariate.solvers.lazy_cuts import LazyCutSolver
from pyomo_covariate.solvers.selection import SolverChoice, WithFallback

_ROUND_OFF = 1e-7  # relative; a state this close to a feasible one counts as that one


class Distances(NamedTuple):
    """From incoming states to the nearest that the relaxed stage can go on from. NaN where there is none."""

    length: FloatArray  # in the 1-norm; 0 if it is only round-off
    slope: FloatArray
    nearest: FloatArray


class StageModel:
    def __init__(self, program: StageProgram, future: CostToGo, choice: SolverChoice) -> None:
        self.program, self.future, self.choice = program, future, choice
        self.is_integer = bool(program.integer.any())

    def variant(self, program: StageProgram) -> StageModel:
        """Another program with the same future, and warm starts of its own."""
        return StageModel(program, self.future, self.choice)

    @cached_property
    def relaxation(self) -> StageModel:
        return self.variant(self.program.relaxed()) if self.is_integer else self

    @cached_property
    def solver(self) -> StageSolver:
        return self.choice.make(self.program, self.future)

    @property
    def is_on_kernel(self) -> bool:
        solver = self.solver.first if isinstance(self.solver, WithFallback) else self.solver
        return not isinstance(solver, LazyCutSolver)

    def solve(self, batch: Batch) -> Solutions:
        """No task of the result has `FAILED`."""
        solutions = self.solver.solve(batch)
        if not solutions.status.any():
            return solutions
        doubtful = np.flatnonzero(np.isin(solutions.status, (INFEASIBLE, FAILED)))
        if len(doubtful) and not self.is_integer:
            distances = self.distances(batch.only(doubtful))
            near = distances.length == 0
            solutions.status[doubtful[~near]] = INFEASIBLE
            moved = replace(batch.only(doubtful[near]), states=distances.nearest[near], warm=False, known=None)
            again = self.solver.solve(moved)
            again.value += (again.slope * (batch.states[doubtful[near]] - moved.states)).sum(axis=1)
            again.status[again.status == INFEASIBLE] = FAILED
            solutions.overwrite(doubtful[near], again)
        self._refuse_failure(solutions)
        return solutions

    def distances(self, batch: Batch) -> Distances:
        found = self._nearest_solver.solve(replace(batch, warm=False, known=None, with_columns=True))
        self._refuse_failure(found)
        is_round_off = found.value <= _ROUND_OFF * (1 + np.abs(batch.states).max(axis=1, initial=0.0))
        return Distances(np.where(is_round_off, 0.0, found.value), found.slope, found.columns[:, self.program.incoming])

    @cached_property
    def _nearest_solver(self) -> StageSolver:
        program = self.program.relaxed().without_cost()
        given = len(program.column_names) + 3 * np.arange(len(program.incoming))
        for own, column in zip(program.incoming.tolist(), given.tolist(), strict=True):
            name = program.column_names[own]
            names = [f"{part} {name}" for part in ("given", "raised", "lowered")]
            program = program.with_columns(names, [-np.inf, 0.0, 0.0], np.inf, cost=[0.0, 1.0, 1.0])
            program = program.with_row(f"moved {name}", {own: -1, column: 1, column + 1: 1, column + 2: -1}, 0.0, 0.0)
        return self.choice.without_warm_starts().make(replace(program, incoming=given), self.future.feasibility_only())

    def _refuse_failure(self, solutions: Solutions) -> None:
        if (solutions.status == FAILED).any():
            raise ModelError(
                f"{self.program.label}: the solver found no answer, even from a cold start and rescaled. Narrow the "
                "range of the stage's coefficients, bound its variables, or pass another solver="
            )

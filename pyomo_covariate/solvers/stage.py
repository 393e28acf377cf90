"""One stage with its cost-to-go, and the questions that training and policies ask of it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.errors import ModelError
from pyomo_covariate.solvers.base import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED, Batch, Solutions, StageSolver
from pyomo_covariate.solvers.branching.cost_to_go import PartitionedCostToGo
from pyomo_covariate.solvers.branching.search import BranchingSolver
from pyomo_covariate.solvers.dense.solver import DenseSolver
from pyomo_covariate.solvers.lazy_constraints import LazyConstraints
from pyomo_covariate.solvers.lazy_cuts import LazyCutSolver
from pyomo_covariate.solvers.numerics.big_m import BigMSolver
from pyomo_covariate.solvers.numerics.conditioning import FAR, big_m_entries, relaxed
from pyomo_covariate.solvers.numerics.feasibility_check import FeasibilityCheck
from pyomo_covariate.solvers.selection import SolverChoice, WithFallback

_ROUND_OFF = 1e-7  # relative; a state this close to a feasible one counts as that one
_VIOLATION = 1e-6, 1e-4  # relative; what an answer may break a row by, from our solvers and from outside ones


class NumericalError(ModelError):
    """A failure that may come from the units, or from a limit that was dropped or a penalty that was capped."""


class Distances(NamedTuple):
    """From incoming states to the nearest that the relaxed stage can go on from. NaN where there is none."""

    length: FloatArray  # in the 1-norm; 0 if it is only round-off
    slope: FloatArray
    nearest: FloatArray


class StageModel:
    """A stage's program together with its cost-to-go, which solves batches of nodes at given incoming states.

    It chooses a solver for the program, hands that one a copy with the huge numbers relaxed, and checks the answers
    against the program as written. An answer that fails is found again in other units.
    """

    def __init__(
        self, program: StageProgram, cost_to_go: CostToGo, choice: SolverChoice, takes_any_state: bool = False
    ) -> None:
        self.program, self.cost_to_go, self.choice = program, cost_to_go, choice
        self.is_partitioned = isinstance(cost_to_go, PartitionedCostToGo)
        self.is_integer = bool(program.integer.any()) or self.is_partitioned  # a cell is an integer choice too
        self._takes_any_state, self._checks_every_solve = takes_any_state, False

    def variant(self, program: StageProgram) -> StageModel:
        """Another program with the same cost-to-go, and warm starts of its own."""
        return StageModel(program, self.cost_to_go, self.choice)

    def afresh(self, cost_to_go: CostToGo) -> StageModel:
        """The same stage with no warm starts, which would hold on to the cuts of another cost-to-go."""
        stage = StageModel(self.program, cost_to_go, self.choice)
        stage.conditioned_program, stage._checks_every_solve = self.conditioned_program, self._checks_every_solve
        return stage

    @cached_property
    def relaxation(self) -> StageModel:
        if not self.is_integer:
            return self
        convex = self.cost_to_go.convex if isinstance(self.cost_to_go, PartitionedCostToGo) else self.cost_to_go
        return StageModel(relaxed(self.program, self.choice.conditioning.far), convex, self.choice)

    @cached_property
    def conditioned_program(self) -> StageProgram:
        return self.choice.conditioning.apply(self.program)

    @cached_property
    def solver(self) -> StageSolver:
        return self.choice.make(self.conditioned_program, self.cost_to_go)

    @property
    def is_on_kernel(self) -> bool:
        solver = self.solver.whole if isinstance(self.solver, LazyConstraints) else self.solver
        solver = solver.first if isinstance(solver, WithFallback) else solver
        if isinstance(solver, BranchingSolver):
            return solver.is_cheap
        return solver.relaxes if isinstance(solver, BigMSolver) else not isinstance(solver, LazyCutSolver)

    @property
    def kernel(self) -> DenseSolver | None:
        """The solver, if an optimum that it finds from a warm start needs nothing more."""
        first = self.solver.first if isinstance(self.solver, WithFallback) else None
        return first if isinstance(first, DenseSolver) and not self._checks_every_solve else None

    def solve(self, batch: Batch) -> Solutions:
        """No task of the result has `FAILED`.

        A warm solve feeds a cut, which an answer that breaks a row can only weaken. Every other answer is checked,
        and its `cost` is that of the stage as written.
        """
        is_checked = self._checks_every_solve or not batch.warm
        asked = replace(batch, with_columns=True) if is_checked and not batch.with_columns else batch
        solutions = self._solve_conditioned(asked)
        is_suspect = self._check(asked, solutions).worst >= 0 if is_checked else np.zeros(len(batch.node), bool)
        if solutions.status.any():
            is_ray = (solutions.status == UNBOUNDED) & ~solutions.has_state
            is_suspect |= (solutions.status == FAILED) | (is_ray & self.has_dropped_bounds)
        if is_suspect.any():
            self._checks_every_solve |= self.has_dropped_bounds  # or cuts would go on ignoring a limit that binds
            for task in np.argwhere(is_suspect):
                solutions.overwrite(task, self.solve_again(asked.only(task)))
        if not batch.warm and len(self.choice.conditioning.penalised):
            data, smallest = batch.nodes.data[batch.node], self.choice.smallest_number
            surcharges = self.choice.conditioning.surcharges(self.program, data, solutions.columns, smallest)
            solutions.cost += surcharges
            self.choice.statistics.surcharged += int(np.count_nonzero(surcharges))
        if asked is not batch:
            solutions.columns = solutions.columns[:, :0]
        return solutions

    def solve_again(self, task: Batch) -> Solutions:
        """One task with all its limits, in whichever units give an answer that passes the feasibility check."""
        cold = replace(task, warm=False, known=None, with_columns=True)
        first = self._solve_conditioned(cold)
        (worst,), (size,), (is_slight,) = self._check(cold, first)
        passable = first if first.status[0] == OPTIMAL and (is_slight or task.warm) else None
        for choice in self._second_choices(cold, size if worst >= 0 else 1.0):
            found = StageModel(self.program, self.cost_to_go, choice, self._takes_any_state)._solve_conditioned(cold)
            found.effort += first.effort
            findings = self._check(cold, found)
            if found.status[0] == FAILED or (found.status[0] != OPTIMAL and passable is first and is_slight):
                continue
            if findings.worst[0] < 0:
                passable = found
                break
            worst = findings.worst[0]
            passable = passable or (found if findings.is_slight[0] or task.warm else None)
        if passable is None and first.status[0] == OPTIMAL:
            # Beside a large cost-to-go, the last digit of a cut's row spills into the others.
            smallest = self.choice.smallest_number
            lenient = self._check_with(float(np.clip(1e-8 * abs(first.value[0]), smallest, 100 * smallest)))
            passable = first if lenient(cold, first).is_slight[0] else None
        if passable is None:
            raise self._failure(int(worst))
        return passable if task.with_columns else replace(passable, columns=passable.columns[:, :0])

    def _second_choices(self, task: Batch, broken: float) -> list[SolverChoice]:
        """The same units, those of the broken row, and those of the task's largest numbers."""
        program, data = self.conditioned_program, task.nodes.data[task.node[0]]
        ends = program.lower, program.upper, program.row_lower, program.row_upper
        largest = np.abs(np.concatenate([task.states[0], *(end.varying(data) for end in ends)])).max(initial=1.0)
        dearest = np.abs(program.cost.at(data)).max(initial=1.0)
        shrunk = [(max(largest / size, 1.0), max(dearest / size, 1.0)) for size in (FAR, 1.0)]
        units = 2 ** np.round(np.log2([(1.0, 1.0), (min(broken, 1.0), 1.0), *shrunk]))
        return [self.choice.for_second_try(*pair) for pair in dict.fromkeys(map(tuple, units.tolist()))]

    def _solve_conditioned(self, batch: Batch) -> Solutions:
        solutions = self.solver.solve(batch)
        if not solutions.status.any():
            return solutions
        doubtful = np.flatnonzero(np.isin(solutions.status, (INFEASIBLE, FAILED)))
        if len(doubtful) and not (self.is_integer or self._takes_any_state):
            distances, is_known = self._measure_distances(batch.only(doubtful))
            near = distances.length == 0
            solutions.status[doubtful[~near]] = np.where(is_known[~near], INFEASIBLE, FAILED)
            moved = replace(batch.only(doubtful[near]), states=distances.nearest[near], warm=False, known=None)
            again = self.solver.solve(moved)
            again.value += (again.slope * (batch.states[doubtful[near]] - moved.states)).sum(axis=1)
            again.status[again.status == INFEASIBLE] = FAILED
            solutions.overwrite(doubtful[near], again)
        return solutions

    def distances(self, batch: Batch) -> Distances:
        batch = replace(batch, warm=True, known=None, with_columns=True)  # it feeds a cut
        return self._as_distances(batch, self._nearest.solve(batch))

    def _measure_distances(self, batch: Batch) -> tuple[Distances, BoolArray]:
        found = self._nearest.solver.solve(replace(batch, warm=False, known=None, with_columns=True))
        return self._as_distances(batch, found), found.status != FAILED

    def _as_distances(self, batch: Batch, found: Solutions) -> Distances:
        nearest, sizes = found.columns[:, self.program.incoming], np.abs(batch.states)
        allowed = _ROUND_OFF * (1 + sizes) + 1e-14 * sizes.max(axis=1, initial=0.0, keepdims=True)
        is_round_off = (found.status == OPTIMAL) & (np.abs(nearest - batch.states) <= allowed).all(axis=1)
        return Distances(np.where(is_round_off, 0.0, found.value), found.slope, nearest)

    @cached_property
    def _check(self) -> FeasibilityCheck:
        return self._check_with(self.choice.smallest_number)

    def _check_with(self, smallest_number: float) -> FeasibilityCheck:
        program = replace(self.program, cost=self.conditioned_program.cost)
        return FeasibilityCheck(program, _VIOLATION[self.choice.outside_engine is not None], smallest_number)

    @cached_property
    def has_dropped_bounds(self) -> bool:
        return bool(self.choice.conditioning.dropped or len(big_m_entries(self.program, self.choice.conditioning.far)))

    @cached_property
    def _nearest(self) -> StageModel:
        program = self.relaxation.program.without_cost()
        given = len(program.column_names) + 3 * np.arange(len(program.incoming))
        for own, column in zip(program.incoming.tolist(), given.tolist(), strict=True):
            name = program.column_names[own]
            names = [f"{part} {name}" for part in ("given", "raised", "lowered")]
            program = program.with_columns(names, [-np.inf, 0.0, 0.0], np.inf, cost=[0.0, 1.0, 1.0])
            program = program.with_row(f"moved {name}", {own: -1, column: 1, column + 1: 1, column + 2: -1}, 0.0, 0.0)
        cost_to_go, choice = self.relaxation.cost_to_go.feasibility_only(), self.choice.without_warm_starts()
        return StageModel(replace(program, incoming=given), cost_to_go, choice, takes_any_state=True)

    def _failure(self, worst: int) -> ModelError:
        problem = "the solver found no answer" if worst < 0 else f"the solver's answer breaks {self._check.name(worst)}"
        return NumericalError(
            f"{self.program.label}: {problem}, even from a cold start and rescaled. Narrow the range of the stage's "
            "coefficients and data, bound its variables, or pass another solver="
        )

"""Any Pyomo solver that gives duals as an engine, which opens convex nonlinear stages."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import LinearExpression

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.errors import ModelError
from pyomo_covariate.modeling.copying import StageCopier, split_model
from pyomo_covariate.modeling.pyomo_internals import attach
from pyomo_covariate.solvers.base import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED, Engine, EngineResult
from pyomo_covariate.solvers.pyomo_calls import TriedSolver
from pyomo_covariate.solvers.tangents import relaxed_optimum

_RUNAWAY = 1e6  # times the largest number in the problem
_TOLERANCE = 1e-6  # of an outside solver, whose own settings we do not know


class PyomoEngines:
    """`PyomoEngines(model, name)(t, program)` is an engine for stage `t`. Its engines share one solver and one thread.

    It keeps a private copy of the model as it is now. The program gives the linear and quadratic part, so it may have
    gained rows and columns or lost its integrality. The copy gives only the components that `program.nonlinear`
    names, in the user's units: a program that names any must not be rescaled.
    """

    def __init__(self, model: Any, name: str, has_first_data: bool = False) -> None:
        self._solver = TriedSolver(name)
        self._parent, self._copiers = split_model(model, has_first_data)  # the copies use the parent's Params

    def __call__(self, t: int, program: StageProgram) -> PyomoEngine:
        if program.integer.any():
            self._solver.require_integers(program.label)
        if program.nonlinear:
            self._solver.require_curves(program.label)
        return PyomoEngine(program, self._copiers[t], self._solver)


class PyomoEngine(Engine):
    """Holds one stage's program as a Pyomo model, for the solver that the user named."""

    def __init__(self, program: StageProgram, copier: StageCopier, solver: TriedSolver) -> None:
        self._program, self._copier, self._solver = program, copier, solver
        self._is_mip = bool(program.integer.any())
        self.effort = 20_000 + 20 * len(program.matrix.base)

    def load(self, y: FloatArray, data: FloatArray) -> None:
        program = self._program
        self._model = model = pyo.ConcreteModel()
        self._curves: list[Any] = []  # the nonlinear constraints
        own, nonlinear_cost = self._add_nonlinear_part(y) if program.nonlinear else ({}, 0.0)
        model.column = pyo.Var(range(len(program.column_names)), dense=False)
        self._columns = [own[name] if name in own else model.column[j] for j, name in enumerate(program.column_names)]
        self._guess = np.array([column.value or 0.0 for column in self._columns], float)
        self._own_bounds = program.lower.at(data), program.upper.at(data)
        for column, integer in zip(self._columns, program.integer, strict=True):
            column.domain = pyo.Integers if integer else pyo.Reals
        self.set_box(np.inf)
        self._add_rows(data)
        numbers = np.concatenate([y, *self._own_bounds, program.row_lower.at(data), program.row_upper.at(data)])
        self._largest = np.abs(numbers[np.isfinite(numbers)]).max(initial=1.0)
        model.cost_to_go = pyo.Var()
        model.state = pyo.Param(range(len(program.incoming)), mutable=True, initialize=0.0)
        model.link = pyo.Constraint(range(len(program.incoming)))
        for i, j in enumerate(program.incoming):
            model.link[i] = self._columns[j] == model.state[i]
        model.cut = pyo.ConstraintList()
        self._is_held_up = False  # by an optimality cut
        cost = self._linear(program.cost.at(data), np.arange(len(self._columns))) + float(program.offset.at(data)[0])
        pairs = zip(program.quadratic.at(data).tolist(), program.quadratic_first, program.quadratic_second, strict=True)
        quadratic = pyo.quicksum(value * self._columns[i] * self._columns[j] for value, i, j in pairs if value)
        model.objective = pyo.Objective(expr=cost + quadratic + nonlinear_cost + model.cost_to_go)
        if not self._is_mip:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    def set_state(self, state: FloatArray) -> None:
        self._model.state.store_values(dict(enumerate(state.tolist())))
        self._guess[self._program.incoming] = state

    def bound_cost_to_go(self, lower: float) -> None:
        self._model.cost_to_go.setlb(_finite(lower))

    def set_box(self, radius: float) -> None:
        lower, upper = (bounds.copy() for bounds in self._own_bounds)
        boxed = self._program.outgoing
        lower[boxed], upper[boxed] = (np.clip(end, lower[boxed], upper[boxed]) for end in (-radius, radius))
        self._bounds = lower, upper
        for column, low, high in zip(self._columns, lower, upper, strict=True):
            column.bounds = _finite(low), _finite(high)

    def add_cut(self, cut: FloatArray, optimality: bool) -> None:
        body = self._linear(cut[1:], self._program.outgoing)
        if optimality:
            self._model.cut.add(body - self._model.cost_to_go <= -float(cut[0]))
            self._is_held_up = True
        elif cut[1:].any():
            self._model.cut.add(body <= -float(cut[0]))
        else:
            self._has_impossible_row |= bool(cut[0] > 0)

    def run(self, should_stop: Callable[[], bool] = bool) -> EngineResult:
        model, (lower, upper) = self._model, self._bounds
        if self._has_impossible_row or np.any(lower > upper):
            return EngineResult(INFEASIBLE)
        if not (self._is_held_up or model.cost_to_go.has_lb()):
            return EngineResult(UNBOUNDED)
        run = self._run_from(self._guess)
        if run.status in (FAILED, INFEASIBLE) and self._program.nonlinear:
            # A nonlinear solver can stall where a derivative is undefined, which is most often at 0.
            other = self._guess + np.minimum(1.0, (upper - lower) / 2)
            other[self._program.incoming] = self._guess[self._program.incoming]
            retry = self._run_from(other)
            return run if retry.status == FAILED else retry
        return run

    def _run_from(self, start: FloatArray) -> EngineResult:
        model, program = self._model, self._program
        # A column that stands in no row keeps its start, so that must be feasible.
        start = np.clip(start, *self._bounds)
        rounded = np.clip(np.round(start), np.ceil(self._bounds[0]), np.floor(self._bounds[1]))
        for column, value in zip(self._columns, np.where(program.integer, rounded, start).tolist(), strict=True):
            column.set_value(value, skip_validation=True)
        model.cost_to_go.set_value(0.0, skip_validation=True)
        status, proven = self._solver.solve(model, program.label)
        return self._read_run(proven) if status == OPTIMAL else EngineResult(status)

    def _read_run(self, proven: Any) -> EngineResult:
        model = self._model
        # An interior-point solver may end a hair outside a bound, where a root or a log is undefined.
        columns = np.clip([column.value for column in self._columns], *self._bounds)
        for column, value in zip(self._columns, columns.tolist(), strict=True):
            column.set_value(value, skip_validation=True)
        # It also calls a point optimal once the slope is tiny, as it is far out along -log(x).
        is_open = np.isinf(np.where(columns > 0, self._bounds[1], self._bounds[0]))
        reach = _RUNAWAY * np.abs(self._guess[self._program.incoming]).max(initial=self._largest)
        if self._program.nonlinear and np.any(is_open & (np.abs(columns) > reach)):
            return EngineResult(UNBOUNDED)
        objective = pyo.value(model.objective, exception=False)
        if not isinstance(objective, float) or not np.isfinite(objective):
            return EngineResult(FAILED)
        if self._is_mip:
            bound = min(objective, proven) if proven is not None and np.isfinite(proven) else objective
            return EngineResult(
                OPTIMAL, bound, objective, model.cost_to_go.value, columns, np.full(len(model.link), np.nan)
            )
        cost_to_go = model.cost_to_go.value
        bound, slope = self._cut(objective)
        return EngineResult(OPTIMAL, bound, objective, cost_to_go, columns, slope)

    def _cut(self, objective: float) -> tuple[float, FloatArray]:
        """Its height at the incoming state, and its slope."""
        model, solver, label = self._model, self._solver, self._program.label
        slope = solver.duals(model, model.link.values())
        if slope is not None:
            return objective, slope
        bound = relaxed_optimum(model, self._curves, lambda: solver.solve(model, label)[0] == OPTIMAL)
        slope = solver.duals(model, model.link.values())
        if bound is None or slope is None:
            raise ModelError(
                f"{label}: solver {solver.name!r} solved it but gave no duals, which cuts need. Check that the stage "
                "is convex, with each nonlinear constraint an inequality, or use a nonlinear solver like 'ipopt'"
            )
        return min(bound, objective), slope

    def _add_nonlinear_part(self, y: FloatArray) -> tuple[dict[str, Any], Any]:
        """Add a copy of the stage in which only the nonlinear constraints are active. Return its Vars and cost."""
        stage, nonlinear = self._copier.copy(), set(self._program.nonlinear)
        self._model.stage = pyo.Block([0], dense=False)
        attach(stage.block, self._model.stage, 0)
        stage.fill(self._program.uncertain, y)
        for name, constraint in stage.constraints.items():
            if name in nonlinear:
                self._curves.append(constraint)
            else:
                constraint.deactivate()
        costs = [int(cost.sense) * cost.expr for name, cost in stage.objectives.items() if name in nonlinear]
        return stage.variables, sum(costs)

    def _add_rows(self, data: FloatArray) -> None:
        program = self._program
        values, order = program.matrix.at(data), np.argsort(program.matrix_rows, kind="stable")
        starts = np.searchsorted(program.matrix_rows[order], np.arange(len(program.row_names) + 1))
        self._model.row, self._has_impossible_row = pyo.ConstraintList(), False
        for row, (low, high) in enumerate(zip(program.row_lower.at(data), program.row_upper.at(data), strict=True)):
            terms = order[starts[row] : starts[row + 1]]
            body = self._linear(values[terms], program.matrix_columns[terms])
            if low > high or not body.nargs():
                self._has_impossible_row |= bool(low > high or low > _TOLERANCE or high < -_TOLERANCE)
            elif np.isfinite(low) or np.isfinite(high):
                self._model.row.add(body == float(low) if low == high else (_finite(low), body, _finite(high)))

    def _linear(self, values: FloatArray, columns: Any) -> Any:
        pairs = zip(values.tolist(), columns.tolist(), strict=True)
        return LinearExpression([value * self._columns[j] for value, j in pairs if value])


def _finite(bound: float) -> float | None:
    return float(bound) if np.isfinite(bound) else None

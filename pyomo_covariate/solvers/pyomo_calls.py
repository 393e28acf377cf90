"""One way to call any Pyomo solver, whatever its interface and its quirks."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, InfeasibleConstraintException
from pyomo.common.log import LoggingIntercept
from pyomo.opt import SolverStatus, TerminationCondition
from pyomo.solvers.plugins.solvers.GLPK import GLPKSHELL
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.errors import ModelError
from pyomo_covariate.solvers.base import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED

_VERDICTS = {
    TerminationCondition.optimal: OPTIMAL,
    TerminationCondition.locallyOptimal: OPTIMAL,
    TerminationCondition.globallyOptimal: OPTIMAL,
    TerminationCondition.infeasible: INFEASIBLE,
    TerminationCondition.unbounded: UNBOUNDED,
    TerminationCondition.infeasibleOrUnbounded: UNBOUNDED,
}
# Pyomo knows what GLPK's presolver prints, but not what its simplex does.
_GLPK_VERDICTS = {r"HAS NO (PRIMAL |INTEGER )?FEASIBLE SOLUTION": INFEASIBLE, r"HAS UNBOUNDED": UNBOUNDED}


class TriedSolver:
    """A Pyomo solver, tried on problems with known answers: solvers differ in the sign of their duals."""

    def __init__(self, name: str) -> None:
        self.name, self._solver = name, _start(name)
        self._takes_integers = self._heeds_curves = False
        self._has_duals = False  # for the last solve
        trial = _trial_model(pyo.Reals)
        trial.loose = pyo.Constraint(expr=trial.decision + trial.incoming <= 20)
        trial.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        self._try(trial, f"solver {name!r} failed on a small LP whose duals were asked for")
        dual = trial.dual.get(trial.state)
        if dual is None or abs(abs(dual) - 2) > 1e-3:
            raise ModelError(f"solver {name!r} gives no usable duals, which cuts need; use one that does, like 'ipopt'")
        self._dual_sign = float(np.sign(dual))
        self._omits_zeros = trial.loose not in trial.dual

    def require_integers(self, label: str) -> None:
        if not self._takes_integers:
            trial = _trial_model(pyo.Integers)
            problem = f"{label} has integer variables, which solver {self.name!r} does not take"
            self._try(trial, problem)
            if abs(trial.decision.value - 2) > 1e-3:
                raise ModelError(f"{problem}; choose another solver")
            self._takes_integers = True

    def require_curves(self, label: str) -> None:
        """Refuse an interface that drops the terms that it cannot write. One that complains of them is safe."""
        if self._heeds_curves:
            return
        in_cost, in_row = _trial_model(pyo.Reals), _trial_model(pyo.Reals)  # both now have their optimum at 4
        in_cost.cost.set_value(pyo.exp(in_cost.decision - 4) - in_cost.decision)
        in_row.curve = pyo.Constraint(expr=in_row.decision >= 4 * pyo.exp(in_row.incoming - 1.5))
        for trial in (in_cost, in_row):
            try:
                self._try(trial, label)
            except ModelError:
                continue
            if abs(trial.decision.value - 4) > 0.5:
                raise ModelError(f"{label} is nonlinear, which solver {self.name!r} ignores; choose another solver")
        self._heeds_curves = True

    def solve(self, model: Any, label: str) -> tuple[int, Any]:
        """The status and the solver's lower bound. An optimal solution is loaded, with its duals if there are any."""
        dual = model.component("dual")
        if dual is not None:
            dual.clear()
            self._has_duals = True
        try:
            return self._solve(model)
        except ApplicationError:
            return FAILED, None
        except Exception as error:  # each interface has errors of its own, also for duals that it finds missing
            if dual is None:
                raise ModelError(f"{label}: solver {self.name!r} cannot take it: {error}") from error
        model.del_component(dual)
        self._has_duals = False
        try:
            return self.solve(model, label)
        finally:
            model.dual = dual

    def duals(self, model: Any, rows: Iterable[Any]) -> FloatArray | None:
        """The slopes of the last optimum in the rows' right-hand sides, or None if the solver withheld them."""
        duals = [model.dual.get(row, 0.0 if self._omits_zeros else None) for row in rows]
        return self._dual_sign * np.array(duals, float) if self._has_duals and None not in duals else None

    def _solve(self, model: Any) -> tuple[int, Any]:
        try:
            if isinstance(self._solver, PersistentSolver):
                self._solver.set_instance(model)  # it would not see by itself that the model has changed
            results = self._solver.solve(model, load_solutions=False)
        except Exception as error:
            self._solver = _start(self.name)  # one that keeps its model may now hold half of it
            if isinstance(error, InfeasibleConstraintException):
                return INFEASIBLE, None
            raise
        status = _VERDICTS.get(results.solver.termination_condition, FAILED)
        if status == FAILED and isinstance(self._solver, GLPKSHELL):
            log = getattr(self._solver, "_log", "")  # private, so it may go
            status = next((verdict for words, verdict in _GLPK_VERDICTS.items() if re.search(words, log)), FAILED)
        if status == OPTIMAL:
            results.solver.status = SolverStatus.ok  # or Pyomo logs each solve that met only the looser tolerance
            model.solutions.load_from(results)
        return status, results.problem.lower_bound

    def _try(self, trial: Any, problem: str) -> None:
        try:
            with LoggingIntercept(module="pyomo"):
                status, _ = self._solve(trial)
        except Exception as error:
            raise ModelError(f"{problem}; choose another solver. It said: {error}") from error
        if status != OPTIMAL:
            raise ModelError(f"{problem}; choose another solver")


def _start(name: str) -> Any:
    with LoggingIntercept(module="pyomo"):
        solver = pyo.SolverFactory(name)
        is_available = solver.available(exception_flag=False)
    if not is_available:
        known = name in pyo.SolverFactory
        problem = "is not installed, or not on the PATH" if known else "is unknown to Pyomo"
        remedy = "install it" if known else "check the spelling, or import the package that registers it"
        raise ModelError(f"solver {name!r} {problem}; {remedy}")
    writer = getattr(getattr(solver, "config", None), "writer_config", None)
    if writer is not None and "linear_presolve" in writer:
        writer.linear_presolve = False  # it would remove the rows that hold the state, and their duals
    if "gurobi" in name:
        solver.options["QCPDual"] = 1  # or it has no duals once a constraint is quadratic
    return solver


def _trial_model(domain: Any) -> Any:
    """Its optimum is twice the state, rounded up if the domain is the integers."""
    trial = pyo.ConcreteModel()
    trial.incoming, trial.decision = pyo.Var(), pyo.Var(within=domain, bounds=(0, 10))
    trial.state = pyo.Constraint(expr=trial.incoming == 1.5)
    trial.cover = pyo.Constraint(expr=trial.decision >= trial.incoming)
    trial.cost = pyo.Objective(expr=2 * trial.decision)
    return trial

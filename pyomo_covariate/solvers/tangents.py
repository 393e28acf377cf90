"""Duals for a convex stage whose solver withheld them, as Gurobi does when its barrier ends a little inexactly.

With tangents in place of the nonlinear constraints, the stage is a relaxation. So its optimum and its duals make a
valid cut, which is tight once there are enough tangents near the solution.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.visitor import identify_variables

_MOST_ROUNDS = 30
_STEP = 1e-3  # of a variable's size
_TIGHT, _CLOSE = 1e-7, 1e-4  # relative gaps: the one to aim at, and the one to accept


def relaxed_optimum(model: Any, curves: Sequence[Any], solve: Callable[[], bool]) -> float | None:
    """The model holds its solution, and ends with the relaxation's and its duals. None if that does not come close."""
    if not curves or any(curve.has_lb() and curve.has_ub() for curve in curves):
        return None
    target = pyo.value(model.objective)
    size = 1.0 + abs(target)
    model.tangent = pyo.ConstraintList()
    try:
        for curve in curves:
            curve.deactivate()
            _surround(model, curve)
        for _ in range(_MOST_ROUNDS):
            if not solve():
                return None
            optimum = pyo.value(model.objective)
            if target - optimum <= _TIGHT * size:
                break
            for curve in curves:
                _add_tangent(model, curve)
        return optimum if abs(target - optimum) <= _CLOSE * size else None
    finally:
        model.del_component(model.tangent)
        for curve in curves:
            curve.activate()


def _surround(model: Any, curve: Any) -> None:
    """Tangents on all sides, since the relaxation could slide without end along one that is slightly askew."""
    _add_tangent(model, curve)
    for variable in identify_variables(curve.body, include_fixed=False):
        here = variable.value
        for step in (-_STEP, _STEP):
            variable.set_value(here + step * (1.0 + abs(here)), skip_validation=True)
            _add_tangent(model, curve)
        variable.set_value(here, skip_validation=True)


def _add_tangent(model: Any, curve: Any) -> None:
    variables = list(identify_variables(curve.body, include_fixed=False))
    with suppress(ValueError, ArithmeticError, TypeError):  # there is none outside the function's domain
        slopes = differentiate(curve.body, wrt_list=variables, mode=Modes.reverse_numeric)
        terms = [float(slope) * (x - x.value) for slope, x in zip(slopes, variables, strict=True) if slope]
        if terms:
            model.tangent.add((curve.lb, float(pyo.value(curve.body)) + sum(terms), curve.ub))

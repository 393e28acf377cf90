"""Trying Pyomo's private parts on tiny models, once in a process, since a renamed one may well fail in silence."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunction

from pyomo_covariate.modeling.components import Stage, Uncertain
from pyomo_covariate.modeling.frozen_defaults.mending import changed_pyomo, doubts_of, notes_by_stage, thaw
from pyomo_covariate.modeling.frozen_defaults.reads import variables_in
from pyomo_covariate.modeling.layout import Layout, read_layout
from pyomo_covariate.modeling.pyomo_internals import attach, write_bounds, write_value

_WAYS: dict[str, Callable[[Any], Any]] = {  # to build a default into a stage
    "Var.fix": lambda b: b.y.fix(b.need[0]),
    "value": lambda b: b.y.setlb(pyo.value(b.need[0])),
    "Param": lambda b: b.add_component("copy", pyo.Param(initialize=2 * b.need[0])),
    "Piecewise": lambda b: b.add_component(  # convex up to a default of 4
        "curve", pyo.Piecewise(b.x, b.y, pw_pts=[0, 1, 9], f_rule=[0, b.need[0], 36], pw_constr_type="LB", pw_repn="CC")
    ),
    "gdp.bigm": lambda b: b.add_component("choice", Disjunction(expr=[[b.x <= 1], [b.y - b.need[0] >= 0]])),
}
_WAYS["gdp.hull"] = _WAYS["gdp.bigm"]
_ONLY_WITH = {"Piecewise": pyo.Piecewise, "gdp.bigm": Disjunction, "gdp.hull": Disjunction}


def check_pyomo(layout: Layout) -> None:
    kinds = set().union(*(stage.kinds for stage in layout.stages))
    for way in _WAYS:
        if any(issubclass(kind, _ONLY_WITH.get(way, object)) for kind in kinds) and (fault := _fault(way)):
            raise changed_pyomo(f"a trial of {way} with an Uncertain has failed ({fault})")


@cache
def _fault(way: str) -> str | None:
    try:
        layout = read_layout(model := _built(way, 3))
        [notes] = notes_by_stage(layout, True)
        if way != "value" and any(read.kind == "unknown" for _, read in notes):
            return None  # just the models that go this way are refused
        if way in ("value", "Param"):  # these cannot be mended
            return None if any(doubts_of(layout.stages[0], notes)) else "no warning"
        return None if _mended_numbers(model) == _mended_numbers(_built(way, 5)) else "its default stayed in the model"
    except Exception as error:
        return repr(error)


def _built(way: str, default: float) -> Any:
    model, b = pyo.ConcreteModel(), BlockData(pyo.Block())
    model.stage = Stage([0])
    attach(b, model.stage, 0)
    b.need = Uncertain([b.index()], default=default)
    b.x, b.y = pyo.Var(bounds=(0, b.need[0])), pyo.Var(bounds=(default, default))
    write_bounds(b.y, 0, 9)
    b.row = pyo.Constraint(expr=b.x + b.y >= 1)
    _WAYS[way](b)
    if way.startswith("gdp."):
        import_module("pyomo.environ")  # it registers them
        pyo.TransformationFactory(way).apply_to(model)
    return model


def _mended_numbers(model: Any) -> list[Any]:
    """Those of the rows and of their variables' bounds, at data that are not the default."""
    [stage] = thaw(model, True).stages
    write_value(stage.block.need[0], 7)
    for variable in stage.variables.values():
        variable.set_value(variable.value if variable.fixed else 0.5, skip_validation=True)
    rows = stage.constraints.values()
    bounds = [variable.bounds for row in rows for variable in (stage.block.y, *variables_in(row.body))]
    return [(row.lb, pyo.value(row.body), row.ub) for row in rows] + bounds

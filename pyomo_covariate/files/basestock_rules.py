"""A basestock rule as JSON and plain arrays, for policy files. Numbers are in the user's units, as a minimisation."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from pyomo_covariate.basestock.ordering import Lever, ordering_stages
from pyomo_covariate.basestock.rule import BasestockRule, Curves
from pyomo_covariate.checks import located, require
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.errors import DataError
from pyomo_covariate.files.fields import entry


def dump_rule(rule: BasestockRule) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A description that `json.dumps` takes, and float64 arrays keyed `basestock_<stage>_<name>`."""
    stages: list[dict[str, Any]] = []
    arrays: dict[str, np.ndarray] = {}
    for t, curves in enumerate(rule.curves):
        names, lever = rule.problem.program.stages[t].column_names, rule.stages[t].lever
        order = None if lever.order is None else names[lever.order]
        level = {names[column]: float(factor) for column, factor in lever.terms.items()}
        stages.append({"order": order, "level": level, "constant": float(lever.constant)})
        arrays |= {f"basestock_{t}_{part.name}": getattr(curves, part.name) for part in fields(Curves)}
    return {"stages": stages}, arrays


def load_rule(problem: Problem, meta: Any, arrays: Mapping[str, np.ndarray]) -> BasestockRule:
    """The inverse of `dump_rule`."""
    levers, curves = [], []
    try:
        stages = entry(meta, "stages", list)
        require(len(stages) == problem.horizon, f"it has targets for {len(stages)} stages, not {problem.horizon}")
        for t, stage in enumerate(stages):
            with located(f"stage {t}"):
                levers.append(_load_lever(problem.program.stages[t], stage))
                curves.append(_load_curves(arrays, t, len(problem.y[t + 1])))
    except DataError as error:
        raise DataError(f"the saved basestock rule is damaged, or from a newer release: {error}") from error
    return BasestockRule(problem, ordering_stages(problem, levers), curves)


def _load_lever(program: StageProgram, stage: Any) -> Lever:
    level, names = entry(stage, "level", dict), program.column_names
    order, constant = stage.get("order", ""), stage.get("constant")
    for name in [*level] if order is None else [order, *level]:
        require(name in names, f"the model has no Var {name!r}")
    for number in (constant, *level.values()):
        is_finite = type(number) in (int, float) and abs(number) <= sys.float_info.max
        require(is_finite, f"the level has {number!r} for a number")
    require(all(level.values()) and (level or order is None), "the level lacks a coefficient")
    terms = {names.index(name): float(factor) for name, factor in level.items()}
    return Lever(None if order is None else names.index(order), terms, float(constant))


def _load_curves(arrays: Mapping[str, np.ndarray], t: int, samples: int) -> Curves:
    parts: dict[str, Any] = {part.name: arrays.get(f"basestock_{t}_{part.name}") for part in fields(Curves)}
    for name, part in parts.items():
        require(isinstance(part, np.ndarray) and part.dtype == np.float64, f"'{name}' is not an array of floats")
    curves = Curves(**parts)
    levels = curves.levels
    is_grid = levels.ndim == 1 and len(levels) > 1 and np.isfinite(levels).all() and (np.diff(levels) > 0).all()
    require(is_grid, "the levels do not rise")
    for costs in (curves.costs, curves.costs_to_go):
        require(costs.shape == (samples, len(levels)) and np.isfinite(costs).all(), "the costs do not fit the samples")
    for limits in (curves.floors, -curves.ceilings):
        require(limits.shape == (samples,) and (limits < np.inf).all(), "the safe levels do not fit the samples")
    return curves

"""Which uncertain values can follow a forecast, and the chain that a model gets from a tree.

A value can follow where it stands linearly in right-hand sides, bounds and the objective's constant. Anywhere else, it
would multiply a variable or bend, and the cost-to-go would not be convex in its forecast.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_covariate.chains.forecast import IGNORES, warn_of_limits
from pyomo_covariate.chains.known import KnownChain, closed
from pyomo_covariate.chains.opened import OpenedChain, cycle_names
from pyomo_covariate.core.markov_chain import Chain, Entry, later_outcomes
from pyomo_covariate.core.matched_problem import read_start
from pyomo_covariate.errors import warn
from pyomo_covariate.modeling.compile.checked import CheckedModel, CheckedStage, check_model, with_outcomes
from pyomo_covariate.modeling.compile.formulas import Coefficient, Formula, steps_behind
from pyomo_covariate.modeling.compile.polynomials import degree
from pyomo_covariate.modeling.layout import find_stages, read_stage, stage_names
from pyomo_covariate.modeling.naming import names_in
from pyomo_covariate.tree import chain_of, forecast_fit_of, in_order_of, shift_for


def check_against_tree(model: Any, tree: Any, x0: Any, *, can_follow: bool = True) -> tuple[CheckedModel, Chain]:
    """Values that cannot follow their forecast are re-centred on `x0`. Without `can_follow`, none can."""
    tree, names = in_order_of(tree, names_in(model))
    chain = chain_of(tree)
    stages = stage_names(model)
    if isinstance(chain, KnownChain) and chain.repeat_from:
        chain = closed(chain, len(stages))
    opens = chain.repeats and not chain.repeat_from and len(stages) == len(chain.outcomes) + 1
    opens = opens and not read_stage(find_stages(model), 0).uncertain
    shift, fit = shift_for(tree, cycle_names(stages, opens)), forecast_fit_of(tree)

    def turned(chain: Any) -> Any:
        chain = replace(chain.starting_at(shift) if shift else chain, labels=names)
        return OpenedChain.of(chain) if opens else chain

    chain = turned(chain)
    checked = check_model(model, later_outcomes(chain), chain.first, chain.repeats, chain.repeat_from)
    if fit is None:
        return checked, chain
    stuck = (
        stuck_entries(checked, chain.repeats)
        if can_follow
        else dict.fromkeys(fit.entries, "this method decides by one level")
    )
    start = read_start(chain, x0)
    if not (stuck := {entry: stuck[entry] for entry in fit.entries if entry in stuck}):
        warn_of_limits(chain, 0, start)
        return checked, chain
    own = turned(fit.with_signs_of(start, stuck if can_follow else ()).chain(stuck, start))
    warn_of_limits(own, 0, start)
    if ignored := own.names(IGNORES):
        remedy = "train a finite model with x0, and this policy as its end_value" if chain.repeats else "pass x0"
        warn(
            f"{', '.join(ignored[:5])} cannot follow the forecast within one policy, as {next(iter(stuck.values()))}. "
            f"The past outcomes are used as they were. To re-centre them on today's forecast, {remedy}"
        )
    return with_outcomes(checked, later_outcomes(own)), own


def stuck_entries(checked: CheckedModel, repeats: bool = False) -> dict[Entry, str]:
    """Each with the first reason."""
    stuck: dict[Entry, str] = {}
    for stage in checked.stages[not repeats :]:
        tape, data = stage.algebra.expander.tape.steps, stage.data
        entries = [(name, position) for name, size in data.sizes.items() for position in range(size)]
        owners: dict[int, str] = {}
        for owner, values in _out_of_reach(stage):
            owners |= {value.step: owner for value in values if isinstance(value, Formula) and value.step not in owners}
        for step, owner in owners.items():
            reason = f"it multiplies a variable, or is not linear, in {owner} of {stage.algebra.layout.label}"
            for operation, entry in steps_behind(tape, [step]).values():
                if operation == "uncertain":
                    stuck.setdefault(entries[data.place_in_y[entry]], reason)
    return stuck


def _out_of_reach(stage: CheckedStage) -> Iterator[tuple[str, list[Coefficient]]]:
    """By component, the coefficients that a forecast cannot move."""
    algebra, parts = stage.algebra, stage.evaluate.linear_parts(len(stage.data.default))
    formula_of = {step: formula for formula, step in enumerate(stage.evaluate.owners)}

    def bends(value: Coefficient, bounded_from: int = 0) -> bool:
        """A variable's lower bound may be the greater of two, since it can then become two constraints."""
        if not isinstance(value, Formula):
            return False
        formula, way = formula_of[value.step], bounded_from * np.sign(value.factor)
        has_floor, has_cap = np.isfinite(parts.floors[formula]), np.isfinite(parts.caps[formula])
        return not parts.is_linear[formula] or (has_floor and way != 1) or (has_cap and way != -1)

    for name, lower, upper, _ in algebra.columns:
        yield f"a bound of Var '{name}'", [end for end, way in ((lower, 1), (upper, -1)) if bends(end, way)]
    for name, lower, upper, body in algebra.rows:
        yield (
            f"Constraint '{name}'",
            [*body.values(), *(end for end in (lower, upper) if degree(body) > 1 or bends(end))],
        )
    terms = algebra.objective
    yield "the objective", [value for key, value in terms.items() if key or degree(terms) > 2 or bends(value)]

"""How States link the stages: where each starts, and links that look broken.

A State need not be in every stage. Where the stage before lacks it, its `incoming` has its initial value.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

from pyomo_covariate.errors import ModelError, warn
from pyomo_covariate.modeling.compile.algebra import Column, StageAlgebra
from pyomo_covariate.modeling.compile.formulas import Coefficient, Formula


class StateUse:
    """What a stage does with its States."""

    def __init__(self, stage: StageAlgebra) -> None:
        self.stage, self.label, self.states = stage, stage.layout.label, stage.layout.states
        keys = {key for terms in (stage.objective, *(row.body for row in stage.rows)) for key in terms}
        nonlinear = [column for operation, column in stage.expander.tape.steps if operation == "column"]
        self._columns = set(nonlinear).union(*keys)

    def column(self, name: str, end: str) -> int:
        return self.stage.expander.columns[id(getattr(self.states[name], end))]

    def reads(self, name: str) -> bool:
        return name in self.states and self.column(name, "incoming") in self._columns

    def writes(self, name: str) -> bool:
        return name in self.states and self.column(name, "outgoing") in self._columns

    def pays_for(self, name: str) -> bool:
        """With an uncertain constant, the price is more likely on what is left after demand."""
        objective = self.stage.objective
        return (self.column(name, "incoming"),) in objective and not isinstance(objective.get(()), Formula)


def initial_value(uses: Sequence[StateUse], name: str) -> Coefficient:
    """From the first stage that has the State. If that does not read it, any value in its bounds will do."""
    use = next(use for use in uses if name in use.states)
    is_given = use.states[name].initial is not None
    if not (use.reads(name) or (is_given and use is uses[0])):
        _, *ends, _ = use.stage.columns[use.column(name, "outgoing")]
        return next((end for end in ends if not isinstance(end, Formula) and math.isfinite(end)), 0.0)
    value = use.stage.initial_state(name)
    if use is not uses[0] and isinstance(value, Formula):
        raise ModelError(f"{use.label}: State '{name}' starts here, at an Uncertain; use that in place of its incoming")
    return value


def check_links(uses: Sequence[StateUse], names: Sequence[str], repeats: bool) -> None:
    """Refuse what is most likely a misspelt or a forgotten State, and warn of one that comes for free."""
    steps = list(pairwise([*uses, uses[0]] if repeats else uses))
    for name in names:
        owners = [use for use in uses if name in use.states]
        for before, after in steps if len(owners) < len(uses) else ():
            lost = name not in after.states and before.writes(name)
            unfed = name not in before.states and after.reads(name)
            if len(owners) == 1 and (lost or unfed):
                raise ModelError(
                    f"{(after if lost else before).label}: State '{name}' is missing, though {owners[0].label} has it, "
                    "so it links nothing. Declare it there with the same name and index, or make it a Var"
                )
            if unfed and (repeats or after is not owners[0]):
                raise ModelError(
                    f"{before.label}: State '{name}' is missing, though {after.label} uses its incoming and an earlier "
                    "stage has it. To carry it, declare it in every stage between; to start anew, use a number"
                )
    for before, after in steps:
        for name in before.states:
            if _is_loose(name, before, after):
                warn(
                    f"{before.label}: '{name}.outgoing' is in no constraint or objective, so the next stage may start "
                    f"from any value within its bounds. Tie it to '{name}.incoming' with a constraint, or to a "
                    "Decision if it is chosen freely"
                )
                return


def _is_loose(name: str, before: StateUse, after: StateUse) -> bool:
    """Such a state comes for free, so the optimum is wrong and nothing else shows it."""
    if before.writes(name) or _is_pinned(before.stage.columns[before.column(name, "outgoing")]):
        return False
    # What goes out may well be a decision made ahead, if the stage ignores what comes in or the next one pays for it.
    return before.reads(name) and after.reads(name) and not after.pays_for(name)


def _is_pinned(column: Column) -> bool:
    lower, upper = ((end.step, end.factor) if isinstance(end, Formula) else end for end in (column.lower, column.upper))
    return lower == upper

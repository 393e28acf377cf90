"""The checks that a model and its data pass on every route to a solution."""

from __future__ import annotations

import gc
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.markov_chain import Outcomes
from pyomo_covariate.errors import DataError, ModelError, warn
from pyomo_covariate.modeling.compile.algebra import Column, StageAlgebra
from pyomo_covariate.modeling.compile.formulas import CONSTANTS, Coefficient, Evaluator, Formula, steps_behind
from pyomo_covariate.modeling.frozen_defaults.mending import thawed_layout
from pyomo_covariate.modeling.frozen_defaults.self_check import check_pyomo
from pyomo_covariate.modeling.layout import Layout, read_layout


@dataclass(frozen=True)
class CheckedStage:
    algebra: StageAlgebra
    data: StageData
    evaluate: Evaluator
    formulas: FloatArray  # `evaluate` at `data.samples`


@dataclass(frozen=True)
class CheckedModel:
    layout: Layout  # of a mended copy, if Pyomo has built a default into the model
    written: Layout  # of the model itself
    stages: tuple[CheckedStage, ...]
    initial: FloatArray
    has_first_data: bool


def check_model(
    model: Any,
    outcomes: Sequence[Outcomes] | None,
    first: Outcomes | None = None,
    repeats: bool = False,
    repeat_from: int = 0,
) -> CheckedModel:
    """`outcomes` fill the stages after stage 0, and `first` that one, if it takes data."""
    with collector_paused():
        written = read_layout(model)
        check_pyomo(written)
        layout = thawed_layout(model, written, first is not None)
        algebras = [StageAlgebra(stage) for stage in layout.stages]
    uses = [StateUse(algebra) for algebra in algebras]
    initial = [initial_value(uses, name) for name in layout.state_names]
    stages = tuple(map(_check_stage, algebras, match_data(algebras, outcomes, first)))
    check_links(uses, layout.state_names, repeats, repeat_from)
    for name, value in zip(layout.state_names, initial, strict=True):
        if first is not None and isinstance(value, Formula):
            raise ModelError(f"State '{name}' starts at an Uncertain, but stage 0 takes data; give initial= a number")
    start = np.array([_at_default(value, stages[0]) for value in initial], float)
    return CheckedModel(layout, written, stages, start, first is not None)


def require_defaults(checked: CheckedModel) -> None:
    """With `x0`, stage 0 is today, and its defaults are today's values."""
    expander = checked.stages[0].algebra.expander
    for name, entry in (expander.entries[position] for position in sorted(expander.used_entries)):
        if entry(exception=False) is None:
            raise ModelError(
                f"stage 0: with x0, the default of Uncertain '{name}' stands for today's value, and it has none. Give "
                "it one, or leave x0 out and pass today's x and y to policy.decide"
            )


def with_outcomes(checked: CheckedModel, outcomes: Sequence[Outcomes]) -> CheckedModel:
    """For other values of the same data."""
    stages = [checked.stages[0]]
    for stage, outcome in zip(checked.stages[1:], outcomes, strict=True):
        samples = np.hstack([stage.data.samples[:, :0], *(outcome[name] for name in stage.data.sizes)])
        stages.append(replace(stage, data=replace(stage.data, samples=samples), formulas=stage.evaluate(samples)))
    return replace(checked, stages=tuple(stages))


def _check_stage(algebra: StageAlgebra, data: StageData) -> CheckedStage:
    tape = algebra.expander.tape.steps
    of_columns: set[int] = set()  # the nonlinear terms, which data alone cannot evaluate
    for step, (operation, operands) in enumerate(tape):
        if operation == "column" or (isinstance(operands, tuple) and not of_columns.isdisjoint(operands)):
            of_columns.add(step)
    owners: dict[int, str] = {}
    pending, seen = list(algebra.owners.items()), set(algebra.owners)
    for step, owner in pending:
        operation, operands = tape[step]
        if step not in of_columns:
            owners.setdefault(step, owner)
        elif operation not in ("column", "if"):  # check the data in a nonlinear term too, unless a test guards it
            pending += [(part, owner) for part in operands if tape[part][0] not in CONSTANTS and part not in seen]
            seen.update(operands)
    names = tuple(name for name, _ in algebra.expander.entries)
    evaluate = Evaluator(algebra.layout.label, steps_behind(tape, owners), owners, data.place_in_y, names)
    return CheckedStage(algebra, data, evaluate, evaluate(data.samples))


def _at_default(value: Coefficient, first: CheckedStage) -> float:
    if isinstance(value, Formula):
        return value.factor * float(first.formulas[0, list(first.evaluate.owners).index(value.step)])
    return value


@contextmanager
def collector_paused() -> Iterator[None]:
    """Each collection would walk the whole model, and find nothing. Pyomo's `PauseGC` fails if threads overlap."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@dataclass(frozen=True)
class StageData:
    """How `y`, the uncertain values of a stage side by side, is laid out, and what it holds."""

    sizes: dict[str, int]  # by name in the data, in the order of `y`
    place_in_y: dict[int, int]  # by position in `Expander.entries`
    default: FloatArray
    samples: FloatArray  # rows of `y`: the default at stage 0, and none where there is no data


def match_data(
    stages: Sequence[StageAlgebra], outcomes: Sequence[Outcomes] | None, first: Outcomes | None = None
) -> list[StageData]:
    """`first` is the data of stage 0, if it has any."""
    if len(stages) < 2 and first is None:
        raise ModelError("the Stage has 1 stage(s); a model needs at least two, unless its tree repeats")
    if outcomes is not None and first is not None and len(outcomes) != len(stages) - 1:
        if len(outcomes) == len(stages) - 2 and not stages[0].layout.uncertain:
            raise DataError(
                f"the model has {len(stages)} stages, but the tree has data for {len(outcomes) + 1}. If stage 0 comes "
                "once before a cycle, only covariate.sddp takes it; else fix what it decides, and give the cycle alone"
            )
        raise DataError(
            f"the model has {len(stages)} stage(s), but the tree has data for {len(outcomes) + 1}. They must be the "
            f"same; for a series, pass period={len(stages)}"
        )
    if outcomes is not None and len(outcomes) != len(stages) - 1:
        raise DataError(
            f"the model has {len(stages)} stages, so the data needs a horizon of {len(stages) - 1}, one outcome per "
            f"stage after the first; its horizon is {len(outcomes)}"
            + ". If Y's first column is for stage 0, pass first_stage=True to fit"
            * (len(outcomes) == len(stages))
        )
    known = list(dict.fromkeys(name for outcome in [first or {}, *(outcomes or ())] for name in outcome))
    matched = [
        _match_stage(stage, (outcomes[t - 1] if outcomes else None) if t else first, known, t == 0 and first is None)
        for t, stage in enumerate(stages)
    ]
    taken = {name for data in matched[first is None :] for name in data.sizes}
    for name in known:
        if name not in taken:
            declared = _listed([name for stage in stages[first is None :] for name in stage.layout.uncertain])
            raise DataError(
                f"Y has {name!r}, but no Uncertain{' after stage 0' * (first is None)} takes it; the stages "
                f"declare {declared}. Declare it, or leave it out of Y"
            )
    _warn_of_unused(stages)
    return matched


def _match_stage(stage: StageAlgebra, outcome: Outcomes | None, known: list[str], is_first: bool) -> StageData:
    label, used = stage.layout.label, _used_names(stage)
    sizes: dict[str, int] = {}
    starts: dict[str, int] = {}
    place_in_y: dict[int, int] = {}
    end = 0
    for name, component in stage.layout.uncertain.items():
        size, end = len(component), end + len(component)
        is_bare = outcome is not None and name not in known and component.local_name in known
        key = component.local_name if is_bare else name
        if outcome is not None and key not in outcome:
            if name in used or (key not in known and size):
                raise DataError(f"{label}: Uncertain '{name}' has no data; Y has {_listed(list(outcome))}")
            continue
        if outcome is not None and outcome[key].shape[1] != size:
            raise DataError(
                f"{label}: Uncertain '{name}' has size {size}, but Y[{key!r}] has {outcome[key].shape[1]} value(s) "
                "per path and stage; its last axis must follow the Uncertain's index"
            )
        start = starts.setdefault(key, sum(sizes.values()))
        sizes[key] = size
        place_in_y.update(zip(range(end - size, end), range(start, start + size), strict=True))
    default = np.zeros(sum(sizes.values()))
    for position, place in place_in_y.items():
        name, entry = stage.expander.entries[position]
        value = entry(exception=False)
        if is_first and position in stage.expander.used_entries and (value is None or not np.isfinite(value)):
            raise ModelError(f"{label}: Uncertain '{name}' needs a finite default=, since the first stage has no data")
        default[place] = 0.0 if value is None else value
    if outcome is None:
        samples = np.tile(default, (int(is_first), 1))
    else:
        count = len(next(iter(outcome.values()), [None]))
        samples = np.hstack([np.zeros((count, 0)), *(outcome[key] for key in sizes)])
    return StageData(sizes, place_in_y, default, samples)


def _used_names(stage: StageAlgebra) -> set[str]:
    used = {id(stage.expander.entries[position][1].parent_component()) for position in stage.expander.used_entries}
    return {name for name, component in stage.layout.uncertain.items() if id(component) in used}


def _warn_of_unused(stages: Sequence[StageAlgebra]) -> None:
    used = set().union(*map(_used_names, stages))
    for name in dict.fromkeys(
        name for stage in stages for name, entries in stage.layout.uncertain.items() if len(entries)
    ):
        if name not in used:
            warn(
                f"no stage uses Uncertain '{name}' in an active constraint, bound or objective, so its data changes "
                "nothing. If a rule reads it with value(), put the component itself in the expression"
            )


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, dict.fromkeys(names))) or "none"


class StateUse:
    """What a stage does with its States. If the stage before lacks one, its `incoming` has its initial value."""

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


def check_links(uses: Sequence[StateUse], names: Sequence[str], repeats: bool, repeat_from: int) -> None:
    """Refuse what is most likely a misspelt or a forgotten State, and warn of one that comes for free."""
    steps = list(pairwise([*uses, uses[repeat_from]] if repeats else uses))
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

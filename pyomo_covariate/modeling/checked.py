"""The checks that a model and its data pass on every route to a solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.markov_chain import Outcomes
from pyomo_covariate.errors import ModelError
from pyomo_covariate.modeling.algebra import StageAlgebra
from pyomo_covariate.modeling.formulas import CONSTANTS, Coefficient, Evaluator, Formula, steps_behind
from pyomo_covariate.modeling.frozen import thawed_layout
from pyomo_covariate.modeling.garbage import collector_paused
from pyomo_covariate.modeling.layout import Layout, read_layout
from pyomo_covariate.modeling.linking import StateUse, check_links, initial_value
from pyomo_covariate.modeling.matching import StageData, match_data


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
    model: Any, outcomes: Sequence[Outcomes] | None, first: Outcomes | None = None, repeats: bool = False
) -> CheckedModel:
    """`outcomes` fill the stages after stage 0, and `first` that one, if it takes data."""
    with collector_paused():
        written = read_layout(model)
        layout = thawed_layout(model, written, first is not None)
        algebras = [StageAlgebra(stage) for stage in layout.stages]
    uses = [StateUse(algebra) for algebra in algebras]
    initial = [initial_value(uses, name) for name in layout.state_names]
    stages = tuple(map(_check_stage, algebras, match_data(algebras, outcomes, first)))
    check_links(uses, layout.state_names, repeats)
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

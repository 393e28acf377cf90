"""From a Pyomo model to arrays, and from a solution back to the model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.core.compiled_model import Coefficients, MultistageProgram, StageProgram
from pyomo_covariate.core.markov_chain import Outcomes
from pyomo_covariate.errors import ModelError
from pyomo_covariate.modeling.compile.algebra import StageAlgebra
from pyomo_covariate.modeling.compile.checked import CheckedModel, check_model, collector_paused
from pyomo_covariate.modeling.compile.convexity import refuse_nonconvex_quadratic, warn_of_nonconvex_terms
from pyomo_covariate.modeling.compile.fingerprint import fingerprints
from pyomo_covariate.modeling.compile.formulas import Coefficient, Formula
from pyomo_covariate.modeling.compile.polynomials import Expander, degree, scaled
from pyomo_covariate.modeling.components import Decision
from pyomo_covariate.modeling.frozen_defaults.reads import Traced, variables_in
from pyomo_covariate.modeling.layout import find_stages, read_stage

_HUGE = 1e6  # times the least coefficient in the row


def compile_model(
    model: Any, outcomes: Sequence[Outcomes] | None, *, allow_nonlinear: bool = False, first: Outcomes | None = None
) -> MultistageProgram:
    """Check a model, against the data if there is any, and turn each stage into arrays. The model is not changed.

    With `allow_nonlinear`, a nonlinear constraint or objective is left out whole and named in `nonlinear`.
    """
    return compile_checked(check_model(model, outcomes, first), allow_nonlinear, ())


def compile_checked(
    checked: CheckedModel, allow_nonlinear: bool, state_order: Sequence[str], *, allow_limits: bool = False
) -> MultistageProgram:
    """If `state_order` names the model's states, they come as if it had declared them in that order.

    The program does not enforce an OnAverage, so only a caller that prices them may `allow_limits`.
    """
    for stage in () if allow_limits else checked.layout.stages:
        if stage.averages:
            raise ModelError(
                f"{stage.label}: OnAverage '{stage.averages[0]}' is met only by covariate.sddp, covariate.lookahead "
                "and the extensive form. Train one of those, and put policy.prices in the objective in its place"
            )
    with collector_paused():
        stages = tuple(_compile_stage(checked, t, own, allow_nonlinear) for t, own in enumerate(fingerprints(checked)))
    warn_of_nonconvex_terms(checked, stages)
    layout = checked.layout
    names = tuple(stage.block.index() for stage in layout.stages)
    program = MultistageProgram(stages, layout.state_names, checked.initial, layout.sign, stage_names=names)
    return program.reordered(state_order) if sorted(state_order) == sorted(program.state_names) else program


def load_solution(model: Any, t: int, values: Mapping[str, float | None]) -> None:
    """Set the Vars of stage `t` by column name. Fixed Vars, and columns that the model lacks, are passed over."""
    for name, variable in read_stage(find_stages(model), t).variables.items():
        if name in values and not variable.fixed:
            variable.set_value(values[name], skip_validation=True)


def linear_form(
    model: Any, t: int, program: StageProgram, function: Callable[[Any], Any]
) -> tuple[dict[int, float], float]:
    """The coefficients by column, and the constant, of the linear expression `function(block of stage t)`."""
    stage = read_stage(find_stages(model), t)
    owner = f"the result of {getattr(function, '__name__', 'the function')}"
    try:
        expression = function(stage.block)
    except (AttributeError, KeyError, TypeError) as error:
        raise ModelError(f"{stage.label}: {function!r} failed on the stage's block: {error}") from error
    is_relation = getattr(expression, "is_logical_type", bool)()
    terms = Expander(stage).expand(expression, owner)
    numbers = {key: value for key, value in terms.items() if isinstance(value, float) and np.isfinite(value)}
    is_frozen = t > 0 and any(type(variable.value) is Traced for variable in variables_in(expression) if variable.fixed)
    if is_relation or is_frozen or degree(terms) > 1 or len(numbers) < len(terms):
        raise ModelError(f"{stage.label}: {owner} is {expression}; give a Var or a linear expression with no Uncertain")
    names, constant = list(stage.variables), numbers.pop((), 0.0)
    return {program.column_names.index(names[column]): value for (column,), value in numbers.items()}, constant


def _compile_stage(checked: CheckedModel, t: int, fingerprint: str, allow_nonlinear: bool) -> StageProgram:
    stage, layout = checked.stages[t], checked.layout
    algebra, label = stage.algebra, stage.algebra.layout.label
    nonlinear = _nonlinear_components(algebra, allow_nonlinear)
    rows = [row for row in algebra.rows if degree(row.body) <= 1]
    objective = scaled(algebra.objective, layout.sign) if degree(algebra.objective) <= 2 else {}
    quadratic = {key: value for key, value in objective.items() if len(key) == 2}
    states = algebra.layout.states
    entry_names = {place: algebra.expander.entries[entry][0] for entry, place in stage.data.place_in_y.items()}
    source_of = {step: source for source, step in enumerate(stage.evaluate.owners)}

    are_decisions = [isinstance(each.parent_component(), Decision) for each in algebra.layout.variables.values()]

    def vector(values: Iterable[Coefficient]) -> Coefficients:
        return _coefficients(list(values), source_of)

    program = StageProgram(
        label=label,
        column_names=tuple(column.name for column in algebra.columns),
        row_names=tuple(row.name for row in rows),
        incoming=_positions(algebra.expander.columns[id(state.incoming)] for state in states.values()),
        outgoing=_positions(algebra.expander.columns[id(state.outgoing)] for state in states.values()),
        integer=np.array([column.integer for column in algebra.columns], bool),
        is_decision=np.array(are_decisions + [False] * len(algebra.excesses), bool),
        cost=vector(objective.get((column,), 0.0) for column in range(len(algebra.columns))),
        offset=vector([objective.get((), 0.0)]),
        lower=vector(column.lower for column in algebra.columns),
        upper=vector(column.upper for column in algebra.columns),
        row_lower=vector(row.lower for row in rows),
        row_upper=vector(row.upper for row in rows),
        matrix=vector(value for row in rows for value in row.body.values()),
        matrix_rows=_positions(position for position, row in enumerate(rows) for _ in row.body),
        matrix_columns=_positions(key[0] for row in rows for key in row.body),
        quadratic=vector(quadratic.values()),
        quadratic_first=_positions(key[0] for key in quadratic),
        quadratic_second=_positions(key[1] for key in quadratic),
        uncertain=stage.data.sizes,
        default=stage.data.default,
        evaluate=stage.evaluate,
        fingerprint=fingerprint,
        uncertain_names=tuple(entry_names[place] for place in range(len(stage.data.default))),
        linear_parts=partial(stage.evaluate.linear_parts, len(stage.data.default)),
        nonlinear=nonlinear,
        nonlinear_objective=next((name for name in algebra.layout.objectives if name in nonlinear), None),
        excesses=tuple(algebra.excesses),
    )
    program = _with_all_states(program, list(states), checked)
    if quadratic:
        refuse_nonconvex_quadratic(program, stage.formulas, next(iter(algebra.layout.objectives)), layout.sign)
    return with_penalties_as_prices(program)


def _with_all_states(program: StageProgram, own: list[str], checked: CheckedModel) -> StageProgram:
    """For a State that the stage lacks, it ignores what comes in and passes on the initial value."""
    layout = checked.layout
    if tuple(own) == layout.state_names:
        return program
    ends = dict(zip(own, zip(program.incoming, program.outgoing, strict=True), strict=True))
    for name, initial in zip(layout.state_names, checked.initial.tolist(), strict=True):
        if name not in ends:
            state = layout.first_states[name]
            is_integer = state.outgoing.is_integer() and initial.is_integer()  # a binary state is so in every stage
            ends[name] = len(program.column_names), len(program.column_names) + 1
            program = program.with_columns([f"the absent {name}, incoming"], -np.inf, np.inf)
            program = program.with_columns([f"the absent {name}, outgoing"], initial, initial, integer=is_integer)
    incoming, outgoing = (_positions(ends[name][side] for name in layout.state_names) for side in (0, 1))
    return replace(program, incoming=incoming, outgoing=outgoing)


def _positions(values: Iterable[int]) -> IntArray:
    return np.fromiter(values, np.int64)


def _coefficients(values: list[Coefficient], source_of: dict[int, int]) -> Coefficients:
    if Formula not in map(type, values):
        return Coefficients(np.array(values, float))
    formulas = {position: value for position, value in enumerate(values) if isinstance(value, Formula)}
    for position in formulas:
        values[position] = 0.0
    return Coefficients(
        base=np.array(values, float),
        where=_positions(formulas),
        source=_positions(source_of[formula.step] for formula in formulas.values()),
        factor=np.array([formula.factor for formula in formulas.values()], float),
    )


def _nonlinear_components(algebra: StageAlgebra, allowed: bool) -> tuple[str, ...]:
    kinds = {row.name: "Constraint" for row in algebra.rows if degree(row.body) > 1}
    if degree(algebra.objective) > 2:
        kinds.update(dict.fromkeys(algebra.layout.objectives, "Objective"))
    if kinds and not allowed:
        name, kind = next(iter(kinds.items()))
        raise ModelError(
            f"{algebra.layout.label}: {kind} '{name}' is nonlinear, and the built-in solvers take only linear "
            "constraints and linear or quadratic objectives. If it is convex, pass solver= with a nonlinear Pyomo "
            "solver, such as 'ipopt'; if not, use the extensive form (covariate.extensive_form)"
        )
    return tuple(kinds)


def with_penalties_as_prices(program: StageProgram) -> StageProgram:
    """In a row such as `cost == 2 * make + 1e12 * short`, a penalty would spoil the units. A price can be eased."""
    sizes, rows, columns = np.abs(program.matrix.base), program.matrix_rows, program.matrix_columns
    if sizes.max(initial=0.0) <= _HUGE * sizes[sizes > 0].min(initial=np.inf) or program.nonlinear:
        return program
    is_plain = ~program.integer & (np.bincount(columns, minlength=len(program.integer)) == 1)
    is_plain[[*program.incoming, *program.outgoing, *program.quadratic_first, *program.quadratic_second]] = False
    is_plain[[*program.cost.where, *program.lower.where, *program.upper.where]] = False
    is_loss = program.lower.base >= 0
    is_loss[[*program.lower.where, *program.cost.where]] = False
    for own in np.flatnonzero((is_plain & (program.cost.base != 0))[columns] & (sizes > 0)).tolist():
        total, in_row = int(columns[own]), rows == rows[own]
        factors = -program.matrix.base / program.matrix.base[own]
        price = program.cost.base[total]
        # With a limit on the dear side, the definition is a budget too, and must stay whole.
        limit = program.upper.base[total] if price > 0 else program.lower.base[total]
        is_huge = (
            in_row & (sizes > _HUGE * sizes[in_row & (sizes > 0)].min()) & is_loss[columns] & (price * factors > 0)
        )
        if np.isinf(limit) and len(entries := np.flatnonzero(is_huge)) and _has_no_floor_of_its_own(program, own):
            prices = program.cost.base[columns[entries]] + price * factors[entries]
            moved = zip([total] * len(entries), columns[entries].tolist(), factors[entries].tolist(), strict=True)
            program = replace(
                program,
                matrix=program.matrix.overwritten(entries, 0.0),
                cost=program.cost.overwritten(columns[entries], prices),
                moved_terms=(*program.moved_terms, *moved),
            )
    return program


def _has_no_floor_of_its_own(program: StageProgram, entry: int) -> bool:
    """Whether the variable is free on its cheap side too, or only kept from 0 in a row whose terms are all costs."""
    total, row = program.matrix_columns[entry], program.matrix_rows[entry]
    way = np.sign(program.cost.base[total])
    floor = program.lower.base[total] if way > 0 else program.upper.base[total]
    others = (program.matrix_rows == row) & (program.matrix_columns != total)
    return bool(
        np.isinf(floor) or (floor == 0 and (way * program.matrix.base[others] / program.matrix.base[entry] <= 0).all())
    )

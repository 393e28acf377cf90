"""The steps from a time-indexed model to a line or a cycle of stages."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

from pyomo_covariate.errors import ModelError, warn
from pyomo_covariate.modeling.compile.checked import collector_paused
from pyomo_covariate.modeling.time_indexed import hindsight, nonlinear, summary
from pyomo_covariate.modeling.time_indexed.cycle import find_cycle, shape_of
from pyomo_covariate.modeling.time_indexed.cycle import key_of as key_in_cycle
from pyomo_covariate.modeling.time_indexed.flat import (
    Atom,
    Entry,
    FlatModel,
    Form,
    PartialSum,
    Path,
    Row,
    Variable,
    expanded,
    family_of,
    is_first,
    is_fixed,
    text_of,
)
from pyomo_covariate.modeling.time_indexed.opening import Opening
from pyomo_covariate.modeling.time_indexed.reading import ModelReader
from pyomo_covariate.modeling.time_indexed.stage_names import names_of_cycle, names_of_line
from pyomo_covariate.modeling.time_indexed.state_names import Carried, name_states
from pyomo_covariate.modeling.time_indexed.states import find_states, lag_of
from pyomo_covariate.modeling.time_indexed.time_index import TimeIndex
from pyomo_covariate.modeling.time_indexed.writing import ModelWriter, StagedModel, StagePlan, plans_of


class _Staged(NamedTuple):
    model: StagedModel
    plans: list[StagePlan]
    title: str
    initial: dict[Path, str]
    notes: list[str]


def convert(
    model: Any, time: Any, uncertain: Sequence[Any], decided: Mapping[Any, Any], period: int | None
) -> StagedModel:
    with collector_paused():
        index = TimeIndex(time)
        reader = ModelReader(model, index, uncertain, decided)
        flat = reader.read(period)
        substituted = hindsight.substitute_totals(flat)
        hindsight.decide_once_known(flat)
        hindsight.find_series(flat)
        tracked = hindsight.track_extremes(flat)
        nonlinear.refuse_late_factors(flat)
        nonlinear.bound_early_terms(flat)
        if period is None:
            staged = _as_line(flat, index.points, model.local_name)
        else:
            staged = _as_cycle(flat, index.points, model.local_name, period, tracked)
    states = summary.state_lines(staged.plans, staged.initial)
    timing = summary.timing_lines(staged.plans, reader.decided, substituted)
    staged.model._summary = "\n".join([staged.title, *states, *timing, *staged.notes])
    return staged.model


def _as_line(flat: FlatModel, points: Sequence[Any], name: str) -> _Staged:
    stages = range(len(points) + 1)
    _replace_fixed(flat, keeps_initial=True)
    splits = [find_states(flat, stages)]
    # Near the end, a sum may do in the place of states that earlier stages have anyway. It would be one more.
    carried = [(atom, stage) for stage, atoms in splits[0].carried.items() for atom in atoms]
    lags = {lag_of(atom, stage) for atom, stage in carried if isinstance(atom, Entry)}
    if any(isinstance(atom, PartialSum) and {lag_of(part, k) for part in atom.terms} <= lags for atom, k in carried):
        splits.insert(0, find_states(flat, stages, lags))
    options = [(split, name_states(split.carried, _names_in(flat), repeats=False)) for split in splits]
    split, named = min(options, key=lambda option: len(set[Path]().union(*option[1].values())))
    plans = plans_of(flat, stages)
    for stage, plan in plans.items():
        plan.incoming, plan.outgoing = named.get(stage - 1, {}), named[stage]
    for total in flat.totals:
        stage = 0 if total is flat.objective else total.form.stage
        plans[stage].shares[total].constant = total.form.constant
    model = ModelWriter(flat, split.local, name).write(list(plans.values()), names_of_line(points), None)
    title = f"{len(stages):,} stages: stage 0 opens, and stages 1 to {len(points):,} are the times {_span(points)}"
    return _Staged(model, list(plans.values()), title, {}, [])


def _as_cycle(flat: FlatModel, points: Sequence[Any], name: str, period: int, tracked: list[Variable]) -> _Staged:
    first = plans_of(flat, [0])[0]
    cycle = find_cycle(flat, points, period)
    _refuse_endless_extremes(cycle.flat, tracked)
    chosen = [variable for variable in first.variables if is_first(variable)]
    if chosen:  # there is then a stage 0, which can also decide ahead for the first periods
        chosen += [v for v in first.variables if not is_first(v) and not v.is_fixed and v.time >= 1]
    opening = Opening(flat, cycle, chosen)
    _replace_fixed(cycle.flat, keeps_initial=False)
    split, stages = find_states(cycle.flat, cycle.stages), range(1, period + 1)
    named = name_states({stage: split.carried[stage] for stage in stages}, _names_in(flat), repeats=True)
    named[0] = _a_cycle_earlier(named[period], list(split.carried[0]), period)
    by_stage = plans_of(cycle.flat, stages)
    for stage, plan in by_stage.items():
        plan.incoming, plan.outgoing = named[stage - 1], named[stage]
        plan.shares[cycle.flat.objective].constant = flat.objective.form.constant / len(points)
        for limit, copy in zip(flat.averages, cycle.flat.averages, strict=True):
            if share := plan.shares.get(copy):  # by its terms, as a limit may leave out some periods
                share.constant = limit.form.constant * len(share.terms) / len(limit.form.terms)
    starts = {path: opening.with_values(Form(expanded(each.atom))) for path, each in named[0].items()}
    plans, names = list(by_stage.values()), names_of_cycle(points, period)
    title = (
        f"A cycle of {period:,} stage{'s' * (period > 1)}, like the time{'s' * (period > 1)} {_span(points[:period])}"
    )
    notes = []
    if chosen:
        plans.insert(0, _opening_stage(chosen, first, flat, cycle.flat, opening, named[0], starts))
        title += ", after stage 0, which is passed once"
        notes.append("The cost of what is decided first is paid once, against the discounted cost of all later stages")
    else:
        plans[0].initial = {path: named[0][path].scale * start.constant for path, start in starts.items()}
    if constant := flat.objective.form.constant:
        notes.append(f"The objective's constant, {constant:.6g}, is spread evenly over the model's periods")
    if dropped := [fact.describe() for fact in opening.dropped]:
        notes.append(f"Dropped, as only the model's ends have it: {', '.join(summary.listed(dropped))}")
        warn(f"a cycle has no ends, so period= has dropped {', '.join(summary.listed(dropped))}")
    names = list(range(len(plans))) if names is None else [0] * bool(chosen) + names
    model = ModelWriter(cycle.flat, split.local, name).write(plans, names, int(bool(chosen)))
    initial = {path: _start_text(named[0][path], start, opening) for path, start in starts.items() if not start.terms}
    return _Staged(model, plans, title, initial, notes)


def _opening_stage(
    chosen: list[Variable],
    first: StagePlan,
    flat: FlatModel,
    copies: FlatModel,
    opening: Opening,
    outgoing: dict[Path, Carried],
    starts: dict[Path, Form],
) -> StagePlan:
    plan = StagePlan(chosen, [], opening.rows, outgoing=outgoing)
    plan.given = {each.atom: starts[path] for path, each in outgoing.items() if not is_first(each.atom)}
    for total, copy in zip(flat.totals, copies.totals, strict=True):
        if terms := opening.of_chosen_alone(first.shares[total]):
            plan.shares[copy] = Form(terms)
    return plan


def _replace_fixed(flat: FlatModel, keeps_initial: bool) -> None:
    """A fixed Var is a number. One just before the first point is carried, so that a policy can be given another."""
    rows = []
    for row in flat.rows:
        form = row.form
        if any(map(is_fixed, form.terms)):
            form = form.with_fixed_as_numbers()
            if keeps_initial and form.stage == 1:
                for atom, factor in row.form.terms.items():
                    if (
                        isinstance(atom, Variable)
                        and atom.is_fixed
                        and (atom.place.time, atom.path) == (0, atom.place.series)
                    ):
                        form.add(Form({atom: 1.0}, -atom.lower), factor)
        if form.terms and (row.lower > -inf or row.upper < inf):
            rows.append(replace(row, form=form))
        elif not form.terms:
            _require_true(row, form.constant)
    flat.rows = rows


def _require_true(row: Row, value: float) -> None:
    if not row.lower - 1e-7 * (1 + abs(value)) <= value <= row.upper + 1e-7 * (1 + abs(value)):
        raise ModelError(
            f"Constraint '{text_of(row.place.written)}' has no free Var, and is false; change what is fixed"
        )


def _refuse_endless_extremes(copies: FlatModel, tracked: list[Variable]) -> None:
    repeating = {variable.place.series for variable in copies.variables}
    for variable in tracked:
        if variable.place.series not in repeating:
            raise ModelError(
                f"'{text_of(variable.place.written)}' is decided last, but a cycle has no last stage. Give each cycle "
                "an entry of its own, such as a peak for each day, or decide it 'first'"
            )


def _a_cycle_earlier(leaving: dict[Path, Carried], entering: list[Atom], period: int) -> dict[Path, Carried]:
    """The states that enter the cycle, under the names of those that leave it."""

    def meaning(atom: Atom, stage: int) -> Hashable:
        shape, factors = shape_of(Form(expanded(atom)), stage)
        return shape, tuple(f"{factor:.7g}" for factor in factors)

    atoms = {meaning(atom, 0): atom for atom in entering}
    twins = {path: atoms.get(meaning(each.atom, period)) for path, each in leaving.items()}
    if len(leaving) != len(entering) or None in twins.values():
        origin = next((leaving[path] for path, twin in twins.items() if twin is None), None)
        raise ModelError(
            f"what '{family_of(origin.origin.series) if origin else 'the model'}' needs of earlier periods is not the "
            "same in each cycle. State it with a Var that is carried from one period to the next"
        )
    return {path: leaving[path]._replace(stage=0, atom=twin) for path, twin in twins.items() if twin}


def _names_in(flat: FlatModel) -> set[str]:
    paths = {entry.place.series for entry in (*flat.variables, *flat.data)} | {row.place.series for row in flat.rows}
    return set(map(family_of, paths))


def _start_text(each: Carried, start: Form, opening: Opening) -> str:
    is_assumed = any(key_in_cycle(atom) in opening.assumed for atom in expanded(each.atom))
    return f"{each.scale * start.constant + 0.0:.6g}" + ", which the model does not say" * is_assumed


def _span(points: Sequence[Any]) -> str:
    return f"{points[0]} to {points[-1]}" if len(points) > 1 else f"{points[0]}"

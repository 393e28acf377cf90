"""Checking the stage, the uncertain values and the state that a user hands to a policy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import accumulate
from types import MappingProxyType
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import as_floats, located
from pyomo_covariate.core.markov_chain import Outcomes
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.data.labelled import values_along
from pyomo_covariate.datasets.alignment import outcome_in_order
from pyomo_covariate.datasets.arrays import require_names
from pyomo_covariate.datasets.forecasts import Forecasts, read_leads, with_lead_zero
from pyomo_covariate.errors import DataError
from pyomo_covariate.notebook import shortened


class State(dict[str, float]):
    """A state by name, which also carries on what the next decision may need of this one."""

    start: FloatArray | None = None  # stage 0's covariates, under a static tree
    expected: Mapping[tuple[int, str], FloatArray] = MappingProxyType({})  # the user's forecast of the next stage


def read_outcome(problem: Problem, t: int, y: Any, has_defaults: bool) -> Outcomes:
    """With `has_defaults`, those stand for what `y` leaves out."""
    stage = problem.program.stages[t]
    if y is not None and not hasattr(y, "keys"):
        if len(stage.uncertain) != 1:
            raise DataError(f"{stage.label}: give y as a dict with the keys {list(stage.uncertain)}")
        y = dict.fromkeys(stage.uncertain, y)
    given = {} if y is None else dict(y)
    in_data = problem.chain.outcomes[problem.order.before(t) if t in problem.order.following else t]
    for name in given:
        if name not in stage.uncertain and name not in in_data:
            raise DataError(f"{stage.label}: y has {name!r}, but the stage's Uncertains are {list(stage.uncertain)}")
    ends = accumulate(stage.uncertain.values())
    spans = {name: slice(end - size, end) for (name, size), end in zip(stage.uncertain.items(), ends, strict=True)}
    outcome = {}
    for name, value in given.items():
        ordered = _by_index(value, stage.uncertain_names[spans[name]]) if name in spans else value
        if ordered is value:
            with located(stage.label):
                ordered = outcome_in_order(name, value, problem.chain.labels)
        outcome[name] = _numbers(ordered, f"{stage.label}: y[{name!r}]").reshape(1, -1)
    for name, size in stage.uncertain.items():
        if name not in outcome and not has_defaults:
            raise DataError(f"{stage.label}: Uncertain {name!r} has no value; pass y={{{name!r}: ...}}")
        if outcome.setdefault(name, stage.default[None, spans[name]]).size != size:
            raise DataError(f"{stage.label}: y[{name!r}] has {outcome[name].size} values; the Uncertain has {size}")
    return outcome


def sizes_in(problem: Problem) -> dict[str, int]:
    return {name: values.shape[1] for stage in problem.chain.outcomes for name, values in stage.items()}


def read_todays_forecasts(problem: Problem, t: int, given: Any, x: Any, state: Any) -> Forecasts:
    """One row, or the last two. The latest error is told by the row before, or else by the last decision's state."""
    require_names(given, "forecasts")
    sizes, found = sizes_in(problem), {}
    for name, values in given.items():
        shape, is_indexed = as_floats(values, f"forecasts[{name!r}]").shape, sizes.get(name, 1) > 1
        has_rows = len(shape) > 1 + is_indexed and shape[0] <= 2
        with located(problem.program.stages[t].label):
            leads = read_leads({name: values}, sizes, shape[:has_rows], problem.chain.labels)[name]
        if (today := values_along(x, "times")) is not None and len(today) == 1 and leads.size:
            _require_time(f"forecasts[{name!r}]", values, today, problem.chain.spacing, has_rows)
        if leads.size:
            leads, before = leads if has_rows else leads[None], getattr(state, "expected", {}).get((t, name))
            before = leads[:1] if len(leads) == 2 else None if before is None else before[None, None]
            found[name] = with_lead_zero(leads[-1:], before)
    return found


def _require_time(title: str, values: Any, today: np.ndarray, spacing: Any, has_rows: bool) -> None:
    """A reader's rows remember when they were said, and the dates of a pandas object tell of when."""
    if (times := values_along(values, "times")) is not None and times[-1] != today[0]:
        raise DataError(f"{title} is the row of {times[-1]}, but x is that of {today[0]}; take both from one row")
    if spacing and not has_rows and getattr(getattr(values, "index", None), "tz", "none") is None:
        first = values.index.to_numpy()[:1].astype(today.dtype)
        if first[0] <= today[0] or spacing.count(np.append(today, first))[1] != 1:
            raise DataError(f"{title} begins at {first[0]}, but x is the row of {today[0]}; begin with the next row")


def read_fixed(problem: Problem, t: int, fix: Any) -> dict[int, float]:
    """By column."""
    stage = problem.program.stages[t]
    if not isinstance(fix, Mapping):
        raise DataError(f"{stage.label}: fix is {fix!r:.80}; give a dict such as {{'order': 50}}")
    fixed, totals = {}, [total for total, _, _ in stage.moved_terms]
    for name, value in _flattened(fix).items():
        found = [own for own in (name, f"{name}.outgoing") if own in stage.column_names]
        if not found or (column := stage.column_names.index(found[0])) in (*stage.incoming, *totals):
            known = [own for column, own in enumerate(stage.column_names) if column not in (*stage.incoming, *totals)]
            raise DataError(f"{stage.label}: fix has {name!r}, but the variables to decide are {shortened(known)}")
        if (number := _numbers(value, f"{stage.label}: fix[{name!r}]")).size != 1:
            raise DataError(f"{stage.label}: fix[{name!r}] needs one number")
        fixed[column] = number.item()
    return fixed


def absent_states(problem: Problem, t: int) -> dict[str, tuple[int, int]]:
    """The States that only other stages declare, each with the two columns that stand in for it."""
    stage = problem.program.stages[t]
    ends = zip(problem.program.state_names, stage.incoming.tolist(), stage.outgoing.tolist(), strict=True)
    return {name: (i, j) for name, i, j in ends if stage.column_names[j] != f"{name}.outgoing"}


def read_state(problem: Problem, t: int, state: Any, leaving: bool = False) -> FloatArray:
    """What enters stage `t`, or leaves it. A State may be left out unless the stages on both sides have it."""
    program, order = problem.program, problem.order
    absent = absent_states(problem, t)
    if t in (order.leading if leaving else order.following):
        absent |= absent_states(problem, order.after(t) if leaving else order.before(t))
    names, label = [name for name in program.state_names if name not in absent], program.stages[t].label
    state = {} if state is None and not names else state
    if not hasattr(state, "keys"):
        raise DataError(f"{label}: state is {state!r}; give the last decision's .state, or a dict with {list(names)}")
    flat = _flattened(state)
    for name in (*flat, *names):
        if name not in flat or (name not in names and name not in absent):
            raise DataError(f"{label}: state {'lacks' if name in names else 'has'} {name!r}; it needs {list(names)}")
    flat = dict(zip(program.state_names, program.initial, strict=True)) | flat
    values = [_numbers(value, f"{label}: state[{name!r}]") for name, value in flat.items()]
    if any(value.size != 1 for value in values):
        raise DataError(f"{label}: state needs one number for each of {list(names)}")
    return np.array([value.item() for value in values]).reshape(1, -1)


def _by_index(value: Any, entries: Sequence[str]) -> Any:
    """A dict or Series that is labelled with the Uncertain's index goes by its labels, whatever their order."""
    if not hasattr(value, "keys"):
        return value
    labelled, indices = _flattened({"": dict(value)}), [entry[entry.rfind("[") :] for entry in entries]
    return [labelled[index] for index in indices] if set(labelled) == set(indices) else value


def _flattened(state: Mapping[str, Any]) -> dict[str, Any]:
    """`{"stored": {"SE": 1}}` means `{"stored[SE]": 1}`."""
    flat = {}
    for name, value in dict(state).items():
        if isinstance(value, Mapping):
            for index, number in value.items():
                flat[f"{name}[{','.join(map(str, index)) if isinstance(index, tuple) else index}]"] = number
        else:
            flat[name] = value
    return flat


def _numbers(value: Any, what: str) -> FloatArray:
    try:
        numbers = np.array(value, float)
    except (TypeError, ValueError):
        raise DataError(f"{what} is {value!r}; give a number, or a list in the order of the index") from None
    if not np.isfinite(numbers).all():
        raise DataError(f"{what} is {value!r}; give finite numbers")
    return numbers

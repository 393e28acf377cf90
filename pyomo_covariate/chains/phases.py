"""Where in the week, the day or the year a stage lies, by its rows' times and by its name."""

import datetime
import re
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.calendar_names import MONTHS, WEEKDAYS
from pyomo_covariate.errors import DataError, warn

Moment = dict[str, int]  # some of "month", "weekday" and "minute" (of the day), each counted from 0

_NAMES = {"month": MONTHS.lower().split(), "weekday": WEEKDAYS.lower().split()}


def fields_of(times: np.ndarray) -> dict[str, IntArray]:
    months, days, minutes = (times.astype(f"datetime64[{unit}]").astype(np.int64) for unit in "MDm")
    return {"month": months % 12, "weekday": (days + 3) % 7, "minute": minutes % 1440}


def calendar_of(times: np.ndarray, stages: IntArray, period: int) -> list[Moment]:
    """The fields that differ among the stages, but within none."""
    calendar: list[Moment] = [{} for _ in range(period)]
    for field, values in fields_of(times).items():
        own = np.full(period, -1)
        own[stages] = values
        if (own[stages] == values).all() and np.ptp(values) and own.min() >= 0:
            for moment, value in zip(calendar, own.tolist(), strict=True):
                moment[field] = value
    return calendar


def is_at(times: np.ndarray, moment: Moment) -> bool:
    fields = fields_of(times)
    return all((fields[field] == value).all() for field, value in moment.items())


def stages_at(times: np.ndarray, calendar: Sequence[Moment]) -> IntArray | None:
    """The stage of each time, or None if the calendar does not tell the stages apart."""
    stage_of = {tuple(sorted(moment.items())): t for t, moment in enumerate(calendar)}
    if len(calendar) < 2 or len(stage_of) < len(calendar):
        return None
    fields = fields_of(times)
    moments = zip(*([(name, value) for value in fields[name].tolist()] for name in sorted(calendar[0])), strict=True)
    stages = np.array([stage_of.get(moment, -1) for moment in moments])
    if stages.min() < 0:
        row = int(stages.argmin())
        raise DataError(f"row {row} is at {times[row]}, which is no stage's place in the calendar of the training rows")
    return stages


def shift_to_names(calendar: Sequence[Moment] | None, names: Sequence[Any], is_given: bool) -> int:
    """Which stage of the calendar the first name means. It is 0 if the names or the times do not tell.

    Plain numbers may be only positions, so they give way to a `first_stage` that `is_given`.
    """
    if calendar is None or len(names) != len(calendar) or len(names) < 2:
        return 0
    are_numbers = all(isinstance(name, Integral) for name in names)
    meant = _numbered(names) if are_numbers else [moment_named(name) for name in names]
    if not all(meant) or (are_numbers and is_given):
        return 0
    shifts = [
        shift
        for shift in range(len(names))
        if all(own.items() <= calendar[(t + shift) % len(names)].items() for t, own in enumerate(meant))
    ]
    if not shifts and not are_numbers:
        raise DataError(
            f"the stages are named {names[0]!r}, {names[1]!r} and so on, but the times of the rows do not follow "
            f"these names in turn, {len(names)} to a cycle. Check the stages' order and number, and the rows' spacing"
        )
    if shifts and shifts[0] and is_given:
        raise DataError(
            "first_stage contradicts the times of the rows and the stages' names, which settle it; leave it out"
        )
    return shifts[0] if shifts else 0


def warn_if_guessed(calendar: Sequence[Moment] | None, names: Sequence[Any]) -> None:
    """For rows from a table, and no `first_stage`. Whole numbers are positions, so row 0 is rightly at the first."""
    if len(names) < 2 or all(isinstance(name, Integral) for name in names):
        return
    are_moments = all(map(moment_named, names))
    if calendar is None and are_moments:
        reason = "the rows have no dates. Name their column with time="
    elif calendar and not are_moments and any(calendar[0].values()):
        reason = "it does not begin a week, day or year. Use names such as 'Mon', 'October' or '05:30'"
    else:
        return
    message = f"row 0 is taken to be of the stage {names[0]!r}, though {reason}, or give that row's as first_stage="
    warn(message)


def moment_named(name: Any) -> Moment:
    """From names such as "Mon", "October", "05:30" or ("Mon", 5). It is empty for any other."""
    if isinstance(name, datetime.time):
        return {"minute": 60 * name.hour + name.minute}
    moment: Moment = {}
    for part in name if isinstance(name, tuple) else str(name).lower().replace(".", " ").replace(",", " ").split():
        text = str(part).lower()
        found = {
            field: place
            for field, words in _NAMES.items()
            for place, word in enumerate(words)
            if len(text) >= 3 and word.startswith(text)
        }
        if clock := re.fullmatch(r"(\d\d?):(\d\d)(:00)?", text):
            found = {"minute": 60 * int(clock[1]) + int(clock[2])}
        elif "weekday" in moment and re.fullmatch(r"[01]?\d|2[0-3]", text):
            found = {"minute": 60 * int(text)}
        if not found:
            return {}
        moment |= found
    return moment


def _numbered(names: Sequence[Any]) -> list[Moment]:
    if sorted(names) == list(range(24)):
        return [{"minute": 60 * int(name)} for name in names]
    return [{"month": int(name) - 1} for name in names] if sorted(names) == list(range(1, 13)) else [{}]

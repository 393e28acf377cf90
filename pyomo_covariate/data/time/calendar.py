"""Where in the week, the day or the year a stage lies, by its rows' times and by its name."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.core.markov_chain import Chain
from pyomo_covariate.data.covariates import fold, name_as_text
from pyomo_covariate.data.spacing import DAY_MS, MONTHS, SHORT_MONTHS, SHORT_WEEKDAYS, WEEKDAYS, Spacing
from pyomo_covariate.errors import DataError, warn

# Some of "month", "weekday", "minute" (of the day) and "number" (of the quarter, ISO week or day in the year), from 0.
Moment = dict[str, int]

NO_STAGE = -1
_NAMES = {"month": MONTHS.lower().split(), "weekday": WEEKDAYS.lower().split()}
# What may stand before the numbers from 1 on, for each length of a yearly cycle.
_YEARLY_WORDS = {4: "q|quarter", 12: "m|month", 52: "[ck]?w|wk|week", 365: "d|day"}


def calendar_of(times: np.ndarray, stages: IntArray, period: int) -> list[Moment]:
    """The fields that differ among the stages, but within none."""
    calendar: list[Moment] = [{} for _ in range(period)]
    for field, values in _fields_of(times, period).items():
        own = np.full(period, -1)
        own[stages] = values
        least_distinct = period if field == "number" else 2
        if (own[stages] == values).all() and own.min() >= 0 and len(set(own)) >= least_distinct:
            for moment, value in zip(calendar, own.tolist(), strict=True):
                moment[field] = value
    return calendar


def stages_at(times: np.ndarray, chain: Chain, names: Sequence[Any]) -> tuple[IntArray | None, bool]:
    """The stage of each time in a repeating chain, or `NO_STAGE`; and whether `first_stage` may not say otherwise.

    The training rows tell it by their place in the calendar, or else by their count of steps. If they had no
    times, the stages' names may tell.
    """
    calendar, spacing, period = chain.calendar, chain.spacing, len(chain.outcomes)
    if period < 2 or not chain.repeats:
        return None, False
    moments = [moment_named(name) for name in names] if calendar is None else calendar
    moments = [{field: value for field, value in moment.items() if field != "number"} for moment in moments]
    if (stages := _looked_up(times, moments)) is not None:
        return stages, True
    if spacing is not None:
        steps, rest = np.divmod(spacing.elapsed(times) - spacing.zero + spacing.step // 2, spacing.step)
        is_off = np.abs(rest - spacing.step // 2) > (0 if spacing.monthly else DAY_MS // 24)  # a clock change
        return np.where(is_off | spacing.is_closed(times), NO_STAGE, steps % period), False
    for numbered in _numbered(names) if calendar is None else ():
        stages = _looked_up(times, numbered)
        if (
            stages is not None
            and stages.min() > NO_STAGE
            and 2 * (np.diff(stages) % period == 1).sum() >= len(times) - 1
        ):
            return stages, False
    return None, False


def shift_to_names(calendar: Sequence[Moment] | None, names: Sequence[Any], is_given: bool, offset: int | None) -> int:
    """Which stage of the calendar the first name means. It is 0 if the names or the times do not tell.

    Numbers may be only positions, so they give way to a `first_stage` that `is_given`. `offset` is as in `Series`.
    """
    if len(names) < 2:
        return 0
    moments = [moment_named(name) for name in names]
    shifts = [
        shift
        for meant in ([moments] if all(moments) else [] if is_given else _numbered(names))
        for shift in range(len(calendar or ()))
        if calendar and all(own.items() <= calendar[(t + shift) % len(names)].items() for t, own in enumerate(meant))
    ]
    if calendar and all(moments) and not shifts:
        raise DataError(
            f"the stages are named {names[0]!r}, {names[1]!r} and so on, but the times of the rows do not follow "
            f"these names in turn, {len(names)} to a cycle. Check the stages' order and number, and the rows' spacing"
        )
    if shifts and shifts[0] and is_given:
        raise DataError(
            "first_stage contradicts the times of the rows and the stages' names, which settle it; leave it out"
        )
    if not shifts:
        warn_if_guessed(calendar, names, offset)
    return shifts[0] if shifts else 0


def warn_if_guessed(calendar: Sequence[Moment] | None, names: Sequence[Any], offset: int | None) -> None:
    """Where nothing says that row 0 is of the first stage, and something says that it may not be."""
    if len(names) < 2 or offset is None:
        return
    starts_late = calendar and any(value > min(own[field] for own in calendar) for field, value in calendar[0].items())
    if calendar is None and (all(map(moment_named, names)) or _numbered(names)):
        reason = "the rows have no dates. Name their column with time=, or give"
    elif starts_late and list(names) != list(range(len(names))):
        reason = "it does not begin a week, day or year. Use names such as 'Mon', 'October' or '05:30', or give"
    elif offset % len(names):
        reason = f"lags or a slice left out {offset} row(s) of its table before it. Give"
    else:
        return
    warn(f"row 0 is taken to be of the stage {names[0]!r}, though {reason} that row's as first_stage=")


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


def _fields_of(times: np.ndarray, period: int) -> dict[str, IntArray]:
    months, days, minutes = (times.astype(f"datetime64[{unit}]").astype(np.int64) for unit in "MDm")
    fields = {"month": months % 12, "weekday": (days + 3) % 7, "minute": minutes % 1440}
    if period == 4:
        fields["number"] = fields["month"] // 3
    elif period == 52:
        thursdays = (days - fields["weekday"] + 3).astype("datetime64[D]")
        fields["number"] = np.minimum((thursdays - thursdays.astype("datetime64[Y]")).astype(np.int64) // 7, 51)
    elif period == 365:
        elapsed = Spacing(DAY_MS, skips="29 February").elapsed
        fields["number"] = (elapsed(times) - elapsed(times.astype("datetime64[Y]"))) // DAY_MS
    return fields


def _looked_up(times: np.ndarray, calendar: Sequence[Moment]) -> IntArray | None:
    """None if the calendar does not tell the stages apart."""
    stage_of = {tuple(sorted(moment.items())): t for t, moment in enumerate(calendar)}
    if len(stage_of) < max(len(calendar), 2) or any(moment.keys() != calendar[0].keys() for moment in calendar):
        return None
    fields = _fields_of(times, len(calendar))
    moments = zip(*([(name, value) for value in fields[name].tolist()] for name in sorted(calendar[0])), strict=True)
    return np.array([stage_of.get(moment, NO_STAGE) for moment in moments])


def _numbered(names: Sequence[Any]) -> list[list[Moment]]:
    """What names such as 7, "Q3" or "week 20" may mean."""

    def numbers(words: str) -> list[int]:
        found = [re.fullmatch(rf"(?:{words})?[ _-]?(\d{{1,3}})", str(name).lower()) for name in names]
        return [int(match[1]) for match in found if match] if all(found) else []

    readings, count = [], len(names)
    hours, yearly = numbers("h|hour"), numbers(_YEARLY_WORDS.get(count, ""))
    if hours and max(hours) < 24 and (count == 24 or min(hours) > 1):
        readings.append([{"minute": 60 * hour} for hour in hours])
    if count in _YEARLY_WORDS and sorted(yearly) == list(range(1, count + 1)):
        readings.append([{"month" if count == 12 else "number": number - 1} for number in yearly])
    return readings


def stage_names_of(chain: Chain) -> list[str | int] | None:
    """One for each stage, from 0 on. A stage whose label no array holds has its position."""
    if chain.repeats:
        names = [_name_of(moment) for moment in chain.calendar or ()]
        return list(names) if len(set(names)) == len(names) > 1 else None
    last = len(chain.outcomes)
    of_x = chain.labels.stages.get("X")
    of_y = next((labels for title, labels in chain.labels.stages.items() if title != "X"), None)
    if of_y is None:
        texts = of_x and [*of_x, str(last)]
    elif len(of_y) > last:
        texts = of_y
    else:
        texts = [of_x[0] if of_x and of_x[0] not in of_y else "0", *of_y]
    return [int(text) if text.isdecimal() else text for text in texts] if texts else None


def position_among(t: Any, names: Sequence[Any] | None) -> Any:
    """Numbers stay positions. "Monday" is "Mon"."""
    if isinstance(t, Number):
        return t
    for position, name in enumerate(names or ()):
        if fold(name) == fold(name_as_text(t)) or moment_named(name) == (moment_named(t) or None):
            return position
    known = f"or one of {names!r:.200}" if names else "since the tree's data do not name their stages"
    raise DataError(f"the stage t is {t!r:.80}; give a whole number for its position, {known}")


def stage_at_end(names: Sequence[Any], cycle: Sequence[Any], chain: Chain) -> int:
    """The stage of a repeating policy that the last of a finite model's stages stands for."""
    for t, name in enumerate(cycle):
        if fold(name) == fold(names[-1]) or moment_named(name) == (moment_named(names[-1]) or None):
            return t
    if isinstance(names[-1], datetime.date | np.datetime64) or re.match(r"\d{4}-\d\d-\d\d", str(names[-1])):
        from pyomo_covariate.data.tables.dates import parse_dates, wall_times  # a saved policy does without its pandas

        times = wall_times(parse_dates(names[-1:], None, lambda _, problem: DataError(f"{names[-1]!r} {problem}")))
        if (stages := stages_at(times, chain, cycle)[0]) is not None:
            if stages[0] == NO_STAGE:
                raise DataError(f"end_value has no stage at {names[-1]}; name one, as in end_value=(policy, stage)")
            return int(stages[0])
    return (len(names) - 1) % len(cycle)


def _name_of(moment: Moment) -> str:
    parts = [SHORT_MONTHS[moment["month"]]] if "month" in moment else []
    if "weekday" in moment:
        parts.append(SHORT_WEEKDAYS[moment["weekday"]])
    if "minute" in moment:
        parts.append("{:02}:{:02}".format(*divmod(moment["minute"], 60)))
    return " ".join(parts)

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
_MOST_SLIPS = 1 / 50  # for each row: week 53 comes at most once in a cycle
_NAMES = {"month": MONTHS.lower().split(), "weekday": WEEKDAYS.lower().split()}
# What may stand before the numbers from 1 on, for each length of a yearly cycle.
_YEARLY_WORDS = {4: "q|quarter", 12: "m|month", 52: "[ck]?w|wk|week", 365: "d|day"}
_SPAN = re.compile(r"(\d\d?:\d\d(?::00)?) ?(?:[-\u2013]|to) ?(\d\d?:\d\d(?::00)?)$")


def calendar_of(times: np.ndarray, stages: IntArray, period: int) -> list[Moment]:
    """The fields that differ among the stages, but within none."""
    calendar: list[Moment] = [{} for _ in range(period)]
    for field, values in _fields_of(times, period).items():
        if field == "number" and np.count_nonzero(np.diff(values - stages) % period) <= _MOST_SLIPS * len(times):
            values = (values[0] + stages - stages[0]) % period  # row 0 tells the place; fitting warns of the slip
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


def shift_to_names(
    calendar: Sequence[Moment] | None, names: Sequence[Any], is_given: bool, offset: int | None, origin: int
) -> int:
    """Which stage of the calendar the first name means. It is 0 if the names or the times do not tell.

    Numbers may be only positions, so they give way to a `first_stage` that `is_given`. `offset` is as in `Series`,
    and `origin` as in `Rows`.
    """
    if len(names) < 2:
        return 0
    moments = [moment_named(name) for name in names]
    shifts = [
        shift
        for meant in ([moments] if all(moments) else [] if is_given else _numbered(names, origin))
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
        warn_if_guessed(calendar, names, offset, origin)
    elif origin and list(names) == list(range(24)):
        warn(
            "the table's hours run to 24, but the stages from 0 to 23, so hour 1 is taken for stage 1, and hour 24 for "
            "stage 0. Name the stages range(1, 25), or give row 0's as first_stage="
        )
    return shifts[0] if shifts else 0


def warn_if_guessed(
    calendar: Sequence[Moment] | None, names: Sequence[Any], offset: int | None, origin: int = 0
) -> None:
    """Where nothing says that row 0 is of the first stage, and something says that it may not be."""
    if len(names) < 2 or offset is None:
        return
    starts_late = calendar and any(
        value > min(own[field] for own in calendar) for field, value in calendar[-origin % len(calendar)].items()
    )
    if calendar is None and (all(map(moment_named, names)) or _numbered(names)):
        reason = "the rows have no dates. Name their column with time=, or give"
    elif starts_late:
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
    if moment.get("minute") == 1440:  # "24:00" is the next midnight
        moment["minute"] = 0
        if "weekday" in moment:
            moment["weekday"] = (moment["weekday"] + 1) % 7
    return moment


def spans_as_times(names: Sequence[Any]) -> list[list[str]]:
    """Names such as "05:00-06:00" by their starts, and by their ends: a table may stamp its rows with either."""
    texts = list(map(name_as_text, names))
    return [[_SPAN.sub(end, text) for text in texts] for end in (r"\1", r"\2")] if all(map(_SPAN.search, texts)) else []


def _position_named(name: Any, names: Sequence[Any]) -> int | None:
    """The very name comes first, as a day may have both "00:00" and "24:00"."""
    texts = [fold(name_as_text(each)) for each in (*names, name)]
    moments: list[Any] = [moment_named(_SPAN.sub(r"\1", text)) or text for text in texts]
    return next((own.index(own[-1]) for own in (texts, moments) if own[-1] in own[:-1]), None)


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


def _numbered(names: Sequence[Any], origin: int = 0) -> list[list[Moment]]:
    """What names such as 7, "Q3", "week 20" or "05:00-06:00" may mean, the likeliest first."""

    def numbers(words: str) -> list[int]:
        found = [re.fullmatch(rf"(?:{words})?[ _-]?(\d{{1,3}})", str(name).lower()) for name in names]
        return [int(match[1]) for match in found if match] if all(found) else []

    spans = [list(map(moment_named, times)) for times in spans_as_times(names)]
    readings, count = [moments for moments in spans[:: -1 if origin else 1] if all(moments)], len(names)
    hours, yearly = numbers("h|hour"), numbers(_YEARLY_WORDS.get(count, ""))
    # Unless the table counts to 24 too, hour 1 of 24 may as well be the one from 00:00.
    if hours and max(hours) < 24 + bool(origin) and (count == 24 or min(hours) > 1):
        readings.append([{"minute": hour % 24 * 60} for hour in hours])
    if count in _YEARLY_WORDS and sorted(yearly) == list(range(1, count + 1)):
        readings.append([{"month" if count == 12 else "number": (number - 1 + origin) % count} for number in yearly])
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
    if (position := _position_named(t, names or ())) is not None:
        return position
    known = f"or one of {names!r:.200}" if names else "since the tree's data do not name their stages"
    raise DataError(f"the stage t is {t!r:.80}; give a whole number for its position, {known}")


def stage_at_end(names: Sequence[Any], cycle: Sequence[Any], chain: Chain) -> int:
    """The stage of a repeating policy that the last of a finite model's stages stands for."""
    named, is_position = _position_named(names[-1], cycle), list(names) == list(range(len(names)))
    if named is not None and not is_position:
        return named
    if isinstance(names[-1], datetime.date | np.datetime64) or re.match(r"\d{4}-\d\d-\d\d", str(names[-1])):
        from pyomo_covariate.data.tables.dates import parse_dates, wall_times  # a saved policy does without its pandas

        times = wall_times(parse_dates(names[-1:], None, lambda _, problem: DataError(f"{names[-1]!r} {problem}")))
        if (stages := stages_at(times, chain, cycle)[0]) is not None:
            if stages[0] == NO_STAGE:
                raise DataError(f"end_value has no stage at {names[-1]}; name one, as in end_value=(policy, stage)")
            return int(stages[0])
    t = (len(names) - 1) % len(cycle) if named is None else named
    if len(cycle) > 1 and (chain.spacing or chain.calendar or list(cycle) != list(range(len(cycle)))):
        warn(
            f"the last stage, {names[-1]!r}, is taken by its position for the stage {cycle[t]!r} of end_value, "
            "whatever the dates of the data. Say which it stands for, as in end_value=(policy, stage)"
        )
    return t


def _name_of(moment: Moment) -> str:
    parts = [SHORT_MONTHS[moment["month"]]] if "month" in moment else []
    if "weekday" in moment:
        parts.append(SHORT_WEEKDAYS[moment["weekday"]])
    if "minute" in moment:
        parts.append("{:02}:{:02}".format(*divmod(moment["minute"], 60)))
    return " ".join(parts)

"""The labels of paths, stages and times: their order, whatever order the rows are in, and the steps between them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.covariates import fold, label
from pyomo_covariate.data.labelled import as_objects
from pyomo_covariate.data.spacing import (
    MONTHS,
    SHORT_MONTHS,
    SHORT_WEEKDAYS,
    WEEKDAYS,
    Spacing,
    neighbours,
    spacing_of,
    usual_step,
)
from pyomo_covariate.data.tables.dates import (
    DAY,
    HOUR,
    MONTH_NAME,
    are_dates,
    is_clock,
    looks_like_date,
    parse_dates,
    time_of_day,
    wall_times,
)
from pyomo_covariate.data.tables.numerals import readings
from pyomo_covariate.data.tables.table import Table
from pyomo_covariate.errors import DataError, warn

_UNCLEAR_DATE = re.compile(rf"{MONTH_NAME}\W*\d+|\d+\W*{MONTH_NAME}|\d+\W+[^\W\d]{{3,}}\W+\d+", re.IGNORECASE)
_CYCLES = [MONTHS.lower(), WEEKDAYS.lower()]


@dataclass(frozen=True)
class Timeline:
    """What a column of stages or times says of each row."""

    ticks: IntArray  # a whole number of some unit
    labels: np.ndarray  # numbers, names, wall-clock times (datetime64) or times of day (timedelta64)
    offsets: np.ndarray | None = None  # of the wall clock from UTC, where the zone is known
    cyclic: bool = False  # names of months or days, which do not say where the cycle starts
    spacing: Spacing | None = None  # of dates

    @classmethod
    def of_times(cls, times: np.ndarray, groups: IntArray, offsets: np.ndarray | None = None) -> Timeline:
        spacing = spacing_of(times, groups)
        return cls(spacing.elapsed(times), times, offsets, spacing=spacing)

    @property
    def dated(self) -> bool:
        return self.labels.dtype.kind == "M"

    @property
    def timed(self) -> bool:
        """Whether the labels are dates or times of day, of which each path may have its own."""
        return self.labels.dtype.kind in "Mm"

    @property
    def numbers_hours(self) -> bool:
        return self.labels.dtype.kind == "i" and (self.labels.min(), self.labels.max()) == (0, 23)

    @property
    def clock(self) -> np.ndarray | None:
        """Each row's time of day, if that is all that the labels tell."""
        if self.numbers_hours:
            return self.labels * HOUR
        return self.labels if self.labels.dtype.kind == "m" else None

    @property
    def gap_advice(self) -> str:
        """The end of an error about a lost or repeated row, if digits or a clock change could be the cause."""
        if self.labels.dtype.kind in "if" and self.labels.min() >= 100:
            return ". If these numbers are dates, give their form instead, such as date_format='%Y%m' or '%G%V'"
        clock = time_of_day(self.labels) if self.dated else self.clock
        is_local = self.offsets is not None and self.offsets.any()
        if is_local or clock is None or (clock == clock[0]).all():
            return ""
        return ". If a clock change is the cause, pass the zone, such as timezone='Europe/Berlin'"


def stage_labels(labels: np.ndarray) -> np.ndarray | None:
    """What all paths have in common at each stage, from their rows' labels `(N, T + 1)`, if it tells stages apart."""
    if labels.dtype.kind == "O":  # names were matched already, and may be spelt in several ways
        return labels[0]
    if labels.dtype.kind == "m":
        return as_objects(map(_clock_name, labels[0])) if _tells_stages(labels) else None
    if labels.dtype.kind != "M":
        return as_objects(labels[0].tolist()) if _tells_stages(labels) else None
    times = pd.DatetimeIndex(labels.ravel())
    months, weekdays = (part.to_numpy().reshape(labels.shape) for part in (times.month - 1, times.day_of_week))
    days = (times[1] - times[0]).days
    if days == 0 and _tells_stages(time_of_day(labels)):
        return stage_labels(time_of_day(labels))
    if days == 0 and _tells_stages(weekdays * DAY + time_of_day(labels)):
        clocks = map(_clock_name, time_of_day(labels[0]))
        return as_objects(f"{SHORT_WEEKDAYS[day]} {clock}" for day, clock in zip(weekdays[0], clocks, strict=True))
    if days == 1 and _tells_stages(weekdays):
        return as_objects(SHORT_WEEKDAYS)[weekdays[0]]
    if (
        days == 7
        and labels.shape[1] == 52
        and _tells_stages(weeks := times.isocalendar().week.to_numpy(int).reshape(-1, 52))
    ):
        return as_objects(f"week {week}" for week in weeks[0])
    if days >= 28 and _tells_stages(months):
        return as_objects(SHORT_MONTHS)[months[0]]
    return as_objects(labels[0].tolist()) if len(labels) > 1 and _tells_stages(labels) else None


def _tells_stages(values: np.ndarray) -> bool:
    return bool((values == values[0]).all()) and len(np.unique(values[0])) == values.shape[1]


def _clock_name(since_midnight: np.timedelta64) -> str:
    return (pd.Timestamp(0) + since_midnight).time().isoformat().removesuffix(":00")


@dataclass(frozen=True)
class Key:
    """The distinct values of a key column."""

    table: Table
    column: str
    values: list[Any]
    codes: IntArray  # row r holds values[codes[r]]

    @classmethod
    def of(cls, table: Table, column: str) -> Key:
        codes, values = pd.factorize(table.cells[column])
        if (codes < 0).any():
            raise table.error(int(codes.argmin()), column, "is empty; fill it in, or delete the row if it is no data")
        return cls(table, column, list(values), codes)

    def error(self, code: int, problem: str) -> DataError:
        return self.table.error(int((self.codes == code).argmax()), self.column, problem)


def rank_paths(key: Key, date_format: str | None) -> tuple[IntArray, np.ndarray]:
    """Each row's path and each path's label: by value, by date, or else alphabetically with "run 2" before "run 10"."""
    places: list[Any] = _numbers(key.values)
    if None not in places:
        labels = np.array(places)
    elif dates := _path_dates(key, date_format):
        places, labels = dates, wall_times(dates).astype("datetime64[s]")
    else:
        places, labels = [_natural(value) for value in key.values], as_objects(map(label, key.values))
        if len(labels) > 1 and all(map(_UNCLEAR_DATE.fullmatch, labels)):
            warn(str(key.error(0, "is no clear date, so paths are sorted as text; give its form with date_format=")))
    rank = {place: i for i, place in enumerate(sorted(set(places)))}
    ranks = np.array([rank[place] for place in places])
    return ranks[key.codes], labels[np.unique(ranks, return_index=True)[1]]


def _path_dates(key: Key, date_format: str | None) -> list[pd.Timestamp] | None:
    if date_format:
        with suppress(DataError):  # the format is the stage column's
            return parse_dates(key.values, date_format, key.error)
    is_dated = all(map(looks_like_date, key.values)) and not all(map(_spans_two_years, key.values))
    return parse_dates(key.values, None, key.error) if is_dated else None


def _spans_two_years(value: Any) -> bool:
    """Such as the water year "2001/02"."""
    match = re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", label(value))
    return match is not None and (int(match[1]) + 1) % 100 == int(match[2])


def listed_timeline(key: Key, order: Sequence[Any]) -> Timeline:
    """Stages in the order that the user gave."""

    def spelling(value: Any) -> Any:
        number = _number(value)
        return fold(value).removesuffix(" 00:00:00") if number is None else number

    position = {spelling(value): i for i, value in enumerate(order)}
    if isinstance(order, str) or len(position) != len(order):
        raise DataError(f"order= must list each stage once, but is {order!r}")
    for code, value in enumerate(key.values):
        if spelling(value) not in position:
            raise key.error(code, "is not in order=; add it there, or correct the cell")
    ticks = np.array([position[spelling(value)] for value in key.values])[key.codes]
    return Timeline(ticks, as_objects(order)[ticks])


def infer_timeline(key: Key, groups: IntArray, date_format: str | None, advice: str) -> Timeline:
    """Read labels as numbers, dates, names of months or days, or numbered names such as "week 3"."""
    values = key.values
    if _number(values[0]) is None and all(map(looks_like_date, values[:99])):  # spares a long series the other readings
        return _dated_timeline(key, groups, date_format)
    if label(values[0]).isdecimal() and are_dates(values):
        with suppress(DataError):
            return _dated_timeline(key, groups, date_format)
    kinds: dict[str, list[Any]] = {
        "number": _numbers(values),
        **{cycle: [_place_in(cycle, value) for value in values] for cycle in _CYCLES},
        "numbered": _numbered(values),
    }
    kind, places = min(kinds.items(), key=lambda entry: entry[1].count(None))
    recognised = len(values) - places.count(None)
    # "2024.10" is a number too, but "2024-10" and "Jan 2024" are only dates.
    dates = sum(looks_like_date(v) for v, number in zip(values, kinds["number"], strict=True) if number is None)
    if date_format or (dates and dates >= recognised):
        try:
            return _dated_timeline(key, groups, date_format)
        except DataError:
            if recognised < len(values) or dates or len(set(groups)) == 1:
                raise  # otherwise the format is the path column's
    if None in places:
        problem = f"has no clear place in time among the other labels; correct it, or {advice}"
        raise key.error(places.index(None), problem)
    for code, place in enumerate(places):
        if abs(place) >= (2**62 if isinstance(place, int) else 2**42):
            raise key.error(code, "is too large to be a stage or a time; correct it")
    labels = np.array(places) if kind == "number" else as_objects(map(label, values))
    return Timeline(_whole_ticks(np.array(places))[key.codes], labels[key.codes], cyclic=kind in _CYCLES)


def _dated_timeline(key: Key, groups: IntArray, date_format: str | None) -> Timeline:
    dates = parse_dates(key.values, date_format, key.error)
    times = wall_times(dates)[key.codes]
    if all(is_clock(value, date_format) for value in key.values):
        return Timeline(times.astype(np.int64), times - times.min().astype("datetime64[D]"))  # 24:00 stays last
    offsets = np.array([date.utcoffset() for date in dates], "timedelta64[ms]")[key.codes] if dates[0].tzinfo else None
    return Timeline.of_times(times, groups, offsets)


def successive_rows(key: Key, timeline: Timeline, groups: IntArray) -> tuple[IntArray, IntArray]:
    """The `neighbours` in a timeline, where a repeated row is an error."""
    ticks = timeline.ticks
    earlier, later = neighbours(ticks, groups)
    if (repeated := ticks[later] == ticks[earlier]).any():
        i = repeated.argmax()
        problem = f"repeats {key.table.describe(earlier[i])}; delete or correct one{timeline.gap_advice}"
        raise key.table.error(later[i], key.column, problem)
    return earlier, later


def count_steps(key: Key, timeline: Timeline, groups: IntArray, advice: str) -> IntArray:
    """How many usual steps each row lies after the first row of its group."""
    table, ticks = key.table, timeline.ticks
    earlier, later = successive_rows(key, timeline, groups)
    distance = ticks[later] - ticks[earlier]
    if not len(distance):
        return np.zeros_like(ticks)
    step = usual_step(distance)
    if (distance % step).any():
        i = (distance % step != 0).argmax()
        problem = f"is not a whole number of the usual steps after {table.describe(earlier[i])}"
        raise table.error(later[i], key.column, f"{problem}; correct it, {advice}{timeline.gap_advice}")
    return (ticks - pd.Series(ticks).groupby(groups).transform("min").to_numpy()) // step


def _whole_ticks(places: np.ndarray) -> IntArray:
    """Fractions such as thirds, or hours as parts of a day, are written rounded, so count their steps."""
    distinct, position = np.unique(places, return_inverse=True)
    if places.dtype.kind == "i" or len(distinct) == 1:
        return places.astype(np.int64)
    steps = np.diff(distinct) / np.diff(distinct).min()
    if steps.max() < 1e9 and np.abs(steps - steps.round()).max() < 0.05:
        return np.r_[0, steps.round().cumsum()].astype(np.int64)[position]
    return (places / np.abs(places).max() * 2**52).round().astype(np.int64)


def _numbers(values: Sequence[Any]) -> list[int | float | None]:
    """Labels as numbers. Where bare counts pass from "999" to "1.000", the mark stands between thousands."""
    if "999" in values:
        values = [re.sub(r"[.,](?=\d{3}\b)", "", value) if isinstance(value, str) else value for value in values]
    return [_number(value) for value in values]


def _number(value: Any) -> int | float | None:
    if isinstance(value, int | np.integer) or (isinstance(value, str) and re.fullmatch(r"[-+]?\d{1,40}", value)):
        return int(value)  # long identifiers would collide as floats
    number = next(iter(readings(value).values()), None)
    return int(number) if number is not None and number.is_integer() else number


def _natural(value: Any) -> tuple[Any, ...]:
    parts = re.split(r"(\d{1,40})", fold(value))
    return tuple(int(part) if i % 2 else part for i, part in enumerate(parts)), fold(value)


def _place_in(cycle: str, value: Any) -> int | None:
    text = fold(value)
    return next((i for i, name in enumerate(cycle.split()) if len(text) >= 3 and name.startswith(text)), None)


def _numbered(values: Sequence[Any]) -> list[int | None]:
    """The numbers of labels that differ only in them. A month with a number ("Jan-24") is an unclear date."""
    matches = [re.fullmatch(r"([^\W\d]+)[ -]?(\d{1,9})", label(value).casefold()) for value in values]
    stem = next((match[1] for match in matches if match and _place_in(_CYCLES[0], match[1]) is None), None)
    return [int(match[2]) if match and match[1] == stem else None for match in matches]

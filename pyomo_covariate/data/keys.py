"""Put the labels of paths, stages and times in order, whatever order the rows are in."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.covariates import fold, label
from pyomo_covariate.data.dates import calendar_ticks, looks_like_date, parse_dates
from pyomo_covariate.data.numerals import readings
from pyomo_covariate.data.table import Table
from pyomo_covariate.errors import DataError

# Spelt out, because the names in `calendar` change with the locale.
_CYCLES = [
    "january february march april may june july august september october november december",
    "monday tuesday wednesday thursday friday saturday sunday",
]


@dataclass(frozen=True)
class Labels:
    """The distinct values of a key column."""

    table: Table
    column: str
    values: list[Any]
    codes: IntArray  # row r holds values[codes[r]]

    @classmethod
    def of(cls, table: Table, column: str) -> "Labels":
        codes, values = pd.factorize(table.cells[column])
        if (codes < 0).any():
            raise table.error(int(codes.argmin()), column, "is empty; fill it in, or delete the row if it is no data")
        return cls(table, column, list(values), codes)

    def error(self, code: int, problem: str) -> DataError:
        return self.table.error(int((self.codes == code).argmax()), self.column, problem)


@dataclass(frozen=True)
class Timeline:
    """Each row's place in time, as a whole number of some unit."""

    ticks: IntArray
    dated: bool = False  # if so, each path may have its own dates
    cyclic: bool = False  # names of months or days, which do not say where the cycle starts


def rank_paths(labels: Labels, date_format: str | None) -> IntArray:
    """Number each row's path: by value, by date, or else alphabetically with "run 2" before "run 10"."""
    keys: list[Any] = _numbers(labels.values)
    if None in keys:
        keys = [_natural(value) for value in labels.values]
        if date_format:
            try:
                keys = parse_dates(labels.values, date_format, labels.error)
            except DataError:  # the format is the stage column's
                date_format = None
        if not date_format and all(map(looks_like_date, labels.values)):
            keys = parse_dates(labels.values, None, labels.error)
    rank = {key: i for i, key in enumerate(sorted(set(keys)))}
    return np.array([rank[key] for key in keys])[labels.codes]


def listed_timeline(labels: Labels, order: Sequence[Any]) -> Timeline:
    """Stages in the order that the user gave."""

    def key(value: Any) -> Any:
        number = _number(value)
        return fold(value).removesuffix(" 00:00:00") if number is None else number

    position = {key(value): i for i, value in enumerate(order)}
    if isinstance(order, str) or len(position) != len(order):
        raise DataError(f"order= must list each stage once, but is {order!r}")
    for code, value in enumerate(labels.values):
        if key(value) not in position:
            raise labels.error(code, "is not in order=; add it there, or correct the cell")
    return Timeline(np.array([position[key(value)] for value in labels.values])[labels.codes])


def infer_timeline(labels: Labels, groups: IntArray, date_format: str | None, advice: str) -> Timeline:
    """Read labels as numbers, dates, names of months or days, or numbered names such as "week 3"."""
    values = labels.values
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
            return Timeline(calendar_ticks(parse_dates(values, date_format, labels.error), labels.codes, groups), True)
        except DataError:
            if recognised < len(values) or dates or len(set(groups)) == 1:
                raise  # otherwise the format is the path column's
    if None in places:
        problem = f"has no clear place in time among the other labels; correct it, or {advice}"
        raise labels.error(places.index(None), problem)
    for code, place in enumerate(places):
        if abs(place) >= (2**62 if isinstance(place, int) else 2**42):
            raise labels.error(code, "is too large to be a stage or a time; correct it")
    return Timeline(_whole_ticks(np.array(places))[labels.codes], cyclic=kind in _CYCLES)


def successive_rows(labels: Labels, ticks: IntArray, groups: IntArray) -> tuple[IntArray, IntArray]:
    """The earlier and later row of each pair that follow one another in a group. A repeated row is an error."""
    by_time = np.lexsort((ticks, groups))
    within = np.diff(groups[by_time]) == 0
    earlier, later = by_time[:-1][within], by_time[1:][within]
    if (repeated := ticks[later] == ticks[earlier]).any():
        i = repeated.argmax()
        problem = f"repeats {labels.table.describe(earlier[i])}; delete or correct one"
        raise labels.table.error(later[i], labels.column, problem)
    return earlier, later


def count_steps(labels: Labels, ticks: IntArray, groups: IntArray, advice: str) -> IntArray:
    """How many usual steps each row lies after the first row of its group."""
    table, (earlier, later) = labels.table, successive_rows(labels, ticks, groups)
    distance = ticks[later] - ticks[earlier]
    if not len(distance):
        return np.zeros_like(ticks)
    distances, counts = np.unique(distance, return_counts=True)
    step = distances[counts.argmax()]
    if not (distances % distances[0]).any() and 3 * counts[0] >= counts.max():
        step = distances[0]  # with many gaps, the commonest distance is longer than the step
    if (distance % step).any():
        i = (distance % step != 0).argmax()
        problem = f"is not a whole number of the usual steps after {table.describe(earlier[i])}"
        raise table.error(later[i], labels.column, f"{problem}; correct it, or {advice}")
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

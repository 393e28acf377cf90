"""One long series with its rows in time order."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.covariates import Rows
from pyomo_covariate.data.spacing import Spacing, spacing_of
from pyomo_covariate.data.tables.columns import Columns, Request, column_names
from pyomo_covariate.data.tables.dates import (
    HOUR,
    date_readings,
    dates_in,
    joined_time,
    origin_of,
    parse_dates,
    wall_times,
)
from pyomo_covariate.data.tables.sources import Source, read_table
from pyomo_covariate.data.tables.table import INDEX, NO_ROW, Table, frame_cells
from pyomo_covariate.data.time.clocks import PrefersElapsed, follow_clocks
from pyomo_covariate.data.time.timeline import Key, count_steps, infer_timeline
from pyomo_covariate.errors import DataError, warn

FORMAT_ADVICE = "give the form of dates with date_format="
_AS_THEY_COME = "The rows are taken as they come"


@dataclass(frozen=True)
class OrderedTable:
    """A sorted table, and the time of each row."""

    table: Table
    ticks: IntArray  # usual steps since the first row
    labels: np.ndarray  # as in a `Timeline`, or the ticks if there is no time column
    gap_advice: str = ""
    spacing: Spacing | None = None  # of dates
    offsets: np.ndarray | None = None  # as in a `Timeline`

    def rows_at(self, ticks: IntArray) -> IntArray:
        """The row at each tick, or `NO_ROW`."""
        nearest = np.searchsorted(self.ticks, ticks).clip(max=len(self.ticks) - 1)
        return np.where(self.ticks[nearest] == ticks, nearest, NO_ROW)

    def refuse_gaps(self, advice: str, stop: int | None = None) -> None:
        """Raise an error at the first gap among the rows before `stop`."""
        missing = np.diff(self.ticks[:stop]) - 1
        if missing.any():
            row = int(np.flatnonzero(missing)[0])
            problem = f"comes after a gap of {missing[row]} row(s) since {self.table.describe(row)}; fill it, {advice}"
            raise self.table.error(row + 1, self.table.keys["time"], problem + self.gap_advice)


def read_in_order(
    source: Source,
    time: Columns | None,
    request: Request,
    timezone: str | None,
    date_format: str | None,
    encoding: str | None,
    sheet: str | None,
    prefers_elapsed: PrefersElapsed | None = None,
) -> OrderedTable:
    parts = [] if time is None else column_names(time if isinstance(time, list) else [time], "time")
    table = read_table(source, [*parts, *request.columns], encoding=encoding, sheet=sheet)

    def by(column: str, cells: np.ndarray) -> OrderedTable:
        keyed = replace(table, cells={**table.cells, column: cells}, keys={"time": column})
        return _in_time_order(keyed.take(~table.blank), timezone, date_format, prefers_elapsed)

    if parts:
        return by(" and ".join(parts), joined_cells(table, parts))
    if isinstance(index := getattr(source, "index", None), pd.DatetimeIndex | pd.PeriodIndex):
        return by(INDEX, frame_cells(index))
    if INDEX not in table.dates:
        _warn_if_unsorted(table, date_format)
    else:
        try:
            ordered = by(INDEX, frame_cells(table.dates[INDEX]))
            if not request.drop:
                ordered.refuse_gaps("or pass incomplete='drop'")
            return ordered
        except DataError as error:  # the user may not have meant this index as the time
            warn(f"{error}. {_AS_THEY_COME}; if that is meant, use reset_index(drop=True)")
    if timezone is not None:
        raise DataError("timezone= needs dates to find the clock changes; name their column with time=")
    # With no times to go by, an empty row in the middle may be a lost record, so it keeps its place.
    filled = np.flatnonzero(~table.blank)
    table = table.take(slice(filled[0], filled[-1] + 1))
    return OrderedTable(table, np.arange(len(table)), np.arange(len(table)))


def rows_in_index(index: pd.Index, title: str) -> Rows | None:
    """Where the rows of a pandas object lie in time, if its index holds dates. They are never moved."""
    dates = dates_in(index)
    if dates is None:
        return None
    advice = "read_series sorts times, finds gaps and handles clock changes; or use reset_index(drop=True)"
    uneven = DataError(f"the times in the index of {title} do not rise in even steps. {advice}")

    def blame(row: int, problem: str) -> DataError:
        return DataError(f"row {row} of {title}: its index {dates[row]!r} {problem} in read_series")

    times = None
    try:
        if isinstance(dates, pd.DatetimeIndex):
            times = dates.tz_localize(None).to_numpy("datetime64[s]")
        elif not dates.hasnans:
            times = wall_times(parse_dates(dates.tolist(), None, blame)).astype("datetime64[s]")
        if times is None or not (times[1:] > times[:-1]).all() or np.isnat(times).any():
            raise uneven
        spacing = spacing_of(times)
        if (np.diff(spacing.elapsed(times)) % spacing.step).any():
            raise uneven
    except DataError as error:
        if isinstance(dates, pd.DatetimeIndex) or (times is not None and (times[1:] < times[:-1]).any()):
            raise
        warn(f"{error}. {_AS_THEY_COME}")
        return None
    return Rows(spacing.count(times), times, spacing, origin_of(dates, times))


def joined_cells(table: Table, columns: Sequence[str]) -> np.ndarray:
    if len(columns) == 1:
        return table.cells[columns[0]]
    rows: Any = zip(*(table.cells[column] for column in columns), strict=True)
    return np.array([None if any(map(pd.isna, row)) else joined_time(row, columns[1]) for row in rows], dtype=object)


def _warn_if_unsorted(table: Table, date_format: str | None) -> None:
    """Many exports put the newest row first, where a lag would see the future."""
    unsorted = []
    for column, cells in table.dates.items():
        with suppress(DataError):
            readings = date_readings(list(cells), date_format, lambda _, problem: DataError(problem)).values()
            if any(_rises(wall_times(dates)) for dates in readings):
                return
            unsorted.append(column)
    if unsorted:
        warn(f"{table.origin}: its dates are not in order. {_AS_THEY_COME}; to sort them, pass time={unsorted[0]!r}")


def _warn_if_wrapped(table: Table, ticks: IntArray) -> None:
    """A water year or a gas day runs on past the calendar's, so its later rows seem to come a whole cycle earlier."""
    steps = np.diff(ticks)
    falls, leaps = np.unique(steps[steps < 0]), np.unique(steps[steps > 1])
    if len(falls) == 1 and (steps == 1).any() and leaps.tolist() == [2 - falls[0]] and falls[0] < -1:
        warn(
            f"{table.origin}: {table.describe(int(steps.argmin()) + 1)} seems to come {-falls[0]} rows before the row "
            "above it, and is sorted so. If the year or day does not begin when the calendar's does, as a water year "
            "or a gas day, give the calendar's dates"
        )


def _rises(times: np.ndarray) -> bool:
    """But for the hour by which clocks go back."""
    return bool((times >= np.maximum.accumulate(times) - HOUR).all())


def _in_time_order(
    table: Table, timezone: str | None, date_format: str | None, prefers_elapsed: PrefersElapsed | None
) -> OrderedTable:
    key, one_group = Key.of(table, table.keys["time"]), np.zeros(len(table), dtype=np.int64)
    timeline = infer_timeline(key, one_group, date_format, FORMAT_ADVICE)
    kept, timeline = follow_clocks(key, timeline, one_group, timezone, prefers_elapsed)
    key = replace(key, table=table.take(kept), codes=key.codes[kept])
    ticks = count_steps(key, timeline, one_group[kept], f"resample uneven readings with pandas, or {FORMAT_ADVICE}")
    _warn_if_wrapped(key.table, ticks)
    by_time = np.argsort(ticks)
    labels = timeline.labels.astype("datetime64[s]") if timeline.dated else timeline.labels
    offsets = None if timeline.offsets is None else timeline.offsets[by_time]
    return OrderedTable(
        key.table.take(by_time), ticks[by_time], labels[by_time], timeline.gap_advice, timeline.spacing, offsets
    )

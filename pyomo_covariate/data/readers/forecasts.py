"""An archive of forecasts as what each row of a series knew of the rows to come."""

from dataclasses import replace
from datetime import tzinfo
from typing import Any, Literal

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.checks import whole_number
from pyomo_covariate.data.catalog import catalog_of
from pyomo_covariate.data.covariates import Rows, label, rows_of
from pyomo_covariate.data.labelled import Axis, values_along
from pyomo_covariate.data.readers.many import Keys
from pyomo_covariate.data.spacing import Spacing
from pyomo_covariate.data.tables.columns import Request, Uncertains, empty_cells
from pyomo_covariate.data.tables.dates import dates_in
from pyomo_covariate.data.tables.numerals import parse_numbers
from pyomo_covariate.data.tables.sources import Source, read_table
from pyomo_covariate.data.tables.table import Table, check_size, show
from pyomo_covariate.data.time.archive import Archive, Placed
from pyomo_covariate.data.time.clocks import instants, zone_of
from pyomo_covariate.data.time.ordering import rows_in_index
from pyomo_covariate.errors import DataError

_CELLS_AT_ONCE = 1_000_000


def read_forecasts(
    source: Source,
    *,
    issued: str,
    time: str,
    uncertain: Uncertains,
    like: Any,
    horizon: int | None = None,
    timezone: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> dict[str, FloatArray]:
    """Read an archive of forecasts, with one row for each time of issue and time forecast, in any order.

    `F[name][r, h]` is the latest forecast issued at or before the time of row `r`, of the time `h + 1` steps after
    that row. It is NaN where there is none. An empty cell says nothing, so an older forecast in its column stands.
    Forecasts of a time that is not after their issue are ignored. So are those of a time that never has a row, such
    as a Sunday among working days.

    A date with no hour counts from 00:00, so a forecast stamped with its day alone reaches all of that day's rows.
    If it came out later in the day, add the hour.

    Args:
        source: A DataFrame, or the name of a CSV, xlsx or Parquet file.
        issued: The column that says when each forecast became known.
        time: The column that says which time it is of.
        uncertain: As for `read_paths`.
        like: The rows to read for: `X` or an entry of `Y` from `read_series`, a slice such as `X[-1:]`, or a pandas
            object with two or more dates as its index. Its steps are those of the forecasts. If it holds many series,
            the archive needs their columns `by` too.
        horizon: The number of steps `H`. By default, as far as any row's forecasts reach. The hour that the
            clocks skip is a step too, which repeats the forecast of the step before it.
        timezone: As for `read_series`. By default, the zone that `like` was read with, or that of its index. An issue
            in the repeated hour counts as its second copy, unless an offset or a first copy in a sorted table tells.
        decimal: As for `read_paths`.
        date_format: As for `read_paths`.
        encoding: As for `read_paths`.
        sheet: As for `read_paths`.

    Returns:
        A dict of arrays of shape `(n, H)`, or `(n, H, size)` for a list of columns, where `like` has `n` rows. They
            remember their times and columns.

    Raises:
        DataError: If times fall between the rows' steps, a forecast has two values, or none reaches any row.
    """
    request = Request.of((), uncertain, (), "raise", decimal)
    horizon = None if horizon is None else whole_number(horizon, "horizon")
    ticks, times, spacing = _rows_of(like)
    zone, catalog = _zone_of(like, times, timezone), catalog_of(like)
    by = catalog.by if catalog else ()
    keys = {**dict(zip(by, by, strict=True)), "issued": label(issued), "time": label(time)}
    table = read_table(source, [*keys.values(), *request.columns], encoding=encoding, sheet=sheet)
    table = replace(table, keys=keys).take(~table.blank)
    archive = Archive.read(table, zone, date_format)
    filled = {column: np.flatnonzero(~empty_cells(table, column, request)) for column in request.columns}
    numbers = parse_numbers(table, filled, decimal, dict.fromkeys(filled, "correct it, or leave the cell empty"))
    is_said, parts, leads = np.any([~np.isnan(own) for own in numbers.values()], axis=0), [], np.zeros(len(table), int)
    for rows, sources in _by_series(table, like):
        if (is_early := np.diff(steps := ticks[rows] - ticks[rows[0]]) <= 0).any():
            row = rows[is_early.argmax() + 1]
            raise DataError(f"row {row} of like= is not later than the row before; keep them in order")
        placed = archive.take(sources).place(steps, times[rows], spacing)
        parts.append((rows, steps, placed := placed._replace(source=sources[placed.source])))
        np.maximum.at(leads, placed.source, (placed.target - steps[placed.first]) * is_said[placed.source])
    if not leads.any():
        raise DataError(
            f"{table.origin}: no forecast reaches a row of like=. The rows are of {_span(times)}, and the forecasts "
            f"were issued {_span(archive.issued.wall)}, for {_span(archive.time.wall)}; give an archive that has "
            "values for the times after these rows, or check date_format="
        )
    furthest = f"{table.describe(int(leads.argmax()))} looks {leads.max():,} steps ahead"
    horizon = horizon or int(leads.max())
    cells = len(ticks) * horizon * len(request.outcomes)
    check_size(cells, f"{table.origin}: the forecasts", f"{furthest}, so pass a horizon= of fewer than {horizon:,}")

    def latest(column: str) -> FloatArray:
        found = np.full((len(ticks), horizon), np.nan)
        for rows, steps, placed in parts:
            _refuse_two_values(table, column, numbers[column], placed)
            found[rows] = _latest(numbers[column], placed, steps, horizon)
        return found

    return request.by_uncertain(latest, {"paths": Axis(0, times), **Rows(ticks, times, spacing).axes(slice(None))})


def _by_series(table: Table, like: Any) -> list[tuple[IntArray, IntArray]]:
    """For each series that both hold, its rows in `like` and in the archive."""
    catalog, series = catalog_of(like), values_along(like, "series")
    if catalog is None or series is None:
        return [(np.arange(len(like)), np.arange(len(table)))]
    keys = Keys.of(table, catalog.by)
    theirs = np.array([catalog.positions.get(key, -1) for key in keys.distinct])[keys.codes]
    ours, archived = (pd.Series(codes).groupby(codes).indices for codes in (series, theirs))
    if not archived.keys() & ours.keys():
        raise DataError(f"{table.origin} has none of the series of like=, such as {catalog.describe(series[0])}")
    return [(rows, archived[each]) for each, rows in ours.items() if each in archived]


def _rows_of(like: Any) -> tuple[IntArray, np.ndarray, Spacing]:
    rows = rows_of(like, many=True)
    if isinstance(like, pd.DataFrame | pd.Series):
        if len(like) < 2:  # which tell no step
            raise DataError("like= needs two or more rows to tell their step; or pass X[-1:] of read_series' X")
        rows = rows_in_index(like.index, "like=")
    if rows is None or rows.times is None or rows.spacing is None:
        raise DataError(
            "like= has no rows with dates; pass the X of read_series(..., time=...), a slice of it such as X[-1:], "
            "or a pandas object with dates as its index"
        )
    return rows.ticks, rows.times, rows.spacing


def _zone_of(like: Any, times: np.ndarray, timezone: str | None) -> tzinfo | None:
    own: tzinfo | None = None
    if (zones := values_along(like, "zone")) is not None:
        own = zone_of(zones[0])
    elif isinstance(like, pd.DataFrame | pd.Series):
        own = getattr(dates_in(like.index), "tz", None)
    if timezone is None:
        return own
    zone = zone_of(timezone)
    early, late = instants(times, zone)
    if own is not None:
        differs = ~np.isnat(early) & (instants(times, own)[0] != early)
    elif (offsets := values_along(like, "offsets")) is not None:
        differs = (times - offsets < early) | (times - offsets > late)
    else:
        return zone
    if differs.any():
        raise DataError(
            f"timezone={timezone!r} is not the zone of row {differs.argmax()} of like=; give read_series the same "
            "timezone=, and if the archive's times are in another zone than the rows, give them their offsets"
        )
    return zone


def _span(times: np.ndarray) -> str:
    return " to ".join(show(pd.Timestamp(time)) for time in np.unique([times.min(), times.max()]))


def _refuse_two_values(table: Table, column: str, values: FloatArray, placed: Placed) -> None:
    is_said = ~np.isnan(values[placed.source])
    rows, forecasts = placed.source[is_said], np.cumsum(~placed.repeats)[is_said]
    if (differs := (np.diff(forecasts) == 0) & (np.diff(values[rows]) != 0)).any():
        one, other = rows[differs.argmax() :][:2]
        problem = f"differs from {show(table.cells[column][one])!r} in {table.describe(one)}; delete or correct one"
        advice = "If a clock change is the cause, give the times their offsets, or sort the rows and pass timezone="
        raise table.error(other, column, f"{problem}. {advice}")


def _latest(values: FloatArray, placed: Placed, steps: IntArray, horizon: int) -> FloatArray:
    """For each row and lead, the last forecast of that target among those that the row has seen."""
    count, is_said = len(steps), ~np.isnan(values[placed.source])
    # A first entry that is no row's target gives every search something to find.
    target, said = np.r_[0, placed.target[is_said]], np.r_[np.nan, values[placed.source[is_said]]]
    keys = target * count + np.r_[0, placed.first[is_said]]
    latest = np.empty((count, horizon))
    for rows in np.array_split(np.arange(count)[:, None], latest.size // _CELLS_AT_ONCE + 1):
        wanted = steps[rows] + np.arange(1, horizon + 1)
        found = np.searchsorted(keys, wanted * count + rows, "right") - 1
        latest[rows[:, 0]] = np.where(target[found] == wanted, said[found], np.nan)
    return latest

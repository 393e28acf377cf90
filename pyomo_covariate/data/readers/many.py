"""Many series from one long table, or from wide ones with a column for each time."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.catalog import Catalog, describe_key
from pyomo_covariate.data.covariates import Covariates, Rows, fold, label, name_as_text
from pyomo_covariate.data.labelled import Axis, as_objects
from pyomo_covariate.data.readers.assembly import XY
from pyomo_covariate.data.readers.features import (
    Grid,
    Recipe,
    complete_censored,
    encoding_for,
    make_features,
    side_by_side,
)
from pyomo_covariate.data.spacing import usual_step
from pyomo_covariate.data.tables.columns import ParsedCells, Request, column_names, empty_cells, is_among
from pyomo_covariate.data.tables.dates import looks_like_date, origin_of
from pyomo_covariate.data.tables.numerals import looks_numeric, parse_numbers, readings
from pyomo_covariate.data.tables.table import NO_ROW, Table, check_size, is_empty
from pyomo_covariate.data.time.clocks import follow_clocks
from pyomo_covariate.data.time.ordering import FORMAT_ADVICE, joined_cells
from pyomo_covariate.data.time.timeline import Key, Timeline, infer_timeline, successive_rows
from pyomo_covariate.errors import DataError, warn

_TIME = "(time)"
Reader = Callable[[Any, Sequence[str]], Table]  # of some columns of a source


class Keys(NamedTuple):
    """The series of a table, in the order of their first rows."""

    distinct: list[tuple[str, ...]]
    codes: IntArray  # of each row

    @classmethod
    def of(cls, table: Table, by: Sequence[str]) -> Keys:
        keys = [Key.of(table, column) for column in by]
        texts = [as_objects(map(_key_text, key.values))[key.codes] for key in keys]
        codes, distinct = pd.MultiIndex.from_arrays(texts).factorize()
        return cls(list(distinct), codes.astype(np.int64))

    @classmethod
    def one_row_each(cls, table: Table, by: Sequence[str]) -> Keys:
        keys = cls.of(table, by)
        if len(keys.distinct) < len(table):
            row = int((keys.codes != np.arange(len(table))).argmax())
            raise DataError(
                f"{table.origin}: rows {table.row_names[keys.codes[row]]} and {table.row_names[row]} are both of "
                f"{describe_key(by, keys.distinct[keys.codes[row]])}; delete one, or add the column that tells them "
                "apart to by="
            )
        return keys


def _key_text(value: Any) -> str:
    """A column of numbers that once had an empty cell is often saved as 7.0."""
    return re.sub(r"^(\d+)\.0$", r"\1", name_as_text(value))


def read_many(
    source: Any,
    read: Reader,
    by: list[str],
    time: Any,
    attributes: Any,
    categorical: list[str],
    request: Request,
    recipe: Recipe,
    timezone: str | None,
    date_format: str | None,
) -> XY:
    """The rows come series by series, each in the order of time."""
    is_table = isinstance(attributes, pd.DataFrame | pd.Series | os.PathLike)
    is_table = is_table or (isinstance(attributes, str) and bool(os.path.splitext(attributes)[1]))
    fixed = [] if is_table else column_names(attributes, "attributes")
    quantities = list(dict.fromkeys([*request.columns, *recipe.censored.values()]))
    if time is None:
        table = _from_wide(source, read, by, fixed, quantities, request, recipe, date_format)
    else:
        parts = column_names(time if isinstance(time, list) else [time], "time")
        table = _without_blanks(read(source, [*by, *parts, *quantities, *fixed]))
        name = " and ".join(parts)
        table = replace(table, cells={**table.cells, name: joined_cells(table, parts)}, keys={"time": name})
    table = replace(table, keys={**dict(zip(by, by, strict=True)), **table.keys})
    keys = Keys.of(table, by)
    grid, places = _in_order(table, keys.codes, timezone, date_format)
    described, own = grid.table, keys._replace(codes=grid.series)
    if is_table:
        fixed = [name for name in read(attributes, by).header if name and not is_among(name, by)]
        described = _without_blanks(read(attributes, [*by, *fixed]))
        if isinstance(attributes, pd.DataFrame | pd.Series):
            described = replace(described, origin="the table of attributes")
        own = Keys.one_row_each(described, by)
    if strays := [name for name in categorical if name not in request.covariates and not is_among(name, fixed + by)]:
        raise DataError(f"categorical= names {strays[0]!r}, which is not among the covariates or attributes")
    ahead = tuple(each.name for each in recipe.shifted if each.shift > 0)
    catalog = Catalog(tuple(by), list(dict.fromkeys(keys.distinct + own.distinct)), {}, ahead)
    _warn_of_spellings(catalog)
    series = np.array([catalog.positions[key] for key in own.distinct])[own.codes]
    found = {
        name: _attribute(described, name, series, catalog, is_among(name, categorical), request.decimal)
        for name in fixed
    }
    return _assemble(grid, places, replace(catalog, attributes=found), request, recipe)


def _assemble(grid: Grid, places: Rows, catalog: Catalog, request: Request, recipe: Recipe) -> XY:
    table, rows = grid.table, np.arange(len(grid.table))
    is_filled = {column: ~empty_cells(table, column, request) for column in request.columns}
    if lacking := [column for column in request.outcomes if not is_filled[column].any()]:
        raise DataError(f"{table.origin}: the uncertain column {lacking[0]!r} holds no values")
    cells = ParsedCells(table, request, {column: np.flatnonzero(own) for column, own in is_filled.items()})
    check_size(len(rows) * sum(len(cells.categories.get(c, [c])) for c, _ in recipe.shifted), "X")
    sources = {}
    for each in recipe.shifted:
        at = grid.rows_after(each.shift)
        sources[each] = np.where(is_filled[each.column][at], at, NO_ROW)
    for column in request.outcomes:
        _warn_of_lost_zeros(grid, column, cells.numbers[column])
    complete_censored(recipe, grid, cells, sources, catalog.describe)
    features = make_features(recipe, grid, cells, sources)
    labels = places.ticks if places.times is None else places.times
    axes = {"paths": Axis(0, labels), **places.axes(rows), **catalog.axes(grid.series)}
    return Covariates(side_by_side(features, len(rows)), encoding_for(features), axes), cells.outcomes(rows, axes)


def _warn_of_spellings(catalog: Catalog) -> None:
    first: dict[tuple[str, ...], int] = {}
    for series, key in enumerate(catalog.keys):
        if (other := first.setdefault(tuple(map(fold, key)), series)) != series:
            warn(f"{catalog.describe(other)} and {catalog.describe(series)} are taken as two; else spell them alike")
            return


def _warn_of_lost_zeros(grid: Grid, column: str, values: np.ndarray) -> None:
    """Many exports of sales have a row only where something was sold."""
    is_known = np.isfinite(values)
    steps = np.diff(grid.ticks[is_known])[np.diff(grid.series[is_known]) == 0]
    if (steps - 1).sum() > 0.05 * len(steps) and not (values == 0).any() and (values == 1).any():
        warn(
            f"{grid.table.origin}: {column!r} is never 0, and is missing {(steps - 1).sum():,} times within series. "
            "Those are taken as unknown. If nothing was sold then, put in the zeros, or the forecasts will be too high"
        )


def _without_blanks(table: Table) -> Table:
    return table.take(~table.blank)


def _in_order(table: Table, series: IntArray, timezone: str | None, date_format: str | None) -> tuple[Grid, Rows]:
    """Where the times are numbers, the ticks of the `Rows` count from the number 0, so that two tables agree."""
    key = Key.of(table, table.keys["time"])
    timeline = infer_timeline(key, series, date_format, FORMAT_ADVICE)
    if timeline.cyclic or (timeline.timed and not timeline.dated):
        raise key.error(0, "does not tell the year or the day; many series need dates, or numbers that count on")
    kept, timeline = follow_clocks(key, timeline, series, timezone, None)
    key, series = replace(key, table=table.take(kept), codes=key.codes[kept]), series[kept]
    ticks = _common_ticks(key, timeline, series)
    order, spacing = np.lexsort((ticks, series)), timeline.spacing
    places, next_times = Rows(ticks[order]), None
    if spacing:
        times = timeline.labels.astype("datetime64[s]")[order]
        places = Rows(ticks[order], times, spacing, origin_of(key.values, times))
        next_times = spacing.after(times) if np.ptp(ticks) else None
    return Grid(key.table.take(order), series[order], places.ticks - ticks.min(), next_times), places


def _common_ticks(key: Key, timeline: Timeline, series: IntArray) -> IntArray:
    earlier, later = successive_rows(key, timeline, series)
    distances = timeline.ticks[later] - timeline.ticks[earlier]
    ticks, rests = np.divmod(timeline.ticks, usual_step(distances) if len(distances) else 1)
    values, first, counts = np.unique(rests, return_index=True, return_counts=True)
    if len(values) > 1:
        problem = (
            f"is not a whole number of the usual steps from {key.table.describe(first[counts.argmax()])}. All series "
            f"must keep to one calendar; correct it, resample them with pandas, or {FORMAT_ADVICE}"
        )
        raise key.table.error(first[counts.argmin()], key.column, problem)
    return ticks


def _attribute(
    table: Table, column: str, series: IntArray, catalog: Catalog, is_category: bool, decimal: str | None
) -> np.ndarray:
    """By series of the catalog. `series` is that of each row of the table."""
    cells, is_category = table.cells[column], is_category or column in table.categorical
    rows = np.flatnonzero(~is_empty(cells, literal=is_category))
    codes, distinct = pd.factorize(cells[rows])
    values: np.ndarray
    if is_category or not any(map(readings, distinct)):
        values, found = as_objects(map(label, distinct))[codes], np.full(len(catalog.keys), None)
    else:
        advice = {column: f"correct it, or pass categorical=[{column!r}] if the column holds categories"}
        values, found = (
            parse_numbers(table, {column: rows}, decimal, advice)[column][rows],
            np.full(len(catalog.keys), np.nan),
        )
    found[series[rows[::-1]]] = values[::-1]
    if (differs := found[series[rows]] != values).any():
        row = rows[differs.argmax()]
        problem = f"differs from an earlier row of {catalog.describe(series[row])}; put what changes in covariates="
        raise table.error(row, column, problem)
    return found


def _from_wide(
    source: Any,
    read: Reader,
    by: list[str],
    fixed: list[str],
    quantities: list[str],
    request: Request,
    recipe: Recipe,
    date_format: str | None,
) -> Table:
    """One long table, with the series of the first uncertain's table, and the times of all."""
    first = request.outcomes[0]
    sources = {label(name): own for name, own in source.items()} if isinstance(source, Mapping) else {first: source}
    if first not in sources:
        raise DataError(f"the dict of wide tables has {list(sources)}, but none for {first!r}")
    header = read(sources[first], by).header
    if not isinstance(source, Mapping) and is_among(first, header):
        raise DataError(f"the table has a column {first!r}, so it is a long one; name its column of times with time=")
    if lacking := [name for name in quantities if name not in sources]:
        raise DataError(
            f"a wide table holds one quantity, but {lacking[0]!r} is needed too. Give a dict from each of {quantities} "
            "to its table; a column that is fixed for each series goes in attributes="
        )
    wide = {name: _read_wide(sources[name], read, by, fixed * (name == first), date_format) for name in quantities}
    main, times = wide[first][0], list(dict.fromkeys(time for _, own in wide.values() for time in own))
    check_size(len(main) * len(times) * len(quantities), main.origin)
    keys, rows = Keys.one_row_each(main, by).distinct, np.repeat(np.arange(len(main)), len(times))

    def lengthened(table: Table, at: IntArray, columns: Sequence[str]) -> Table:
        long = replace(table, cells={name: table.cells[name] for name in columns}).take(at[rows])
        cells = {**long.cells, _TIME: np.tile(as_objects(times), len(main))}
        return replace(long, cells=cells, keys={**dict(zip(by, by, strict=True)), "time": _TIME})

    parts = {}
    for name, (table, own) in wide.items():
        position = {key: row for row, key in enumerate(Keys.one_row_each(table, by).distinct)}
        if absent := [key for key in keys if key not in position]:
            raise DataError(f"for {name!r}, {table.origin} lacks {describe_key(by, absent[0])}; add its row")
        if name in recipe.censored.values() and (unmarked := [time for time in wide[first][1] if time not in own]):
            raise DataError(f"for {name!r}, {table.origin} lacks the column {unmarked[0]!r}; add it")
        at, empty = np.array([position[key] for key in keys]), np.full(len(table), np.nan)
        columns = [table.cells[own[time]] if time in own else empty for time in times]
        if any(column.dtype == object for column in columns):
            columns = [np.where(pd.isna(column), None, column.astype(object)) for column in columns]  # type: ignore[call-overload]
        parts[name] = lengthened(table, at, by)
        parts[name].cells[name] = np.column_stack(columns)[at].ravel()
    long = lengthened(main, np.arange(len(main)), by + fixed)
    return replace(long, cells=long.cells | {name: part.cells[name] for name, part in parts.items()}, parts=parts)


def _read_wide(
    source: Any, read: Reader, by: list[str], fixed: list[str], date_format: str | None
) -> tuple[Table, dict[str, str]]:
    """With the column of each time. Those are the dates in the header, or else the names that end in a number."""
    table = read(source, by)
    names = [name for name in table.header if name and not is_among(name, by + fixed)]
    is_time = [looks_like_date(name) or bool(date_format and looks_numeric(name)) for name in names]
    if not any(is_time):
        is_time = [name[-1].isdecimal() for name in names]
    if sum(is_time) < 2:
        raise DataError(
            f"{table.origin} has no column for each date, as a wide table does; if it has a row for each, name their "
            f"column with time=. Its columns are {list(table.header[:20])}"
        )
    columns = names[is_time.index(True) : len(names) - is_time[::-1].index(True)]  # a slip among them is reported
    return _without_blanks(read(source, [*by, *fixed, *columns])), {name_as_text(name): name for name in columns}

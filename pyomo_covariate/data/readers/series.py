"""One long series, or many, as one row of covariates and outcomes per time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.covariates import Covariates, Rows
from pyomo_covariate.data.labelled import Axis
from pyomo_covariate.data.readers.assembly import XY, list_some
from pyomo_covariate.data.readers.features import (
    Grid,
    Recipe,
    Shifted,
    censored_columns,
    complete_censored,
    encoding_for,
    make_features,
    side_by_side,
)
from pyomo_covariate.data.readers.many import read_many
from pyomo_covariate.data.tables.columns import (
    Columns,
    ParsedCells,
    Request,
    Uncertains,
    column_names,
    empty_cells,
    is_among,
)
from pyomo_covariate.data.tables.dates import origin_of
from pyomo_covariate.data.tables.sources import Source, read_table
from pyomo_covariate.data.tables.table import NO_ROW, check_size
from pyomo_covariate.data.time.ordering import OrderedTable, read_in_order
from pyomo_covariate.errors import DataError, warn

_DROP_ADVICE = "or pass incomplete='drop' to skip the rows that need it"
Counts = Mapping[str, int | Sequence[int]]


def read_series(
    source: Source | Mapping[str, Source],
    *,
    by: Columns = (),
    time: Columns | None = None,
    uncertain: Uncertains,
    censored: str | Mapping[str, Columns] | None = None,
    attributes: Columns | Source = (),
    covariates: Columns = (),
    lags: Counts | None = None,
    means: Counts | None = None,
    seasons: Counts | None = None,
    ahead: Columns = (),
    calendar: Columns = (),
    timezone: str | None = None,
    incomplete: Literal["raise", "drop"] = "raise",
    categorical: Columns = (),
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> XY:
    """Read one series, or many, with a row per time. Row `r` of `X` and of `Y` is known at time `r`.

    The first rows, which lack their lags, are left out. So are rows at the end whose uncertain cells are still
    empty, and with `ahead` the table's last row, which only supplies those values.

    With `by`, every row is kept, series by series, and what is unknown is NaN. Series may start late, end early and
    have gaps. `X.series` and `X.times` tell the rows apart.

    Args:
        source: A DataFrame, or the name of a CSV, xlsx or Parquet file. For wide tables, each of which holds one
            quantity, it may be a dict from the quantity's name to its table.
        by: The columns that name a series.
        time: As for `cut_paths`. With `by`, leave it out for a wide table, which has a column for each date.
        uncertain: As for `read_paths`.
        censored: For an Uncertain, the column that is true where its value is only a lower limit:
            `{"demand": "sold_out"}`. Such a value is replaced by a draw from above it, in `Y` and in the covariates.
        attributes: With `by`, what is fixed for each series: a list of columns, or a table with the columns `by` and
            a row for each series. They fill the model's Uncertains of the same names. The others help the forecast.
        covariates: Columns whose value in the row itself helps to predict the next row.
        lags: For each column, how many rows back to look. `{"demand": [0, 6]}` gives the covariates `demand` and
            `demand_lag6`; in daily rows, the latter is a week before the day to be predicted.
        means: Likewise, rolling means. `{"demand": 7}` gives `demand_mean7`, of this row and the six before.
        seasons: Likewise, lengths of cycles. `{"demand": 7}` gives `demand_season7_next`, the mean of all rows that lie
            whole weeks before the next.
        ahead: Columns that are known in advance. `["holiday"]` gives `holiday_next`, the next row's value.
        calendar: Features of the next row's time: the categories `"weekday"`, `"hour"` and `"month"`, and the
            smooth `"day_of_year"` and `"time_of_day"`. They give `weekday_next`, `day_of_year_sin_next` and so on.
        timezone: The local zone, such as `"Europe/Berlin"`. Times with an offset are converted to it, and others
            are taken to be in it. Where the zone is known, every day has the same rows: the second copy of the
            repeated hour is left out, and the skipped hour repeats the row before it.
        incomplete: With `"drop"`, a row that needs an empty cell or a row in a gap is left out, with a warning.
        categorical: As for `read_paths`.
        decimal: As for `read_paths`.
        date_format: As for `read_paths`.
        encoding: As for `read_paths`.
        sheet: As for `read_paths`.

    Returns:
        `X` of shape `(n, d)`, and `Y`, a dict of arrays of shape `(n,)`, or `(n, size)` for a list of columns.
            Both remember their times and columns.

    Raises:
        DataError: If a value is missing, repeated or ambiguous, or a covariate would see the future.
    """
    recipe, keys = Recipe.of(covariates, lags, ahead, means, seasons, calendar), column_names(by, "by")
    texts = column_names(categorical, "categorical")
    own_texts = [name for name in texts if name in recipe.columns or not keys]  # the others are attributes
    request = Request.of(recipe.columns, uncertain, own_texts, incomplete, decimal)
    recipe = replace(recipe, censored=censored_columns(censored, request))
    if seen := [column for column, shift in recipe.shifted if shift > 0 and is_among(column, request.outcomes)]:
        raise DataError(f"ahead= names {seen[0]!r}, which is uncertain, so not known in advance; put it in lags=")
    if keys:
        read = partial(read_table, encoding=encoding, sheet=sheet)
        return read_many(source, read, keys, time, attributes, texts, request, recipe, timezone, date_format)
    if isinstance(source, Mapping) or not isinstance(attributes, list | tuple) or attributes:
        raise DataError("attributes= and a dict of tables are for many series; name the columns of their keys with by=")
    with_marks = replace(request, covariates=[*request.covariates, *recipe.censored.values()])
    ordered = read_in_order(source, time, with_marks, timezone, date_format, encoding, sheet)
    return _assemble(ordered, request, recipe, timezone)


def _assemble(ordered: OrderedTable, request: Request, recipe: Recipe, timezone: str | None) -> XY:
    table, ticks = ordered.table, ordered.ticks
    needs = [Shifted(column, 0) for column in request.outcomes] + recipe.shifted
    needs += [Shifted(each.column, shift) for each in recipe.averages for shift in (0, 1 - each.rows)]
    needs = list(dict.fromkeys(needs))
    check_size(len(table) * len(needs), "X and Y")
    rows = _complete_rows(ordered, needs, request)
    sources = {need: ordered.rows_at(ticks + need.shift) for need in needs}
    used = {c: np.unique([at[rows] for need, at in sources.items() if need.column == c]) for c in request.columns}
    for column in [*recipe.censored, *(each.column for each in recipe.averages)]:
        used[column] = np.union1d(used[column], np.flatnonzero(~empty_cells(table, column, request)[: rows[-1]]))
    cells = ParsedCells(table, request, used)
    check_size(len(rows) * sum(len(cells.categories.get(c, [c])) for c, _ in needs), "X and Y")
    places, next_times = Rows(ticks), None
    if ordered.spacing:
        origin = origin_of(table.cells[table.keys["time"]], ordered.labels)
        places = Rows(ticks, ordered.labels, ordered.spacing, origin)
    if ordered.spacing and recipe.calendar and len(table) > 1:
        following = ordered.rows_at(ticks + 1)
        next_times = np.where(following == NO_ROW, ordered.spacing.after(ordered.labels), ordered.labels[following])
    grid = Grid(table, np.zeros_like(ticks), ticks, next_times)
    complete_censored(recipe, grid, cells, sources, None)
    features = make_features(recipe, grid, cells, sources)
    axes = {"paths": Axis(0, ordered.labels[rows]), **places.axes(rows)}
    if timezone is not None:
        axes["zone"] = Axis(0, np.full(len(rows), timezone, dtype=object))
    elif ordered.offsets is not None:
        axes["offsets"] = Axis(0, ordered.offsets[rows])
    return Covariates(side_by_side(features, len(table))[rows], encoding_for(features), axes), cells.outcomes(
        rows, axes
    )


def _complete_rows(ordered: OrderedTable, needs: list[Shifted], request: Request) -> IntArray:
    """The rows that have all they need. Only those at the two ends are left out in silence."""
    table, ticks = ordered.table, ordered.ticks
    empty = {column: empty_cells(table, column, request) for column in request.columns}
    happened = np.flatnonzero(~np.all([empty[column] for column in request.outcomes], axis=0))
    if not len(happened):
        raise DataError(f"{table.origin}: the uncertain column {request.outcomes[0]!r} holds no values")
    back, forward = -min(shift for _, shift in needs), max(shift for _, shift in needs)
    stop = min(happened[-1] + 1, len(table) - forward)
    if not request.drop:
        ordered.refuse_gaps(_DROP_ADVICE, stop + forward)
    rows = np.flatnonzero(ticks[:stop] >= back)
    if not len(rows):
        raise DataError(f"{table.origin} has too few rows: lags= and ahead= need at least {back + forward + 1}")
    complete = np.ones(len(rows), dtype=bool)
    for column, shift in needs:
        at = ordered.rows_at(ticks[rows] + shift)
        lacking = (at == NO_ROW) | empty[column][at]
        if lacking.any() and not request.drop:
            raise table.error(at[lacking.argmax()], column, f"holds no value; fill it in, {_DROP_ADVICE}")
        complete &= ~lacking
    if not complete.any():
        raise DataError(f"{table.origin}: no row is complete; pass incomplete='raise' to see what the first lacks")
    notes = []
    if len(gaps := np.flatnonzero(np.diff(ticks[: stop + forward]) > 1)):
        notes.append(f"skipped {len(gaps)} gap(s), after {list_some(gaps, table.describe)}")
    if len(dropped := rows[~complete]):
        notes.append(f"dropped {len(dropped)} of {len(rows)} rows as incomplete: {list_some(dropped, table.describe)}")
    if notes:
        advice = ordered.gap_advice if len(gaps) else ""
        warn(f"{table.origin}: {'; '.join(notes)}{advice}")
    return rows[complete]

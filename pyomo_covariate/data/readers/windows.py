"""Paths cut from one long time series."""

from dataclasses import replace
from numbers import Integral
from typing import Literal

import numpy as np

from pyomo_covariate.data.readers.assembly import DROP_ADVICE, XY, RowGrid, assemble
from pyomo_covariate.data.spacing import DAY_MS, WEEK_MS, usual_step
from pyomo_covariate.data.tables.columns import Columns, Request, Uncertains
from pyomo_covariate.data.tables.dates import DAY, HOUR
from pyomo_covariate.data.tables.sources import Source
from pyomo_covariate.data.tables.table import NO_ROW, check_size
from pyomo_covariate.data.time.ordering import read_in_order
from pyomo_covariate.errors import DataError, warn


def cut_paths(
    series: Source,
    *,
    stages: int,
    step: int | None = None,
    covariates: Columns = (),
    uncertain: Uncertains,
    time: Columns | None = None,
    timezone: str | None = None,
    first_stage: bool | None = None,
    incomplete: Literal["raise", "drop"] = "raise",
    categorical: Columns = (),
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> XY:
    """Cut one long time series into paths: a window of `stages` rows starts every `step` rows.

    Paths are returned in time order. Rows after the last whole window are unused. Overlapping windows are not
    independent, so hold out a later stretch of time, never a random sample. For separate paths, use `read_paths`.

    Args:
        series: A DataFrame, or the name of a CSV, xlsx or Parquet file.
        stages: The rows in a window, which is the number of stages in the model.
        step: The rows from one window's start to the next. The default is `stages`.
        covariates: As for `read_paths`.
        uncertain: As for `read_paths`.
        time: A column of evenly spaced dates or numbers, by which rows are sorted and gaps are found; or a list
            of columns, such as a date and an hour. Times that never have a row, such as weekends, are no gaps.
            The default is a DataFrame's index if that holds dates. Otherwise rows are taken as they come,
            and a missing row cannot be noticed.
        timezone: As for `read_series`. Windows go by the wall clock if they start whole days apart, or several
            times a day and more than an hour apart. Otherwise they go by elapsed time, and every row is used.
        first_stage: As for `read_paths`.
        incomplete: With `"drop"`, a window with a gap or an empty cell is left out, and a warning names it.
            The other windows start where they would have.
        categorical: As for `read_paths`.
        decimal: As for `read_paths`.
        date_format: As for `read_paths`.
        encoding: As for `read_paths`.
        sheet: As for `read_paths`.

    Returns:
        `X` and `Y` as from `read_paths`, with `T = stages - 1`.

    Raises:
        DataError: If a value is missing, repeated or ambiguous. The message names the cell and the remedy.
    """
    request = Request.of(covariates, uncertain, categorical, incomplete, decimal)
    step = stages if step is None else step
    for name, value, least in [("stages", stages, 2), ("step", step, 1)]:
        if not isinstance(value, Integral) or value < least:
            raise DataError(f"{name}= must be a whole number of rows, at least {least}, not {value!r}")

    def ignores_days(_: np.ndarray, utc: np.ndarray) -> bool:
        distance = np.diff(np.unique(utc))
        apart = int(step) * usual_step(distance)
        return bool(apart % DAY and (DAY % apart or apart <= HOUR))

    ordered = read_in_order(series, time, request, timezone, date_format, encoding, sheet, ignores_days)
    if ordered.spacing:
        spacing = ordered.spacing.for_cycle(step, ordered.labels)
        # Windows of 5 working days that start every 7 days count the weekend.
        if request.drop and stages < step and not step * spacing.step % (DAY_MS if spacing.step < DAY_MS else WEEK_MS):
            spacing = replace(spacing, open=())
        if spacing != ordered.spacing:
            ordered = replace(ordered, ticks=spacing.count(ordered.labels))
        if ordered.ticks[-1] >= step + stages - 1 and (slip := spacing.slip(step)):
            warn(slip)
    table, length = ordered.table, int(ordered.ticks[-1]) + 1
    if not request.drop:
        ordered.refuse_gaps(DROP_ADVICE)
    if length < stages:
        raise DataError(f"{table.origin} has {length} rows, too few for one window of stages={stages}")
    count = (length - stages) // step + 1
    check_size(count * int(stages), f"{table.origin}: {count:,} windows of {stages:,} rows")
    rows = ordered.rows_at(np.arange(count)[:, None] * step + np.arange(stages))

    def path_name(i: int) -> str:
        return f"path {i}" + ("" if rows[i, 0] == NO_ROW else f" from {table.describe(rows[i, 0])}")

    grid = RowGrid(rows, ordered.labels[rows[:, 0]], ordered.labels, path_name)
    return assemble(table, grid, request, first_stage)

"""Paths cut from one long time series."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Literal

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.assembly import DROP_ADVICE, NO_ROW, Columns, Paths, Request, assemble
from pyomo_covariate.data.covariates import label
from pyomo_covariate.data.keys import Labels, count_steps, infer_timeline
from pyomo_covariate.data.sources import Source, read_table
from pyomo_covariate.data.table import Table, check_size, frame_cells
from pyomo_covariate.errors import DataError

_INDEX = "(index)"


def cut_paths(
    series: Source,
    *,
    stages: int,
    step: int | None = None,
    covariates: Columns,
    uncertain: Columns | Mapping[str, Columns],
    time: str | None = None,
    incomplete: Literal["raise", "drop"] = "raise",
    categorical: Columns = (),
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Paths:
    """Cut one long time series into paths: a window of `stages` rows starts every `step` rows.

    Paths are returned in time order. Rows after the last whole window are unused. Overlapping windows are not
    independent, so hold out a later stretch of time, never a random sample. For separate paths, use `read_paths`.

    Args:
        series: A DataFrame, or the name of a CSV, xlsx or Parquet file.
        stages: The rows in a window, which is the number of stages in the model.
        step: The rows from one window's start to the next. The default is `stages`.
        covariates: As for `read_paths`.
        uncertain: As for `read_paths`.
        time: A column of evenly spaced dates or numbers, by which rows are sorted and gaps are found.
            The default is a DataFrame's index if that holds dates. Otherwise rows are taken as they come,
            and a missing row cannot be noticed.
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
    keys = {} if time is None else {"time": label(time)}
    table = replace(read_table(series, [*keys.values(), *request.columns], encoding=encoding, sheet=sheet), keys=keys)
    if not keys and isinstance(index := getattr(series, "index", None), pd.DatetimeIndex | pd.PeriodIndex):
        table = replace(table, cells={**table.cells, _INDEX: frame_cells(index)}, keys={"time": _INDEX})
    table, positions = _in_time_order(table, date_format, allow_gaps=request.drop)

    length = int(positions[-1]) + 1
    if length < stages:
        raise DataError(f"{table.origin} has {length} rows, too few for one window of stages={stages}")
    count = (length - stages) // step + 1
    check_size(count * int(stages), f"{table.origin}: {count:,} windows of {stages:,} rows")
    wanted = np.arange(count)[:, None] * step + np.arange(stages)
    nearest = np.searchsorted(positions, wanted)
    grid = np.where(positions[nearest] == wanted, nearest, NO_ROW)

    def path_name(i: int) -> str:
        return f"path {i}" + ("" if grid[i, 0] == NO_ROW else f" from {table.describe(grid[i, 0])}")

    return assemble(table, grid, request, path_name)


def _in_time_order(table: Table, date_format: str | None, *, allow_gaps: bool) -> tuple[Table, IntArray]:
    """The sorted rows, and how many steps each lies after the first."""
    if not table.keys:
        # With no times to go by, an empty row in the middle may be a lost record, so it keeps its place.
        filled = np.flatnonzero(~table.blank)
        table = table.take(slice(filled[0], filled[-1] + 1))
        return table, np.arange(len(table))
    table = table.take(~table.blank)
    times, one_group = Labels.of(table, table.keys["time"]), np.zeros(len(table), dtype=np.int64)
    advice = "give the form of dates with date_format="
    positions = count_steps(times, infer_timeline(times, one_group, date_format, advice).ticks, one_group, advice)
    by_time = np.argsort(positions)
    table, positions = table.take(by_time), positions[by_time]
    missing = np.diff(positions) - 1
    if missing.any() and not allow_gaps:
        row = int(np.flatnonzero(missing)[0])
        problem = f"comes after a gap of {missing[row]} row(s) since {table.describe(row)}; fill it, {DROP_ADVICE}"
        raise table.error(row + 1, times.column, problem)
    return table, positions

"""Paths from a table with one row per path and stage, or one row per path."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.covariates import label
from pyomo_covariate.data.readers.assembly import DROP_ADVICE, XY, RowGrid, assemble
from pyomo_covariate.data.readers.wide import read_wide
from pyomo_covariate.data.spacing import LEAPS, Spacing
from pyomo_covariate.data.tables.columns import Columns, Request, Uncertains
from pyomo_covariate.data.tables.dates import HOUR, time_of_day
from pyomo_covariate.data.tables.sources import Source, read_table
from pyomo_covariate.data.tables.table import NO_ROW, Table, check_size, show
from pyomo_covariate.data.time.clocks import follow_clocks
from pyomo_covariate.data.time.timeline import (
    Key,
    Timeline,
    count_steps,
    infer_timeline,
    listed_timeline,
    rank_paths,
    successive_rows,
)
from pyomo_covariate.errors import DataError, warn

_ORDER_ADVICE = "list the stages in turn with order=[...]"
_SHORTEST_CYCLE = 7


def read_paths(
    source: Source | Mapping[str, Source],
    *,
    path: str | None = None,
    stage: str | Sequence[Any],
    covariates: Columns = (),
    uncertain: Uncertains,
    first_stage: bool | None = None,
    timezone: str | None = None,
    incomplete: Literal["raise", "drop"] = "raise",
    order: Sequence[Any] | None = None,
    categorical: Columns = (),
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> XY:
    """Read past paths from a table in which each row holds what is known at one stage of one path, or a whole path.

    Rows may come in any order; paths are returned sorted by their label. The last stage's covariates are unused
    and may be empty, as may the first stage's uncertain cells without `first_stage=True`.
    For one unbroken history, use `cut_paths`.

    Args:
        source: A DataFrame, or the name of a CSV, xlsx or Parquet file. Wide tables may also come as a dict.
        path: The column that says which path a row belongs to. A wide table can do without.
        stage: The column of stages: evenly spaced numbers or dates, or English names of months or days.
            For a wide table, the list of its stage columns, first to last. Their cells are the one quantity that
            `uncertain` names, and `covariates` may name it too. Several quantities each need a table: the workbook's
            sheet of that name, or the dict's entry.
        covariates: The columns that help to predict the next stage. Text is one-hot encoded.
        uncertain: The columns that fill the `Uncertain` components of the same names, or a dict from a
            component's name to a column. An indexed component takes a dict from each entry to its column, or a list
            of columns, which go by name if they are named like the entries and else in the order of the index.
            A column may be a covariate too.
        first_stage: With `True`, `Y` gets one more column in front, which fills stage 0. With `False`, the first
            stage's uncertain values are left out. The default leaves them out too, and warns if there are any.
        timezone: As for `read_series`. The stages must be dates with times, or times of day in paths that are dates.
        incomplete: With `"drop"`, a path that lacks a stage or a value is left out, and a warning names it.
        order: All stage labels, first to last, where their order is not evident.
        categorical: Covariates to one-hot encode although they look like numbers.
        decimal: The decimal mark, where the table leaves it open.
        date_format: The `strptime` format of dates, such as `"%d/%m/%Y"`, where the table leaves it open.
        encoding: The encoding of a CSV file, where it is not Unicode.
        sheet: The sheet of a workbook, where several have these columns.

    Returns:
        `X` of shape `(N, T, d)` for `N` paths of `T + 1` stages, and `Y`, a dict of arrays of shape `(N, T)`,
            or `(N, T, size)` for a list of columns. Both remember their paths, stages and columns.

    Raises:
        DataError: If a value is missing, repeated or ambiguous. The message names the cell and the remedy.
    """
    request = Request.of(covariates, uncertain, categorical, incomplete, decimal)
    if pd.api.types.is_list_like(stage):
        if order is not None or timezone is not None:
            raise DataError("order= and timezone= are for a column of stages, but stage= lists a wide table's columns")
        table, grid = read_wide(source, path, stage, request, date_format, encoding, sheet)
    elif isinstance(source, Mapping):
        raise DataError("a dict of tables is for wide ones, with their columns as stage=; else give one DataFrame")
    elif path is None:
        raise DataError("path= must name the column that says which path a row belongs to")
    else:
        keys = {"path": label(path), "stage": label(stage)}
        table = read_table(source, [*keys.values(), *request.columns], encoding=encoding, sheet=sheet)
        table = replace(table.take(~table.blank), keys=keys)
        table, grid = long_grid(table, order, timezone, date_format, allow_gaps=request.drop)
    return assemble(table, grid, request, first_stage)


def long_grid(
    table: Table, order: Sequence[Any] | None, timezone: str | None, date_format: str | None, *, allow_gaps: bool
) -> tuple[Table, RowGrid]:
    """The table, mended where the clocks change, and its rows by path and stage."""
    path, stage = table.keys["path"], table.keys["stage"]
    paths, path_labels = rank_paths(Key.of(table, path), date_format)
    stages = Key.of(table, stage)
    if order is None:
        timeline = infer_timeline(stages, paths, date_format, f"give a date_format=, or {_ORDER_ADVICE}")
    elif timezone is None:
        order = order if isinstance(order, str) else list(order)
        timeline = listed_timeline(stages, order)
    else:
        raise DataError("timezone= puts the stages in order by their times, so leave out order=")
    numbered_hours = timeline.numbers_hours
    if timezone is not None and timeline.clock is not None and path_labels.dtype.kind == "M":
        times = path_labels[paths].astype("datetime64[D]").astype("datetime64[ms]") + timeline.clock
        timeline = Timeline.of_times(times, paths)

    def fits_elapsed_time(wall: np.ndarray, utc: np.ndarray) -> bool:
        return _count_longest(utc, paths) > _count_longest(wall, paths)

    kept, timeline = follow_clocks(stages, timeline, paths, timezone, fits_elapsed_time)
    table, paths = table.take(kept), paths[kept]
    stages = Key.of(table, stage)
    if timeline.dated:
        _refuse_uneven_years(stages, timeline, paths, allow_gaps)
    positions = _positions(stages, timeline, paths, order)
    shape = (int(paths.max()) + 1, int(positions.max()) + 1)
    if shape[1] < 2:
        raise DataError(f"{table.origin}: each path has one stage, and two are needed; check path= and stage=")
    check_size(shape[0] * shape[1], f"{table.origin}: {shape[0]:,} paths of {shape[1]:,} stages")
    rows = np.full(shape, NO_ROW)
    rows[paths, positions] = np.arange(len(table))

    def path_name(i: int) -> str:
        return f"path {show(table.cells[path][rows[i].max()])}"

    if not allow_gaps and (rows == NO_ROW).any():
        i, t = np.argwhere(rows == NO_ROW)[0]
        problem = f"{_lack(stages, rows, i, t, timed=timeline.timed)}; add the row, {DROP_ADVICE}"
        raise DataError(f"{table.origin}, {path_name(i)}, column {stage!r}: {problem}{timeline.gap_advice}")
    labels = time_of_day(timeline.labels) // HOUR if numbered_hours and timeline.dated else timeline.labels
    return table, RowGrid(rows, path_labels, labels, path_name)


def _refuse_uneven_years(stages: Key, timeline: Timeline, paths: IntArray, allow_gaps: bool) -> None:
    """Years that start on one date differ by a leap, and its later stages would be a day or a week out."""
    lengths = np.bincount(paths)
    for leap, (extra, year) in LEAPS.items():
        if timeline.spacing and timeline.spacing.step <= extra and year // timeline.spacing.step in lengths:
            is_extra = Spacing(1, skips=leap).is_skipped(timeline.labels) & (
                lengths[paths] * timeline.spacing.step > year
            )
            if is_extra.any():
                problem = f"is in {leap}, which other paths lack; leave out those rows, and the rest keep their dates"
                error = stages.table.error(int(is_extra.argmax()), stages.column, problem)
                if not allow_gaps:
                    raise error
                warn(str(error))


def _count_longest(times: np.ndarray, paths: IntArray) -> int:
    """How many paths last as long as the longest."""
    by_path = pd.Series(times).groupby(paths)
    lengths = by_path.max() - by_path.min()
    return int((lengths == lengths.max()).sum())


def _positions(stages: Key, timeline: Timeline, paths: IntArray, order: Sequence[Any] | None) -> IntArray:
    """Each row's stage, counted from 0."""
    table, column = stages.table, stages.column
    if timeline.timed:
        positions = count_steps(stages, timeline, paths, "or number the stages instead")
    else:
        ticks, positions = np.unique(timeline.ticks, return_inverse=True)
        successive_rows(stages, timeline, paths)
    _, distinct, counts = np.unique(positions, return_inverse=True, return_counts=True)
    holders = counts[distinct]
    if order is not None:
        if absent := [name for t, name in enumerate(order) if t not in ticks]:
            raise DataError(f"{table.origin}, column {column!r}: no path has stage {absent[0]}, which order= lists")
    elif paths.max() >= 1 and holders.max() == 1 and not timeline.timed:
        problem = "is a stage of this path alone, as are all; number each path's stages alike, or write them as dates"
        raise table.error(0, column, problem)
    elif paths.max() >= 2 and holders.min() == 1:
        row = int(np.where(holders == 1, positions, -1).argmax())
        raise table.error(
            row, column, "is a stage that no other path has; correct or delete the row" + timeline.gap_advice
        )
    elif not timeline.timed and len(ticks) > 1:
        distance = np.diff(ticks)
        uneven = distance > (1 if timeline.cyclic else distance.min())
        if uneven.any():
            before, row = (int((positions == uneven.argmax() + k).argmax()) for k in (0, 1))
            problem = f"follows stage {show(table.cells[column][before])} after a gap in every path"
            raise table.error(row, column, f"{problem}; add what is missing, or {_ORDER_ADVICE}")
    # A few numbers may be out of turn only because they were sorted as text, such as 10, 11, 9.
    if order is None and (timeline.cyclic or (not timeline.dated and len(counts) >= _SHORTEST_CYCLE)):
        _check_start_of_cycle(stages, positions, paths)
    return positions


def _check_start_of_cycle(stages: Key, positions: IntArray, paths: IntArray) -> None:
    """Paths written from October to September are probably not calendar years."""
    as_written = positions[np.argsort(paths, kind="stable")]
    within = np.diff(np.sort(paths)) == 0
    advance, count = np.diff(as_written)[within], positions.max() + 1
    starts = as_written[np.r_[True, ~within]]
    usual = np.bincount(starts).argmax()
    if count > 2 and (advance % count == 1).all() and usual > 0 and (starts == usual).mean() > 0.75:
        row = int((positions == usual).argmax())
        problem = f"comes first, which is not the calendar's order; {_ORDER_ADVICE}"
        raise stages.table.error(row, stages.column, problem)


def _lack(stages: Key, grid: IntArray, i: int, t: int, *, timed: bool) -> str:
    """Say which stage path `i` lacks."""
    cells = stages.table.cells[stages.column]
    if not timed:
        return f"stage {show(cells[grid[:, t].max()])} is missing"
    if (grid[i, t:] != NO_ROW).any():
        return f"the stage after {show(cells[grid[i, t - 1]])} is missing"
    return f"it has {t} stages, {show(cells[grid[i, 0]])} to {show(cells[grid[i, t - 1]])}, and not {grid.shape[1]}"

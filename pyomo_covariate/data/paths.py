"""Paths from a long table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.assembly import DROP_ADVICE, NO_ROW, Columns, Paths, Request, assemble
from pyomo_covariate.data.covariates import label
from pyomo_covariate.data.keys import (
    Labels,
    Timeline,
    count_steps,
    infer_timeline,
    listed_timeline,
    rank_paths,
    successive_rows,
)
from pyomo_covariate.data.sources import Source, read_table
from pyomo_covariate.data.table import check_size, show
from pyomo_covariate.errors import DataError

_ORDER_ADVICE = "list the stages in turn with order=[...]"


def read_paths(
    source: Source,
    *,
    path: str,
    stage: str,
    covariates: Columns,
    uncertain: Columns | Mapping[str, Columns],
    incomplete: Literal["raise", "drop"] = "raise",
    order: Sequence[Any] | None = None,
    categorical: Columns = (),
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Paths:
    """Read past paths from a long table, in which each row holds what is known at one stage of one path.

    Rows may come in any order; paths are returned sorted by their label. The first stage's uncertain cells
    and the last stage's covariates are unused and may be empty. For one unbroken history, use `cut_paths`.

    Args:
        source: A DataFrame, or the name of a CSV, xlsx or Parquet file.
        path: The column that says which path a row belongs to.
        stage: The column of stages: evenly spaced numbers or dates, or English names of months or days.
        covariates: The columns that help to predict the next stage. Text is one-hot encoded.
        uncertain: The columns that fill the `Uncertain` components of the same names, or a dict from a
            component's name to a column, or to a list of columns in the order of its index.
            A column may be a covariate too.
        incomplete: With `"drop"`, a path that lacks a stage or a value is left out, and a warning names it.
        order: All stage labels, first to last, where their order is not evident.
        categorical: Covariates to one-hot encode although they look like numbers.
        decimal: The decimal mark, where the table leaves it open.
        date_format: The `strptime` format of dates, such as `"%d/%m/%Y"`, where the table leaves it open.
        encoding: The encoding of a CSV file, where it is not Unicode.
        sheet: The sheet of a workbook, where several have these columns.

    Returns:
        `X` of shape `(N, T, d)` for `N` paths of `T + 1` stages, and `Y`, a dict of arrays of shape `(N, T)`,
            or `(N, T, size)` for a list of columns. `X` remembers its column names.

    Raises:
        DataError: If a value is missing, repeated or ambiguous. The message names the cell and the remedy.
    """
    request = Request.of(covariates, uncertain, categorical, incomplete, decimal)
    path, stage = label(path), label(stage)
    table = read_table(source, [path, stage, *request.columns], encoding=encoding, sheet=sheet)
    table = replace(table.take(~table.blank), keys={"path": path, "stage": stage})
    paths, stages = rank_paths(Labels.of(table, path), date_format), Labels.of(table, stage)
    if order is None:
        timeline = infer_timeline(stages, paths, date_format, f"give a date_format=, or {_ORDER_ADVICE}")
    else:
        order = order if isinstance(order, str) else list(order)
        timeline = listed_timeline(stages, order)
    positions = _positions(stages, timeline, paths, order)
    shape = (int(paths.max()) + 1, int(positions.max()) + 1)
    if shape[1] < 2:
        raise DataError(f"{table.origin}: each path has one stage, and two are needed; check path= and stage=")
    check_size(shape[0] * shape[1], f"{table.origin}: {shape[0]:,} paths of {shape[1]:,} stages")
    grid = np.full(shape, NO_ROW)
    grid[paths, positions] = np.arange(len(table))

    def path_name(i: int) -> str:
        return f"path {show(table.cells[path][grid[i].max()])}"

    if not request.drop and (grid == NO_ROW).any():
        i, t = np.argwhere(grid == NO_ROW)[0]
        lack = _lack(stages, grid, i, t, dated=timeline.dated)
        raise DataError(f"{table.origin}, {path_name(i)}, column {stage!r}: {lack}; add the row, {DROP_ADVICE}")
    return assemble(table, grid, request, path_name)


def _positions(stages: Labels, timeline: Timeline, paths: IntArray, order: Sequence[Any] | None) -> IntArray:
    """Each row's stage, counted from 0."""
    table, column = stages.table, stages.column
    if timeline.dated:
        positions = count_steps(stages, timeline.ticks, paths, "number the stages instead")
    else:
        ticks, positions = np.unique(timeline.ticks, return_inverse=True)
        successive_rows(stages, positions, paths)
    _, distinct, counts = np.unique(positions, return_inverse=True, return_counts=True)
    holders = counts[distinct]
    if order is not None:
        if absent := [name for t, name in enumerate(order) if t not in ticks]:
            raise DataError(f"{table.origin}, column {column!r}: no path has stage {absent[0]}, which order= lists")
    elif paths.max() >= 1 and holders.max() == 1 and not timeline.dated:
        problem = "is a stage of this path alone, as are all; number each path's stages alike, or write them as dates"
        raise table.error(0, column, problem)
    elif paths.max() >= 2 and holders.min() == 1:
        row = int(np.where(holders == 1, positions, -1).argmax())
        raise table.error(row, column, "is a stage that no other path has; correct or delete the row")
    elif not timeline.dated and len(ticks) > 1:
        distance = np.diff(ticks)
        uneven = distance > (1 if timeline.cyclic else distance.min())
        if uneven.any():
            before, row = (int((positions == uneven.argmax() + k).argmax()) for k in (0, 1))
            problem = f"follows stage {show(table.cells[column][before])} after a gap in every path"
            raise table.error(row, column, f"{problem}; add what is missing, or {_ORDER_ADVICE}")
        if timeline.cyclic:
            _check_start_of_cycle(stages, positions, paths)
    return positions


def _check_start_of_cycle(stages: Labels, positions: IntArray, paths: IntArray) -> None:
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


def _lack(stages: Labels, grid: IntArray, i: int, t: int, *, dated: bool) -> str:
    """Say which stage path `i` lacks."""
    cells = stages.table.cells[stages.column]
    if not dated:
        return f"stage {show(cells[grid[:, t].max()])} is missing"
    if (grid[i, t:] != NO_ROW).any():
        return f"the stage after {show(cells[grid[i, t - 1]])} is missing"
    return f"it has {t} stages, {show(cells[grid[i, 0]])} to {show(cells[grid[i, t - 1]])}, and not {grid.shape[1]}"

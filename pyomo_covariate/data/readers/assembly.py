"""From a table and a grid of its rows, paths by stages, to `X` and `Y`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.data.covariates import Covariates, Encoding
from pyomo_covariate.data.labelled import Axes, Axis
from pyomo_covariate.data.tables.columns import ParsedCells, Request, empty_cells
from pyomo_covariate.data.tables.numerals import readings
from pyomo_covariate.data.tables.table import NO_ROW, Table, check_size
from pyomo_covariate.data.time.timeline import stage_labels
from pyomo_covariate.errors import DataError, warn

XY = tuple[FloatArray, dict[str, FloatArray]]

DROP_ADVICE = "or pass incomplete='drop' to leave such paths out"
_MOST_LISTED = 20


@dataclass(frozen=True)
class RowGrid:
    """A table's rows by path and stage."""

    rows: IntArray  # `rows[i, t]` is the row of path `i` at stage `t`, or `NO_ROW` if the path is to be dropped
    path_labels: np.ndarray
    row_labels: np.ndarray  # the stage or time of each row of the table
    path_name: Callable[[int], str]  # for messages


def assemble(table: Table, grid: RowGrid, request: Request, first_stage: bool | None) -> XY:
    if not isinstance(first_stage, bool | np.bool_ | None):
        raise DataError(f"first_stage= must be True or False, not {first_stage!r}")
    known, revealed = slice(0, -1), slice(0 if first_stage else 1, None)
    needed = {column: np.zeros(grid.rows.shape[1], dtype=bool) for column in request.columns}
    for columns, stages in [(request.covariates, known), (request.outcomes, revealed)]:
        for column in columns:
            needed[column][stages] = True
    complete = _complete_paths(table, grid, request, needed)
    rows = grid.rows[complete]
    values = ParsedCells(table, request, {column: np.unique(rows[:, stages]) for column, stages in needed.items()})
    encoding = Encoding(tuple(request.covariates), values.categories)
    check_size(rows.size * (len(encoding.names) + len(request.outcomes)), "X and Y")
    if first_stage is None:
        _warn_of_first_values(table, rows[:, 0], request)
    labels = stage_labels(grid.row_labels[rows])

    def axes(stages: slice) -> Axes:
        paths = {"paths": Axis(0, grid.path_labels[complete])}
        return paths if labels is None else {**paths, "stages": Axis(1, labels[stages])}

    blocks = [values.covariate(column, rows[:, known]) for column in request.covariates]
    X = np.concatenate([np.empty((*rows[:, known].shape, 0)), *blocks], axis=2)
    return Covariates(X, encoding, axes(known)), values.outcomes(rows[:, revealed], axes(revealed))


def list_some(items: Sequence[int] | IntArray, name: Callable[[int], str]) -> str:
    rest = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return ", ".join(name(item) for item in items[:_MOST_LISTED]) + rest


def _complete_paths(table: Table, grid: RowGrid, request: Request, needed: dict[str, BoolArray]) -> BoolArray:
    complete = (grid.rows != NO_ROW).all(axis=1)
    for column, stages in needed.items():
        empty = empty_cells(table, column, request)[grid.rows] & stages
        if empty.any() and not request.drop:
            i, t = np.argwhere(empty)[0]
            place = "" if "stage" in table.keys else f" for stage {t} of {grid.path_name(i)}"
            raise table.error(grid.rows[i, t], column, f"holds no value{place}; fill it in, {DROP_ADVICE}")
        complete &= ~empty.any(axis=1)
    if not complete.any():
        raise DataError(f"{table.origin}: no path is complete; pass incomplete='raise' to see what the first lacks")
    if len(dropped := np.flatnonzero(~complete)):
        names = list_some(dropped, grid.path_name)
        message = f"{table.origin}: dropped {len(dropped)} of {len(complete)} paths as incomplete: {names}"
        warn(message)
    return complete


def _warn_of_first_values(table: Table, first_rows: IntArray, request: Request) -> None:
    for column in request.outcomes:
        row = next((row for row in first_rows if readings(table.cells[column][row])), None)
        if row is not None:
            problem = (
                "is left out of Y, like every path's first value, so stage 0 takes the Uncertain's default; "
                "pass first_stage=True to fill stage 0 from the data, or first_stage=False if this is meant"
            )
            warn(str(table.error(row, column, problem)))
            return

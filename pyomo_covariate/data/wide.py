"""Wide tables, with one row per path and one column per stage. Each holds one quantity."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.assembly import Grid
from pyomo_covariate.data.covariates import fold, label
from pyomo_covariate.data.keys import Key, rank_paths, successive_rows
from pyomo_covariate.data.labelled import as_objects
from pyomo_covariate.data.numerals import looks_numeric
from pyomo_covariate.data.request import Request, column_names, is_among
from pyomo_covariate.data.sheets import Reader, Sheets, has_column
from pyomo_covariate.data.sources import Source
from pyomo_covariate.data.table import MissingColumnError, Table, frame_cells, show
from pyomo_covariate.data.timeline import Timeline
from pyomo_covariate.errors import DataError

_STAGE = "(stage)"


def read_wide(
    source: Source | Mapping[str, Source],
    path: str | None,
    stages: Sequence[Any],
    request: Request,
    date_format: str | None,
    encoding: str | None,
    sheet: str | None,
) -> tuple[Table, Grid]:
    """The tables as one in long form, and its rows by path and stage."""
    stages = stages if isinstance(stages, set | frozenset) else list(stages)
    columns = column_names(stages, "stage")
    if len(columns) < 2:
        raise DataError(f"stage= must be a column of stages, or list two or more columns of a wide table; got {stages}")
    sheets = Sheets(source, request, encoding, sheet)
    constants = [name for name in request.covariates if not is_among(name, request.outcomes) and name not in sheets.own]
    if early := [column for column in constants if is_among(column, columns[1:])]:
        raise DataError(
            f"covariates= names the stage {early[0]!r}, which earlier stages cannot know; "
            f"for each stage's own value, pass covariates=[{request.outcomes[0]!r}]"
        )
    if path is None and any(not is_among(name, request.outcomes[:1]) for name in sheets.own):
        raise DataError("several wide tables are joined by their paths; name the column of those with path=")
    keys, labels = {} if path is None else {"path": label(path)}, as_objects(stages)

    def lengthened(read: Reader, quantities: Sequence[str], others: Sequence[str]) -> _Long:
        wide = read([*keys.values(), *(columns if quantities else ()), *others])
        return _lengthened(replace(wide.take(~wide.blank), keys=keys), quantities, columns, labels, date_format)

    leading = [name for name in request.columns if is_among(name, request.outcomes[:1])]
    first = lengthened(sheets.first, leading, constants)
    parts = {}
    for name, read in sheets.own.items():
        if name not in leading:
            try:
                own = lengthened(read, [name], [])
            except MissingColumnError:
                if is_among(name, request.outcomes) or not has_column(read, name):
                    raise
                own = lengthened(read, [], [name])
            _require_same_paths(first, own)
            parts[name] = own.table
    cells = first.table.cells | {name: part.cells[name] for name, part in parts.items()}
    return replace(first.table, cells=cells, parts=parts), first.grid


class _Long(NamedTuple):
    table: Table
    grid: Grid


def _lengthened(
    wide: Table, quantities: Sequence[str], columns: Sequence[str], labels: np.ndarray, date_format: str | None
) -> _Long:
    """The stages' cells become the `quantities`. Other columns hold one value for a whole path."""
    if wide.keys:
        by_path, path_labels = _sorted_paths(Key.of(wide, wide.keys["path"]), date_format)
    else:
        by_path, path_labels = np.arange(len(wide)), wide.row_names
    long, row_labels = wide.take(np.repeat(by_path, len(columns))), np.tile(labels, len(wide))
    cells = {**long.cells, _STAGE: row_labels}
    if quantities:
        values = np.column_stack([frame_cells(pd.Series(wide.cells[c], dtype=object)) for c in columns])
        cells |= dict.fromkeys(quantities, values[by_path].ravel())
    grid = Grid(np.arange(len(long)).reshape(len(wide), -1), path_labels, row_labels, lambda i: _name(wide, by_path[i]))
    return _Long(replace(long, cells=cells, keys={**wide.keys, "stage": _STAGE}), grid)


def _require_same_paths(one: _Long, other: _Long) -> None:
    for has, lacks in ((one, other), (other, one)):
        known = set(map(fold, lacks.grid.path_labels))
        for i, path in enumerate(has.grid.path_labels):
            if fold(path) not in known:
                raise DataError(
                    f"{lacks.table.origin} lacks {has.grid.path_name(i)}, which {has.table.origin} has; add its row, "
                    "with empty cells and incomplete='drop' if need be"
                )


def _sorted_paths(key: Key, date_format: str | None) -> tuple[IntArray, np.ndarray]:
    numbered = [looks_numeric(value) for value in key.values]
    if not all(numbered) and 2 * sum(numbered) > len(numbered):
        raise key.error(numbered.index(False), "is unlike the other paths; delete a row of totals or notes")
    paths, labels = rank_paths(key, date_format)
    successive_rows(key, Timeline(paths, as_objects(paths)), np.zeros_like(paths))
    return np.argsort(paths), labels


def _name(wide: Table, row: int) -> str:
    return f"path {show(wide.cells[wide.keys['path']][row])}" if wide.keys else wide.describe(row)

"""Wide tables, with one row per path and one column per stage. Each holds one quantity."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.covariates import fold, label
from pyomo_covariate.data.labelled import as_objects
from pyomo_covariate.data.readers.assembly import RowGrid
from pyomo_covariate.data.tables.columns import Request, column_names, is_among
from pyomo_covariate.data.tables.numerals import looks_numeric
from pyomo_covariate.data.tables.sources import Source, read_table, sheet_names
from pyomo_covariate.data.tables.table import MissingColumnError, Table, frame_cells, show
from pyomo_covariate.data.time.timeline import Key, Timeline, rank_paths, successive_rows
from pyomo_covariate.errors import DataError

_STAGE = "(stage)"
SheetReader = Callable[[Sequence[str]], Table]  # of some columns of one sheet


def read_wide(
    source: Source | Mapping[str, Source],
    path: str | None,
    stages: Sequence[Any],
    request: Request,
    date_format: str | None,
    encoding: str | None,
    sheet: str | None,
) -> tuple[Table, RowGrid]:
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

    def lengthened(read: SheetReader, quantities: Sequence[str], others: Sequence[str]) -> _Long:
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
    grid: RowGrid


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
    grid = RowGrid(
        np.arange(len(long)).reshape(len(wide), -1), path_labels, row_labels, lambda i: _name(wide, by_path[i])
    )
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


class Sheets:
    """The first outcome's sheet, and those that bear the name of a column."""

    def __init__(
        self, source: Source | Mapping[str, Source], request: Request, encoding: str | None, sheet: str | None
    ) -> None:
        def reader(table: Source, title: str | None) -> SheetReader:
            return partial(read_table, table, encoding=encoding, sheet=title)

        readers: dict[str, SheetReader]
        if isinstance(source, Mapping):
            readers = {label(key): partial(_titled, reader(table, sheet), key) for key, table in source.items()}
        else:
            titles = sheet_names(source) if sheet is None else []
            readers = {title: reader(source, title) for title in titles}
        self.own: dict[str, SheetReader] = {
            name: read for name in request.columns for title, read in readers.items() if is_among(name, [title])
        }
        lacking = [name for name in request.outcomes if name not in self.own]
        if lacking and (len(request.outcomes) > 1 or isinstance(source, Mapping)):
            raise DataError(
                f"a wide table holds one quantity, so each of {request.outcomes} needs its own, but {lacking[0]!r} has "
                "none. Give a workbook with sheets of these names and no sheet=, or a dict from each name to its table"
            )
        self.first = self.own.get(request.outcomes[0]) or reader(cast(Source, source), sheet)


def _titled(read: SheetReader, title: str, wanted: Sequence[str]) -> Table:
    """Frames have no name of their own."""
    try:
        table = read(wanted)
    except DataError as error:
        raise type(error)(f"for {title!r}, {error}") from None
    return replace(table, origin=f"for {title!r}, {table.origin}")


def has_column(read: SheetReader, name: str) -> bool:
    try:
        return bool(read([name]))
    except MissingColumnError:
        return False

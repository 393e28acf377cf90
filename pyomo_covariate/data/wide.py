"""Wide tables, with one row per path and one column per stage."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.assembly import Grid
from pyomo_covariate.data.covariates import label
from pyomo_covariate.data.keys import Key, rank_paths
from pyomo_covariate.data.labelled import as_objects
from pyomo_covariate.data.numerals import looks_numeric
from pyomo_covariate.data.request import Request, column_names, is_among
from pyomo_covariate.data.sources import Source, read_table
from pyomo_covariate.data.steps import successive_rows
from pyomo_covariate.data.table import Table, frame_cells, show
from pyomo_covariate.data.timeline import Timeline
from pyomo_covariate.errors import DataError

_STAGE = "(stage)"


def read_wide(
    source: Source,
    path: str | None,
    stages: Sequence[Any],
    request: Request,
    date_format: str | None,
    encoding: str | None,
    sheet: str | None,
) -> tuple[Table, Grid]:
    """The table in long form, and its rows by path and stage. Other columns hold one value for a whole path."""
    stages = stages if isinstance(stages, set | frozenset) else list(stages)
    columns = column_names(stages, "stage")
    if len(columns) < 2:
        raise DataError(f"stage= must be a column of stages, or list two or more columns of a wide table; got {stages}")
    if len(request.outcomes) > 1:
        raise DataError(
            f"a wide table holds one quantity, but uncertain= names {request.outcomes}; "
            "read a table for each, or use one with a row per path and stage"
        )
    quantity = [column for column in request.columns if is_among(column, request.outcomes)]
    constants = [column for column in request.covariates if column not in quantity]
    if early := [column for column in constants if is_among(column, columns[1:])]:
        raise DataError(
            f"covariates= names the stage {early[0]!r}, which earlier stages cannot know; "
            f"for each stage's own value, pass covariates=[{quantity[0]!r}]"
        )
    keys = {} if path is None else {"path": label(path)}
    wide = read_table(source, [*keys.values(), *columns, *constants], encoding=encoding, sheet=sheet)
    wide = replace(wide.take(~wide.blank), keys=keys)
    if keys:
        by_path, path_labels = _sorted_paths(Key.of(wide, keys["path"]), date_format)
    else:
        by_path, path_labels = np.arange(len(wide)), wide.row_names
    long = wide.take(np.repeat(by_path, len(columns)))
    values = np.column_stack([frame_cells(pd.Series(wide.cells[c], dtype=object)) for c in columns])[by_path].ravel()
    row_labels = np.tile(as_objects(stages), len(wide))
    cells = {**long.cells, **dict.fromkeys(quantity, values), _STAGE: row_labels}
    grid = Grid(np.arange(len(long)).reshape(len(wide), -1), path_labels, row_labels, lambda i: _name(wide, by_path[i]))
    return replace(long, cells=cells, keys={**keys, "stage": _STAGE}), grid


def _sorted_paths(key: Key, date_format: str | None) -> tuple[IntArray, np.ndarray]:
    numbered = [looks_numeric(value) for value in key.values]
    if not all(numbered) and 2 * sum(numbered) > len(numbered):
        raise key.error(numbered.index(False), "is unlike the other paths; delete a row of totals or notes")
    paths, labels = rank_paths(key, date_format)
    successive_rows(key, Timeline(paths, as_objects(paths)), np.zeros_like(paths))
    return np.argsort(paths), labels


def _name(wide: Table, row: int) -> str:
    return f"path {show(wide.cells[wide.keys['path']][row])}" if wide.keys else wide.describe(row)

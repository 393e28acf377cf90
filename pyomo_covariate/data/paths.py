"""Paths from a table with one row per path and stage, or one row per path."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from pyomo_covariate.data.assembly import Paths, assemble
from pyomo_covariate.data.covariates import label
from pyomo_covariate.data.request import Columns, Request, Uncertains
from pyomo_covariate.data.sources import Source, read_table
from pyomo_covariate.data.stages import long_grid
from pyomo_covariate.data.wide import read_wide
from pyomo_covariate.errors import DataError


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
) -> Paths:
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

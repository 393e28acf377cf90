"""From a table and a grid of its rows, paths by stages, to `X` and `Y`."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.data.covariates import Covariates, Encoding, fold, label
from pyomo_covariate.data.numerals import looks_numeric, parse_numbers
from pyomo_covariate.data.table import Table, check_size
from pyomo_covariate.errors import CovariateWarning, DataError

Columns = str | Sequence[str]
Paths = tuple[FloatArray, dict[str, FloatArray]]

NO_ROW = -1
DROP_ADVICE = "or pass incomplete='drop' to leave such paths out"
_NO_VALUE = frozenset(["na", "n/a", "#n/a", "<na>", "n.a.", "nan", "null", "-", "--", "\u2013", "\u2014", "?", "."])
_MAX_GUESSED_CATEGORIES = 100


@dataclass(frozen=True)
class Request:
    """The checked options that `read_paths` and `cut_paths` share."""

    covariates: list[str]
    uncertain: dict[str, str | list[str]]
    categorical: list[str]
    drop: bool
    decimal: str | None

    @classmethod
    def of(
        cls,
        covariates: Columns,
        uncertain: Columns | Mapping[str, Columns],
        categorical: Columns,
        incomplete: str,
        decimal: str | None,
    ) -> "Request":
        if incomplete not in ("raise", "drop"):
            raise DataError(f"incomplete= must be 'raise' or 'drop', not {incomplete!r}")
        if decimal not in (None, ".", ","):
            raise DataError(f"decimal= must be '.' or ',', not {decimal!r}")
        if not isinstance(uncertain, Mapping):
            uncertain = {column: column for column in _names(uncertain, "uncertain")}
        outputs = {
            name: _names(columns, f"uncertain[{name!r}]") if pd.api.types.is_list_like(columns) else label(columns)
            for name, columns in uncertain.items()
        }
        if not outputs or not all(outputs.values()):
            raise DataError("uncertain= must name at least one column, and so must each of its entries")
        inputs, texts = _names(covariates, "covariates"), _names(categorical, "categorical")
        if strays := [column for column in texts if column not in inputs]:
            raise DataError(f"categorical= names {strays[0]!r}, which is not among the covariates {inputs}")
        return cls(inputs, outputs, texts, incomplete == "drop", decimal)

    @property
    def outcomes(self) -> list[str]:
        return [column for entry in self.uncertain.values() for column in _names(entry, "uncertain")]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.covariates + self.outcomes))

    def used_stages(self, column: str) -> slice:
        """A covariate is not needed at the last stage, nor an uncertain value at the first."""
        return slice(0 if column in self.covariates else 1, None if column in self.outcomes else -1)


def assemble(table: Table, grid: IntArray, request: Request, path_name: Callable[[int], str]) -> Paths:
    """Build the arrays. `grid[i, t]` is the row of path `i` at stage `t`, or `NO_ROW` if the path is to be dropped."""
    typed = [column for column in request.covariates if column in table.categorical]
    request = replace(request, categorical=request.categorical + typed)
    grid = _complete_paths(table, grid, request, path_name)
    used = {column: np.unique(grid[:, request.used_stages(column)]) for column in request.columns}
    texts = [column for column in request.covariates if _is_text(table.cells[column][used[column]], column, request)]
    coded = {column: _categorise(table, column, used[column], request) for column in texts}
    encoding = Encoding(tuple(request.covariates), {column: coded[column][0] for column in texts})
    check_size(grid.size * (len(encoding.names) + len(request.outcomes)), "X and Y")

    numeric = {column: rows for column, rows in used.items() if column not in texts or column in request.outcomes}
    advice = {
        column: f"correct it, or pass categorical=[{column!r}] if the column holds categories"
        for column in numeric
        if column not in request.outcomes
    }
    numbers = parse_numbers(table, numeric, request.decimal, advice)

    known, revealed = grid[:, :-1], grid[:, 1:]
    blocks = [np.empty((*known.shape, 0))]
    for column in request.covariates:
        if column in texts:
            categories, codes = coded[column]
            blocks.append(codes[known][..., None] == np.arange(len(categories)))
        else:
            blocks.append(numbers[column][known][..., None])
    Y = {
        name: numbers[entry][revealed] if isinstance(entry, str) else np.dstack([numbers[c][revealed] for c in entry])
        for name, entry in request.uncertain.items()
    }
    return Covariates(np.concatenate(blocks, axis=2), encoding), Y


def _complete_paths(table: Table, grid: IntArray, request: Request, path_name: Callable[[int], str]) -> IntArray:
    complete = (grid != NO_ROW).all(axis=1)
    for column in request.columns:
        rows = grid[:, request.used_stages(column)]
        empty = _is_empty(table.cells[column], literal=column in request.categorical)[rows]
        if empty.any() and not request.drop:
            i, t = np.argwhere(empty)[0]
            place = "" if "path" in table.keys else f" for stage {list(grid[i]).index(rows[i, t])} of {path_name(i)}"
            raise table.error(rows[i, t], column, f"holds no value{place}; fill it in, {DROP_ADVICE}")
        complete &= ~empty.any(axis=1)
    dropped = np.flatnonzero(~complete)
    if len(dropped):
        names = ", ".join(map(path_name, dropped[:20])) + (
            f" and {len(dropped) - 20} more" if dropped[20:].size else ""
        )
        if not complete.any():
            raise DataError(f"{table.origin}: no path is complete; pass incomplete='raise' to see what the first lacks")
        message = f"{table.origin}: dropped {len(dropped)} of {len(grid)} paths as incomplete: {names}"
        warnings.warn(message, CovariateWarning, stacklevel=4)
    return grid[complete]


def _is_empty(cells: np.ndarray, *, literal: bool) -> BoolArray:
    if cells.dtype != object or literal:
        return pd.isna(cells)
    return np.array([cell is None or (isinstance(cell, str) and cell.lower() in _NO_VALUE) for cell in cells])


def _is_text(cells: np.ndarray, column: str, request: Request) -> bool:
    """A column with even one number is numeric, so that a typing slip cannot turn it into categories."""
    return column in request.categorical or (column not in request.outcomes and not any(map(looks_numeric, cells)))


def _categorise(table: Table, column: str, rows: IntArray, request: Request) -> tuple[tuple[str, ...], IntArray]:
    """The sorted categories, and each used row's place among them."""
    found, values = pd.factorize(table.cells[column][rows])
    spellings = {fold(text): text for text in sorted(map(label, values), reverse=True)}
    if len(spellings) > _MAX_GUESSED_CATEGORIES and column not in request.categorical:
        problem = f"is one of {len(spellings)} different texts; if all are categories, pass categorical=[{column!r}]"
        raise table.error(rows[0], column, problem)
    place = {key: j for j, key in enumerate(sorted(spellings))}
    codes = np.full(len(table), -1)
    codes[rows] = np.array([place[fold(value)] for value in values])[found]
    return tuple(spellings[key] for key in place), codes


def _names(columns: Any, option: str) -> list[str]:
    if columns is None or isinstance(columns, set | frozenset):
        raise DataError(f"{option}= must be a list of columns, not {columns!r}")
    many = isinstance(columns, Iterable) and not isinstance(columns, str)
    names = [label(column) for column in (columns if many else [columns])]
    if len(set(names)) < len(names):
        raise DataError(f"{option}= names a column twice: {names}")
    return names

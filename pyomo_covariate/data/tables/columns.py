"""Which columns the user asks for, and their cells as numbers and categories."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.data.covariates import fold, label, name_as_text
from pyomo_covariate.data.labelled import Axes, Axis, Labelled, as_objects
from pyomo_covariate.data.tables.numerals import looks_numeric, parse_numbers
from pyomo_covariate.data.tables.table import Table, header_key, is_empty
from pyomo_covariate.errors import DataError

Columns = str | Sequence[str]
Uncertains = Columns | Mapping[str, Columns | Mapping[Any, str]]
_MAX_GUESSED_CATEGORIES = 100


@dataclass(frozen=True)
class Request:
    """The checked options that the readers share."""

    covariates: list[str]
    uncertain: dict[str, str | list[str]]
    categorical: list[str]
    drop: bool
    decimal: str | None
    entries: dict[str, list[str]]  # the keys, where a dict gave the columns of an indexed Uncertain

    @classmethod
    def of(
        cls,
        covariates: Columns,
        uncertain: Uncertains,
        categorical: Columns,
        incomplete: str,
        decimal: str | None,
    ) -> "Request":
        if incomplete not in ("raise", "drop"):
            raise DataError(f"incomplete= must be 'raise' or 'drop', not {incomplete!r}")
        if decimal not in (None, ".", ","):
            raise DataError(f"decimal= must be '.' or ',', not {decimal!r}")
        if not isinstance(uncertain, Mapping):
            uncertain = {column: column for column in column_names(uncertain, "uncertain")}
        outputs: dict[str, str | list[str]] = {}
        entries = {}
        for name, columns in uncertain.items():
            if isinstance(columns, Mapping):
                outputs[name] = column_names(columns.values(), f"uncertain[{name!r}]")
                entries[name] = [name_as_text(entry) for entry in columns]
            elif pd.api.types.is_list_like(columns):
                outputs[name] = column_names(columns, f"uncertain[{name!r}]")
            else:
                outputs[name] = label(columns)
        if not outputs or not all(outputs.values()):
            raise DataError("uncertain= must name at least one column, and so must each of its entries")
        inputs, texts = column_names(covariates, "covariates"), column_names(categorical, "categorical")
        if strays := [column for column in texts if column not in inputs]:
            raise DataError(f"categorical= names {strays[0]!r}, which is not among the covariates {inputs}")
        return cls(inputs, outputs, texts, incomplete == "drop", decimal, entries)

    @property
    def outcomes(self) -> list[str]:
        return [column for entry in self.uncertain.values() for column in column_names(entry, "uncertain")]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.covariates + self.outcomes))

    def by_uncertain(self, values_of: Callable[[str], FloatArray], axes: Axes) -> dict[str, FloatArray]:
        """An array for each Uncertain, with these labels. A list of columns adds a last axis."""
        Y: dict[str, FloatArray] = {}
        for name, entry in self.uncertain.items():
            if isinstance(entry, str):
                Y[name] = Labelled(values_of(entry), axes)
            else:
                stacked = np.stack([values_of(column) for column in entry], axis=-1)
                named = {"columns": self.entries.get(name, entry), "entries": self.entries.get(name)}
                own = {role: Axis(stacked.ndim - 1, as_objects(labels)) for role, labels in named.items() if labels}
                Y[name] = Labelled(stacked, {**axes, **own})
        return Y


def column_names(columns: Any, option: str) -> list[str]:
    if columns is None or isinstance(columns, set | frozenset):
        raise DataError(f"{option}= must be a list of columns, not {columns!r}")
    many = isinstance(columns, Iterable) and not isinstance(columns, str)
    names = [label(column) for column in (columns if many else [columns])]
    if len(set(names)) < len(names):
        raise DataError(f"{option}= names a column twice: {names}")
    return names


def is_among(column: str, columns: Iterable[str]) -> bool:
    """Whether one of `columns` would find the same header."""
    return header_key(column) in map(header_key, columns)


class ParsedCells:
    """The parsed cells of each column's `used` rows. Other rows may hold anything."""

    def __init__(self, table: Table, request: Request, used: Mapping[str, IntArray]) -> None:
        typed = [column for column in request.covariates if column in table.categorical]
        request = replace(request, categorical=request.categorical + typed)
        self._request = request
        self._codes: dict[str, IntArray] = {}
        self.categories: dict[str, tuple[str, ...]] = {}
        for column in request.covariates:
            if _is_text(table.cells[column][used[column]], column, request):
                self.categories[column], self._codes[column] = _categorise(table, column, used[column], request)
        numeric = {c: rows for c, rows in used.items() if c not in self.categories or c in request.outcomes}
        advice = {
            column: f"correct it, or pass categorical=[{column!r}] if the column holds categories"
            for column in numeric
            if column not in request.outcomes
        }
        advice |= dict.fromkeys(request.outcomes, "correct it, or pass incomplete='drop' if it is a word for no value")
        self.numbers = parse_numbers(table, numeric, request.decimal, advice)

    def covariate(self, column: str, rows: IntArray) -> np.ndarray:
        """The column at `rows`, with one more axis for its place or places in `X`."""
        if column in self.categories:
            return self._codes[column][rows][..., None] == np.arange(len(self.categories[column]))
        return self.numbers[column][rows][..., None]

    def outcomes(self, rows: IntArray, axes: Axes) -> dict[str, FloatArray]:
        """`Y` at `rows`, whose axes have these labels."""
        return self._request.by_uncertain(lambda column: self.numbers[column][rows], axes)


def empty_cells(table: Table, column: str, request: Request) -> BoolArray:
    """Among declared categories, "NA" is one of them. Among numbers, a code such as "Ice" may be dropped."""
    cells = table.cells[column]
    literal = column in request.categorical or (column in request.covariates and column in table.categorical)
    empty = is_empty(cells, literal=literal)
    if request.drop and not literal and cells.dtype == object:
        is_code = np.array([isinstance(cell, str) and cell.isalpha() and not looks_numeric(cell) for cell in cells])
        return empty | (is_code & any(map(looks_numeric, cells[~empty])))
    return empty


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

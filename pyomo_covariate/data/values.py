"""The cells in use as numbers and categories."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.data.covariates import fold, label
from pyomo_covariate.data.labelled import Axes, Axis, Labelled, as_objects
from pyomo_covariate.data.numerals import looks_numeric, parse_numbers
from pyomo_covariate.data.request import Request
from pyomo_covariate.data.table import Table, is_empty

_MAX_GUESSED_CATEGORIES = 100


class Values:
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
        self._numbers = parse_numbers(table, numeric, request.decimal, advice)

    def covariate(self, column: str, rows: IntArray) -> np.ndarray:
        """The column at `rows`, with one more axis for its place or places in `X`."""
        if column in self.categories:
            return self._codes[column][rows][..., None] == np.arange(len(self.categories[column]))
        return self._numbers[column][rows][..., None]

    def outcomes(self, rows: IntArray, axes: Axes) -> dict[str, FloatArray]:
        """`Y` at `rows`, whose axes have these labels."""
        Y: dict[str, FloatArray] = {}
        for name, entry in self._request.uncertain.items():
            if isinstance(entry, str):
                Y[name] = Labelled(self._numbers[entry][rows], axes)
            else:
                stacked = np.stack([self._numbers[column][rows] for column in entry], axis=-1)
                named = {"columns": self._request.entries.get(name, entry), "entries": self._request.entries.get(name)}
                own = {role: Axis(rows.ndim, as_objects(labels)) for role, labels in named.items() if labels}
                Y[name] = Labelled(stacked, {**axes, **own})
        return Y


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

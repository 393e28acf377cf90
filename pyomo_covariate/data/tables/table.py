"""The wanted columns of a user's table, with their cells still as the user wrote them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import BoolArray, IntArray
from pyomo_covariate.data.covariates import fold, label
from pyomo_covariate.data.tables.dates import are_dates, dates_in
from pyomo_covariate.errors import DataError

MAX_CELLS = 100_000_000
INDEX = "(index)"
NO_ROW = -1  # in an array of row numbers
HEADER_ROWS = 100  # how far down a header is looked for
_NO_VALUE = frozenset(["na", "n/a", "#n/a", "<na>", "n.a.", "nan", "null", "-", "--", "\u2013", "\u2014", "?", "."])

Row = tuple[int, Sequence[Any]]  # the number that the user's editor shows, and the cells


class MissingColumnError(DataError):
    pass


@dataclass(frozen=True)
class Table:
    """Cells by column, and what an error needs to point at one of them."""

    origin: str
    cells: dict[str, np.ndarray]  # numbers, or objects with None for an empty cell
    row_names: np.ndarray
    blank: BoolArray  # rows that are empty throughout, in the unwanted columns too
    comma_separated: bool = False
    categorical: frozenset[str] = frozenset()  # columns of pandas' category type
    keys: dict[str, str] = field(default_factory=dict)  # such as {"path": "year", "stage": "month"}
    parts: dict[str, Table] = field(default_factory=dict)  # by column, another sheet that it came from, row for row
    dates: dict[str, Any] = field(default_factory=dict)  # unwanted columns that start with a date, and such an `INDEX`
    header: tuple[str, ...] = ()  # with the unwanted columns

    def __len__(self) -> int:
        return len(self.row_names)

    def take(self, rows: IntArray | BoolArray | slice) -> Table:
        cells = {column: values[rows] for column, values in self.cells.items()}
        parts = {column: part.take(rows) for column, part in self.parts.items()}
        return replace(self, cells=cells, row_names=self.row_names[rows], blank=self.blank[rows], parts=parts, dates={})

    def describe(self, row: int) -> str:
        """Such as "row 7 (path 3, stage May)"."""
        keys = {role: self.cells[column][row] for role, column in self.keys.items()}
        known = ", ".join(f"{role} {show(value)}" for role, value in keys.items() if not pd.isna(value))
        return f"row {self.row_names[row]}" + (f" ({known})" if known else "")

    def error(self, row: int, column: str, problem: str) -> DataError:
        """An error about one cell. `problem` goes on from the cell's value."""
        if column in self.parts:
            return self.parts[column].error(row, column, problem)
        cell = self.cells[column][row]
        value = "the cell" if pd.isna(cell) else repr(show(cell))
        return DataError(f"{self.origin}, {self.describe(row)}, column {column!r}: {value} {problem}")


def show(cell: object) -> str:
    text = label(cell).removesuffix(" 00:00:00")
    return text if len(text) <= 60 else text[:57] + "..."


def check_size(cells: int, what: str, advice: str = "use fewer") -> None:
    if cells > MAX_CELLS:
        raise DataError(f"{what} would hold {cells:,} values, and the limit is {MAX_CELLS:,}; {advice}")


def count_matches(header: Iterable[Any], wanted: Sequence[str]) -> int:
    names = {header_key(cell) for cell in header if cell is not None}
    return sum(header_key(column) in names for column in wanted)


def locate(header: Sequence[Any], wanted: Sequence[str], origin: str) -> list[int]:
    """Where each wanted column is. An exact name wins over one that differs in case or spaces."""
    names = ["" if cell is None else label(cell) for cell in header]
    positions = []
    for column in wanted:
        found = [j for j, name in enumerate(names) if name == column]
        found = found or [j for j, name in enumerate(names) if header_key(name) == header_key(column)]
        if not found:
            present = [show(name) for name in names if name][:40]
            raise MissingColumnError(f"{origin} has no column {column!r}; its columns are {present}")
        if len(found) > 1:
            raise DataError(f"{origin}: columns {found[0] + 1} and {found[1] + 1} are both {column!r}; rename one")
        positions.append(found[0])
    return positions


def from_rows(
    origin: str, header: Sequence[Any], rows: Iterable[Row], wanted: Sequence[str], *, comma_separated: bool = False
) -> Table:
    """Collect the rows below a header."""
    positions = locate(header, wanted, origin)
    titles = [header[j] for j in positions]
    columns: list[list[Any]] = [[] for _ in wanted]
    numbers, blank = [], []
    dates: dict[int, list[Any]] | None = None
    for number, row in rows:
        cells = [row[j] if j < len(row) else None for j in positions]
        if cells == titles:  # files joined end to end repeat their header
            continue
        for column, cell in zip(columns, cells, strict=True):
            column.append(_trimmed(cell))
        numbers.append(number)
        blank.append(all(_trimmed(cell) is None for cell in row))
        if dates is None and not blank[-1]:
            dates = {j: [] for j, cell in enumerate(row[: len(header)]) if j not in positions and are_dates([cell])}
        for j, column in (dates or {}).items():
            column.extend(filter(_trimmed, row[j : j + 1]))
    by_name = {name: np.array(column, dtype=object) for name, column in zip(wanted, columns, strict=True)}
    spare = {label(header[j]): column for j, column in (dates or {}).items()}
    names = tuple("" if cell is None else label(cell) for cell in header)
    return Table(origin, by_name, np.array(numbers), np.array(blank, bool), comma_separated, dates=spare, header=names)


def from_frame(origin: str, frame: pd.DataFrame, wanted: Sequence[str]) -> Table:
    """Take columns, or named levels of the index, from a DataFrame."""
    levels = [name for name in frame.index.names if name is not None and not count_matches(frame, [label(name)])]
    width, columns = frame.shape[1], {}
    for column, j in zip(wanted, locate([*frame.columns, *levels], wanted, origin), strict=True):
        columns[column] = frame.iloc[:, j] if j < width else frame.index.get_level_values(levels[j - width])
    cells = {column: frame_cells(values) for column, values in columns.items()}
    categorical = frozenset(column for column, values in columns.items() if values.dtype == "category")
    dates: dict[str, Any] = {
        label(name): own.dropna() for name, own in frame.items() if are_dates(own.iloc[:1].tolist())
    }
    if (index := dates_in(frame.index)) is not None:
        dates[INDEX] = index
    indexed = bool(levels) or INDEX in dates
    blank = frame.isna().all(axis="columns").to_numpy() & (not indexed)
    row_names = np.arange(len(frame)) if indexed else frame.index.to_numpy()
    return Table(origin, cells, row_names, blank, categorical=categorical, dates=dates, header=tuple(map(label, frame)))


def frame_cells(values: pd.Series | pd.Index) -> np.ndarray:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return values.to_numpy()
    # Lists and the like become text, which is refused later with its row.
    scalars = (cell if pd.api.types.is_scalar(cell) else repr(cell) for cell in values)
    return np.array([None if pd.isna(cell) else _trimmed(cell) for cell in scalars], dtype=object)


def is_empty(cells: np.ndarray, *, literal: bool = False) -> BoolArray:
    """Which cells hold no value. Unless they are taken literally, a marker such as "NA" is none."""
    if cells.dtype != object or literal:
        return pd.isna(cells)
    return np.array([cell is None or (isinstance(cell, str) and cell.lower() in _NO_VALUE) for cell in cells], bool)


def _trimmed(cell: Any) -> Any:
    return (cell.strip().strip("\ufeff\u200b") or None) if isinstance(cell, str) else cell


def header_key(cell: object) -> str:
    return fold(cell).strip("\ufeff\u200b").replace("_", " ")

"""The covariates that `read_series` makes of a table's columns, for one series or for many."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.data.censoring import completed
from pyomo_covariate.data.covariates import Encoding, fold, label
from pyomo_covariate.data.smoothing import lagged, rolling_mean, seasonal_mean
from pyomo_covariate.data.spacing import SHORT_MONTHS, SHORT_WEEKDAYS
from pyomo_covariate.data.tables.columns import ParsedCells, Request, column_names, is_among
from pyomo_covariate.data.tables.dates import DAY, time_of_day
from pyomo_covariate.data.tables.table import MAX_CELLS, NO_ROW, Table, check_size, is_empty
from pyomo_covariate.errors import DataError, warn

CALENDAR = ("weekday", "hour", "month", "day_of_year", "time_of_day")
_MARKS = dict.fromkeys(["1", "true", "t", "yes", "y", "x"], True) | dict.fromkeys(["0", "false", "f", "no", "n"], False)
_MOSTLY = 0.8  # of a series' rows


class Feature(NamedTuple):
    """One named covariate, with a column of `values` for each category, or one for a number."""

    name: str
    values: np.ndarray
    categories: tuple[str, ...] | None = None


class Shifted(NamedTuple):
    """A column's value so many rows later, or earlier if `shift` is negative."""

    column: str
    shift: int

    @property
    def name(self) -> str:
        return self.column + ("_next" if self.shift > 0 else f"_lag{-self.shift}" if self.shift else "")


class Average(NamedTuple):
    """A column's mean over the last `rows`, or over the next row's place in all earlier cycles of that length."""

    column: str
    rows: int
    is_seasonal: bool

    @property
    def name(self) -> str:
        return self.column + (f"_season{self.rows}_next" if self.is_seasonal else f"_mean{self.rows}")

    def of(self, grid: FloatArray) -> FloatArray:
        if self.is_seasonal:
            return seasonal_mean(grid, min(self.rows, grid.shape[1] + 1))[:, 1 : 1 + grid.shape[1]]
        return rolling_mean(grid, self.rows)


@dataclass(frozen=True)
class Recipe:
    """The checked options that say what to make."""

    shifted: list[Shifted]
    averages: list[Average]
    calendar: list[str]
    censored: dict[str, str]  # from an uncertain column to the column of its marks

    @classmethod
    def of(cls, covariates: Any, lags: Any, ahead: Any, means: Any, seasons: Any, calendar: Any) -> Recipe:
        shifted = [Shifted(column, 0) for column in column_names(covariates, "covariates")]
        shifted += [Shifted(column, -count) for column, count in _counts(lags, "lags", 0)]
        shifted += [Shifted(column, 1) for column in column_names(ahead, "ahead")]
        averages = [Average(*pair, False) for pair in _counts(means, "means", 1)]
        averages += [Average(*pair, True) for pair in _counts(seasons, "seasons", 2)]
        names = column_names(calendar, "calendar")
        if unknown := [name for name in names if name not in CALENDAR]:
            raise DataError(f"calendar= has no feature {unknown[0]!r}; choose from {list(CALENDAR)}")
        return cls(list(dict.fromkeys(shifted)), list(dict.fromkeys(averages)), names, {})

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([each.column for each in self.shifted] + [each.column for each in self.averages]))


def _counts(option: Any, title: str, least: int) -> list[tuple[str, int]]:
    if not isinstance(option, Mapping | None):
        example = {"demand": [0, 6] if title == "lags" else [7, 28]}
        raise DataError(f"{title}= must be a dict from a column to its {title}, such as {example}, not {option!r}")
    pairs = []
    for column, counts in (option or {}).items():
        for count in counts if isinstance(counts, Iterable) and not isinstance(counts, str) else [counts]:
            if isinstance(count, bool) or not isinstance(count, Integral) or int(count) > MAX_CELLS:
                raise DataError(f"{title}[{column!r}] must hold whole numbers of rows, not {count!r}")
            if count < 0 and not least:
                raise DataError(
                    f"lags[{column!r}] holds {count}, which would see the future; lags count back from 0, "
                    "and a column that is known in advance goes in ahead="
                )
            if count < least:
                raise DataError(f"{title}[{column!r}] holds {count}; give a number of rows, {least} or more")
            pairs.append((label(column), int(count)))
    return pairs


def censored_columns(censored: Any, request: Request) -> dict[str, str]:
    if isinstance(censored, str) and len(request.uncertain) == 1:
        censored = dict.fromkeys(request.uncertain, censored)
    if not isinstance(censored, Mapping | None):
        raise DataError(
            "censored= must be a dict from an Uncertain to the column that marks its lower limits, such as "
            f"{{'demand': 'sold_out'}}, not {censored!r:.80}"
        )
    pairs: dict[str, str] = {}
    for name, option in (censored or {}).items():
        if name not in request.uncertain:
            raise DataError(f"censored= names {name!r}, but the Uncertains are {list(request.uncertain)}")
        columns, marks = column_names(request.uncertain[name], "uncertain"), column_names(option, "censored")
        if len(marks) != len(columns):
            raise DataError(f"censored[{name!r}] names {len(marks)} column(s); give one for each of {columns}")
        pairs |= zip(columns, marks, strict=True)
    return pairs


@dataclass(frozen=True)
class Grid:
    """A table's rows, placed by series and time."""

    table: Table
    series: IntArray
    ticks: IntArray  # from 0
    next_times: np.ndarray | None  # of each row, if the table has two or more dates

    def spread(self, values: np.ndarray) -> FloatArray:
        """From the table's rows to series and times, with NaN where there is no row."""
        shape = int(self.series.max()) + 1, int(self.ticks.max()) + 1
        check_size(shape[0] * shape[1], f"{shape[0]:,} series by {shape[1]:,} times", "look for a mistyped date")
        grid = np.full(shape + values.shape[1:], np.nan)
        grid[self.series, self.ticks] = values
        return grid

    def rows_after(self, shift: int) -> IntArray:
        """The row of the same series that lies so many steps after each, or `NO_ROW`."""
        if not shift:
            return np.arange(len(self.ticks))
        rows = lagged(self.spread(np.arange(len(self.ticks))), -shift)[self.series, self.ticks]
        return np.nan_to_num(rows, nan=NO_ROW).astype(np.int64)


def make_features(recipe: Recipe, grid: Grid, cells: ParsedCells, sources: Mapping[Shifted, IntArray]) -> list[Feature]:
    """For every row of the table, with NaN for what is unknown. `sources` has the row that each value is from."""
    features = []
    for each in recipe.shifted:
        values = np.where((sources[each] == NO_ROW)[:, None], np.nan, cells.covariate(each.column, sources[each]))
        features.append(Feature(each.name, values, cells.categories.get(each.column)))
    for average in recipe.averages:
        if average.column in cells.categories:
            raise DataError(f"means= and seasons= need numbers, but the column {average.column!r} holds categories")
        means = average.of(grid.spread(cells.numbers[average.column]))
        features.append(Feature(average.name, means[grid.series, grid.ticks, None]))
    if recipe.calendar and grid.next_times is None:
        raise DataError(
            f"{grid.table.origin}: calendar= needs two or more dates; name their column with time=, "
            "and if they look like numbers, give their form with date_format="
        )
    for name in recipe.calendar:
        assert grid.next_times is not None
        features += [each._replace(name=f"{each.name}_next") for each in calendar_features(name, grid.next_times)]
    return features


def complete_censored(
    recipe: Recipe,
    grid: Grid,
    cells: ParsedCells,
    sources: Mapping[Shifted, IntArray],
    name: Callable[[int], str] | None,
) -> None:
    """Puts draws in place of the lower limits among the cells. `name` names a series, if there are many."""
    if not recipe.censored:
        return
    outside = [each for each in recipe.shifted if not is_among(each.column, recipe.censored)]
    features = make_features(Recipe(outside, [], recipe.calendar, {}), grid, cells, sources)
    covariates = lagged(grid.spread(side_by_side(features, len(grid.ticks))), 1)
    for column, mark_column in recipe.censored.items():
        numbers = cells.numbers[column]
        is_limit = _marks(grid.table, mark_column) & np.isfinite(numbers)
        if (numbers < 0).any():
            problem = "is negative, but censored= is for amounts such as demand; set returns to 0, or leave it out"
            raise grid.table.error(int((numbers < 0).argmax()), column, problem)
        if name:  # a limit of 0 says nothing, and among many series a value may stay unknown
            numbers[is_limit & (numbers == 0)] = np.nan
        limits, rows = (np.bincount(grid.series, own & np.isfinite(numbers)) for own in (is_limit, True))
        if len(doubtful := np.flatnonzero((limits > _MOSTLY * rows) & (rows >= 5))):
            which = f" of {name(doubtful[0])}" + f" and {len(doubtful) - 1} more" * (len(doubtful) > 1) if name else ""
            warn(
                f"{mark_column!r} marks nearly all rows{which} as lower limits, so {column!r} may be far above what is "
                "learned there. Check that it is true where the shelf was empty, and not where it was stocked"
            )
        numbers[:] = completed(grid.spread(numbers), grid.spread(is_limit) > 0, covariates)[grid.series, grid.ticks]


def _marks(table: Table, column: str) -> BoolArray:
    """An empty cell is no mark."""
    cells = table.cells[column]
    codes, values = pd.factorize(np.where(is_empty(cells), False, cells))
    for code, value in enumerate(values):
        if fold(value).removesuffix(".0") not in _MARKS:
            problem = "is neither true nor false; censored= needs 1 where the value is a lower limit, and 0 elsewhere"
            raise table.error(int((codes == code).argmax()), column, problem)
    return np.array([_MARKS[fold(value).removesuffix(".0")] for value in values])[codes]


def side_by_side(features: Sequence[Feature], count: int) -> FloatArray:
    return np.hstack([np.empty((count, 0)), *(feature.values for feature in features)])


def encoding_for(features: Sequence[Feature]) -> Encoding:
    folded = [fold(feature.name) for feature in features]
    if twice := [feature.name for feature in features if folded.count(fold(feature.name)) > 1]:
        raise DataError(f"two covariates would both be called {twice[0]!r}; leave one out, or rename its column")
    categories = {feature.name: feature.categories for feature in features if feature.categories}
    return Encoding(tuple(feature.name for feature in features), categories)


def calendar_features(name: str, times: np.ndarray) -> Iterator[Feature]:
    """Categories let a regression give each its own level. A sine and a cosine put a cycle's end beside its start."""
    index = pd.DatetimeIndex(times)
    part_of_day = time_of_day(times) / DAY
    if name == "weekday":
        yield _one_hot(name, index.day_of_week, SHORT_WEEKDAYS)
    elif name == "hour":
        yield _one_hot(name, index.hour, tuple(map(str, range(24))))
    elif name == "month":
        yield _one_hot(name, index.month - 1, SHORT_MONTHS)
    else:
        part_of_year = (index.day_of_year.to_numpy() - 1 + part_of_day) / (365 + index.is_leap_year)
        angle = 2 * np.pi * (part_of_year if name == "day_of_year" else part_of_day)
        yield Feature(f"{name}_sin", np.sin(angle)[:, None])
        yield Feature(f"{name}_cos", np.cos(angle)[:, None])


def _one_hot(name: str, codes: ArrayLike, categories: tuple[str, ...]) -> Feature:
    return Feature(name, np.asarray(codes)[:, None] == np.arange(len(categories)), categories)

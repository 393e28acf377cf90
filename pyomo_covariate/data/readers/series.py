"""One long series as one row of covariates and outcomes per time."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.covariates import Covariates, Encoding, Rows, fold, label
from pyomo_covariate.data.labelled import Axis
from pyomo_covariate.data.readers.assembly import XY, list_some
from pyomo_covariate.data.spacing import SHORT_MONTHS, SHORT_WEEKDAYS
from pyomo_covariate.data.tables.columns import (
    Columns,
    ParsedCells,
    Request,
    Uncertains,
    column_names,
    empty_cells,
    is_among,
)
from pyomo_covariate.data.tables.dates import DAY, origin_of, time_of_day
from pyomo_covariate.data.tables.sources import Source
from pyomo_covariate.data.tables.table import MAX_CELLS, NO_ROW, check_size
from pyomo_covariate.data.time.ordering import OrderedTable, read_in_order
from pyomo_covariate.errors import DataError, warn

_DROP_ADVICE = "or pass incomplete='drop' to skip the rows that need it"
CALENDAR = ("weekday", "hour", "month", "day_of_year", "time_of_day")


class Feature(NamedTuple):
    """One named covariate, with a column of `values` for each category, or one for a number."""

    name: str
    values: np.ndarray
    categories: tuple[str, ...] | None = None


class _Shifted(NamedTuple):
    """A column's value so many rows later, or earlier if `shift` is negative."""

    column: str
    shift: int

    @property
    def name(self) -> str:
        return self.column + ("_next" if self.shift > 0 else f"_lag{-self.shift}" if self.shift else "")


def read_series(
    source: Source,
    *,
    time: Columns | None = None,
    uncertain: Uncertains,
    covariates: Columns = (),
    lags: Mapping[str, int | Sequence[int]] | None = None,
    ahead: Columns = (),
    calendar: Columns = (),
    timezone: str | None = None,
    incomplete: Literal["raise", "drop"] = "raise",
    categorical: Columns = (),
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> XY:
    """Read one long series with one row per time. Row `r` of `X` and of `Y` is known at time `r`.

    The first rows, which lack their lags, are left out. So are rows at the end whose uncertain cells are still
    empty, and with `ahead` the table's last row, which only supplies those values.

    Args:
        source: A DataFrame, or the name of a CSV, xlsx or Parquet file.
        time: As for `cut_paths`.
        uncertain: As for `read_paths`.
        covariates: Columns whose value in the row itself helps to predict the next row.
        lags: For each column, how many rows back to look. `{"demand": [0, 6]}` gives the covariates `demand` and
            `demand_lag6`; in daily rows, the latter is a week before the day to be predicted.
        ahead: Columns that are known in advance. `["holiday"]` gives `holiday_next`, the next row's value.
        calendar: Features of the next row's time: the categories `"weekday"`, `"hour"` and `"month"`, and the
            smooth `"day_of_year"` and `"time_of_day"`. They give `weekday_next`, `day_of_year_sin_next` and so on.
        timezone: The local zone, such as `"Europe/Berlin"`. Times with an offset are converted to it, and others
            are taken to be in it. Where the zone is known, every day has the same rows: the second copy of the
            repeated hour is left out, and the skipped hour repeats the row before it.
        incomplete: With `"drop"`, a row that needs an empty cell or a row in a gap is left out, with a warning.
        categorical: As for `read_paths`.
        decimal: As for `read_paths`.
        date_format: As for `read_paths`.
        encoding: As for `read_paths`.
        sheet: As for `read_paths`.

    Returns:
        `X` of shape `(n, d)`, and `Y`, a dict of arrays of shape `(n,)`, or `(n, size)` for a list of columns.
            Both remember their times and columns.

    Raises:
        DataError: If a value is missing, repeated or ambiguous, or a covariate would see the future.
    """
    inputs = [_Shifted(column, 0) for column in column_names(covariates, "covariates")]
    inputs += _lagged(lags) + [_Shifted(column, 1) for column in column_names(ahead, "ahead")]
    inputs = list(dict.fromkeys(inputs))
    request = Request.of(list(dict.fromkeys(c for c, _ in inputs)), uncertain, categorical, incomplete, decimal)
    if seen := [column for column, shift in inputs if shift > 0 and is_among(column, request.outcomes)]:
        raise DataError(f"ahead= names {seen[0]!r}, which is uncertain, so not known in advance; put it in lags=")
    ordered = read_in_order(source, time, request, timezone, date_format, encoding, sheet)
    needs = list(dict.fromkeys([_Shifted(column, 0) for column in request.outcomes] + inputs))
    check_size(len(ordered.table) * len(needs), "X and Y")
    rows = _complete_rows(ordered, needs, request)
    sources = {need: ordered.rows_at(ordered.ticks[rows] + need.shift) for need in needs}
    used = {c: np.unique([at for need, at in sources.items() if need.column == c]) for c in request.columns}
    values = ParsedCells(ordered.table, request, used)
    check_size(len(rows) * sum(len(values.categories.get(c, [c])) for c, _ in needs), "X and Y")
    features = [
        Feature(each.name, values.covariate(each.column, sources[each]), values.categories.get(each.column))
        for each in inputs
    ]
    features += _from_calendar(column_names(calendar, "calendar"), ordered, rows)
    places = Rows(ordered.ticks)
    if ordered.spacing:
        origin = origin_of(ordered.table.cells[ordered.table.keys["time"]], ordered.labels)
        places = Rows(ordered.ticks, ordered.labels, ordered.spacing, origin)
    axes = {"paths": Axis(0, ordered.labels[rows]), **places.axes(rows)}
    if timezone is not None:
        axes["zone"] = Axis(0, np.full(len(rows), timezone, dtype=object))
    elif ordered.offsets is not None:
        axes["offsets"] = Axis(0, ordered.offsets[rows])
    X = np.hstack([np.empty((len(rows), 0)), *(feature.values for feature in features)])
    return Covariates(X, _encoding(features), axes), values.outcomes(rows, axes)


def _lagged(lags: Any) -> list[_Shifted]:
    if not isinstance(lags, Mapping | None):
        raise DataError(f"lags= must be a dict from a column to its lags, such as {{'demand': [0, 6]}}, not {lags!r}")
    lagged = []
    for column, counts in (lags or {}).items():
        for count in counts if isinstance(counts, Iterable) and not isinstance(counts, str) else [counts]:
            if isinstance(count, bool) or not isinstance(count, Integral) or int(count) > MAX_CELLS:
                raise DataError(f"lags[{column!r}] must hold whole numbers of rows, not {count!r}")
            if count < 0:
                raise DataError(
                    f"lags[{column!r}] holds {count}, which would see the future; lags count back from 0, "
                    "and a column that is known in advance goes in ahead="
                )
            lagged.append(_Shifted(label(column), -int(count)))
    return lagged


def _complete_rows(ordered: OrderedTable, needs: list[_Shifted], request: Request) -> IntArray:
    """The rows that have all they need. Only those at the two ends are left out in silence."""
    table, ticks = ordered.table, ordered.ticks
    empty = {column: empty_cells(table, column, request) for column in request.columns}
    happened = np.flatnonzero(~np.all([empty[column] for column in request.outcomes], axis=0))
    if not len(happened):
        raise DataError(f"{table.origin}: the uncertain column {request.outcomes[0]!r} holds no values")
    back, forward = -min(shift for _, shift in needs), max(shift for _, shift in needs)
    stop = min(happened[-1] + 1, len(table) - forward)
    if not request.drop:
        ordered.refuse_gaps(_DROP_ADVICE, stop + forward)
    rows = np.flatnonzero(ticks[:stop] >= back)
    if not len(rows):
        raise DataError(f"{table.origin} has too few rows: lags= and ahead= need at least {back + forward + 1}")
    complete = np.ones(len(rows), dtype=bool)
    for column, shift in needs:
        at = ordered.rows_at(ticks[rows] + shift)
        lacking = (at == NO_ROW) | empty[column][at]
        if lacking.any() and not request.drop:
            raise table.error(at[lacking.argmax()], column, f"holds no value; fill it in, {_DROP_ADVICE}")
        complete &= ~lacking
    if not complete.any():
        raise DataError(f"{table.origin}: no row is complete; pass incomplete='raise' to see what the first lacks")
    notes = []
    if len(gaps := np.flatnonzero(np.diff(ticks[: stop + forward]) > 1)):
        notes.append(f"skipped {len(gaps)} gap(s), after {list_some(gaps, table.describe)}")
    if len(dropped := rows[~complete]):
        notes.append(f"dropped {len(dropped)} of {len(rows)} rows as incomplete: {list_some(dropped, table.describe)}")
    if notes:
        advice = ordered.gap_advice if len(gaps) else ""
        warn(f"{table.origin}: {'; '.join(notes)}{advice}")
    return rows[complete]


def _from_calendar(names: list[str], ordered: OrderedTable, rows: IntArray) -> list[Feature]:
    if not names:
        return []
    if unknown := [name for name in names if name not in CALENDAR]:
        raise DataError(f"calendar= has no feature {unknown[0]!r}; choose from {list(CALENDAR)}")
    if ordered.spacing is None or len(ordered.labels) < 2:
        raise DataError(
            f"{ordered.table.origin}: calendar= needs two or more dates; name their column with time=, "
            "and if they look like numbers, give their form with date_format="
        )
    following = ordered.rows_at(ordered.ticks[rows] + 1)
    times = np.where(following == NO_ROW, ordered.spacing.after(ordered.labels)[rows], ordered.labels[following])
    return [each._replace(name=f"{each.name}_next") for name in names for each in calendar_features(name, times)]


def _encoding(features: list[Feature]) -> Encoding:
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

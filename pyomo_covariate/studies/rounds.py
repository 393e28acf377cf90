"""The division of a series into rounds: the rows to train on, and the rows to run before the next training."""

from __future__ import annotations

import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.checks import whole_number
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.errors import DataError
from pyomo_covariate.forecasts.forecasters import LEAST_PATHS

INFEASIBLE_ADVICE = "Add a slack variable with a cost, or pass on_infeasible='record' to give the row an infinite cost"


class Round(NamedTuple):
    train: slice
    test: slice


class Stretch(NamedTuple):
    """Some rows as they were run: the cost of each in the user's sign, and the states that the last passed on."""

    costs: FloatArray
    state: dict[str, float]


def draw_rounds(series: Series, start: Any, refit_every: Any, window: Any) -> list[Round]:
    count, first = len(series.stages), _first_row(series, start)
    step = count if refit_every is None else whole_number(refit_every, "refit_every")
    length = count if window is None else whole_number(window, "window")
    if first >= count:
        raise DataError(f"start is {start!r}, which leaves none of the {count} rows to run on; start earlier")
    if min(first, length) <= series.period:
        name, given = ("start", start) if first < length else ("window", window)
        raise DataError(
            f"{name} is {given!r}, which gives {min(first, length)} rows to train on. That is too few for a model of "
            f"{series.period} stage(s); give several cycles"
        )
    return [
        Round(slice(max(row - length, 0), row), slice(row, min(row + step, count))) for row in range(first, count, step)
    ]


def _first_row(series: Series, start: Any) -> int:
    if not isinstance(start, str | datetime.date | np.datetime64):
        return whole_number(start, "start")
    if series.times is None:
        raise DataError(f"start is {start!r}, but X does not remember its times; give the number of a row")
    # Only year-first text, since 01/02/2020 is two different days.
    time = pd.to_datetime(start, format="ISO8601", errors="coerce")
    if pd.isna(time) or time.tzinfo is not None:
        raise DataError(f"start is {start!r}; give the number of a row, or a local time such as '2024-07-01'")
    return int(np.searchsorted(series.times, time.to_datetime64()))


def name_row(series: Series, row: int) -> str:
    """For errors: "row 700 (2016-05-23)"."""
    if series.times is None:
        return f"row {row}"
    return f"row {row} ({str(pd.Timestamp(series.times[row])).removesuffix(' 00:00:00')})"


def rows_in_turn(series: Series) -> IntArray:
    """For each row, how many follow it with their stages in turn. A gap of whole cycles does not end them."""
    rows = np.arange(len(series.stages))
    ends = np.append(np.flatnonzero((np.diff(series.stages) - 1) % series.period), rows[-1])
    return ends[np.searchsorted(ends, rows)] - rows


def longest_outlook(series: Series, wanted: int) -> int:
    """How many rows ahead, up to `wanted`, at least half the samples of every stage can show."""
    following, longest = rows_in_turn(series), wanted
    for rows in series.pairs_by_stage():
        needed = min(max(len(rows) // 2, LEAST_PATHS), len(rows))
        longest = min(longest, int(np.sort(following[rows])[-needed]))
    return longest

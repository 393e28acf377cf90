"""Which paths or rows a study trains on, and which it holds out: folds of paths, and rolling origins of a series."""

from __future__ import annotations

import datetime
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold, check_cv

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.checks import located, whole_number
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.errors import DataError


class Split(NamedTuple):
    train: IntArray
    test: IntArray
    name: str  # for messages: "fold 2"


def number_groups(groups: Any, count: int) -> IntArray:
    """The number of each path's group. Without groups, each path is its own."""
    if groups is None:
        return np.arange(count)
    labels = np.asarray(groups)
    if labels.shape != (count,):
        raise DataError(f"groups has shape {labels.shape}; give one label for each of the {count} paths")
    numbers = pd.factorize(labels)[0]
    if (numbers < 0).any():
        raise DataError(f"groups has no label for path {int(numbers.argmin())}")
    return numbers


def draw_folds(cv: Any, count: int, groups: Any) -> list[Split]:
    """Drawn once, so that even an unseeded splitter gives every candidate the same folds."""
    try:
        splitter = GroupKFold(cv) if isinstance(cv, Integral) and groups is not None else check_cv(cv)
        pairs = [(train, test) for train, test in splitter.split(np.zeros((count, 1)), None, groups)]
    except (TypeError, ValueError) as error:
        raise DataError(
            f"cv={cv!r:.80} cannot split the {count} paths ({error}); give a number of folds, a scikit-learn "
            "splitter, or pairs of training and held-out rows"
        ) from error
    if not pairs:
        raise DataError("cv gives no folds; if it is a generator, it may have been used already")
    folds = []
    for number, (train, test) in enumerate(pairs):
        with located(f"cv, fold {number}"):
            folds.append(Split(_rows(train, count, "training"), _rows(test, count, "held-out"), f"fold {number}"))
            if len(both := np.intersect1d(*folds[-1][:2])):
                raise DataError(f"path {both[0]} is both trained on and held out, which would flatter every candidate")
    return folds


def _rows(given: Any, count: int, kind: str) -> IntArray:
    rows = np.asarray(given)
    if rows.dtype == bool and rows.shape == (count,):
        rows = np.flatnonzero(rows)
    if not rows.size:
        raise DataError(f"there are no {kind} paths")
    if rows.ndim != 1 or rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= count:
        raise DataError(f"the {kind} rows must be whole numbers from 0 to {count - 1}, not {given!r:.80}")
    return rows.astype(np.int64)


def rolling_origins(series: Series, start: Any, refit_every: Any, window: Any) -> list[Split]:
    """Each split trains on the rows before its origin, and runs until the next."""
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
    rows = np.arange(count)
    return [
        Split(rows[max(row - length, 0) : row], rows[row : row + step], f"from {name_row(series, row)}")
        for row in range(first, count, step)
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

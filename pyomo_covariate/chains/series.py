"""A user's `X` and `Y` with one row per time, checked and dealt out to the stages of a cycle."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.chains.paths import require_names
from pyomo_covariate.chains.phases import Moment, calendar_of, shift_to_names, warn_if_guessed
from pyomo_covariate.core.markov_chain import Outcomes
from pyomo_covariate.data.covariates import Covariates, Encoding, Rows, encoding_of, label, rows_of
from pyomo_covariate.data.labelled import Axis, Labelled
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.checks import as_floats, as_table, whole_number


@dataclass(frozen=True)
class Series:
    covariates: Covariates  # (rows, d)
    outcomes: Outcomes
    stages: IntArray  # of each row
    pairs: IntArray  # the rows whose next row follows with no gap
    times: np.ndarray | None
    period: int
    may_be_shifted: bool  # whether the rows are from a table, and the user did not say where in the cycle they begin
    _given: Any  # the user's X
    _ticks: IntArray

    @classmethod
    def read(cls, X: Any, Y: Any, period: Any, first_stage: Any = None, stage_names: Sequence[Any] = ()) -> Series:
        period = whole_number(period, "period")
        first = 0 if first_stage is None else whole_number(first_stage, "first_stage", least=0)
        if first >= period:
            raise DataError(f"first_stage is {first}; give the position of row 0's stage, from 0 to {period - 1}")
        outcomes = _read_outcomes(Y)
        count = len(next(iter(outcomes.values())))
        covariates = _read_covariates(X, count)
        ticks, times = _place_in_time(X, Y, count)
        stages = (first + ticks - ticks[0]) % period
        may_be_shifted = first_stage is None and (times is not None or any(map(rows_of, [X, *Y.values()])))
        if len(stage_names) == period:
            calendar = None if times is None else calendar_of(times, stages, period)
            stages = (stages - shift_to_names(calendar, stage_names, first_stage is not None)) % period
            if may_be_shifted:
                warn_if_guessed(calendar, stage_names)
        pairs = np.flatnonzero(np.diff(ticks) == 1)
        return cls(covariates, outcomes, stages, pairs, times, period, may_be_shifted, X, ticks)

    @property
    def calendar(self) -> list[Moment] | None:
        return None if self.times is None else calendar_of(self.times, self.stages, self.period)

    def outcomes_at(self, rows: Any) -> dict[str, FloatArray]:
        return {name: values[rows] for name, values in self.outcomes.items()}

    def take(self, rows: Any) -> tuple[Any, dict[str, FloatArray]]:
        """`X` and `Y` of some rows. They keep their places in time."""
        places = {"ticks": self._ticks, "times": self.times}
        axes = {role: Axis(0, values[rows]) for role, values in places.items() if values is not None}
        Y: dict[str, FloatArray] = {name: Labelled(values, axes) for name, values in self.outcomes_at(rows).items()}
        X = self._given if rows_of(self._given) or self._given is None else self.covariates
        return None if X is None else X[rows], Y

    def pairs_by_stage(self) -> list[IntArray]:
        steps = []
        for t in range(self.period):
            steps.append(self.pairs[self.stages[self.pairs] == t])
            if not len(steps[t]):
                raise DataError(
                    f"stage {t}: none of the {len(self.stages)} rows belongs to it and is followed by the next, so "
                    f"nothing can be learned of it. A period of {self.period} needs more rows without a gap"
                )
        return steps


def _read_outcomes(Y: Any) -> dict[str, FloatArray]:
    require_names(Y, "Y")
    if not Y:
        raise DataError("Y is empty; give the values of at least one Uncertain")
    outcomes = {}
    for name, values in Y.items():
        array = as_floats(values, f"Y[{name!r}]")
        if array.ndim not in (1, 2) or not array.size:
            raise DataError(f"Y[{name!r}] has shape {array.shape}, but a series needs (rows,) or (rows, size)")
        outcomes[name] = np.array(as_table(array, f"Y[{name!r}]", "row"))
    if len({len(values) for values in outcomes.values()}) > 1:
        raise DataError(f"the entries of Y differ in their rows: { ({name: len(v) for name, v in outcomes.items()}) }")
    return outcomes


def _read_covariates(X: Any, count: int) -> Covariates:
    values = np.empty((count, 0)) if X is None else as_floats(X, "X")
    if values.ndim not in (1, 2) or len(values) != count:
        raise DataError(f"X has shape {values.shape}, but Y has {count} rows, so X needs ({count}, d) or ({count},)")
    columns = list(getattr(X, "columns", []))
    is_named = columns and all(isinstance(column, str) for column in columns)
    encoding = Encoding(tuple(map(label, columns))) if is_named else encoding_of(X) if values.ndim == 2 else None
    return Covariates(np.array(as_table(values, "X", "row")), encoding)


def _place_in_time(X: Any, Y: Mapping[str, Any], count: int) -> Rows:
    """Any of the arrays may remember it, and those that do must agree."""
    arrays = {"X": X} | {f"Y[{name!r}]": values for name, values in Y.items()}
    places = {title: rows for title, values in arrays.items() if (rows := rows_of(values) or _indexed(values, title))}
    timed = {title: rows.times for title, rows in places.items() if rows.times is not None}
    for (one, own), (other, theirs) in pairwise(timed.items()):
        if (own != theirs).any():
            row = int((own != theirs).argmax())
            raise DataError(
                f"row {row} of {one} is at {own[row]}, but that of {other} is at {theirs[row]}. Give both the same "
                "rows: each holds what is known at its time, and fitting pairs it with the next"
            )
    title = next(iter(timed or places), None)
    if title is None:
        return Rows(np.arange(count), None)
    if (is_early := np.diff(places[title].ticks) <= 0).any():
        row = int(is_early.argmax()) + 1
        raise DataError(f"row {row} of {title} is not later than the row before; keep the rows in the order of time")
    return places[title]


def _indexed(values: Any, title: str) -> Rows | None:
    """The rows of a frame with dates for an index."""
    index: Any = getattr(values, "index", None)
    pandas = sys.modules.get("pandas")  # whoever has a frame has imported it
    if pandas is None or not isinstance(index, pandas.DatetimeIndex):
        return None

    local = index.tz_localize(None)
    times = local.to_numpy("datetime64[s]")
    if not local.is_monotonic_increasing or not local.is_unique or not _is_even(times):
        raise DataError(
            f"the times in the index of {title} do not rise in even steps. read_series sorts them, finds gaps and "
            "handles clock changes; or take the rows as they come, with reset_index(drop=True)"
        )
    return Rows(np.arange(len(times)), times)


def _is_even(times: np.ndarray) -> bool:
    """In time, in months or in working days."""
    from pyomo_covariate.data.dates import calendar_ticks  # a saved policy does without its pandas

    steps = np.diff(calendar_ticks(times, np.zeros(len(times), dtype=int)))
    days = times.astype("datetime64[D]")
    return len(set(steps)) <= 1 or bool((np.busday_count(days[:-1], days[1:]) == 1).all())

"""A user's `X` and `Y` with one row per time, checked and dealt out to the stages of a cycle."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.chains.paths import require_names
from pyomo_covariate.chains.phases import Moment, calendar_of, shift_to_names
from pyomo_covariate.core.markov_chain import Outcomes
from pyomo_covariate.data.covariates import Covariates, Encoding, encoding_of, label, rows_of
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
    _given: Any  # the user's X

    @classmethod
    def read(cls, X: Any, Y: Any, period: Any, first_stage: Any = None, stage_names: Sequence[Any] = ()) -> Series:
        period = whole_number(period, "period")
        first = 0 if first_stage is None else whole_number(first_stage, "first_stage", least=0)
        if first >= period:
            raise DataError(f"first_stage is {first}; give the position of row 0's stage, from 0 to {period - 1}")
        outcomes = _read_outcomes(Y)
        count = len(next(iter(outcomes.values())))
        covariates = _read_covariates(X, count)
        ticks, times = _ticks_and_times(X, count)
        if (np.diff(ticks) <= 0).any():
            row = int((np.diff(ticks) <= 0).argmax()) + 1
            raise DataError(f"row {row} of X is not later than the row before; keep the rows in the order of time")
        stages = (first + ticks - ticks[0]) % period
        if times is not None:
            shift = shift_to_names(calendar_of(times, stages, period), stage_names, first_stage is not None)
            stages = (stages - shift) % period
        return cls(covariates, outcomes, stages, np.flatnonzero(np.diff(ticks) == 1), times, period, X)

    @property
    def calendar(self) -> list[Moment] | None:
        return None if self.times is None else calendar_of(self.times, self.stages, self.period)

    def outcomes_at(self, rows: Any) -> dict[str, FloatArray]:
        return {name: values[rows] for name, values in self.outcomes.items()}

    def take(self, rows: Any) -> tuple[Any, dict[str, FloatArray]]:
        """`X` and `Y` of some rows. `X` keeps what it remembers."""
        X = self._given if rows_of(self._given) or self._given is None else self.covariates
        return None if X is None else X[rows], self.outcomes_at(rows)

    def pairs_by_stage(self) -> list[IntArray]:
        steps = [self.pairs[self.stages[self.pairs] == t] for t in range(self.period)]
        for t, rows in enumerate(steps):
            if not len(rows):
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


def _ticks_and_times(X: Any, count: int) -> tuple[IntArray, np.ndarray | None]:
    if rows := rows_of(X):
        return rows.ticks, rows.times
    index = getattr(X, "index", None)
    has_times = hasattr(index, "tz_localize")
    return np.arange(count), index.tz_localize(None).to_numpy("datetime64[s]") if has_times else None  # type: ignore[union-attr]

"""A user's `X` and `Y` with one row per time, checked and dealt out to the stages of a cycle."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.checks import as_floats, as_table, whole_number
from pyomo_covariate.core.markov_chain import Outcomes
from pyomo_covariate.data.covariates import Covariates, Encoding, Rows, encoding_of, label, rows_of
from pyomo_covariate.data.labelled import Labelled
from pyomo_covariate.data.spacing import DAY_MS, Spacing, step_of_week
from pyomo_covariate.data.time.calendar import Moment, calendar_of, shift_to_names
from pyomo_covariate.datasets.paths import require_names
from pyomo_covariate.errors import DataError, warn


@dataclass(frozen=True)
class Series:
    covariates: Covariates  # (rows, d)
    outcomes: Outcomes
    stages: IntArray  # of each row
    pairs: IntArray  # the rows whose next row follows with no gap
    period: int
    offset: int | None  # of row 0 in its table; None for a bare array, or if the user gave that row's stage
    _given: Any  # the user's X
    _rows: Rows
    _is_indexed: bool  # whether the times are from an index, of whose gaps no reader has told

    @classmethod
    def read(cls, X: Any, Y: Any, period: Any, first_stage: Any = None, stage_names: Sequence[Any] = ()) -> Series:
        period = whole_number(period, "period")
        first = 0 if first_stage is None else whole_number(first_stage, "first_stage", least=0)
        if first >= period:
            raise DataError(f"first_stage is {first}; give the position of row 0's stage, from 0 to {period - 1}")
        outcomes = _read_outcomes(Y)
        count = len(next(iter(outcomes.values())))
        covariates = _read_covariates(X, count)
        rows = _place_in_time(X, Y, count)
        if rows.spacing and rows.times is not None:
            spacing = rows.spacing.for_cycle(period, rows.times)
            if spacing != rows.spacing:
                rows = Rows(rows.ticks[0] + spacing.count(rows.times), rows.times, spacing)
        stages = (first + rows.ticks - rows.ticks[0]) % period
        arrays = [X, *Y.values()]
        is_read = any(map(rows_of, arrays))
        is_table = is_read or any(_index_of(values) is not None for values in arrays)
        offset = int(rows.ticks[0]) if first_stage is None and is_table else None
        if len(stage_names) == period:
            calendar = None if rows.times is None else calendar_of(rows.times, stages, period)
            stages = (stages - shift_to_names(calendar, stage_names, first_stage is not None, offset)) % period
        pairs = np.flatnonzero(np.diff(rows.ticks) == 1)
        return cls(covariates, outcomes, stages, pairs, period, offset, X, rows, not is_read)

    @property
    def times(self) -> np.ndarray | None:
        return self._rows.times

    @property
    def calendar(self) -> list[Moment] | None:
        return None if self.times is None else calendar_of(self.times, self.stages, self.period)

    @property
    def spacing(self) -> Spacing | None:
        """With its zero at stage 0."""
        spacing = self._rows.spacing
        if spacing is None or self.times is None:
            return None
        return replace(spacing, zero=int(spacing.elapsed(self.times[:1])[0] - self.stages[0] * spacing.step))

    def warn_of_times(self) -> None:
        """Of gaps that the user may not know of, and of stages that do not keep their place in the year or week."""
        spacing, times, gaps = self.spacing, self.times, np.flatnonzero(np.diff(self._rows.ticks) > 1)
        if spacing is None or times is None:
            return
        if len(gaps) and self._is_indexed:
            warn(
                f"the times in the index have {len(gaps)} gap(s), first after {times[gaps[0]]}. Nothing is learned "
                "across one, and later rows keep their stages. To confirm that, use read_series with incomplete='drop'"
            )
        if slip := spacing.slip(self.period):
            warn(slip)
        elif (spacing.open or len(gaps)) and not spacing.monthly and not DAY_MS % spacing.step:
            places, held, counts = np.unique(step_of_week(times, spacing.step), return_inverse=True, return_counts=True)
            usual = len(spacing.open) or int((2 * counts > counts.max()).sum())
            common = math.gcd(usual, self.period)
            keeps_place = len(np.unique(held * common + self.stages % common)) == len(places)
            if not keeps_place if common in (usual, self.period) else spacing.open:
                warn(
                    f"a usual week has {usual} rows, but the {self.period} stages slip against the week. Check the "
                    "period, and leave out rows at times that are usually closed"
                )

    def outcomes_at(self, rows: Any) -> dict[str, FloatArray]:
        return {name: values[rows] for name, values in self.outcomes.items()}

    def take(self, rows: Any) -> tuple[Any, dict[str, FloatArray]]:
        """`X` and `Y` of some rows. They keep their places in time."""
        axes = self._rows.axes(rows)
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
        return Rows(np.arange(count))
    if (is_early := np.diff(places[title].ticks) <= 0).any():
        row = int(is_early.argmax()) + 1
        raise DataError(f"row {row} of {title} is not later than the row before; keep the rows in the order of time")
    return places[title]


def _index_of(values: Any) -> Any:
    """That of a pandas object, unless it only counts the rows."""
    index, pandas = getattr(values, "index", None), sys.modules.get("pandas")  # whoever has a frame has imported it
    return index if pandas and isinstance(index, pandas.Index) and not isinstance(index, pandas.RangeIndex) else None


def _indexed(values: Any, title: str) -> Rows | None:
    if (index := _index_of(values)) is None:
        return None
    from pyomo_covariate.data.time.ordering import rows_in_index  # a saved policy does without its pandas

    return rows_in_index(index, title)

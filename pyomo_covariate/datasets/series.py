"""A user's `X` and `Y` with one row per time."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.checks import as_floats, as_table, whole_number
from pyomo_covariate.core.markov_chain import Chain, Outcomes
from pyomo_covariate.core.names import Names, title_of
from pyomo_covariate.data.covariates import Covariates, Rows, rows_of
from pyomo_covariate.data.spacing import DAY_MS, Spacing, step_of_week
from pyomo_covariate.data.time.calendar import Moment, calendar_of, shift_to_names
from pyomo_covariate.datasets.alignment import DataLabels
from pyomo_covariate.datasets.arrays import encoding_in, outcome_arrays
from pyomo_covariate.datasets.forecasts import Forecasts, aligned_forecasts, along_series, rows_of_forecasts
from pyomo_covariate.errors import DataError, warn


@dataclass(frozen=True)
class Series:
    """One long series, checked: a row of covariates and outcomes for each time, and each row's stage in a cycle.

    A sample is a row's covariates with the next row's outcomes. Rows with a gap between them make none, so what is
    learned never spans a gap. `PathSet.of` gathers the samples by stage.
    """

    covariates: Covariates  # (rows, d)
    outcomes: Outcomes
    stages: IntArray  # of each row
    period: int
    places: Rows
    has_x: bool
    labels: DataLabels = field(default_factory=DataLabels)
    is_stage_given: bool = True  # of row 0, so that no guess from the stages' names may move it
    offset: int | None = None  # of row 0 in its table; None for a bare array, or if its stage is given
    is_indexed: bool = False  # whether the times are from an index, of whose gaps no reader has told
    forecasts: Forecasts = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        X: Any,
        Y: Any,
        period: Any,
        first_stage: Any = None,
        stage_names: Sequence[Any] = (),
        forecasts: Any = None,
    ) -> Series:
        period, is_given = whole_number(period, "period"), first_stage is not None
        first = whole_number(first_stage, "first_stage", least=0) if is_given else 0
        if first >= period:
            raise DataError(f"first_stage is {first}; give the position of row 0's stage, from 0 to {period - 1}")
        outcomes = _read_outcomes(Y)
        count = len(next(iter(outcomes.values())))
        covariates = _read_covariates(X, count)
        rows = _place_in_time(X, Y, count)
        if rows.spacing and rows.times is not None:
            spacing = rows.spacing.for_cycle(period, rows.times)
            if spacing != rows.spacing:
                rows = rows._replace(ticks=rows.ticks[0] + spacing.count(rows.times), spacing=spacing)
        stages = (first + rows.ticks - rows.ticks[0]) % period
        arrays = [X, *Y.values()]
        is_read = any(map(rows_of, arrays))
        is_table = is_read or any(_index_of(values) is not None for values in arrays)
        offset = int(rows.ticks[0]) if is_table and not is_given else None
        labels = DataLabels.of(X, Y, ndim=2)
        series = cls(covariates, outcomes, stages, period, rows, X is not None, labels, is_given, offset, not is_read)
        if forecasts is not None:
            series = replace(series, forecasts=along_series(forecasts, outcomes, labels, rows.ticks))
            _place_in_time(X, Y, count, forecasts)
        return replace(series, stages=(stages - series.shift_to(stage_names)) % period)

    def shift_to(self, stage_names: Sequence[Any]) -> int:
        """Which of its stages is the first of a model with these. Checking the model tells of a wrong number."""
        if len(stage_names) != self.period:
            return 0
        return shift_to_names(self.calendar, stage_names, self.is_stage_given, self.offset, self.places.origin)

    def aligned(self, names: Names) -> Series:
        """With its columns in the order that the names call for."""
        labels = self.labels.aligned(names)
        outcomes = {name: labels[name].pick_columns(values) for name, values in self.outcomes.items()}
        return replace(self, outcomes=outcomes, labels=labels, forecasts=aligned_forecasts(self.forecasts, labels))

    def take(self, rows: slice | IntArray) -> Series:
        """These rows alone. They keep their stages and times, and their columns go by position from here on."""
        ticks, times, spacing, origin = self.places
        places = Rows(ticks[rows], None if times is None else times[rows], spacing, origin)
        part = Series(self.covariates[rows], self.outcomes_at(rows), self.stages[rows], self.period, places, self.has_x)
        return replace(part, forecasts=rows_of_forecasts(self.forecasts, rows))

    def covariates_for(self, chain: Chain, t: int, rows: IntArray) -> FloatArray:
        """Of some rows of stage `t`, as the chain's `transitions_at` takes them."""
        x = self.covariates[rows] if self.has_x else None
        return chain.match_covariates(t, x, self.outcomes_at(rows), len(rows))

    @cached_property
    def pairs(self) -> IntArray:
        """The rows whose next row follows with no gap."""
        return np.flatnonzero(np.diff(self.places.ticks) == 1)

    @property
    def times(self) -> np.ndarray | None:
        return self.places.times

    @property
    def calendar(self) -> list[Moment] | None:
        return None if self.times is None else calendar_of(self.times, self.stages, self.period)

    @property
    def spacing(self) -> Spacing | None:
        """With its zero at stage 0."""
        spacing = self.places.spacing
        if spacing is None or self.times is None:
            return None
        return replace(spacing, zero=int(spacing.elapsed(self.times[:1])[0] - self.stages[0] * spacing.step))

    def warn_of_times(self) -> None:
        """Of gaps that the user may not know of, and of stages that do not keep their place in the year or week."""
        spacing, times, gaps = self.spacing, self.times, np.flatnonzero(np.diff(self.places.ticks) > 1)
        if spacing is None or times is None:
            return
        if len(gaps) and self.is_indexed:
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
    arrays = outcome_arrays(Y, (1, 2), "a series needs (rows,) or (rows, size)")
    outcomes = {name: as_table(values, title_of(name)) for name, values in arrays.items()}
    if len({len(values) for values in outcomes.values()}) > 1:
        raise DataError(f"the entries of Y differ in their rows: { ({name: len(v) for name, v in outcomes.items()}) }")
    return outcomes


def _read_covariates(X: Any, count: int) -> Covariates:
    values = np.empty((count, 0)) if X is None else as_floats(X, "X")
    if values.ndim not in (1, 2) or len(values) != count:
        raise DataError(f"X has shape {values.shape}, but Y has {count} rows, so X needs ({count}, d) or ({count},)")
    return Covariates(as_table(values, "X"), encoding_in(X) if values.ndim == 2 else None)


def _place_in_time(X: Any, Y: Mapping[str, Any], count: int, forecasts: Mapping[str, Any] | None = None) -> Rows:
    """Any of the arrays may remember it, and those that do must agree."""
    arrays = {"X": X} | {f"Y[{name!r}]": values for name, values in Y.items()}
    arrays |= {f"forecasts[{name!r}]": values for name, values in (forecasts or {}).items()}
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

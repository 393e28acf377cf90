"""Each row's place in time, and the names that stages take from their times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.calendar_names import SHORT_MONTHS, SHORT_WEEKDAYS
from pyomo_covariate.data.dates import DAY, HOUR, time_of_day
from pyomo_covariate.data.labelled import as_objects
from pyomo_covariate.data.spacing import Spacing, spacing_of


@dataclass(frozen=True)
class Timeline:
    """What a column of stages or times says of each row."""

    ticks: IntArray  # a whole number of some unit
    labels: np.ndarray  # numbers, names, wall-clock times (datetime64) or times of day (timedelta64)
    offsets: np.ndarray | None = None  # of the wall clock from UTC, where the zone is known
    cyclic: bool = False  # names of months or days, which do not say where the cycle starts
    spacing: Spacing | None = None  # of dates

    @classmethod
    def of_times(cls, times: np.ndarray, groups: IntArray, offsets: np.ndarray | None = None) -> Timeline:
        spacing = spacing_of(times, groups)
        return cls(spacing.elapsed(times), times, offsets, spacing=spacing)

    @property
    def dated(self) -> bool:
        return self.labels.dtype.kind == "M"

    @property
    def timed(self) -> bool:
        """Whether the labels are dates or times of day, of which each path may have its own."""
        return self.labels.dtype.kind in "Mm"

    @property
    def numbers_hours(self) -> bool:
        return self.labels.dtype.kind == "i" and (self.labels.min(), self.labels.max()) == (0, 23)

    @property
    def clock(self) -> np.ndarray | None:
        """Each row's time of day, if that is all that the labels tell."""
        if self.numbers_hours:
            return self.labels * HOUR
        return self.labels if self.labels.dtype.kind == "m" else None

    @property
    def gap_advice(self) -> str:
        """The end of an error about a lost or repeated row, if digits or a clock change could be the cause."""
        if self.labels.dtype.kind in "if" and self.labels.min() >= 100:
            return ". If these numbers are dates, give their form instead, such as date_format='%Y%m' or '%G%V'"
        clock = time_of_day(self.labels) if self.dated else self.clock
        is_local = self.offsets is not None and self.offsets.any()
        if is_local or clock is None or (clock == clock[0]).all():
            return ""
        return ". If a clock change is the cause, pass the zone, such as timezone='Europe/Berlin'"


def stage_labels(labels: np.ndarray) -> np.ndarray | None:
    """What all paths have in common at each stage, from their rows' labels `(N, T + 1)`, if it tells stages apart."""
    if labels.dtype.kind == "O":  # names were matched already, and may be spelt in several ways
        return labels[0]
    if labels.dtype.kind == "m":
        return as_objects(map(_clock_name, labels[0])) if _tells_stages(labels) else None
    if labels.dtype.kind != "M":
        return as_objects(labels[0].tolist()) if _tells_stages(labels) else None
    times = pd.DatetimeIndex(labels.ravel())
    months, weekdays = (part.to_numpy().reshape(labels.shape) for part in (times.month - 1, times.day_of_week))
    days = (times[1] - times[0]).days
    if days == 0 and _tells_stages(time_of_day(labels)):
        return stage_labels(time_of_day(labels))
    if days == 0 and _tells_stages(weekdays * DAY + time_of_day(labels)):
        clocks = map(_clock_name, time_of_day(labels[0]))
        return as_objects(f"{SHORT_WEEKDAYS[day]} {clock}" for day, clock in zip(weekdays[0], clocks, strict=True))
    if days == 1 and _tells_stages(weekdays):
        return as_objects(SHORT_WEEKDAYS)[weekdays[0]]
    if days >= 28 and _tells_stages(months):
        return as_objects(SHORT_MONTHS)[months[0]]
    return as_objects(labels[0].tolist()) if len(labels) > 1 and _tells_stages(labels) else None


def _tells_stages(values: np.ndarray) -> bool:
    return bool((values == values[0]).all()) and len(np.unique(values[0])) == values.shape[1]


def _clock_name(since_midnight: np.timedelta64) -> str:
    return (pd.Timestamp(0) + since_midnight).time().isoformat().removesuffix(":00")

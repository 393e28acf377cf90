"""How far apart rows lie on the calendar. Every count of steps between two times is made here."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from pyomo_covariate.arrays import BoolArray, IntArray

DAY_MS = 86_400_000
WEEK_MS = 7 * DAY_MS
# What makes some years longer: its own length, and that of a year without it.
LEAPS = {"29 February": (DAY_MS, 365 * DAY_MS), "ISO week 53": (WEEK_MS, 52 * WEEK_MS)}
_LEAST_GAPS = 3  # at one time of the day or the week, before it counts as closed
_CHANCE = 0.01  # that rows lost at random pass for a closed time
_MOST_MISSING = 50  # steps for each row, beyond which no pattern is looked for
# Spelt out, because the names in `calendar` change with the locale.
MONTHS = "January February March April May June July August September October November December"
WEEKDAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday"
SHORT_MONTHS = tuple(name[:3] for name in MONTHS.split())
SHORT_WEEKDAYS = tuple(name[:3] for name in WEEKDAYS.split())


@dataclass(frozen=True)
class Spacing:
    """The times at which a series has rows, unless one is lost."""

    step: int  # in milliseconds, or in months
    monthly: bool = False
    open: tuple[int, ...] = ()  # the steps of a week that have rows, from Monday 00:00; empty if all have
    skips: str = ""  # one of `LEAPS`, if it has no rows
    zero: int = 0  # what is `elapsed` at a row of stage 0

    def elapsed(self, times: np.ndarray) -> IntArray:
        """In the unit of `step`, without the closed times. A skipped day or week counts as the one before it."""
        if self.monthly:
            return times.astype("datetime64[M]").astype(np.int64)
        time = _milliseconds(times)
        if self.skips:
            time = time - LEAPS[self.skips][0] * np.searchsorted(_starts(self.skips), time, "right")
        if not self.open:
            return time
        weeks, rest = np.divmod(time + 3 * DAY_MS, WEEK_MS)
        return (weeks * len(self.open) + np.searchsorted(self.open, rest // self.step)) * self.step + rest % self.step

    def count(self, times: np.ndarray) -> IntArray:
        """Steps since the first of these times."""
        elapsed = self.elapsed(times)
        return (elapsed - elapsed[0] + self.step // 2) // self.step

    def is_closed(self, times: np.ndarray) -> BoolArray:
        return ~np.isin(step_of_week(times, self.step), self.open) & bool(self.open)

    def is_skipped(self, times: np.ndarray) -> BoolArray:
        if not self.skips:
            return np.zeros(len(times), dtype=bool)
        time, starts = _milliseconds(times), _starts(self.skips)
        return np.searchsorted(starts, time, "right") > np.searchsorted(starts + LEAPS[self.skips][0], time, "right")

    def after(self, times: np.ndarray) -> np.ndarray:
        """The time one step after each, whether or not the series has a row there."""
        if self.monthly:
            months, days = times.astype("datetime64[M]"), times.astype("datetime64[D]")
            one_day = np.timedelta64(1, "D")
            day = 31 * one_day if (_days_left(days) == 0).all() else (days - months).max()
            first, end = ((months + np.timedelta64(self.step + k, "M")).astype("datetime64[D]") for k in (0, 1))
            return np.minimum(first + day, end - one_day) + (times - days)  # a shorter month ends before that day
        following, rows = times.astype("datetime64[ms]"), np.arange(len(times))
        while len(rows):
            following[rows] += np.timedelta64(self.step, "ms")
            rows = rows[self.is_closed(following[rows]) | self.is_skipped(following[rows])]
        return following

    def for_cycle(self, steps: int, times: np.ndarray) -> Spacing:
        """A cycle of a year passes over a leap that has no rows. One that does not divide the year counts it."""
        length = self._length(steps)
        for leap, (extra, year) in LEAPS.items():
            fits = length == year or (self.skips == leap and year % length == 0)
            if fits and self.step <= extra and not (own := replace(self, skips=leap)).is_skipped(times).any():
                return own
        return replace(self, skips="")

    def slip(self, steps: int) -> str | None:
        """What to tell of a cycle that is nearly a year."""
        length = self._length(steps)
        if self.monthly or self.skips or steps == 1 or not 350 * DAY_MS <= length <= 372 * DAY_MS:
            return None
        leaps = [leap for leap, (extra, year) in LEAPS.items() if length == year and self.step <= extra]
        remedy = f"leave out the rows of {leaps[0]}" if leaps else "use 12 months, 52 weeks or 365 days"
        return (
            f"{steps} rows last {length / DAY_MS:g} days, so with leap years the stages slip, and drift from their "
            f"dates by {abs(365.25 - length / DAY_MS):.3g} days a year. To keep them to the calendar, {remedy}"
        )

    def _length(self, steps: int) -> float:
        return steps * WEEK_MS / len(self.open) if self.open else steps * self.step


def spacing_of(times: np.ndarray, groups: IntArray | None = None) -> Spacing:
    """By months, or by a fixed step. A time that always lacks its row, such as the weekend, is closed and no gap."""
    time = _milliseconds(times)
    groups = np.zeros(len(times), dtype=np.int64) if groups is None else groups
    earlier, later = neighbours(time, groups)
    earlier, later = (rows[time[later] > time[earlier]] for rows in (earlier, later))

    def distances(spacing: Spacing) -> IntArray:
        elapsed = spacing.elapsed(times)
        return elapsed[later] - elapsed[earlier]

    distance, months = distances(Spacing(1)), distances(Spacing(1, monthly=True))
    if not len(distance):
        return Spacing(1, monthly=True)
    if months.all() and _is_monthly(times, groups, earlier, later):
        return Spacing(int(usual_step(months)), monthly=True)
    plain = Spacing(int(usual_step(distance)))
    if (distance == plain.step).all():
        return plain
    step = int(np.gcd.reduce(distance))
    if open_steps := _open_steps(times, earlier, distance // step - 1, step):
        return Spacing(step, open=open_steps)
    for leap, (extra, _) in LEAPS.items():
        own = replace(plain, skips=leap)
        is_likely = plain.step <= extra and np.ptp(time) >= 360 * DAY_MS and not own.is_skipped(times).any()
        if is_likely and (distances(own)[distance > plain.step] == plain.step).any():
            return own
    return plain


def neighbours(ticks: np.ndarray, groups: IntArray) -> tuple[IntArray, IntArray]:
    """The earlier and later row of each pair that follow one another in a group."""
    by_time = np.lexsort((ticks, groups))
    within = np.diff(groups[by_time]) == 0
    return by_time[:-1][within], by_time[1:][within]


def usual_step(distance: np.ndarray) -> Any:
    """The step of rows that lie these positive distances apart."""
    distances, counts = np.unique(distance, return_counts=True)
    if not (distances % distances[0]).any() and 3 * counts[0] >= counts.max():
        return distances[0]  # with many gaps, the commonest distance is longer than the step
    return distances[counts.argmax()]


def step_of_week(times: np.ndarray, step: int) -> IntArray:
    return (_milliseconds(times) + 3 * DAY_MS) % WEEK_MS // step  # 1970 began on a Thursday


def _is_monthly(times: np.ndarray, groups: IntArray, earlier: IntArray, later: IntArray) -> bool:
    """Whether each group keeps to one time on one day of the month, or on its first or last working day."""
    days = times.astype("datetime64[D]")
    day, left = (days - times.astype("datetime64[M]")).astype(np.int64), _days_left(days)
    latest = np.zeros(groups.max() + 1, dtype=np.int64)
    np.maximum.at(latest, groups, day)
    distance = _milliseconds(times[later]) - _milliseconds(times[earlier])
    is_working = min(day.max(), left.max()) <= 3 and np.is_busday(days).all() and np.ptp(distance) > 0
    return not (distance % DAY_MS).any() and bool(is_working or ((day == latest[groups]) | (left == 0)).all())


def _open_steps(times: np.ndarray, earlier: IntArray, missing: IntArray, step: int) -> tuple[int, ...]:
    """The steps of the week that are left once the closed hours, days, and hours of single days are taken out."""
    if DAY_MS % step or step < 60_000 or missing.sum() > _MOST_MISSING * len(times):
        return ()
    held, week = step_of_week(times, step), np.arange(WEEK_MS // step)
    gap = np.repeat(np.arange(len(missing)), missing)
    lost = (held[earlier][gap] + 1 + np.arange(len(gap)) - (missing.cumsum() - missing)[gap]) % len(week)
    is_open = np.ones(len(week), dtype=bool)
    weekday, hour = np.divmod(week, DAY_MS // step)

    def rows_and_gaps(kind: IntArray) -> tuple[IntArray, IntArray]:
        pairs = np.unique((gap * len(week) + kind[lost])[is_open[lost]])
        size = kind.max() + 1
        return np.bincount(kind[held], minlength=size), np.bincount(pairs % len(week), minlength=size)

    for kind in (hour, weekday, week):
        rows, gaps = rows_and_gaps(kind)
        others = gaps[rows > 0].sum()
        is_closed = (
            (rows == 0) & (gaps >= _LEAST_GAPS) & ((others / (others + len(held))) ** gaps < _CHANCE / len(rows))
        )
        if kind is weekday and gaps[5:].all() and not rows[5:].any():
            is_closed[5:] = True  # one weekend is enough
        is_open &= ~is_closed[kind]
    # A time that is mostly missing is a stray row, or a clock change, and must be reported.
    has_strays = any((gaps >= rows.clip(_LEAST_GAPS)).any() for rows, gaps in map(rows_and_gaps, (hour, weekday)))
    return () if has_strays or is_open.all() else tuple(week[is_open].tolist())


@cache
def _starts(leap: str) -> IntArray:
    """When each such day or week begins."""
    years = np.arange("1000", "3000", dtype="datetime64[Y]")
    first, end = years.astype("datetime64[D]"), (years + np.timedelta64(1, "Y")).astype("datetime64[D]")
    day = np.timedelta64(1, "D")
    if LEAPS[leap][0] == DAY_MS:
        return _milliseconds((first + 59 * day)[first + 366 * day == end])
    # A week belongs to its Thursday's year.
    thursdays = np.busday_offset(first + 364 * day, 0, "forward", weekmask="Thu")
    return _milliseconds(thursdays[thursdays < end] - 3 * day)


def _days_left(days: np.ndarray) -> IntArray:
    next_months = days.astype("datetime64[M]") + np.timedelta64(1, "M")
    return (next_months.astype("datetime64[D]") - days).astype(np.int64) - 1


def _milliseconds(times: np.ndarray) -> IntArray:
    return times.astype("datetime64[ms]").astype(np.int64)

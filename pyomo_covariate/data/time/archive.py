"""The two times of an archive of forecasts, set against the rows of a series."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import BoolArray, IntArray
from pyomo_covariate.data.spacing import Spacing, spacing_of
from pyomo_covariate.data.tables.dates import DAY, HOUR
from pyomo_covariate.data.tables.table import Table, show
from pyomo_covariate.data.time.clocks import instants, on_wall, zone_of
from pyomo_covariate.data.time.timeline import Key, infer_timeline
from pyomo_covariate.errors import DataError


class Stamps(NamedTuple):
    wall: np.ndarray
    utc: np.ndarray  # the same, where no zone is known


class Placed(NamedTuple):
    """The forecasts that some row can use, by target and then from the oldest issue to the latest."""

    source: IntArray  # the row of the table
    target: IntArray  # the time forecast, in steps from the series' first row
    first: IntArray  # the first row of the series at or after the issue
    repeats: BoolArray  # whether the issue and the time are those of the entry before


@dataclass(frozen=True)
class Archive:
    """A table whose keys are "issued" and "time", with both in the rows' zone."""

    table: Table
    issued: Stamps
    time: Stamps
    zone: tzinfo

    @classmethod
    def read(cls, table: Table, zone: tzinfo | None, date_format: str | None) -> Archive:
        keys, one_group = [Key.of(table, table.keys[role]) for role in ("issued", "time")], np.zeros(len(table), int)
        advice = "give the form of dates with date_format="
        lines = [infer_timeline(key, one_group, date_format, advice) for key in keys]
        for key, line in zip(keys, lines, strict=True):
            if not line.dated:
                raise key.error(
                    0, f"is not a date; the column needs whole dates, not leads or times of day, or {advice}"
                )
        zoned = [key for key, line in zip(keys, lines, strict=True) if line.offsets is not None]
        if len(zoned) == 1:
            raise zoned[0].error(0, "has a zone, but the other time in its row has none; give both one, or neither")
        if zoned and zone is None:
            problem = "has a zone, but the rows of like= are in local time; name their zone"
            raise zoned[0].error(0, f"{problem}, such as timezone='Europe/Berlin' or timezone='UTC'")
        zone = zone or zone_of("UTC")
        if zoned:
            utc = [line.labels - np.asarray(line.offsets) for line in lines]
            issued, time = (Stamps(on_wall(each, zone), each) for each in utc)
        else:
            issued, time = _from_wall(lines[0].labels, lines[1].labels, zone)
        ahead, behind = time.wall > issued.wall, time.wall < issued.wall
        if 3 * ahead.sum() <= behind.sum():
            problem = f"is not after its issue, and only {ahead.sum()} of {len(table)} times are"
            remedy = "swap issued= and time=, or delete the rows that are no forecasts"
            raise table.error(int(behind.argmax()), keys[1].column, f"{problem}; {remedy}")
        return cls(table, issued, time, zone)

    def take(self, rows: IntArray) -> Archive:
        issued, time = (Stamps(own.wall[rows], own.utc[rows]) for own in (self.issued, self.time))
        return Archive(self.table.take(rows), issued, time, self.zone)

    def place(self, ticks: IntArray, times: np.ndarray, spacing: Spacing) -> Placed:
        """Against rows at these local times, which lie `ticks` steps after the first."""
        issued, (wall, utc), zone = self.issued, self.time, self.zone
        step = np.timedelta64(spacing.step, "ms")
        fills = not spacing.monthly and step <= HOUR  # whether the skipped hour repeats the row before it
        known = times.astype("datetime64[ms]")
        while fills and (skipped := _is_skipped(known, zone)).any():
            known[skipped] -= step
        now, late = _bounds(known, zone)
        source = np.flatnonzero((wall > issued.wall) & (issued.utc <= late[-1]) & (utc >= now[0]))
        is_off = _between_steps(np.r_[times, wall[source]], times, spacing, wall)
        # Rows that come every six hours of elapsed time, say, have no even spacing on the wall clock.
        anchor = (now == late).argmax()
        even = now[anchor] + (ticks - ticks[anchor]) * step
        is_even = spacing == Spacing(spacing.step) and ((even == now) | (even == late)).all()
        if not is_off.any():
            source = source[~(utc[source] > instants(wall[source], zone)[0])]  # the repeated hour's second copy
            source, at = _with_skipped(source, wall[source], step, zone) if fills else (source, wall[source])
            is_open = ~(spacing.is_closed(at) | spacing.is_skipped(at))
            source, target = source[is_open], spacing.count(np.r_[times[:1], at[is_open]])[1:]
        elif is_even and not ((utc[source] - even[0]) % step).any():
            now, target = even, (utc[source] - even[0]) // step
        elif is_off[: len(times)].any():
            raise DataError("the rows of like= are not whole steps apart by the clock; pass their zone as timezone=")
        else:
            problem = f"falls between the steps of like=, which has a row at {show(pd.Timestamp(times[0]))}"
            remedy = "resample or shift the archive to the rows' times, or check timezone="
            raise self.table.error(
                source[is_off[len(times) :].argmax()], self.table.keys["time"], f"{problem}; {remedy}"
            )
        first = np.searchsorted(now, issued.utc[source])
        is_used = (first < len(now)) & (target > ticks[first.clip(max=len(now) - 1)])
        source, target, first = source[is_used], target[is_used], first[is_used]
        # By its own time last, so that a forecast of the skipped hour itself wins over a copy.
        keys = np.array(
            [each.astype(np.int64) for each in (wall[source], issued.wall[source], issued.utc[source], target)]
        )
        order = np.lexsort(keys)
        repeats = np.r_[False, ~np.diff(keys[:, order]).any(axis=0)][: len(order)]
        return Placed(source[order], target[order], first[order], repeats)


def _is_skipped(wall: np.ndarray, zone: tzinfo) -> BoolArray:
    return np.isnat(instants(wall, zone)[0])


def _bounds(wall: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """As `instants`, but a skipped time is read by the clock after the change and by the one before it."""
    early, late = instants(wall, zone)
    skipped = np.isnat(early)
    early[skipped] = instants(wall[skipped] + DAY, zone)[0] - DAY
    late[skipped] = instants(wall[skipped] - DAY, zone)[0] + DAY
    return early, late


def _from_wall(issued: np.ndarray, time: np.ndarray, zone: tzinfo) -> tuple[Stamps, Stamps]:
    """Only a sorted table tells the repeated hour's copies apart. An issue in doubt is the later, which cannot leak."""
    (issued_early, issued_late), (time_early, time_late) = _bounds(issued, zone), _bounds(time, zone)
    pairs = pd.DataFrame({"issued": issued, "time": time})
    clear = pairs[(issued_early == issued_late) & (time_early == time_late)]
    is_sorted = len(clear) > 1 and any(
        pd.MultiIndex.from_frame(clear[by]).is_monotonic_increasing for by in (["issued", "time"], ["time", "issued"])
    )
    is_first = is_sorted & pairs.duplicated(keep="last").to_numpy() & ~_is_skipped(issued, zone)
    is_second = (is_sorted & pairs.duplicated().to_numpy()) | _is_skipped(time, zone)
    return (
        Stamps(issued, np.where(is_first, issued_early, issued_late)),
        Stamps(time, np.where(is_second, time_late, time_early)),
    )


def _between_steps(times: np.ndarray, rows: np.ndarray, spacing: Spacing, archive: np.ndarray) -> BoolArray:
    """A closed time, such as a Sunday among working days, is not between steps: it is left out."""
    is_off = (spacing.elapsed(times) - spacing.elapsed(rows[:1])) % spacing.step != 0
    if spacing.monthly and not spacing_of(np.union1d(rows, archive)).monthly:  # its steps say nothing of the day
        strays = [time for time in np.setdiff1d(times, rows) if not spacing_of(np.union1d(rows, time)).monthly]
        is_off |= np.isin(times, np.array(strays, times.dtype) if strays else np.setdiff1d(times, rows))
    return is_off & ~spacing.is_closed(times)


def _with_skipped(
    source: IntArray, wall: np.ndarray, step: np.timedelta64, zone: tzinfo
) -> tuple[IntArray, np.ndarray]:
    """With the forecasts of the last step before the skipped hour listed again for each step in it."""
    sources, times = [source], [wall]
    while (skipped := _is_skipped(times[-1] + step, zone)).any():
        sources.append(sources[-1][skipped])
        times.append(times[-1][skipped] + step)
    return np.concatenate(sources), np.concatenate(times)

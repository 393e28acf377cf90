"""Clock changes. By the wall clock every day has the same rows, once one hour is left out and one is filled."""

from collections.abc import Callable
from datetime import tzinfo

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import BoolArray, IntArray
from pyomo_covariate.data.spacing import Spacing, neighbours, usual_step
from pyomo_covariate.data.tables.dates import DAY, HOUR
from pyomo_covariate.data.tables.table import Table, is_empty
from pyomo_covariate.data.time.timeline import Key, Timeline
from pyomo_covariate.errors import DataError

PrefersElapsed = Callable[[np.ndarray, np.ndarray], bool]  # given the rows' wall-clock and UTC times


def follow_clocks(
    key: Key, timeline: Timeline, groups: IntArray, timezone: str | None, prefers_elapsed: PrefersElapsed | None
) -> tuple[IntArray, Timeline]:
    """The rows to use, and their timeline in local time. A row that fills the skipped hour is listed again."""
    rows = np.arange(len(groups))
    if timezone is not None:
        wall, utc = _in_zone(key, timeline, groups, timezone)
    elif timeline.offsets is not None:
        wall, utc = timeline.labels, timeline.labels - timeline.offsets
        if _mixes_zones(wall, utc, groups):
            wall = utc + timeline.offsets[utc.argmin()]
    else:
        return rows, timeline
    # Rows that come every six hours of elapsed time, say, have no even spacing on the wall clock.
    can_go_by_elapsed = not np.isnat(utc).any() and len(np.unique(wall - utc)) > 1 and _is_even(utc, groups)
    if can_go_by_elapsed and (not _is_even(wall, groups) or (prefers_elapsed and prefers_elapsed(wall, utc))):
        spacing = Spacing(int(usual_step(np.diff(np.unique(utc)).astype(np.int64))))
        return rows, Timeline(utc.astype(np.int64), wall, wall - utc, spacing=spacing)
    rows = rows[~_second_copies(wall, utc, groups) & ~(np.isnat(utc) & _holds_nothing(key.table))]
    copies, skipped = _skipped_hours(wall[rows], utc[rows], groups[rows])
    rows, times = np.r_[rows, rows[copies]], np.r_[wall[rows], skipped]
    return rows, Timeline.of_times(times, groups[rows], times - utc[rows])


def zone_of(timezone: str | tzinfo) -> tzinfo:
    try:
        zone = pd.Timestamp(0, tz=timezone).tzinfo
    except (KeyError, TypeError, ValueError, IndexError, OSError):
        zone = None
    if zone is None or isinstance(timezone, int):  # pandas would take a number for seconds
        raise DataError(f"timezone={timezone!r} is not a known time zone; give a name such as 'Europe/Berlin'")
    return zone


def on_wall(utc: np.ndarray, zone: tzinfo) -> np.ndarray:
    return _naive(pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone))


def instants(wall: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last UTC time at which the clocks showed each time. Both are NaT for one that they skipped."""
    summer, winter = (
        _naive(pd.DatetimeIndex(wall).tz_localize(zone, np.full(len(wall), is_summer), "NaT").tz_convert("UTC"))
        for is_summer in (True, False)
    )
    return np.minimum(summer, winter), np.maximum(summer, winter)


def _in_zone(key: Key, timeline: Timeline, groups: IntArray, timezone: str) -> tuple[np.ndarray, np.ndarray]:
    """Wall-clock and UTC times. The latter is NaT for a time that the clocks skipped."""
    zone = zone_of(timezone)
    if not timeline.dated:
        raise key.error(0, "has no date, which timezone= needs to find the clock changes; add dates, or leave it out")
    if timeline.offsets is not None:
        utc = timeline.labels - timeline.offsets
        return on_wall(utc, zone), utc
    wall = timeline.labels
    utc, late = instants(wall, zone)
    repeated = np.flatnonzero(utc < late)
    for one, other in zip(*(repeated[rows] for rows in neighbours(wall[repeated], groups[repeated])), strict=True):
        if wall[one] == wall[other]:
            near = (groups == groups[one]) & (np.abs(wall - wall[one]) < DAY)
            near[repeated] = False
            second = _later_row(key, one, other, np.diff(wall[near]).astype(np.int64))
            utc[second] = late[second]
    return wall, utc


def _later_row(key: Key, one: int, other: int, advances: IntArray) -> int:
    """Only the order of the rows around them tells two copies of a local time apart."""
    if (advances >= 0).all():
        return other
    if (advances <= 0).all():
        return one
    problem = f"repeats {key.table.describe(one)} at a clock change, and the rows are in no order that shows"
    raise key.table.error(other, key.column, f"{problem} which came first; sort them, or give the times their offsets")


def _naive(times: pd.DatetimeIndex) -> np.ndarray:
    return times.tz_localize(None).to_numpy().astype("datetime64[ms]")


def _mixes_zones(wall: np.ndarray, utc: np.ndarray, groups: IntArray) -> bool:
    """Whether offsets change by more, or more often, than clocks do."""
    earlier, later = neighbours(utc, groups)
    shift = (wall - utc)[later] - (wall - utc)[earlier]
    changes = later[shift.astype(bool)]
    soon_again = (np.diff(utc[changes]) < 7 * DAY) & (np.diff(groups[changes]) == 0)
    return bool((np.abs(shift) > HOUR).any() or soon_again.any())


def _is_even(times: np.ndarray, groups: IntArray) -> bool:
    earlier, later = neighbours(times, groups)
    distance = (times[later] - times[earlier]).astype(np.int64)
    distance = distance[distance > 0]
    return bool(len(distance)) and not (distance % usual_step(distance)).any()


def _second_copies(wall: np.ndarray, utc: np.ndarray, groups: IntArray) -> BoolArray:
    """The rows of the repeated hour. One that repeats an instant too is a fault, and stays to be reported."""
    rows = pd.DataFrame({"group": groups, "wall": wall, "utc": utc}).sort_values("utc")
    is_second = rows.duplicated(["group", "wall"]) & ~rows.duplicated(keep=False)
    return is_second.sort_index().to_numpy()


def _holds_nothing(table: Table) -> BoolArray:
    """Some exports keep an empty row for the skipped hour."""
    return np.all([is_empty(cells) for name, cells in table.cells.items() if name not in table.keys.values()], axis=0)


def _skipped_hours(wall: np.ndarray, utc: np.ndarray, groups: IntArray) -> tuple[IntArray, np.ndarray]:
    """For each step that the clocks skipped, the row before it and the step's time. A true gap stays one."""
    earlier, later = neighbours(wall, groups)
    distance = wall[later] - wall[earlier]
    copies, times = [], []
    if distance.any():
        step = usual_step(distance[distance.astype(bool)])
        for i in np.flatnonzero((utc[later] - utc[earlier] == step) & (distance > step)):
            for time in np.arange(wall[earlier[i]] + step, wall[later[i]], step):
                copies.append(earlier[i])
                times.append(time)
    return np.array(copies, dtype=np.int64), np.array(times, dtype=wall.dtype)

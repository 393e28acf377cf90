"""One long series with its rows in time order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.clocks import PrefersElapsed, follow_clocks
from pyomo_covariate.data.covariates import label
from pyomo_covariate.data.keys import Key, infer_timeline
from pyomo_covariate.data.sources import Source, read_table
from pyomo_covariate.data.steps import count_steps
from pyomo_covariate.data.table import NO_ROW, Table, frame_cells
from pyomo_covariate.errors import DataError

_INDEX = "(index)"


@dataclass(frozen=True)
class History:
    """A sorted table, and the time of each row."""

    table: Table
    ticks: IntArray  # usual steps since the first row
    labels: np.ndarray  # as in a `Timeline`, or the ticks if there is no time column
    clock_advice: str = ""

    def rows_at(self, ticks: IntArray) -> IntArray:
        """The row at each tick, or `NO_ROW`."""
        nearest = np.searchsorted(self.ticks, ticks).clip(max=len(self.ticks) - 1)
        return np.where(self.ticks[nearest] == ticks, nearest, NO_ROW)

    def refuse_gaps(self, advice: str, stop: int | None = None) -> None:
        """Raise an error at the first gap among the rows before `stop`."""
        missing = np.diff(self.ticks[:stop]) - 1
        if missing.any():
            row = int(np.flatnonzero(missing)[0])
            problem = f"comes after a gap of {missing[row]} row(s) since {self.table.describe(row)}; fill it, {advice}"
            raise self.table.error(row + 1, self.table.keys["time"], problem + self.clock_advice)


def read_history(
    source: Source,
    time: str | None,
    columns: Sequence[str],
    timezone: str | None,
    date_format: str | None,
    encoding: str | None,
    sheet: str | None,
    prefers_elapsed: PrefersElapsed | None = None,
) -> History:
    keys = {} if time is None else {"time": label(time)}
    table = replace(read_table(source, [*keys.values(), *columns], encoding=encoding, sheet=sheet), keys=keys)
    if not keys and isinstance(index := getattr(source, "index", None), pd.DatetimeIndex | pd.PeriodIndex):
        table = replace(table, cells={**table.cells, _INDEX: frame_cells(index)}, keys={"time": _INDEX})
    if table.keys:
        return _in_time_order(table.take(~table.blank), timezone, date_format, prefers_elapsed)
    if timezone is not None:
        raise DataError("timezone= needs dates to find the clock changes; name their column with time=")
    # With no times to go by, an empty row in the middle may be a lost record, so it keeps its place.
    filled = np.flatnonzero(~table.blank)
    table = table.take(slice(filled[0], filled[-1] + 1))
    return History(table, np.arange(len(table)), np.arange(len(table)))


def _in_time_order(
    table: Table, timezone: str | None, date_format: str | None, prefers_elapsed: PrefersElapsed | None
) -> History:
    key, one_group = Key.of(table, table.keys["time"]), np.zeros(len(table), dtype=np.int64)
    advice = "give the form of dates with date_format="
    timeline = infer_timeline(key, one_group, date_format, advice)
    kept, timeline = follow_clocks(key, timeline, one_group, timezone, prefers_elapsed)
    key = replace(key, table=table.take(kept), codes=key.codes[kept])
    ticks = count_steps(key, timeline, one_group[kept], advice)
    by_time = np.argsort(ticks)
    labels = timeline.labels.astype("datetime64[s]") if timeline.dated else timeline.labels
    return History(key.table.take(by_time), ticks[by_time], labels[by_time], timeline.clock_advice)

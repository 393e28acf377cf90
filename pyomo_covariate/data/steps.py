"""Count the steps between rows, and find repeated rows and gaps."""

from typing import Any

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.keys import Key
from pyomo_covariate.data.timeline import Timeline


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


def successive_rows(key: Key, timeline: Timeline, groups: IntArray) -> tuple[IntArray, IntArray]:
    """The `neighbours` in a timeline, where a repeated row is an error."""
    ticks = timeline.ticks
    earlier, later = neighbours(ticks, groups)
    if (repeated := ticks[later] == ticks[earlier]).any():
        i = repeated.argmax()
        problem = f"repeats {key.table.describe(earlier[i])}; delete or correct one{timeline.clock_advice}"
        raise key.table.error(later[i], key.column, problem)
    return earlier, later


def count_steps(key: Key, timeline: Timeline, groups: IntArray, advice: str) -> IntArray:
    """How many usual steps each row lies after the first row of its group."""
    table, ticks = key.table, timeline.ticks
    earlier, later = successive_rows(key, timeline, groups)
    distance = ticks[later] - ticks[earlier]
    if not len(distance):
        return np.zeros_like(ticks)
    step = usual_step(distance)
    if (distance % step).any():
        i = (distance % step != 0).argmax()
        problem = f"is not a whole number of the usual steps after {table.describe(earlier[i])}"
        raise table.error(later[i], key.column, f"{problem}; correct it, or {advice}{timeline.clock_advice}")
    return (ticks - pd.Series(ticks).groupby(groups).transform("min").to_numpy()) // step

"""From held-out costs to means and paired savings, with intervals."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.intervals import grouped_interval
from pyomo_covariate.studies.endings import Ending, worst_ending
from pyomo_covariate.studies.table import StudyTable

COLUMNS = ["mean", "low", "high", "saving", "saving_low", "saving_high"]
_LEVEL = 0.95


def path_means(rows: Sequence[IntArray], costs: Sequence[FloatArray]) -> FloatArray:
    """One cost for each path that is ever held out, in row order: a path seen twice is not twice the evidence."""
    position = np.unique(np.concatenate(rows), return_inverse=True)[1]
    return np.bincount(position, np.concatenate(costs)) / np.bincount(position)


def tabulate(costs: Mapping[Hashable, FloatArray], groups: IntArray, sign: float) -> pd.DataFrame:
    """A row for each label, in the order given. Savings are against the first, path by path."""
    baseline = next(iter(costs.values()))
    size = abs(baseline.mean())
    rows = []
    for own in costs.values():
        saving = (np.nan,) * 3  # no share can be taken of zero, or of infinity
        if 0 < size < np.inf:
            saving = _estimate(sign * (baseline - own) / size + 0.0, groups)
        rows.append([*_estimate(own, groups), *((0.0,) * 3 if own is baseline else saving)])
    return pd.DataFrame(rows, pd.Index(list(costs), name="label", tupleize_cols=False), COLUMNS)


def ranked(
    costs: Mapping[Hashable, FloatArray],
    index: pd.Index,
    groups: IntArray,
    endings: Mapping[Hashable, Sequence[Ending]],
    candidates: int,
    sign: float,
) -> StudyTable:
    """With how each training ended, and the first `candidates` rows in order of merit. The marks stay last."""
    table = StudyTable(tabulate(costs, groups, sign))
    table.costs = pd.DataFrame(np.column_stack(list(costs.values())), index, table.index)
    table._sign = sign
    table["status"], table["gap"] = zip(*map(worst_ending, endings.values()), strict=True)
    best_first = np.argsort(sign * table["mean"].to_numpy()[:candidates], kind="stable")
    return table.iloc[[*best_first, *range(candidates, len(table))]]


def _estimate(values: FloatArray, groups: IntArray) -> tuple[float, float, float]:
    return float(values.mean()), *grouped_interval(values, groups, _LEVEL)

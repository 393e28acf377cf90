"""A few whole paths that stand for many."""

from __future__ import annotations

import numpy as np

from pyomo_covariate.arrays import FloatArray

_QUANTILES = 12
_SWEEPS = 3


def representative(paths: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    """At most `count` of the equally likely paths, by lead and entry, with their probabilities.

    They are picked by kernel herding, so that each value and each running total has about the quantiles that it has
    in all paths. What a store needs hangs on the totals. Unlike the means of clusters, the paths keep their zeros.
    """
    picks = np.arange(len(paths))
    if len(paths) > count:
        cells = np.hstack([paths, paths.cumsum(axis=1)[:, 1:]]).reshape(len(paths), -1)
        quantiles = np.sort(cells, axis=0)[((np.arange(_QUANTILES) + 0.5) * len(paths) / _QUANTILES).astype(int)]
        is_above = (cells[:, None] > quantiles).reshape(len(paths), -1)
        # In whole numbers, which add up alike in any order.
        marks = (len(paths) * is_above - is_above.sum(axis=0)).astype(float)
        halves, total, picks = np.square(marks).sum(axis=1) / 2, np.zeros(marks.shape[1]), picks[:count]
        for sweep in range(_SWEEPS):
            for place in range(count):
                total -= marks[picks[place]] * (sweep > 0)
                picks[place] = (marks @ total + halves).argmin()
                total += marks[picks[place]]
    distinct, counts = np.unique(paths[picks], axis=0, return_counts=True)
    return distinct, counts / len(picks)

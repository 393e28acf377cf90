"""Student's interval for the mean of independent values."""

from __future__ import annotations

import numpy as np
import scipy

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.errors import DataError


def margin_of(values: FloatArray, level: float = 0.95) -> float:
    """Half the interval's width. It is 0 around an infinite mean, and infinite around a single value."""
    if not np.isfinite(values).all():
        return 0.0
    if len(values) < 2:
        return np.inf
    return float(scipy.special.stdtrit(len(values) - 1, (1 + level) / 2) * values.std(ddof=1) / np.sqrt(len(values)))


def mean_interval(values: FloatArray, level: float) -> tuple[float, float]:
    if not 0 < level < 1:
        raise DataError(f"level is {level!r}; give a share between 0 and 1, such as 0.95")
    mean, margin = float(values.mean()), margin_of(values, level)
    return mean - margin, mean + margin


def serial_blocks(count: int, period: int = 1) -> IntArray:
    """The group of each row of a series: a few long runs, whose means are nearly independent (batch means)."""
    blocks = int(np.clip(round(count ** (1 / 3)), 4, 20))
    length = max(count // blocks // period * period, min(period, count // 2), 1)
    return np.minimum(np.arange(count) // length, max(count // length - 1, 0))


def grouped_interval(values: FloatArray, groups: IntArray, level: float) -> tuple[float, float]:
    """For the mean of all values, where only the groups are independent (cluster-robust)."""
    mean = values.mean()
    if not np.isfinite(mean):
        return mean_interval(values, level)
    deviations = np.bincount(np.unique(groups, return_inverse=True)[1], values - mean)
    return mean_interval(mean + deviations * len(deviations) / len(values), level)

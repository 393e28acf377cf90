"""Means of the past, for tables by series and time. None looks ahead, and all pass over NaN."""

from __future__ import annotations

import numpy as np
import scipy

from pyomo_covariate.arrays import FloatArray


def ratio(top: np.ndarray, bottom: np.ndarray) -> FloatArray:
    """NaN where the bottom is not positive."""
    return top / np.where(bottom > 0, bottom, np.nan)


def lagged(values: FloatArray, lag: int) -> FloatArray:
    """The value so many times earlier, or later if `lag` is negative. Further axes are kept."""
    moved, kept = np.full(values.shape, np.nan), max(values.shape[1] - abs(lag), 0)
    if lag >= 0:
        moved[:, lag : lag + kept] = values[:, :kept]
    else:
        moved[:, :kept] = values[:, -lag:]
    return moved


def rolling_mean(values: FloatArray, span: int) -> FloatArray:
    """Of the last `span` times, with the present one."""
    sums, counts = np.nancumsum(values, axis=1), np.isfinite(values).cumsum(axis=1).astype(float)
    return ratio(*(total - np.nan_to_num(lagged(total, span)) for total in (sums, counts)))


def exponential_mean(values: FloatArray, span: float) -> FloatArray:
    """Its values are on average as old as those of a rolling mean of this span."""
    is_known, decay = np.isfinite(values), [1.0, 2 / (span + 1) - 1]
    parts = np.where(is_known, values, 0.0), is_known.astype(float)
    return ratio(*(scipy.signal.lfilter([1.0], decay, part, axis=1) for part in parts))


def seasonal_mean(values: FloatArray, cycle: int) -> FloatArray:
    """Of all times that lie whole cycles before each. The table goes on for one cycle after the last time."""
    count, length = values.shape
    cycles = np.full((count, (length // cycle + 2) * cycle), np.nan)
    cycles[:, cycle : cycle + length] = values
    cycles = cycles.reshape(count, -1, cycle)
    return ratio(np.nancumsum(cycles, axis=1), np.isfinite(cycles).cumsum(axis=1)).reshape(count, -1)[
        :, : length + cycle
    ]

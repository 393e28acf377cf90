"""Scenarios of a value that was never negative stay so. This tells where they then miss their forecast."""

from __future__ import annotations

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.core.markov_chain import Entry

_NOTABLE_RISE = 0.5  # of the errors' mean deviation
_NOTABLE_LAG = 0.15  # of the forecast


def is_notably_below(forecasts: FloatArray, floors: FloatArray, least: FloatArray, errors: FloatArray) -> BoolArray:
    """Down to the `least` forecast in training, the errors were measured from the floor, and so make up for it."""
    spread = np.abs(errors - np.median(errors, axis=-2, keepdims=True)).mean(axis=-2)
    return forecasts < np.minimum(floors, least) - _NOTABLE_RISE * spread - 1e-9 * np.abs(least)


def lags(forecasts: FloatArray, usual: FloatArray, levels: FloatArray, slopes: FloatArray) -> BoolArray:
    """Whether scenarios stay notably below a forecast, given their mean at the usual one and their mean slope."""
    wanted = np.minimum(levels / np.where(usual > 0, usual, np.inf), 1.0)
    return (wanted - slopes) * (forecasts - usual) > _NOTABLE_LAG * forecasts


def raised(entry: Entry, forecast: float, floor: float) -> str:
    return (
        f"the forecast of {entry[0]!r} is {forecast:.4g}, and is raised to {floor + 0.0:.4g}, since no training value "
        "is negative and no scenario may be. Check the covariates, or train on data with such low values"
    )


def lagging(entry: Entry, forecast: float, mean: float) -> str:
    return (
        f"the forecast of {entry[0]!r} is {forecast:.4g}, but its scenarios have a mean of only {mean:.4g}, since past "
        "outcomes at or near 0 do not rise with it. Train on data with such high values"
    )

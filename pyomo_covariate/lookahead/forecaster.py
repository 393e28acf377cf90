"""A fitted forecast of the coming stages, the user's or else our own, and how far it may be off."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.markov_chain import Entry
from pyomo_covariate.datasets.forecasts import Forecasts
from pyomo_covariate.forecasts.predictors import Predictor

# What is known of one value at one lead. Each kind has its own bias, spread and errors.
UNSAID, SAID, SAID_WITH_LATEST_ERROR = KINDS = range(3)
_PROFILE = 6  # leads
BIAS_FEATURES, SPREAD_FEATURES = 4 + _PROFILE, 4


class Part(NamedTuple):
    """A regression, and its outputs' places in a path whose stages lie side by side."""

    predictor: Predictor
    places: IntArray


class Forecast(NamedTuple):
    """By situation, lead and entry."""

    point: FloatArray
    spread: FloatArray  # the standard deviation of the error
    kind: IntArray


class Past(NamedTuple):
    """A stage's samples, to show the user those that are like today."""

    kind: str  # of the labels: "time", "row" or "path"
    labels: np.ndarray
    summaries: FloatArray

    @staticmethod
    def summary(covariates: FloatArray | None, paths: FloatArray) -> FloatArray:
        """The covariates, and the start and the mean of what was expected."""
        return np.hstack([*([] if covariates is None else [covariates]), paths[:, 0], paths.mean(axis=1)])


@dataclass(frozen=True)
class StageForecaster:
    """What one stage expects of those after it. The arrays go by kind, by lead and by entry.

    A forecast is corrected by a regression of its past errors on `bias_features` and the covariates. The size of what
    is left is a regression on `spread_features` and the covariates.
    """

    own: Sequence[Part]  # a later part overrides an earlier one
    bias: FloatArray
    spread: FloatArray
    least_spread: FloatArray
    errors: FloatArray  # in units of their spread, with an axis for the past samples after that for the kind
    past: Past

    @property
    def horizon(self) -> int:
        return self.bias.shape[1]

    def own_forecast(self, covariates: FloatArray) -> FloatArray:
        x, paths = or_constant(covariates), np.zeros((len(covariates), self.least_spread[0].size))
        for predictor, places in self.own:
            paths[:, places] = predictor.predict(x)
        return paths.reshape(len(x), *self.least_spread.shape[1:])

    def predict(self, covariates: FloatArray, now: FloatArray, said: FloatArray) -> Forecast:
        """`now` has this stage's values, and `said` the user's forecasts from lead 0 on."""
        is_said = ~np.isnan(said[:, 1:])
        kind = is_said * (1 + ~np.isnan(said[:, :1]))
        point, spread = np.where(is_said, said[:, 1:], self.own_forecast(covariates)), np.zeros(kind.shape)
        shown = {each: as_kind(said, each) for each in np.unique(kind).tolist()}
        for each, own in shown.items():
            point += (kind == each) * _linear(self.bias[each], bias_features(now, own), covariates)
        for each, own in shown.items():
            size = _linear(self.spread[each], spread_features(now, own, point), covariates)
            spread += (kind == each) * np.maximum(size, self.least_spread[each])
        return Forecast(point, spread, kind)


@dataclass(frozen=True)
class Forecaster:
    """With the limits that each entry kept to in training, since a model may rely on them."""

    stages: Sequence[StageForecaster]
    entries: Sequence[Entry]
    reach: dict[str, int]  # of the user's forecasts in training, by name
    is_positive: BoolArray
    is_whole: BoolArray
    is_binary: BoolArray

    def within_limits(self, values: FloatArray, said: FloatArray) -> FloatArray:
        """A value that the user's own forecast puts below 0 can be negative after all."""
        lowest = np.where(self.is_positive & ~(said[..., 1:, :] < 0), 0.0, -np.inf)
        return values.clip(lowest, np.where(self.is_binary, 1.0, np.inf))


def side_by_side(forecasts: Forecasts, entries: Sequence[Entry], count: int, horizon: int) -> FloatArray:
    """By situation, lead from 0 on, and entry."""
    said = np.full((count, 1 + horizon, len(entries)), np.nan)
    for name, values in forecasts.items():
        first = entries.index((name, 0))
        said[:, : values.shape[1], first : first + values.shape[2]] = values[:, : 1 + horizon]
    return said


def as_kind(said: FloatArray, kind: int) -> FloatArray:
    """Without what that kind does not know."""
    hidden = said.copy()
    hidden[:, : (said.shape[1], 1, 0)[kind]] = np.nan
    return hidden


def bias_features(now: FloatArray, said: FloatArray) -> FloatArray:
    """A constant, the latest error, the forecast and the present value; then the forecast's profile."""
    return _stacked(1.0, now[:, None] - said[:, :1], said[:, 1:], now[:, None], *_profile(now, said))


def spread_features(now: FloatArray, said: FloatArray, point: FloatArray) -> FloatArray:
    """Errors may grow with the forecast, after a large error, and on a steep rise or fall."""
    sizes = point, now[:, None] - said[:, :1], np.diff(point, axis=1, prepend=now[:, None])
    return _stacked(1.0, *map(np.abs, sizes))


def _profile(now: FloatArray, said: FloatArray) -> list[FloatArray]:
    """The steps between some leads. Beside the present value, they tell of the latest error where that is not known."""
    leads = np.geomspace(1, said.shape[1] - 1, _PROFILE).round().astype(np.int64)
    return np.split(np.diff(said[:, leads], axis=1, prepend=now[:, None]), _PROFILE, axis=1)


def _linear(slopes: FloatArray, features: FloatArray, covariates: FloatArray) -> FloatArray:
    own = features.shape[-1]
    return (features * slopes[..., :own]).sum(axis=-1) + np.tensordot(covariates, slopes[..., own:], (1, 2))


def _stacked(*features: FloatArray | float) -> FloatArray:
    table = np.stack(np.broadcast_arrays(*features), axis=-1)
    return np.where(np.isnan(table), 0.0, table)


def or_constant(covariates: FloatArray) -> FloatArray:
    """With no covariates, a constant one makes a regression give the mean."""
    return covariates if covariates.size else np.zeros((len(covariates), 1))

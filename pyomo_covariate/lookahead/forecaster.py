"""A fitted forecast of all the coming stages, and how far it may be off."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.forecasts.predictors import Predictor


class Part(NamedTuple):
    """A regression, and its outputs' places in a path whose stages lie side by side."""

    predictor: Predictor
    places: IntArray


@dataclass(frozen=True)
class Forecaster:
    """The lists are by the stage that looks ahead."""

    own: Sequence[Sequence[Part]]  # a later part overrides an earlier one
    spreads: Sequence[FloatArray]  # the standard deviation of the error, by coming stage and entry

    def own_forecast(self, t: int, covariates: FloatArray) -> FloatArray:
        x, paths = or_constant(covariates), np.zeros((len(covariates), self.spreads[t].size))
        for predictor, places in self.own[t]:
            paths[:, places] = predictor.predict(x)
        return paths.reshape(len(x), *self.spreads[t].shape)


def or_constant(covariates: FloatArray) -> FloatArray:
    """With no covariates, a constant one makes a regression give the mean."""
    return covariates if covariates.size else np.zeros((len(covariates), 1))

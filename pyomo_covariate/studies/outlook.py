"""What a careful planner expects at each stage of the later ones."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.markov_chain import Outcomes, with_columns
from pyomo_covariate.datasets.arrays import as_matrix, entries_of
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.errors import warn
from pyomo_covariate.forecasts.forecasters import Predictor, fit_direct, fit_next, forecast_columns

MARGINS = 0.0, 0.5, -0.5, 1.0, -1.0, 1.5, -1.5  # in standard deviations of the forecast's error


class Later(NamedTuple):
    """For one stage: which of its samples show the stages after the next, and the values there, side by side."""

    samples: IntArray
    values: FloatArray


class Outlook:
    """The next stage is forecast just as a tree with this `forecast` does it, and each later one directly.

    Attributes:
        in_training: By stage, the forecasts for its training samples. None of them has seen its own outcome.
    """

    def __init__(self, forecast: Any, past: PathSet, later: Sequence[Later]) -> None:
        x, y = [_or_constant(table) for table in past.covariates], [as_matrix(stage) for stage in past.outcomes]
        self._like = past.outcomes[0]
        self._entries = entries_of(self._like)
        self._columns = forecast_columns(forecast, self._entries)
        named = [self._entries[column] for column in self._columns]
        self._own = fit_next(forecast, named, x, past.encodings, [stage[:, self._columns] for stage in y])
        every = fit_next(True, self._entries, x, past.encodings, y) if isinstance(forecast, Mapping) else self._own
        self._past = np.vstack(y)
        self._floors = np.where(self._past.min(axis=0) >= 0, 0.0, -np.inf)
        self._predictors: list[list[Predictor]] = [[stage.predictor] for stage in every]
        self.in_training, self._spreads = [], []
        for t, (samples, values) in enumerate(later):
            parts = [every[t].held_out.copy()]
            parts[0][:, self._columns] = self._own[t].held_out
            spreads = [(y[t] - parts[0]).std(axis=0)]
            if values.size:
                direct = fit_direct(forecast, x[t][samples], values)
                self._predictors[t].append(direct.predictor)
                parts.append(direct.predictor.predict(x[t]))
                parts[1][samples] = direct.held_out
                spreads.append((values - direct.held_out).std(axis=0))
            self.in_training.append(np.hstack(parts))
            self._spreads.append(np.concatenate(spreads))

    def predict(self, t: int, covariates: FloatArray) -> FloatArray:
        """The later stages' values side by side, for each row of stage `t`'s covariates."""
        x = _or_constant(covariates)
        forecasts = np.hstack([predictor.predict(x) for predictor in self._predictors[t]])
        forecasts[:, self._columns] = self._own[t].predictor.predict(x)
        count = len(self._entries)
        least = np.minimum(self._floors, self.in_training[t][:, :count].min(axis=0))
        is_far_below = (forecasts[:, :count] < least - self._spreads[t][:count]).any(axis=0)
        for column in np.flatnonzero(is_far_below):
            warn(
                f"the planner's forecast of {self._entries[column][0]!r} falls well below 0, and is raised to 0, since "
                "no training value is negative. If it can be negative, train on data in which it was"
            )
        return forecasts

    def with_margin(self, t: int, forecasts: FloatArray, margin: float) -> list[Outcomes]:
        """By later stage. A value that was never negative stays so."""
        return self._by_stage(np.maximum(self._split(forecasts + margin * self._spreads[t]), self._floors))

    def clipped(self, forecasts: FloatArray, warns: bool) -> list[Outcomes]:
        """By later stage, within the range of the training values."""
        return self._by_stage(within_range(self._split(forecasts), self._past, warns))

    def _split(self, forecasts: FloatArray) -> FloatArray:
        """By later stage, row and entry."""
        return np.array(np.hsplit(forecasts, forecasts.shape[1] // len(self._entries)))

    def _by_stage(self, later: FloatArray) -> list[Outcomes]:
        blank = {name: np.zeros((later.shape[1], values.shape[1])) for name, values in self._like.items()}
        return [with_columns(blank, self._entries, own) for own in later]


def within_range(forecasts: FloatArray, past: FloatArray, warns: bool) -> FloatArray:
    """A line knows no limits, but a model may rely on them: no negative demand, no share above 1."""
    clipped = np.clip(forecasts, past.min(axis=0), past.max(axis=0))
    if warns and (np.abs(clipped - forecasts) > past.std(axis=0) + 1e-9 * np.abs(clipped)).any():
        warn(
            "the point forecast leaves the range of the training values by more than their standard deviation, and is "
            "clipped to that range, which may make it a weak rival. careful_planner=True follows such forecasts"
        )
    return clipped


def best_margin(costs: Iterable[FloatArray]) -> float:
    """From the costs under each of `MARGINS`: the one that is infeasible least often, and then costs least."""
    scores = [(np.isinf(own).sum(), own[np.isfinite(own)].sum()) for own in costs]
    return MARGINS[scores.index(min(scores))]


def _or_constant(covariates: FloatArray) -> FloatArray:
    """With no covariates, a constant one makes the regression give the mean."""
    return covariates if covariates.size else np.zeros((len(covariates), 1))

"""The chain whose samples are today's forecast with the errors of past paths."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.chains.learned import LearnedChain
from pyomo_covariate.checks import located
from pyomo_covariate.core.markov_chain import Chain, Entry, Outcomes, Transitions
from pyomo_covariate.errors import warn
from pyomo_covariate.forecasts.predictors import Predictor
from pyomo_covariate.forecasts.residuals import ResidualForm, is_notably_below, lagging, lags, raised

# What a value does with its forecast: it follows it at every stage, is re-centred on one start, or ignores it.
FOLLOWS, CENTRED, IGNORES = "follows", "centred", "ignores"


@dataclass(frozen=True, eq=False)
class ForecastChain(LearnedChain):
    """A learned chain whose scenarios are today's forecast plus past residuals, so they can leave the data's range.

    An entry that follows its forecast carries it as a hidden state, which `motions` moves. `outcomes` holds what really
    happened, except for re-centred entries. The arrays here are by stage and entry.
    """

    real_outcomes: Sequence[Outcomes]
    entries: Sequence[Entry]  # those that have a forecast
    roles: Sequence[str]
    form: ResidualForm
    predictors: Sequence[Predictor]
    floors: FloatArray  # of the forecasts
    centres: FloatArray  # what the start forecast for each later stage
    features: Sequence[FloatArray]  # what the weights see of each path

    _BY_STAGE: ClassVar = [*LearnedChain._BY_STAGE, "real_outcomes", "predictors", "floors", "centres", "features"]
    _USERS = "forecasts"
    _FAR_WIDTHS = 10.0  # a forecast is there to follow growth

    def needs_covariates(self, t: int) -> bool:
        return True

    def transitions(self, t: int) -> Transitions:
        if t == 0:
            return self.transitions_at(0, self.covariates[0])
        with located(f"stage {t}"):
            return self.weighers[t].transitions(self.features[t])

    def transitions_at(self, t: int, covariates: FloatArray) -> Transitions:
        with located(f"stage {t}"):
            forecasts = np.maximum(self.predictors[t].predict(covariates), self.floors[t])
            revisions = self.form.errors(forecasts, self.centres[t]) * (t > 0)
            found = self.weighers[t].transitions(features_of(covariates, revisions, self.are(CENTRED), self.sees_x))
        return replace(found, forecasts=forecasts[:, self.are(FOLLOWS)]) if self.motions else found

    def limit_met(self, t: int, covariates: FloatArray) -> str | None:
        if not self.motions:
            return None
        follows, motion = self.are(FOLLOWS), self.motions[t]
        with located(f"stage {t}"):
            forecasts = self.predictors[t].predict(covariates)[:, follows]
        floors, usual = self.floors[t][follows], motion.base + motion.slope * motion.usual
        if (forecasts < floors).any():
            least = self._least_forecasts[t][follows]
            for row, column in np.argwhere(is_notably_below(forecasts, floors, least, usual))[:1]:
                return f"stage {t}: {raised(motion.entries[column], forecasts[row, column], floors[column])}"
        is_above = (forecasts > motion.seen[2]) & self.form.is_positive[follows]
        if (rows := is_above.any(axis=1)).any():
            found = self.transitions_at(t, covariates[rows])
            levels, slopes = ((found.rows @ part)[found.row_of] for part in (usual, motion.slope))
            for row, column in np.argwhere(is_above[rows] & lags(forecasts[rows], motion.usual, levels, slopes))[:1]:
                forecast = forecasts[rows][row, column]
                mean = levels[row, column] + slopes[row, column] * (forecast - motion.usual[column])
                return f"stage {t}: {lagging(motion.entries[column], forecast, mean)}"
        return None

    @cached_property
    def _least_forecasts(self) -> list[FloatArray]:
        return [own.predict(x).min(axis=0) for own, x in zip(self.predictors, self.covariates, strict=True)]

    def are(self, role: str) -> BoolArray:
        return np.array(self.roles) == role

    @property
    def sees_x(self) -> bool:
        return int(self.are(CENTRED).sum()) < sum(values.shape[1] for values in self.outcomes[0].values())

    def names(self, role: str) -> list[str]:
        """An Uncertain whose entries differ in their role is named entry by entry."""
        own = [entry for entry, theirs in zip(self.entries, self.roles, strict=True) if theirs == role]
        whole = {
            name
            for name, values in self.outcomes[0].items()
            if (name, 0) in own and sum(n == name for n, _ in own) == values.shape[1]
        }
        return list(dict.fromkeys(repr(name) if name in whole else f"entry {at} of {name!r}" for name, at in own))


def warn_of_limits(chain: Chain, t: int, covariates: FloatArray | None) -> None:
    if covariates is not None and (message := chain.limit_met(t, covariates)):
        warn(message)


def features_of(covariates: FloatArray, revisions: FloatArray, is_centred: BoolArray, sees_x: bool) -> FloatArray:
    """For a re-centred value, what matters is how its forecast has changed since stage 0."""
    return np.hstack([covariates[:, : covariates.shape[1] * sees_x], revisions[:, is_centred]])

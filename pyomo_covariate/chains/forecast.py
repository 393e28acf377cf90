"""The chain whose samples are today's forecast with the errors of past paths."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.chains.learned import LearnedChain
from pyomo_covariate.core.markov_chain import Entry, Outcomes, Transitions
from pyomo_covariate.forecasts.errors import Form
from pyomo_covariate.forecasts.predictors import Predictor
from pyomo_covariate.weights.checks import located

# What a value does with its forecast: it follows it at every stage, is re-centred on one start, or ignores it.
FOLLOWS, CENTRED, IGNORES = "follows", "centred", "ignores"


@dataclass(frozen=True, eq=False)
class ForecastChain(LearnedChain):
    """`outcomes` holds what really happened, except for re-centred entries. The arrays here are by stage and entry."""

    real_outcomes: Sequence[Outcomes]
    entries: Sequence[Entry]  # those that have a forecast
    roles: Sequence[str]
    form: Form
    predictors: Sequence[Predictor]
    floors: FloatArray  # of the forecasts
    centres: FloatArray  # what the start forecast for each later stage
    features: Sequence[FloatArray]  # what the weights see of each path

    _BY_STAGE = (*LearnedChain._BY_STAGE, "real_outcomes", "predictors", "floors", "centres", "features")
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


def features_of(covariates: FloatArray, revisions: FloatArray, is_centred: BoolArray, sees_x: bool) -> FloatArray:
    """For a re-centred value, what matters is how its forecast has changed since stage 0."""
    return np.hstack([covariates[:, : covariates.shape[1] * sees_x], revisions[:, is_centred]])

"""What a policy tells of data that it was not made for. A warning that is only a doubt comes once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.chains.forecast import CENTRED, FOLLOWS, IGNORES, ForecastChain
from pyomo_covariate.chains.learned import LearnedChain
from pyomo_covariate.core.markov_chain import Chain, Outcomes
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.data.labelled import values_along
from pyomo_covariate.data.time.calendar import stages_at
from pyomo_covariate.datasets.forecasts import Forecasts, implausible
from pyomo_covariate.errors import warn
from pyomo_covariate.weights.fitted.predicted import Regressor

_WELL_OUTSIDE = 0.05  # of the range's width
_NOTABLE_SHARE = 0.05  # of the values, beyond what chance would give
_LEAST_VALUES = 10
_MOST_GROWTH = 10  # a factor, from which on other units are the likelier cause
_MEANINGS = {
    FOLLOWS: "followed by",
    CENTRED: "re-centred on x0, and for that start alone, for",
    IGNORES: "NOT followed by",
}


class Cautions:
    def __init__(self) -> None:
        self._given: set[str] = set()

    def of_covariates(self, chain: Chain, t: int, covariates: FloatArray, start: FloatArray | None) -> None:
        if "far" not in self._given and (is_far := _is_far(chain, t, covariates)).any():
            self._warn(
                "far",
                f"stage {t}: the covariates {covariates[is_far][0].tolist()} lie far outside the training data, so the "
                "weights rest on paths that are not like them. Check their units and order",
            )
        if "limit" not in self._given and (met := chain.limit_met(t, covariates)):
            self._warn("limit", met)
        if t == 0 and start is not None and chain.names(CENTRED) and not np.allclose(covariates, start, 1e-9, 0):
            self._warn(
                "start",
                "this policy's scenarios were re-centred on the x0 of its training, and these covariates differ. "
                "Train again with x0 set to them",
            )

    def of_time(self, chain: Chain, t: int, x: Any, stage: str, names: Sequence[Any]) -> None:
        """A forgotten row makes `X[-1]` yesterday's."""
        if (times := values_along(x, "times")) is None or len(times) != 1:
            return
        stages = stages_at(times, chain, names)[0]
        if stages is not None and stages[0] != t:
            warn(
                f"{stage}: x is the row of {times.item():%A, %Y-%m-%d %H:%M}, which by its time is another stage's. "
                "Check the stage, and that the table has today's values and, with ahead=, tomorrow's row"
            )

    def of_outcomes(self, chain: Chain, outcomes: Sequence[Outcomes]) -> None:
        """Weights only choose among past outcomes, so they lag a series that has drifted."""
        if type(chain) is not LearnedChain or "drift" in self._given:
            return
        for name in chain.outcomes[0]:
            past, new = (np.array([stage[name] for stage in part]) for part in (chain.outcomes, outcomes))
            low, high = past.min(axis=1, keepdims=True), past.max(axis=1, keepdims=True)
            margin = _WELL_OUTSIDE * (high - low) + 1e-9 * np.abs(high)
            counts = ((new < low - margin) | (new > high + margin)).sum(axis=(0, 1))
            share = counts.max() / (new.shape[0] * new.shape[1])
            if counts.max() >= _LEAST_VALUES and share > _NOTABLE_SHARE + 6 / (past.shape[1] + 1):
                self._warn(
                    "drift",
                    f"{share:.0%} of the values of {name!r} lie well outside the training data's range, which weights "
                    "cannot reach beyond. If the series drifts, fit the tree with forecast=True",
                )
                return

    def of_forecasts(self, chain: Chain, forecasts: Forecasts) -> None:
        for name, values in forecasts.items():
            if message := implausible(name, values[:, 1:], np.vstack([stage[name] for stage in chain.outcomes])):
                warn(message)

    def of_missing_forecasts(self, names: Sequence[str]) -> None:
        self._warn(
            "forecasts",
            f"this policy learned from your forecasts of {list(names)}, but got none, and so uses its own. Pass "
            "forecasts=, or forecasts={} if there are none",
        )

    def of_state(self, problem: Problem, t: int, state: FloatArray) -> None:
        """`state` is what stage `t` passed on. An uncertain bound says nothing, since that outcome is not known."""
        program, stage = problem.program, problem.program.stages[t]
        for i in np.flatnonzero(state != program.initial).tolist():  # the model itself may start outside its bounds
            name, column, value = program.state_names[i], stage.outgoing[i], state[i]
            for side, ends, sign in (("lower", stage.lower, -1), ("upper", stage.upper, 1)):
                if sign * (value - ends.base[column]) > 1e-5 * (1 + abs(value)) and column not in ends.where:
                    warn(
                        f"the state {name!r} is {value:.6g}, beyond its {side} bound of {ends.base[column]:.6g} at "
                        f"{stage.label}. Check the value and its units, or widen the bound and train again"
                    )

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._given:
            self._given.add(kind)
            warn(f"{message}. This warning comes once")


def _is_far(chain: Chain, t: int, covariates: FloatArray) -> BoolArray:
    """But for growth or decline that a forecast follows. A user's regressor may be unable to."""
    is_far = chain.is_far(t, covariates)
    if not is_far.any() or not isinstance(chain, ForecastChain):
        return is_far
    if IGNORES in chain.roles or isinstance(chain.predictors[t], Regressor):
        return is_far
    seen = chain.covariates[t]
    nearest = covariates.clip(seen.min(axis=0), seen.max(axis=0))
    factor = np.divide(covariates, nearest, out=np.zeros(covariates.shape), where=nearest != 0)
    is_growth = (factor < _MOST_GROWTH) & (factor > 1 / _MOST_GROWTH) & (np.ptp(seen, axis=0) > 1e-6 * np.abs(nearest))
    return chain.is_far(t, np.where(is_growth, nearest, covariates))


def forecast_lines(chain: Chain) -> list[str]:
    return [
        f"forecast: {words} {', '.join(names)}" for role, words in _MEANINGS.items() if (names := chain.names(role))
    ]

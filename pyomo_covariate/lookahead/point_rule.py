"""Deciding by a plan on one forecast, as the planners of a study do."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.decision_rule import Choices, Situations
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.lookahead.forecaster import Forecast
from pyomo_covariate.lookahead.planner import Planner
from pyomo_covariate.lookahead.scenarios import ForecastScenarios, coming_stages


@dataclass(frozen=True)
class PointRule:
    """`adjusted` turns the forecasts of many situations into the paths to plan on."""

    maker: ForecastScenarios
    planner: Planner
    adjusted: Callable[[Forecast], FloatArray]

    method = "planner"

    def choose(self, situations: Situations, workers: Workers) -> Choices:
        t, later = situations.t, []
        if situations.covariates is not None:
            forecast, said = self.maker.forecast(situations)
            later = self.maker.by_stage(t, self.maker.forecaster.within_limits(self.adjusted(forecast), said))
        span = t, *coming_stages(self.maker.problem, t, len(later))
        return self.planner.first_steps(span, situations.states, [situations.y, *later])

    def explain(self, situations: Situations, which: int) -> str:
        return "no decision is feasible"

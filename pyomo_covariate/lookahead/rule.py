"""Deciding by a plan of the coming stages, of which only the first is carried out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.decision_rule import Choices, Situations
from pyomo_covariate.core.markov_chain import Outcomes
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.lookahead.planner import Planner


@dataclass(frozen=True)
class LookaheadRule:
    """`expect` gives each situation's coming values, by stage and then by name."""

    problem: Problem
    planner: Planner
    expect: Callable[[int, FloatArray], list[Outcomes]]

    method = "lookahead"

    def choose(self, situations: Situations, workers: Workers) -> Choices:
        t, count, period = situations.t, len(situations.y), len(self.problem.y)
        later = [] if situations.covariates is None else self.expect(t, situations.covariates)
        y = [self.problem.y_of(stage % period, outcomes, count) for stage, outcomes in enumerate(later, t + 1)]
        return self.planner.first_steps(t, situations.states, [situations.y, *y])

    def explain(self, situations: Situations, which: int) -> str:
        return "no decision is feasible"

"""From what a user hands to a policy to the situations that its rule decides."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.decision_rule import Situations
from pyomo_covariate.core.markov_chain import Outcomes, Transitions
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.datasets.forecasts import Forecasts
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.errors import DataError
from pyomo_covariate.policy.cautions import Cautions
from pyomo_covariate.policy.inputs import State, absent_states, read_outcome, read_state, read_todays_forecasts
from pyomo_covariate.policy.rollout import Step


@dataclass(frozen=True)
class Observer:
    """Checks the inputs, finds the weights at their covariates, and warns of data that the policy was not made for."""

    problem: Problem
    start: FloatArray | None  # the `x0` of training
    cautions: Cautions
    reach: Mapping[str, int]  # of the user's forecasts that the rule has learned from, by name

    def situation(
        self, t: Any, x: Any, y: Any, state: Any, forecasts: Any = None, needs_weights: bool = True
    ) -> Situations:
        problem = self.problem
        t = problem.program.position_of(t)
        outcome = read_outcome(problem, t, y, t == 0 and (problem.chain.first is None or self.start is not None))
        states = problem.program.initial[None] if t == 0 and state is None else self.state(t, state)
        if problem.order.is_last(t) or not needs_weights:
            return Situations(t, problem.y_of(t, outcome), states, None)
        covariates = state.start if t > 0 and isinstance(state, State) and problem.chain.static else None
        if covariates is None:
            covariates = self._covariates(t, x, outcome)
        said = {} if forecasts is None else read_todays_forecasts(problem, t, forecasts, x, state)
        return self.step(t, problem.y_of(t, outcome), covariates, said).at(np.zeros(1, np.int64), states)

    def along(self, paths: PathSet) -> Iterator[Step]:
        problem, covariates, count = self.problem, paths.covariates_for(self.problem.chain), paths.count
        self.cautions.of_outcomes(problem.chain, paths.outcomes)
        y = np.repeat(problem.y[0], count, axis=0) if paths.first is None else problem.y_of(0, paths.first, count)
        for t in problem.order.leading:
            yield self.step(t, y, covariates[t], paths.forecasts[t] if paths.forecasts else {})
            y = problem.y_of(problem.order.after(t), paths.outcomes[t], count)
        yield Step(problem.order.after(t), y, None)

    def step(self, t: int, y: FloatArray, covariates: FloatArray, forecasts: Forecasts) -> Step:
        for name, values in forecasts.items():
            if name not in self.reach:
                raise DataError(
                    f"forecasts has {name!r}, but this policy has learned nothing of such forecasts. Fit the tree with "
                    "their history as forecasts=, and make the policy with covariate.lookahead"
                )
            if values.shape[1] - 1 > self.reach[name]:
                raise DataError(
                    f"forecasts[{name!r}] reaches {values.shape[1] - 1} stages ahead, but those in training only "
                    f"{self.reach[name]}. Cut it to that, or give read_forecasts the same horizon="
                )
        self.cautions.of_forecasts(self.problem.chain, forecasts)
        return Step(t, y, self._transitions(t, covariates), covariates, forecasts)

    def weights(self, t: int, x: Any, outcome: Outcomes | None) -> Transitions:
        return self._transitions(t, self._covariates(t, x, outcome))

    def state(self, t: int, state: Any, leaving: bool = False) -> FloatArray:
        """What enters stage `t`, or leaves it."""
        states, order = read_state(self.problem, t, state, leaving), self.problem.order
        self.cautions.of_state(self.problem, order.before(t) if not leaving and t in order.following else t, states[0])
        return states

    def passed_on(self, t: int, states: FloatArray, forecasts: Forecasts) -> State:
        """`forecasts` are those of stage `t`, whose last row counts."""
        absent, named = absent_states(self.problem, t), zip(self.problem.program.state_names, states[0], strict=True)
        state = State({name: float(value) for name, value in named if name not in absent})
        if forecasts:
            state.expected = {(self.problem.order.after(t), name): own[-1, 1].copy() for name, own in forecasts.items()}
        return state

    def _covariates(self, t: int, x: Any, outcome: Outcomes | None) -> FloatArray:
        if t == 0 and x is None and self.start is not None:
            return self.start
        program, chain = self.problem.program, self.problem.chain
        self.cautions.of_time(chain, t, x, program.stages[t].label, program.stage_names)
        return chain.read_covariates(t, x, outcome)

    def _transitions(self, t: int, covariates: FloatArray) -> Transitions:
        self.cautions.of_covariates(self.problem.chain, t, covariates, self.start)
        return self.problem.chain.transitions_at(t, covariates)

"""Running a series where a price has a forecast, which no one policy can follow: a short policy for each cycle."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.building.sddp import train_problem
from pyomo_covariate.chains.fitting import ForecastFit
from pyomo_covariate.core.markov_chain import Entry, Outcomes
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.data.covariates import encoding_of
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.errors import InfeasibleError, ModelError
from pyomo_covariate.forecasts.forecasters import PointForecaster
from pyomo_covariate.lookahead.fitting import longest_horizon, rows_in_turn
from pyomo_covariate.plugins.options import read_options
from pyomo_covariate.plugins.sddp import SDDP
from pyomo_covariate.policy import Policy
from pyomo_covariate.policy.inputs import read_state
from pyomo_covariate.solvers.outside import BUILT_IN_SOLVERS
from pyomo_covariate.studies.results import Termination
from pyomo_covariate.tree import CovariateScenarioTree

_LEAST_ROWS = 6  # that one short policy runs, since each takes a training


class Recentering:
    """A short policy starts from the row at hand, with the errors of the `past` laid on that row's forecast.

    It looks half as far again as it is run. There, the repeating policy says what the state is worth.
    """

    def __init__(
        self,
        tree: CovariateScenarioTree,
        past: Series,
        repeating: Policy,
        stuck: Sequence[Entry],
        options: Mapping[str, Any],
    ) -> None:
        if options.get("solver") not in BUILT_IN_SOLVERS:
            raise ModelError("re-centring a forecast needs a built-in solver; leave solver out, or pass recenter=False")
        self._tree, self._past, self._repeating, self._stuck = tree, past, repeating, stuck
        self._options = options
        rows = past.period * -(-_LEAST_ROWS // past.period)
        self._horizon = min(longest_horizon(PathSet.of(past)), rows + rows // 2)
        self._rows = min(rows, self._horizon)
        self._fits: dict[int, ForecastFit] = {}

    def run(self, series: Series, state: Any, on_infeasible: str) -> tuple[FloatArray, Any, list[Termination]]:
        following, covariates, whole = rows_in_turn(series), np.asarray(series.covariates), self._repeating._problem
        state = dict(zip(whole.program.state_names, whole.program.initial, strict=True)) if state is None else state
        costs, terminations, first = [], [], 0
        while first < len(following):
            policy = self._train(int(series.stages[first]), covariates[[first]], series.outcomes_at([first]), state)
            terminations.append(Termination.of(policy._report))
            rows = range(first, first + min(self._rows, following[first] + 1))
            for t, row in enumerate(rows):
                try:
                    decision = policy.decide(t, covariates[row], series.outcomes_at(row), state)
                except InfeasibleError as error:
                    if on_infeasible == "raise":
                        raise InfeasibleError._at("row", row, str(error)) from None
                    costs.append(whole.program.sign * np.inf)
                else:
                    costs.append(decision.cost)
                    state = decision.state
            first = rows.stop
        return np.array(costs), state, terminations

    def _train(self, first: int, start: Any, now: Outcomes, state: Mapping[str, float]) -> Policy:
        whole = self._repeating._problem
        span = self._span(first)
        stages = [whole.program.stages[t] for t in span]
        stages[0] = replace(stages[0], default=whole.y_of(first, now)[0])
        program = replace(
            whole.program,
            stages=tuple(stages),
            stage_names=(),
            initial=read_state(whole, first, state)[0],
            discounts=tuple(whole.discounts[t] for t in span[:-1]),
            end=self._repeating._end_value(span[-1], stages[-1]),
        )
        if first not in self._fits:
            self._fits[first] = self._fit(first)
        problem = Problem(program, self._fits[first].with_signs_of(start, self._stuck).chain(self._stuck, start))
        risk = self._options.get("risk")
        config = read_options(SDDP.CONFIG, {**self._options, "settle": False, "risk": _along(risk, span[:-1])})
        return Policy(problem, *train_problem(None, problem, start, config), start, config.threads)

    def _fit(self, first: int) -> ForecastFit:
        """On the windows of the past that start at this stage."""
        past = self._past
        starts = np.flatnonzero((past.stages == first) & (rows_in_turn(past) >= self._horizon))
        steps = [starts + ahead for ahead in range(self._horizon)]
        outcomes: list[Outcomes] = [past.outcomes_at(rows + 1) for rows in steps]
        covariates = [np.array(past.covariates[rows]) for rows in steps]
        paths = PathSet(outcomes, covariates, [encoding_of(past.covariates)] * len(steps), static=False)
        return ForecastFit(
            _along(self._tree._weights, self._span(first)[:-1]), PointForecaster(self._tree._forecast, paths)
        )

    def _span(self, first: int) -> list[int]:
        return [(first + ahead) % self._past.period for ahead in range(self._horizon + 1)]


def _along(setting: Any, span: Sequence[int]) -> Any:
    """A setting that is one for all stages of the cycle, or a list of them, for these stages."""
    return [setting[t] for t in span] if isinstance(setting, list | tuple) else setting

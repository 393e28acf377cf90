"""The benchmark policies: planning on a forecast, with or without a safety margin, and perfect foresight."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.chains.learned import LearnedChain
from pyomo_covariate.core.compiled_model import MultistageProgram
from pyomo_covariate.core.markov_chain import Entry, Outcomes, with_columns
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.datasets.arrays import as_matrix, entries_of
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.errors import InfeasibleError, warn
from pyomo_covariate.lookahead.fitting import fit_forecaster, longest_horizon
from pyomo_covariate.lookahead.forecaster import Forecaster
from pyomo_covariate.lookahead.planner import Planner
from pyomo_covariate.lookahead.rule import LookaheadRule
from pyomo_covariate.policy.policy import Policy
from pyomo_covariate.studies.contenders import Contender, Data, Result, samples_of
from pyomo_covariate.studies.results import Termination
from pyomo_covariate.weights.fitted.uniform import Uniform

POINT_FORECAST, CAREFUL_PLANNER, PERFECT_FORESIGHT = BENCHMARKS = (
    "point forecast",
    "careful planner",
    "perfect foresight",
)
_MARGINS = 0.0, 0.5, -0.5, 1.0, -1.0, 1.5, -1.5  # in standard deviations of the forecast's error
_LEAST_HORIZON = 24
_TUNING_PATHS, _TUNING_ROWS = 40, 336  # two weeks of hours, or most of a year of days
_ADVICE = "Add a slack variable with a cost, or pass on_infeasible='record' to give it an infinite cost"


class PerfectForesight(Contender):
    """The best plan for each path, or one for all rows. That is not discounted, so no policy has a better mean."""

    def judge(self, train: Data, test: Data, earlier: Result | None) -> Result:
        problem = _problem(self.setting.compile(samples_of(train)), samples_of(train))
        program, raises = problem.program, self.setting.on_infeasible == "raise"
        if isinstance(test, PathSet):
            y = [np.broadcast_to(own, (test.count, own.shape[1])) for own in _problem(program, test).y]
            data, states = list(map(problem.data_of, range(len(y)), y)), np.tile(program.initial, (test.count, 1))
            costs = Planner(program, data).least_costs(states, data, y[-1])
            if raises and np.isinf(costs).any():
                raise InfeasibleError._at("path", int(costs.argmax()), f"even with all of it known: no plan. {_ADVICE}")
        else:
            stages = tuple(test.stages.tolist())
            data = [problem.data_of(t, problem.y_of(t, test.outcomes_at([row]))) for row, t in enumerate(stages)]
            costs = Planner(replace(program, discounts=()), problem.data).costs_along(stages, program.initial, data)
            if raises and np.isnan(costs).any():
                raise InfeasibleError(f"no plan is feasible, even when all the rows are known. {_ADVICE}")
        return Result(program.sign * np.where(np.isnan(costs), np.inf, costs) + 0.0)


@dataclass(frozen=True)
class RollingPlanner(Contender):
    """Forecasts the coming stages, plans as if it were sure, and carries out one stage.

    In a series it looks a cycle ahead and up to 24 rows more, and at least 24 in all. A careful one adds the margin
    that would have cost least in training. Any other clips its forecasts to the range of the training values.
    """

    forecast: Any  # as for a tree
    is_careful: bool
    warns_of_clipping: bool

    def judge(self, train: Data, test: Data, earlier: Result | None) -> Result:
        paths, period = samples_of(train), len(samples_of(train).outcomes)
        problem = _problem(self.setting.compile(paths), paths)
        horizon = min(longest_horizon(paths), max(period + min(period, _LEAST_HORIZON), _LEAST_HORIZON))
        forecaster, held_out = fit_forecaster(self.forecast, paths, horizon)
        planner, past = Planner(problem.program, problem.data), np.vstack(list(map(as_matrix, paths.outcomes)))

        def policy(forecaster: Forecaster, margin: float | None) -> Policy:
            def expect(t: int, covariates: FloatArray) -> list[Outcomes]:
                values, spreads = forecaster.own_forecast(t, covariates), forecaster.spreads[t]
                if self.is_careful:
                    least = np.where(past.min(axis=0) >= 0, held_out[t][:, 0].min(axis=0, initial=0.0), -np.inf)
                    _warn_if_negative(values[:, 0] < least - spreads[0], entries_of(paths.outcomes[0]))
                values = self._adjusted(values, spreads, margin, past)
                blank = {name: np.zeros((len(values), own.shape[1])) for name, own in paths.outcomes[0].items()}
                return [with_columns(blank, entries_of(blank), own) for own in values.swapaxes(0, 1)]

            rule: Any = LookaheadRule(problem, planner, expect)
            return Policy(problem, rule, TrainingReport("heuristic"), None, threads=1)

        margin = None
        if self.is_careful:
            unseen = _as_if_unseen(forecaster, paths, held_out)
            margin = min(_MARGINS, key=lambda margin: _training_score(policy(unseen, margin), train))
        return self.run(policy(forecaster, margin), test, earlier)._replace(termination=Termination(), policy=None)

    def _adjusted(self, values: FloatArray, spreads: FloatArray, margin: float | None, past: FloatArray) -> FloatArray:
        """A line knows no limits, but a model may rely on them: no negative demand, no share above 1."""
        low, high = past.min(axis=0), past.max(axis=0)
        if margin is not None:
            return np.maximum(values + margin * spreads, np.where(low >= 0, 0.0, -np.inf))
        clipped = np.clip(values, low, high)
        if self.warns_of_clipping and (np.abs(clipped - values) > past.std(axis=0) + 1e-9 * np.abs(clipped)).any():
            warn(
                "the point forecast leaves the range of the training values by more than their standard deviation, and "
                "is clipped to that range, which may make it a weak rival. careful_planner=True follows such forecasts"
            )
        return clipped


def _warn_if_negative(is_far_below: BoolArray, entries: Sequence[Entry]) -> None:
    for column in np.flatnonzero(is_far_below.any(axis=0)).tolist():
        warn(
            f"the planner's forecast of {entries[column][0]!r} falls well below 0, and is raised to 0, since no "
            "training value is negative. If it can be negative, train on data in which it was"
        )


class _PlannersChain(LearnedChain):
    """It only reads the covariates, and leaves it to the candidates to warn of strange ones."""

    def is_far(self, t: int, covariates: FloatArray) -> BoolArray:
        return np.zeros(len(covariates), bool)


def _problem(program: MultistageProgram, paths: PathSet) -> Problem:
    return Problem(program, _PlannersChain.of(paths, [Uniform(len(x)) for x in paths.covariates]))


class _HeldOut(NamedTuple):
    """A predictor that gives each training sample the forecast that had not seen it."""

    forecasts: dict[bytes, FloatArray]  # by its covariates

    def predict(self, covariates: FloatArray) -> FloatArray:
        other = next(iter(self.forecasts.values()))  # for a row before a gap, which is no sample
        return np.array([self.forecasts.get(x.tobytes(), other).ravel() for x in covariates])


def _as_if_unseen(forecaster: Forecaster, paths: PathSet, held_out: Sequence[FloatArray]) -> Forecaster:
    own: list[Any] = [
        [(_HeldOut({x.tobytes(): path for x, path in zip(table, found, strict=True)}), np.arange(found[0].size))]
        for table, found in zip(paths.covariates, held_out, strict=True)
    ]
    return replace(forecaster, own=own) if paths.has_x else forecaster


def _training_score(policy: Policy, train: Data) -> tuple[int, float]:
    """How often it is infeasible on some of the training data, and then what it costs."""
    if isinstance(train, PathSet):
        tried = np.unique(np.linspace(0, train.count - 1, _TUNING_PATHS).round().astype(np.int64))
        costs = policy._simulate(train.take(tried), "record").costs
    else:
        costs = policy._run(train.take(slice(-_TUNING_ROWS - 1, -1)), None, "record").costs
    return int(np.isinf(costs).sum()), policy._problem.program.sign * costs[np.isfinite(costs)].sum()

"""The benchmark policies: planning on a forecast, with or without a safety margin, and perfect foresight."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.chains.learned import LearnedChain
from pyomo_covariate.core.compiled_model import MultistageProgram
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.datasets.arrays import as_matrix, entries_of
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.errors import InfeasibleError, warn
from pyomo_covariate.lookahead.fitting import default_horizon, fit_forecaster
from pyomo_covariate.lookahead.forecaster import UNSAID, Forecast, Forecaster
from pyomo_covariate.lookahead.planner import Planner
from pyomo_covariate.lookahead.point_rule import PointRule
from pyomo_covariate.lookahead.scenarios import ForecastScenarios, seen_by_stage
from pyomo_covariate.policy.policy import Policy
from pyomo_covariate.studies.contenders import Contender, Data, Result, samples_of
from pyomo_covariate.studies.results import Termination
from pyomo_covariate.weights.fitted.uniform import Uniform

POINT_FORECAST, CAREFUL_PLANNER, PERFECT_FORESIGHT = BENCHMARKS = (
    "point forecast",
    "careful planner",
    "perfect foresight",
)
_MARGINS = 0.5, 1.0, 1.5, 2.0, 3.0  # in standard deviations of the forecast's error
_LEAST_HORIZON = 24  # longer than a look-ahead's, as these plans end in no cost-to-go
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
    """Forecasts the coming stages as a look-ahead does, plans as if it were sure, and carries out one stage.

    A careful one adds the margins that would have cost least in training. Any other clips our own forecasts to the
    range of the training values.
    """

    forecast: Any  # as for a tree
    is_careful: bool
    warns_of_clipping: bool

    def judge(self, train: Data, test: Data, earlier: Result | None) -> Result:
        paths = samples_of(train)
        problem, entries = _problem(self.setting.compile(paths), paths), entries_of(paths.outcomes[0])
        horizon = self.setting.options.get("horizon") or default_horizon(paths, _LEAST_HORIZON)
        forecaster, held_out = fit_forecaster(self.forecast, paths, horizon, seen_by_stage(problem, entries))
        planner, past = Planner(problem.program, problem.data), np.vstack(list(map(as_matrix, paths.outcomes)))

        def policy(forecaster: Forecaster, margins: FloatArray) -> Policy:
            def adjusted(forecast: Forecast) -> FloatArray:
                return forecast.point + margins * forecast.spread if self.is_careful else self._clipped(forecast, past)

            rule: Any = PointRule(ForecastScenarios(problem, forecaster, 1), planner, adjusted)
            return Policy(problem, rule, TrainingReport("heuristic"), None, threads=1)

        margins = np.zeros(len(entries))
        if self.is_careful:
            unseen = _as_if_unseen(forecaster, paths, held_out)
            margins = tuned_margins(
                [name for name, _ in entries], lambda own: _training_score(policy(unseen, own), train)
            )
        return self.run(policy(forecaster, margins), test, earlier)._replace(termination=Termination(), policy=None)

    def _clipped(self, forecast: Forecast, past: FloatArray) -> FloatArray:
        values = forecast.point
        clipped = np.where(forecast.kind == UNSAID, np.clip(values, past.min(axis=0), past.max(axis=0)), values)
        if self.warns_of_clipping and (np.abs(clipped - values) > past.std(axis=0) + 1e-9 * np.abs(clipped)).any():
            warn(
                "the point forecast leaves the range of the training values by more than their standard deviation, and "
                "is clipped to that range, which may make it a weak rival. careful_planner=True follows such forecasts"
            )
        return clipped


def tuned_margins(
    names: Sequence[str], score: Callable[[FloatArray], tuple[int, float]], sizes: Sequence[float] = _MARGINS
) -> FloatArray:
    """By entry. Each Uncertain gets its own, as caution means more load but less sun. It grows while that pays."""
    margins = np.zeros(len(names))
    best = score(margins)
    for name in dict.fromkeys(names):
        is_own = np.array(names) == name
        for sign in (1, -1):
            for size in sizes:
                if (found := score(tried := np.where(is_own, sign * size, margins))) >= best:
                    break
                best, margins = found, tried
            if margins[is_own].any():
                break
    return margins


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
    stages = [replace(stage, own=parts) for stage, parts in zip(forecaster.stages, own, strict=True)]
    return replace(forecaster, stages=stages) if paths.has_x else forecaster


def _training_score(policy: Policy, train: Data) -> tuple[int, float]:
    """How often it is infeasible on some of the training data, and then what it costs."""
    if isinstance(train, PathSet):
        tried = np.unique(np.linspace(0, train.count - 1, _TUNING_PATHS).round().astype(np.int64))
        costs = policy._simulate(train.take(tried), "record").costs
    else:
        costs = policy._run(train.take(slice(-_TUNING_ROWS - 1, -1)), None, "record").costs
    return int(np.isinf(costs).sum()), policy._problem.program.sign * costs[np.isfinite(costs)].sum()

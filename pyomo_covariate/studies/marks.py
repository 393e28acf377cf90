"""The marks that people hold a policy against: planning on a forecast, with or without a margin, and foresight."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.chains.fitting import learn_chain
from pyomo_covariate.core.compiled_model import MultistageProgram
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.datasets.arrays import as_matrix
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.errors import InfeasibleError
from pyomo_covariate.studies.folds import Fold
from pyomo_covariate.studies.outlook import MARGINS, Later, Outlook, best_margin, within_range
from pyomo_covariate.studies.planning import Planner
from pyomo_covariate.weights.saa import SAAWeights
from pyomo_covariate.weights.scaling import without_rounding

_PENALTIES = np.logspace(-3, 5, 17)
_TUNING_PATHS = 40
_ADVICE = "Add a slack variable with a cost, or pass on_infeasible='record' to give such a path an infinite cost"


def perfect_foresight(program: MultistageProgram, paths: PathSet, fold: Fold, on_infeasible: str) -> FloatArray:
    """The cost of each held-out path to someone who knows all of it at stage 0."""
    problem = _problem(program, paths)
    data = [_at(problem, t, fold.test) for t in range(problem.horizon + 1)]
    states = np.tile(program.initial, (len(fold.test), 1))
    costs = Planner(program, problem.data).least_costs(states, data, _last_y(problem, fold.test))
    if np.isinf(costs).any() and on_infeasible == "raise":
        row = fold.test[np.isinf(costs).argmax()]
        raise InfeasibleError(f"path {row} has no feasible plan, even when all of it is known. {_ADVICE}")
    return program.sign * costs + 0.0


def point_forecast(
    program: MultistageProgram, paths: PathSet, fold: Fold, on_infeasible: str, warns: bool = True
) -> FloatArray:
    """The cost of each held-out path to someone who forecasts anew at every stage, and plans as if sure."""
    problem = _problem(program, paths)
    plans = [_forecast(problem, paths, fold, t, warns) for t in range(problem.horizon)]
    return program.sign * _follow(problem, _planner(problem, fold), fold.test, plans, on_infeasible) + 0.0


def careful_planner(
    program: MultistageProgram, paths: PathSet, fold: Fold, on_infeasible: str, forecast: Any = True
) -> FloatArray:
    """Like `point_forecast`, with forecasts that are not clipped, plus the margin that does best in training."""
    problem = _problem(program, paths)
    past, new = map(paths.take, fold)
    y = [as_matrix(stage) for stage in past.outcomes]
    later = [Later(np.arange(len(fold.train)), np.hstack([y[0][:, :0], *y[t + 1 :]])) for t in range(len(y))]
    outlook, planner = Outlook(forecast, past, later), _planner(problem, fold)

    def costs(rows: IntArray, forecasts: list[FloatArray], margin: float, on_infeasible: str) -> FloatArray:
        stages = [outlook.with_margin(t, table, margin) for t, table in enumerate(forecasts)]
        plans = [
            [problem.y_of(later, y, len(rows)) for later, y in enumerate(own, t + 1)] for t, own in enumerate(stages)
        ]
        return _follow(problem, planner, rows, plans, on_infeasible)

    tried = np.unique(np.linspace(0, len(fold.train) - 1, _TUNING_PATHS).round().astype(np.int64))
    forecasts = [table[tried] for table in outlook.in_training]
    margin = best_margin([costs(fold.train[tried], forecasts, margin, "record") for margin in MARGINS])
    forecasts = [outlook.predict(t, x) for t, x in enumerate(new.covariates)]
    return program.sign * costs(fold.test, forecasts, margin, on_infeasible) + 0.0


def _planner(problem: Problem, fold: Fold) -> Planner:
    return Planner(problem.program, [_at(problem, t, fold.train) for t in range(problem.horizon + 1)])


def _follow(
    problem: Problem, planner: Planner, rows: IntArray, plans: Sequence[Sequence[FloatArray]], on_infeasible: str
) -> FloatArray:
    """Plan anew at each stage `t`, on `plans[t]`, which has the paths' `y` for each later stage."""
    costs, states = np.zeros(len(rows)), np.tile(problem.program.initial, (len(rows), 1))
    weights = planner.weights(tuple(range(problem.horizon + 1)))
    for t, plan in enumerate([*plans, []]):
        data = [_at(problem, t, rows), *(problem.data_of(later, y) for later, y in enumerate(plan, t + 1))]
        alive = np.flatnonzero(np.isfinite(costs))
        last_y = plan[-1] if plan else _last_y(problem, rows)
        steps = planner.first_steps(t, states[alive], [table[alive] for table in data], last_y[alive])
        if np.isnan(steps.cost).any() and on_infeasible == "raise":
            i = alive[np.isnan(steps.cost).argmax()]
            situation = problem.describe(t, problem.y[t][_samples(problem, t, rows[i])], states[i])
            raise InfeasibleError(f"path {rows[i]}, {situation}: no decision is feasible. {_ADVICE}")
        costs[alive] += np.where(np.isnan(steps.cost), np.inf, weights[t] * steps.cost)
        states[alive] = steps.outgoing
    return costs


def _problem(program: MultistageProgram, paths: PathSet) -> Problem:
    """Its sample `i` is path `i`."""
    return Problem(program, learn_chain(SAAWeights(), paths)[0])


def _forecast(problem: Problem, paths: PathSet, fold: Fold, t: int, warns: bool) -> list[FloatArray]:
    """The held-out paths' `y` at each stage after `t`, from their covariates at `t`."""
    later = problem.y[t + 1 :]
    past = np.hstack([y[fold.train] for y in later])
    x = paths.covariates[t]
    forecast = np.tile(past.mean(axis=0), (len(fold.test), 1))
    if x.size and past.size and len(past) > 2:
        ridge = make_pipeline(StandardScaler(), RidgeCV(_PENALTIES, alpha_per_target=True))
        forecast = ridge.fit(without_rounding(x[fold.train]), past).predict(x[fold.test]).reshape(forecast.shape)
    forecast = within_range(forecast, past, warns)
    return np.split(forecast, np.cumsum([y.shape[1] for y in later[:-1]], dtype=int), axis=1)


def _at(problem: Problem, t: int, rows: IntArray) -> FloatArray:
    return problem.data[t][_samples(problem, t, rows)]


def _last_y(problem: Problem, rows: IntArray) -> FloatArray:
    return problem.y[-1][_samples(problem, problem.horizon, rows)]


def _samples(problem: Problem, t: int, rows: IntArray) -> IntArray:
    """A stage without data has one."""
    return rows * (len(problem.data[t]) > 1)

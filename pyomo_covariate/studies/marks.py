"""The two marks that people hold a policy against: planning on a point forecast, and perfect foresight."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import MultistageProgram
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.errors import InfeasibleError
from pyomo_covariate.studies.folds import Fold, Paths
from pyomo_covariate.studies.planning import Planner, Steps
from pyomo_covariate.tree import CovariateScenarioTree, chain_of
from pyomo_covariate.weights.saa import SAAWeights

_PENALTIES = np.logspace(-3, 5, 17)
_ADVICE = "Add a slack variable with a cost, or pass on_infeasible='record' to give such a path an infinite cost"


def perfect_foresight(program: MultistageProgram, paths: Paths, fold: Fold, on_infeasible: str) -> FloatArray:
    """The cost of each held-out path to someone who knows all of it at stage 0."""
    problem = _problem(program, paths)
    data = [_at(problem, t, fold.test) for t in range(problem.horizon + 1)]
    costs = Planner(program, problem.data).least_costs(np.tile(program.initial, (len(fold.test), 1)), data)
    if np.isinf(costs).any() and on_infeasible == "raise":
        row = fold.test[np.isinf(costs).argmax()]
        raise InfeasibleError(f"path {row} has no feasible plan, even when all of it is known. {_ADVICE}")
    return program.sign * costs + 0.0


def point_forecast(program: MultistageProgram, paths: Paths, fold: Fold, on_infeasible: str) -> FloatArray:
    """The cost of each held-out path to someone who forecasts anew at every stage, and plans as if sure."""
    problem = _problem(program, paths)
    planner = Planner(program, [problem.data[0], *(stage[fold.train] for stage in problem.data[1:])])
    costs, states = np.zeros(len(fold.test)), np.tile(program.initial, (len(fold.test), 1))
    for t in range(problem.horizon + 1):
        ahead = [problem.data_of(later, y) for later, y in enumerate(_forecast(problem, paths, fold, t), t + 1)]
        alive = np.flatnonzero(np.isfinite(costs))
        steps = _replan(planner, t, states[alive], [rows[alive] for rows in (_at(problem, t, fold.test), *ahead)])
        if np.isnan(steps.cost).any() and on_infeasible == "raise":
            i = alive[np.isnan(steps.cost).argmax()]
            situation = problem.describe(t, problem.y[t][fold.test[i] if t else 0], states[i])
            raise InfeasibleError(f"path {fold.test[i]}, {situation}: no decision is feasible. {_ADVICE}")
        costs[alive] += np.nan_to_num(steps.cost, nan=np.inf)
        states[alive] = steps.outgoing
    return program.sign * costs + 0.0


def _problem(program: MultistageProgram, paths: Paths) -> Problem:
    """Its sample `i` is path `i`."""
    Y = paths.take(np.arange(paths.count))[1]
    return Problem(program, chain_of(CovariateScenarioTree(SAAWeights()).fit(None, Y)))


def _forecast(problem: Problem, paths: Paths, fold: Fold, t: int) -> list[FloatArray]:
    """The held-out paths' `y` at each stage after `t`, from their covariates at `t`."""
    later = problem.y[t + 1 :]
    if not later:
        return []
    past = np.hstack([y[fold.train] for y in later])
    x = np.zeros((paths.count, 0)) if paths.covariates is None else np.asarray(paths.covariates[t])
    forecast = np.tile(past.mean(axis=0), (len(fold.test), 1))
    if x.size and past.size and len(past) > 2:
        ridge = make_pipeline(StandardScaler(), RidgeCV(_PENALTIES, alpha_per_target=True))
        forecast = ridge.fit(x[fold.train], past).predict(x[fold.test]).reshape(forecast.shape)
    # A line knows no limits, but a model may rely on them: no negative demand, no share above 1.
    forecast = np.clip(forecast, past.min(axis=0), past.max(axis=0))
    return np.split(forecast, np.cumsum([y.shape[1] for y in later[:-1]], dtype=int), axis=1)


def _at(problem: Problem, t: int, rows: IntArray) -> FloatArray:
    return problem.data[t][rows * (t > 0)]


def _replan(planner: Planner, t: int, states: FloatArray, data: Sequence[FloatArray]) -> Steps:
    """A forecast that cannot be met is no reason to give up, so a plan looks only as far ahead as is feasible."""
    steps = Steps(np.full(len(states), np.nan), np.full(states.shape, np.nan))
    for length in range(len(data), 0, -1):
        if len(paths := np.flatnonzero(np.isnan(steps.cost))):
            found = planner.first_steps(t, states[paths], [rows[paths] for rows in data[:length]])
            steps.cost[paths], steps.outgoing[paths] = found
    return steps

"""The paths that a look-ahead plans on: a forecast with past errors laid on it, or those of a known chain."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.decision_rule import Situations
from pyomo_covariate.core.markov_chain import Entry
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.errors import warn
from pyomo_covariate.lookahead.forecaster import Forecast, Forecaster, side_by_side
from pyomo_covariate.lookahead.reduction import reduced
from pyomo_covariate.sddp.importance_sampling import resample

_MOST_PATHS = 1000
_MOST_KEPT = 1000  # reductions


class Scenarios(NamedTuple):
    y: Sequence[FloatArray]  # for each coming stage, by scenario, as that stage takes them
    probabilities: FloatArray


class ScenarioMaker(Protocol):
    horizon: int
    count: int  # the most scenarios

    def scenarios(self, situation: Situations) -> Scenarios:
        """For one situation, at a stage that is not the last."""


def coming_stages(problem: Problem, t: int, horizon: int) -> list[int]:
    return list(islice(problem.order.onward(t), 1, 1 + horizon))


def columns_by_stage(problem: Problem, entries: Sequence[Entry]) -> list[IntArray]:
    """Which entry each value of a stage's `y` is. It is -1 where the stage takes no data."""
    place = {entry: column for column, entry in enumerate(entries)}
    has_data = [t in problem.order.following or problem.chain.first is not None for t in range(len(problem.y))]
    return [
        np.array(
            [place.get((name, i), -1) if own else -1 for name, size in stage.uncertain.items() for i in range(size)],
            int,
        )
        for stage, own in zip(problem.program.stages, has_data, strict=True)
    ]


def seen_by_stage(problem: Problem, entries: Sequence[Entry]) -> list[BoolArray]:
    return [np.isin(np.arange(len(entries)), columns) for columns in columns_by_stage(problem, entries)]


class ForecastScenarios:
    """Today's corrected forecast, plus the error paths of past samples at today's spread.

    The chain's weights choose among those samples. An error path is taken whole, over all leads and entries, so the
    scenarios keep the way in which errors last and move together.
    """

    def __init__(self, problem: Problem, forecaster: Forecaster, count: int) -> None:
        self.problem, self.forecaster, self.count = problem, forecaster, count
        self.horizon = forecaster.stages[0].horizon
        self._columns = columns_by_stage(problem, forecaster.entries)
        self._reductions: dict[tuple[int, bytes], tuple[FloatArray, FloatArray]] = {}

    def forecast(self, situations: Situations) -> tuple[Forecast, FloatArray]:
        """With what the user said."""
        assert situations.covariates is not None
        t, count, entries = situations.t, len(situations.y), self.forecaster.entries
        stage, now = self.forecaster.stages[t], np.zeros((count, len(entries) + 1))
        now[:, self._columns[t]] = situations.y
        said = side_by_side(situations.forecasts, entries, count, stage.horizon)
        forecast = stage.predict(situations.covariates, now[:, :-1], said)
        is_raised = (
            (forecast.point + 2 * forecast.spread < -1e-9)[:, 0] & self.forecaster.is_positive & ~(said[:, 1] < 0)
        )
        for column in np.flatnonzero(is_raised.any(axis=0)).tolist():
            warn(
                f"the forecast of {entries[column][0]!r} falls well below 0, and is raised to 0, since no training "
                "value is negative. If it can be negative, train on data in which it was"
            )
        return forecast, said

    def by_stage(self, t: int, paths: FloatArray) -> list[FloatArray]:
        stages = coming_stages(self.problem, t, paths.shape[1])
        return [paths[:, lead, self._columns[stage]] for lead, stage in enumerate(stages)]

    def scenarios(self, situation: Situations) -> Scenarios:
        forecast, said = self.forecast(situation)
        point, spread, kind = (part[0] for part in forecast)
        errors, probabilities = self._errors(situation, np.where(spread > 0, kind, -1))
        paths = self.forecaster.within_limits(point + spread * errors, said)
        is_rounded = self.forecaster.is_whole & (spread > 0)
        return Scenarios(self.by_stage(situation.t, np.where(is_rounded, paths.round(), paths)), probabilities)

    def _errors(self, situation: Situations, kind: IntArray) -> tuple[FloatArray, FloatArray]:
        """A kind of -1 is a value that is known."""
        assert situation.transitions is not None
        t, key = situation.t, (situation.t, kind.tobytes())
        if (found := self._reductions.get(key)) is None:
            samples, weights = PackedTransitions.of(situation.transitions).children(0)
            errors = self.forecaster.stages[t].errors[:, samples]
            paths = np.take_along_axis(errors, kind.clip(0)[None, None], axis=0)[0] * (kind >= 0)
            leads, flat = np.indices(kind.shape)[0].ravel(), paths.reshape(len(paths), -1)
            flat, probabilities = reduced(flat, weights, leads, self.count, not has_integers(self.problem))
            found = flat.reshape(-1, *kind.shape), probabilities
            if self.problem.chain.is_constant(t) and len(self._reductions) < _MOST_KEPT:
                self._reductions[key] = found
        return found


class ChainScenarios:
    """The paths of a known chain. If they are too many, some are drawn, which are the same at every call."""

    def __init__(self, problem: Problem, horizon: int, count: int, seed: int) -> None:
        self.problem, self.horizon, self.count, self.seed = problem, horizon, count, seed
        self._links = {t: PackedTransitions.of(problem.chain.transitions(t)) for t in problem.order.leading}

    def scenarios(self, situation: Situations) -> Scenarios:
        assert situation.transitions is not None
        problem, rng, y, sizes = self.problem, np.random.default_rng(self.seed), np.zeros((1, 0)), []
        links, nodes, chances = PackedTransitions.of(situation.transitions), np.zeros(1, np.int64), np.ones(1)
        for t in coming_stages(problem, situation.t, self.horizon):
            parents, nodes, weights = links.edges(nodes)
            chances = chances[parents] * weights
            if len(nodes) > _MOST_PATHS:
                kept, _, factors = resample(chances, _MOST_PATHS, rng)
                parents, nodes, chances = parents[kept], nodes[kept], chances[kept] * factors
            y, links = np.hstack([y[parents], problem.y[t][nodes]]), self._links.get(t, links)
            sizes.append(problem.y[t].shape[1])
        paths, same = np.unique(y, axis=0, return_inverse=True)
        leads = np.repeat(np.arange(len(sizes)), sizes)
        scales = 2 ** np.round(np.log2(np.where(np.ptp(paths, axis=0) > 0, paths.std(axis=0), 1.0)))
        found, probabilities = reduced(
            paths / scales,
            np.bincount(same.ravel(), chances).astype(float),
            leads,
            self.count,
            not has_integers(problem),
        )
        found = found * scales
        found = np.where((paths == paths.round()).all(axis=0), found.round(), found)
        return Scenarios([found[:, leads == lead] for lead in range(len(sizes))], probabilities)


def has_integers(problem: Problem) -> bool:
    """Such a model can afford few scenarios, and needs them all at the first stage, so its tree is a fan."""
    return any(stage.integer.any() for stage in problem.program.stages)

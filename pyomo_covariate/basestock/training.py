"""The approximate dynamic programme that finds the targets.

A round runs the policy so far along some paths, to learn which states occur, and then goes backward. At each stage it
tries a grid of targets from those states, solves every sample of the next stage at some of the results, and fits each
sample's cost-to-go to them. The fit covers all states, so a target pays for the budget that it uses up.
Some paths are scouts that try targets at random, so that the fit also holds where other targets would lead.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.basestock.ordering import Lever, Orders, ordering_stages
from pyomo_covariate.basestock.rule import BasestockRule
from pyomo_covariate.basestock.values import Fit, fit_curves, safe_levels
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.errors import InfeasibleError, ModelError

_MOST_WIDENINGS = 12
_MOST_SEARCHES = 8
_FAR = 1e3  # times the range of the targets
_SCOUT_WEIGHT = 0.05  # against a path of the policy; it settles the targets that those paths cannot reach
_MARGIN = 0.2  # of the range of the targets and levels seen, added on each side for the next round


class Round(NamedTuple):
    paths: int  # and half as many scouts
    targets: int
    points: int  # where each sample is solved, before a few more for each state


_FIRST, _SEARCH, _LAST = Round(12, 17, 12), Round(24, 33, 24), Round(48, 65, 84)


class SampledStates(NamedTuple):
    samples: IntArray
    states: FloatArray  # incoming


class Values(NamedTuple):
    costs: FloatArray  # from a stage on; NaN if it is infeasible
    is_enough: BoolArray  # whether it is feasible, and its level not too low for the later stages
    is_safe: BoolArray  # nor too high


class BasestockTraining:
    """Fits each stage's `Curves` in a few rounds, and adapts the range of the targets to try after each."""

    def __init__(self, problem: Problem, levers: list[Lever], seed: int, workers: Workers) -> None:
        self._problem, self._workers, self._rng = problem, workers, np.random.default_rng(seed)
        self._stages = ordering_stages(problem, levers)
        self._transitions = [problem.chain.transitions(t) for t in range(problem.horizon)]
        self._fits: dict[int, Fit] = {}
        self._windows: dict[int, tuple[float, float]] = {}  # the range of the targets to try
        self._has_moved_level = False
        self._is_settled = False  # whether a round's targets were feasible, and well within what its scouts had tried

    def run(self) -> BasestockRule:
        self._improve(_FIRST)
        if not self._has_moved_level:
            raise ModelError(
                "a larger order raises the level at no stage, so a basestock policy does not fit this model. Make "
                "level count what is ordered (stock.outgoing + order, if it arrives later), or use covariate.sddp"
            )
        for _ in range(_MOST_SEARCHES):
            self._is_settled = True
            self._improve(_SEARCH)
            if self._is_settled:
                break
        self._improve(_LAST)
        return BasestockRule(self._problem, self._stages, [self._fits[t].curves for t in sorted(self._fits)])

    def _improve(self, size: Round) -> None:
        visits = self._forward(size.paths)
        for t in reversed(range(self._problem.horizon)):
            self._fits[t] = self._fit_stage(t, visits[t], size)

    def _targets(self, t: int) -> FloatArray:
        """By node: at stage 0 by start, and later by sample."""
        if t not in self._fits:
            return np.full(len(self._transitions[t].row_of if t == 0 else self._problem.y[t]), np.nan)
        return self._fits[t].curves.targets(self._transitions[t])

    def _decide(self, t: int, visits: SampledStates, targets: FloatArray) -> Orders:
        return self._stages[t].decide(self._problem.y[t], *visits, targets, self._workers)

    def _forward(self, regular: int) -> list[SampledStates]:
        problem, rng, visited, paths = self._problem, self._rng, [], regular + regular // 2
        nodes = rng.integers(len(self._transitions[0].row_of), size=paths)
        states = np.tile(problem.program.initial, (paths, 1))
        for t in range(problem.horizon):
            visits, targets = SampledStates(nodes * (t > 0), states), self._targets(t)[nodes, None]
            low, high = self._windows.get(t, (0.0, self._stages[t].level_unit))
            scouts = regular + np.flatnonzero(rng.random(paths - regular) < max(0.3, 1 / (t + 1)))
            targets[scouts, 0] = rng.permutation(np.linspace(2 * high - low, low, len(scouts)))
            targets[-1] = np.fmin.reduce(targets[:, 0], initial=low)  # one scout finds how low the level can get
            orders = self._decide(t, visits, targets)
            if t > 0 and not orders.feasible.all():  # better targets may yet lead to the nearest feasible states
                visits = SampledStates(nodes, self._stages[t].nearest_states(problem.y[t], nodes, states))
                orders = self._decide(t, visits, targets)
            if not orders.feasible.any():
                raise self._infeasible(t, int(visits.samples[0]), states[0])
            alive = np.where(orders.feasible, np.arange(paths), np.resize(np.flatnonzero(orders.feasible), paths))
            distinct = alive[:1] if t == 0 else alive
            visited.append(SampledStates(visits.samples[distinct], visits.states[distinct]))
            nodes, states = (
                PackedTransitions.of(self._transitions[t]).draw(nodes[alive], rng.random(paths)),
                orders.outgoing[alive],
            )
        return visited

    def _fit_stage(self, t: int, visits: SampledStates, size: Round) -> Fit:
        """Widen the range of the targets until the best ones lie within it, or out of the order's reach."""
        stage, count = self._stages[t], len(visits.samples)
        unmoved = self._decide(t, visits, np.full((count, 1), np.nan)).level
        shares = np.where(np.arange(count) < size.paths, 1.0, _SCOUT_WEIGHT)
        width = max(float(np.ptp(self._windows.get(t + 1, 0.0))), stage.level_unit)
        low, high = self._windows.get(t, (unmoved.min() - _MARGIN * width, unmoved.min() + width))
        lowest = self._decide(t, visits, np.full((count, 1), low - _FAR * (high - low))).level.min()
        low, high = max(low, lowest), max(high, lowest + high - low)
        if stage.lever.order is None:
            low, high = unmoved.min(), unmoved.max() + stage.level_unit
        for widenings in range(_MOST_WIDENINGS + 1):
            levels, step = np.linspace(low, high, size.targets, retstep=True)
            tried = self._decide(t, visits, np.tile(levels, (count, 1)))
            reached = tried.level.reshape(count, -1)
            self._has_moved_level |= bool(np.diff(reached, axis=1).max() > 1e-6 * step)
            is_open = np.array([lowest + step / 2 < low and reached.min() <= low + step, reached.max() >= high - step])
            is_open &= stage.lever.order is not None
            points = self._pick_points(reached, levels, size.points + 3 * tried.outgoing.shape[1])
            found = self._sample_values(t + 1, tried.outgoing[points])
            is_lost, is_stuck = (~np.isnan(found.costs)).sum(axis=1) == 0, found.is_enough.sum(axis=1) == 0
            if is_stuck.any():
                is_open[0] &= is_lost.any()
                if widenings == _MOST_WIDENINGS or (is_lost.any() and size is _LAST and not is_open.any()):
                    raise self._infeasible(t + 1, int((is_stuck + 2 * is_lost).argmax()), tried.outgoing[points[-1]])
            if not (is_stuck.any() and is_open.any()):
                values, safe = np.where(is_lost[:, None], 0.0, found.costs), self._safe_levels(t, tried, points, found)
                fit = fit_curves(tried, shares / shares.sum(), levels, points, values, safe)
                if is_stuck.any() and size is not _LAST:  # so that the earlier stages leave more next round
                    fit.curves.floors[is_stuck] = reached.max() + stage.level_unit
                    self._is_settled = False
                targets = np.minimum(fit.curves.targets(self._transitions[t]), high)
                is_open &= [targets.min() < low + step / 2, targets.max() > high - 1.5 * step]
                if not is_open.any():
                    if t in self._windows and stage.lever.order is not None:
                        bottom, top = self._windows[t]
                        self._is_settled &= targets.max() <= top + (top - bottom) / 4
                    self._windows[t] = _next_window(targets, unmoved[: size.paths], reached, levels)
                    return fit
            growth = is_open * (high - low) * (1 if widenings < 3 else 8)
            low, high = max(low - growth[0], lowest), high + growth[1]
        raise ModelError(
            f"{self._problem.program.stages[t].label}: the objective still improves at a level of "
            f"{high if is_open[1] else low:.3g}, so no target is best. Bound the order, or check the objective's signs"
        )

    def _pick_points(self, reached: FloatArray, levels: FloatArray, count: int) -> IntArray:
        """Tasks from random paths, spread evenly: most over the targets, and the rest over all levels reached."""
        columns = np.linspace(0, len(levels) - 1, count - count // 3).round().astype(np.int64)
        paths = self._rng.integers(len(reached), size=(2, len(columns)))
        misses = np.abs(reached[paths, columns] - levels[columns])
        near_targets = paths[misses.argmin(axis=0), np.arange(len(columns))] * len(levels) + columns
        wanted, step = np.linspace(reached.min(), reached.max(), count // 3, retstep=True)
        misses = np.abs(reached.ravel() - wanted[:, None])
        misses[1:-1] += step / 2 * self._rng.random(misses[1:-1].shape)
        return np.concatenate([near_targets, misses.argmin(axis=1)])

    def _sample_values(self, t: int, states: FloatArray) -> Values:
        """Of every sample of stage `t`, at every state."""
        states, which = np.unique(states, axis=0, return_inverse=True)
        count = len(self._problem.y[t])
        found = self._values(t, np.repeat(np.arange(count), len(states)), np.tile(states, (count, 1)))
        return Values(*(part.reshape(count, -1)[:, which.ravel()] for part in found))  # type: ignore[arg-type]

    def _values(self, t: int, samples: IntArray, states: FloatArray) -> Values:
        orders = self._decide(t, SampledStates(samples, states), self._targets(t)[samples, None])
        if t == self._problem.horizon:
            return Values(orders.cost, orders.feasible, orders.feasible)
        (basis, coefficients, curves), transitions = self._fits[t], self._transitions[t]
        expected = (transitions.rows @ coefficients)[transitions.row_of[samples]]
        costs = orders.cost + (basis.at(orders.level, orders.outgoing) * expected).sum(axis=1)
        floors, ceilings = curves.safe_range(transitions)
        slack = 1e-9 * self._stages[t].level_unit
        is_enough = orders.level >= floors[samples] - slack
        return Values(costs, is_enough, is_enough & (orders.level <= ceilings[samples] + slack))

    def _safe_levels(self, t: int, tried: Orders, points: IntArray, found: Values) -> tuple[FloatArray, FloatArray]:
        """A sample that no point keeps feasible to the end is kept feasible in its own stage at least."""
        has_safe = found.is_safe.sum(axis=1) > 0

        def test(samples: IntArray, states: FloatArray) -> BoolArray:
            there = self._values(t + 1, samples, states)
            return np.where(has_safe[samples], there.is_safe, ~np.isnan(there.costs))

        is_safe = np.where(has_safe[:, None], found.is_safe, ~np.isnan(found.costs))
        return safe_levels(tried.level[points], tried.outgoing[points], is_safe, test)

    def _infeasible(self, t: int, sample: int, state: FloatArray) -> InfeasibleError:
        y = self._problem.y[t][sample]
        return InfeasibleError(
            f"{self._problem.describe(t, y, state, sample if t else None)}: {self._stages[t].conflict(y, state)}, and "
            "no basestock target was found that avoids this. Add a slack variable with a cost, or use covariate.sddp"
        )


def _next_window(
    targets: FloatArray, unmoved: FloatArray, reached: FloatArray, levels: FloatArray
) -> tuple[float, float]:
    low = max(min(targets.min(), unmoved.min()), levels[0])
    high = min(max(targets.max(), np.median(unmoved), low), levels[-1])
    margin = max(_MARGIN * (high - low), 2 * (levels[1] - levels[0]))
    low = max(low - margin, reached.min())
    return float(low), float(max(high, low) + margin)

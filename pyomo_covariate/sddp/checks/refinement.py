"""Measuring how far the cuts fall short after some situations, and training on from them until they do not.

The cuts never overstate. So a decision loses at most what the policy then costs beyond them, which is the discounted
sum of the Bellman residuals along its paths. A path is followed until it is back where the gap was measured.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.cuts.reweighting import MEAN, adjusted
from pyomo_covariate.sddp.approximation import Approximation
from pyomo_covariate.sddp.checks.coverage import MOST_POINTS, Coverage, DenseRegion, Probes, spread
from pyomo_covariate.sddp.cuts.families import CutSchedule
from pyomo_covariate.sddp.finite.passes import Passes
from pyomo_covariate.sddp.importance_sampling import resample
from pyomo_covariate.sddp.tuning import CLOSED_GAP
from pyomo_covariate.solvers.base import OPTIMAL

# The allowed shortfall is the lesser of these, plus twice the policy's gap for each stage that a path takes.
_OF_A_STAGE, _OF_THE_REST = 0.03, 0.0075
_WITH_CELLS = 0.5, 0.025  # in their place, since cells are not trained on, and a slight doubt is not worth a warning
_FEWEST_PATHS, _MOST_PATHS = 2, 32
_CHANCE_SHARE = 0.4  # of many situations like those of the tree, the most that fall outside the dense region
_NEGLIGIBLE = 2e-3  # the discounted probability of the paths that may be left unfinished
_LEAST_STEPS, _MOST_STEPS = 12, 512
_GROWTH = 1.25  # of the visited range while a path doubles in length, above which the states are still drifting
_STEP_EFFORT, _MEASURING_EFFORT, _MOST_EFFORT = 250, 1_000_000, 4_000_000


class Residuals(NamedTuple):
    total: float  # infinite if a path was infeasible
    allowed: float
    rest: float  # the size of the cost-to-go
    steps: list[Probes]
    is_whole: bool  # whether no path was broken off


class Refinement:
    """What one call to a policy has learned. `approximation` is the policy's own until a check fails."""

    def __init__(self, coverage: Coverage, gap: float, workers: Workers) -> None:
        self._coverage, self._gap = coverage, max(gap, CLOSED_GAP)
        self._graph = copy.copy(coverage.graph)
        self._graph.workers = workers
        self._passes: Passes | None = None
        self._checked: dict[int, list[Probes]] = {}
        self._checked_regions: dict[int, DenseRegion] = {}
        self._measurements = 0

    @property
    def approximation(self) -> Approximation:
        return self._graph.approximation

    def uncovered(self, probes: Probes) -> Probes:
        """Those that nothing vouches for. Among many, a few always lie outside, and only the farthest are doubted."""
        count, outside = len(probes.nodes), probes.only(~self._are_covered(probes))
        if len(outside.nodes) <= 1:
            return outside
        if count > _MOST_PATHS and len(outside.nodes) < _CHANCE_SHARE * count:
            farthest = outermost(outside.states, _FEWEST_PATHS, probes.states)
            return outside.only(farthest)._replace(share=len(farthest) / _MOST_PATHS)
        return outside.only(sample_of(outside.states, self.paths(probes.stage)))

    def refine(self, draw: Callable[[], Probes]) -> Residuals | None:
        """Make the cuts right after the probes, which are drawn again whenever the cuts change. Tell what is left."""
        started, earlier, rounds = self._graph.effort, np.inf, 0
        while len((probes := draw()).nodes):
            found = self._measure(probes, _LEAST_STEPS << min(rounds, 6))
            excess, spent = found.total / found.allowed, self._graph.effort - started
            # Once it pays to train, go on while that is quick: a kink's place depends on the last digits.
            is_quick = rounds and excess > 1e-6 and (earlier > 1 or earlier > 2 * excess) and spent < _MOST_EFFORT / 8
            if excess <= 1 and not is_quick:
                self._remember(found)
                break
            if self._graph.partitioned or spent > _MOST_EFFORT or not (self._cut(found.steps) or rounds < 3):
                return found
            earlier, rounds = excess, rounds + 1
        return None

    def forget(self) -> None:
        """Which states have passed. The cuts stay."""
        self._checked, self._checked_regions = {}, {}

    def paths(self, t: int, share: float = 1.0) -> int:
        affordable = self._graph.tuning.check_solves / self._graph.mean_children(t)
        return max(int(share * min(affordable, _MOST_PATHS)), _FEWEST_PATHS)

    def _are_covered(self, probes: Probes) -> BoolArray:
        t, stage = probes.stage, self._coverage.at(probes.stage)
        points, is_rare = stage.points(probes)
        is_covered = stage.region.contains(points) & ~is_rare if stage.region else np.zeros(len(points), bool)
        if t in self._checked and not is_covered.all():
            if news := self._checked[t]:
                known = [self._checked_regions[t].points] if t in self._checked_regions else []
                joined = np.vstack([*known, *(stage.points(each)[0] for each in news)])
                self._checked[t], self._checked_regions[t] = [], DenseRegion(joined[spread(len(joined), MOST_POINTS)])
            if len(self._checked_regions[t].points) >= MOST_POINTS // 8:  # a few points would span too wide a region
                is_covered |= self._checked_regions[t].contains(points)
        return is_covered

    def _remember(self, found: Residuals) -> None:
        """Little is known of what follows the later steps of a path that was broken off."""
        for probes in found.steps if found.is_whole else found.steps[: math.ceil(len(found.steps) / 2)]:
            self._checked.setdefault(probes.stage, []).append(probes)

    def _measure(self, probes: Probes, least_steps: int) -> Residuals:
        graph, approximation, order = self._graph, self.approximation, self._graph.order
        self._measurements += 1
        rng, limit = np.random.default_rng(self._measurements), graph.effort + _MEASURING_EFFORT
        chances, steps = np.full(len(probes.nodes), 1 / len(probes.nodes)), [probes]
        total, length, costs, is_whole, share = 0.0, 0.0, 0.0, True, probes.share
        least_steps = max(least_steps, 2 * len(order.leading))
        most_steps = max(_MOST_STEPS, least_steps)
        while True:
            t, after = probes.stage, order.after(probes.stage)
            parents, children, weights = probes.links.edges(probes.nodes)
            found = graph.decide(after, children, probes.states[parents], warm=False)
            graph.effort += _STEP_EFFORT
            if (found.status != OPTIMAL).any():
                return Residuals(np.inf, 1.0, 1.0, steps, False)
            discount = approximation.problem.discounts[t]
            later = np.maximum(found.cost_to_go, (graph.partitioned or approximation.stages)[after].cost_to_go.floor)
            values = discount * (found.cost + later)
            means, weights = self._weighed(probes, parents, weights, values)
            total, length = total + float(chances @ (means - probes.values)), length + float(chances.sum())
            chances = chances[parents] * weights
            costs, chances = costs + float(chances @ np.abs(found.cost)), discount * chances
            if order.is_last(after):
                break
            kept, _, factors = resample(chances / chances.sum() + 0.5 / len(chances), self.paths(after, share), rng)
            probes = Probes(after, graph.links[after], children, found.outgoing, later).only(kept)
            goes_on = ~self._are_covered(probes)
            probes, chances = probes.only(goes_on), (chances[kept] * factors)[goes_on]
            if not len(chances) or (order.repeats and _has_stopped_drifting(steps, least_steps)):
                break
            if share * chances.sum() < _NEGLIGIBLE or len(steps) >= most_steps or graph.effort > limit:
                is_whole = False
                break
            steps.append(probes)
        rest = max(costs, float(np.abs(steps[0].values).mean()))
        stage_cost = max(costs / length, rest / self._stages_ahead(steps[0].stage))
        of_a_stage, of_the_rest = _WITH_CELLS if graph.partitioned else (_OF_A_STAGE, _OF_THE_REST)
        allowed = min(of_a_stage * stage_cost, of_the_rest * rest) + 2 * self._gap * length * stage_cost
        return Residuals(total, max(allowed / share, 100 * graph.round_off), rest, steps, is_whole)

    def _weighed(
        self, probes: Probes, parents: IntArray, weights: FloatArray, values: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """What the children of each probe cost together, and how much an error at each child counts."""
        if (risk := self.approximation.risk[probes.stage]).kind == MEAN:
            return np.bincount(parents, weights * values).astype(float), weights
        families = np.split(values, np.flatnonzero(np.diff(parents)) + 1)
        found = [
            adjusted(risk, *probes.links.children(node), own) for node, own in zip(probes.nodes, families, strict=True)
        ]
        shares, penalties = np.concatenate([own for own, _ in found]), np.array([own for _, own in found])
        return np.bincount(parents, shares * values) - penalties, (weights + shares) / 2

    def _stages_ahead(self, t: int) -> float:
        discounts = self.approximation.problem.discounts
        if self._graph.order.repeats:
            discounts = discounts[self._graph.order.repeat_from :]
            return float(np.cumprod(discounts).sum() / (1 - np.prod(discounts)))
        return max(float(np.cumprod(discounts[t:]).sum()), 1.0)

    def _cut(self, steps: list[Probes]) -> int:
        graph = self._graph
        if self._passes is None:
            graph.approximation = graph.approximation.scratch_copy()
            graph.adjust(graph.adjustment)
            self._passes = Passes(graph, np.random.default_rng(0))
            self._passes.families = CutSchedule(graph, None).strongest
        before = self._passes.cuts_added
        for t, links, nodes, states, *_ in reversed(steps):
            self._passes.cut_at(t, *links.tasks(nodes, states, graph.samples(graph.order.after(t))))
            graph.effort += _STEP_EFFORT
        return self._passes.cuts_added - before


def outermost(points: FloatArray, count: int, among: FloatArray) -> IntArray:
    distances = (np.abs(points - among.mean(axis=0)) / (among.std(axis=0) + 1e-9)).max(axis=1, initial=0.0)
    return np.argpartition(-distances, min(count, len(points) - 1))[:count]


def sample_of(points: FloatArray, most: int) -> IntArray:
    """Positions evenly apart, and those of a few outermost points."""
    if len(points) <= most:
        return np.arange(len(points))
    few = math.ceil(most / 16)
    return np.union1d(outermost(points, few, points), spread(len(points), most - few))


def _has_stopped_drifting(steps: list[Probes], least_steps: int) -> bool:
    if len(steps) % least_steps:
        return False
    earlier, now = (
        np.ptp(np.vstack([probes.states for probes in own]), axis=0) for own in (steps[: len(steps) // 2], steps)
    )
    return bool((now <= _GROWTH * earlier + 1e-6).all())

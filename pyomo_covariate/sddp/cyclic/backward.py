"""The backward pass of a cycle, which recomputes every cut.

Each round adds about a cycle's cost to the value. A new cut among older ones would thus dominate them all, and
the policy would see only its slope. So a stage gets a fresh pool, from its old trial states and some new ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.sddp.cuts.benders import Children, Cuts, Family, Sums, benders, find_cuts
from pyomo_covariate.sddp.cyclic.forward import Visits, solve_bounded
from pyomo_covariate.sddp.cyclic.regions import Region
from pyomo_covariate.sddp.graph import Graph, Trial
from pyomo_covariate.sddp.tuning import NEW_TRIAL_SHARE
from pyomo_covariate.solvers.base import OPTIMAL, UNBOUNDED, Batch, Solutions
from pyomo_covariate.solvers.stage import StageModel

_OVERHEAD = 3000  # the effort of remaking a pool, beside its solves


class Points(NamedTuple):
    owners: IntArray
    states: FloatArray


class BackwardPass:
    """One step of value iteration: once round the cycle, it replaces each stage's pool of cuts."""

    def __init__(self, graph: Graph, regions: Sequence[Region], rng: np.random.Generator) -> None:
        self._graph, self._regions, self._rng = graph, regions, rng
        self.sums: list[Sums] = []  # behind the cuts of the cycle's first stage, if that is a single-cut stage
        self._met_floor = self._used_floor = True

    def run(
        self, visits: Sequence[Visits], worst_trials: Sequence[Trial], families: Sequence[Family], least_gain: float
    ) -> bool:
        """Keep the cuts that gain `least_gain`. Tell whether they follow from the old ones alone, and from no floor."""
        self._families, self._least_gain = families, least_gain
        needs_floor, self._met_floor, self._used_floor = self._met_floor, False, False
        for t in reversed(self._graph.order.leading):
            self._recompute(t, visits[t], [trial for trial in worst_trials if trial.stage == t], needs_floor)
        return not (self._met_floor or self._used_floor)

    def _recompute(self, t: int, visits: Visits, worst_trials: Sequence[Trial], needs_floor: bool) -> None:
        graph, cost_to_go = self._graph, self._graph.approximation.stages[t].cost_to_go
        old_owners, _, _, old_states = cost_to_go.optimality.export()
        led = [self._below(trial) for trial in (self._some(visits.trial, len(old_owners)), *worst_trials)]
        parts = [Points(old_owners, old_states), *led, self._aside(t, visits)]
        points, pool = Points(*map(np.concatenate, zip(*parts, strict=True))), cost_to_go.optimality.emptied()
        for values, slopes in self._cuts(t, points, needs_floor) if len(points.owners) else ():
            pool.add(*points, values, slopes, graph.workers.run_compiled, self._least_gain)
        cost_to_go.optimality = pool
        graph.effort += _OVERHEAD

    def _some(self, trial: Trial, old_points: int) -> Trial:
        graph, t, width = self._graph, trial.stage, self._graph.mean_children(trial.stage)
        solves = max(graph.samples(graph.order.after(t)), graph.tuning.least_batch)
        per_path = 1 if graph.approximation.is_single_cut[t] else width
        count = int(max(solves / width, NEW_TRIAL_SHARE * old_points / per_path, 2))
        return trial.only(self._rng.permutation(len(trial.nodes))[:count])

    def _below(self, trial: Trial) -> Points:
        graph, (t, nodes, states) = self._graph, trial
        if graph.approximation.is_single_cut[t]:
            return Points(np.zeros(len(states), np.int64), states)
        return Points(*graph.links[t].tasks(nodes, states, graph.samples(graph.order.after(t))))

    def _aside(self, t: int, visits: Visits) -> Points:
        """A state for every sample, since unseen covariates may give it weight in any situation."""
        approximation = self._graph.approximation
        samples = approximation.stages[t].cost_to_go.samples
        owners = np.arange(max(samples, 2) * (len(visits.everyone) > 0)) % samples
        states = visits.everyone[self._rng.integers(max(len(visits.everyone), 1), size=len(owners))]
        if not approximation.stages[approximation.order.after(t)].is_integer:
            is_scattered = self._rng.random(len(owners)) < 0.5
            states[is_scattered] = self._regions[t].scattered(states[is_scattered], self._rng)
        return Points(owners, states)

    def _cuts(self, t: int, points: Points, needs_floor: bool) -> list[Cuts]:
        graph, after = self._graph, self._graph.order.after(t)
        stage, cost_to_go = graph.approximation.stages[after], graph.approximation.stages[after].cost_to_go
        # A convex solve shows whether it rested on the floor. One with integers does not, so it must do without.
        if stage.is_integer and tuple(self._families) != (benders,):
            self._used_floor |= needs_floor
            cost_to_go = cost_to_go if needs_floor else replace(cost_to_go, bound=-np.inf)
        found = find_cuts(Children(graph, after, stage.afresh(cost_to_go), self._solve, t), *points, self._families)
        if t == graph.order.repeat_from:
            self.sums = found.sums
        return found.by_family

    def _solve(self, t: int, stage: StageModel, batch: Batch) -> Solutions:
        solutions, floor = solve_bounded(self._graph, t, stage, batch), stage.cost_to_go.floor
        clear = floor + 1e-9 * (1 + abs(floor)) if floor > -np.inf else floor
        self._met_floor |= bool((solutions.cost_to_go[solutions.status == OPTIMAL] <= clear).any())
        self._met_floor |= bool((solutions.status == UNBOUNDED).any())
        return solutions

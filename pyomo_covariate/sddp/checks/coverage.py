"""The situations that a policy meets on its own tree. Its gap was measured there, and vouches for nothing else."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.sddp.graph import Graph, Starts, Trial
from pyomo_covariate.sddp.rule import CutRule
from pyomo_covariate.solvers.base import OPTIMAL, Batch

MOST_POINTS = 256  # of one stage
_NEIGHBOURS, _DENSE_SHARE = 4, 0.85
_LEAST_WEIGHT = 0.1  # a step that is discounted further has little part in the gap
_CYCLE_STEPS = 200
_X0_SHARE = 0.2  # of the paths; the starts in the data are measured too
_RARE_SAMPLE, _RARE_SHARE = 0.25, 1 / 3  # of a sample's mean probability; of a node's weight


class Probes(NamedTuple):
    """Nodes of one stage, each with the state that it passes on and what the cuts say of that."""

    stage: int
    links: PackedTransitions
    nodes: IntArray
    states: FloatArray
    values: FloatArray
    share: float = 1.0  # how much they count together

    def only(self, which: IntArray | BoolArray) -> Probes:
        return self._replace(nodes=self.nodes[which], states=self.states[which], values=self.values[which])


class DenseRegion:
    """Where a sample lies thickest: a point is inside if it has as many near neighbours as most of the sample have."""

    def __init__(self, points: FloatArray) -> None:
        self.points, self._centre = points, points.mean(axis=0)
        self._scale = 1 / np.maximum(points.std(axis=0), 1e-3 * (1e-3 + np.abs(self._centre)))
        scaled = (points - self._centre) * self._scale
        self._doubled, self._norms = 2 * scaled.T, np.square(scaled).sum(axis=1)
        self._neighbours = min(_NEIGHBOURS, math.ceil(len(points) / 8))
        distances = np.sort(self._squared_distances(points), axis=1)[:, min(self._neighbours, len(points) - 1)]
        self._squared_radius = np.sort(distances)[int(_DENSE_SHARE * len(points))] + 1e-6

    def contains(self, points: FloatArray) -> BoolArray:
        return np.asarray((self._squared_distances(points) <= self._squared_radius).sum(axis=1) >= self._neighbours)

    def _squared_distances(self, points: FloatArray) -> FloatArray:
        scaled = (points - self._centre) * self._scale
        return np.asarray((scaled * scaled).sum(axis=1)[:, None] + self._norms - scaled @ self._doubled)


class StageCoverage(NamedTuple):
    region: DenseRegion | None  # None if the gap says nothing of this stage
    traits: FloatArray  # of each child: its cost-to-go at one state, and whether it is rare

    def points(self, probes: Probes) -> tuple[FloatArray, BoolArray]:
        """Each state beside a number that tells its node's future from others; and whether that future is rare."""
        if len(probes.nodes) == 1:
            samples, weights = probes.links.children(probes.nodes[0])
            traits = (weights @ self.traits[samples])[None]
        else:
            parents, samples, weights = probes.links.edges(probes.nodes)
            traits = np.column_stack([np.bincount(parents, weights * own[samples]) for own in self.traits.T])
        return np.concatenate([probes.states, traits[:, :1]], axis=1), traits[:, 1] > _RARE_SHARE


class Coverage:
    """It is simulated when first needed, with fixed seeds and cold solves, so it is the same after loading."""

    def __init__(self, rule: CutRule, start: FloatArray | None, is_measured: bool) -> None:
        self._approximation, self._adjustment = rule.approximation, rule.adjustment
        self._partitioned = rule.partitioned
        self._start, self._is_measured = start, is_measured
        self._steps: dict[int, tuple[Trial, FloatArray]] = {}  # the paths, and the probability of each child
        self._stages: dict[int, StageCoverage] = {}

    @cached_property
    def graph(self) -> Graph:
        graph = Graph(self._approximation, self._start, Workers())
        graph.adjust(self._adjustment)
        if self._partitioned:
            graph.adopt(self._partitioned)
        return graph

    def at(self, t: int) -> StageCoverage:
        if t not in self._stages:
            self._stages[t] = self._cover(t)
        return self._stages[t]

    @cached_property
    def _step_count(self) -> int:
        problem, count = self._approximation.problem, 0
        period = len(problem.order.leading)
        for _, weight in problem.weights_ahead():
            if weight < _LEAST_WEIGHT or count == (max(2 * period, _CYCLE_STEPS) if problem.order.repeats else period):
                break
            count += 1
        return count if self._is_measured else 0

    def _cover(self, t: int) -> StageCoverage:
        graph, approximation = self.graph, self._approximation
        samples = graph.samples(graph.order.after(t))
        steps = [
            self._step(step) for step in np.flatnonzero(graph.order.stage_at(np.arange(self._step_count)) == t).tolist()
        ]
        traits = np.zeros((samples, 2))
        if not sum(len(trial.nodes) for trial, _ in steps):
            return StageCoverage(None, traits)
        nodes, states = (np.concatenate([trial[part] for trial, _ in steps]) for part in (1, 2))
        if not approximation.is_single_cut[t]:
            pool, chances = approximation.stages[t].cost_to_go.optimality, np.mean([own for _, own in steps], axis=0)
            values = pool.values(np.arange(samples), np.tile(states.mean(axis=0), (samples, 1)))
            traits = np.column_stack([np.nan_to_num(values, neginf=0.0), chances < _RARE_SAMPLE / samples])
        kept = spread(len(nodes), MOST_POINTS)
        probes = Probes(t, graph.links[t], nodes[kept], states[kept], np.zeros(len(kept)))
        return StageCoverage(DenseRegion(StageCoverage(None, traits).points(probes)[0]), traits)

    def _step(self, step: int) -> tuple[Trial, FloatArray]:
        for due in range(len(self._steps), step + 1):
            self._steps[due] = self._simulate(due)
        return self._steps[step]

    def _simulate(self, step: int) -> tuple[Trial, FloatArray]:
        graph, rng = self.graph, np.random.default_rng(step)
        t = int(graph.order.stage_at(step))
        if step:
            before, chances = self._steps[step - 1]
            nodes = graph.links[before.stage].draw(before.nodes, rng.random(len(before.nodes)))
            batch = graph.batch(t, nodes, before.states, warm=False)
        else:
            affordable = graph.tuning.coverage_solves // self._step_count
            wanted = math.ceil(MOST_POINTS * len(graph.order.leading) / self._step_count)
            others = graph.others or graph.targets
            starts = Starts(
                np.append(graph.targets.nodes, others.nodes),
                np.append(_X0_SHARE * graph.targets.shares, (1 - _X0_SHARE) * others.shares),
            )
            nodes = starts.draw(max(min(affordable, wanted), 4), rng)
            chances = np.bincount(starts.nodes, starts.shares, graph.samples(0)).astype(float)
            batch = Batch(graph.starts, nodes, graph.initial_states(len(nodes)), graph.workers)
        tasks = np.column_stack([nodes, batch.states])
        _, distinct, same = np.unique(tasks.view(f"V{8 * tasks.shape[1]}").ravel(), True, True)
        with graph.workers:
            found = graph.deciding[t].solve(batch.only(distinct))
        is_solved = found.status[same] == OPTIMAL
        return Trial(t, nodes[is_solved], found.outgoing[same[is_solved]]), graph.chances_after(t, chances)


def spread(count: int, most: int) -> IntArray:
    """At most so many of the positions, evenly apart, with the first and the last."""
    return np.arange(count) if count <= most else np.linspace(0, count - 1, most).round().astype(np.int64)

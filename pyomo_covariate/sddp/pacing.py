"""How much each iteration does, and when the policy is measured. It counts effort, so that runs repeat exactly."""

from __future__ import annotations

import math
from statistics import fmean

import numpy as np

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.sddp.convergence import Monitor
from pyomo_covariate.sddp.graph import Graph

_LEAST_BATCH = 200  # tasks per call of the kernel, so that Python's share stays small
_MOST_EFFORT = 2_000_000  # of one iteration, if fewer paths can keep it so
_OTHER_STARTS_SHARE = 0.2
_SHAPING_ITERATIONS = 7  # until the cuts have some shape, a sampled gap is costly and tells nothing


class Pacing:
    def __init__(self, graph: Graph, monitor: Monitor) -> None:
        self._graph, self._monitor = graph, monitor
        width = fmean(len(links.weights) / (len(links.start) - 1) for links in graph.links)
        samples = fmean(graph.samples(graph.order.after(t)) for t in graph.order.leading)
        # An iteration gives each sample about one cut. More paths at once would learn nothing from each other.
        tasks = max(samples, _LEAST_BATCH * graph.approximation.is_on_kernel)
        self._most_paths = min(math.ceil(tasks / width), max(int(samples), 8))
        self._paths = self._most_paths
        is_convex = not any(stage.is_integer for stage in graph.approximation.stages)
        self._unchecked_iterations = _SHAPING_ITERATIONS if is_convex and not monitor.is_exact else 1
        self._iterations = 0

    @property
    def should_sweep(self) -> bool:
        """A sweep cuts all samples along one path, and so carries news from the last stage to the first undiluted.

        That matters most early on, and over many stages. Other iterations follow many paths and cut only their
        children, which puts each sample's cuts where they are used.
        """
        done = self._iterations
        is_affordable = self._paths == self._most_paths and not self._monitor.is_exact
        return done == 0 or (is_affordable and (done < 3 + len(self._graph.order.leading) // 4 or done % 3 == 0))

    @property
    def explorations(self) -> int:
        """Of far forecasts. An integer stage might be infeasible out there in a way that no cut can say."""
        approximation = self._graph.approximation
        if not approximation.following.entries or any(stage.is_integer for stage in approximation.stages):
            return 0
        return (4 if self._paths == self._most_paths else 1) if 0 < self._iterations < _SHAPING_ITERATIONS else 0

    @property
    def should_measure(self) -> bool:
        return self._iterations > self._unchecked_iterations and self._monitor.is_due

    def draw_starts(self, rng: np.random.Generator) -> IntArray:
        graph = self._graph
        starts = graph.targets.draw(self._paths, rng)
        if graph.others is None:
            return starts
        share = 1 - _OTHER_STARTS_SHARE if self._monitor.is_closed else _OTHER_STARTS_SHARE
        return np.where(rng.random(self._paths) < share, graph.others.draw(self._paths, rng), starts)

    def count_iteration(self, effort: int) -> None:
        self._iterations += 1
        self._paths = int(np.clip(self._paths * _MOST_EFFORT // effort, 1, self._most_paths))

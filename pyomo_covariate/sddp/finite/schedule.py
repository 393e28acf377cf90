"""How much each iteration does, and when the policy is measured. It counts effort, so that runs repeat exactly."""

from __future__ import annotations

import math
from statistics import fmean

import numpy as np

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.sddp.finite.monitor import Monitor
from pyomo_covariate.sddp.graph import Graph, explores_forecasts
from pyomo_covariate.sddp.tuning import NEW_TRIAL_SHARE

_LEAST_EFFORT = 300  # of one stage's tasks, so that handing them out takes little beside them
_MOST_EFFORT = 40_000  # of an iteration for each stage, or for 50, if fewer paths can keep it so
_OTHER_STARTS_SHARE = 0.2
_MOST_CHILDREN = 24  # of a path, on average
_SHAPING_ITERATIONS = 7  # until the cuts have some shape, a sampled gap is costly and tells nothing
_MOST_OPENING_PASSES = 15
_MANY_STATES = 4
_LONG_HORIZON = 32  # for one state. Each further state needs about three times the cuts, and so the stages
_LEAST_GAIN, _COARSE_ITERATIONS = 1e-4, 12  # of a recomputed cut, as a share of one stage's part of the bound
_STEEP_RISE = 0.02  # of the bound, over the last two fifths of the iterations
_WAITING_ITERATIONS = 40


class IterationSchedule:
    """Says for each iteration what kind of pass it makes, along how many paths, and whether it is measured."""

    def __init__(self, graph: Graph, monitor: Monitor) -> None:
        self._graph, self._monitor, approximation = graph, monitor, graph.approximation
        self._stages, states = len(graph.order.leading), len(approximation.initial)
        self.is_smooth = not (monitor.is_exact or any(stage.is_integer for stage in approximation.stages))
        is_long = self._stages >= _LONG_HORIZON * 3 ** (states - 1)
        self.recomputes_cuts = graph.tuning.recomputes_cuts and self.is_smooth and is_long
        self._width = fmean(self._children_solved(t) for t in graph.order.leading)
        self._samples = fmean(graph.samples(graph.order.after(t)) for t in graph.order.leading)
        self._paths = self._most_paths = self._paths_for(graph.tuning.least_batch)
        own_states = states - len(approximation.forecast_states.entries)
        # At mean prices or returns, a plan puts everything on the best of them, and is no guide.
        programs = approximation.problem.program.stages
        is_guide = not any(len(stage.cost.where) + len(stage.matrix.where) for stage in programs)
        has_many = own_states >= _MANY_STATES
        self.regularizes = (
            graph.tuning.regularizes and self.is_smooth and not self.recomputes_cuts and is_guide and has_many
        )
        self.iterations = 0
        self.bounds: list[float] = []

    def _children_solved(self, t: int) -> float:
        """For one path."""
        approximation, links = self._graph.approximation, self._graph.links[t]
        takes_all = self.recomputes_cuts or approximation.is_single_cut[t] or approximation.risk[t].kind
        chances = np.minimum(links.weights / light_weight(links), 1.0)
        return (len(chances) if takes_all else float(chances.sum())) / (len(links.start) - 1)

    def _paths_for(self, least_batch: float) -> int:
        """An iteration gives each sample about one cut. More paths at once would learn nothing from each other."""
        return min(math.ceil(max(self._samples, least_batch) / self._width), max(int(self._samples), 8))

    @property
    def cuts_every_sample(self) -> bool:
        """Cutting all samples along one path carries the costs of late stages to stage 0 in one pass.

        That matters most early on, and over many stages. Other iterations follow many paths and cut only their
        children, which puts each sample's cuts where they are used.
        """
        done, opening = self.iterations, min(3 + self._stages // 4, _MOST_OPENING_PASSES)
        is_affordable = self._paths == self._most_paths and not self._monitor.is_exact
        is_due = self._graph.tuning.repeats_full_passes and (done < opening or done % 3 == 0)
        return done == 0 or (is_affordable and not self.recomputes_cuts and is_due)

    @property
    def least_gain(self) -> float:
        fineness = min(_COARSE_ITERATIONS / self.iterations, 1.0) ** 2
        return _LEAST_GAIN * fineness * abs(self.bounds[-1]) / self._stages

    @property
    def explorations(self) -> int:
        if not explores_forecasts(self._graph):
            return 0
        return (4 if self._paths == self._most_paths else 1) if 0 < self.iterations < _SHAPING_ITERATIONS else 0

    @property
    def should_measure(self) -> bool:
        """While the bound climbs, the gap is plainly open. But a long climb may need the cuts that measuring finds."""
        monitor = self._monitor
        now, earlier = self.bounds[-1], self.bounds[(len(self.bounds) - 1) * 3 // 5]
        may_wait = self.iterations < _WAITING_ITERATIONS and not (monitor.is_exact or monitor.has_rare_residuals)
        is_climbing = self._graph.tuning.waits_while_climbing and may_wait and now - earlier > _STEEP_RISE * abs(now)
        is_costly = self.is_smooth or not (monitor.is_exact or self._graph.tuning.least_batch)
        has_shape = self.iterations > (_SHAPING_ITERATIONS if is_costly else 1)
        return has_shape and not is_climbing and monitor.is_due

    def draw_starts(self, rng: np.random.Generator) -> IntArray:
        graph = self._graph
        starts = graph.targets.draw(1 if self.cuts_every_sample else self._paths, rng)
        if graph.others is None or self.cuts_every_sample:
            return starts
        share = 1 - _OTHER_STARTS_SHARE if self._monitor.is_closed else _OTHER_STARTS_SHARE
        return np.where(rng.random(self._paths) < share, graph.others.draw(self._paths, rng), starts)

    def count_iteration(self, effort: int) -> None:
        if not self.iterations and (least_batch := self._graph.tuning.least_batch):
            per_task = effort / (self._stages * self._samples)
            self._paths = self._most_paths = self._paths_for(min(least_batch, _LEAST_EFFORT / per_task))
        self.iterations += 1
        most_effort = _MOST_EFFORT * max(self._stages, 50)
        self._paths = int(np.clip(self._paths * most_effort // effort, 1, self._most_paths))
        if self.recomputes_cuts:
            approximation = self._graph.approximation
            cuts_per_path = sum(1 if flag else self._width for flag in approximation.is_single_cut)
            self._paths = max(self._most_paths, int(NEW_TRIAL_SHARE * approximation.count_cuts() / cuts_per_path))


def light_weight(links: PackedTransitions) -> float:
    """The weight below which a child is not always solved: that of the typical child, by weight, less a margin.

    Each sample has cuts of its own, so in wide rows many paths with some children each teach more than a few with all.
    """
    return max(0.9 * float(np.square(links.weights).sum()) / (len(links.start) - 1), 1 / _MOST_CHILDREN)

"""The nodes that training moves over: the starts at stage 0, and the samples of each later stage."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import vstack

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.sddp.adjustment import Adjustment
from pyomo_covariate.sddp.approximation import Approximation
from pyomo_covariate.solvers.base import Batch, Solutions
from pyomo_covariate.solvers.stage import StageModel

_EVEN_STEPS = 0.4  # per path
_ROUND_OFF = 1e-8  # of the cost of one unit of the cheapest variable


class Starts(NamedTuple):
    """Nodes of stage 0, with their probabilities."""

    nodes: IntArray
    shares: FloatArray

    def mean(self, values: FloatArray) -> float:
        return float(self.shares @ np.where(self.shares > 0, values, 0.0))

    def draw(self, count: int, rng: np.random.Generator) -> IntArray:
        drawn = np.searchsorted(np.cumsum(self.shares), rng.random(count))
        return self.nodes[np.minimum(drawn, len(self.nodes) - 1)]


class Trial(NamedTuple):
    """Nodes of one stage, and the states that they passed on."""

    stage: int
    nodes: IntArray
    states: FloatArray

    def only(self, which: IntArray | BoolArray) -> Trial:
        return Trial(self.stage, self.nodes[which], self.states[which])


class Graph:
    """The nodes that one training run moves over, with the links between them and a count of the work done.

    The bound is for the starts in `targets`. The `others` are trained too, so that the policy serves unseen starts.
    `effort` is in rough microseconds, but counted and not timed, so that runs repeat exactly.
    """

    def __init__(self, approximation: Approximation, x0: FloatArray | None, workers: Workers) -> None:
        self.approximation, self.workers, self.order = approximation, workers, approximation.order
        self.tuning, self._x0 = approximation.tuning, x0
        self.adjust(Adjustment())
        self.partitioned: Sequence[StageModel] | None = None
        self.effort = 0
        self.even_share = _EVEN_STEPS / len(self.order.leading)
        self.round_off = _ROUND_OFF * _least_price(approximation)
        self.round_off *= min(1e3 * approximation.stages[0].choice.smallest_number, 1.0)  # if the units are too large
        problem, (first, y) = approximation.problem, self._find_starts(x0)
        self.starts = approximation.nodes(0, y, approximation.forecast_states.data_at(0, y, first.forecasts), first)
        self.links: list[PackedTransitions] = []
        self.nodes = []
        for t, (y, data) in enumerate(zip(problem.y, approximation.data, strict=True)):
            transitions = first if t == 0 else None if self.order.is_last(t) else problem.chain.transitions(t)
            # In a cycle, start `i` is sample `i` as it happened, with no forecast to follow.
            self.nodes.append(
                approximation.nodes(t, y, data, transitions) if t in self.order.following else self.starts
            )
            if transitions is not None:
                self.links.append(
                    PackedTransitions.of(transitions) if approximation.is_single_cut[t] else self.nodes[t].links
                )

    def on(self, approximation: Approximation) -> Graph:
        """The same nodes, for the same problem in other units."""
        return Graph(approximation, self._x0, self.workers)

    def adjust(self, adjustment: Adjustment) -> None:
        self.adjustment, self.deciding = adjustment, adjustment.applied_to(self.approximation)

    def adopt(self, stages: Sequence[StageModel]) -> None:
        """Decide by these stages, whose costs-to-go are partitioned."""
        self.adjustment, self.deciding, self.partitioned = Adjustment(), stages, stages

    def _find_starts(self, x0: FloatArray | None) -> tuple[Transitions, FloatArray]:
        problem, chain = self.approximation.problem, self.approximation.problem.chain
        in_data = chain.transitions(0)
        if chain.first is None:
            self.first_path, sizes = in_data.distinct()
            counts = sizes.astype(float)
        else:
            shares = np.ones(len(in_data.row_of)) if chain.first_shares is None else chain.first_shares
            self.first_path = np.flatnonzero((shares > 0) | chain.repeats)  # a cycle comes back to the others too
            counts = shares[self.first_path]
        self.targets = Starts(np.arange(len(counts)), counts / counts.sum())
        self.others: Starts | None = None
        parts, y = [in_data.only(self.first_path)], problem.first_y(None, len(in_data.row_of))[self.first_path]
        if x0 is not None and (chain.motions or chain.first is not None or not chain.is_constant(0)):
            parts.append(chain.transitions_at(0, x0))
            y = np.vstack([y, problem.first_y(x0, 1)])
            self.targets, self.others = Starts(np.array([len(counts)]), np.ones(1)), self.targets
        return _stacked(parts), y

    def samples(self, t: int) -> int:
        return len(self.nodes[t].data)

    def integer_states(self, t: int) -> BoolArray:
        """Which of the states that stage `t` receives are whole numbers."""
        programs = [self.approximation.stages[before].program for before in self.order.all_before(t)]
        flags = [program.integer[program.outgoing] for program in programs]
        return np.asarray(np.all(flags, axis=0)) if flags else np.zeros(len(self.approximation.initial), bool)

    def initial_states(self, count: int) -> FloatArray:
        return np.tile(self.approximation.initial, (count, 1))

    def batch(
        self, t: int, nodes: IntArray, states: FloatArray, *, warm: bool, known: FloatArray | None = None
    ) -> Batch:
        return Batch(self.nodes[t], nodes, states, self.workers, warm, known)

    def decide(
        self, t: int, nodes: IntArray, states: FloatArray, *, warm: bool, stages: Sequence[StageModel] = ()
    ) -> Solutions:
        """What the policy does, or that of other `stages`."""
        return self.solve_on((stages or self.deciding)[t], self.batch(t, nodes, states, warm=warm))

    def solve_on(self, stage: StageModel, batch: Batch) -> Solutions:
        solutions = stage.solve(batch)
        self.effort += solutions.effort
        return solutions

    def draw_children(self, trial: Trial, rng: np.random.Generator, even_share: float = 0.0) -> IntArray:
        """A child of each node. A share of the draws ignores the weights, so that rare outcomes get cuts too."""
        t = trial.stage
        cost_to_go, uniforms = self.approximation.stages[t].cost_to_go, rng.random(len(trial.nodes))
        if cost_to_go.risk.kind:
            return cost_to_go.draw_adverse(self.links[t], trial.nodes, trial.states, uniforms)
        return self.links[t].draw(trial.nodes, uniforms, even_share)

    def costs_to_go(self, trial: Trial) -> FloatArray:
        """What the cuts say of each node's state."""
        cost_to_go, links = self.approximation.stages[trial.stage].cost_to_go, self.nodes[trial.stage].links
        found = [
            cost_to_go.cuts_at(links, node, state)[0]
            for node, state in zip(trial.nodes.tolist(), trial.states, strict=True)
        ]
        return np.maximum(found, cost_to_go.floor)

    def mean_children(self, t: int) -> float:
        return len(self.links[t].weights) / (len(self.links[t].start) - 1)

    def chances_after(self, t: int, chances: FloatArray) -> FloatArray:
        """From the probability of each node of stage `t` to that of each sample of the next."""
        links = self.links[t]
        by_row = np.repeat(np.bincount(links.row_of, chances, len(links.start) - 1), np.diff(links.start))
        return np.bincount(links.samples, by_row * links.weights, self.samples(self.order.after(t))).astype(float)

    def tree_size(self) -> float:
        """The nodes of the scenario tree below the targets, capped where it stops mattering."""
        counts = np.bincount(self.targets.nodes, minlength=self.samples(0)).astype(float)
        total = counts.sum()
        for t, links in enumerate(self.links):
            if total > 1e9:
                break
            by_row = np.bincount(links.row_of, counts, len(links.start) - 1)
            counts = np.bincount(
                links.samples, np.repeat(by_row, np.diff(links.start)), self.samples(self.order.after(t))
            )
            total += counts.sum()
        return float(total)


def _stacked(parts: list[Transitions]) -> Transitions:
    offsets = np.cumsum([0, *(part.rows.shape[0] for part in parts)])
    row_of = np.concatenate([part.row_of + offset for part, offset in zip(parts, offsets, strict=False)])
    forecasts = [part.forecasts for part in parts if part.forecasts is not None]
    rows = vstack([part.rows for part in parts], format="csr")
    return Transitions(rows, row_of, np.vstack(forecasts) if forecasts else None)


def _least_price(approximation: Approximation) -> float:
    """At most 1. A penalty can make the unit of cost so large that all real costs would pass for round-off."""
    least = 1.0
    for stage, data in zip(approximation.stages, approximation.data, strict=True):
        for part in (stage.program.cost, stage.program.quadratic):
            prices = np.abs(part.extremes(data)).max(axis=0)
            least = prices[prices > 0].min(initial=least)
    return float(least)


def passed_on(t: int, nodes: IntArray, solutions: Solutions) -> Trial:
    """The paths that go on. One that was infeasible ends here, and the backward pass cuts its last state off."""
    if not solutions.status.any():
        return Trial(t, nodes, solutions.outgoing)
    return Trial(t, nodes[solutions.has_state], solutions.outgoing[solutions.has_state])


def explores_forecasts(graph: Graph) -> bool:
    """A drifting series takes them beyond the data. An integer stage might be infeasible there, as no cut can say."""
    is_convex = not any(stage.is_integer for stage in graph.approximation.stages)
    return graph.tuning.explores_forecasts and is_convex and bool(graph.approximation.forecast_states.entries)


def draw_stretches(paths: int, forecasts: int, rng: np.random.Generator) -> FloatArray:
    """How many times as far from the mean as any in the data the forecasts of such paths lie."""
    return rng.choice([-1, 1, 1], (paths, 1)) * rng.uniform(0.8, 5.0, (paths, forecasts))

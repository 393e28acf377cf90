"""The forward pass of a cycle: paths that go on from one iteration to the next, and now and then start again."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.sddp.diagnosis import infeasible_start, unbounded_stage
from pyomo_covariate.sddp.evaluation import size_of
from pyomo_covariate.sddp.graph import Graph, Trial, draw_stretches, explores_forecasts
from pyomo_covariate.solvers.base import INFEASIBLE, OPTIMAL, UNBOUNDED, Batch, Solutions
from pyomo_covariate.solvers.stage import StageModel

_MOST_PATHS = 4096
_TASKS_PER_SAMPLE = 8  # that the paths can supply
_LEAST_STEPS = 4  # in an iteration
_EXPLORING_SHARE = 0.15


class Visits(NamedTuple):
    """Of one stage."""

    trial: Trial  # of the paths that follow the tree
    everyone: FloatArray  # the states that were passed on, also with forecasts beyond those in the data


def solve_bounded(graph: Graph, t: int, stage: StageModel, batch: Batch) -> Solutions:
    """With a floor on its cost-to-go, a stage that is unbounded is so by itself."""
    solutions = graph.solve_on(stage, batch)
    if stage.cost_to_go.floor > -np.inf and (solutions.status == UNBOUNDED).any():
        task = int((solutions.status == UNBOUNDED).argmax())
        raise unbounded_stage(graph.approximation, t, batch, task, solutions.outgoing[task])
    return solutions


def solve_starts(graph: Graph, stage: StageModel) -> Solutions:
    nodes = graph.targets.nodes
    solutions = solve_bounded(
        graph, 0, stage, Batch(graph.starts, nodes, graph.initial_states(len(nodes)), graph.workers)
    )
    if (is_infeasible := (solutions.status == INFEASIBLE) & (graph.targets.shares > 0)).any():
        raise infeasible_start(graph, int(is_infeasible.argmax()))
    return solutions


class ForwardPaths:
    """Supplies trial states. Each path has its own restart probability, so all distances from the start are seen."""

    def __init__(self, graph: Graph, rng: np.random.Generator) -> None:
        self._graph, self._rng = graph, rng
        first = graph.order.repeat_from
        wanted = _TASKS_PER_SAMPLE * graph.samples(graph.order.after(first)) / graph.mean_children(first)
        count = int(np.clip(wanted, graph.tuning.cycle_forward_paths, _MOST_PATHS))
        # Some stay near the initial state, and some reach the states of the long run.
        self._restart_chances = rng.permutation(np.linspace(0, 1, count) ** 4 / 2)
        self._nodes, self._states = np.zeros(count, np.int64), graph.initial_states(count)
        self._is_lost = np.ones(count, bool)
        self._explores = np.arange(count) < _EXPLORING_SHARE * count * explores_forecasts(graph)
        self._stretches = draw_stretches(
            int(self._explores.sum()), len(graph.approximation.forecast_states.entries), rng
        )
        self.usual_cost = 0.0  # of a stage

    def run(self, starts: Solutions) -> list[Visits]:
        """Once round the cycle, or a few times round a short one. The result is by stage, of the last round."""
        order, costs = self._graph.order, []
        for _ in range(math.ceil(_LEAST_STEPS / len(order.cycling))):
            restarting = np.flatnonzero(self._is_lost | (self._rng.random(len(self._nodes)) < self._restart_chances))
            self._nodes[restarting] = self._graph.targets.draw(len(restarting), self._rng)
            self._states[restarting] = starts.outgoing[self._nodes[restarting]]
            self._is_lost[:] = False
            visits = []
            for t in order.leading:
                self._stretch(t)
                moves = ~self._is_lost  # before the cycle, only the paths that start again
                if t < order.repeat_from:
                    moves &= np.isin(np.arange(len(moves)), restarting)
                counts = moves & ~self._explores
                trial = Trial(t, self._nodes[counts], self._states[counts])
                visits.append(Visits(trial, self._states[moves]))
                paid = self._step(t, np.flatnonzero(moves))
                costs += [paid] * (t >= order.repeat_from)
        paid = np.concatenate(costs)
        if len(paid):
            size = size_of(np.full(len(paid), 1 / len(paid)), paid)
            usual = float(np.clip(abs(paid.mean()), 0.05 * size, size))
            self.usual_cost = (self.usual_cost + usual) / 2 if self.usual_cost else usual
        return visits

    def _step(self, t: int, going: IntArray) -> FloatArray:
        """From stage `t` to the next. An infeasible path waits for its restart."""
        graph, after = self._graph, self._graph.order.after(t)
        if not len(going):
            return np.zeros(0)
        nodes = graph.draw_children(Trial(t, self._nodes[going], self._states[going]), self._rng)
        batch = graph.batch(after, nodes, self._states[going], warm=False)
        solutions = solve_bounded(graph, after, graph.approximation.stages[after], batch)
        is_solved = solutions.status == OPTIMAL
        self._nodes[going], self._is_lost[going] = nodes, ~is_solved
        self._states[going[is_solved]] = solutions.outgoing[is_solved]
        return solutions.cost[is_solved & ~self._explores[going]]

    def _stretch(self, t: int) -> None:
        """A drifting series will take the forecasts beyond those in the data."""
        approximation = self._graph.approximation
        if self._stretches.size:
            hidden = self._stretches.shape[1]
            far = approximation.problem.chain.motions[t].beyond(self._stretches)
            self._states[self._explores, -hidden:] = far / approximation.units.states[-hidden:]

"""What the policy so far costs on the tree: exactly if the tree is small, and else by sampling.

Decisions come from cold solves, as they do in use, so it is the policy that users get which is measured.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.intervals import margin_of
from pyomo_covariate.cuts.reweighting import MEAN, Risk, adjusted
from pyomo_covariate.sddp.graph import Graph, Starts, Trial, passed_on
from pyomo_covariate.solvers.base import OPTIMAL, Solutions
from pyomo_covariate.solvers.stage import StageModel


@dataclass(frozen=True)
class Evaluation:
    """How much more the policy costs than its cuts promise. It is infinite if a path was infeasible."""

    excess: float
    margin: float  # of a 95% interval
    promised: float
    size: float  # the expected sum of the absolute stage costs, which may cancel in the total
    round_off: float  # a difference in cost that the solvers cannot tell from none
    trials: list[Trial]  # where the cuts fell shortest

    @property
    def upper(self) -> float:
        return self.promised + self.excess + self.margin

    def relative(self, difference: float) -> float:
        if abs(difference) <= self.round_off:
            return 0.0
        return difference / max(abs(self.promised), 1e-3 * self.size, self.round_off)


def _totals(solutions: Solutions) -> FloatArray:
    return np.where(solutions.status == OPTIMAL, solutions.cost + solutions.cost_to_go, np.inf)


def _weighed(risk: Risk, samples: IntArray, weights: FloatArray, values: FloatArray) -> float:
    if not np.isfinite(values).all():
        return np.inf
    shares, penalty = adjusted(risk, samples, weights, values)
    return float((shares * values).sum() - penalty)


def path_costs(graph: Graph, stages: Sequence[StageModel], paths: int, rng: np.random.Generator) -> FloatArray:
    """Plain totals along paths that depend on `rng` alone. All are infinite if one is infeasible."""
    nodes, states, totals = graph.targets.draw(paths, rng), graph.initial_states(paths), np.zeros(paths)
    for t in graph.order.onward(0):
        solutions = graph.solve_on(stages[t], graph.batch(t, nodes, states, warm=False))
        if solutions.status.any():
            return np.full(paths, np.inf)
        totals, states = totals + solutions.cost, solutions.outgoing
        if not graph.order.is_last(t):
            nodes = graph.links[t].draw(nodes, rng.random(paths))
    return totals


def walk(graph: Graph, promised: float, stages: Sequence[StageModel]) -> Evaluation:
    """Solve every node of the tree, merging those with the same sample and state."""
    nodes, states = graph.targets.nodes, graph.initial_states(len(graph.targets.nodes))
    levels, trials, size, chances = [], [], 0.0, graph.targets.shares
    for t in graph.order.onward(0):
        solutions = graph.solve_on(stages[t], graph.batch(t, nodes, states, warm=False))
        solved = np.flatnonzero(solutions.status == OPTIMAL)
        costs = np.where(solutions.status == OPTIMAL, solutions.cost, np.inf)
        size += float((chances * np.abs(costs))[solved].sum())
        if not graph.order.is_last(t):
            trials.append(passed_on(t, nodes, solutions))
            parents, children, weights = graph.links[t].edges(nodes[solved])
            merged, child = np.unique(
                np.column_stack([children, solutions.outgoing[solved[parents]]]), axis=0, return_inverse=True
            )
            levels.append((t, costs, nodes, solved, parents, weights, child.ravel()))
            chances = np.bincount(child.ravel(), chances[solved[parents]] * weights).astype(float)
            nodes, states = merged[:, 0].astype(np.int64), merged[:, 1:].copy()
    values = costs
    for t, costs, nodes, solved, parents, weights, child in reversed(levels):
        if (risk := graph.approximation.risk[t]).kind == MEAN:
            costs[solved] += np.bincount(parents, weights * values[child], len(solved))
        else:
            for parent, own in zip(solved, np.split(values[child], np.flatnonzero(np.diff(parents)) + 1), strict=False):
                costs[parent] += _weighed(risk, *graph.links[t].children(nodes[parent]), own)
        values = costs
    return Evaluation(float(graph.targets.shares @ values) - promised, 0.0, promised, size, graph.round_off, trials)


class Sampler:
    """Algorithm 1's statistical bound, with the cuts as a control variate.

    Along a path, sum what each sample costs beyond its own cuts at the state that it is given. The mean of that sum is
    the policy's cost less the bound, and its variance vanishes as the cuts converge, unlike that of the cost itself.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        # Solvers of their own, so that how often we measure does not change what training finds.
        self._stages = [stage.variant(stage.program) for stage in graph.approximation.stages]

    def evaluate(self, starts: Starts, paths: int, promised: float, rng: np.random.Generator) -> Evaluation:
        graph = self._graph
        excess, likelihood, size, visits = np.zeros(paths), np.ones(paths), 0.0, []
        alive, nodes, states = np.arange(paths), starts.draw(paths, rng), graph.initial_states(paths)
        expected = None
        for t in graph.order.onward(0):
            solutions = graph.solve(t, nodes, states, warm=False)
            solved = solutions.status == OPTIMAL
            if t == 0:
                expected = np.where(solved, solutions.value, 0.0)
                if starts is not graph.targets:  # a start that no decision serves is not the policy's failure
                    excess[~solved], promised = np.nan, float(expected.sum() / max(solved.sum(), 1))
            beyond = np.where(solved, 0.0, np.inf) if expected is None else _totals(solutions) - expected
            excess[alive] += likelihood[alive] * beyond
            size += (likelihood[alive] * np.abs(solutions.cost))[solved].sum() / paths
            if graph.order.is_last(t):
                break
            visits.append((alive[solutions.has_state], passed_on(t, nodes, solutions)))
            alive, trial = alive[solved], Trial(t, nodes[solved], solutions.outgoing[solved])
            (nodes, ratios), states = graph.draw_children(trial, rng), trial.states
            if graph.approximation.is_aggregated[t]:
                excess[alive] += likelihood[alive] * (self._all_children(t, states) - solutions.cost_to_go[solved])
                expected = None
            else:
                expected = graph.approximation.stages[t].future.optimality.values(nodes, states)
            likelihood[alive] *= ratios
        worst = np.argsort(-np.nan_to_num(excess, nan=-np.inf), kind="stable")[: max(paths // 8, 1)]
        is_worst = np.isin(np.arange(paths), worst)
        trials = [Trial(t, node[is_worst[path]], state[is_worst[path]]) for path, (t, node, state) in visits]
        excess = excess[~np.isnan(excess)]
        margin = margin_of(excess) if len(excess) > 1 else 0.0  # other starts may nearly all be infeasible
        return Evaluation(float(excess.sum() / max(len(excess), 1)), margin, promised, size, graph.round_off, trials)

    def _all_children(self, t: int, states: FloatArray) -> FloatArray:
        """An aggregate has no cuts per sample to compare with, so take the exact mean over the children."""
        graph = self._graph
        after = graph.order.after(t)
        states, which = np.unique(states, axis=0, return_inverse=True)
        children, weights = graph.links[t].children(0)
        samples = np.repeat(children, len(states)).astype(np.int64)
        batch = graph.batch(after, samples, np.tile(states, (len(children), 1)), warm=True)
        values = _totals(graph.solve_on(self._stages[after], batch)).reshape(len(children), len(states))
        risk = graph.approximation.risk[t]
        return np.array([_weighed(risk, children, weights, own) for own in values.T])[which.ravel()]

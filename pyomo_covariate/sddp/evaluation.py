"""What a policy costs on its tree. Each algorithm has a sampled estimator too.

Decisions come from cold solves, as they do in use, so it is the policy that users get which is measured.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.cuts.reweighting import MEAN, Risk, adjusted
from pyomo_covariate.sddp.graph import Graph, Trial, passed_on
from pyomo_covariate.solvers.base import OPTIMAL, Solutions
from pyomo_covariate.solvers.stage import StageModel

_SOLVER_SLACK = 1e-5  # how far the solvers' tolerances can raise a sound bound over the policy's cost
_LARGEST_USUAL_COST = 2.0**10  # of a stage, in scaled units


@dataclass(frozen=True)
class Evaluation:
    """A measurement of the gap: the policy costs `excess` more than the `lower` bound. Infinite if infeasible."""

    excess: float
    margin: float  # of a 95% interval
    lower: float
    size: float  # the expected sum of the absolute stage costs, which may cancel in the total
    round_off: float  # a difference in cost that the solvers cannot tell from none
    trials: list[Trial]  # where the Bellman residuals were largest
    is_rare: bool = False  # whether much of a sampled excess is from paths that training would hardly ever draw

    @property
    def upper(self) -> float:
        return self.lower + self.excess + self.margin

    @property
    def gap(self) -> float:
        return self.relative(self.excess + self.margin)

    def against(self, bound: float) -> Evaluation:
        """The best bound so far can lie above what the cuts say now."""
        return replace(self, lower=bound, excess=self.lower + self.excess - bound)

    def refutes_bound(self, tolerance: float) -> bool:
        """Whether the policy costs less than the bound says that any can."""
        return self.gap < -max(tolerance, _SOLVER_SLACK)

    def relative(self, difference: float) -> float:
        if abs(difference) <= self.round_off:
            return 0.0
        return difference / max(abs(self.lower), 1e-3 * self.size, self.round_off)


def size_of(chances: FloatArray, costs: FloatArray) -> float:
    """An outlier that cancels, or that the risk measure ignores, must not make every gap look small."""
    return float(chances @ np.minimum(np.abs(costs), _LARGEST_USUAL_COST))


def weighed(risk: Risk, samples: IntArray, weights: FloatArray, values: FloatArray) -> float:
    if not np.isfinite(values).all():
        return np.inf
    shares, penalty = adjusted(risk, samples, weights, values)
    return float((shares * values).sum() - penalty)


def _charged(graph: Graph, t: int, solutions: Solutions) -> FloatArray:
    """The last stage pays for its end value too."""
    return solutions.cost + solutions.cost_to_go if graph.order.is_last(t) else solutions.cost


def evaluate_exactly(graph: Graph, lower: float, stages: Sequence[StageModel]) -> Evaluation:
    """Solve every node of the tree, merging those with the same sample and state."""
    nodes, states = graph.targets.nodes, graph.initial_states(len(graph.targets.nodes))
    levels, trials, size, chances = [], [], 0.0, graph.targets.shares
    discounts = graph.approximation.problem.discounts
    for t, weight in graph.approximation.problem.weights_ahead():
        solutions = graph.decide(t, nodes, states, warm=False, stages=stages)
        solved = np.flatnonzero(solutions.status == OPTIMAL)
        costs = np.where(solutions.status == OPTIMAL, _charged(graph, t, solutions), np.inf)
        size += weight * size_of(chances[solved], costs[solved])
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
        values = discounts[t] * values
        if (risk := graph.approximation.risk[t]).kind == MEAN:
            costs[solved] += np.bincount(parents, weights * values[child], len(solved))
        else:
            for parent, own in zip(solved, np.split(values[child], np.flatnonzero(np.diff(parents)) + 1), strict=False):
                costs[parent] += weighed(risk, *graph.links[t].children(nodes[parent]), own)
        values = costs
    return Evaluation(float(graph.targets.shares @ values) - lower, 0.0, lower, size, graph.round_off, trials)

"""The Bellman residuals along the forward paths. They measure the gap, and tell where cuts are wanted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.intervals import margin_of
from pyomo_covariate.sddp.evaluation import Evaluation
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.partitioned.backward import Requests
from pyomo_covariate.sddp.partitioned.forward import Visits
from pyomo_covariate.sddp.partitioned.stage_cuts import StageCuts
from pyomo_covariate.solvers.base import OPTIMAL
from pyomo_covariate.solvers.branching.cost_to_go import PartitionedCostToGo
from pyomo_covariate.solvers.branching.search import BranchingSolver, ranks_within
from pyomo_covariate.solvers.stage import StageModel

_EVEN_SHARE = 0.3  # of the children that are solved, those chosen with no regard to their weights
_COVERED = 0.99  # of the residuals, by the new cuts


class Residuals(NamedTuple):
    """Of the children that were solved at one stage."""

    requests: Requests
    sizes: FloatArray
    leaves: IntArray
    is_aside: BoolArray  # from the paths that count for the gap


class Survey:
    """Solves a sample of the visits' children. Each child's own cuts are its control variate."""

    def __init__(self, graph: Graph, stages: Sequence[StageModel], paths: int, rng: np.random.Generator) -> None:
        self._graph, self._stages, self._rng = graph, stages, rng
        self._totals, self._largest = np.zeros(paths + 1), 0.0  # the last is for the paths that do not count
        self._residuals: dict[int, Residuals] = {}

    def rivals(self, t: int, visits: Visits, count: float, reach: float) -> Visits:
        """For about so many visits, the best decision in each leaf that is within `reach` of being chosen.

        The policy goes where the cuts are lowest. Once they are raised there, it goes to the next such place, and
        cutting only where it went would take an iteration for each.
        """
        stage, graph = self._stages[t], self._graph
        if not (isinstance(stage.solver, BranchingSolver) and isinstance(stage.cost_to_go, PartitionedCostToGo)):
            return visits.only(visits.nodes[:0])
        leaves = stage.cost_to_go.partition.leaves
        kept, chances = self._sample(visits.weights, count, np.zeros(len(visits.nodes), bool))
        tried = visits.only(kept)._replace(weights=visits.weights[kept] / chances)
        tried = tried.only(np.arange(len(kept)).repeat(len(leaves)))
        found = stage.solver.solve(graph.batch(t, tried.nodes, tried.incoming, warm=True), np.tile(leaves, len(kept)))
        graph.effort += found.effort
        values = np.where(found.status == OPTIMAL, found.value, 1e100).reshape(-1, len(leaves))
        shares = np.exp((values.min(axis=1, keepdims=True) - values) / reach)
        shares = (shares / shares.sum(axis=1, keepdims=True)).ravel()
        none = np.full(len(shares), -1)
        rivals = tried._replace(paths=none, states=found.outgoing, weights=tried.weights * shares, dead_ends=none)
        return rivals.only((found.status == OPTIMAL) & (shares > 1e-3))

    def add(self, cuts: StageCuts, visits: Visits, most_states: float, most_solves: float) -> FloatArray:
        """It returns the states that it looked at."""
        graph, t, after = self._graph, cuts.t, self._graph.order.after(cuts.t)
        everyone = visits
        kept, chances = self._sample(visits.weights, most_states, visits.dead_ends >= 0)
        visits = visits.only(kept)._replace(weights=visits.weights[kept] / chances)
        positions, leaves = cuts.partition.leaves_at(visits.states)
        parents, children, weights = graph.links[t].edges(visits.nodes[positions])
        known = cuts.index.highest(leaves[parents], children, visits.states[positions[parents]])[0]
        # Of the leaves that share an edge, the cheapest is the one that the policy chose.
        sums = np.bincount(parents, weights * known, len(leaves))
        is_chosen = ranks_within(positions, np.where(sums > -np.inf, sums, np.inf)) == 0
        summing_loss = sums[is_chosen] - visits.costs_to_go
        self._count(visits.paths, visits.weights * np.where(np.isfinite(summing_loss), summing_loss, 0.0))

        edges = np.flatnonzero(is_chosen[parents])
        at = positions[parents[edges]]
        shares = (1 - _EVEN_SHARE) * weights[edges] + _EVEN_SHARE / np.bincount(at)[at]
        kept, chances = self._sample(visits.weights[at] * shares, most_solves, visits.dead_ends[at] == children[edges])
        edges, at = edges[kept], at[kept]
        requests = Requests(children[edges], visits.states[at], visits.weights[at] * weights[edges] / chances)
        stage = self._stages[after]
        found = graph.solve_on(stage, graph.batch(after, requests.samples, requests.states, warm=True))
        totals = found.cost + np.maximum(found.cost_to_go, stage.cost_to_go.floor)
        values = np.where(found.status == OPTIMAL, graph.approximation.problem.discounts[t] * totals, np.inf)
        sizes = np.where(values < np.inf, values - known[edges], np.inf)
        # What all residuals have in common, as while a cycle's cuts are rising, must not add to the sampling error.
        is_usual = (visits.paths[at] >= 0) & np.isfinite(sizes)
        common = float(np.median(sizes[is_usual])) if is_usual.any() else 0.0
        self._count(visits.paths[at], requests.weights * (sizes - common))
        np.add.at(self._totals, everyone.paths, everyone.weights * common)
        self._residuals[t] = Residuals(requests, sizes, leaves[parents[edges]], visits.paths[at] < 0)
        return visits.states

    def evaluation(self, lower: float, size: float) -> Evaluation:
        """Residuals are skewed, so a low mean comes with a low variance. The margin allows for one more large one."""
        totals = self._totals[:-1] * (len(self._totals) - 1)
        margin = margin_of(totals) + self._largest if np.isfinite(totals).all() else 0.0
        return Evaluation(float(totals.mean()), margin, lower, size, self._graph.round_off, [])

    def loss(self, aside: bool) -> float:
        """The sum of the finite weighted residuals, on the paths that count or aside from them."""
        parts = [(own.requests.weights * own.sizes)[own.is_aside == aside] for own in self._residuals.values()]
        return float(sum(part[np.isfinite(part)].sum() for part in parts))

    def requests(self, count: int, aside_weight: float) -> tuple[dict[int, Requests], float]:
        """At most about so many, where the residuals are largest; and the sum of their weighted residuals."""
        merged = {t: _merged(own, aside_weight) for t, own in self._residuals.items()}
        losses = np.concatenate([np.zeros(0), *(own[1] for own in merged.values())])
        priorities = np.concatenate([np.zeros(0), *(own[2] for own in merged.values())])
        order = np.argsort(-priorities, kind="stable")
        covered = np.cumsum(np.where(np.isfinite(losses), losses, 0.0)[order])
        if not len(order):
            return {}, 0.0
        last = min(max(np.searchsorted(covered, _COVERED * covered[-1]), np.isinf(losses).sum()), count, len(order) - 1)
        least = max(priorities[order[last]], 1e-300)
        return {t: own.only(ranks >= least) for t, (own, _, ranks) in merged.items()}, float(covered[last])

    def _count(self, paths: IntArray, amounts: FloatArray) -> None:
        np.add.at(self._totals, paths, amounts)
        self._largest = max(self._largest, float(amounts[paths >= 0].max(initial=0.0)))

    def _sample(self, sizes: FloatArray, count: float, is_forced: BoolArray) -> tuple[IntArray, FloatArray]:
        """About so many, with chances in proportion to their sizes; and those chances."""
        if count >= len(sizes):
            return np.arange(len(sizes)), np.ones(len(sizes))
        chances = np.where(is_forced, 1.0, np.minimum(count * sizes / sizes.sum(), 1.0))
        kept = np.flatnonzero(self._rng.random(len(sizes)) < chances)
        return kept, chances[kept]


def _merged(residuals: Residuals, aside_weight: float) -> tuple[Requests, FloatArray, FloatArray]:
    """Without repeats, with their losses and priorities. A child's cut in a leaf serves its other states in part."""
    requests, sizes, leaves, is_aside = residuals
    sizes = np.where(is_aside, np.minimum(sizes, sizes[np.isfinite(sizes)].max(initial=1.0)), sizes).clip(0)
    weights = requests.weights * np.where(is_aside, aside_weight, 1.0)
    _, first, repeats = np.unique(
        np.column_stack([requests.samples, requests.states]), axis=0, return_index=True, return_inverse=True
    )
    losses = np.bincount(repeats.ravel(), np.where(weights > 0, sizes, 0.0) * weights, len(first)).astype(float)
    requests = requests.only(first)._replace(weights=np.bincount(repeats.ravel(), weights, len(first)).astype(float))
    ranks = ranks_within(leaves[first] * (requests.samples.max(initial=0) + 1) + requests.samples, -losses)
    return requests, losses, np.minimum(losses, 1e100) / (1 + ranks) ** 2

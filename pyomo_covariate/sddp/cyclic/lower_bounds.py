"""Lower bounds on a cost-to-go with no end: each stage at its cheapest for ever; and MacQueen's, sample by sample.

Let T go once round the cycle, and M be the discounted transitions of that round. Decisions do not move the chain, so
T(Q + d) = TQ + Md for constants d. If m rounds raise Q by at least d at every state, then the true value is at least
Q + d + M^m d + M^2m d + ... The least rise over all states takes one Lagrangian solve for each cut of Q.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.errors import ModelError
from pyomo_covariate.sddp.cuts.benders import Sums
from pyomo_covariate.sddp.cuts.subproblem import LagrangianSubproblem
from pyomo_covariate.sddp.cyclic.regions import with_forecast_ranges
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.lower_bounds import Box, incoming_boxes
from pyomo_covariate.solvers.stage import NumericalError

_LOWEST_COST = -1e7  # in scaled units; under that, the cuts would lose the digits that decide
_MOST_TERMS = 40
_EVEN_ENOUGH = 1e-3  # of the sum so far, what may be lost by bounding the rest with its least entry


class Snapshot(NamedTuple):
    """The cuts of the cycle's first stage at one time. Cut `i` sums the terms with `cut == i`, each on one child."""

    owners: IntArray
    intercepts: FloatArray  # before any penalty of the risk measure
    cut: IntArray
    children: IntArray
    shares: FloatArray
    slopes: FloatArray

    @classmethod
    def of(cls, graph: Graph, terms: Sequence[Sums]) -> Snapshot:
        first = graph.order.repeat_from
        owners, intercepts, slopes, _ = graph.approximation.stages[first].cost_to_go.optimality.export()
        if not (graph.approximation.is_single_cut[first] and len(owners)):
            return cls(owners, intercepts, np.arange(len(owners)), owners, np.ones(len(owners)), slopes)
        by_slope = {
            slope.tobytes(): (sums.penalties[i], sums.shares[i], sums.own_slopes[i])
            for sums in terms
            for i, slope in enumerate(sums.slopes)
        }
        penalties, shares, own_slopes = zip(*(by_slope[slope.tobytes()] for slope in slopes), strict=True)
        children = graph.links[first].children(0)[0].astype(np.int64)
        cut = np.repeat(np.arange(len(owners)), len(children))
        children, weights, slopes = np.tile(children, len(owners)), np.concatenate(shares), np.vstack(own_slopes)
        used = weights > 0
        return cls(owners, intercepts + penalties, cut[used], children[used], weights[used], slopes[used])


def find_shifts(graph: Graph, snapshot: Snapshot, passes: int, box: Box) -> list[FloatArray] | None:
    """By stage and sample, what may be added to the cuts, `passes` after the snapshot. It can be negative."""
    rises = _least_rises(graph, snapshot, box)
    if not np.isfinite(rises).all():
        return None
    chain = _Expectations(graph)
    rounds = passes + (len(graph.order.cycling) == 1)  # with one stage, the Lagrangian solves were one more round
    weight = float(np.prod(graph.approximation.problem.discounts[graph.order.repeat_from :])) ** rounds
    total, term = np.zeros(len(rises)), rises
    for _ in range(_MOST_TERMS):
        total, term = total + term, chain.after_rounds(term, rounds)
        if np.ptp(term) / (1 - weight) <= _EVEN_ENOUGH * np.abs(total + term.min() / (1 - weight)).mean():
            break
    return chain.by_stage(chain.after_rounds(total + term + term.min() * weight / (1 - weight), passes - 1))


def _least_rises(graph: Graph, snapshot: Snapshot, box: Box) -> FloatArray:
    approximation, first = graph.approximation, graph.order.repeat_from
    after = graph.order.after(first)
    stage, discount = approximation.stages[after], approximation.problem.discounts[first]
    samples = approximation.stages[first].cost_to_go.samples
    if len(np.unique(snapshot.owners)) < samples:
        return np.full(samples, -np.inf)
    subproblem = LagrangianSubproblem(graph, after, stage.afresh(replace(stage.cost_to_go, bound=-np.inf)), box)
    least = subproblem.least(graph.nodes[after], snapshot.children, snapshot.slopes / discount)
    rises = np.full(samples, np.inf)
    np.minimum.at(
        rises, snapshot.owners, discount * np.bincount(snapshot.cut, snapshot.shares * least) - snapshot.intercepts
    )
    return rises


class _Expectations:
    """What constants on the cuts of one stage add to those of the stage before. Under risk, only the least is sure."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        costs_to_go = [stage.cost_to_go for stage in graph.approximation.stages]
        self._onward = [
            _matrix(nodes.links, cost_to_go.samples) for nodes, cost_to_go in zip(graph.nodes, costs_to_go, strict=True)
        ]

    def by_stage(self, amounts: FloatArray) -> list[FloatArray]:
        """After one round from `amounts` on the cuts of the cycle's first stage."""
        graph, approximation, found = self._graph, self._graph.approximation, []
        for t in reversed(graph.order.leading):
            after = graph.order.after(t)
            if approximation.is_risk_neutral:
                amounts = (self._onward[after] @ amounts)[graph.nodes[after].links.row_of]
            else:
                amounts = np.full(graph.samples(after), amounts.min())
            if approximation.is_single_cut[t]:
                children, weights = graph.links[t].children(0)
                amounts = np.array([weights @ amounts[children]])
            amounts = approximation.problem.discounts[t] * amounts
            found.append(amounts)
        return found[::-1]

    def after_rounds(self, amounts: FloatArray, rounds: int) -> FloatArray:
        for _ in range(rounds):
            amounts = self.by_stage(amounts)[self._graph.order.repeat_from]
        return amounts


def _matrix(links: PackedTransitions, samples: int) -> csr_array:
    return csr_array((links.weights, links.samples, links.start), shape=(len(links.start) - 1, samples))


def set_floors(graph: Graph) -> bool:
    """Tell whether they rest on the user's `bound`, which is taken only where none can be derived."""
    approximation = graph.approximation
    programs = [stage.conditioned_program for stage in approximation.stages]
    for from_data in (False, True):
        boxes = incoming_boxes(programs, approximation.data, graph.order, approximation.initial, from_data)
        costs = [_least_cost(graph, t, box) for t, box in enumerate(with_forecast_ranges(approximation, boxes))]
        if min(costs) > _LOWEST_COST:
            for stage, floor in zip(approximation.stages, _for_ever(graph, costs), strict=True):
                stage.cost_to_go.bound = floor - 1.0  # so that cuts lie clearly above it
            return False
    if approximation.formulation.bound is not None:
        return True
    stage, sign = approximation.stages[int(np.argmin(costs))], approximation.problem.program.sign
    raise (NumericalError if stage.has_dropped_bounds else ModelError)(
        f"{stage.program.label}: no bound on the cost-to-go can be derived, since the objective has no usable "
        f"{'lower' if sign > 0 else 'upper'} limit over all incoming states. Give each State bounds that it can really "
        f"reach, or pass bound=, a number that the discounted total of all later stages is never "
        f"{'below' if sign > 0 else 'above'}"
    )


def _least_cost(graph: Graph, t: int, box: Box) -> float:
    stage = graph.approximation.stages[t].relaxation
    subproblem, least = LagrangianSubproblem(graph, t, stage.afresh(stage.cost_to_go.feasibility_only()), box), np.inf
    for nodes in np.split(np.arange(graph.samples(t)), [1]):  # showing that all are unbounded would be slow
        if len(nodes) and least > -np.inf:
            least = min(least, subproblem.least(graph.nodes[t], nodes, np.zeros((len(nodes), len(box[0])))).min())
    return 0.0 if least == np.inf else float(least)  # training will say why nothing is feasible


def _for_ever(graph: Graph, costs: list[float]) -> list[float]:
    discounts, floors = graph.approximation.problem.discounts, [0.0] * len(costs)
    first = graph.order.repeat_from
    for scale in (1 / (1 - np.prod(discounts[first:])), 1.0):  # one cycle's total gives a floor, and that the others
        for t in reversed(graph.order.leading):
            floors[t] = discounts[t] * (costs[graph.order.after(t)] + floors[graph.order.after(t)])
        floors[first] *= float(scale)
    return floors

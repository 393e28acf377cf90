"""Raising all cuts at once by what further sweeps would surely add. It is MacQueen's bound, sample by sample.

Let T go once round the cycle, and M be the discounted transitions of that round. Decisions do not move the chain, so
T(Q + d) = TQ + Md for constants d. If m rounds raise Q by at least d at every state, then the true value is at least
Q + d + M^m d + M^2m d + ... The least rise over all states takes one priced solve for each cut of Q.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.sddp.cutting import Sums
from pyomo_covariate.sddp.floors import Box
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.priced import PricedStage

_MOST_TERMS = 40
_EVEN_ENOUGH = 1e-3  # of the sum so far, what may be lost by bounding the rest with its least entry


class Mark(NamedTuple):
    """The cuts of stage 0 at one time. Cut `i` is the sum of the terms with `cut == i`, each on one child."""

    owners: IntArray
    intercepts: FloatArray  # before any penalty of the risk measure
    cut: IntArray
    children: IntArray
    shares: FloatArray
    slopes: FloatArray

    @classmethod
    def of(cls, graph: Graph, terms: Sequence[tuple[Sums, FloatArray]]) -> Mark:
        owners, intercepts, slopes, _ = graph.approximation.stages[0].future.optimality.export()
        if not (graph.approximation.is_aggregated[0] and len(owners)):
            return cls(owners, intercepts, np.arange(len(owners)), owners, np.ones(len(owners)), slopes)
        by_slope = {
            slope.tobytes(): (sums.penalties[i], sums.shares[i], own.reshape(*sums.shares.shape, len(slope))[i])
            for sums, own in terms
            for i, slope in enumerate(sums.slopes)
        }
        penalties, shares, own_slopes = zip(*(by_slope[slope.tobytes()] for slope in slopes), strict=True)
        children = graph.links[0].children(0)[0].astype(np.int64)
        cut = np.repeat(np.arange(len(owners)), len(children))
        children, weights, slopes = np.tile(children, len(owners)), np.concatenate(shares), np.vstack(own_slopes)
        used = weights > 0
        return cls(owners, intercepts + penalties, cut[used], children[used], weights[used], slopes[used])


def find_lifts(graph: Graph, mark: Mark, sweeps: int, box: Box) -> list[FloatArray] | None:
    """By stage and sample, what may be added to the cuts, `sweeps` after the mark. It can be negative."""
    rises = _least_rises(graph, mark, box)
    if not np.isfinite(rises).all():
        return None
    chain = _Expectations(graph)
    rounds = sweeps + (graph.order.after(0) == 0)  # with one stage, the priced solves were one more round
    weight = float(np.prod(graph.approximation.problem.discounts)) ** rounds
    total, term = np.zeros(len(rises)), rises
    for _ in range(_MOST_TERMS):
        total, term = total + term, chain.after_rounds(term, rounds)
        if np.ptp(term) / (1 - weight) <= _EVEN_ENOUGH * np.abs(total + term.min() / (1 - weight)).mean():
            break
    return chain.by_stage(chain.after_rounds(total + term + term.min() * weight / (1 - weight), sweeps - 1))


def _least_rises(graph: Graph, mark: Mark, box: Box) -> FloatArray:
    approximation, after = graph.approximation, graph.order.after(0)
    stage, discount = approximation.stages[after], approximation.problem.discounts[0]
    samples = approximation.stages[0].future.samples
    if len(np.unique(mark.owners)) < samples:
        return np.full(samples, -np.inf)
    priced = PricedStage(graph, after, stage.afresh(replace(stage.future, bound=-np.inf)), box)
    least = priced.least(graph.nodes[after], mark.children, mark.slopes / discount)
    rises = np.full(samples, np.inf)
    np.minimum.at(rises, mark.owners, discount * np.bincount(mark.cut, mark.shares * least) - mark.intercepts)
    return rises


class _Expectations:
    """What constants on the cuts of one stage add to those of the stage before. Under risk, only the least is sure."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        futures = [stage.future for stage in graph.approximation.stages]
        self._onward = [
            _matrix(nodes.links, future.samples) for nodes, future in zip(graph.nodes, futures, strict=True)
        ]

    def by_stage(self, amounts: FloatArray) -> list[FloatArray]:
        """After one round from `amounts` on the cuts of stage 0."""
        graph, approximation, found = self._graph, self._graph.approximation, []
        for t in reversed(graph.order.leading):
            after = graph.order.after(t)
            if approximation.is_risk_neutral:
                amounts = (self._onward[after] @ amounts)[graph.nodes[after].links.row_of]
            else:
                amounts = np.full(graph.samples(after), amounts.min())
            if approximation.is_aggregated[t]:
                children, weights = graph.links[t].children(0)
                amounts = np.array([weights @ amounts[children]])
            amounts = approximation.problem.discounts[t] * amounts
            found.append(amounts)
        return found[::-1]

    def after_rounds(self, amounts: FloatArray, rounds: int) -> FloatArray:
        for _ in range(rounds):
            amounts = self.by_stage(amounts)[0]
        return amounts


def _matrix(links: PackedTransitions, samples: int) -> csr_array:
    return csr_array((links.weights, links.samples, links.start), shape=(len(links.start) - 1, samples))

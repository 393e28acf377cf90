"""The Lagrangian dual of a stage's incoming state, by a level bundle method."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.integer.bundle import highest_rise, shortest_moves
from pyomo_covariate.solvers.base import OPTIMAL, Batch, Nodes
from pyomo_covariate.solvers.magnitudes.easing import big_m_entries

_MOST_STEPS = 60
_MOST_RETREATS = 4
_MASTER_EFFORT = 500
_TOLERANCE = 1e-8
_SHORT_SHARE = 0.1  # of the gain so far
_LEVEL = 0.7  # of the way from the best value so far to the model's highest


class DualPoints(NamedTuple):
    value: FloatArray  # of the dual function, from the MIP's dual bound, so a cut from it is always valid
    attained: FloatArray  # by the MIP's solution, whose plane lies over the dual function
    gradient: FloatArray


class PricedStage:
    """The stage when it may buy any incoming state that the stage before could pass on, at given prices."""

    def __init__(self, graph: Graph, t: int) -> None:
        stage, before = graph.approximation.stages[t], graph.approximation.stages[graph.order.before(t)].program
        program, (lowest, highest) = stage.program, graph.approximation.boxes[t]
        self._graph, self._copies = graph, len(program.column_names) + np.arange(len(program.incoming))
        # Cuts are tight at a binary state even if its copy is continuous, and that MIP is far smaller.
        integer = before.integer[before.outgoing] & (highest - lowest >= 2)
        switches = program.matrix_columns[big_m_entries(program, stage.choice.easing.far)]
        for own, low, high, is_integer in zip(program.incoming, lowest, highest, integer, strict=True):
            if own in switches:  # a big-M on a fraction would hold nothing
                program = program.with_domain(own, low, high, integer=True)
            name = f"copy of {program.column_names[own]}"
            program = program.with_columns([name], low, high, integer=bool(is_integer))
            program = program.with_row(name, {int(own): 1.0, len(program.column_names) - 1: -1.0}, 0.0, 0.0)
        prices = graph.nodes[t].data.shape[1] + np.arange(len(self._copies))  # they follow each node's own data
        cost = program.cost.from_data(self._copies, prices, -1.0)
        self._stage = stage.variant(replace(program, cost=cost, incoming=program.incoming[:0]))

    def charge(self, effort: int) -> None:
        self._graph.effort += effort

    def solve(self, batch: Batch, prices: FloatArray) -> DualPoints:
        """NaN where the prices make the stage unbounded."""
        own, node = batch.nodes, batch.node
        nodes = Nodes(
            own.y[node], np.hstack([own.data[node], prices]), PackedTransitions(own.links.row_of[node], *own.links[1:])
        )
        priced = Batch(nodes, np.arange(len(node)), np.zeros((len(node), 0)), batch.workers, with_columns=True)
        found = self._stage.solver.solve(priced)
        self._graph.effort += found.effort
        paid = np.where(found.status == OPTIMAL, (prices * batch.states).sum(axis=1), np.nan)
        gradient = batch.states - found.columns[:, self._copies]
        return DualPoints(found.value + paid, found.cost + found.cost_to_go + paid, gradient)


def solve_duals(
    stage: PricedStage, batch: Batch, values: FloatArray, slopes: FloatArray, ceilings: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Improve valid cuts, all tasks in step. No dual passes its `ceiling`, the stage's cost at the trial state.

    Each task keeps planes over its dual function. Its next prices are the nearest to its best at which all planes
    reach a level.
    """
    known = np.full(len(values), -np.inf) if batch.known is None else batch.known
    best, best_prices, prices = values.copy(), slopes.copy(), slopes.copy()
    negligible, retreats = _TOLERANCE * (1 + np.abs(ceilings)), np.zeros(len(values), np.int64)
    active = np.flatnonzero(ceilings - np.maximum(values, known) > negligible)
    planes = np.zeros((len(active), 0, 1 + slopes.shape[1]))  # by active task and step: a constant, then a gradient
    for step in range(1, _MOST_STEPS + 1):
        if not len(active):
            break
        point = stage.solve(batch.only(active), prices[active])
        better = active[point.value > best[active]]
        best[better], best_prices[better] = point.value[point.value > best[active]], prices[better]
        newest = np.column_stack([point.attained - (point.gradient * prices[active]).sum(axis=1), point.gradient])
        is_outside = np.isnan(point.value)  # of the dual's domain, which only an unbounded state makes possible
        newest[is_outside] = planes[is_outside, -1] if step > 1 else 0.0
        planes = np.concatenate([planes, newest[:, None]], axis=1)
        retreats[active] += is_outside

        centred = planes.copy()
        centred[:, :, 0] += np.einsum("tps,ts->tp", planes[:, :, 1:], best_prices[active]) - best[active, None]
        gaps = highest_rise(centred, (ceilings - best)[active], batch.workers)
        gains = (best - values)[active]
        # A cut that cannot be tight is not worth its last digits.
        is_short = best[active] + gaps < (ceilings - negligible)[active]
        enough = np.maximum(negligible[active], is_short * _SHORT_SHARE * (best - np.maximum(values, known))[active])
        goes_on = (gaps > enough) & (best[active] + gaps > (known + negligible)[active])
        goes_on &= ~is_outside | ((step > 1) & (retreats[active] < _MOST_RETREATS))
        # The model is polyhedral, so once it is nearly right its top is the optimum, and aiming there ends the search.
        rises = np.where((gaps < gains) | (step % 3 == 0), gaps, _LEVEL * gaps) - 0.1 * negligible[active]
        moves, is_moved = (prices - best_prices)[active] / 2, goes_on & ~is_outside
        moves[is_moved] = shortest_moves(centred[is_moved], rises[is_moved], batch.workers)
        prices[active] = best_prices[active] + moves
        goes_on &= np.abs(prices[active]).max(axis=1, initial=0.0) < 1e7 * (1 + np.abs(ceilings[active]))
        stage.charge(_MASTER_EFFORT + len(active) * step)
        active, planes = active[goes_on], planes[goes_on]
    return best, best_prices

"""The Lagrangian subproblem of a stage whose incoming state is free within one cell, and the cuts that it gives."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.sddp.cuts.lagrangian import highest_rise, shortest_moves
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.lower_bounds import Box
from pyomo_covariate.sddp.partitioned.geometry import Geometry
from pyomo_covariate.sddp.partitioned.local_cuts import LocalCuts
from pyomo_covariate.solvers.base import INFEASIBLE, OPTIMAL, Batch, Nodes
from pyomo_covariate.solvers.branching.search import with_cell_rows
from pyomo_covariate.solvers.stage import StageModel

_LEVELS = 0.99, 0.7  # of the way to the highest value that the bundle allows: at first, and later
_CLOSE_ENOUGH = 0.15  # of what a cut had to gain
_PATIENCE = 3  # times the steps, for a cut that has gained next to nothing
_MASTER_EFFORT = 500
_STEEPEST = 1e4  # what a cut may rise across its cell, over what it has to gain


class Contacts(NamedTuple):
    """Where each cut touches its child's cost, and what the child does there."""

    intercepts: FloatArray  # inf if the child is infeasible in all the cell, and -inf if the slope gives no cut
    incoming: FloatArray
    outgoing: FloatArray
    cost_to_go: FloatArray

    def only(self, which: IntArray | BoolArray) -> Contacts:
        return Contacts(*(part[which] for part in self))

    def joined(self, other: Contacts) -> Contacts:
        return Contacts(*map(np.concatenate, zip(self, other, strict=True)))


class CellSubproblem:
    """For the samples of stage `t`. Its values and slopes are multiplied by `discount`, as cuts hold them."""

    def __init__(self, graph: Graph, t: int, stage: StageModel, geometry: Geometry, discount: float) -> None:
        self.graph, self.geometry, self._nodes, self._discount = graph, geometry, graph.nodes[t], discount
        program, width = stage.program, graph.nodes[t].data.shape[1]
        self._incoming = incoming = program.incoming
        self._own_prices = program.cost.at(self._nodes.data)[:, incoming]
        for column, *domain in zip(incoming, *geometry.domain, geometry.is_integer, strict=True):
            program = program.with_domain(column, *domain)
        program = with_cell_rows(program, incoming, geometry.directions, width + len(incoming))
        cost = program.cost.from_data(incoming, width + np.arange(len(incoming)))
        self._stage = stage.variant(replace(program, cost=cost, incoming=incoming[:0]))

    def contacts(self, samples: IntArray, slopes: FloatArray, edges: Box) -> Contacts:
        """The highest intercept with which each slope holds for its sample between its edges."""
        own, count = self._nodes, len(samples)
        data = np.hstack([own.data[samples], self._own_prices[samples] - slopes / self._discount, *edges])
        nodes = Nodes(own.y[samples], data, own.links._replace(row_of=own.links.row_of[samples]))
        batch = Batch(nodes, np.arange(count), np.zeros((count, 0)), self.graph.workers, warm=True, with_columns=True)
        found = self.graph.solve_on(self._stage, batch)
        failed = np.where(found.status == INFEASIBLE, np.inf, -np.inf)
        intercepts = np.where(found.status == OPTIMAL, self._discount * found.value, failed)
        later = np.maximum(found.cost_to_go, self._stage.cost_to_go.floor)
        return Contacts(intercepts, found.columns[:, self._incoming], found.outgoing, later)

    def best_cuts(
        self, tangents: LocalCuts, edges: Box, widths: FloatArray, known: FloatArray, points: FloatArray, steps: int
    ) -> tuple[LocalCuts, Contacts, FloatArray]:
        """By a level bundle method, cuts that pass what is `known` at their trial states; and what none could pass.

        The `tangents` have the child's cost there in place of an intercept. The `points` are, by task, other costs
        that it can have within its edges, each followed by its state. A price is a cut's tilt across its cell.
        """
        directions, workers, ceilings = self.geometry.directions, self.graph.workers, tangents.intercepts

        def planes_of(tasks: IntArray, points: FloatArray) -> FloatArray:
            away = tangents.trials[tasks, None] - points[:, :, 1:]
            heights = points[:, :, :1] + np.einsum("tps,ts->tp", away, tangents.slopes[tasks])[:, :, None]
            return np.concatenate([heights, away @ directions.T / widths[tasks, None]], axis=2)

        active, none = np.arange(tangents.size), np.full(tangents.size, -np.inf)
        planes, best, tops, prices = planes_of(active, points), known.copy(), ceilings.copy(), np.zeros(widths.shape)
        slopes, contacts = tangents.slopes.copy(), Contacts(none, tangents.trials.copy(), tangents.trials.copy(), -none)
        for step in range(_PATIENCE * steps + 1):
            centred = planes.copy()
            centred[:, :, 0] += np.einsum("tps,ts->tp", planes[:, :, 1:], prices[active]) - best[active, None]
            rises = highest_rise(centred, (ceilings - best)[active], workers)
            tops[active] = best[active] + np.nan_to_num(rises)
            enough = _CLOSE_ENOUGH * (ceilings - known)[active]
            has_gained = (best - known)[active] > enough
            goes_on = (rises > enough) & (step < np.where(has_gained, steps, _PATIENCE * steps))
            if not len(active := active[goes_on]):
                break
            level = _LEVELS[step > 0] * rises[goes_on]
            tried = prices[active] + np.nan_to_num(shortest_moves(centred[goes_on], level, workers))
            tried = tried.clip(*np.multiply.outer([-_STEEPEST, _STEEPEST], (ceilings - known)[active, None]))
            tilted = tangents.slopes[active] + (tried / widths[active]) @ directions
            found = self.contacts(tangents.samples[active], tilted, (edges[0][active], edges[1][active]))
            values = found.intercepts + (tilted * tangents.trials[active]).sum(axis=1)
            is_better = values > best[active]
            for ours, theirs in zip((best, prices, slopes, *contacts), (values, tried, tilted, *found), strict=True):
                ours[active[is_better]] = theirs[is_better]
            newest = np.column_stack([found.intercepts + (tilted * found.incoming).sum(axis=1), found.incoming])
            self.graph.effort += _MASTER_EFFORT + 10 * len(active)
            active, newest, planes = (part[np.isfinite(values)] for part in (active, newest, planes[goes_on]))
            planes = np.concatenate([planes, planes_of(active, newest[:, None])], axis=1)
            # What holds a cut down tells where to split, even if the cut is no better.
            is_idle = contacts.intercepts[active] == -np.inf
            contacts.incoming[active[is_idle]] = newest[is_idle, 1:]
        tops = np.where(best - known > _CLOSE_ENOUGH * (ceilings - known), tops, best)
        return tangents._replace(intercepts=contacts.intercepts, slopes=slopes), contacts, tops

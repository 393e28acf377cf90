"""The backward step of one stage: recompute its cuts, add new ones, and split the cells in which those stay loose."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.sddp.lower_bounds import Box
from pyomo_covariate.sddp.partitioned.local_cuts import LocalCuts
from pyomo_covariate.sddp.partitioned.stage_cuts import StageCuts
from pyomo_covariate.sddp.partitioned.subproblem import CellSubproblem
from pyomo_covariate.solvers.base import INFEASIBLE, OPTIMAL
from pyomo_covariate.solvers.branching.search import ranks_within
from pyomo_covariate.solvers.stage import StageModel

_ROUNDS = 3  # of cutting and then splitting
_DUAL_STEPS, _SEPARATING_STEPS = 2, 6
_POINTS = 6  # for each direction, and one more
_JUDGES = 4  # the trials of a cell that choose the direction of its split
_SPENT = 0.6  # of a leaf's residuals, what no cut must be able to remove before it is split
_SLIVER = 0.1  # of a cell's width
_NARROWEST = 1e-6  # in scaled units
_NEGLIGIBLE = 1e-8  # relative


class Requests(NamedTuple):
    """Children that want a cut at a state, each with the probability that it stands for."""

    samples: IntArray
    states: FloatArray
    weights: FloatArray

    def only(self, which: IntArray | BoolArray) -> Requests:
        return Requests(*(part[which] for part in self))  # type: ignore[arg-type]


class _Loose(NamedTuple):
    """Trial states at which the best cut of a leaf falls short."""

    requests: IntArray
    tangents: LocalCuts  # with the slope of the child's cost at the trial state, and that cost as the intercept
    losses: FloatArray  # weight times shortfall
    contacts: FloatArray


class BackwardStep:
    """Improves `cuts` by solving `child`, the stage that they stand for."""

    def __init__(self, cuts: StageCuts, child: StageModel) -> None:
        self.cuts, self._child, self._graph = cuts, child, cuts.graph
        self._after, self._discount = cuts.graph.order.after(cuts.t), cuts.graph.approximation.problem.discounts[cuts.t]
        self._priced = CellSubproblem(self._graph, self._after, child, cuts.geometry, self._discount)

    def recompute(self) -> FloatArray:
        """Give each slope its highest intercept. It returns how much each rose."""
        old = self.cuts.optimality
        contacts = self._priced.contacts(old.samples, old.slopes, self._edges(old.cells))
        found = contacts.intercepts
        self._forbid(old._replace(intercepts=np.ones(old.size), slopes=0 * old.slopes).only(found == np.inf))
        # In a cycle the old cuts may be a guess.
        intercepts = found if self._graph.order.repeats else np.maximum(found, old.intercepts)
        is_kept = np.isfinite(intercepts)
        self.cuts = replace(self.cuts, optimality=old._replace(intercepts=intercepts).only(is_kept))
        self.contacts = contacts.only(is_kept)
        is_known = (found < np.inf) & np.isfinite(old.intercepts)
        return found[is_known] - old.intercepts[is_known]

    def refine(self, requests: Requests, least_loss: float, most_cells: int) -> None:
        """Split the leaves that lose more than `least_loss`. Drop the cuts that are highest nowhere."""
        graph, geometry = self._graph, self.cuts.geometry
        found = graph.solve_on(self._child, graph.batch(self._after, requests.samples, requests.states, warm=True))
        self.cuts = replace(self.cuts, partition=geometry.closed_around(self.cuts.partition, requests.states))
        if (is_infeasible := found.status == INFEASIBLE).any():
            self._cut_off(requests.only(is_infeasible), most_cells)
        values, slopes = self._discount * found.value, self._discount * found.slope
        waiting = np.flatnonzero(found.status == OPTIMAL)
        for step in range(_ROUNDS):
            positions, leaves = self.cuts.partition.leaves_at(requests.states[waiting])
            own = waiting[positions]
            tangents = LocalCuts(leaves, requests.samples[own], values[own], slopes[own], requests.states[own])
            tangents, is_short, known = self._short_of(tangents)
            if not is_short.any():
                break
            own, tangents, known = own[is_short], tangents.only(is_short), known[is_short]
            edges, widths = self._edges(tangents.cells), self._widths(tangents.cells)
            points = self._points_near(tangents, edges, widths)
            new, touching, tops = self._priced.best_cuts(tangents, edges, widths, known, points, _DUAL_STEPS)
            reached = np.where(np.isfinite(new.intercepts), new.at(new.trials), -np.inf)
            self.cuts = replace(self.cuts, optimality=self.cuts.optimality.joined(new.only(reached > known)))
            self.contacts = self.contacts.joined(touching.only(reached > known))
            losses = requests.weights[own] * (tangents.intercepts - tops).clip(0)
            # While cuts still gain much, a split would only spread them thinner.
            before = requests.weights[own] * (tangents.intercepts - known)
            is_spent = np.bincount(tangents.cells, losses - _SPENT * before)[tangents.cells] > 0
            loose = _Loose(own, tangents, losses * is_spent, touching.incoming)
            if step < _ROUNDS - 1:
                waiting = self._split(loose, least_loss, most_cells, self._priced)
        is_kept = self.cuts.undominated()
        self.cuts = replace(self.cuts, optimality=self.cuts.optimality.only(is_kept))
        self.contacts = self.contacts.only(is_kept)

    def _short_of(self, tangents: LocalCuts) -> tuple[LocalCuts, BoolArray, FloatArray]:
        """Which of them the cuts fall short of, and the cuts' values. One with no slope gets that of the cuts."""
        known, rows = self.cuts.index.highest(tangents.cells, tangents.samples, tangents.trials)
        sizes = 1 + np.abs(tangents.intercepts)
        others = np.vstack([self.cuts.optimality.slopes, np.zeros(tangents.slopes.shape[1])])[rows]
        tangents = tangents._replace(slopes=np.where(np.isnan(tangents.slopes), others, tangents.slopes))
        known = np.where(rows < 0, tangents.intercepts - 100 * sizes, known)
        return tangents, tangents.intercepts - known > 3 * _NEGLIGIBLE * sizes, known

    def _points_near(self, tangents: LocalCuts, edges: Box, widths: FloatArray) -> FloatArray:
        """By task, the nearest contacts of its child within its leaf, as a cost and a state. They start its bundle."""
        cuts, contacts, directions = self.cuts.optimality, self.contacts, self.cuts.partition.directions
        points = np.column_stack(
            [contacts.intercepts + (cuts.slopes * contacts.incoming).sum(axis=1), contacts.incoming]
        )
        order = np.argsort(cuts.samples, kind="stable")
        start = np.searchsorted(cuts.samples[order], np.arange(self.cuts.samples + 1))
        tasks, rows, _ = PackedTransitions(tangents.samples, start, order, np.ones(cuts.size)).edges(
            np.arange(tangents.size)
        )
        places = (contacts.incoming @ directions.T)[rows]
        is_inside = ((places >= edges[0][tasks] - 1e-9) & (places <= edges[1][tasks] + 1e-9)).all(axis=1)
        is_inside &= np.isfinite(points[rows, 0])
        tasks, rows, places = tasks[is_inside], rows[is_inside], places[is_inside]
        distances = np.square((places - (tangents.trials @ directions.T)[tasks]) / widths[tasks]).sum(axis=1)
        ranks, count = ranks_within(tasks, distances), _POINTS * (len(directions) + 1)
        near = np.column_stack([tangents.intercepts, tangents.trials])[:, None].repeat(count, axis=1)
        near[tasks[ranks < count], ranks[ranks < count]] = points[rows[ranks < count]]
        return near

    def _cut_off(self, requests: Requests, most_cells: int) -> None:
        """A state outside the hull of its leaf's feasible states gets a cut. One inside is made an edge."""
        for _ in range(_ROUNDS + 2 * len(self.cuts.partition.directions)):
            positions, leaves = self.cuts.partition.leaves_at(requests.states)
            states, ones = requests.states[positions], np.ones(len(leaves))
            start = LocalCuts(leaves, requests.samples[positions], ones, 0 * states, states)
            edges, widths = self._edges(leaves), self._widths(leaves)
            itself = np.column_stack([ones, states])[:, None]
            new, touching, _ = self._free.best_cuts(start, edges, widths, 0 * ones, itself, _SEPARATING_STEPS)
            is_empty, sizes = new.intercepts == np.inf, np.abs(new.slopes).max(axis=1).clip(1e-9)
            new = new._replace(intercepts=new.intercepts / sizes, slopes=new.slopes / sizes[:, None])
            new.intercepts[is_empty], new.slopes[is_empty] = 1.0, 0.0
            is_cut_off = (new.at(states) > _NEGLIGIBLE) & (is_empty | (sizes > 1e-3))
            self._forbid(new.only(is_cut_off))
            loose = _Loose(positions, start, 1.0 * ~is_cut_off, touching.incoming)
            if not len((requests := requests.only(self._split(loose, 0.5, most_cells, self._free))).samples):
                return

    def _split(self, loose: _Loose, least_loss: float, most_cells: int, subproblem: CellSubproblem) -> IntArray:
        """It returns the requests that the new leaves may serve better."""
        partition, geometry, cells = self.cuts.partition, self.cuts.geometry, loose.tangents.cells
        totals = np.bincount(cells, loose.losses, len(partition))
        leaves = np.argsort(-totals, kind="stable")[: max(most_cells - len(partition), 0) // 2]
        leaves = leaves[totals[leaves] > least_loss]
        if not len(leaves):
            return leaves
        (lower, upper), places = (
            geometry.usual_extents(partition, leaves),
            loose.tangents.trials @ geometry.directions.T,
        )
        gains = self._gains(loose, np.isin(cells, leaves) & (ranks_within(cells, -loose.losses) < _JUDGES), subproblem)
        is_wide = upper - lower > np.where(geometry.is_whole, 0.5, _NARROWEST)
        directions = np.where(is_wide, gains[leaves], -1.0).argmax(axis=1)
        at = np.empty(len(leaves))
        for i, (leaf, along) in enumerate(zip(leaves, directions, strict=True)):
            low, high, own = lower[i, along], upper[i, along], cells == leaf
            middle = _weighted_median(places[own, along], loose.losses[own])
            margin = max(_SLIVER * (high - low), 0.5 * geometry.is_whole[along])
            at[i] = (
                middle
                if low + margin <= middle <= high - margin
                else np.clip(middle, low + 0.25 * (high - low), high - 0.25 * (high - low))
            )
        is_split = is_wide.any(axis=1)
        partition = geometry.split(partition, leaves[is_split], directions[is_split], at[is_split])
        self.cuts = replace(self.cuts, partition=partition)
        typical = totals[cells] / np.bincount(cells)[cells]
        return np.unique(loose.requests[np.isin(cells, leaves[is_split]) & (loose.losses > 0.25 * typical)])

    def _gains(self, loose: _Loose, judges: BoolArray, subproblem: CellSubproblem) -> FloatArray:
        """By cell and direction, what the tangents would gain if the cell had no width there: strong branching."""
        directions, tangents = self.cuts.partition.directions, loose.tangents.only(judges)
        gains, count = np.zeros((len(self.cuts.partition), len(directions))), len(directions)
        if count == 1:
            return gains
        places = tangents.trials @ directions.T
        lower, upper = (np.tile(edge, (count + 1, 1, 1)) for edge in self._edges(tangents.cells))
        for along in range(count):
            lower[along, :, along] = upper[along, :, along] = places[:, along]
        edges = lower.reshape(-1, count), upper.reshape(-1, count)
        found = subproblem.contacts(
            np.tile(tangents.samples, count + 1), np.tile(tangents.slopes, (count + 1, 1)), edges
        )
        reached = found.intercepts.reshape(count + 1, -1) + (tangents.slopes * tangents.trials).sum(axis=1)
        shortfalls = (tangents.intercepts - reached).clip(0, 1e100)
        shares = 1 - shortfalls[:-1].T / shortfalls[-1, :, None].clip(1e-100)
        # Where no direction helps alone, that in which the cut touches farthest away comes first.
        widths = self._widths(tangents.cells)
        distances = np.nan_to_num(np.abs(loose.contacts[judges] @ directions.T - places) / widths).clip(max=1)
        sizes = widths / self._widths(np.zeros(1, np.int64))
        np.add.at(gains, tangents.cells, loose.losses[judges, None] * (shares.clip(0) + 0.1 * distances + 0.1 * sizes))
        return gains

    @cached_property
    def _free(self) -> CellSubproblem:
        child = self._child
        stage = StageModel(child.program.without_cost(), child.cost_to_go.feasibility_only(), child.choice)
        return CellSubproblem(self._graph, self._after, stage, self.cuts.geometry, 1.0)

    def _forbid(self, cuts: LocalCuts) -> None:
        if cuts.size:
            new = self.cuts.feasibility.joined(cuts._replace(samples=cuts.samples * (not self.cuts.is_summed)))
            first = np.unique(np.column_stack(new[:4]).round(10), axis=0, return_index=True)[1]
            self.cuts = replace(self.cuts, feasibility=new.only(np.sort(first)))

    def _edges(self, cells: IntArray) -> Box:
        return self.cuts.partition.lower[cells], self.cuts.partition.upper[cells]

    def _widths(self, cells: IntArray) -> FloatArray:
        lower, upper = self.cuts.geometry.usual_extents(self.cuts.partition, cells)
        return np.maximum(upper - lower, np.where(self.cuts.geometry.is_whole, 1.0, _NARROWEST))


def _weighted_median(values: FloatArray, weights: FloatArray) -> float:
    order = np.argsort(values, kind="stable")
    return float(values[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2 * (1 - 1e-12))]])

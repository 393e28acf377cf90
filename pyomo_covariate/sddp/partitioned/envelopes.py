"""Cuts for the cells that have halves, from those of the leaves. They lie under both halves, and so bound a search."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import Coefficients, StageProgram
from pyomo_covariate.core.partition import Partition
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.sddp.lower_bounds import Box
from pyomo_covariate.sddp.partitioned.local_cuts import CutIndex, LocalCuts
from pyomo_covariate.solvers.base import INFEASIBLE, OPTIMAL, Batch, Nodes
from pyomo_covariate.solvers.branching.search import ranks_within, with_cell_rows
from pyomo_covariate.solvers.dense.solver import DenseSolver

_MOST_CUTS = 12  # for one sample in one cell
_LEVEL_EFFORT = 2000


class Envelopes:
    """Works up from the leaves. Each cut of a half is lowered until it holds in the other half, or else tilted."""

    def __init__(self, like: StageProgram, partition: Partition, domain: Box, samples: int, workers: Workers) -> None:
        self._partition, self._samples, self._workers, self.effort = partition, samples, workers, 0
        states = np.arange(len(domain[0]))
        self._program = with_cell_rows(_priced_states(like, domain), states, partition.directions, len(states))

    def above(self, leaf_cuts: LocalCuts) -> LocalCuts:
        """The leaves' cuts, and those of all other cells."""
        cuts = leaf_cuts
        for level in reversed(self._partition.levels[1:]):
            cuts = cuts.joined(self._of_parents(level, cuts))
        return cuts

    def _of_parents(self, level: IntArray, cuts: LocalCuts) -> LocalCuts:
        partition, samples, position = self._partition, self._samples, np.full(len(self._partition), -1)
        position[level] = np.arange(len(level))
        cuts = cuts._replace(cells=position[cuts.cells]).only(position[cuts.cells] >= 0)
        if not cuts.size:
            return cuts
        halves = CostToGo.empty(len(level) * samples, cuts.slopes.shape[1], -np.inf)
        cuts.fill(halves.optimality, samples)
        solver, self.effort = DenseSolver(self._program, halves, 0), self.effort + _LEVEL_EFFORT
        parents = np.argsort(partition.halves)[-(len(partition) // 2) :][(level[::2] - 1) // 2]

        cuts = cuts.only(thinned(cuts.cells * samples + cuts.samples, _MOST_CUTS))
        least, there = self._least(solver, level, cuts.cells ^ 1, cuts)
        lowered = cuts._replace(intercepts=np.minimum(cuts.intercepts, least))
        # The tilted cut passes through its own trial state, and through the point that lowered it.
        along = partition.directions[partition.split_directions[parents[cuts.cells // 2]]]
        run, drop = np.einsum("ij,ij->i", along, there - cuts.trials), cuts.intercepts - least
        tilts = np.flatnonzero(np.isfinite(drop) & (drop > 1e-9) & (np.abs(run) > 1e-6))
        tilted = cuts.only(tilts)
        tilted = tilted._replace(slopes=tilted.slopes - along[tilts] * (drop[tilts] / run[tilts])[:, None])
        both = self._least(solver, level, np.append(tilted.cells, tilted.cells ^ 1), tilted.joined(tilted))[0]
        found = lowered.joined(tilted._replace(intercepts=both.reshape(2, -1).min(axis=0)))
        found = found._replace(cells=parents[found.cells // 2]).only(np.isfinite(found.intercepts))
        useful = CutIndex(found, samples).highest(found.cells, found.samples, found.trials)[1]
        return found.only(np.unique(useful))

    def _least(
        self, solver: DenseSolver, level: IntArray, halves: IntArray, cuts: LocalCuts
    ) -> tuple[FloatArray, FloatArray]:
        """The highest intercept with which each slope lies under the cuts of its half, and the state that tells it."""
        count, cells = len(halves), level[halves]
        data = np.hstack([-cuts.slopes, self._partition.lower[cells], self._partition.upper[cells]])
        owners: Any = (halves * self._samples + cuts.samples).astype(np.int32)
        links = PackedTransitions(np.arange(count), np.arange(count + 1), owners, np.ones(count))
        found = solver.solve(Batch(Nodes(data, data, links), np.arange(count), np.zeros((count, 0)), self._workers))
        self.effort += found.effort + count
        failed = np.where(found.status == INFEASIBLE, np.inf, -np.inf)
        return np.where((found.status == OPTIMAL) & (found.cost_to_go > -np.inf), found.value, failed), found.outgoing


def thinned(groups: IntArray, most: IntArray | int) -> IntArray:
    """At most so many of each group, evenly."""
    ranks, sizes = ranks_within(groups, np.zeros(len(groups))), np.bincount(groups)[groups]
    return np.flatnonzero(ranks * most // sizes != (ranks - 1) * most // sizes)


def _priced_states(like: StageProgram, domain: Box) -> StageProgram:
    """A stage that only passes on states of its choice, at the prices with which its data begin."""
    states, none = np.arange(len(domain[0])), Coefficients(np.zeros(0))
    return replace(
        like.without_cost(),
        column_names=("",) * len(states),
        row_names=(),
        incoming=states[:0],
        outgoing=states,
        integer=np.zeros(len(states), bool),
        is_decision=np.zeros(len(states), bool),
        cost=Coefficients(np.zeros(len(states))).from_data(states, states),
        lower=Coefficients(domain[0]),
        upper=Coefficients(domain[1]),
        row_lower=none,
        row_upper=none,
        matrix=none,
        matrix_rows=states[:0],
        matrix_columns=states[:0],
    )

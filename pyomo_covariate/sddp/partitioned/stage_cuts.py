"""All that training knows of one stage's cost-to-go, and turning it into the form that the solvers take."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.partition import Partition
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.sddp.checks.coverage import spread
from pyomo_covariate.sddp.cuts.benders import summed
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.partitioned.envelopes import Envelopes
from pyomo_covariate.sddp.partitioned.geometry import Geometry
from pyomo_covariate.sddp.partitioned.local_cuts import CutIndex, LocalCuts
from pyomo_covariate.solvers.branching.cost_to_go import PartitionedCostToGo
from pyomo_covariate.solvers.stage import StageModel

_KEPT_VISITS = 200
_LOOKUP_EFFORT = 0.5


def children_of(graph: Graph, t: int) -> IntArray:
    """The samples after stage `t` that can have weight."""
    if graph.approximation.is_single_cut[t]:
        return graph.links[t].children(0)[0].astype(np.int64)
    return np.arange(graph.samples(graph.order.after(t)))


@dataclass(frozen=True)
class StageCuts:
    """The cuts that stage `t` looks ahead to. Each child has its own, also where the weights never change.

    A cut stays in the cell that it was made for when that is split. So a child gets cuts in small cells only where its
    own cost jumps or bends, and one solve serves many leaves elsewhere.
    """

    graph: Graph
    t: int
    geometry: Geometry
    partition: Partition
    optimality: LocalCuts
    feasibility: LocalCuts  # by the samples of the stage's `CostToGo`
    visited: FloatArray  # some states that the policy has passed on

    @property
    def samples(self) -> int:
        return self.graph.samples(self.graph.order.after(self.t))

    @property
    def is_summed(self) -> bool:
        return self.graph.approximation.is_single_cut[self.t]

    @property
    def children(self) -> IntArray:
        return children_of(self.graph, self.t)

    @cached_property
    def index(self) -> CutIndex:
        return CutIndex(self.optimality, self.samples, self.partition)

    def having_visited(self, states: FloatArray, keeps_all: bool = False) -> StageCuts:
        """It keeps some of these, and as many earlier ones. Only summed cuts need them."""
        if not self.is_summed:
            return self
        states = np.unique(states[np.isfinite(states).all(axis=1)].round(9), axis=0)
        most = max(_KEPT_VISITS, 4 * len(states) * keeps_all)
        states = np.vstack([states[spread(len(states), most)], self.visited])
        first = np.sort(np.unique(states, axis=0, return_index=True)[1])
        return replace(self, visited=states[first[: max(2 * most, len(self.visited))]])

    def undominated(self) -> BoolArray:
        """The cuts that are highest at a trial state, or at one of a few states in some leaf."""
        is_kept = self._is_floor.copy()
        rows = self._highest_of_own[1]
        is_kept[rows[rows >= 0]] = True
        rows = self.leaf_cuts[1].indices if self.is_summed else self._highest_of_all(*self._spread(3))[1]
        is_kept[rows[rows >= 0]] = True
        return is_kept

    @cached_property
    def leaf_cuts(self) -> tuple[LocalCuts, csr_array]:
        """By the samples of the stage's `CostToGo`; and the weight of each child's cut in each of them."""
        cuts, count = self.optimality, self.optimality.size
        leaves, states = self._spread(2 + 3 * len(self.partition.directions))
        if self.is_summed:
            others = np.unique(np.vstack([cuts.trials, self.visited]), axis=0)
            positions, holding = self.partition.leaves_at(others)
            return self._summed(np.append(leaves, holding), np.vstack([states, others[positions]]))
        rows = self._highest_of_all(leaves, states)[1]
        own_leaves, own_rows, own_states = self._highest_of_own
        leaves = np.append(own_leaves, leaves.repeat(self.samples))
        rows, states = np.append(own_rows, rows), np.vstack([own_states, states.repeat(self.samples, axis=0)])
        first = np.unique(leaves * (count + 1) + rows, return_index=True)[1]
        first = first[rows[first] >= 0]
        found = cuts.only(rows[first])._replace(cells=leaves[first], trials=states[first])
        return found, eye_array(count, format="csr")[rows[first]]

    def as_stage(self) -> StageModel:
        graph, partition, stage = self.graph, self.partition, self.graph.approximation.stages[self.t]
        convex, samples = stage.cost_to_go, stage.cost_to_go.samples
        envelopes = Envelopes(stage.program, partition, self.geometry.domain, samples, graph.workers)
        cuts = envelopes.above(self.leaf_cuts[0])
        graph.effort += envelopes.effort
        by_cell = CostToGo.empty(len(partition) * samples, cuts.slopes.shape[1], -np.inf)
        if graph.order.repeats:  # MacQueen's shift needs a floor that moves with the cuts
            flat = self.optimality.intercepts[self._is_floor]
            by_cell.bound = float(flat.min()) if len(flat) else convex.floor
        else:
            by_cell = replace(
                CostToGo.empty(by_cell.samples, cuts.slopes.shape[1], convex.optimality.cuts.floor), bound=convex.bound
            )
            # Far out, only the linear cuts are sure to keep the stage bounded.
            is_open = ~self.geometry.is_bounded(partition, np.arange(len(partition))) & (convex.floor == -np.inf)
            linear = LocalCuts.of_pool(convex.optimality, samples)
            cuts = cuts.joined(*(linear._replace(cells=linear.cells + cell) for cell in np.flatnonzero(is_open)))
        cuts.fill(by_cell.optimality, samples)
        self.feasibility.handed_down(partition).fill(by_cell.feasibility, samples)
        return stage.afresh(PartitionedCostToGo.over(convex, partition, by_cell))

    @property
    def _is_floor(self) -> BoolArray:
        return (self.optimality.cells == 0) & ~self.optimality.slopes.any(axis=1) & self.graph.order.repeats

    def _spread(self, count: int) -> tuple[IntArray, FloatArray]:
        leaves = self.partition.leaves
        return leaves.repeat(count), self.geometry.spread_over(self.partition, leaves, count)

    @cached_property
    def _highest_of_own(self) -> tuple[IntArray, IntArray, FloatArray]:
        """For each cut's trial state in each leaf that holds it: that leaf, its sample's highest cut, and the state."""
        positions, leaves = self.partition.leaves_at(self.optimality.trials)
        states = self.optimality.trials[positions]
        return leaves, self.index.highest(leaves, self.optimality.samples[positions], states)[1], states

    def _highest_of_all(self, leaves: IntArray, states: FloatArray) -> tuple[FloatArray, IntArray]:
        """By state and then child."""
        children = self.children
        self.graph.effort += int(_LOOKUP_EFFORT * len(leaves) * len(children))
        return self.index.highest(
            leaves.repeat(len(children)), np.tile(children, len(leaves)), states.repeat(len(children), axis=0)
        )

    def _summed(self, leaves: IntArray, states: FloatArray) -> tuple[LocalCuts, csr_array]:
        children, weights = self.graph.links[self.t].children(0)
        values, rows = self._highest_of_all(leaves, states)
        values, rows = values.reshape(len(leaves), -1), rows.reshape(len(leaves), -1)
        first = np.sort(np.unique(np.column_stack([leaves, rows]), axis=0, return_index=True)[1])
        first = first[(rows[first] >= 0).all(axis=1)]
        rows, states, risk = rows[first].ravel(), states[first], self.graph.approximation.risk[self.t]
        sums = summed(risk, children, weights, (values[first], self.optimality.slopes[rows]))
        intercepts = sums.values - (sums.slopes * states).sum(axis=1)
        starts = len(children) * np.arange(len(first) + 1)
        terms = csr_array((sums.shares.ravel(), rows, starts), shape=(len(first), self.optimality.size))
        return LocalCuts(leaves[first], 0 * first, intercepts, sums.slopes, states), terms

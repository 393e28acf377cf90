"""A cost-to-go that is convex only within each cell of a partition."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.partition import CellCuts, Partition
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.cuts.transitions import PackedTransitions


@dataclass(kw_only=True)
class PartitionedCostToGo(CostToGo):
    """Its own pools hold the linear cuts of a convex bound, but a stage is solved with the cuts `by_cell`.

    There, sample `j` of cell `k` is sample `k * samples + j`.
    """

    partition: Partition
    by_cell: CostToGo
    offsets: FloatArray | None = None  # by sample, added to `directions @ state`; a node takes its first child's

    @classmethod
    def over(
        cls, convex: CostToGo, partition: Partition, by_cell: CostToGo, offsets: FloatArray | None = None
    ) -> PartitionedCostToGo:
        by_cell.risk = convex.risk._replace(outcomes=np.tile(convex.risk.outcomes, (len(partition), 1)))
        by_cell.farthest = convex.farthest
        return cls(**_convex_fields(convex), partition=partition, by_cell=by_cell, offsets=offsets)

    @property
    def convex(self) -> CostToGo:
        return CostToGo(**_convex_fields(self))

    @property
    def floor(self) -> float:
        return self.by_cell.floor

    def feasibility_only(self) -> PartitionedCostToGo:
        return self.over(self.convex.feasibility_only(), self.partition, self.by_cell.feasibility_only(), self.offsets)

    def raised(self, amount: float) -> PartitionedCostToGo:
        """Only the cuts by cell are."""
        old = self.by_cell
        pool = old.optimality.raised(np.full(old.samples, amount))
        return replace(self, by_cell=replace(old, optimality=pool, bound=old.bound + amount))

    def export(self, state_units: FloatArray, cost_unit: float) -> CellCuts:
        """With the samples as nodes, and without the floor."""
        tables: list[Any] = []
        for pool, unit in ((self.by_cell.optimality, cost_unit), (self.by_cell.feasibility, 1.0)):
            owners, intercepts, slopes, _ = pool.export()
            tables += [np.column_stack([intercepts, slopes / state_units]) * unit, owners]
        directions = self.partition.directions / state_units
        offsets = np.zeros((self.samples, len(directions))) if self.offsets is None else self.offsets
        return CellCuts(replace(self.partition, directions=directions), offsets, *tables)

    def links_in(self, cells: IntArray, links: PackedTransitions, nodes: IntArray) -> PackedTransitions:
        """From each node to its children's cuts in its cell."""
        if self.samples == 1:
            count = len(self.partition)
            return PackedTransitions(cells, np.arange(count + 1), np.arange(count, dtype=np.int32), np.ones(count))
        parents, samples, weights = links.edges(nodes)
        start = np.searchsorted(parents, np.arange(len(nodes) + 1))
        owners: Any = (cells[parents] * self.samples + samples).astype(np.int32)
        return PackedTransitions(np.arange(len(nodes)), start, owners, weights)

    def offsets_of(self, links: PackedTransitions, nodes: IntArray) -> FloatArray | float:
        return 0.0 if self.offsets is None else self.offsets[links.samples[links.start[links.row_of[nodes]]]]

    def cuts_at(
        self, links: PackedTransitions, node: int, state: FloatArray
    ) -> tuple[float, FloatArray, float, FloatArray]:
        """Those of the cheapest leaf in which the state is feasible."""
        leaves = self.partition.leaves_at(state[None], self.offsets_of(links, np.array([node])))[1]
        own = self.links_in(leaves, links, np.full(len(leaves), node))
        found = [self.by_cell.cuts_at(own, i, state) for i in range(len(leaves))]
        return min(found, key=lambda cuts: (cuts[2], cuts[0]))


def _convex_fields(cost_to_go: CostToGo) -> dict[str, Any]:
    return {field.name: getattr(cost_to_go, field.name) for field in fields(CostToGo)}

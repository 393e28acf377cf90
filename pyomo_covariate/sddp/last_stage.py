"""An end value as the last stage sees it: its nodes are children, weighed by how like the last outcome they are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import EndValue, MultistageProgram
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.core.partition import CellCuts
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.solvers.branching.cost_to_go import PartitionedCostToGo


def end_cost_to_go(end: EndValue, origin: FloatArray, rates: FloatArray, cost_unit: float) -> CostToGo:
    """For working states that stand for the user's `origin + states @ rates`."""
    floors = np.full(len(end.shares), -np.inf)
    is_flat = ~end.optimality[:, 1:].any(axis=1)
    np.maximum.at(floors, end.optimality_nodes[is_flat], end.optimality[is_flat, 0])
    convex = CostToGo.empty(len(floors), len(rates), floors.min() / cost_unit)
    _fill(convex, end[:4], origin, rates, cost_unit)
    return convex if end.cells is None else with_cells(convex, end.cells, origin, rates, cost_unit)


def with_cells(
    convex: CostToGo,
    cells: CellCuts,
    origin: FloatArray,
    rates: FloatArray,
    cost_unit: float,
    trials: FloatArray | None = None,
) -> PartitionedCostToGo:
    """`trials` are the working states of the optimality cuts, at which they are summed for an end value or a MIP."""
    directions = cells.partition.directions
    by_cell = CostToGo.empty(len(cells.partition) * len(cells.offsets), len(rates), convex.optimality.cuts.floor)
    _fill(by_cell, cells[2:], origin, rates, cost_unit, trials)
    working = directions @ rates.T
    sizes = 2 ** np.round(np.log2(np.abs(working).max(axis=1).clip(min=~working.any(axis=1))))
    old = cells.partition
    partition = replace(old, directions=working / sizes[:, None], lower=old.lower / sizes, upper=old.upper / sizes)
    return PartitionedCostToGo.over(convex, partition, by_cell, (cells.offsets + directions @ origin) / sizes)


def _fill(
    cost_to_go: CostToGo,
    tables: Sequence[Any],
    origin: FloatArray,
    rates: FloatArray,
    cost_unit: float,
    trials: FloatArray | None = None,
) -> None:
    """From the optimality cuts and their owners, and the same for feasibility."""
    for pool, cuts, owners, unit, states in (
        (cost_to_go.optimality, tables[0], tables[1], cost_unit, trials),
        (cost_to_go.feasibility, tables[2], tables[3], 1.0, None),
    ):
        if len(cuts):
            intercepts, slopes = (cuts[:, 0] + cuts[:, 1:] @ origin) / unit, cuts[:, 1:] @ rates.T / unit
            pool.restore(owners, intercepts, slopes, np.zeros(slopes.shape) if states is None else states)


def end_weights(program: MultistageProgram, y: FloatArray | None) -> Transitions | None:
    """For each row of the last stage's `y`; with none, those of the long run. None if there is only one node."""
    if (end := program.end) is None or len(end.shares) == 1:
        return None
    weights = end.shares[None]
    if y is not None:
        distances = np.zeros((len(y), len(end.shares)))
        entries = y[:, np.argsort(program.stages[-1].uncertain_names)].T
        for own, others, scale in zip(entries, end.outcomes.T, end.scales, strict=True):
            distances += np.square(scale * (own[:, None] - others))
        reach = np.sort(distances, axis=1)[:, end.neighbours - 1 : end.neighbours]
        weights = weights * (distances <= reach * (1 + 1e-9))
    if end.cells is not None and np.ptp(end.cells.offsets, axis=0).any():  # the nodes' cells differ, so take one
        weights = np.eye(len(end.shares))[weights.argmax(axis=1) if y is None else distances.argmin(axis=1)]
    return Transitions(csr_array(weights / weights.sum(axis=1, keepdims=True)), np.arange(len(weights)))

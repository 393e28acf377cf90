"""An end value as the last stage sees it: its nodes are children, weighed by how like the last outcome they are."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import EndValue, MultistageProgram
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.cuts.cost_to_go import CostToGo


def end_cost_to_go(end: EndValue, origin: FloatArray, rates: FloatArray, cost_unit: float) -> CostToGo:
    """For working states that stand for the user's `origin + states @ rates`."""
    floors = np.full(len(end.shares), -np.inf)
    is_flat = ~end.optimality[:, 1:].any(axis=1)
    np.maximum.at(floors, end.optimality_nodes[is_flat], end.optimality[is_flat, 0])
    cost_to_go = CostToGo.empty(len(floors), len(rates), floors.min() / cost_unit)
    for pool, nodes, cuts, unit in (
        (cost_to_go.optimality, end.optimality_nodes, end.optimality, cost_unit),
        (cost_to_go.feasibility, end.feasibility_nodes, end.feasibility, 1.0),
    ):
        if len(cuts):
            intercepts, slopes = (cuts[:, 0] + cuts[:, 1:] @ origin) / unit, cuts[:, 1:] @ rates.T / unit
            pool.restore(nodes, intercepts, slopes, np.zeros(slopes.shape))
    return cost_to_go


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
    return Transitions(csr_array(weights / weights.sum(axis=1, keepdims=True)), np.arange(len(weights)))

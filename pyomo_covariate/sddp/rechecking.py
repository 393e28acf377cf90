"""Cuts from a file that cannot show which model they were made for."""

from __future__ import annotations

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.cuts.reweighting import adjusted
from pyomo_covariate.sddp.approximation import Approximation, CutTable
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.passes import Passes
from pyomo_covariate.solvers.base import OPTIMAL

_TOLERANCE = 1e-5  # relative, and well above that of any solver
_TESTS_PER_SAMPLE = 4
_ROUNDS = 3  # a solve that only feeds a cut stops short of the full gain


def remake_cuts(passes: Passes, t: int, tables: tuple[CutTable, CutTable]) -> None:
    """Make cuts for stage `t` where the given ones were made. They are valid whatever model those were for."""
    samples = np.concatenate([table.samples for table in tables]).astype(np.int64)
    states = np.vstack([table.trial_states for table in tables]) / passes.graph.approximation.units.states
    for _ in range(_ROUNDS if len(samples) else 0):
        before = passes.cuts_added
        passes.cut_at(t, samples, states)
        if passes.cuts_added == before:
            break


def fits_last_stage(approximation: Approximation) -> bool:
    """Whether the cuts on the last stage meet its cost at their trial states, or stay under it if it is no LP.

    No earlier stage has such a test: its cuts rest on later ones, which have since been added to and pruned.
    """
    t = approximation.problem.horizon - 1
    table = approximation.export_cuts(t)[0]
    rank = np.arange(len(table.samples)) - np.searchsorted(table.samples, table.samples)  # among its sample's cuts
    table = CutTable._make(column[rank < _TESTS_PER_SAMPLE] for column in table)
    if not len(table.samples):
        return True
    units = approximation.units
    terms = np.column_stack([table.intercepts, table.slopes * table.trial_states]) / units.cost
    costs = _costs(Graph(approximation, None, Workers()), t, table.samples, table.trial_states / units.states)
    excess = (terms.sum(axis=1) - costs) / (1 + np.abs(terms).sum(axis=1))
    last = approximation.stages[t + 1].program
    is_tight = not (last.integer.any() or len(last.quadratic.base) or last.nonlinear)
    return not ((np.abs(excess) if is_tight else excess) > _TOLERANCE).any()


def _costs(graph: Graph, t: int, samples: IntArray, states: FloatArray) -> FloatArray:
    """What each cut of stage `t` bounds, at its state. It is NaN where a child has no optimum."""

    def solved(children: IntArray, states: FloatArray) -> FloatArray:
        batch = graph.batch(t + 1, children.astype(np.int64), np.ascontiguousarray(states), warm=False)
        solutions = graph.solve_on(graph.approximation.stages[t + 1], batch)
        return np.where(solutions.status == OPTIMAL, solutions.cost, np.nan)

    if not graph.approximation.is_aggregated[t]:
        return solved(samples, states)
    children, weights = graph.links[t].children(0)
    costs = np.full(len(states), np.nan)
    for i, state in enumerate(states):
        if np.isfinite(own := solved(children, np.tile(state, (len(children), 1)))).all():
            shares, penalty = adjusted(graph.approximation.risk[t], children, weights, own)
            costs[i] = shares @ own - penalty
    return costs

"""The cut families of the paper's Appendix B that are stronger than Benders cuts."""

from __future__ import annotations

import numpy as np

from pyomo_covariate.sddp.benders import Cuts, Family, Solves, benders
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.integer.lagrangian import solve_duals
from pyomo_covariate.solvers.base import INFEASIBLE


def has_binary_states(graph: Graph, t: int) -> bool:
    """Whether all that stage `t` can receive is 0 or 1."""
    before, (lowest, highest) = graph.approximation.stages[graph.order.before(t)].program, graph.approximation.boxes[t]
    return bool((before.integer[before.outgoing] & (lowest > -1) & (highest < 2)).all())


def strengthened(solves: Solves) -> Cuts:
    """The Benders slope, with the highest intercept that is valid for the integer stage."""
    values, slopes = benders(solves)
    tasks, values = np.flatnonzero(np.isfinite(values)), values.copy()
    values[tasks] = np.fmax(values[tasks], solves.children.priced.solve(solves.batch.only(tasks), slopes[tasks]).value)
    return values, slopes


def lagrangian(solves: Solves) -> Cuts:
    """From the Lagrangian dual of the state's copy. It is tight at binary states."""
    values, slopes = (array.copy() for array in benders(solves))
    tasks = np.flatnonzero(np.isfinite(values) & np.isfinite(solves.integer.value))
    ceilings = (solves.integer.cost + solves.integer.cost_to_go)[tasks]
    values[tasks], slopes[tasks] = solve_duals(
        solves.children.priced, solves.batch.only(tasks), values[tasks], slopes[tasks], ceilings
    )
    return values, slopes


def integer(solves: Solves) -> Cuts | None:
    """`value - (value - least) * Hamming distance`: tight at its own binary state, and of no use at any other."""
    if not has_binary_states(solves.children.graph, solves.children.t):
        return None
    relaxed_values, slopes = benders(solves)
    away = 1 - 2 * solves.batch.states  # what flipping each bit adds to it
    graph = solves.children.graph
    before = graph.order.before(solves.children.t)
    floor = graph.approximation.stages[before].future.optimality.cuts.floor
    floor /= graph.approximation.problem.discounts[before]
    least = np.maximum(relaxed_values + np.minimum(slopes * away, 0.0).sum(axis=1), floor)
    values = np.where(solves.integer.status == INFEASIBLE, least, np.maximum(solves.integer.value, least))
    return values, -(values - least)[:, None] * away


FAMILIES: dict[str, Family] = {family.__name__: family for family in (benders, strengthened, lagrangian, integer)}

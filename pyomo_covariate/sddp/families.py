"""The cut families of the paper's Appendix B. Each gives, per task, a cut's value at the trial state and its slope."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.lagrangian import PricedStage, solve_duals
from pyomo_covariate.solvers.base import INFEASIBLE, Batch, Solutions
from pyomo_covariate.solvers.stage import Distances, StageModel

Cuts = tuple[FloatArray, FloatArray]  # a value of NaN means no cut


def has_binary_states(graph: Graph, t: int) -> bool:
    """Whether all that stage `t` can receive is 0 or 1."""
    before, (lowest, highest) = graph.approximation.stages[t - 1].program, graph.approximation.boxes[t]
    return bool((before.integer[before.outgoing] & (lowest > -1) & (highest < 2)).all())


@dataclass
class Children:
    """The samples of stage `t`, as the backward pass sees them."""

    graph: Graph
    t: int
    solve: Callable[[int, StageModel, Batch], Solutions]

    @cached_property
    def priced(self) -> PricedStage:
        return PricedStage(self.graph, self.t)

    def at(self, batch: Batch) -> Solves:
        return Solves(self, self.graph.approximation.stages[self.t], batch)


@dataclass
class Solves:
    """The solves of one batch, each made once and only if a family asks."""

    children: Children
    stage: StageModel
    batch: Batch

    @cached_property
    def relaxed(self) -> Solutions:
        batch = replace(self.batch, known=None) if self.stage.is_integer else self.batch
        return self.children.solve(self.children.t, self.stage.relaxation, batch)

    @cached_property
    def integer(self) -> Solutions:
        return self.children.solve(self.children.t, self.stage, replace(self.batch, known=None))

    @cached_property
    def distances(self) -> Distances:
        """Of the tasks whose relaxation is infeasible."""
        return self.stage.distances(self.batch.only(self.relaxed.status == INFEASIBLE))


Family = Callable[[Solves], Cuts | None]


def benders(solves: Solves) -> Cuts:
    """From the LP relaxation, value and all. It is tight only for a continuous stage."""
    relaxed, batch = solves.relaxed, solves.batch
    if not relaxed.status.any():
        return relaxed.value, relaxed.slope
    # At an infeasible state, the cut at the nearest feasible one serves.
    values, slopes, nearest = relaxed.value.copy(), relaxed.slope.copy(), solves.distances.nearest
    reachable = np.isfinite(solves.distances.length)
    tasks = np.flatnonzero(relaxed.status == INFEASIBLE)[reachable]
    moved = replace(batch.only(tasks), states=nearest[reachable], known=None)
    there = solves.children.solve(solves.children.t, solves.stage.relaxation, moved)
    values[tasks] = there.value + (there.slope * (batch.states[tasks] - moved.states)).sum(axis=1)
    slopes[tasks] = there.slope
    return values, slopes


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
    floor = solves.children.graph.approximation.stages[solves.children.t - 1].future.optimality.cuts.floor
    least = np.maximum(relaxed_values + np.minimum(slopes * away, 0.0).sum(axis=1), floor)
    values = np.where(solves.integer.status == INFEASIBLE, least, np.maximum(solves.integer.value, least))
    return values, -(values - least)[:, None] * away


FAMILIES: dict[str, Family] = {family.__name__: family for family in (benders, strengthened, lagrangian, integer)}

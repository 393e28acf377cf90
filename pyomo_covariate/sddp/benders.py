"""The solves that a backward pass makes, and the cuts from their duals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.priced import PricedStage
from pyomo_covariate.solvers.base import INFEASIBLE, Batch, Solutions
from pyomo_covariate.solvers.stage import Distances, StageModel

Cuts = tuple[FloatArray, FloatArray]  # per task, the value at the trial state and the slope; NaN means no cut


@dataclass
class Children:
    """The samples of stage `t`, as the backward pass sees them."""

    graph: Graph
    t: int
    stage: StageModel
    solve: Callable[[int, StageModel, Batch], Solutions]

    @cached_property
    def priced(self) -> PricedStage:
        return PricedStage(self.graph, self.t, self.stage)

    def at(self, batch: Batch) -> Solves:
        return Solves(self, self.stage, batch)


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

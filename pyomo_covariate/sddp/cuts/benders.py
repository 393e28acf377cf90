"""The solves of a backward pass, and the optimality and feasibility cuts from their duals.

A cut holds its stage's discount, so nothing that reads one needs it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.cuts.pool import CutPool
from pyomo_covariate.cuts.reweighting import MEAN, Risk, adjusted
from pyomo_covariate.sddp.cuts.subproblem import LagrangianSubproblem
from pyomo_covariate.sddp.diagnosis import uncuttable_state
from pyomo_covariate.sddp.graph import Graph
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
    parent: int  # the stage that gets the cuts; two lead into a cycle that has stages before it

    @cached_property
    def subproblem(self) -> LagrangianSubproblem:
        return LagrangianSubproblem(self.graph, self.t, self.stage)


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


class Sums(NamedTuple):
    """By trial state, one cut for all children together. It is NaN if a child has none."""

    values: FloatArray
    slopes: FloatArray
    shares: FloatArray  # of each child
    penalties: FloatArray  # of those shares, under a risk measure
    own_slopes: FloatArray  # of each child


class FoundCuts(NamedTuple):
    by_family: list[Cuts]
    sums: list[Sums]  # what those were summed from, in a single-cut stage
    feasibility_cuts: int  # how many went straight into the pool


def find_cuts(
    children: Children,
    owners: IntArray,
    states: FloatArray,
    families: Sequence[Family],
    known: FloatArray | None = None,
) -> FoundCuts:
    """For each owner at its state. An owner is a child; or the one sample of a single-cut stage, for all children."""
    graph, approximation = children.graph, children.graph.approximation
    t = children.parent
    discount, is_summed = approximation.problem.discounts[t], approximation.is_single_cut[t]
    if is_summed:
        samples, weights = graph.links[t].children(0)
        batch = graph.batch(
            children.t,
            np.tile(samples.astype(np.int64), len(states)),
            np.repeat(states, len(samples), axis=0),
            warm=True,
        )
        owners = np.zeros_like(batch.node)
    else:
        batch = graph.batch(children.t, owners, states, warm=True, known=None if known is None else known / discount)
    solves = Solves(children, children.stage, batch)
    found = [family(solves) for family in (families if children.stage.is_integer else (benders,))]
    cuts = [cut if discount == 1 else (discount * cut[0], discount * cut[1]) for cut in found if cut is not None]
    added = _cut_off_infeasible_states(solves, approximation.stages[t].cost_to_go.feasibility, owners)
    if not is_summed:
        return FoundCuts(cuts, [], added)
    sums = [summed(approximation.risk[t], samples, weights, own) for own in cuts]
    return FoundCuts([(own.values, own.slopes) for own in sums], sums, added)


def summed(risk: Risk, children: IntArray, weights: FloatArray, cuts: Cuts) -> Sums:
    values = cuts[0].reshape(-1, len(children))
    values, slopes = np.where(np.isfinite(values), values, np.nan), cuts[1].reshape(*values.shape, cuts[1].shape[1])
    shares, penalties = np.tile(weights, (len(values), 1)), np.zeros(len(values))
    for i in np.flatnonzero(~np.isnan(values).any(axis=1)) if risk.kind != MEAN else ():
        shares[i], penalties[i] = adjusted(risk, children, weights, values[i])
    return Sums(
        (shares * values).sum(axis=1) - penalties, np.einsum("ij,ijs->is", shares, slopes), shares, penalties, slopes
    )


def has_binary_states(graph: Graph, t: int) -> bool:
    """Whether all that stage `t` can receive is 0 or 1."""
    lowest, highest = graph.approximation.boxes[t]
    return bool((graph.integer_states(t) & (lowest > -1) & (highest < 2)).all())


def _cut_off_infeasible_states(solves: Solves, pool: CutPool, owners: IntArray) -> int:
    """Add a cut for each infeasible task to its owner, and return how many were new."""
    added, states = 0, solves.batch.states
    if "relaxed" in vars(solves) and solves.relaxed.status.any():
        # The distance to the feasible states is convex, so its tangent is at most 0 on them. If there are none: 1 <= 0.
        tasks, distances = solves.relaxed.status == INFEASIBLE, solves.distances
        lengths, slopes = np.nan_to_num(distances.length, nan=1.0), np.nan_to_num(distances.slope)
        added += pool.add(owners[tasks], states[tasks], lengths, slopes)
    if "integer" in vars(solves):
        tasks = (solves.integer.status == INFEASIBLE) & (solves.relaxed.status != INFEASIBLE)
        if tasks.any():
            if not has_binary_states(solves.children.graph, solves.children.t):
                raise uncuttable_state(solves.children.graph, solves.children.t, solves.batch, int(tasks.argmax()))
            # At least one bit must differ.
            added += pool.add(owners[tasks], states[tasks], np.ones(tasks.sum()), 2 * states[tasks] - 1)
    return added

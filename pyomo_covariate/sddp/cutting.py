"""From the solves of a stage's children to its cuts. A cut holds the discount, so nothing that reads one needs it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.cuts.reweighting import Risk, adjusted
from pyomo_covariate.sddp.benders import Children, Cuts, Family, benders
from pyomo_covariate.sddp.recourse import cut_off_infeasible_states
from pyomo_covariate.solvers.base import Batch


class Sums(NamedTuple):
    """By trial state, one cut for all children together. It is NaN if a child has none."""

    values: FloatArray
    slopes: FloatArray
    shares: FloatArray  # of each child
    penalties: FloatArray  # of those shares, under a risk measure


def find_cuts(children: Children, batch: Batch, families: Sequence[Family], owners: IntArray) -> tuple[list[Cuts], int]:
    """Each family's cuts. Feasibility cuts go straight to the `owners`, and are counted."""
    approximation, solves = children.graph.approximation, children.at(batch)
    t = approximation.order.before(children.t)
    discount = approximation.problem.discounts[t]
    found = [family(solves) for family in (families if children.stage.is_integer else (benders,))]
    cuts = [cut if discount == 1 else (discount * cut[0], discount * cut[1]) for cut in found if cut is not None]
    return cuts, cut_off_infeasible_states(solves, approximation.stages[t].future.feasibility, owners)


def every_pair(children: IntArray, states: FloatArray) -> tuple[IntArray, FloatArray]:
    return np.repeat(children, len(states)).astype(np.int64), np.tile(states, (len(children), 1))


def summed(risk: Risk, children: IntArray, weights: FloatArray, cuts: Cuts) -> Sums:
    """`cuts` are for the tasks of `every_pair`."""
    values, slopes = cuts
    count = len(values) // len(children)
    sums = Sums(*(np.full((count, *shape), np.nan) for shape in ((), slopes.shape[1:], children.shape, ())))
    for i in range(count):
        if np.isfinite(own := values[i::count]).all():
            sums.shares[i], sums.penalties[i] = shares, penalty = adjusted(risk, children, weights, own)
            sums.values[i] = (shares * own).sum() - penalty
            sums.slopes[i] = np.einsum("j,js->s", shares, slopes[i::count])
    return sums

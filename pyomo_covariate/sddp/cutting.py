"""From the solves of a stage's children to its cuts. A cut holds the discount, so nothing that reads one needs it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.cuts.reweighting import MEAN, Risk, adjusted
from pyomo_covariate.sddp.benders import Children, Cuts, Family, benders
from pyomo_covariate.sddp.floors import Box
from pyomo_covariate.sddp.recourse import cut_off_infeasible_states
from pyomo_covariate.solvers.base import Batch

_JITTER = 1e-4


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
    return np.tile(children.astype(np.int64), len(states)), np.repeat(states, len(children), axis=0)


def summed(risk: Risk, children: IntArray, weights: FloatArray, cuts: Cuts) -> Sums:
    """`cuts` are for the tasks of `every_pair`."""
    values = cuts[0].reshape(-1, len(children))
    values = np.where(np.isfinite(values), values, np.nan)
    shares, penalties = np.tile(weights, (len(values), 1)), np.zeros(len(values))
    for i in np.flatnonzero(~np.isnan(values).any(axis=1)) if risk.kind != MEAN else ():
        shares[i], penalties[i] = adjusted(risk, children, weights, values[i])
    slopes = np.einsum("ij,ijs->is", shares, cuts[1].reshape(*values.shape, cuts[1].shape[1]))
    return Sums((shares * values).sum(axis=1) - penalties, slopes, shares, penalties)


def jittered(states: FloatArray, box: Box, rng: np.random.Generator) -> FloatArray:
    """Policies stop at kinks, where a cut that is made again might take the other side's slope each time."""
    moves = _JITTER * rng.uniform(-1, 1, states.shape)
    is_inside = (box[0] <= states + moves) & (states + moves <= box[1])
    return np.clip(states + np.where(is_inside, moves, -moves), *box)

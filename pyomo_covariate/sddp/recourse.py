"""Feasibility cuts, which keep a stage from passing on a state that one of its children cannot go on from."""

from __future__ import annotations

import numpy as np

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.cuts.pool import CutPool
from pyomo_covariate.sddp.benders import Solves
from pyomo_covariate.sddp.diagnosis import uncuttable_state
from pyomo_covariate.sddp.integer.families import has_binary_states
from pyomo_covariate.solvers.base import INFEASIBLE


def cut_off_infeasible_states(solves: Solves, pool: CutPool, owners: IntArray) -> int:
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

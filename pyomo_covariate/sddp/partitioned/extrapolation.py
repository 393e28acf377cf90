"""Policy iteration on the intercepts of a cycle's cuts, since value iteration takes as long as the stock takes to mix.

Hold each cut's contact, and the cuts that are highest after it. The intercepts then depend linearly on each other, and
the fixed point of that takes no solves. It is only a guess, which the next backward pass proves or lowers.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.sddp.partitioned.local_cuts import CutIndex
from pyomo_covariate.sddp.partitioned.stage_cuts import StageCuts
from pyomo_covariate.sddp.partitioned.subproblem import Contacts
from pyomo_covariate.solvers.branching.search import ranks_within

_PAYS = 0.8  # of the doubt of a plain pass
_FIRST_STEPS, _MOST_STEPS = 8, 512


class Extrapolation:
    """Far ahead the contacts would have moved, so it looks only as many rounds ahead as have lately paid."""

    def __init__(self, cycle: Sequence[int]) -> None:
        self._cycle, self._rounds = cycle, math.ceil(_FIRST_STEPS / len(cycle))
        self._plain_doubt = np.inf  # what the next pass would have left without a guess

    def guess(self, cuts: Mapping[int, StageCuts], contacts: Mapping[int, Contacts]) -> StageCuts:
        """For the cycle's first stage, after a backward pass from its last stage round to that."""
        first, maps, rises, per_cycle = cuts[self._cycle[0]], list[tuple[csr_array, csr_array]](), np.zeros(0), 1.0
        graph = first.graph
        for t in reversed(self._cycle):
            later, discount = cuts[graph.order.after(t)], graph.approximation.problem.discounts[t]
            weights, values = _weights_after(cuts[t], contacts[t], later)
            if maps:
                rises = discount * (weights @ (later.leaf_cuts[1] @ rises))
            else:  # only this stage was solved with cuts that have changed since
                rises = discount * np.where(np.isfinite(values), values - contacts[t].cost_to_go, 0.0)
            maps.append((discount * weights, later.leaf_cuts[1]))
            per_cycle *= discount
        self._plain_doubt, total = doubt_of(rises), rises.copy()
        for _ in range(self._rounds):
            for weights, terms in maps:
                rises = weights @ (terms @ rises)
                graph.effort += 20 + (weights.nnz + terms.nnz) // 1000
            total += rises
        intercepts = first.optimality.intercepts + total + np.median(rises) * per_cycle / (1 - per_cycle)
        return replace(first, optimality=first.optimality._replace(intercepts=intercepts))

    def learn(self, rises: FloatArray) -> None:
        """From how the cuts of the last guess rose."""
        if doubt_of(rises) > self._plain_doubt:
            self._rounds //= 4
        elif doubt_of(rises) < _PAYS * self._plain_doubt:
            self._rounds = min(2 * self._rounds + 1, _MOST_STEPS // len(self._cycle) + 1)


def doubt_of(rises: FloatArray) -> float:
    """How far the least rise, which is all that can be proven, lies under the usual one."""
    return float(np.median(rises) - rises.min()) if len(rises) else 0.0


def _weights_after(cuts: StageCuts, contacts: Contacts, later: StageCuts) -> tuple[csr_array, FloatArray]:
    """For each cut, the weights of the `later` leaf cuts at the state that its child passes on, and their value."""
    graph, leaf_cuts = cuts.graph, later.leaf_cuts[0]
    positions, leaves = later.partition.leaves_at(contacts.outgoing)
    parents, samples, weights = graph.nodes[later.t].links.edges(cuts.optimality.samples[positions])
    index = CutIndex(leaf_cuts, later.samples)
    heights, rows = index.highest(leaves[parents], samples, contacts.outgoing[positions[parents]])
    graph.effort += len(rows) // 2
    values = np.bincount(parents, weights * heights, len(leaves))
    is_chosen = ranks_within(positions, np.where(values > -np.inf, values, np.inf)) == 0
    used = is_chosen[parents] & (rows >= 0)
    shape = cuts.optimality.size, leaf_cuts.size
    return csr_array((weights[used], (positions[parents[used]], rows[used])), shape=shape), values[is_chosen]

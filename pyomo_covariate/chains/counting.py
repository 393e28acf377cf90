"""The size of a scenario tree, found without building it."""

from __future__ import annotations

import math

import numpy as np

from pyomo_covariate.core.markov_chain import Chain, Transitions

MAX_NODES = 200_000


def count_nodes(chain: Chain, first: Transitions) -> int:
    """The exact number of nodes over positive weights, with one root for each start in `first`."""
    # The nodes of this stage by sample, in Python's integers: the counts soon pass 2**63.
    nodes = np.ones(len(first.row_of), dtype=object)
    total = len(nodes)
    for t in range(len(chain.outcomes)):
        step = first if t == 0 else chain.transitions(t)
        rows = step.rows
        parents = np.zeros(rows.shape[0], dtype=object)
        np.add.at(parents, step.row_of, nodes)
        nodes = np.zeros(rows.shape[1], dtype=object)
        for row in np.flatnonzero(parents):
            nodes[rows.indices[rows.indptr[row] : rows.indptr[row + 1]]] += parents[row]
        total += nodes.sum()
    return int(total)


def format_count(count: int) -> str:
    """For messages. A count can be too large for a float, and for `str`."""
    if count < 10**15:
        return f"{count:,}"
    exponent = int(math.log10(count))
    return f"about {count / 10**exponent:.1f}e{exponent}"

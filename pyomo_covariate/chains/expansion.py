"""The scenario tree written out as a graph, and its size found without that."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.markov_chain import Chain, Transitions, step_to
from pyomo_covariate.errors import DataError

if TYPE_CHECKING:
    import networkx as nx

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


def expand_from(chain: Chain, x0: Any, max_nodes: float) -> nx.DiGraph:
    if chain.repeats:
        raise DataError("a tree that repeats for ever cannot be written out; train a policy with covariate.sddp")
    if chain.first is None or x0 is not None:
        return expand(chain, chain.transitions_at(0, chain.read_covariates(0, x0)), max_nodes)
    first = chain.transitions(0)
    count = len(first.row_of)
    shares = np.full(count, 1 / count) if chain.first_shares is None else chain.first_shares
    return expand(chain, first, max_nodes, shares)


def expand(chain: Chain, first: Transitions, max_nodes: float, shares: FloatArray | None = None) -> nx.DiGraph:
    """Nodes are numbered stage by stage, from the root at 0. With `shares`, stage 0's samples are the roots."""
    import networkx as nx  # slow to import

    roots = [None] if shares is None else np.flatnonzero(shares).tolist()
    first = first if shares is None else first.only(np.flatnonzero(shares))
    count = count_nodes(chain, first)
    if count > max_nodes:
        raise DataError(
            f"the scenario tree has {format_count(count)} nodes, more than max_nodes={max_nodes:,}; use fewer "
            "neighbours or stages, raise max_nodes, or solve with SDDP (covariate.sddp), which never expands the tree"
        )
    graph = nx.DiGraph()
    nodes, probabilities, step = np.arange(len(roots)), np.ones(1) if shares is None else shares[shares > 0], first
    for node, (root, probability) in enumerate(zip(roots, probabilities.tolist(), strict=True)):
        graph.add_node(node, stage=0, sample=root, probability=probability)
    for t in range(len(chain.outcomes)):
        edges = step.rows[step.row_of]
        parents, samples = np.repeat(np.arange(len(nodes)), np.diff(edges.indptr)), edges.indices.astype(np.int64)
        children, probabilities = len(graph) + np.arange(len(samples)), probabilities[parents] * edges.data
        outcomes, forecasts = step_to(chain, t, samples, step.only(parents).forecasts)
        for i, (child, sample, probability) in enumerate(
            zip(children.tolist(), samples.tolist(), probabilities.tolist(), strict=True)
        ):
            graph.add_node(child, stage=t + 1, sample=sample, probability=probability)
            if chain.motions:
                graph.nodes[child]["outcome"] = {name: values[i] for name, values in outcomes.items()}
        graph.add_weighted_edges_from(zip(nodes[parents].tolist(), children.tolist(), edges.data.tolist(), strict=True))
        if t + 1 < len(chain.outcomes):
            nodes, step = children, replace(chain.transitions(t + 1).only(samples), forecasts=forecasts)
    return graph

"""The scenario tree as a graph."""

from __future__ import annotations

import networkx as nx

from pyomo_covariate.chains.counting import count_nodes, format_count
from pyomo_covariate.core.markov_chain import Chain, Transitions
from pyomo_covariate.errors import DataError


def expand(chain: Chain, first: Transitions, max_nodes: float) -> nx.DiGraph:
    """Nodes are numbered stage by stage, from the root at 0."""
    count = count_nodes(chain, first)
    if count > max_nodes:
        raise DataError(
            f"the scenario tree has {format_count(count)} nodes, more than max_nodes={max_nodes:,}; use fewer "
            "neighbours or stages, raise max_nodes, or solve with SDDP (covariate.sddp), which never expands the tree"
        )
    graph = nx.DiGraph()
    graph.add_node(0, stage=0, sample=None, probability=1.0)
    frontier = [(0, 0, 1.0)]  # each node's number, sample and probability
    for t in range(len(chain.outcomes)):
        step = first if t == 0 else chain.transitions(t)
        parents, frontier = frontier, []
        for parent, parent_sample, probability in parents:
            row = step.row_of[parent_sample]
            span = slice(step.rows.indptr[row], step.rows.indptr[row + 1])
            for sample, weight in zip(step.rows.indices[span].tolist(), step.rows.data[span].tolist(), strict=True):
                child = len(graph)
                graph.add_node(child, stage=t + 1, sample=sample, probability=probability * weight)
                graph.add_edge(parent, child, weight=weight)
                frontier.append((child, sample, probability * weight))
    return graph

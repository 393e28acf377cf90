"""The scenario tree as a graph."""

from __future__ import annotations

from dataclasses import replace

import networkx as nx
import numpy as np

from pyomo_covariate.chains.counting import count_nodes, format_count
from pyomo_covariate.core.markov_chain import Chain, Transitions, step_to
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
    nodes, probabilities, step = np.zeros(1, np.int64), np.ones(1), first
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

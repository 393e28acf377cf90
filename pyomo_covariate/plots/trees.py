"""Pictures of a scenario tree and its weights."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.chains.expansion import count_nodes, expand
from pyomo_covariate.chains.learned import LearnedChain
from pyomo_covariate.checks import whole_number
from pyomo_covariate.core.markov_chain import Chain
from pyomo_covariate.core.names import title_of
from pyomo_covariate.errors import DataError
from pyomo_covariate.plots.canvas import GREY, axes, describe, legend, name_stage, stages_along_x, text_of
from pyomo_covariate.tree import CovariateScenarioTree, chain_of

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes

_MOST_NUMBERED = 20  # nodes of one stage; more numbers would run into each other
_NAMED_PATHS = 3


def plot_tree(tree: CovariateScenarioTree, x0: Any = None, *, max_nodes: int = 300, ax: Axes | None = None) -> Axes:
    """Draw the first stages of the scenario tree that starts at `x0`.

    A branch is as thick as its weight, and a node's area grows with its probability. Where there is room, a node
    shows the number of its sample. Do not use it with many neighbours; `plot_path_weights` suits those.

    Args:
        tree: A fitted tree.
        x0: The covariates at stage 0.
        max_nodes: As many whole stages are drawn as fit in this many nodes, and always stage 1.
        ax: The Axes to draw on and return. By default, a new figure's.
    """

    chain: Any = _finite_chain(tree)
    most, first = whole_number(max_nodes, "max_nodes"), chain.transitions_at(0, chain.read_covariates(0, x0))
    horizon, depth = len(chain.outcomes), 1
    while depth < horizon and count_nodes(replace(chain, outcomes=chain.outcomes[: depth + 1]), first) <= most:
        depth += 1
    graph = expand(replace(chain, outcomes=chain.outcomes[:depth]), first, np.inf)
    stages, probabilities = (np.array([value for _, value in graph.nodes(key)]) for key in ("stage", "probability"))
    places, crowds = np.column_stack([stages, _heights(graph)]), np.bincount(stages)

    ax = axes(ax, height=5.0)
    weights = np.array([weight for *_, weight in graph.edges(data="weight")])
    _draw_lines(ax, places[np.array(graph.edges)], colors="0.6", linewidths=0.3 + 3 * weights, zorder=1)
    ax.scatter(stages, places[:, 1], s=2 + 200 * probabilities, color="C0", linewidths=0, zorder=2)
    for node, sample in graph.nodes("sample"):
        if sample is not None and crowds[stages[node]] <= _MOST_NUMBERED:
            is_leaf = stages[node] == depth
            offset, side = ((7, 0), "left") if is_leaf else ((0, 10), "center")
            ax.annotate(
                str(sample), places[node], offset, textcoords="offset points", ha=side, va="center", size="x-small"
            )
    part = f"stages 0 to {depth}" + (f" of {horizon}" if depth < horizon else "")
    describe(ax, f"Scenario tree, {part}: {len(graph):,} nodes", "stage", "sample" * bool(ax.texts))
    ax.set_yticks([])
    ax.spines[["left", "top", "right"]].set_visible(False)
    stages_along_x(ax, (tree._stage_names or ())[: depth + 1])
    return ax


def plot_path_weights(
    tree: CovariateScenarioTree,
    t: Any,
    x: Any = None,
    *,
    name: str | None = None,
    entry: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the past paths, and bring out those that carry weight at stage `t`, given the covariates `x`.

    The weights are for stage `t + 1` alone, where the dots are. Do not read the rest of a line as a forecast. If the
    tree has a `forecast`, the dots are off their lines, at the values that it moves them to.

    Args:
        tree: A tree fitted on paths.
        t: The stage's name, or its position from 0.
        x: The covariates at stage `t`, as for `CovariateScenarioTree.weights`.
        name: The Uncertain to draw. By default, the first in `Y`.
        entry: For an indexed Uncertain, the position in its index.
        ax: The Axes to draw on and return. By default, a new figure's.
    """
    chain = _finite_chain(tree)
    if not isinstance(chain, LearnedChain):
        raise DataError("a tree from from_transitions has no past paths; draw it with plot_tree")
    t = tree._stage(t)
    weights, names = tree.weights(t, x), list(chain.outcomes[0])
    name = names[0] if name is None else name
    if name not in names:
        raise DataError(f"the tree has no data for {name!r}; it has {names}")
    size = chain.outcomes[0][name].shape[1]
    if whole_number(entry, "entry", least=0) >= size:
        raise DataError(f"entry is {entry}, but the entries of {name!r} run from 0 to {size - 1}")
    filled = chain.outcomes if chain.first is None else [chain.first, *chain.outcomes]
    values = np.column_stack([stage[name][:, entry] for stage in filled])
    scenarios = tree.outcomes(t, x)[name].reshape(len(weights), size)[:, entry]
    stages = np.arange(values.shape[1]) + (chain.first is None)
    lines = np.stack(np.broadcast_arrays(stages, values), axis=-1)
    heavy = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    share = weights[heavy] / weights.max()

    ax = axes(ax)
    _draw_lines(ax, lines[weights == 0], colors="0.88", linewidths=0.6, zorder=1)
    strength = np.clip(6 / share.sum(), 0.15, 0.6)  # many lines of one weight would be one blot
    _draw_lines(ax, lines[heavy], colors="C0", linewidths=0.4 + 1.2 * share, alpha=strength * (0.2 + 0.8 * share))
    ax.scatter(np.full(len(heavy), t + 1), scenarios[heavy], s=4 + 40 * share, color="C0", edgecolors="w", zorder=4)
    artists = []
    if np.ptp(share) > 1e-9:  # among equals, none is the heaviest
        for path, color in zip(heavy[:_NAMED_PATHS], ("C1", "C2", "C4"), strict=False):
            own = path if tree._path_labels is None else text_of(tree._path_labels[path])
            artists += ax.plot(stages, values[path], color=color, label=f"path {own}: {weights[path]:.1%}", zorder=3)
    else:
        artists += ax.plot([], [], color="C0", label=f"{weights.max():.1%} each")
    artists += ax.plot(t + 1, weights @ scenarios, "D", color="k", mec="w", ms=8, zorder=5, label="weighted mean")
    plain = chain.outcomes[t][name][:, entry].mean()
    artists += ax.plot(t + 1, plain, "s", color=GREY, mec="w", ms=7, zorder=4, label="plain mean")
    title = f"{len(heavy):,} of {len(weights):,} past paths carry weight for {name_stage(t + 1, tree._stage_names)}"
    columns = chain.labels.columns.get(title_of(name))
    quantity = f"{name}[{columns[entry]}]" if columns else name if size == 1 else f"{name}, entry {entry}"
    describe(ax, title, "stage", quantity)
    stages_along_x(ax, tree._stage_names)
    legend(ax, artists, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _finite_chain(tree: CovariateScenarioTree) -> Chain:
    chain = chain_of(tree)
    if chain.repeats:
        raise DataError("a tree that repeats has no paths to draw; see tree.weights, tree.outcomes and tree.summary")
    return chain


def _draw_lines(ax: Axes, lines: FloatArray, **style: Any) -> None:
    from matplotlib.collections import LineCollection

    ax.add_collection(LineCollection(list(lines), **style))
    ax.autoscale_view()


def _heights(graph: nx.DiGraph) -> FloatArray:
    """Leaves are evenly spaced, and a parent sits amid its children. Nodes are numbered stage by stage."""
    heights = -np.arange(len(graph), dtype=float)
    for node in reversed(range(len(graph))):
        if children := list(graph.successors(node)):
            heights[node] = (heights[children[0]] + heights[children[-1]]) / 2
    return heights

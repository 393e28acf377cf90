"""Which samples follow each node, as compiled code takes it, and the two walks over that: draw one, or list all."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.native.compiling import entry, inner, shared
from pyomo_covariate.native.spans import as_spans

_REPEAT_WINDOW = 16  # how many of a child's tasks are searched for the same state


class PackedTransitions(NamedTuple):
    """Node `i` has the row `row_of[i]`, and row `r` the `samples` and `weights` from `start[r]` to `start[r + 1]`."""

    row_of: IntArray
    start: IntArray
    samples: IntArray
    weights: FloatArray

    @classmethod
    def of(cls, transitions: Transitions) -> PackedTransitions:
        rows = transitions.rows
        return cls(
            np.require(transitions.row_of, np.int64, ["C", "W"]),
            np.require(rows.indptr, np.int64, ["C", "W"]),
            np.require(rows.indices, np.int32, ["C", "W"]),
            np.require(rows.data, float, ["C", "W"]),
        )

    @classmethod
    def to_one(cls, nodes: int) -> PackedTransitions:
        """Every node is followed by sample 0 alone."""
        return cls(np.zeros(nodes, np.int64), np.arange(2, dtype=np.int64), np.zeros(1, np.int32), np.ones(1))

    def children(self, node: int) -> tuple[IntArray, FloatArray]:
        span = slice(*self.start[self.row_of[node] : self.row_of[node] + 2])
        return self.samples[span], self.weights[span]

    def edges(self, nodes: IntArray) -> tuple[IntArray, IntArray, FloatArray]:
        """All children of the nodes, in order: the parent's position in `nodes`, the sample, and its weight."""
        rows = self.row_of[nodes]
        sizes = self.start[rows + 1] - self.start[rows]
        parents = np.repeat(np.arange(len(nodes)), sizes)
        entries = np.arange(len(parents)) + (self.start[rows] - np.cumsum(sizes) + sizes)[parents]
        return parents, self.samples[entries].astype(np.int64), self.weights[entries]

    def draw(self, nodes: IntArray, uniforms: FloatArray, even_share: float = 0.0) -> IntArray:
        """One child of each node, by its weight. The `even_share` of the draws ignores the weights."""
        drawn = np.empty(len(nodes), np.int64)
        _draw(self, nodes, uniforms, even_share, drawn)
        return drawn

    def tasks(
        self, nodes: IntArray, states: FloatArray, samples: int, light: float = 0.0, uniforms: FloatArray | None = None
    ) -> tuple[IntArray, FloatArray]:
        """Each child of each node with that node's state, sorted by child and without repeats.

        A child with less weight than `light` is taken only with a chance in proportion to it, by a node's uniform.
        """
        rows = self.row_of[nodes]
        most = int((self.start[rows + 1] - self.start[rows]).sum())
        children, parents = np.empty(most, np.int64), np.empty(most, np.int64)
        uniforms, offsets = np.zeros(len(nodes)) if uniforms is None else uniforms, np.empty(samples + 1, np.int64)
        count = _list_tasks(self, nodes, states, float(light), uniforms, offsets, children, parents)
        return children[:count], states.take(parents[:count], axis=0)


@inner
def children_of(links: PackedTransitions, node: int) -> tuple[IntArray, FloatArray]:
    first, last = links.start[links.row_of[node]], links.start[links.row_of[node] + 1]
    return links.samples[first:last], links.weights[first:last]


@inner
def pick(weights: FloatArray, uniform: float) -> int:
    for j in range(len(weights)):
        uniform -= weights[j]
        if uniform < 0.0:
            return j
    return len(weights) - 1


@inner
def draw_child(links: PackedTransitions, node: int, uniform: float, even: float) -> int:
    samples, weights = children_of(links, node)
    if uniform < even:
        return samples[min(int(uniform / even * len(samples)), len(samples) - 1)]
    return samples[pick(weights, (uniform - even) / (1 - even))]


@entry
def _draw(links: PackedTransitions, nodes: IntArray, uniforms: FloatArray, even: float, drawn: IntArray) -> None:
    for path in range(len(nodes)):
        drawn[path] = draw_child(as_spans(links), nodes[path], uniforms[path], even)


@entry
def _list_tasks(
    links: PackedTransitions,
    nodes: IntArray,
    states: FloatArray,
    light: float,
    uniforms: FloatArray,
    offsets: IntArray,
    children: IntArray,
    parents: IntArray,
) -> int:
    chances, room = as_spans(uniforms), (as_spans(offsets), as_spans(children), as_spans(parents))
    return list_tasks(as_spans(links), as_spans(nodes), states, light, chances, room[0], room[1], room[2])


@inner
def _is_taken(weight: float, light: float, uniform: float, j: int) -> bool:
    """Steps of the golden ratio spread one uniform evenly over the children."""
    turned = uniform + 0.6180339887498949 * j
    return weight >= light * (turned - np.floor(turned))


@shared
def list_tasks(
    links: PackedTransitions,
    nodes: IntArray,
    states: FloatArray,
    light: float,
    uniforms: FloatArray,
    offsets: IntArray,
    children: IntArray,
    parents: IntArray,
) -> int:
    for sample in range(len(offsets)):
        offsets[sample] = 0
    for path in range(len(nodes)):
        samples, weights = children_of(links, nodes[path])
        for j in range(len(samples)):
            offsets[samples[j] + 1] += _is_taken(weights[j], light, uniforms[path], j)
    for sample in range(1, len(offsets)):
        offsets[sample] += offsets[sample - 1]
    for path in range(len(nodes)):
        samples, weights = children_of(links, nodes[path])
        for j in range(len(samples)):
            if _is_taken(weights[j], light, uniforms[path], j):
                children[offsets[samples[j]]], parents[offsets[samples[j]]] = samples[j], path
                offsets[samples[j]] += 1
    count = 0
    for task in range(offsets[len(offsets) - 1]):
        repeated, earlier = False, count - 1
        while not repeated and earlier >= max(count - _REPEAT_WINDOW, 0) and children[earlier] == children[task]:
            repeated = True
            for i in range(states.shape[1]):
                repeated &= states[parents[earlier], i] == states[parents[task], i]
            earlier -= 1
        if not repeated:
            children[count], parents[count] = children[task], parents[task]
            count += 1
    return count

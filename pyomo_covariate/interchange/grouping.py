"""From a chain's samples to the nodes of a policy graph. Samples that are only noise share a node."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.interchange.layers import SUM_TOLERANCE
from pyomo_covariate.sddp.following import Following
from pyomo_covariate.weights.rows import distinct_rows


class Group(NamedTuple):
    name: str
    realizations: dict[int, float]  # the probability of each, by its row in the layer's data
    row: int | None  # of the transitions that leave it


class Layer:
    """The nodes that share a subproblem. A sample that nothing leads to is left out."""

    def __init__(
        self, name: str, stage: int, data: FloatArray, arriving: csr_array, leaving: Transitions | None
    ) -> None:
        """`arriving` has each row of probabilities that leads to the samples. The root's, if any, is the last."""
        self.name, self.stage = name, stage
        columns = arriving.tocsc().sorted_indices()
        weights = columns.sum(axis=0)
        kept = np.flatnonzero(weights)
        self.data, data_row = distinct_rows(data[kept])

        # Samples share a node if they have the same future, and all parents weigh them in the same proportions.
        groups: dict[tuple[int | None, bytes, bytes], list[int]] = {}
        for place, sample in enumerate(kept):
            span = slice(columns.indptr[sample], columns.indptr[sample + 1])
            proportions = np.log(columns.data[span] / weights[sample]).round(11) + 0.0
            row = None if leaving is None else int(leaving.row_of[sample])
            groups.setdefault((row, columns.indices[span].tobytes(), proportions.tobytes()), []).append(place)

        self.nodes: list[Group] = []
        node_of = np.empty(len(kept), np.int64)
        for (row, _, _), places in groups.items():
            node_of[places] = len(self.nodes)
            rows, position = np.unique(data_row[places], return_inverse=True)
            shares = np.bincount(position, weights[kept[places]])
            realizations = dict(zip(rows.tolist(), (shares / shares.sum()).tolist(), strict=True))
            label = name if len(groups) == 1 else f"{name}, sample {kept[places[0]]}"
            self.nodes.append(Group(label, realizations, row))
        membership = csr_array((np.ones(len(kept)), (kept, node_of)), shape=(len(data), len(groups)))
        self._reached = csr_array(arriving @ membership).sorted_indices()

    def reached_by(self, row: int, discount: float) -> dict[str, float]:
        span = slice(self._reached.indptr[row], self._reached.indptr[row + 1])
        if 1 - 2 * SUM_TOLERANCE < discount < 1:
            discount -= 4e-15  # more digits, or a third of 0.9999999 would be read as a rounded third of 1
        shares = discount * self._reached.data[span] / self._reached.data[span].sum()
        return {self.nodes[node].name: p for node, p in zip(self._reached.indices[span], shares.tolist(), strict=True)}

    def reached_from_root(self) -> dict[str, float]:
        return self.reached_by(self._reached.shape[0] - 1, 1.0)


def layers_of(problem: Problem, following: Following, start: FloatArray | None) -> list[Layer]:
    """The root leads to the first."""
    chain, order = problem.chain, problem.order
    first = problem.first_transitions(start)
    count = len(first.row_of)
    shares = np.ones(count) if start is not None or chain.first_shares is None else chain.first_shares
    root = csr_array(shares[None])
    leaving = {t: chain.transitions(t) if t else first for t in order.leading}
    layers = []
    # A start knows its values, while the same sample in a later cycle moves with the forecast that it receives.
    has_own_starts = not chain.repeats or bool(chain.motions)
    if has_own_starts:
        data = following.data_at(0, problem.first_y(start, count), first.forecasts)
        layers.append(Layer("start" if chain.repeats else "stage 0", 0, data, root, first))
    for t in sorted(order.following):
        arriving = leaving[order.before(t)].rows
        if t == 0 and not has_own_starts:
            arriving = csr_array(vstack([arriving, root]))
        layers.append(Layer(f"stage {t}", t, following.data[t], arriving, leaving.get(t)))
    return layers

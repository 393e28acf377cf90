"""The order in which tasks with one future start from each other's answers.

Another sample at the same state is a far better start than the same sample at an earlier state and with older cuts.
Every sequence begins where the last batch ended, so the sequences can be solved side by side.
"""

from __future__ import annotations

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.solvers.base import Batch

_SHORTEST, _MOST_SEQUENCES = 5, 8


def sequence_length(tasks: int) -> int:
    return -(-tasks // min(max(tasks // _SHORTEST, 1), _MOST_SEQUENCES))


class WarmStartOrder:
    def __init__(self) -> None:
        self._data: FloatArray | None = None

    def order(self, batch: Batch) -> IntArray:
        """Tasks that stand together and share a state go along the samples, up for one state and down for the next."""
        if len(batch.node) < 3:
            return np.arange(len(batch.node))
        if batch.nodes.data is not self._data:
            self._data, self._places = batch.nodes.data, places_of(batch.nodes.data)
        groups = np.zeros(len(batch.node), np.int64)
        np.cumsum((batch.states[1:] != batch.states[:-1]).any(axis=1), out=groups[1:])
        return np.argsort(groups + self._places[batch.node] * (1 - 2 * (groups & 1)), kind="stable")


def places_of(data: FloatArray) -> FloatArray:
    """Each row's rank along the direction in which they differ most, scaled to lie between 0 and a half."""
    centred = np.nan_to_num(data, posinf=0.0, neginf=0.0)
    centred = centred - centred.mean(axis=0)
    centred /= np.maximum(np.abs(centred).max(axis=0), 1e-300)
    scores = centred.sum(axis=1)
    for _ in range(3 * (data.shape[1] > 1)):  # plain sums, since a threaded product need not repeat exactly
        scores = (centred * (centred * scores[:, None]).mean(axis=0)).mean(axis=1)
    return scores.argsort(kind="stable").argsort() / (2 * len(data))

"""Keeping early trial states together where there are many states.

With few cuts in many dimensions, each pass flees to a corner that no cut covers yet, and its cuts say little of the
states that a good policy visits. So passes are pulled toward a running mean, which starts at the mean-value plan.
That raises the bound far sooner, but leaves holes that the policy would use. Every other pass therefore runs free.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.sddp.graph import Trial

_PULL, _MEMORY = 0.5, 0.2
_ALL_PULLED = 6  # the first passes
_FADING = 30  # passes, after which the pull has halved


class Pull(NamedTuple):
    means: FloatArray = np.zeros((0, 0))  # by stage
    share: float = 0.0
    memory: float = 0.0

    def on(self, trial: Trial) -> Trial:
        t, nodes, states = trial
        if not (self.share and len(nodes)):
            return trial
        states = states + self.share * (self.means[t] - states)
        self.means[t] += self.memory * (states.sum(axis=0) / len(nodes) - self.means[t])
        return Trial(t, nodes, states)


NO_PULL = Pull()


def fading_pulls(plan: FloatArray) -> Iterator[Pull]:
    """One for each pass."""
    means = np.array(plan, order="C")
    for number in count(1):
        is_free = number > _ALL_PULLED and number % 2 == 0
        yield NO_PULL if is_free else Pull(means, _PULL / (1 + number / _FADING), max(_MEMORY, 1 / (number + 2)))

"""Keeping early trial states together where there are many states.

With few cuts in many dimensions, each pass flees to a corner that no cut covers yet, and its cuts say little of the
states that a good policy visits. So passes are pulled toward a running mean, which starts at the mean-value plan.
That raises the bound far sooner, but leaves holes that the policy would use. Every other pass therefore runs free.
"""

from __future__ import annotations

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.sddp.graph import Trial

_PULL, _MEMORY = 0.5, 0.2
_ALL_PULLED = 6  # the first passes
_FADING = 30  # passes, after which the pull has halved


class Anchor:
    def __init__(self, plan: FloatArray) -> None:
        self._means, self._passes, self._pull = plan.copy(), 0, 0.0

    def begin_pass(self) -> None:
        self._passes += 1
        is_free = self._passes > _ALL_PULLED and self._passes % 2 == 0
        self._pull = 0.0 if is_free else _PULL / (1 + self._passes / _FADING)

    def pulled(self, trial: Trial) -> Trial:
        t, nodes, states = trial
        if not (self._pull and len(nodes)):
            return trial
        states = states + self._pull * (self._means[t] - states)
        self._means[t] += max(_MEMORY, 1 / (self._passes + 2)) * (states.sum(axis=0) / len(nodes) - self._means[t])
        return Trial(t, nodes, states)

"""Breaking ties where the bound is right and the policy is not.

Where the cuts are flat, spilling free water looks as good as keeping it. Each spill leads to a state that the cuts
underrate, and with many states there are too many of those to cut them all. But if more of a state has only ever
helped, a decision may as well lean that way.
"""

from __future__ import annotations

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.sddp.approximation import Approximation

_SHARE = 1e-6  # of a state's usual slope
_ONE_SIDED = 0.9


def find_leaning(approximation: Approximation) -> FloatArray | None:
    slopes = np.vstack([approximation.stages[t].future.optimality.export()[2] for t in approximation.order.leading])
    is_sloped = np.abs(slopes) > 1e-9
    signs, counts = (np.sign(slopes) * is_sloped).sum(axis=0), is_sloped.sum(axis=0)
    leaning = np.zeros(slopes.shape[1])
    for state in np.flatnonzero(np.abs(signs) > _ONE_SIDED * counts):
        leaning[state] = _SHARE * np.sign(signs[state]) * np.median(np.abs(slopes[is_sloped[:, state], state]))
    return leaning if leaning.any() else None

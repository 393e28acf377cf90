"""Where the states that a stage passes on can lie, and where they have lately been."""

from __future__ import annotations

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.sddp.approximation import Approximation
from pyomo_covariate.sddp.lower_bounds import Box

_FORECAST_STRETCH = 10.0
_UNBOUNDED_WIDTHS = 1e3  # of the visited range; so far out, a state with no bound is taken to end
_MARGIN = 0.25  # in those widths


def with_forecast_ranges(approximation: Approximation, boxes: list[Box]) -> list[Box]:
    """Boxes of incoming states, with a range for each hidden forecast that no path leaves."""
    chain, order = approximation.problem.chain, approximation.order
    if not chain.motions:
        return boxes
    count = len(approximation.forecast_states.entries)
    stretches = np.outer([-_FORECAST_STRETCH, _FORECAST_STRETCH], np.ones(count))
    ends = [motion.beyond(stretches) for motion in chain.motions]
    ends[0] = _extremes(ends[0], chain.transitions(0).forecasts)
    is_growing = True
    while is_growing:  # it ends, since forecasts fade round a cycle
        is_growing = False
        for t, motion in enumerate(chain.motions):
            after = order.after(t)
            wider = _extremes(ends[after], *(motion.next_base + motion.next_slope * end for end in ends[t]))
            is_growing |= not np.allclose(wider, ends[after], rtol=1e-6, atol=0)
            ends[after] = wider
    befores = [order.all_before(t) or (t,) for t in range(len(boxes))]
    hidden = [_extremes(*(ends[t] for t in own)) / approximation.units.states[-count:] for own in befores]
    return [
        (np.append(low[:-count], own[0]), np.append(high[:-count], own[1]))
        for (low, high), own in zip(boxes, hidden, strict=True)
    ]


class Region:
    """The bounds of one stage's outgoing states, and the range that the forward paths have lately visited."""

    def __init__(self, box: Box, is_continuous: np.ndarray) -> None:
        self._box, self._is_continuous = box, is_continuous
        self._earlier = self._recent = np.zeros((0, len(is_continuous)))

    def visit(self, states: FloatArray) -> None:
        self._recent = _extremes(self._recent, states)

    def forget(self) -> None:
        """Drop what was visited before the last call."""
        self._earlier, self._recent = self._recent, self._recent[:0]

    @property
    def everywhere(self) -> Box:
        low, high = self._around(_UNBOUNDED_WIDTHS)
        return np.where(np.isinf(self._box[0]), low, self._box[0]), np.where(np.isinf(self._box[1]), high, self._box[1])

    def scattered(self, states: FloatArray, rng: np.random.Generator) -> FloatArray:
        """With the continuous ones drawn anew, in and around the visited range."""
        low, high = self._around(_MARGIN)
        return np.where(self._is_continuous, low + rng.random(states.shape) * (high - low), states)

    def _around(self, widths: float) -> Box:
        seen = _extremes(self._earlier, self._recent)
        low, high = seen if len(seen) else np.zeros((2, seen.shape[1]))
        margin = widths * np.maximum(high - low, 1.0)
        return np.clip(low - margin, *self._box), np.clip(high + margin, *self._box)


def _extremes(*tables: FloatArray | None) -> FloatArray:
    rows = np.vstack([table for table in tables if table is not None])
    return np.array([rows.min(axis=0), rows.max(axis=0)]) if len(rows) else rows

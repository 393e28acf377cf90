"""Which stage follows which, and how much it counts. In a line, stage `t + 1` follows stage `t`."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from math import prod
from numbers import Real
from typing import Any

import numpy as np

from pyomo_covariate.errors import ModelError


class StageOrder:
    def __init__(self, successors: Mapping[int, int]) -> None:
        self._successors = dict(successors)
        self._predecessors = {after: t for t, after in successors.items()}
        # Where a cycle begins. The stages before it are passed once.
        self.repeat_from = next((after for t, after in successors.items() if after <= t), 0)
        self.repeats = any(after <= t for t, after in successors.items())
        self.leading = tuple(self._successors)  # the stages that look ahead to another; they index a chain's steps
        # Those that another looks ahead to, and that have samples. In a dict, `in` is quick however many they are.
        self.following: Collection[int] = self._predecessors

    @classmethod
    def line(cls, stages: int) -> StageOrder:
        return cls({t: t + 1 for t in range(stages - 1)})

    @classmethod
    def cycle(cls, stages: int, repeat_from: int = 0) -> StageOrder:
        return cls({t: t + 1 if t + 1 < stages else repeat_from for t in range(stages)})

    @property
    def cycling(self) -> tuple[int, ...]:
        """The stages of the cycle itself."""
        return self.leading[self.repeat_from :]

    def is_last(self, t: int) -> bool:
        return t not in self._successors

    def after(self, t: int) -> int:
        return self._successors[t]

    def before(self, t: int) -> int:
        """Of the two that lead into a cycle, the one within it."""
        return self._predecessors[t]

    def all_before(self, t: int) -> tuple[int, ...]:
        if t not in self.following:
            return ()
        return (t - 1, self.before(t)) if 0 < t == self.repeat_from else (self.before(t),)

    def stage_at(self, steps: Any) -> Any:
        """The stage that a path has reached after so many steps, for a number or an array."""
        return steps - np.maximum(steps - self.repeat_from, 0) // len(self.cycling) * len(self.cycling)

    def onward(self, t: int) -> Iterator[int]:
        """Stage `t` and the stages after it, as a path visits them. In a cycle there is no end."""
        yield t
        while not self.is_last(t):
            t = self.after(t)
            yield t


def read_discounts(option: Any, transitions: int, repeats: bool) -> tuple[float, ...]:
    """Entry `t` weighs the stage after `t`."""
    is_list = isinstance(option, list | tuple) or (hasattr(option, "__array__") and np.ndim(option) > 0)
    given = list(option) if is_list else [1.0 if option is None else option] * transitions
    if len(given) != transitions:
        raise ModelError(f"discount lists {len(given)} numbers; give one, or {transitions}: one per transition")
    for value in given:
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= 1:
            raise ModelError(
                f"discount holds {value!r:.80}; give the weight of the next stage, above 0 and at most 1, such as 0.99"
            )
    discounts = tuple(map(float, given))
    if repeats:
        require_discounted(discounts)
    return discounts


def require_discounted(cycle: Sequence[float]) -> None:
    if prod(cycle) >= 1:
        raise ModelError(
            "a tree that repeats for ever needs a discount below 1, or its total has no end. Pass discount=0.99, "
            "which looks about 100 stages ahead"
        )

"""The `discount` option: how much each next stage counts."""

from math import prod
from numbers import Real
from typing import Any

import numpy as np

from pyomo_covariate.errors import ModelError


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
    if repeats and prod(discounts) >= 1:
        raise ModelError(
            "a tree that repeats for ever needs a discount below 1, or its total has no end. Pass discount=0.99, "
            "which looks about 100 stages ahead"
        )
    return discounts

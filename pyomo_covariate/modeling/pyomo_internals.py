"""What we need of Pyomo's private attributes. `frozen_defaults/` has more, and its `self_check.py` tries them all."""

import weakref
from typing import Any


def written_bounds(variable: Any) -> tuple[Any, Any]:
    """Pyomo's `lb` and `ub` would evaluate an Uncertain, and take in the domain."""
    return variable._lb, variable._ub


def write_bounds(variable: Any, lower: Any, upper: Any) -> None:
    variable._lb, variable._ub = lower, upper


def write_value(parameter: Any, number: float) -> None:
    """For a number that is checked already, since `set_value` is slow."""
    parameter._value = number


def attach(block: Any, container: Any, index: int) -> None:
    """Make a block of no model `container[index]`, without moving its components one by one."""
    container._data[index] = block
    block._component, block._index = weakref.ref(container), index

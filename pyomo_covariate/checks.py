"""Checks of the arrays and settings that users hand over."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.errors import DataError


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of the message of any DataError raised inside."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{place}: {error}") from error.__cause__


def as_floats(values: Any, label: str) -> FloatArray:
    """A plain copy in doubles. Masked entries become NaN, so that they are not taken for data."""
    try:
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        return np.array(array, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{label} must be a rectangular array of real numbers ({error})") from None


def require_finite(table: FloatArray, label: str, row: str = "row") -> None:
    finite = np.isfinite(table)
    if not finite.all():
        i, j = np.argwhere(~finite)[0]
        value = "NaN" if np.isnan(table[i, j]) else "infinite"
        column = f", column {j}" if table.shape[1] > 1 else ""
        raise DataError(f"{label} is {value} in {row} {i}{column}; fill it in or leave that {row} out")


def as_table(values: Any, label: str, row: str = "row") -> FloatArray:
    """A finite copy with two dimensions. A flat array is one column."""
    table = as_floats(values, label)
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2:
        raise DataError(f"{label} has shape {table.shape}, but needs one row per {row}")
    require_finite(table, label, row)
    return table


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def number_between(value: Any, name: str, low: float = 0.0, high: float = math.inf, *, or_high: bool = False) -> float:
    """The value, if it lies strictly between the limits, or with `or_high` on the upper one."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (low < number < high or (or_high and number == high)):
        limit = "finite" if high == math.inf else f"{'at most' if or_high else 'below'} {high:g}"
        raise DataError(f"{name} must be a number above {low:g} and {limit}, not {value!r}")
    return number


def random_generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    return np.random.default_rng(whole_number(random_state, "random_state", least=0))


def require(condition: Any, problem: str) -> None:
    if not condition:
        raise DataError(problem)

"""Training and held-out parts of `X` and `Y`."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.catalog import catalog_of
from pyomo_covariate.data.labelled import values_along
from pyomo_covariate.errors import DataError

Part = tuple[Any, dict[str, Any]]


def split(X: Any, Y: Mapping[str, Any], held_out: float | ArrayLike) -> tuple[Part, Part]:
    """Split paths, or the rows of a series, into a training part and a held-out part. Both keep all names.

    Args:
        X: Covariates in any form that `fit` or `fit_series` takes, or None.
        Y: The outcomes, by name.
        held_out: A share such as `0.2` or a count such as `50`, taken from the end; or the positions to hold out,
            or a mask of them. Of many series, a share or a count is of their times.

    Returns:
        `(X_train, Y_train), (X_test, Y_test)`, which are copies.

    Raises:
        DataError: If the lengths differ, or a part would be empty.
    """
    if not isinstance(Y, Mapping) or not Y:
        raise DataError("Y must be a dict from each Uncertain's name to its values, with at least one entry")
    first = next(iter(Y))
    count = _length(Y[first], f"Y[{first!r}]")
    by_stage = _lists_stages(X, Y[first])
    tables = {f"Y[{name!r}]": values for name, values in Y.items()}
    if X is not None:
        tables |= {f"X[{t}]": table for t, table in enumerate(X)} if by_stage else {"X": X}
    for name, table in tables.items():
        if _length(table, name) != count:
            raise DataError(f"{name} has {len(table)} paths or rows, but Y[{first!r}] has {count}")
    if np.ndim(held_out) == 0 and catalog_of(Y[first]):  # the last rows would be those of the last series
        ticks, places = np.unique(values_along(Y[first], "ticks"), return_inverse=True)  # type: ignore[call-overload]
        held_out = np.isin(places, _positions(held_out, len(ticks)))
    test = _positions(held_out, count)
    if not 0 < len(test) < count:
        raise DataError(f"held_out= picks {len(test)} of {count} paths or rows, but each part needs at least one")

    def part(rows: IntArray) -> Part:
        covariates = None if X is None else [_take(table, rows) for table in X] if by_stage else _take(X, rows)
        return covariates, {name: _take(values, rows) for name, values in Y.items()}

    return part(np.setdiff1d(np.arange(count), test)), part(test)


def _positions(held_out: Any, count: int) -> IntArray:
    if isinstance(held_out, Real) and not isinstance(held_out, Integral) and 0 < float(held_out) < 1:
        held_out = max(1, round(float(held_out) * count))
    if isinstance(held_out, Integral) and not isinstance(held_out, bool) and 0 <= int(held_out) <= count:
        return np.arange(count - int(held_out), count)
    picks = np.asarray(held_out)
    if picks.ndim != 1 or (picks.size and picks.dtype.kind not in "biu"):
        raise DataError(
            f"held_out= must be a share between 0 and 1, a count below {count}, or an array of positions; "
            f"got {held_out!r}"
        )
    try:
        positions = np.arange(count)[picks if picks.size else []]
    except IndexError:
        raise DataError(f"held_out= must hold positions from 0 to {count - 1}, or be a mask of {count}") from None
    if len(np.unique(positions)) < len(positions):
        raise DataError("held_out= holds a position twice; a mask must be of True and False")
    return positions


def _lists_stages(X: Any, outcomes: Any) -> bool:
    """With as many paths as stages both readings fit: as in `fit`, a list of arrays is then a list of stages."""
    if not isinstance(X, list | tuple) or not X or np.ndim(outcomes) < 2:
        return False
    stages = np.shape(outcomes)[1]  # one more than X has if Y fills stage 0 too
    fits_stages = len(X) in (stages, stages - 1) and np.shape(X[0])[:1] == (len(outcomes),)
    return fits_stages and (len(X) != len(outcomes) or any(hasattr(table, "shape") for table in X))


def _length(values: Any, name: str) -> int:
    if isinstance(values, Mapping | str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
        raise DataError(f"{name} must have an entry for each path or row, but is a {type(values).__name__}")
    return len(values)


def _take(values: Any, rows: IntArray) -> Any:
    if hasattr(values, "iloc"):
        return values.iloc[rows].copy()
    return np.asanyarray(values)[rows]

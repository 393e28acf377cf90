"""Reading the single arrays and points that all kinds of data share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import as_floats, whole_number
from pyomo_covariate.core.markov_chain import Entry, Outcomes
from pyomo_covariate.core.names import title_of
from pyomo_covariate.data.covariates import Encoding, encoding_of, label
from pyomo_covariate.errors import DataError


def check_stage(t: Any, horizon: int) -> int:
    if whole_number(t, "the stage t", least=0) >= horizon:
        raise DataError(f"no weights leave stage {t}; t is a position from 0 to {horizon - 1}")
    return int(t)


def require_names(values: Any, label: str) -> None:
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        got = f"the keys {list(values)}" if isinstance(values, Mapping) else f"a {type(values).__name__}"
        raise DataError(f"{label} must be a dict from each Uncertain's name to its values; got {got}")


def outcome_arrays(Y: Any, dimensions: tuple[int, int], needed: str) -> dict[str, FloatArray]:
    """Plain copies, which may still hold NaN."""
    require_names(Y, "Y")
    if not Y:
        raise DataError("Y is empty; give the values of at least one Uncertain")
    arrays = {name: as_floats(values, title_of(name)) for name, values in Y.items()}
    for name, array in arrays.items():
        if array.ndim not in dimensions or not array.size:
            raise DataError(f"Y[{name!r}] has shape {array.shape}, but {needed}")
    return arrays


def encoding_in(table: Any) -> Encoding | None:
    """A frame's header, if it is all text, or what a reader's array remembers."""
    columns = list(getattr(table, "columns", []))
    is_named = columns and all(isinstance(column, str) for column in columns)
    return Encoding(tuple(map(label, columns))) if is_named else encoding_of(table)


def read_point(x: Any, encoding: Encoding | None, dimension: int) -> FloatArray:
    """One stage's covariates, given in order or by name, with shape (1, d)."""
    if encoding is not None:
        has_names = hasattr(x, "keys") and (isinstance(x, Mapping) or any(isinstance(key, str) for key in x.keys()))  # noqa: SIM118
        x = encoding.encode(x) if has_names else encoding.align(x) if encoding_of(x) else x
        if isinstance(x, list | tuple) and any(isinstance(value, str) for value in x):
            raise DataError("x holds text; give it as a dict from each column's name to its value")
    elif isinstance(x, Mapping):
        raise DataError(
            f"x is given by name, but the tree's X had no column names; give {dimension} numbers in order, "
            "or fit the tree on the X that read_paths returns"
        )
    point = as_floats(x, "x")
    if point.shape not in ((dimension,), (1, dimension)) and not (point.size == dimension == 1):
        names = f" ({', '.join(encoding.names)})" if encoding else ""
        raise DataError(f"x has shape {point.shape}, but this stage has {dimension} covariates{names}")
    if not np.isfinite(point).all():
        raise DataError(f"x holds NaN or infinity: {point.ravel().tolist()}")
    return point.reshape(1, dimension)


def as_matrix(outcomes: Outcomes) -> FloatArray:
    """One stage's outcomes side by side, by sorted name so that the order of a dict changes nothing."""
    return np.hstack([outcomes[name] for name in sorted(outcomes)])


def entries_of(outcomes: Outcomes) -> list[Entry]:
    """What each column of `as_matrix` holds."""
    return [(name, position) for name in sorted(outcomes) for position in range(outcomes[name].shape[1])]

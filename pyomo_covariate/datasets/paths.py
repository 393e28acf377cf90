"""A user's `X` and `Y`, checked and cut into stages."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import as_floats, as_table, located, whole_number
from pyomo_covariate.core.markov_chain import Chain, Entry, Outcomes
from pyomo_covariate.data.covariates import Covariates, Encoding, encoding_of, label
from pyomo_covariate.errors import DataError


def check_stage(t: Any, horizon: int) -> int:
    if whole_number(t, "the stage t", least=0) >= horizon:
        raise DataError(f"no weights leave stage {t}; t is a position from 0 to {horizon - 1}")
    return int(t)


def require_names(values: Any, label: str) -> None:
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        got = f"the keys {list(values)}" if isinstance(values, Mapping) else f"a {type(values).__name__}"
        raise DataError(f"{label} must be a dict from each Uncertain's name to its values; got {got}")


def split_like(Y: Any, chain: Chain) -> tuple[int, list[Outcomes], Outcomes | None]:
    """New paths for a chain: their number, the outcomes after stage 0, and those of stage 0 if it takes data."""
    if chain.repeats:
        raise DataError("this policy repeats for ever, so give it one unbroken series, with policy.run(X, Y)")
    if chain.first is None:
        return *split_outcomes(Y, chain.outcomes), None
    n_paths, outcomes = split_outcomes(Y, [chain.first, *chain.outcomes], first=0)
    return n_paths, outcomes[1:], outcomes[0]


def fills_first_stage(X: Any, Y: Any) -> bool:
    """Whether `Y` has one column more than `X` has stages."""
    n_paths, outcomes = split_outcomes(Y)
    if X is None or len(outcomes) < 2:
        return False
    try:
        split_covariates(X, n_paths, len(outcomes))
    except DataError:
        with suppress(DataError):
            return bool(split_covariates(X, n_paths, len(outcomes) - 1))
    return False


def split_outcomes(Y: Any, like: Sequence[Outcomes] | None = None, first: int = 1) -> tuple[int, list[Outcomes]]:
    """The number of paths and each stage's outcomes. With `like`, they must have its stages, names and sizes."""
    require_names(Y, "Y")
    if like is not None:
        _require_same_names(Y, like)
    if not Y:
        raise DataError("Y is empty; give the values of at least one Uncertain")
    arrays = {name: as_floats(values, f"Y[{name!r}]") for name, values in Y.items()}
    leader = next(iter(arrays))
    for name, array in arrays.items():
        if array.ndim not in (2, 3) or not array.size:
            raise DataError(
                f"Y[{name!r}] has shape {array.shape}, but needs (paths, T) or (paths, T, size), none of them 0"
            )
        if array.shape[:2] != arrays[leader].shape[:2]:
            raise DataError(
                f"Y[{name!r}] has shape {array.shape} and Y[{leader!r}] has {arrays[leader].shape}; "
                "they need the same paths and stages"
            )
    n_paths, horizon = arrays[leader].shape[:2]
    if like is not None and horizon != len(like):
        which = "after stage 0" if first else "from stage 0 on"
        raise DataError(f"Y[{leader!r}] covers {horizon} stages {which}, but the tree has {len(like)}")
    stages: list[Outcomes] = []
    for t in range(horizon):
        with located(f"stage {t + first}"):
            names = arrays if like is None else like[t]
            stages.append({name: as_table(arrays[name][:, t], f"Y[{name!r}]", "path") for name in names})
            for name, known in like[t].items() if like is not None else ():
                size = stages[t][name].shape[1]
                if size != known.shape[1]:
                    raise DataError(f"Y[{name!r}] has {size} values a stage, but the tree has {known.shape[1]}")
    return n_paths, stages


def _require_same_names(Y: Mapping[str, Any], like: Sequence[Outcomes]) -> None:
    known = list(dict.fromkeys(name for stage in like for name in stage))
    for name in known:
        if name not in Y:
            raise DataError(f"Y has no data for {name!r}; it has {list(Y)}")
    for name in Y:
        if name not in known:
            raise DataError(f"Y has {name!r}, which the tree does not know; it has {known}")


def split_covariates(X: Any, n_paths: int, horizon: int) -> list[Covariates]:
    """Each stage's covariates (paths, d), with their column names if they have any. They may still hold NaN."""
    if _lists_stages(X, n_paths, horizon):
        return [_stage_covariates(t, table, n_paths) for t, table in enumerate(X)]
    array = as_floats(X, f"X, unless it is a list of {horizon} arrays with one for each stage,")
    if array.ndim not in (2, 3) or array.shape[:2] != (n_paths, horizon):
        hint = "; the last stage needs no covariates" if array.shape[:2] == (n_paths, horizon + 1) else ""
        raise DataError(
            f"X has shape {array.shape}, but Y has {n_paths} paths and {horizon} stages after stage 0, so X needs "
            f"({n_paths}, {horizon}, d) or ({n_paths}, {horizon}){hint}"
        )
    encoding = encoding_of(X) if array.ndim == 3 else None
    return [Covariates(np.atleast_3d(array)[:, t], encoding) for t in range(horizon)]


def _lists_stages(X: Any, n_paths: int, horizon: int) -> bool:
    if not isinstance(X, list | tuple) or len(X) != horizon:
        return False
    # With as many paths as stages both readings fit: nested lists are then an array, and a list of arrays is stages.
    return n_paths != horizon or any(hasattr(table, "shape") for table in X)


def _stage_covariates(t: int, table: Any, n_paths: int) -> Covariates:
    values = as_floats(table, f"stage {t}: X[{t}]")
    if values.ndim not in (1, 2) or len(values) != n_paths:
        raise DataError(f"stage {t}: X[{t}] has shape {values.shape}, but needs a row for each of Y's {n_paths} paths")
    columns = list(getattr(table, "columns", []))
    if columns and all(isinstance(column, str) for column in columns):
        return Covariates(values, Encoding(tuple(map(label, columns))))
    return Covariates(values[:, None], None) if values.ndim == 1 else Covariates(values, encoding_of(table))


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

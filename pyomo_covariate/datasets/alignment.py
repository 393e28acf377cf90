"""A user's `X` and `Y`, put by their labels in the order of a model or of the training data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from pyomo_covariate.core.names import Names, title_of
from pyomo_covariate.data.covariates import name_as_text
from pyomo_covariate.data.labelled import Labelled, values_along
from pyomo_covariate.datasets.matching import AGREES, WRONG, Match, match_columns, match_model_stages, match_stages
from pyomo_covariate.errors import DataError, warn

_STAGE_ADVICE = (
    "Give read_paths the model's stages as order=, start the windows of cut_paths at the first stage, "
    "or pick a wide table's columns in order"
)
_COLUMN_ADVICE = "Say which column fills which entry, with a dict such as uncertain={name: {entry: column}}"


@dataclass(frozen=True)
class _Array:
    """`X`, or one entry of `Y`, with the labels that it has."""

    values: Any
    name: str | None  # in `Y`
    stages: list[str] | None
    columns: list[str] | None

    @classmethod
    def of(cls, values: Any, name: str | None, series: bool) -> _Array:
        stages, columns = values_along(values, "stages"), values_along(values, "columns")
        header = getattr(values, "columns", None)
        if header is not None and list(header) != list(range(len(header))):
            stages, columns = (None, header) if series else (header, None)
        if stages is not None and (series or np.shape(stages) != values.shape[1:2] or not values.size):
            stages = None
        return cls(values, name, _texts(stages), None if name is None else _texts(columns))

    @property
    def title(self) -> str:
        return "X" if self.name is None else title_of(self.name)

    def with_stages(self, match: Match, against: str) -> _Array:
        _tell(match, f"{self.title} has the stages {_listed(self.stages)}, but {against}", _STAGE_ADVICE)
        if match.order is None or self.stages is None:
            return self
        picked = getattr(self.values, "iloc", self.values)[:, list(match.order)]
        return replace(self, values=picked, stages=[self.stages[i] for i in match.order])

    def with_columns(self, match: Match, against: str) -> _Array:
        _tell(match, f"{self.title} has the columns {_listed(self.columns)}, but {against}", _COLUMN_ADVICE)
        if match.order is None or self.columns is None:
            return self
        order = list(match.order)
        picked = self.values.iloc[:, order] if hasattr(self.values, "iloc") else self.values[..., order]
        return replace(self, values=picked, columns=[self.columns[i] for i in order])


def names_of(X: Any, Y: Mapping[str, Any], *, series: bool = False) -> Names:
    """Of training data that have met no model yet."""
    arrays = list(_arrays(X, Y, series))
    _compare_paths(arrays)
    return _with_labels(Names(), arrays)


def path_labels(X: Any, Y: Mapping[str, Any]) -> np.ndarray | None:
    """What a reader or a frame's index calls each path, or each row of a series."""
    return next((own for own in map(_paths_of, [*Y.values(), X]) if own is not None), None)


def forecast_in_order(forecast: Any, given: Any, arranged: Any, *, series: bool) -> Any:
    """A user's own forecasts are listed like the columns of the `given` Y, and must move with them."""
    if not isinstance(forecast, Mapping) or not isinstance(given, Mapping):
        return forecast
    moved = dict(forecast)
    for name, covariates in forecast.items():
        old, new = (_Array.of(Y.get(name), name, series).columns for Y in (given, arranged))
        if old and new and old != new and np.shape(covariates) == (len(old),):  # else its reader says what is wrong
            moved[name] = [covariates[old.index(column)] for column in new]
    return moved


def arrange(X: Any, Y: Any, names: Names, *, series: bool = False) -> tuple[Any, Any, Names]:
    """`X` and `Y` in the order that `names` calls for, and the names with these as the training data."""
    if not isinstance(Y, Mapping):  # its reader says what is wrong
        return X, Y, names
    given = list(_arrays(X, Y, series))
    arrays = [_arrange_columns(_arrange_stages(array, names), names) for array in given]
    _require_one_order(arrays)
    _compare_paths(arrays)
    moved = [new.title for old, new in zip(given, arrays, strict=True) if new.values is not old.values]
    trained = _with_labels(replace(names, moved=moved), arrays)
    return arrays[0].values, {array.name: array.values for array in arrays[1:]}, trained


def as_in_training(X: Any, Y: Any, names: Names, *, series: bool = False) -> tuple[Any, Any]:
    """New data for a policy."""
    for array in _arrays(X, Y, series) if isinstance(Y, Mapping) else ():
        _warn_if_bare(array, names)
    return arrange(X, Y, names, series=series)[:2]


def outcome_in_order(name: str, value: Any, names: Names) -> Any:
    """One value for each entry of an Uncertain. A dict, a Series and a row of a reader's `Y` have labels."""
    if hasattr(value, "keys") and not hasattr(value, "columns"):
        labels, cells = _texts(value.keys()), np.fromiter((cell for _, cell in value.items()), object)
        known = [names.columns.get(title_of(name), []), *names.indexes.get(title_of(name), [])]
        if isinstance(value, Mapping) and not any(sorted(labels or ()) == sorted(each) for each in known):
            return value  # a dict has no order to fall back on
        return _arrange_columns(_Array(cells, name, None, labels), names).values
    array = _Array.of(value, name, series=True)
    if array.title in names.columns:
        _warn_if_bare(array, names)
    return _arrange_columns(array, names).values


def _warn_if_bare(array: _Array, names: Names) -> None:
    if array.title in names.moved and array.values is not None and not (array.stages or array.columns):
        warn(
            f"{array.title} has no labels, so it is taken to be in the model's order. In training it had another, "
            "and was matched by name. Pass it with its labels, or train on data in the model's order"
        )


def has_columns(given: Any) -> bool:
    """Whether a known chain's outcomes or noise, which are dicts among nested lists, hold labelled tables."""
    if isinstance(given, Mapping):
        return any(_Array.of(values, name, series=True).columns for name, values in given.items())
    return isinstance(given, list | tuple) and any(map(has_columns, given))


def columns_in_order(given: Any, names: Names) -> Any:
    """Of a known chain's outcomes or noise."""
    if isinstance(given, Mapping):
        return {name: _arrange_columns(_Array.of(own, name, series=True), names).values for name, own in given.items()}
    return [columns_in_order(each, names) for each in given] if has_columns(given) else given


def _arrays(X: Any, Y: Mapping[str, Any], series: bool) -> Iterator[_Array]:
    yield _Array.of(X, None, series)
    yield from (_Array.of(values, name, series) for name, values in Y.items())


def _with_labels(names: Names, arrays: Sequence[_Array]) -> Names:
    stages = {array.title: array.stages for array in arrays if array.stages}
    return replace(names, stages=stages, columns={array.title: array.columns for array in arrays if array.columns})


def _paths_of(values: Any) -> np.ndarray | None:
    if not hasattr(values, "iloc"):
        paths = values_along(values, "paths")
        return paths if paths is not None and paths.shape == values.shape[:1] else None
    is_default = values.index.name is None and list(values.index) == list(range(len(values)))
    return None if is_default else values.index.to_numpy()


def _compare_paths(arrays: Sequence[_Array]) -> None:
    """Two sheets may list the same years in different orders, or begin a year apart."""
    labelled = [(array.title, own) for array in arrays if (own := _paths_of(array.values)) is not None]
    for (one, own), (other, theirs) in combinations(labelled, 2):
        if len(own) != len(theirs) or own.tolist() == theirs.tolist():
            continue
        ours, others = _texts(own) or [], _texts(theirs) or []
        known = set(others)
        if any(label != beside and label in known for label, beside in zip(ours, others, strict=True)):
            warn(
                f"{one} has the rows {_listed(ours)} and {other} has {_listed(others)}; they are paired by position. "
                "To pair them by label, give both the same rows in one order, as sort_index() does for frames"
            )


def _arrange_stages(array: _Array, names: Names) -> _Array:
    """Labels of another length are left to the checks of shape."""
    trained, stages = names.stages.get(array.title, []), names.model_stages
    if array.stages and len(array.stages) == len(trained):
        array = array.with_stages(match_stages(array.stages, trained), f"in training it had {_listed(trained)}")
    lengths = [len(stages) - 1] if array.name is None else [len(stages) - 1, len(stages)]
    if not array.stages or array.stages == trained or len(array.stages) not in lengths:
        return array
    is_x = array.name is None
    match = match_model_stages(array.stages, stages, is_x=is_x, in_time_order=isinstance(array.values, Labelled))
    wanted = stages[:-1] if is_x else stages[-len(array.stages) :]
    return array.with_stages(match, f"the model takes it for {_listed(wanted)}")


def _arrange_columns(array: _Array, names: Names) -> _Array:
    trained, quantity = names.columns.get(array.title, []), array.name or ""
    if array.columns and len(array.columns) == len(trained):
        match = match_columns(array.columns, trained, quantity)
        array = array.with_columns(match, f"in training it had {_listed(trained)}")
    if not array.columns or array.columns == trained:
        return array
    indexes = [index for index in names.indexes.get(array.title, []) if len(index) == len(array.columns)]
    must_name = values_along(array.values, "entries") is not None
    matches = {match_columns(array.columns, index, quantity, must_name=must_name) for index in indexes}
    if len({match.order for match in matches}) > 1:
        raise DataError(
            f"{array.title} has the columns {_listed(array.columns)}, but the stages order the index of its Uncertain "
            f"differently: {_listed(indexes[0])} and {_listed(indexes[1])}. Give it one order in all stages"
        )
    for match in matches:
        array = array.with_columns(match, f"the index of its Uncertain is {' or '.join(map(_listed, indexes[:2]))}")
    return array


def _require_one_order(arrays: Sequence[_Array]) -> None:
    """Where the model's names do not say which of two orders is right."""
    for one, other in combinations(arrays, 2):
        if one.stages and other.stages and len(one.stages) == len(other.stages):
            match = match_stages(one.stages, other.stages)
            is_at_odds = match.order or (match.is_wrong and one.name is not None)  # X is a stage ahead of Y
            one.with_stages(WRONG if is_at_odds else AGREES, f"{other.title} has {_listed(other.stages)}")


def _tell(match: Match, difference: str, advice: str) -> None:
    if match.is_wrong:
        raise DataError(f"{difference}. {advice}")
    if match.is_doubtful:
        message = f"{difference}; it is taken by position. If that is wrong: {advice[0].lower()}{advice[1:]}"
        warn(message)


def _texts(labels: Any) -> list[str] | None:
    return None if labels is None else [name_as_text(each) for each in labels]


def _listed(labels: Sequence[str] | None) -> str:
    shown = [text[:40] for text in (labels or ())[:12]]
    return str(shown)[:-1] + (", ...]" if len(labels or ()) > 12 else "]")

"""The order in which the labels of `X` and `Y` meet the names of a model, or those of the training data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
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
class ArrayLabels:
    """The labels of `X`, or of one entry of `Y`. The orders give each one's position in the data as they came."""

    name: str | None  # in `Y`
    stages: list[str] | None = None
    columns: list[str] | None = None
    paths: np.ndarray | None = None  # or the rows of a series
    is_flat: bool = False  # it has no axis for an Uncertain's index
    in_time_order: bool = False  # a reader sorted its stages
    must_name: bool = False  # the user gave its columns as entries of the index
    stage_order: list[int] | None = None
    column_order: list[int] | None = None

    @classmethod
    def of(cls, values: Any, name: str | None, ndim: int) -> ArrayLabels:
        """`ndim` counts the axis for an index: 3 for paths, 2 for a table of rows, and 1 for one outcome."""
        stages, columns = values_along(values, "stages"), values_along(values, "columns")
        header = getattr(values, "columns", None)
        if header is not None and list(header) != list(range(len(header))):
            stages, columns = (header, None) if ndim == 3 else (None, header)
        if stages is not None and (ndim < 3 or np.shape(stages) != values.shape[1:2] or not values.size):
            stages = None
        is_flat = name is not None and ndim > 1 and np.ndim(values) < ndim
        columns = None if name is None or is_flat else columns
        is_read, must_name = isinstance(values, Labelled), values_along(values, "entries") is not None
        return cls(name, _texts(stages), _texts(columns), _paths_of(values), is_flat, is_read, must_name)

    @property
    def title(self) -> str:
        return "X" if self.name is None else title_of(self.name)

    def with_stages(self, match: Match, against: str) -> ArrayLabels:
        _tell(match, f"{self.title} has the stages {_listed(self.stages)}, but {against}", _STAGE_ADVICE)
        if match.order is None or self.stages is None:
            return self
        order = in_order(self.stage_order or range(len(self.stages)), match.order)
        return replace(self, stages=in_order(self.stages, match.order), stage_order=order)

    def with_columns(self, match: Match, against: str) -> ArrayLabels:
        _tell(match, f"{self.title} has the columns {_listed(self.columns)}, but {against}", _COLUMN_ADVICE)
        if match.order is None or self.columns is None:
            return self
        order = in_order(self.column_order or range(len(self.columns)), match.order)
        return replace(self, columns=in_order(self.columns, match.order), column_order=order)

    def pick_columns(self, values: np.ndarray) -> np.ndarray:
        return values if self.column_order is None else values.take(self.column_order, axis=-1)

    def warn_if_bare(self, names: Names) -> None:
        if self.title in names.moved and not (self.stages or self.columns):
            warn(
                f"{self.title} has no labels, so it is taken to be in the model's order. In training it had another, "
                "and was matched by name. Pass it with its labels, or train on data in the model's order"
            )


@dataclass(frozen=True)
class DataLabels:
    """The labels of all arrays of a data set. Without any, the data go by position."""

    arrays: Sequence[ArrayLabels] = ()
    names: Names = field(default_factory=Names)  # by which new data are matched, if these are the training data

    @classmethod
    def of(cls, X: Any, Y: Mapping[str, Any], ndim: int) -> DataLabels:
        given = [*Y.items()] if X is None else [(None, X), *Y.items()]
        arrays = [ArrayLabels.of(values, name, ndim) for name, values in given]
        _compare_paths(arrays)
        return cls._named(arrays, Names())

    @classmethod
    def _named(cls, arrays: Sequence[ArrayLabels], names: Names) -> DataLabels:
        stages = {array.title: array.stages for array in arrays if array.stages}
        columns = {array.title: array.columns for array in arrays if array.columns}
        moved = [array.title for array in arrays if array.stage_order or array.column_order]
        return cls(arrays, replace(names, stages=stages, columns=columns, moved=moved))

    def __getitem__(self, name: str | None) -> ArrayLabels:
        return next((array for array in self.arrays if array.name == name), None) or ArrayLabels(name)

    @property
    def paths(self) -> np.ndarray | None:
        """What a reader or a frame's index calls each path. `Y` has the first say."""
        arrays = sorted(self.arrays, key=lambda array: array.name is None)
        return next((array.paths for array in arrays if array.paths is not None), None)

    def aligned(self, names: Names) -> DataLabels:
        """In the order that a model calls for, or the data that a policy was trained on."""
        arrays = []
        for array in self.arrays:
            array.warn_if_bare(names)
            unmoved = replace(array, stage_order=None, column_order=None)  # the data have followed any earlier order
            arrays.append(align_columns(_align_stages(unmoved, names), names))
        _require_one_order(arrays)
        return self._named(arrays, names)

    def forecast_in_order(self, forecast: Any) -> Any:
        """A user's own forecasts are listed like the columns of `Y` as it came, and must move with them."""
        if not isinstance(forecast, Mapping):
            return forecast
        moved = dict(forecast)
        for name, covariates in forecast.items():
            order = self[name].column_order
            if order and np.shape(covariates) == (len(order),):  # else its reader says what is wrong
                moved[name] = in_order(covariates, order)
        return moved


def in_order(items: Sequence[Any], order: Sequence[int] | None) -> list[Any]:
    return list(items) if order is None else [items[i] for i in order]


def outcome_in_order(name: str, value: Any, names: Names) -> Any:
    """One value for each entry of an Uncertain. A dict, a Series and a row of a reader's `Y` have labels."""
    if hasattr(value, "keys") and not hasattr(value, "columns"):
        array = ArrayLabels(name, columns=_texts(value.keys()))
        known = [names.columns.get(array.title, []), *names.indexes.get(array.title, [])]
        if isinstance(value, Mapping) and not any(sorted(array.columns or ()) == sorted(each) for each in known):
            return value  # a dict has no order to fall back on
        value = np.fromiter((cell for _, cell in value.items()), object)
    elif (array := ArrayLabels.of(value, name, ndim=1)).title in names.columns:
        array.warn_if_bare(names)
    return align_columns(array, names).pick_columns(np.asarray(value)) if array.columns else value


def _paths_of(values: Any) -> np.ndarray | None:
    if not hasattr(values, "iloc"):
        paths = values_along(values, "paths")
        return paths if paths is not None and paths.shape == values.shape[:1] else None
    is_default = values.index.name is None and list(values.index) == list(range(len(values)))
    return None if is_default else values.index.to_numpy(copy=True)


def _compare_paths(arrays: Sequence[ArrayLabels]) -> None:
    """Two sheets may list the same years in different orders, or begin a year apart."""
    labelled = [(array.title, array.paths) for array in arrays if array.paths is not None]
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


def _align_stages(array: ArrayLabels, names: Names) -> ArrayLabels:
    """Labels of another length are left to the checks of shape."""
    trained, stages = names.stages.get(array.title, []), names.model_stages
    if array.stages and len(array.stages) == len(trained):
        array = array.with_stages(match_stages(array.stages, trained), f"in training it had {_listed(trained)}")
    lengths = [len(stages) - 1] if array.name is None else [len(stages) - 1, len(stages)]
    if not array.stages or array.stages == trained or len(array.stages) not in lengths:
        return array
    is_x = array.name is None
    match = match_model_stages(array.stages, stages, is_x=is_x, in_time_order=array.in_time_order)
    wanted = stages[:-1] if is_x else stages[-len(array.stages) :]
    return array.with_stages(match, f"the model takes it for {_listed(wanted)}")


def align_columns(array: ArrayLabels, names: Names) -> ArrayLabels:
    trained, quantity = names.columns.get(array.title, []), array.name or ""
    if array.columns and len(array.columns) == len(trained):
        match = match_columns(array.columns, trained, quantity)
        array = array.with_columns(match, f"in training it had {_listed(trained)}")
    if not array.columns or array.columns == trained:
        return array
    indexes = [index for index in names.indexes.get(array.title, []) if len(index) == len(array.columns)]
    matches = {match_columns(array.columns, index, quantity, must_name=array.must_name) for index in indexes}
    if len({match.order for match in matches}) > 1:
        raise DataError(
            f"{array.title} has the columns {_listed(array.columns)}, but the stages order the index of its Uncertain "
            f"differently: {_listed(indexes[0])} and {_listed(indexes[1])}. Give it one order in all stages"
        )
    for match in matches:
        array = array.with_columns(match, f"the index of its Uncertain is {' or '.join(map(_listed, indexes[:2]))}")
    return array


def _require_one_order(arrays: Sequence[ArrayLabels]) -> None:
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
        warn(f"{difference}; it is taken by position. If that is wrong: {advice[0].lower()}{advice[1:]}")


def _texts(labels: Any) -> list[str] | None:
    return None if labels is None else [name_as_text(each) for each in labels]


def _listed(labels: Sequence[str] | None) -> str:
    shown = [text[:40] for text in (labels or ())[:12]]
    return str(shown)[:-1] + (", ...]" if len(labels or ()) > 12 else "]")

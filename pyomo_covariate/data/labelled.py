"""Arrays that remember which paths, stages, times and columns they hold."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Axis(NamedTuple):
    """One value for each position along the axis `number`."""

    number: int
    values: np.ndarray


# By role: "paths", "stages", "columns", "entries" if the user named an index's, and for a series those of `Rows`,
# with "zone" if the user named it, or else "offsets" from UTC if the times had them. Many series add those of
# `Catalog`.
Axes = Mapping[str, Axis]


class Labels(NamedTuple):
    """What an array's axes stand for. A field is None if it is unknown, or if indexing took its axis away.

    Attributes:
        paths: Each path's label, a window's first time, or the time of each row of a series.
        stages: The label of the table rows that each stage's values came from.
        columns: The source columns along the last axis of an indexed outcome.
    """

    paths: np.ndarray | None
    stages: tuple[Any, ...] | None
    columns: tuple[str, ...] | None


class Labelled(np.ndarray):
    """A float array whose labels follow indexing, elementwise arithmetic, copies and pickles."""

    _axes: Axes

    def __new__(cls, values: ArrayLike, axes: Axes | None = None) -> Labelled:
        array = np.asarray(values, dtype=float).view(cls)
        array._axes = axes or {}
        return array

    def __array_finalize__(self, source: Any) -> None:
        self._axes = {}

    def __getitem__(self, key: Any) -> Any:
        part = super().__getitem__(key)
        if self._axes and isinstance(part, Labelled):
            part._axes = _indexed(self._axes, key, self.ndim)
        return part

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        targets = options.get("out", ())
        if targets:
            options["out"] = tuple(map(_plain, targets))
        result = getattr(ufunc, method)(*map(_plain, inputs), **{k: _plain(value) for k, value in options.items()})
        if len(targets) == 1:
            return targets[0]
        is_elementwise = method == "__call__" and ufunc.signature is None and isinstance(result, np.ndarray)
        if is_elementwise and result.dtype == float and (axes := _common_axes(inputs, result.shape)):
            result = result.view(type(self))
            result._axes = axes
        return result

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def sort(self, *args: Any, **options: Any) -> None:
        super().sort(*args, **options)
        self._axes = {}

    def copy(self, order: Any = "C") -> Labelled:
        return Labelled(np.array(self, order=order), self._axes)

    def __copy__(self) -> Labelled:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Labelled:
        return self.copy()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return Labelled, (np.asarray(self), self._axes)


def labels_of(array: object) -> Labels | None:
    """The labels of `X`, or of one of `Y`'s arrays, from a reader; None for any other array."""
    paths, stages, columns = (values_along(array, role) for role in Labels._fields)
    if paths is None and stages is None and columns is None:
        return None
    return Labels(paths, None if stages is None else tuple(stages), None if columns is None else tuple(columns))


def values_along(array: object, role: str) -> np.ndarray | None:
    """A copy, since many arrays share their labels."""
    return array._axes[role].values.copy() if isinstance(array, Labelled) and role in array._axes else None


def as_objects(labels: Iterable[Any]) -> np.ndarray:
    """A flat array, in which a tuple stays one label and a number beside text stays a number."""
    return np.fromiter(labels, dtype=object)


def _plain(operand: Any) -> Any:
    return np.asarray(operand) if isinstance(operand, Labelled) else operand


def _common_axes(operands: tuple[Any, ...], shape: tuple[int, ...]) -> Axes:
    """The labels on which all labelled operands of this shape agree."""
    labelled = [each._axes for each in operands if isinstance(each, Labelled) and each.shape == shape and each._axes]
    return {
        role: axis
        for role, axis in (labelled[0] if labelled else {}).items()
        if all(role in other and _is_same(other[role], axis) for other in labelled[1:])
    }


def _is_same(one: Axis, other: Axis) -> bool:
    return one.number == other.number and np.array_equal(one.values, other.values)


def _indexed(axes: Axes, key: Any, ndim: int) -> Axes:
    """The labels of `array[key]`. There are none if the key merges axes, as two index arrays do."""
    items = list(key) if isinstance(key, tuple) else [key]
    picks = {i: np.asarray(item) for i, item in enumerate(items) if not _is_slicing(item)}
    lists = [i for i, pick in picks.items() if pick.ndim or pick.dtype == bool]
    if len(lists) > 1 or any(picks[i].ndim != 1 for i in lists):
        return {}
    # NumPy puts a list's axis first if a slice stands between the list and a number.
    moves_first = bool(lists) and max(picks) - min(picks) >= len(picks)
    kept: dict[int, tuple[int, Any]] = {}  # from an axis to its new number and its index
    old, new = 0, int(moves_first)
    for i, item in enumerate(items if any(item is ... for item in items) else [*items, ...]):
        if item is None:
            new += 1
        elif item is ...:
            for _ in range(ndim - sum(each is not None and each is not ... for each in items)):
                kept[old] = (new, slice(None))
                old, new = old + 1, new + 1
        elif i in lists and moves_first:
            kept[old] = (0, item)
            old += 1
        elif i in lists or isinstance(item, slice):
            kept[old] = (new, item)
            old, new = old + 1, new + 1
        else:
            old += 1
    return {role: Axis(kept[n][0], values[kept[n][1],]) for role, (n, values) in axes.items() if n in kept}


def _is_slicing(item: Any) -> bool:
    return item is None or item is ... or isinstance(item, slice)

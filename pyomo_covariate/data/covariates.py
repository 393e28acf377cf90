"""Covariates that remember their columns, so that test data and `decide` are encoded as training was."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.data.catalog import catalog_of
from pyomo_covariate.data.labelled import Axes, Axis, Labelled, values_along
from pyomo_covariate.data.spacing import Spacing
from pyomo_covariate.errors import DataError

_NO_AXIS = -1  # of one row's time, which any further indexing drops


def label(value: object) -> str:
    """A header or category as text, without stray spaces. The number 3.0 gives "3"."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return " ".join(unicodedata.normalize("NFC", str(value)).split())


def name_as_text(name: object) -> str:
    """A stage's name or an index's entry. A tuple is written as in the names of Pyomo's components."""
    return ",".join(map(label, name)) if isinstance(name, tuple) else label(name).removesuffix(" 00:00:00")


def fold(value: object) -> str:
    """What two spellings of one header or category have in common."""
    return unicodedata.normalize("NFKC", label(value)).casefold().removesuffix(".")


@dataclass(frozen=True)
class Encoding:
    """How source columns become the last axis of `X`: a number stays, and text is one-hot encoded.

    Attributes:
        columns: The source columns, in order.
        categories: The categories of each text column, in order.
    """

    columns: tuple[str, ...]
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict, hash=False)

    @property
    def names(self) -> list[str]:
        """One name for each position on the last axis, such as "price" or "sky=cloudy"."""
        return [column if category is None else f"{column}={category}" for column, category in self._slots()]

    def to_json(self) -> dict[str, Any]:
        """Plain lists and dicts that `json.dumps` takes."""
        return {"columns": list(self.columns), "categories": {c: list(v) for c, v in self.categories.items()}}

    @classmethod
    def from_json(cls, saved: Any) -> Encoding:
        """The inverse of `to_json`."""
        match saved:
            case {"columns": list(columns), "categories": dict(categories)} if all(
                _is_text_list(texts) for texts in [columns, *categories.values()]
            ) and set(categories) <= set(columns):
                return cls(tuple(columns), {column: tuple(texts) for column, texts in categories.items()})
        raise DataError("the saved covariate columns are damaged; save the policy again")

    def encode(self, x: Any) -> FloatArray:
        """Encode one row given by column name: a dict, a Series or a one-row DataFrame. Other keys are ignored."""
        if hasattr(x, "columns"):
            if len(x) != 1:
                raise DataError(f"the covariates must be one row, but the table has {len(x)}")
            items = [(key, cells.iloc[0]) for key, cells in x.items()]
        else:
            items = list(x.items())
        encoded: list[float] = []
        for column in self.columns:
            found = [value for key, value in items if key == column]
            found = found or [value for key, value in items if fold(key) == fold(column)]
            if len(found) != 1:
                problem = "is given more than once" if found else "is missing"
                raise DataError(f"covariate {column!r} {problem}; got {[key for key, _ in items]}")
            encoded += self._encode_cell(column, found[0])
        return np.array(encoded, dtype=float)

    def align(self, X: ArrayLike) -> FloatArray:
        """Return `X` as a plain array in this encoding. An `X` without an encoding of its own is taken as it is."""
        theirs, values = encoding_of(X), np.asarray(X, dtype=float)
        if theirs is None or theirs == self:
            return values
        is_text = {fold(column): column in theirs.categories for column in theirs.columns}
        for column in self.columns:
            if fold(column) not in is_text:
                raise DataError(f"covariate {column!r} was used in training, but X has only {list(theirs.columns)}")
            if is_text[fold(column)] != (column in self.categories):
                then, now = ("text", "numbers") if column in self.categories else ("numbers", "text")
                raise DataError(f"covariate {column!r} held {then} in training, but holds {now} in X")
        columns = {fold(column): column for column in self.columns}
        position = {_folded(*slot): j for j, slot in enumerate(self._slots())}
        aligned = np.zeros((*values.shape[:-1], len(position)))
        for j, (column, category) in enumerate(theirs._slots()):
            if _folded(column, category) in position:
                aligned[..., position[_folded(column, category)]] = values[..., j]
            elif fold(column) in columns and values[..., j].any():
                raise self._unseen(columns[fold(column)], category)
        return aligned

    def _slots(self) -> list[tuple[str, str | None]]:
        return [(column, category) for column in self.columns for category in self.categories.get(column, [None])]

    def _encode_cell(self, column: str, value: Any) -> list[float]:
        if column in self.categories:
            one_hot = [float(fold(value) == fold(category)) for category in self.categories[column]]
            if not any(one_hot):
                raise self._unseen(column, value)
            return one_hot
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            raise DataError(f"covariate {column!r} must be a finite number, not {value!r}")
        return [number]

    def _unseen(self, column: str, value: object) -> DataError:
        known = list(self.categories[column])
        return DataError(f"covariate {column!r} is {value!r}, which training never saw; use one of {known}")


class Rows(NamedTuple):
    """Where the rows of a series lie in time.

    Attributes:
        ticks: How many usual steps each row lies after the series' first, so that a skipped gap shows as a jump.
        times: Local wall-clock times as `datetime64[s]`, or None if the time column holds no dates.
        spacing: How the ticks follow from the times.
        origin: How many steps after the calendar's the table's own day or year begins: 1 if its hours run to 24:00,
            or its quarters from April.
    """

    ticks: IntArray
    times: np.ndarray | None = None
    spacing: Spacing | None = None
    origin: int = 0

    def axes(self, rows: Any) -> dict[str, Axis]:
        """The labels by which an array of these rows remembers its place."""
        spacing = None if self.spacing is None else np.full(len(self.ticks), self.spacing)
        origin = np.full(len(self.ticks), self.origin) if self.origin else None
        places = {"ticks": self.ticks, "times": self.times, "spacing": spacing, "origin": origin}
        return {role: Axis(0, values[rows]) for role, values in places.items() if values is not None}


class Covariates(Labelled):
    """A float array that keeps its `Encoding` for as long as its last axis means what the encoding says."""

    _encoding: Encoding | None
    _writes: list[bool]  # shared by all views of one buffer, because a write through any of them changes the rest

    def __new__(cls, values: ArrayLike, encoding: Encoding | None, axes: Axes | None = None) -> Covariates:
        array = np.asarray(values, dtype=float).view(cls)
        array._encoding = encoding
        array._axes = axes or {}
        return array

    def __array_finalize__(self, source: Any) -> None:
        super().__array_finalize__(source)
        self._encoding = None
        is_view = isinstance(source, Covariates) and np.may_share_memory(self, source)
        self._writes = source._writes if is_view else []

    def __getitem__(self, key: Any) -> Any:
        part = super().__getitem__(key)
        if isinstance(part, Covariates) and self._encoding and part.shape[-1:] == self.shape[-1:]:
            positions = np.arange(self.shape[-1], dtype=np.int32)
            if (np.broadcast_to(positions, self.shape)[key] == positions).all():
                part._encoding = encoding_of(self)
        if isinstance(part, Covariates) and isinstance(key, Integral) and "times" in self._axes:
            part._axes = {"times": Axis(_NO_AXIS, self._axes["times"].values[[int(key)]])}
        return part

    @property
    def times(self) -> np.ndarray | None:
        """The local time of each row, if `read_series` found dates."""
        return values_along(self, "times")

    @property
    def series(self) -> Any:
        """The key of each row, as a pandas index, if `read_series` was given `by`."""
        catalog = catalog_of(self)
        return catalog and catalog.index(self._axes["series"].values)

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, value)
        self._writes[:] = [True]

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        for target in inputs[:1] if method == "at" else options.get("out", ()):
            if isinstance(target, Covariates):
                target._writes[:] = [True]
        return super().__array_ufunc__(ufunc, method, *inputs, **options)

    def sort(self, *args: Any, **options: Any) -> None:
        super().sort(*args, **options)
        self._writes[:] = [True]

    def copy(self, order: Any = "C") -> Covariates:
        return Covariates(np.array(self, order=order), encoding_of(self), self._axes)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return Covariates, (np.asarray(self), encoding_of(self), self._axes)


def encoding_of(X: object) -> Encoding | None:
    """The encoding of an array from a reader; None for any other, or once its columns changed."""
    return X._encoding if isinstance(X, Covariates) and not X._writes else None


def rows_of(X: object, *, many: bool = False) -> Rows | None:
    """The rows' places in time, for an array from `read_series`; None for any other."""
    if not many and catalog_of(X):
        raise DataError(
            "these data were read with by=, and this is for one series. For many, use backtest, or fit_series and then "
            "covariate.lookahead, whose policy decides for all at once"
        )
    ticks, times, *shared = (values_along(X, role) for role in Rows._fields)
    spacing, origin = (None if values is None else next(iter(values), None) for values in shared)
    return None if ticks is None else Rows(ticks, times, spacing, int(origin or 0))


def _folded(column: str, category: str | None) -> tuple[str, str | None]:
    return fold(column), None if category is None else fold(category)


def _is_text_list(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(item, str) for item in value)

"""Which series a table holds, and what is fixed about each."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.data.labelled import Axis, values_along

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Catalog:
    """A series may be listed here and have no rows yet."""

    by: tuple[str, ...]
    keys: list[tuple[str, ...]]  # as text, so that the 7 of a frame is the "7" of a file
    attributes: Mapping[str, np.ndarray]  # by series: floats with NaN, or categories as text with None
    ahead: tuple[str, ...] = ()  # the covariates that are known in advance

    @cached_property
    def positions(self) -> dict[tuple[str, ...], int]:
        return {key: i for i, key in enumerate(self.keys)}

    def describe(self, series: int) -> str:
        return describe_key(self.by, self.keys[series])

    def index(self, series: Iterable[int]) -> pd.Index:
        """Keys that are all plain whole numbers come back as numbers."""
        import pandas as pd

        levels: list[Any] = []
        for parts in zip(*self.keys, strict=True):
            is_whole = all(part.isascii() and part.isdecimal() and part == str(int(part[:18])) for part in parts)
            levels.append([int(part) for part in parts] if is_whole else list(parts))
        index = pd.MultiIndex.from_arrays(levels, names=self.by)[list(series)]
        return index if len(self.by) > 1 else index.get_level_values(0)

    def axes(self, series: IntArray) -> dict[str, Axis]:
        """The labels by which an array remembers the series of each row."""
        return {"series": Axis(0, series), "catalog": Axis(0, np.full(len(series), self, dtype=object))}


def describe_key(by: Iterable[str], key: Iterable[str]) -> str:
    return "the series " + ", ".join(f"{column} {part!r:.60}" for column, part in zip(by, key, strict=True))


def catalog_of(array: object) -> Catalog | None:
    """Of an array that `read_series` made with `by`; None for any other."""
    catalogs = values_along(array, "catalog")
    return None if catalogs is None else next(iter(catalogs), None)

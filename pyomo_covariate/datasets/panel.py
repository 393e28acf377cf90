"""A user's `X` and `Y` of many series, as tables by series and time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.checks import as_floats, require
from pyomo_covariate.core.markov_chain import Entry
from pyomo_covariate.core.names import Names, title_of
from pyomo_covariate.data.catalog import Catalog, catalog_of
from pyomo_covariate.data.covariates import Encoding, Rows, encoding_of, fold, rows_of
from pyomo_covariate.data.labelled import Labelled, values_along
from pyomo_covariate.data.spacing import DAY_MS, WEEK_MS, Spacing
from pyomo_covariate.datasets.alignment import DataLabels
from pyomo_covariate.datasets.arrays import entries_of, outcome_arrays
from pyomo_covariate.datasets.forecasts import check_leads, read_leads, with_lead_zero
from pyomo_covariate.errors import DataError, warn

_ADVICE = "pass the X and Y of read_series(..., by=...), or the same rows of both"
_RECENT_TIMES = 26


@dataclass(frozen=True)
class Schema:
    """What the training data held, and so what later data must hold."""

    by: tuple[str, ...]
    sizes: Mapping[str, int]  # of each Uncertain in `Y`
    encoding: Encoding
    ahead: tuple[str, ...]  # the covariates that are known in advance
    categories: tuple[str, ...]  # the attributes of each kind
    numbers: tuple[str, ...]
    spacing: Spacing | None
    in_model: tuple[str, ...] = ()  # the numbers that fill an Uncertain

    @property
    def number_inputs(self) -> list[str]:
        """Those that the forecast sees. A cost or a limit must be free to change without moving it."""
        return [name for name in self.numbers if fold(name) not in map(fold, self.in_model)]

    @property
    def entries(self) -> list[Entry]:
        return entries_of({name: np.empty((0, size)) for name, size in self.sizes.items()})

    @property
    def is_ahead(self) -> np.ndarray:
        """By place in `X`."""
        categories, columns = self.encoding.categories, self.encoding.columns
        return np.array([column in self.ahead for column in columns for _ in categories.get(column, [None])], bool)

    @property
    def cycles(self) -> list[int]:
        """The rows of a day, a week or a year: the two shortest of those that are whole, as a year is 52 weeks."""
        if (spacing := self.spacing) is None:
            return []
        if spacing.monthly:
            lengths = [12 / spacing.step]
        else:
            week = len(spacing.open) or WEEK_MS / spacing.step
            days = len({place * spacing.step // DAY_MS for place in spacing.open}) or 7
            lengths = [week / days, week, 52 * week]
        return [round(length) for length in lengths if length > 1 and abs(length - round(length)) < 1e-9][:2]


@dataclass(frozen=True)
class Panel:
    """Many series on one calendar. The tables are by series and time, and NaN is unknown.

    The last time is the last at which any value is known. The covariates may go on after it.
    """

    schema: Schema
    catalog: Catalog
    values: FloatArray  # with an axis for `schema.entries`
    covariates: FloatArray
    first_tick: int  # in steps from a fixed date, so that a time has the same place in a cycle in any table
    times: np.ndarray  # dates, with NaT where no series has a row; or else ticks
    origin: int  # as in `Rows`
    said: Mapping[str, FloatArray] = field(default_factory=dict)  # the user's forecasts, with axes for lead and index
    labels: DataLabels = field(default_factory=DataLabels)
    period: int = 1  # and `first_stage`, as given to `fit_series`
    first_stage: Any = None

    @classmethod
    def read(cls, X: Any, Y: Any, forecasts: Any = None, like: Schema | None = None) -> Panel:
        outcomes = outcome_arrays(Y, (1, 2), "a series needs (rows,) or (rows, size)")
        outcomes = {name: values.reshape(len(values), -1) for name, values in outcomes.items()}
        catalog, series, rows = _places({"X": X} | {title_of(name): values for name, values in Y.items()})
        schema = like or _schema(X, outcomes, catalog, rows)
        _require_like(schema, outcomes, catalog, rows)
        ticks = rows.ticks
        if schema.spacing and rows.times is not None:
            ticks = schema.spacing.elapsed(rows.times) // schema.spacing.step
        first, shape = int(ticks.min()), (len(catalog.keys), int(np.ptp(ticks)) + 1)
        if (counts := np.bincount(series * shape[1] + ticks - first)).max() > 1:
            raise DataError(
                f"X and Y have two rows of {catalog.describe(int(counts.argmax()) // shape[1])} at one time"
            )

        def spread(table: FloatArray, title: str) -> FloatArray:
            require(len(table) == len(series), f"{title} has {len(table)} rows, and not {len(series)}; {_ADVICE}")
            require(not np.isinf(table).any(), f"{title} holds infinity; give NaN for what is unknown")
            grid = np.full(shape + table.shape[1:], np.nan)
            grid[series, ticks - first] = table
            return grid

        values = np.dstack([spread(outcomes[name], title_of(name)) for name in sorted(schema.sizes)])
        covariates = spread(_covariates(X, schema.encoding, len(series)), "X")
        labels = DataLabels.of(None, {name: Y[name] for name in schema.sizes}, ndim=2)
        leads = {} if forecasts is None else read_leads(forecasts, schema.sizes, [len(series)], labels.names)
        if like is None:  # with the series laid end to end, far apart
            padded = {name: with_lead_zero(own, None) for name, own in leads.items() if own.shape[1]}
            check_leads(padded, outcomes, series * 2**32 + ticks - first)
        times = np.arange(first, first + shape[1])
        if rows.times is not None:
            times = np.full(shape[1], np.datetime64("NaT", "s"))
            times[ticks - first] = rows.times
        said = {name: spread(own, f"forecasts[{name!r}]") for name, own in leads.items() if own.shape[1]}
        known = np.flatnonzero(np.isfinite(values).any(axis=(0, 2)))
        require(len(known), "Y holds no values")
        return cls(schema, catalog, values, covariates, first, times, rows.origin, said, labels).between(
            0, int(known[-1]) + 1
        )

    @property
    def length(self) -> int:
        return self.values.shape[1]

    def between(self, start: int, stop: int) -> Panel:
        return replace(
            self,
            values=self.values[:, start:stop],
            covariates=self.covariates[:, start:],
            first_tick=self.first_tick + start,
            times=self.times[start:stop],
            said={name: table[:, start:stop] for name, table in self.said.items()},
        )

    def aligned(self, names: Names) -> Panel:
        """With its columns in the order that the names call for."""
        labels, places = self.labels.aligned(names), self.places()
        order = np.concatenate([labels[name].pick_columns(own) for name, own in places.items()])
        said = {name: labels[name].pick_columns(table) for name, table in self.said.items()}
        return replace(self, values=self.values[..., order], said=said, labels=labels)

    def with_in_model(self, attributes: Sequence[str]) -> Panel:
        return replace(self, schema=replace(self.schema, in_model=tuple(attributes)))

    def places(self) -> dict[str, IntArray]:
        """Where each Uncertain is among the entries."""
        names = np.array([name for name, _ in self.schema.entries])
        return {name: np.flatnonzero(names == name) for name in sorted(self.schema.sizes)}

    def said_of(self, series: IntArray, times: IntArray, horizon: int) -> FloatArray:
        """By row, lead and entry."""
        said, places = np.full((len(series), horizon, self.values.shape[2]), np.nan), self.places()
        for name, table in self.said.items():
            said[:, : table.shape[2], places[name]] = table[series, times, :horizon]
        return said

    def attribute(self, name: str) -> np.ndarray:
        return next(values for own, values in self.catalog.attributes.items() if fold(own) == fold(name))

    def groups(self) -> list[IntArray]:
        """Each series' group: among all, by each part of a key that has several, and by each category."""
        columns: list[Any] = list(zip(*self.catalog.keys, strict=True)) if len(self.schema.by) > 1 else []
        columns += [self.attribute(name) for name in self.schema.categories]
        codes = [np.unique([str(value) for value in column], return_inverse=True)[1] for column in columns]
        return [np.zeros(len(self.values), np.int64), *codes]

    def clock(self) -> tuple[IntArray, Labelled]:
        """The ticks that have rows, and an array of one series that remembers those times."""
        steps = np.flatnonzero(self.times == self.times)  # NaT is unequal to itself
        spacing = self.schema.spacing
        rows = Rows(steps, self.times[steps] if spacing else None, spacing, self.origin)
        return self.first_tick + steps, Labelled(np.zeros(len(steps)), rows.axes(slice(None)))

    def name_time(self, time: int) -> str:
        return str(self.times[time]).removesuffix("T00:00:00")

    def warn_of_thin_end(self) -> None:
        """One stray value would move today for every series."""
        counts = np.isfinite(self.values).any(axis=2).sum(axis=0)
        recent = np.flatnonzero(counts)[-_RECENT_TIMES:]
        if len(fuller := recent[counts[recent] > 2 * counts[-1]]):
            warn(
                f"only {counts[-1]} series have a value at the last time, {self.name_time(-1)}, and "
                f"{counts[fuller[-1]]} at {self.name_time(fuller[-1])}. All are decided as of the last; if that date "
                "is a slip, or its rows are not in yet, leave them out"
            )


def has_many_series(X: Any, Y: Any) -> bool:
    return any(map(catalog_of, [X, *(Y.values() if isinstance(Y, Mapping) else ())]))


def _places(arrays: Mapping[str, Any]) -> tuple[Catalog, IntArray, Rows]:
    """Any of the arrays may remember them, and those that do must agree."""
    found = []
    for title, values in arrays.items():
        catalog, series, rows = catalog_of(values), values_along(values, "series"), rows_of(values, many=True)
        if catalog and series is not None and rows:
            found.append((catalog, series, rows))
            agrees = np.array_equal(series, found[0][1]) and np.array_equal(rows.ticks, found[0][2].ticks)
            require(agrees and catalog.keys == found[0][0].keys, f"{title} has other rows than the rest; {_ADVICE}")
    require(found, f"these data do not tell their series; {_ADVICE}")
    return found[0]


def _schema(X: Any, outcomes: Mapping[str, FloatArray], catalog: Catalog, rows: Rows) -> Schema:
    width = 0 if X is None else as_floats(X, "X").size // max(len(X), 1)
    encoding = encoding_of(X) or Encoding(tuple(f"column {j}" for j in range(width)))
    texts = tuple(name for name, values in catalog.attributes.items() if values.dtype == object)
    numbers = tuple(name for name in catalog.attributes if name not in texts)
    sizes = {name: values.shape[1] for name, values in outcomes.items()}
    return Schema(catalog.by, sizes, encoding, catalog.ahead, texts, numbers, rows.spacing)


def _require_like(schema: Schema, outcomes: Mapping[str, FloatArray], catalog: Catalog, rows: Rows) -> None:
    advice = "read the data as in training"
    require(list(map(fold, catalog.by)) == list(map(fold, schema.by)), f"by= was {list(schema.by)}; {advice}")
    for name, size in schema.sizes.items():
        require(
            name in outcomes and outcomes[name].shape[1] == size, f"Y lacks {name!r} with {size} column(s); {advice}"
        )
    is_text = {fold(name): values.dtype == object for name, values in catalog.attributes.items()}
    for name in schema.categories + schema.numbers:
        kind = "categories" if name in schema.categories else "numbers"
        require(fold(name) in is_text, f"the attribute {name!r} is missing; {advice}")
        require(is_text[fold(name)] == (kind == "categories"), f"the attribute {name!r} held {kind}; {advice}")
    steps = [spacing and (spacing.step, spacing.monthly) for spacing in (schema.spacing, rows.spacing)]
    require(steps[0] == steps[1], "the rows are not as far apart as in training; give several times of each series")


def _covariates(X: Any, encoding: Encoding, count: int) -> FloatArray:
    values = np.empty((count, 0)) if X is None or not encoding.columns else encoding.align(X)
    values = values[:, None] if values.ndim == 1 else values
    require(values.shape[1:] == (len(encoding.names),), f"X must have the covariates {encoding.names}; {_ADVICE}")
    return values

"""A user's `X` and `Y` with one row per path."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.checks import as_floats, require_finite
from pyomo_covariate.core.markov_chain import Chain, Outcomes
from pyomo_covariate.core.names import Names, title_of
from pyomo_covariate.data.covariates import Covariates, Encoding, encoding_of
from pyomo_covariate.datasets.alignment import DataLabels, in_order
from pyomo_covariate.datasets.arrays import encoding_in, outcome_arrays, require_names
from pyomo_covariate.datasets.forecasts import Forecasts, aligned_forecasts, along_paths, rows_of_forecasts
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.errors import DataError


@dataclass(frozen=True)
class PathSet:
    """Paths, checked and cut into stages. The lists are by stage, and each table has a row for each path.

    `covariates[t]` is known at stage `t`, and `outcomes[t]` is revealed at stage `t + 1`. Without an `X`, the
    covariates have no columns. The samples of a series are paths of one step, so its stages may differ in their number.
    """

    outcomes: list[Outcomes]
    covariates: list[FloatArray]
    encodings: list[Encoding | None]
    static: bool = False  # whether stage 0's covariates stand at every stage
    first: Outcomes | None = None  # of stage 0, if it takes data
    series: Series | None = None  # whose samples these are
    has_x: bool = True
    labels: DataLabels = field(default_factory=DataLabels)
    forecasts: Sequence[Forecasts] = ()  # what was said at each stage, if the user gave any

    @classmethod
    def read(
        cls,
        X: Any,
        Y: Any,
        has_first: bool | None = None,
        *,
        stages: int = 0,
        static: bool = False,
        forecasts: Any = None,
    ) -> PathSet:
        """`Y` fills stage 0 if it has one column more than `X`, or else as many as a model has `stages`.

        With `static` the later covariates may be missing, and `as_static` checks those of stage 0.
        """
        count, outcomes = _split_outcomes(Y)
        if has_first is None:
            has_first = len(outcomes) == stages if X is None else _is_one_short(X, count, len(outcomes))
        for t, table in enumerate(outcomes, int(not has_first)):
            _require_finite_outcomes(t, table)
        if has_first and len(outcomes) < 2:
            raise DataError("Y has one column, for stage 0, and needs one for each later stage too")
        paths = cls._cut(X, count, outcomes, has_first)
        for t, covariates in enumerate(() if static else paths.covariates):
            require_finite(covariates, f"stage {t}: X", "path")
        return paths._labelled(X, Y, forecasts)

    @classmethod
    def read_for(cls, chain: Chain, X: Any, Y: Any, forecasts: Any = None) -> PathSet:
        """New paths, with the stages, names and order of a chain's data. The chain checks the covariates it uses."""
        if chain.repeats:
            raise DataError("this policy repeats for ever, so give it one unbroken series, with policy.run(X, Y)")
        has_first, like = chain.first is not None, _all_stages(chain.first, chain.outcomes)
        _require_same_names(Y, like)
        count, outcomes = _split_outcomes(Y)
        if len(outcomes) != len(like):
            which = "from stage 0 on" if has_first else "after stage 0"
            raise DataError(f"Y[{next(iter(Y))!r}] covers {len(outcomes)} stages {which}, but the tree has {len(like)}")
        ignores_x = chain.covariates and not any(table.shape[1] for table in chain.covariates)
        paths = cls._cut(None if ignores_x else X, count, outcomes, has_first)
        paths = paths._labelled(X, Y, forecasts).aligned(chain.labels)
        used: list[Outcomes] = []
        for t, (given, known) in enumerate(zip(paths._stages, like, strict=True), int(not has_first)):
            used.append({name: given[name] for name in known})
            _require_finite_outcomes(t, used[-1])
            for name in known:
                if (size := given[name].shape[1]) != (needed := known[name].shape[1]):
                    raise DataError(f"stage {t}: Y[{name!r}] has {size} values a stage, but the tree has {needed}")
        return paths._with_stages(used)

    @classmethod
    def of(cls, series: Series) -> PathSet:
        """The samples of a series, by the stage that they leave."""
        steps = series.pairs_by_stage()
        outcomes: list[Outcomes] = [series.outcomes_at(rows + 1) for rows in steps]
        covariates = [np.array(series.covariates[rows]) for rows in steps]
        encodings = [encoding_of(series.covariates)] * len(steps)
        said = [rows_of_forecasts(series.forecasts, rows) for rows in steps if series.forecasts]
        return cls(outcomes, covariates, encodings, False, outcomes[-1], series, series.has_x, series.labels, said)

    @classmethod
    def _cut(cls, X: Any, count: int, outcomes: list[Outcomes], has_first: bool) -> PathSet:
        first, later = outcomes[0] if has_first else None, outcomes[has_first:]
        tables = _split_covariates(np.empty((count, len(later), 0)) if X is None else X, count, len(later))
        covariates = [np.array(table, order="C") for table in tables]
        return cls(later, covariates, list(map(encoding_of, tables)), first=first, has_x=X is not None)

    def _labelled(self, X: Any, Y: Any, forecasts: Any) -> PathSet:
        labels = DataLabels.of(X, Y, ndim=3)
        said = [] if forecasts is None else along_paths(forecasts, self.outcomes, labels)
        return replace(self, labels=labels, forecasts=said if any(said) else ())

    @property
    def count(self) -> int:
        return len(self.covariates[0])

    def aligned(self, names: Names) -> PathSet:
        """With its stages and columns in the order that the names call for."""
        labels, stages = self.labels.aligned(names), self._stages
        by_name = {name: in_order([stage[name] for stage in stages], labels[name].stage_order) for name in stages[0]}
        moved = [{name: labels[name].pick_columns(own[t]) for name, own in by_name.items()} for t in range(len(stages))]
        order = labels[None].stage_order if self.has_x else None
        covariates, encodings = in_order(self.covariates, order), in_order(self.encodings, order)
        said = [aligned_forecasts(stage, labels) for stage in self.forecasts]
        return replace(
            self._with_stages(moved), covariates=covariates, encodings=encodings, labels=labels, forecasts=said
        )

    def take(self, rows: slice | IntArray) -> PathSet:
        """These paths alone. Their stages and columns go by position from here on."""
        stages = [{name: values[rows] for name, values in stage.items()} for stage in self._stages]
        covariates = [table[rows] for table in self.covariates]
        said = [rows_of_forecasts(stage, rows) for stage in self.forecasts]
        return replace(self._with_stages(stages), covariates=covariates, labels=DataLabels(), forecasts=said)

    def as_static(self) -> PathSet:
        require_finite(self.covariates[0], "stage 0: X", "path")
        count = len(self.outcomes)
        return replace(self, covariates=self.covariates[:1] * count, encodings=self.encodings[:1] * count, static=True)

    def covariates_for(self, chain: Chain) -> list[FloatArray]:
        """By stage, as the chain's `transitions_at` takes them."""
        tables = [Covariates(*pair) for pair in zip(self.covariates, self.encodings, strict=True)]
        return [
            chain.match_covariates(t, tables[0 if chain.static else t] if self.has_x else None, y, self.count)
            for t, y in enumerate([self.first, *self.outcomes[:-1]])
        ]

    @property
    def _stages(self) -> list[Outcomes]:
        return _all_stages(self.first, self.outcomes)

    def _with_stages(self, stages: Sequence[Outcomes]) -> PathSet:
        if self.first is None:
            return replace(self, outcomes=list(stages))
        return replace(self, first=stages[0], outcomes=list(stages[1:]))


def _all_stages(first: Outcomes | None, later: Sequence[Outcomes]) -> list[Outcomes]:
    return list(later) if first is None else [first, *later]


def _split_outcomes(Y: Any) -> tuple[int, list[Outcomes]]:
    """The number of paths, and the outcomes of each column of `Y`. They may still hold NaN."""
    arrays = outcome_arrays(Y, (2, 3), "needs (paths, T) or (paths, T, size), none of them 0")
    leader = next(iter(arrays))
    count, width = arrays[leader].shape[:2]
    for name, array in arrays.items():
        if array.shape[:2] != (count, width):
            raise DataError(
                f"Y[{name!r}] has shape {array.shape} and Y[{leader!r}] has {arrays[leader].shape}; "
                "they need the same paths and stages"
            )
    return count, [{name: np.atleast_3d(array)[:, t].copy() for name, array in arrays.items()} for t in range(width)]


def _require_finite_outcomes(t: int, outcomes: Outcomes) -> None:
    for name, values in outcomes.items():
        require_finite(values, f"stage {t}: {title_of(name)}", "path")


def _is_one_short(X: Any, count: int, width: int) -> bool:
    """Whether `X` has one stage less than the `width` of `Y`."""
    for horizon in (width, width - 1)[:width]:
        with suppress(DataError):
            _split_covariates(X, count, horizon)
            return horizon < width
    return False


def _require_same_names(Y: Any, like: Sequence[Outcomes]) -> None:
    require_names(Y, "Y")
    known = list(dict.fromkeys(name for stage in like for name in stage))
    for name in known:
        if name not in Y:
            raise DataError(f"Y has no data for {name!r}; it has {list(Y)}")
    for name in Y:
        if name not in known:
            raise DataError(f"Y has {name!r}, which the tree does not know; it has {known}")


def _split_covariates(X: Any, n_paths: int, horizon: int) -> list[Covariates]:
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
    return Covariates(values[:, None], None) if values.ndim == 1 else Covariates(values, encoding_in(table))

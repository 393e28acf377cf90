"""The chain whose transitions are weights learned from past paths."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.checks import as_table, located
from pyomo_covariate.core.markov_chain import Motion, Outcomes, Transitions
from pyomo_covariate.core.names import Names
from pyomo_covariate.data.covariates import Encoding, encoding_of
from pyomo_covariate.data.spacing import Spacing
from pyomo_covariate.data.time.calendar import Moment
from pyomo_covariate.datasets.alignment import as_in_training
from pyomo_covariate.datasets.paths import (
    check_stage,
    fills_first_stage,
    read_point,
    split_covariates,
    split_like,
    split_outcomes,
)
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.fitted import Weigher
from pyomo_covariate.weights.fitted.uniform import Uniform


@dataclass(frozen=True, eq=False)
class LearnedChain:
    outcomes: Sequence[Outcomes]
    covariates: Sequence[FloatArray]
    encodings: Sequence[Encoding | None]
    weighers: Sequence[Weigher]
    static: bool
    motions: Sequence[Motion]
    _: KW_ONLY
    first: Outcomes | None = None
    repeats: bool = False
    calendar: Sequence[Moment] | None = None  # of a series with times: what each stage's rows have in common
    rows: Sequence[IntArray] = ()  # of a series: the row of each of the `outcomes`. Files do not keep them
    spacing: Spacing | None = None  # likewise: how to count from a time to its stage
    labels: Names = field(default_factory=Names)

    first_shares = None
    _BY_STAGE: ClassVar[tuple[str, ...]] = (
        "outcomes",
        "covariates",
        "encodings",
        "weighers",
        "motions",
        "calendar",
        "rows",
    )

    _USERS = "weights"  # of the covariates
    _FAR_WIDTHS = 1.0  # of a covariate's range in training

    def starting_at(self, shift: int) -> LearnedChain:
        """The same cycle, with stage `shift` as its stage 0."""
        parts = {name: getattr(self, name) for name in self._BY_STAGE}
        turned: Any = {
            name: np.roll(part, -shift, axis=0) if isinstance(part, np.ndarray) else [*part[shift:], *part[:shift]]
            for name, part in parts.items()
        }
        spacing = self.spacing and replace(self.spacing, zero=self.spacing.zero + shift * self.spacing.step)
        return replace(self, **turned, spacing=spacing, first=turned["outcomes"][-1])

    def is_constant(self, t: int) -> bool:
        return isinstance(self.weighers[t], Uniform)

    def needs_covariates(self, t: int) -> bool:
        return not self.is_constant(t)

    def transitions(self, t: int) -> Transitions:
        return self.transitions_at(t, self.covariates[t])

    def transitions_at(self, t: int, covariates: FloatArray) -> Transitions:
        with located(f"stage {t}"):
            return self.weighers[t].transitions(covariates)

    def read_covariates(self, t: int, x: Any, y: Outcomes | None = None) -> FloatArray:
        dimension = self.covariates[check_stage(t, len(self.outcomes))].shape[1]
        with located(f"stage {t}"):
            if not self.needs_covariates(t) and (x is None or not dimension):
                return self.covariates[t][:1].copy()
            if x is None:
                which = "those of stage 0" if self.static else "them"
                raise DataError(
                    f"the {self._USERS} depend on the covariates; give {which} as {'x' if t else 'x0 or x'}"
                )
            return read_point(x, self.encodings[t], dimension)

    def read_paths(self, X: Any, Y: Any) -> tuple[list[FloatArray], list[Outcomes], Outcomes | None]:
        X, Y = as_in_training(X, Y, self.labels)
        n_paths, outcomes, first = split_like(Y, self)
        stages = range(len(outcomes))
        if X is None or not any(known.shape[1] for known in self.covariates):
            if any(map(self.needs_covariates, stages)):
                raise DataError(f"X is None, but the {self._USERS} depend on the covariates; give those of each path")
            return [np.repeat(known[:1], n_paths, axis=0) for known in self.covariates], outcomes, first
        given = split_covariates(X, n_paths, len(outcomes))
        return [self.like_training(t, given[0 if self.static else t]) for t in stages], outcomes, first

    def is_far(self, t: int, covariates: FloatArray) -> BoolArray:
        if not self.needs_covariates(t):
            return np.zeros(len(covariates), dtype=bool)
        low, high = self._near[t]
        return np.any((covariates < low) | (covariates > high), axis=1)

    @cached_property
    def _near(self) -> list[tuple[FloatArray, FloatArray]]:
        """Each column's range in training, widened on both sides by some times its width."""
        boxes = []
        for table in self.covariates:
            low, high = table.min(axis=0), table.max(axis=0)
            margin = self._FAR_WIDTHS * (high - low) + 1e-6 * np.abs(high)
            boxes.append((low - margin, high + margin))
        return boxes

    def like_training(self, t: int, given: FloatArray) -> FloatArray:
        encoding, dimension = self.encodings[t], self.covariates[t].shape[1]
        with located(f"stage {t}"):
            table = as_table(given if encoding is None else encoding.align(given), "X", "path")
            if table.shape[1] != dimension:
                raise DataError(f"X has {table.shape[1]} covariates, but the tree was fitted on {dimension}")
        return table


class History(NamedTuple):
    """Past paths, checked and cut into stages."""

    outcomes: list[Outcomes]
    covariates: list[FloatArray]
    encodings: list[Encoding | None]
    static: bool
    first: Outcomes | None = None
    series: Series | None = None  # if the stages are those of a cycle; they may then differ in their number of paths

    @classmethod
    def of(cls, series: Series) -> History:
        steps = series.pairs_by_stage()
        outcomes: list[Outcomes] = [series.outcomes_at(rows + 1) for rows in steps]
        covariates = [np.array(series.covariates[rows]) for rows in steps]
        return cls(outcomes, covariates, [encoding_of(series.covariates)] * len(steps), False, outcomes[-1], series)

    def chain(self, weighers: Sequence[Weigher]) -> LearnedChain:
        """In a series, a stage's nodes are the rows that follow the stage before, and not those that lead on."""
        series = self.series
        if series is None:
            return LearnedChain(
                self.outcomes, self.covariates, self.encodings, weighers, self.static, (), first=self.first
            )
        steps = series.pairs_by_stage()
        nodes = [np.array(series.covariates[steps[t - 1] + 1]) for t in range(len(steps))]
        return LearnedChain(
            self.outcomes,
            nodes,
            self.encodings,
            weighers,
            False,
            (),
            first=self.first,
            repeats=True,
            calendar=series.calendar,
            rows=[rows + 1 for rows in steps],
            spacing=series.spacing,
        )

    @classmethod
    def read(cls, X: Any, Y: Any, static: bool, has_first: bool | None = None) -> History:
        has_first = fills_first_stage(X, Y) if has_first is None else has_first
        n_paths, outcomes = split_outcomes(Y, first=int(not has_first))
        first = outcomes.pop(0) if has_first else None
        if not outcomes:
            raise DataError("Y has one column, for stage 0, and needs one for each later stage too")
        horizon = len(outcomes)
        given = split_covariates(np.empty((n_paths, horizon, 0)) if X is None else X, n_paths, horizon)
        given = given[:1] * horizon if static else given
        covariates = []
        for t, table in enumerate(given):
            with located(f"stage {t}"):
                covariates.append(as_table(table, "X", "path"))
        return cls(outcomes, covariates, [encoding_of(table) for table in given], static, first)

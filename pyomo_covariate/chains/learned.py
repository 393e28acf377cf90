"""The chain whose transitions are weights learned from past paths."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.checks import as_table, located
from pyomo_covariate.core.markov_chain import Chain, Outcomes, Transitions
from pyomo_covariate.data.covariates import Encoding
from pyomo_covariate.datasets.arrays import check_stage, read_point
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.fitted import Weigher
from pyomo_covariate.weights.fitted.uniform import Uniform


@dataclass(frozen=True, eq=False)
class LearnedChain(Chain):
    """Sample `i` of each stage is from past path `i`, and a node steps to those whose covariates were like its own."""

    encodings: Sequence[Encoding | None]
    weighers: Sequence[Weigher]
    _: KW_ONLY
    rows: Sequence[IntArray] = ()  # of a series: the row of each of the `outcomes`. Files do not keep them

    _BY_STAGE: ClassVar[list[str]] = ["outcomes", "covariates", "encodings", "weighers", "motions", "calendar", "rows"]
    _USERS = "weights"  # of the covariates
    _FAR_WIDTHS = 1.0  # of a covariate's range in training

    @classmethod
    def of(cls, paths: PathSet, weighers: Sequence[Weigher]) -> LearnedChain:
        """In a series, a stage's nodes are the rows that follow the stage before, and not those that lead on."""
        chain = cls(paths.outcomes, paths.encodings, weighers, first=paths.first, labels=paths.labels.names)
        if (series := paths.series) is None:
            return replace(chain, covariates=paths.covariates, static=paths.static)
        rows = [pairs + 1 for pairs in series.pairs_by_stage()]
        nodes = [np.array(series.covariates[rows[t - 1]]) for t in range(len(rows))]
        return replace(
            chain, covariates=nodes, repeats=True, calendar=series.calendar, spacing=series.spacing, rows=rows
        )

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

    def match_covariates(self, t: int, x: FloatArray | None, y: Outcomes | None, count: int) -> FloatArray:
        known, encoding = self.covariates[t], self.encodings[t]
        if x is None and self.needs_covariates(t):
            each = "row" if self.repeats else "path"
            raise DataError(f"X is None, but the {self._USERS} depend on the covariates; give those of each {each}")
        if x is None or not known.shape[1] or not (x.shape[1] or self.needs_covariates(t)):
            return np.repeat(known[:1], count, axis=0)
        with located(f"stage {t}"):
            table = as_table(x if encoding is None else encoding.align(x), "X", "path")
            if table.shape[1] != known.shape[1]:
                raise DataError(f"X has {table.shape[1]} covariates, but the tree was fitted on {known.shape[1]}")
        return table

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

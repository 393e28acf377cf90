"""The chain whose transitions are weights learned from past paths."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.chains.paths import as_matrix, check_stage, read_point, split_covariates, split_outcomes
from pyomo_covariate.core.markov_chain import Motion, Outcomes, Transitions
from pyomo_covariate.data.covariates import Encoding, encoding_of
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.base import Weigher
from pyomo_covariate.weights.checks import as_table, located
from pyomo_covariate.weights.custom import Custom, fit_copy
from pyomo_covariate.weights.saa import SAAWeights, Uniform


@dataclass(frozen=True, eq=False)
class LearnedChain:
    outcomes: Sequence[Outcomes]
    covariates: Sequence[FloatArray]
    encodings: Sequence[Encoding | None]
    weighers: Sequence[Weigher]
    static: bool
    motions: Sequence[Motion]

    _USERS = "weights"  # of the covariates
    _FAR_WIDTHS = 1.0  # of a covariate's range in training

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

    def read_paths(self, X: Any, Y: Any) -> tuple[list[FloatArray], list[Outcomes]]:
        n_paths, outcomes = split_outcomes(Y, like=self.outcomes)
        stages = range(len(outcomes))
        if X is None or not any(known.shape[1] for known in self.covariates):
            if any(map(self.needs_covariates, stages)):
                raise DataError(f"X is None, but the {self._USERS} depend on the covariates; give those of each path")
            return [np.repeat(known[:1], n_paths, axis=0) for known in self.covariates], outcomes
        given = split_covariates(X, n_paths, len(outcomes))
        return [self._like_training(t, given[0 if self.static else t]) for t in stages], outcomes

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

    def _like_training(self, t: int, given: FloatArray) -> FloatArray:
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

    @classmethod
    def read(cls, X: Any, Y: Any, static: bool) -> History:
        n_paths, outcomes = split_outcomes(Y)
        horizon = len(outcomes)
        given = split_covariates(np.empty((n_paths, horizon, 0)) if X is None else X, n_paths, horizon)
        given = given[:1] * horizon if static else given
        covariates = []
        for t, table in enumerate(given):
            with located(f"stage {t}"):
                covariates.append(as_table(table, "X", "path"))
        return cls(outcomes, covariates, [encoding_of(table) for table in given], static)


class Fitted(NamedTuple):
    """One stage's weights, with what they were fitted on."""

    estimator: Any
    weigher: Weigher
    features: FloatArray
    targets: FloatArray


def estimators_by_stage(weights: Any, horizon: int) -> list[Any]:
    estimators = list(weights) if isinstance(weights, list | tuple) else [weights] * horizon
    if len(estimators) != horizon:
        raise DataError(f"the list has {len(estimators)} weights, but Y has {horizon} stages after stage 0")
    return estimators


def fit_stage(t: int, estimator: Any, features: FloatArray, targets: FloatArray) -> Fitted:
    with located(f"stage {t}"):
        fitted = Fitted(*fit_copy(estimator, features, targets), features, targets)
        if isinstance(fitted.weigher, Custom):  # a fault in a user's own class shows now, not in training
            fitted.weigher.transitions(features[:2])
    return fitted


def learn_chain(weights: Any, X: Any, Y: Any, static: bool) -> tuple[LearnedChain, list[Fitted]]:
    history = History.read(X, Y, static)
    estimators = estimators_by_stage(weights, len(history.outcomes))
    if X is None and not all(isinstance(estimator, SAAWeights) for estimator in estimators):
        raise DataError("X is None, but only SAAWeights() can do without covariates")
    stages = enumerate(zip(estimators, history.covariates, map(as_matrix, history.outcomes), strict=True))
    fits = [fit_stage(t, *stage) for t, stage in stages]
    weighers = [fit.weigher for fit in fits]
    return LearnedChain(history.outcomes, history.covariates, history.encodings, weighers, static, ()), fits

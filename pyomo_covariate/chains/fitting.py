"""Fitting each stage's weights, to past outcomes or to what a forecast leaves open."""

from __future__ import annotations

import copy
from collections.abc import Collection
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.chains.forecast import CENTRED, FOLLOWS, IGNORES, ForecastChain, features_of
from pyomo_covariate.chains.learned import LearnedChain
from pyomo_covariate.checks import located
from pyomo_covariate.core.markov_chain import Entry, Motion, with_columns
from pyomo_covariate.datasets.arrays import (
    as_matrix,
)
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.errors import DataError, warn
from pyomo_covariate.forecasts.forecasters import (
    PointForecaster,
    padded,
)
from pyomo_covariate.forecasts.residuals import ResidualForm, fit_dynamics, is_notably_below, raised
from pyomo_covariate.weights.base import fit_copy
from pyomo_covariate.weights.fitted import Weigher
from pyomo_covariate.weights.fitted.custom import Custom
from pyomo_covariate.weights.saa import SAAWeights
from pyomo_covariate.weights.scaling import without_rounding

_NOTABLE_SURPRISE = 0.5  # of the error; weights count all columns alike, so a smaller one would only mislead them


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
        fitted = Fitted(*fit_copy(estimator, without_rounding(features), targets), features, targets)
        if isinstance(fitted.weigher, Custom):  # a fault in a user's own class shows now, not in training
            fitted.weigher.transitions(features[:2])
    return fitted


def learn_chain(weights: Any, paths: PathSet) -> tuple[LearnedChain, list[Fitted]]:
    estimators = estimators_by_stage(weights, len(paths.outcomes))
    if not paths.has_x and not all(isinstance(estimator, SAAWeights) for estimator in estimators):
        raise DataError("X is None, but only SAAWeights() can do without covariates")
    stages = enumerate(zip(estimators, paths.covariates, map(as_matrix, paths.outcomes), strict=True))
    fits = [fit_stage(t, *stage) for t, stage in stages]
    return LearnedChain.of(paths, [fit.weigher for fit in fits]), fits


class ForecastFit:
    """Turns a fitted forecaster into chains: it fits a model of the residuals, and then the weights that choose them.

    Which entries can follow their forecast depends on where a model uses them, and the weights depend on that. So they
    are fitted once for each way in which models use the tree. The arrays are by stage, path and entry.
    """

    def __init__(self, weights: Any, forecaster: PointForecaster, form: ResidualForm | None = None) -> None:
        self._estimators = copy.deepcopy(estimators_by_stage(weights, len(forecaster.outcomes)))
        self._forecaster, self.entries, self.outcomes = forecaster, forecaster.entries, forecaster.outcomes
        self.form = form or ResidualForm.of(self.outcomes, forecaster.held_out)
        self._floors = self.form.floors(self.outcomes, forecaster.held_out)
        self.forecasts = np.maximum(forecaster.held_out, self._floors[:, None])
        self._dynamics = fit_dynamics(self.form, self.outcomes, self.forecasts, forecaster.adjacent(self._floors))
        self._fits: dict[tuple[str, ...], list[Fitted]] = {}

    def with_signs_of(self, start: FloatArray | None, prices: Collection[Entry]) -> ForecastFit:
        """A price that the user's own forecast puts below 0 for the first time can be negative after all."""
        forecaster = self._forecaster
        if start is None or not forecaster.is_given:
            return self
        is_signed = (forecaster.predictors[0].predict(start)[0] < 0) & (forecaster.held_out.min(axis=(0, 1)) >= 0)
        is_signed &= self.form.is_positive & [entry in prices for entry in self.entries]
        return ForecastFit(self._estimators, forecaster, self.form.with_signs(is_signed)) if is_signed.any() else self

    def chain(self, excluded: Collection[Entry] = (), start: FloatArray | None = None) -> ForecastChain:
        """The `excluded` entries cannot follow their forecast. They are re-centred on the start, if there is one."""
        other = IGNORES if start is None else CENTRED
        roles = tuple(other if entry in excluded else FOLLOWS for entry in self.entries)
        follows, is_centred = np.array(roles) == FOLLOWS, np.array(roles) == CENTRED
        paths, fits = self._forecaster.paths, self.fits(roles)
        outcomes, centres = paths.outcomes, np.zeros(self._floors.shape)
        floors = np.minimum(self._floors, 0.0) if self._forecaster.is_given else self._floors  # the user's 0 stays 0
        if start is not None and is_centred.any():
            centres = self._path_from(start, floors[0], is_centred)
            moved = self.form.moved(self.outcomes, self._past_paths, centres[:, None])
            values = np.where(is_centred, moved, self.outcomes)
            outcomes = [with_columns(real, self.entries, own) for real, own in zip(outcomes, values, strict=True)]
        learned = LearnedChain.of(paths, [fit.weigher for fit in fits])
        return ForecastChain(
            **vars(replace(learned, outcomes=outcomes, motions=self._motions(follows))),
            real_outcomes=paths.outcomes,
            entries=self.entries,
            roles=roles,
            form=self.form,
            predictors=self._forecaster.predictors,
            floors=np.where(follows, np.maximum(floors, self._dynamics.lowest), self._floors),
            centres=centres,
            features=learned.covariates if learned.repeats else [fit.features for fit in fits],
        )

    def fits(self, roles: tuple[str, ...]) -> list[Fitted]:
        """The weights learn what the forecast leaves open: its error, and how the next forecast will differ."""
        if roles not in self._fits:
            paths = self._forecaster.paths
            follows, is_centred = np.array(roles) == FOLLOWS, np.array(roles) == CENTRED
            errors = np.where(follows, self.form.errors(self.outcomes, self.forecasts), self.outcomes)
            revisions, targets = np.zeros(errors.shape), padded([as_matrix(stage) for stage in paths.outcomes])
            if is_centred.any():
                errors = np.where(is_centred, self.form.errors(self.outcomes, self._past_paths), errors)
                revisions = self.form.errors(self.forecasts, self._past_paths)
            targets[:, :, self._forecaster.columns] = errors
            sees_x, fits = is_centred.sum() < targets.shape[2], []
            for t, (estimator, covariates) in enumerate(zip(self._estimators, paths.covariates, strict=True)):
                surprises = self._dynamics.surprises[t]
                surprises = surprises[:, follows & (surprises.std(axis=0) > _NOTABLE_SURPRISE * errors[t].std(axis=0))]
                features = features_of(covariates, revisions[t, : len(covariates)], is_centred, sees_x)
                estimator = estimator if t or sees_x else SAAWeights()  # nothing has been revised yet
                fits.append(fit_stage(t, estimator, features, np.hstack([targets[t], surprises])[: len(covariates)]))
            self._fits[roles] = fits
        return self._fits[roles]

    @property
    def _past_paths(self) -> FloatArray:
        return np.maximum(self._forecaster.from_start(), self._floors[:, None])

    def _path_from(self, start: FloatArray, first_floors: FloatArray, is_centred: BoolArray) -> FloatArray:
        path, past = self._forecaster.from_start(start)[:, 0], self._forecaster.from_start()
        floors = np.vstack([first_floors, self._floors[1:]])  # the later stages are forecast by a regression
        is_raised = is_centred & is_notably_below(path, floors, past.min(axis=1), self.outcomes - past)
        for t, column in np.argwhere(is_raised)[:1]:
            warn(f"x0, stage {t + 1}: {raised(self.entries[column], path[t, column], floors[t, column])}")
        return np.maximum(path, floors)

    def _motions(self, follows: BoolArray) -> list[Motion]:
        entries, motions = tuple(compress(self.entries, follows)), []
        seen = np.stack([self.forecasts.min(axis=1), self.forecasts.mean(axis=1), self.forecasts.max(axis=1)], axis=1)
        for t, table in enumerate(self._forecaster.paths.covariates if entries else ()):
            lines = [part[t, : len(table)][:, follows] for part in self._dynamics[:4]]
            motions.append(Motion(entries, *[*lines, seen[t][:, follows]]))
        return motions

"""Fitting each stage's weights, to past outcomes or to what a forecast leaves open."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.chains.forecast import CENTRED, FOLLOWS, IGNORES, ForecastChain, features_of
from pyomo_covariate.chains.learned import History, LearnedChain
from pyomo_covariate.checks import located
from pyomo_covariate.core.markov_chain import Entry, Motion, with_columns
from pyomo_covariate.datasets.paths import (
    as_matrix,
    entries_of,
)
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.errors import DataError, warn
from pyomo_covariate.forecasts.forecasters import Forecast, check_option, fit_direct, fit_next, forecast_columns
from pyomo_covariate.forecasts.residuals import AdjacentForecasts, ResidualForm, fit_dynamics, is_notably_below, raised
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


def learn_chain(weights: Any, history: History, has_x: bool) -> tuple[LearnedChain, list[Fitted]]:
    estimators = estimators_by_stage(weights, len(history.outcomes))
    if not has_x and not all(isinstance(estimator, SAAWeights) for estimator in estimators):
        raise DataError("X is None, but only SAAWeights() can do without covariates")
    stages = enumerate(zip(estimators, history.covariates, map(as_matrix, history.outcomes), strict=True))
    fits = [fit_stage(t, *stage) for t, stage in stages]
    return history.chain([fit.weigher for fit in fits]), fits


class ForecastFit:
    """Its arrays are by stage, path and entry. A stage of a series that has fewer paths is padded with its own."""

    def __init__(self, weights: Any, forecast: Any, history: History) -> None:
        check_option(forecast)
        self._history, self._option = history, copy.deepcopy(forecast)
        self._estimators = copy.deepcopy(estimators_by_stage(weights, len(history.outcomes)))
        every_entry = entries_of(history.outcomes[0])
        self.columns = forecast_columns(forecast, every_entry)
        self.entries = [every_entry[column] for column in self.columns]
        self._everything = _padded([as_matrix(stage) for stage in history.outcomes])
        self._counts = [len(table) for table in history.covariates]
        self.outcomes = self._everything[:, :, self.columns]
        self.next = fit_next(
            forecast, self.entries, history.covariates, history.encodings, self._unpadded(self.outcomes)
        )
        self._held_out = _padded([stage.held_out for stage in self.next])
        self._is_given = isinstance(forecast, Mapping)
        self._take_form(ResidualForm.of(self.outcomes, self._held_out))

    def _take_form(self, form: ResidualForm) -> None:
        self.form, series = form, self._history.series
        self._floors = form.floors(self.outcomes, self._held_out)
        self.forecasts = np.maximum(self._held_out, self._floors[:, None])
        self._lines = fit_dynamics(form, self.outcomes, self.forecasts, self._around(series) if series else None)
        self._fits: dict[tuple[str, ...], list[Fitted]] = {}

    def with_signs_of(self, start: FloatArray | None, prices: Collection[Entry]) -> ForecastFit:
        """A price that the user's own forecast puts below 0 for the first time can be negative after all."""
        if start is None or not self._is_given:
            return self
        is_signed = (self.next[0].predictor.predict(start)[0] < 0) & (self._held_out.min(axis=(0, 1)) >= 0)
        is_signed &= self.form.is_positive & [entry in prices for entry in self.entries]
        if not is_signed.any():
            return self
        other = copy.copy(self)
        other._take_form(self.form.with_signs(is_signed))
        return other

    def chain(self, stuck: Collection[Entry] = (), start: FloatArray | None = None) -> ForecastChain:
        """The `stuck` entries cannot follow their forecast. They are re-centred on the start, if there is one."""
        other = IGNORES if start is None else CENTRED
        roles = tuple(other if entry in stuck else FOLLOWS for entry in self.entries)
        history, fits = self._history, self.fits(roles)
        outcomes, centres = history.outcomes, np.zeros(self._floors.shape)
        floors = np.minimum(self._floors, 0.0) if self._is_given else self._floors  # the user's own 0 stays 0
        if start is not None and CENTRED in roles:
            centres = self._path_from(start, floors[0], np.array(roles) == CENTRED)
            moved = self.form.moved(self.outcomes, self._past_paths, centres[:, None])
            values = np.where(np.array(roles) == CENTRED, moved, self.outcomes)
            outcomes = [with_columns(real, self.entries, own) for real, own in zip(outcomes, values, strict=True)]
        motions = self._motions(np.array(roles) == FOLLOWS)
        learned = replace(history.chain([fit.weigher for fit in fits]), outcomes=outcomes, motions=motions)
        return ForecastChain(
            **vars(learned),
            real_outcomes=history.outcomes,
            entries=self.entries,
            roles=roles,
            form=self.form,
            predictors=[stage.predictor for stage in self.next],
            floors=np.where(np.array(roles) == FOLLOWS, np.maximum(floors, self._lines.lowest), self._floors),
            centres=centres,
            features=learned.covariates if learned.repeats else [fit.features for fit in fits],
        )

    def fits(self, roles: tuple[str, ...]) -> list[Fitted]:
        """The weights learn what the forecast leaves open: its error, and how the next forecast will differ."""
        if roles not in self._fits:
            follows, is_centred = np.array(roles) == FOLLOWS, np.array(roles) == CENTRED
            errors = np.where(follows, self.form.errors(self.outcomes, self.forecasts), self.outcomes)
            revisions, targets = np.zeros(errors.shape), self._everything.copy()
            if is_centred.any():
                errors = np.where(is_centred, self.form.errors(self.outcomes, self._past_paths), errors)
                revisions = self.form.errors(self.forecasts, self._past_paths)
            targets[:, :, self.columns] = errors
            sees_x, fits = is_centred.sum() < targets.shape[2], []
            for t, (estimator, covariates) in enumerate(zip(self._estimators, self._history.covariates, strict=True)):
                surprises = self._lines.surprises[t]
                surprises = surprises[:, follows & (surprises.std(axis=0) > _NOTABLE_SURPRISE * errors[t].std(axis=0))]
                features = features_of(covariates, revisions[t, : len(covariates)], is_centred, sees_x)
                estimator = estimator if t or sees_x else SAAWeights()  # nothing has been revised yet
                fits.append(fit_stage(t, estimator, features, np.hstack([targets[t], surprises])[: len(covariates)]))
            self._fits[roles] = fits
        return self._fits[roles]

    def ahead(self, t: int) -> Forecast:
        """Of all stages after the next, side by side, from the covariates of stage `t`."""
        return fit_direct(self._option, self._history.covariates[t], np.hstack(list(self.outcomes[t + 1 :])))

    @cached_property
    def _from_start(self) -> list[Forecast]:
        return [self.next[0], self.ahead(0)] if len(self.next) > 1 else [self.next[0]]

    @property
    def _past_paths(self) -> FloatArray:
        return np.maximum(self._by_stage([part.held_out for part in self._from_start]), self._floors[:, None])

    def _path_from(self, start: FloatArray, first_floors: FloatArray, is_centred: BoolArray) -> FloatArray:
        path = self._by_stage([part.predictor.predict(start) for part in self._from_start])[:, 0]
        floors = np.vstack([first_floors, self._floors[1:]])  # the later stages are forecast by a regression
        past = self._by_stage([part.held_out for part in self._from_start])
        is_raised = is_centred & is_notably_below(path, floors, past.min(axis=1), self.outcomes - past)
        for t, column in np.argwhere(is_raised)[:1]:
            warn(f"x0, stage {t + 1}: {raised(self.entries[column], path[t, column], floors[t, column])}")
        return np.maximum(path, floors)

    def _by_stage(self, parts: list[FloatArray]) -> FloatArray:
        return np.array(np.hsplit(np.hstack(parts), len(self.next)))

    def _around(self, series: Series) -> AdjacentForecasts:
        """A row that leads to no other has no error to hold out, so it takes the forecast of the whole fit."""
        steps, by_row = series.pairs_by_stage(), np.empty((len(series.stages), len(self.entries)))
        for t, (rows, own) in enumerate(zip(steps, self._unpadded(self.forecasts), strict=True)):
            if len(ends := np.setdiff1d(np.flatnonzero(series.stages == t), rows)):
                by_row[ends] = np.maximum(
                    self.next[t].predictor.predict(np.array(series.covariates[ends])), self._floors[t]
                )
            by_row[rows] = own
        means = self.forecasts.mean(axis=1)
        earlier = [
            np.where(np.isin(rows - 1, series.pairs)[:, None], by_row[rows - 1], means[t - 1])
            for t, rows in enumerate(steps)
        ]
        return AdjacentForecasts(_padded(earlier), _padded([by_row[rows + 1] for rows in steps]))

    def _unpadded(self, values: FloatArray) -> list[FloatArray]:
        return [stage[:count] for stage, count in zip(values, self._counts, strict=True)]

    def _motions(self, follows: BoolArray) -> list[Motion]:
        entries = tuple(entry for entry, flag in zip(self.entries, follows, strict=True) if flag)
        seen = np.stack([self.forecasts.min(axis=1), self.forecasts.mean(axis=1), self.forecasts.max(axis=1)], axis=1)
        parts: list[Any] = [*(self._unpadded(part[..., follows]) for part in self._lines[:4]), seen[..., follows]]
        return [Motion(entries, *stage) for stage in zip(*parts, strict=True)] if entries else []


def _padded(stages: list[FloatArray]) -> FloatArray:
    most = max(map(len, stages))
    return np.array([stage[np.arange(most) % len(stage)] for stage in stages])

"""The `forecast` option: the built-in regression, a user's regressor, or a user's own forecast column."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.linear_model import RidgeCV

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.checks import located, require
from pyomo_covariate.core.markov_chain import Entry
from pyomo_covariate.data.covariates import Encoding, fold
from pyomo_covariate.datasets.arrays import as_matrix, entries_of
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.errors import DataError, warn
from pyomo_covariate.forecasts.predictors import Affine, Given, Predictor
from pyomo_covariate.forecasts.residuals import AdjacentForecasts
from pyomo_covariate.weights.fitted.predicted import Linear
from pyomo_covariate.weights.prediction import fit_regressor, is_regressor
from pyomo_covariate.weights.scaling import Scaling, without_rounding

LEAST_PATHS = 3
_FOLDS = 5
_PENALTIES = np.logspace(-5, 2, 15)  # per sample, on standardised columns
_SHARED_FOLDS = 10


class Forecast(NamedTuple):
    predictor: Predictor
    held_out: FloatArray  # for each path, from a fit that has not seen it


class PointForecaster:
    """A forecast of each next stage, fitted on past paths. It knows nothing of residuals or weights.

    `outcomes` and `held_out` are by stage, path and entry. A stage of a series that has fewer paths is padded with
    its own.
    """

    def __init__(self, option: Any, paths: PathSet) -> None:
        check_option(option)
        self.paths, self._option, self.is_given = paths, copy.deepcopy(option), isinstance(option, Mapping)
        every_entry = entries_of(paths.outcomes[0])
        self.columns = forecast_columns(option, every_entry)
        self.entries = [every_entry[column] for column in self.columns]
        outcomes = [as_matrix(stage)[:, self.columns] for stage in paths.outcomes]
        self._next = fit_next(option, self.entries, paths.covariates, paths.encodings, outcomes)
        self.predictors = [stage.predictor for stage in self._next]
        self.outcomes, self.held_out = padded(outcomes), padded([stage.held_out for stage in self._next])

    def from_start(self, start: FloatArray | None = None) -> FloatArray:
        """What stage 0 forecasts for all later stages: at a start, or else for each past path, held out."""
        parts = [part.held_out if start is None else part.predictor.predict(start) for part in self._direct]
        return np.array(np.hsplit(np.hstack(parts), len(self._next)))

    @cached_property
    def _direct(self) -> list[Forecast]:
        if len(self._next) == 1:
            return self._next
        return [self._next[0], fit_direct(self._option, self.paths.covariates[0], np.hstack(list(self.outcomes[1:])))]

    def adjacent(self, floors: FloatArray) -> AdjacentForecasts | None:
        """Of a series. A row that leads to no other has none held out, so it takes the forecast of the whole fit."""
        if (series := self.paths.series) is None:
            return None
        forecasts = np.maximum(self.held_out, floors[:, None])
        steps, by_row = series.pairs_by_stage(), np.empty((len(series.stages), len(self.entries)))
        for t, rows in enumerate(steps):
            if len(ends := np.setdiff1d(np.flatnonzero(series.stages == t), rows)):
                by_row[ends] = np.maximum(self.predictors[t].predict(np.array(series.covariates[ends])), floors[t])
            by_row[rows] = forecasts[t, : len(rows)]
        earlier = [
            np.where(np.isin(rows - 1, series.pairs)[:, None], by_row[rows - 1], forecasts[t - 1].mean(axis=0))
            for t, rows in enumerate(steps)
        ]
        return AdjacentForecasts(padded(earlier), padded([by_row[rows + 1] for rows in steps]))


def padded(stages: list[FloatArray]) -> FloatArray:
    most = max(map(len, stages))
    return np.array([stage[np.arange(most) % len(stage)] for stage in stages])


def check_option(forecast: Any) -> None:
    if not (forecast is True or is_regressor(forecast) or (isinstance(forecast, Mapping) and forecast)):
        raise DataError(
            f"forecast is {forecast!r:.80}; give True, a scikit-learn regressor such as Ridge(), or a dict from an "
            "Uncertain's name to the covariate that forecasts it"
        )


def forecast_columns(forecast: Any, entries: Sequence[Entry]) -> list[int]:
    """Which of the entries get a forecast."""
    names = list(dict.fromkeys(name for name, _ in entries))
    for name in forecast if isinstance(forecast, Mapping) else ():
        require(name in names, f"forecast names {name!r}, but Y has {names}")
    return [i for i, (name, _) in enumerate(entries) if not isinstance(forecast, Mapping) or name in forecast]


def fit_next(
    forecast: Any,
    entries: Sequence[Entry],
    covariates: Sequence[FloatArray],
    encodings: Sequence[Encoding | None],
    outcomes: Sequence[FloatArray],
) -> list[Forecast]:
    """For each stage, the forecast of the next one's `outcomes`, whose columns are the `entries`."""
    if not all(table.shape[1] for table in covariates):
        raise DataError("a forecast needs covariates at every stage; give X, or leave forecast out")
    if (fewest := min(map(len, outcomes))) < LEAST_PATHS:
        raise DataError(f"a forecast needs at least {LEAST_PATHS} paths, or rows of each stage, and there are {fewest}")
    if forecast is True:
        return [Forecast(*stage) for stage in fit_stages([without_rounding(x) for x in covariates], outcomes)]
    stages = []
    for t, (x, encoding, y) in enumerate(zip(covariates, encodings, outcomes, strict=True)):
        with located(f"stage {t}"):
            if isinstance(forecast, Mapping):
                given = Given(_positions(forecast, entries, encoding, x.shape[1]))
                stages.append(Forecast(given, given.predict(x)))
            else:
                stages.append(fit_direct(forecast, x, y))
    if isinstance(forecast, Mapping):
        _warn_of_wild_forecasts(entries, np.vstack(outcomes), np.vstack([stage.held_out for stage in stages]))
    return stages


def _warn_of_wild_forecasts(entries: Sequence[Entry], outcomes: FloatArray, forecasts: FloatArray) -> None:
    errors = np.abs(outcomes - forecasts).mean(axis=0)
    spreads = np.abs(outcomes - outcomes.mean(axis=0)).mean(axis=0)
    for (name, _), error, spread in zip(entries, errors, spreads, strict=True):
        if error > 1.5 * spread > 0:
            warn(
                f"your forecast of {name!r} is off by {error:.3g} on average, and the plain mean only by {spread:.3g}. "
                "Check that it is the right column, in the same units, and for the next stage"
            )
            return


def fit_direct(forecast: Any, covariates: FloatArray, outcomes: FloatArray) -> Forecast:
    """Any outcomes from one stage's covariates. A user's own column says nothing of them, so it gets the ridge."""
    covariates = without_rounding(covariates)
    if forecast is True or isinstance(forecast, Mapping):
        return Forecast(*fit_ridge(covariates, outcomes))
    held_out = np.empty(outcomes.shape)
    # Runs of paths, since neighbours in a series are so alike that one would give the other away.
    for rows in np.array_split(np.arange(len(outcomes)), min(_FOLDS, len(outcomes))):
        others = fit_regressor(forecast, np.delete(covariates, rows, 0), np.delete(outcomes, rows, 0))
        held_out[rows] = others.predict(covariates[rows])
    return Forecast(fit_regressor(forecast, covariates, outcomes), held_out)


def _positions(
    forecast: Mapping[str, Any], entries: Sequence[Entry], encoding: Encoding | None, width: int
) -> IntArray:
    positions = []
    for name, place in entries:
        columns = list(forecast[name]) if isinstance(forecast[name], list | tuple) else [forecast[name]]
        size = sum(other == name for other, _ in entries)
        require(
            len(columns) == size, f"forecast gives {name!r} {len(columns)} covariate(s); list {size}, one per value"
        )
        positions.append(_position(columns[place], encoding, width))
    return np.array(positions, np.int32)


def _position(column: Any, encoding: Encoding | None, width: int) -> int:
    if isinstance(column, Integral) and not isinstance(column, bool) and 0 <= int(column) < width:
        return int(column)
    if encoding is None:
        raise DataError(f"forecast names {column!r}, but X has no column names; give a position from 0 to {width - 1}")
    found = [i for i, name in enumerate(encoding.names) if name == column]
    found = found or [i for i, name in enumerate(encoding.names) if fold(name) == fold(column)]
    require(len(found) == 1, f"forecast names {column!r}, but the covariates are {encoding.names}")
    return found[0]


def fit_ridge(covariates: FloatArray, outcomes: FloatArray) -> tuple[Affine, FloatArray]:
    """The regression, and what it would predict for each sample without having seen it."""
    scaling, count = Scaling.of(covariates), len(covariates)
    points = scaling(covariates)
    slopes, penalties = _slopes(points, outcomes)
    fitted = Affine(Linear(scaling, slopes), outcomes.mean(axis=0) - points.mean(axis=0) @ slopes)
    directions, sizes, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    leverages = 1 / count + directions**2 @ (sizes[:, None] ** 2 / (sizes[:, None] ** 2 + penalties))
    return fitted, outcomes - (outcomes - fitted.predict(covariates)) / (1 - leverages)


def fit_stages(covariates: Sequence[FloatArray], outcomes: Sequence[FloatArray]) -> list[tuple[Affine, FloatArray]]:
    """Each outcome takes the shared slopes only if they lower its errors."""
    alone = [fit_ridge(x, y) for x, y in zip(covariates, outcomes, strict=True)]
    if len(covariates) < 2 or len({x.shape[1] for x in covariates}) > 1:
        return alone
    pairs = list(zip(covariates, outcomes, strict=True))
    explained, count = [np.empty(y.shape) for y in outcomes], min(_SHARED_FOLDS, *map(len, outcomes))
    for folds in zip(*(np.array_split(np.arange(len(y)), count) for y in outcomes), strict=True):
        others = _shared_slopes(
            [(np.delete(x, rows, 0), np.delete(y, rows, 0)) for (x, y), rows in zip(pairs, folds, strict=True)]
        )
        for x, own, rows in zip(covariates, explained, folds, strict=True):
            own[rows] = (x[rows] - x.mean(axis=0)) @ others
    held_out = [own + fit_ridge(x, y - own)[1] for (x, y), own in zip(pairs, explained, strict=True)]

    def errors(predicted: list[FloatArray]) -> FloatArray:
        return np.abs(np.vstack(outcomes) - np.vstack(predicted)).sum(axis=0)

    shares = errors(held_out) < errors([predicted for _, predicted in alone])
    stages, slopes = [], _shared_slopes(pairs) * shares
    for t, (x, y) in enumerate(pairs):
        rest = fit_ridge(x, y - (x - Scaling.of(x).center) @ slopes)[0]
        factor = rest.linear.scaling.factor[:, None]
        total = rest.linear.coefficients + slopes / np.where(factor > 0, factor, np.inf)
        fitted = Affine(Linear(rest.linear.scaling, total), rest.intercepts)
        stages.append((fitted, np.where(shares, held_out[t], alone[t][1])))
    return stages


def _shared_slopes(stages: Sequence[tuple[FloatArray, FloatArray]]) -> FloatArray:
    """Of the distances from each stage's own means, in the data's units."""
    x, y = (np.vstack([_centred(part) for part in parts]) for parts in zip(*stages, strict=True))
    scaling = Scaling.of(x)
    return _slopes(scaling(x), y)[0] * scaling.factor[:, None]


def _centred(table: FloatArray) -> FloatArray:
    """A constant column becomes exactly 0, which its mean alone would miss by rounding."""
    shifted = table - table[0]
    return shifted - shifted.mean(axis=0)


def _slopes(points: FloatArray, outcomes: FloatArray) -> tuple[FloatArray, FloatArray]:
    """And the penalty of each outcome, which is chosen by leave-one-out error."""
    width = outcomes.shape[1]
    if not points.any():
        return np.zeros((points.shape[1], width)), np.ones(width)
    ridge = RidgeCV(_PENALTIES * len(points), alpha_per_target=width > 1).fit(points, outcomes)
    return np.atleast_2d(ridge.coef_).T.copy(), np.broadcast_to(ridge.alpha_, width)

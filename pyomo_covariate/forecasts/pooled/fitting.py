"""Fitting one forecaster to many series, and gathering its errors out of fold."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.checks import whole_number
from pyomo_covariate.datasets.panel import Panel
from pyomo_covariate.errors import DataError
from pyomo_covariate.forecasts.pooled.boosting import fit_boosted
from pyomo_covariate.forecasts.pooled.forecaster import (
    ErrorPool,
    Member,
    Model,
    Outlook,
    PooledForecaster,
    outlook_of,
    predict,
)
from pyomo_covariate.forecasts.pooled.inputs import Inputs, Quantity, seasonal_factors
from pyomo_covariate.forecasts.pooled.regressions import FilledRegressor, Regression
from pyomo_covariate.weights.auto import AutoWeights
from pyomo_covariate.weights.knn import KNNWeights
from pyomo_covariate.weights.prediction import fit_regressor, is_regressor

RUN = 32  # rows
_FOLDS, _BLOCK = 3, 8  # whole times are held out, in blocks, since the series err together
_MOST_SAMPLES = 150_000  # pairs of a row and a lead
_LEAST_PATHS, _MOST_PATHS, _MOST_NEIGHBOURS = 20, 100_000, 400
_HEAVIEST = 100  # times the median, so that one huge series cannot drown the rest


class HeldOut(NamedTuple):
    """The rows of the error pool, with what was expected after them."""

    series: IntArray
    times: IntArray
    outlook: Outlook


def check_settings(weights: Any, forecast: Any) -> None:
    if not isinstance(weights, AutoWeights | KNNWeights):
        raise DataError(
            f"many series borrow the errors of their nearest past rows, so the weights cannot be {weights!r:.80}; give "
            "AutoWeights(), or KNNWeights(k) to say how many"
        )
    if not (forecast is None or forecast is True or is_regressor(forecast)):
        raise DataError(
            f"forecast is {forecast!r:.80}; for many series give True or a scikit-learn regressor, and pass forecasts "
            "of your own as forecasts="
        )


def fit_pooled(panel: Panel, weights: Any, forecast: Any, horizon: int) -> tuple[PooledForecaster, HeldOut]:
    """`weights` and `forecast` are a tree's."""
    rng, leads = np.random.default_rng(0), np.arange(1, horizon + 1)
    series, times = _whole_paths(panel, horizon, rng)
    outcomes, said = panel.values[series[:, None], times[:, None] + leads], panel.said_of(series, times, horizon)
    models, own = [], np.zeros(outcomes.shape)
    for entry in range(outcomes.shape[2]):
        values, members = panel.values[..., entry], []
        quantity, samples = Quantity.of(values), _samples(values, horizon, rng)
        targets, folds = values[samples[0], samples[1] + samples[2]], _folds(samples[1] + samples[2], panel.length)
        # Seasonal adjustment keeps a peak out of the level, and trees on the plain values learn whose peak it is.
        adjusts = quantity.is_positive and panel.schema.cycles
        for factors in [[], seasonal_factors(panel, entry, quantity)] if adjusts else [[]]:
            inputs = Inputs(panel, entry, quantity, factors)
            table, scales = inputs.at(*samples), inputs.scales(*samples)
            shares = (targets - inputs.centres[samples[:2]]) / scales
            kept = (folds[samples[1] + samples[2]] != fold for fold in range(_FOLDS))
            fits = [_fit(forecast, table[rows], shares[rows], scales[rows], quantity) for rows in kept]
            own[..., entry] += predict(fits, inputs, series, times, horizon, folds)
            members.append(Member(factors, fits))
        own[..., entry] /= len(members)
        sizes = quantity.level(values)[series, times]
        models.append(Model(quantity, members, _blend(outcomes[..., entry], said[..., entry], own[..., entry], sizes)))
    outlook = outlook_of(models, panel, series, times, own)
    traits = np.column_stack([outlook.traits[:, :-1], (times.max() - times) / panel.length])
    count = min(round(2 * len(series) ** 0.5) + _LEAST_PATHS, _MOST_NEIGHBOURS)
    count = count if getattr(weights, "k", None) is None else whole_number(weights.k, "k")
    errors = (outcomes - outlook.points) / outlook.sizes
    pool = ErrorPool(errors, traits, min(count, len(series)), [model.quantity for model in models])
    return PooledForecaster(models, pool, panel.length, list(panel.said)), HeldOut(series, times, outlook)


def _whole_paths(panel: Panel, horizon: int, rng: np.random.Generator) -> tuple[IntArray, IntArray]:
    """The rows that have a past, and whose next values are all known."""
    counts = np.isfinite(panel.values).all(axis=2).cumsum(axis=1)
    rows = np.argwhere((counts[:, horizon:] - counts[:, :-horizon] == horizon) & (counts[:, :-horizon] > 0))
    if len(rows) < _LEAST_PATHS or len(np.unique(rows[:, 1])) < _FOLDS:
        raise DataError(
            f"only {len(rows)} rows, at {len(np.unique(rows[:, 1]))} times, are followed by {horizon} known values. "
            "That is too few to learn the forecast's errors; give more, or a shorter horizon="
        )
    # Whole runs are kept or left out, so that a planner can be tuned along them.
    runs = np.unique(rows[:, 0] * panel.length + (rows[:, 1].max() - rows[:, 1]) // RUN, return_inverse=True)[1]
    return tuple(rows[rng.random(runs.max() + 1)[runs] < _MOST_PATHS / len(rows)].T)


def _samples(values: FloatArray, horizon: int, rng: np.random.Generator) -> tuple[IntArray, IntArray, IntArray]:
    """Series, times and leads. One regression serves all leads, so that each learns from the others."""
    is_known, found = np.isfinite(values), []
    has_past = is_known.cumsum(axis=1) > 0
    for lead in range(1, horizon + 1):
        rows = _at_most(np.argwhere(has_past[:, :-lead] & is_known[:, lead:]), _MOST_SAMPLES // horizon, rng)
        found.append(np.column_stack([rows, np.full(len(rows), lead)]))
    return tuple(np.vstack(found).T)


def _at_most(rows: IntArray, count: int, rng: np.random.Generator) -> IntArray:
    return rows if len(rows) <= count else rows[np.sort(rng.choice(len(rows), count, replace=False))]


def _folds(targets: IntArray, length: int) -> IntArray:
    """By time. Only the times that are forecast count, so that no fold is empty."""
    places = np.isin(np.arange(length), targets).cumsum() - 1
    return places // int(np.clip(places[-1] // (3 * _FOLDS), 1, _BLOCK)) % _FOLDS


def _fit(forecast: Any, inputs: np.ndarray, shares: FloatArray, scales: FloatArray, quantity: Quantity) -> Regression:
    if forecast is None or forecast is True:
        # A count tells more the larger it is. Other values tell about as much at any size.
        weights = np.minimum(scales, _HEAVIEST * np.median(scales)) ** (quantity.is_positive and quantity.is_whole)
        return fit_boosted(inputs, shares, weights, quantity.is_positive)
    medians = np.array([np.nanmedian(column) if np.isfinite(column).any() else 0.0 for column in inputs.T], float)
    filled = np.where(np.isnan(inputs), medians, inputs)
    return FilledRegressor(fit_regressor(forecast, filled, shares[:, None]), medians)


def _blend(outcomes: FloatArray, said: FloatArray, own: FloatArray, sizes: FloatArray) -> FloatArray:
    """By least squares. A lead of which the user said too little in training is taken as it is said."""
    blend = np.tile([1.0, 0.0], (outcomes.shape[1], 1))
    for lead, is_said in enumerate(np.isfinite(said).T):
        terms = (
            np.column_stack([table[is_said, lead] for table in (said, own, outcomes)]) / sizes[is_said, None] ** 0.75
        )
        if is_said.sum() >= _LEAST_PATHS and (terms[:, 0] != terms[:, 2]).any():
            blend[lead] = nnls(terms[:, :2], terms[:, 2])[0]
    return blend

"""Learning from the past what to expect of the coming stages, and how wrong that has been."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.data.covariates import name_as_text
from pyomo_covariate.datasets.arrays import as_matrix, entries_of
from pyomo_covariate.datasets.forecasts import implausible
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.errors import DataError, warn
from pyomo_covariate.forecasts.forecasters import LEAST_PATHS, fit_direct, fit_next, forecast_columns
from pyomo_covariate.forecasts.predictors import Affine
from pyomo_covariate.lookahead.forecaster import (
    BIAS_FEATURES,
    KINDS,
    SAID,
    SPREAD_FEATURES,
    UNSAID,
    Forecaster,
    Part,
    Past,
    StageForecaster,
    as_kind,
    bias_features,
    or_constant,
    side_by_side,
    spread_features,
)
from pyomo_covariate.lookahead.regression import HEAVY, LIGHT, fit_leads
from pyomo_covariate.weights.fitted.predicted import Linear
from pyomo_covariate.weights.scaling import Scaling, without_rounding

_ROUNDING = 1e-6  # relative; a forecast that is off by less was right
_WILD = 2.0  # times the error of the plain mean. One that repeats the present value has about 1.4
_SMALL_SPREAD = 0.2  # of the mean one


class Windows(NamedTuple):
    """The samples of one stage, each with what was known at it, and what followed."""

    covariates: FloatArray
    now: FloatArray  # by sample and entry
    said: FloatArray  # by sample, lead from 0 on, and entry
    later: FloatArray  # by sample, coming stage and entry; NaN past the end of the data
    labels: tuple[str, np.ndarray]  # as in `Past`


def fit_forecaster(
    option: Any, data: PathSet, horizon: int, is_seen: Sequence[BoolArray]
) -> tuple[Forecaster, list[FloatArray]]:
    """Also gives each stage's own forecasts of its samples, held out.

    `option` is a tree's `forecast`, and `is_seen` tells by stage which entries a decision there is given.
    """
    windows = [
        stage._replace(now=stage.now * own) for stage, own in zip(_windows(data, horizon), is_seen, strict=False)
    ]
    if any(np.isnan(stage.later[:, -1]).all() for stage in windows):
        raise DataError(
            f"the horizon is {horizon}, but the data show at most {longest_horizon(data)} rows in a run after some "
            "stage. Give a shorter horizon, or more rows"
        )
    own, held_out = _fit_own(option, data, windows)
    was_wrong = np.any([(np.abs(_errors(stage.later, stage.said[:, 1:])) > 0).any(axis=(0, 1)) for stage in windows], 0)
    was_said = np.any([~np.isnan(stage.later - stage.said[:, 1:]).all(axis=(0, 1)) for stage in windows], axis=0)
    kinds = KINDS if data.forecasts else KINDS[:1]
    stages = [_fit_stage(*each, kinds, was_said & ~was_wrong) for each in zip(own, held_out, windows, strict=True)]
    past = np.vstack(list(map(as_matrix, data.outcomes)))
    _warn_of_wrong_forecasts(data, windows, past)
    is_positive, is_whole = past.min(axis=0) >= 0, (past == past.round()).all(axis=0)
    reach = {name: values.shape[1] - 1 for name, values in (data.forecasts[0] if data.forecasts else {}).items()}
    is_binary = is_positive & is_whole & (past.max(axis=0) == 1)
    return Forecaster(stages, entries_of(data.outcomes[0]), reach, is_positive, is_whole, is_binary), held_out


def _warn_of_wrong_forecasts(data: PathSet, windows: Sequence[Windows], past: FloatArray) -> None:
    """The correction would quietly ignore them, or be thrown by them."""
    entries = entries_of(data.outcomes[0])
    for column, (name, _) in enumerate(entries):
        said = np.concatenate([stage.said[:, 1:, column].ravel() for stage in windows])
        missed = np.abs(np.concatenate([stage.later[..., column].ravel() for stage in windows]) - said)
        error, plain = float(_mean(missed)), np.abs(past[:, column] - past[:, column].mean()).mean()
        if message := implausible(name, said[:, None, None], past[:, [column]]):
            warn(message)
        elif error > _WILD * plain > 0:
            warn(
                f"your forecasts of {name!r} are off by {error:.3g} on average, and the plain mean only by "
                f"{plain:.3g}. Check that they are the right column, in the same units"
            )


def _fit_stage(
    own: Sequence[Part], held_out: FloatArray, windows: Windows, kinds: Sequence[int], is_known: BoolArray
) -> StageForecaster:
    """Where too few samples are of a kind, it borrows from the kind before."""
    x, now, said, later, labels = windows
    x, cells = without_rounding(x), (len(kinds), *later.shape[1:])
    bias, spread = np.zeros((*cells, BIAS_FEATURES + x.shape[1])), np.zeros((*cells, SPREAD_FEATURES + x.shape[1]))
    least, errors = np.zeros(cells), np.zeros((len(kinds), *later.shape))
    for kind in kinds:
        shown = as_kind(said, kind)
        base = held_out if kind == UNSAID else shown[:, 1:] + (0 * shown[:, :1] if kind != SAID else 0)
        for entry in range(later.shape[2]):
            missed, at = _errors(later[..., entry], base[..., entry]), (kind, slice(None), entry)
            present, told = now[:, [entry]], shown[..., [entry]]
            bias[at], predicted = _regress(bias_features(present, told)[:, :, 0], x, missed)
            point = np.where(np.isnan(missed), held_out[..., entry], base[..., entry] + predicted)
            features = spread_features(present, told, point[..., None])[:, :, 0]
            spread[at], least[at], errors[kind, ..., entry] = _fit_spread(features, x, missed - predicted)
        if kind == UNSAID:
            errors[kind] = _filled(errors[kind])
            continue
        is_rare = (~np.isnan(later - base)).sum(axis=0) < LEAST_PATHS
        bias[kind, is_rare] = bias[kind - 1, is_rare] * (kind != SAID)
        spread[kind, is_rare] = (spread[kind - 1] * ~is_known[:, None])[is_rare]
        least[kind, is_rare] = (least[kind - 1] * ~is_known)[is_rare]
        errors[kind] = np.where(np.isnan(errors[kind]) | is_rare, errors[kind - 1], errors[kind])
    expected = np.where(np.isnan(said[:, 1:]), held_out, said[:, 1:])
    return StageForecaster(own, bias, spread, least, errors, Past(*labels, Past.summary(x, expected)))


def _errors(outcomes: FloatArray, forecasts: FloatArray) -> FloatArray:
    return np.where(np.abs(outcomes - forecasts) <= _ROUNDING * np.abs(outcomes), 0.0, outcomes - forecasts)


def _regress(features: FloatArray, x: FloatArray, targets: FloatArray) -> tuple[FloatArray, FloatArray]:
    """On ever more of the features, and then the covariates.

    The features are in the units of the targets, and one that hardly varies beside those is shrunk away.
    """
    size, widths, own = _size(targets) ** 2, np.where(np.ptp(x, axis=0) > 0, x.var(axis=0), 1.0), features.shape[2]
    choices = [
        np.append(np.where(np.arange(1, own) < used, LIGHT * size, np.inf), np.full(len(widths), np.inf))
        for used in sorted({2, 3, 4, own})
    ]
    if len(widths):
        choices += [np.append(choices[k][: own - 1], share * widths) for k in (1, -1) for share in (HEAVY, LIGHT)]
    covariates = np.broadcast_to(x[:, None], (*targets.shape, x.shape[1]))
    return fit_leads(np.concatenate([features, covariates], axis=2), targets, choices)


def _fit_spread(features: FloatArray, x: FloatArray, errors: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The slopes, the least spread, and the errors in units of theirs.

    Errors with a very small spread, such as those of solar power at night, say nothing of the others. They are left
    out, and give the least spread.
    """
    slopes, predicted = _regress(features, x, sizes := np.abs(errors))
    small = _SMALL_SPREAD * _mean(sizes)
    is_small = (predicted < small) & ~np.isnan(errors)
    least = np.where(is_small.any(axis=0), _mean(np.where(is_small, sizes, np.nan)), small)
    shares = np.where(is_small, np.nan, errors / np.maximum(predicted, np.maximum(least, 1e-300)))
    deviation = np.sqrt(_mean(shares**2))
    return slopes * deviation[:, None], least * deviation, shares / np.where(deviation > 0, deviation, 1.0)


def _mean(values: FloatArray) -> FloatArray:
    """Over the samples that have one, or else 0."""
    return np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)


def _size(errors: FloatArray) -> float:
    return float(np.sqrt(_mean(errors.ravel() ** 2))) or 1.0


def _filled(errors: FloatArray) -> FloatArray:
    """A missing error is that of another sample at the same lead."""
    filled = errors.reshape(len(errors), -1).copy()
    for column in filled.T:
        if (is_missing := np.isnan(column)).any():
            column[is_missing] = np.resize(column[~is_missing], is_missing.sum())
    return filled.reshape(errors.shape)


def default_horizon(data: PathSet, margin: int) -> int:
    """As far as the forecasts reach. With none, a cycle and up to `margin` stages more, and at least so many."""
    period, said = len(data.outcomes), [values for stage in data.forecasts for values in stage.values()]
    reach = max((int(np.flatnonzero(~np.isnan(own).all(axis=(0, 2))).max(initial=0)) for own in said), default=0)
    return min(longest_horizon(data), reach or max(period + min(period, margin), margin))


def longest_horizon(data: PathSet) -> int:
    """How many stages ahead at least half the samples of every stage can show."""
    if data.series is None:
        return len(data.outcomes)
    following, shown = rows_in_turn(data.series), []
    for rows in data.series.pairs_by_stage():
        shown.append(int(np.sort(following[rows])[-min(max(len(rows) // 2, LEAST_PATHS), len(rows))]))
    return min(shown)


def rows_in_turn(series: Series) -> IntArray:
    """For each row, how many follow it with their stages in turn. A gap of whole cycles does not end them."""
    rows = np.arange(len(series.stages))
    ends = np.append(np.flatnonzero((np.diff(series.stages) - 1) % series.period), rows[-1])
    return ends[np.searchsorted(ends, rows)] - rows


def _windows(data: PathSet, horizon: int) -> list[Windows]:
    entries, forecasts = entries_of(data.outcomes[0]), data.forecasts or [{}] * len(data.outcomes)
    if (series := data.series) is None:
        paths = np.stack([as_matrix(stage) for stage in data.outcomes], axis=1)
        now = [0 * paths[:, 0] if data.first is None else as_matrix(data.first), *paths.swapaxes(0, 1)]
        later = [paths[:, t : t + horizon] for t in range(len(data.outcomes))]
        said = [side_by_side(own, entries, *table.shape[:2]) for own, table in zip(forecasts, later, strict=True)]
        names = data.labels.paths
        labels = "path", np.arange(data.count) if names is None else np.array([name_as_text(name) for name in names])
        return [Windows(*parts, labels) for parts in zip(data.covariates, now, said, later, strict=False)]
    values, following, leads = as_matrix(series.outcomes), rows_in_turn(series), np.arange(1, horizon + 1)
    windows, ticks = [], series.places.ticks
    for x, own, rows in zip(data.covariates, forecasts, series.pairs_by_stage(), strict=True):
        ahead, told = np.minimum(rows[:, None] + leads, len(values) - 1), side_by_side(own, entries, len(rows), horizon)
        told[:, 1:][ticks[ahead] - ticks[rows, None] != leads] = np.nan  # past a gap, it was said of another time
        known = np.where((leads <= following[rows, None])[..., None], values[ahead], np.nan)
        labels = ("row", rows) if series.times is None else ("time", series.times[rows].astype("datetime64[ms]"))
        windows.append(Windows(x, values[rows], told, known, labels))
    return windows


def _fit_own(option: Any, data: PathSet, windows: Sequence[Windows]) -> tuple[list[list[Part]], list[FloatArray]]:
    """The next stage is forecast just as a tree with this option does it, and each later one directly."""
    entries, x = entries_of(data.outcomes[0]), [or_constant(stage.covariates) for stage in windows]
    parts: list[list[Part]] = [[] for _ in windows]
    held_out = [np.empty((len(stage.later), stage.later[0].size)) for stage in windows]
    for t, stage in enumerate(windows):
        paths = stage.later.reshape(held_out[t].shape)
        is_whole, far = ~np.isnan(paths).any(axis=1), np.arange(len(entries), paths.shape[1])
        if min(len(own.later) for own in windows) < LEAST_PATHS or is_whole.sum() < LEAST_PATHS:
            held_out[t][:] = mean = np.nanmean(paths, axis=0)
            flat = Linear(Scaling.of(x[t]), np.zeros((x[t].shape[1], len(mean))))
            parts[t].append(Part(Affine(flat, mean), np.arange(len(mean))))
        elif len(far):
            direct = fit_direct(option, x[t][is_whole], paths[is_whole][:, far])
            held_out[t][:, far] = direct.predictor.predict(x[t])
            held_out[t][np.ix_(is_whole, far)] = direct.held_out
            parts[t].append(Part(direct.predictor, far))
    for own in [True, option] if isinstance(option, Mapping) else [option]:
        if min(map(len, x)) >= LEAST_PATHS:
            columns = forecast_columns(own, entries)
            y = [stage.later[:, 0, columns] for stage in windows]
            for t, found in enumerate(fit_next(own, [entries[i] for i in columns], x, data.encodings, y)):
                parts[t].append(Part(found.predictor, np.array(columns)))
                held_out[t][:, columns] = found.held_out
    return parts, [table.reshape(stage.later.shape) for table, stage in zip(held_out, windows, strict=True)]

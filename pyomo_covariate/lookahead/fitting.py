"""Learning from the past what to expect of the coming stages, and how wrong that has been."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.datasets.arrays import as_matrix, entries_of
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.forecasts.forecasters import LEAST_PATHS, fit_direct, fit_next, forecast_columns
from pyomo_covariate.forecasts.predictors import Affine
from pyomo_covariate.lookahead.forecaster import Forecaster, Part, or_constant
from pyomo_covariate.weights.fitted.predicted import Linear
from pyomo_covariate.weights.scaling import Scaling


class Windows(NamedTuple):
    """The samples of one stage, each with what followed it."""

    covariates: FloatArray
    later: FloatArray  # by sample, coming stage and entry; NaN past the end of the data


def fit_forecaster(option: Any, data: PathSet, horizon: int) -> tuple[Forecaster, list[FloatArray]]:
    """`option` is a tree's `forecast`. Also gives each stage's forecasts of its samples, held out."""
    windows = _windows(data, horizon)
    own, held_out = _fit_own(option, data, windows)
    spreads = [np.nanstd(stage.later - table, axis=0) for stage, table in zip(windows, held_out, strict=True)]
    return Forecaster(own, spreads), held_out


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
    if (series := data.series) is None:
        paths = np.stack([as_matrix(stage) for stage in data.outcomes], axis=1)
        return [Windows(x, paths[:, t : t + horizon]) for t, x in enumerate(data.covariates)]
    values, following, leads = as_matrix(series.outcomes), rows_in_turn(series), np.arange(1, horizon + 1)
    windows = []
    for x, rows in zip(data.covariates, series.pairs_by_stage(), strict=True):
        ahead = np.minimum(rows[:, None] + leads, len(values) - 1)
        windows.append(Windows(x, np.where((leads <= following[rows, None])[..., None], values[ahead], np.nan)))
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

"""A fitted forecaster of many series, with the past errors that any of them may borrow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.data.smoothing import exponential_mean, lagged
from pyomo_covariate.datasets.panel import Panel
from pyomo_covariate.forecasts.pooled.inputs import SPAN, Inputs, Quantity
from pyomo_covariate.forecasts.pooled.regressions import Regression

TRAITS = 3  # of each entry
_ROWS_AT_ONCE = 50_000
_LEAST_PEERS, _MOST_PEERS = 3, 40
# How much each likeness counts, beside the logarithm of the forecast.
_VOLATILITY, _SAID = 0.7, 10.0


class Member(NamedTuple):
    """Regressions on one kind of inputs. Each was fitted without one fold of the times."""

    factors: Sequence[FloatArray]  # as in `Inputs`
    regressions: Sequence[Regression]


class Model(NamedTuple):
    """Of one entry. Its own forecast is the mean of all the members' regressions."""

    quantity: Quantity
    members: Sequence[Member]
    blend: FloatArray  # by lead, the weights of the user's forecast and of our own, where the user has one


class Outlook(NamedTuple):
    """What is expected after some rows."""

    points: FloatArray  # by row, lead and entry
    sizes: FloatArray  # likewise; errors are shares of these
    traits: FloatArray  # by row; rows with like traits have like errors

    def take(self, rows: Any) -> Outlook:
        return Outlook(self.points[rows], self.sizes[rows], self.traits[rows])


@dataclass(frozen=True)
class ErrorPool:
    """Past error paths of all series, each from regressions that had not seen it."""

    errors: FloatArray  # by past row, lead and entry
    traits: FloatArray
    neighbours: int
    quantities: Sequence[Quantity]

    def paths(self, outlook: Outlook) -> FloatArray:
        """Equally likely, by path, lead and entry. An outlook of several rows gives a mixture of theirs.

        The neighbours give the shape and the spread. Their mean error is left out, as it is mostly that of a few
        times that surprised all series at once.
        """
        rows = self._search.query(outlook.traits, self.neighbours)[1].reshape(len(outlook.traits), -1)
        points, errors = outlook.points[:, None], outlook.sizes[:, None] * self.errors[rows]
        raised = np.maximum(points + errors, 0.0)
        means = raised.mean(axis=1, keepdims=True)
        scaled = np.where(means > 0, raised * points / np.where(means > 0, means, 1.0), points)
        is_positive, is_whole = np.array([(own.is_positive, own.is_whole) for own in self.quantities]).T
        paths = np.where(is_positive & (points >= 0), scaled, points + errors - errors.mean(axis=1, keepdims=True))
        paths = paths[np.arange(self.neighbours) % len(paths), np.arange(self.neighbours)]
        return np.where(is_whole, np.floor(paths + self._dither), paths)

    @cached_property
    def _search(self) -> Any:
        return scipy.spatial.KDTree(self.traits)

    @cached_property
    def _dither(self) -> FloatArray:
        """Rounding to the nearest would turn a mean of 0.4 into 0."""
        steps = np.linspace(0, 1, 2 * self.neighbours + 1)[1::2, None, None] + np.zeros(self.errors.shape[1:])
        return np.random.default_rng(0).permuted(steps, axis=0)


@dataclass(frozen=True)
class PooledForecaster:
    models: Sequence[Model]
    pool: ErrorPool
    length: int  # of the training data
    said: Sequence[str]  # the Uncertains of which the user gave forecasts

    @property
    def horizon(self) -> int:
        return self.pool.errors.shape[1]

    def outlooks(self, panel: Panel, series: IntArray, times: IntArray) -> list[Outlook]:
        """After each of these rows. A series with no past and no forecast of the user's gets those of its peers."""
        has_past = np.isfinite(panel.values).any(axis=2).cumsum(axis=1) > 0
        is_said = np.isfinite(panel.said_of(series, times, self.horizon)).any(axis=(1, 2))
        sources = [np.array([each]) for each in series]
        if len(new := np.flatnonzero(~has_past[series, times] & ~is_said)):
            levels = np.log(self.models[0].quantity.level(panel.values[..., 0]))
            groups = panel.groups()
            for i in new:
                sources[i] = _peers(series[i], groups, has_past[:, times[i]], levels[:, times[i]])
        counts = [len(own) for own in sources]
        cells, places = np.unique(
            np.concatenate(sources) * panel.length + np.repeat(times, counts), return_inverse=True
        )
        rows = np.divmod(cells, panel.length)
        own = np.zeros((len(cells), self.horizon, len(self.models)))
        for entry, model in enumerate(self.models):
            for member in model.members:
                inputs = Inputs(panel, entry, model.quantity, member.factors)
                own[..., entry] += predict(member.regressions, inputs, *rows, self.horizon) / len(model.members)
        found = outlook_of(self.models, panel, *rows, own)
        return [found.take(part) for part in np.split(places, np.cumsum(counts)[:-1])]


def predict(
    regressions: Sequence[Regression],
    inputs: Inputs,
    series: IntArray,
    times: IntArray,
    horizon: int,
    folds: Any = None,
) -> FloatArray:
    """By row and lead: the mean of the regressions, or else the one that `folds` names for the time forecast."""
    cells = np.repeat(series, horizon), np.repeat(times, horizon), np.tile(np.arange(1, horizon + 1), len(series))
    shares = np.zeros(len(cells[0]))
    for first in range(0, len(shares), _ROWS_AT_ONCE):
        part = slice(first, first + _ROWS_AT_ONCE)
        table = inputs.at(*(own[part] for own in cells))
        for fold, regression in enumerate(regressions):
            if folds is None:
                shares[part] += regression.predict(table) / len(regressions)
            elif (is_held_out := folds[cells[1][part] + cells[2][part]] == fold).any():
                shares[part][is_held_out] = regression.predict(table[is_held_out])
    return (inputs.centres[cells[:2]] + shares * inputs.scales(*cells)).reshape(len(series), horizon)


def outlook_of(models: Sequence[Model], panel: Panel, series: IntArray, times: IntArray, own: FloatArray) -> Outlook:
    """From our own forecasts, and the user's where there are any."""
    said, points, sizes, traits = panel.said_of(series, times, own.shape[1]), own.copy(), own.copy(), []
    for entry, (quantity, _, blend) in enumerate(models):
        values, theirs, unit = panel.values[..., entry], said[..., entry], quantity.unit
        is_said, level = np.isfinite(theirs), quantity.level(values)
        ours = np.maximum(own[..., entry], 0.0) if quantity.is_positive else own[..., entry]
        point = np.where(is_said, blend[:, 0] * theirs + blend[:, 1] * ours, ours)
        is_new = np.isfinite(values).cumsum(axis=1)[series, times] == 0
        if (is_new := is_new & is_said.any(axis=1)).any():
            point[is_new] = np.where(is_said[is_new], theirs[is_new], np.nanmean(theirs[is_new], axis=1, keepdims=True))
        size = np.abs(point) + 0.02 * unit if quantity.is_positive else level[series, times, None]
        squares = exponential_mean(np.square(values - lagged(exponential_mean(values, 8), 1)), SPAN)
        volatility = np.nan_to_num(np.log((squares + 0.2 * unit**2) / (level * unit)))[series, times] / 2
        points[..., entry], sizes[..., entry] = point, size
        traits += [np.log(size.mean(axis=1) / unit + 0.03), _VOLATILITY * volatility, _SAID * is_said.mean(axis=1)]
    return Outlook(points, sizes, np.column_stack([*traits, np.zeros(len(series))]))  # the last is the row's age


def _peers(series: int, groups: Sequence[IntArray], has_past: BoolArray, levels: FloatArray) -> IntArray:
    """Those of the series' group whose levels are most alike, spread evenly over their range."""
    found = [np.flatnonzero((group == group[series]) & has_past) for group in groups]
    found = [own for own in found if len(own) >= _LEAST_PEERS] or found[:1]
    peers = min(found, key=lambda own: levels[own].var() * (len(own) + 1) / max(len(own) - 2, 1))
    count = min(len(peers), _MOST_PEERS)
    return peers[np.argsort(levels[peers], kind="stable")][((np.arange(count) + 0.5) * len(peers) / count).astype(int)]

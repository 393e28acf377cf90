"""What the pooled regression sees of a series: its past and its groups', in units of its own level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.data.smoothing import exponential_mean, lagged, ratio, rolling_mean, seasonal_mean
from pyomo_covariate.datasets.panel import Panel

# Saved regressions count on all of these, and on the order of the inputs.
SPAN = 26  # of the level
_SPANS = (3, 6, 13, 26, 52, 104)
_LEAST_LEVEL = 0.3  # in units
_NEAR = 2  # times to each side, over which a season is smoothed


@dataclass(frozen=True)
class Quantity:
    """What kind of numbers an entry holds."""

    is_positive: bool  # never negative
    is_whole: bool
    unit: float  # an amount that is small for any series

    @classmethod
    def of(cls, values: FloatArray) -> Quantity:
        known = values[np.isfinite(values)]
        is_whole = bool((known == known.round()).all())
        unit = 1.0 if is_whole else 0.1 * float(np.quantile(np.abs(known[known != 0]), 0.05))
        return cls(bool((known >= 0).all()), is_whole, unit)

    def level(self, values: FloatArray, span: int = SPAN) -> FloatArray:
        return np.nan_to_num(exponential_mean(np.abs(values), span)) + _LEAST_LEVEL * self.unit

    def relative(self, some: FloatArray, usual: FloatArray) -> FloatArray:
        """Of two numbers in units of a level. A ratio means nothing where the signs may differ."""
        return some / (usual + 0.05) if self.is_positive else 1 + some - usual


def seasonal_factors(panel: Panel, entry: int, quantity: Quantity) -> list[FloatArray]:
    """For each cycle, a factor by place in it that all series share. They shrink to 1 as far as they may be noise."""
    values, ticks, found = panel.values[..., entry], panel.first_tick + np.arange(panel.length), []
    for cycle in panel.schema.cycles:
        padded = np.pad(values, ((0, 0), (0, cycle // 2)), constant_values=np.nan)
        level = rolling_mean(padded, cycle | 1)[:, cycle // 2 :] + _LEAST_LEVEL * quantity.unit
        is_known = np.isfinite(values)
        shares, weights, places = (values / level)[is_known], np.sqrt(level[is_known]), np.nonzero(is_known)[1]
        places = ticks[places] % cycle
        shares, totals = shares / max(np.average(shares, weights=weights), 1e-9), np.bincount(places, weights, cycle)
        means = ratio(np.bincount(places, weights * shares, cycle), totals)
        noise = np.nanmean(ratio(np.bincount(places, (weights * (shares - means[places])) ** 2, cycle), totals**2))
        noise *= len(shares) / max(len(shares) - (totals > 0).sum(), 1)
        kept = max(1 - noise / max(np.nanvar(means), 1e-12), 0.0) if panel.length >= cycle and noise > 0 else 0.0
        found.append(np.maximum(1 + kept * np.nan_to_num(means - 1), 0.05))
        values = values / found[-1][ticks % cycle]
    return found


class Inputs:
    """Those at a time come from that time and earlier ones alone, but for the covariates that are known in advance.

    With `factors`, the values are seasonally adjusted first. Without, the regression gets the place in each cycle.
    """

    def __init__(self, panel: Panel, entry: int, quantity: Quantity, factors: Sequence[FloatArray]) -> None:
        self._panel, self._quantity, self._factors = panel, quantity, factors
        values = panel.values[..., entry] / self._factor(np.arange(panel.length))
        self._level = level = quantity.level(values)
        is_known, recent, yearly = np.isfinite(values), exponential_mean(values, 6), quantity.level(values, 52)
        is_zero, self._recent = np.where(is_known, values == 0, np.nan), recent / level
        self.centres = np.nan_to_num(exponential_mean(values, SPAN)) * (not quantity.is_positive)
        self._now: list[np.ndarray] = []  # in single precision, as there are many
        self._keep(*(lagged(values, lag) / level for lag in range(3)))
        self._keep(*(exponential_mean(values, span) / level for span in _SPANS))
        self._keep(np.log(level / quantity.unit), exponential_mean(is_zero, 8), exponential_mean(is_zero, 52))
        self._keep(exponential_mean(1.0 - is_known, 8), np.minimum(is_known.cumsum(axis=1), SPAN))
        self._keep(exponential_mean(np.abs(values - lagged(recent, 1)), SPAN) / level)
        self._seasons = self._seasons_of(values / yearly, np.arange(len(values)))
        weights = np.sqrt(yearly) * is_known
        for group in panel.groups():
            members = scipy.sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
            index = ratio(members @ np.nan_to_num(values / yearly * weights), members @ weights)
            for short, long in ((1, SPAN), (4, SPAN), (13, 52)):
                self._keep(quantity.relative(exponential_mean(index, short), exponential_mean(index, long))[group])
            self._seasons += self._seasons_of(index, group)
        self._is_ahead = panel.schema.is_ahead
        self._usual = [exponential_mean(column, SPAN) for column in np.moveaxis(panel.covariates, 2, 0)]
        self._numbers = [panel.attribute(name) for name in panel.schema.number_inputs]

    def scales(self, series: IntArray, times: IntArray, leads: IntArray) -> FloatArray:
        """The units in which the values so many rows after these times are forecast, as distances from `centres`."""
        return self._level[series, times] * self._factor(times + leads)

    def at(self, series: IntArray, times: IntArray, leads: IntArray) -> np.ndarray:
        panel, relative, targets = self._panel, self._quantity.relative, times + leads
        columns = [table[series, times] for table in self._now] + [leads] + [own[series] for own in self._numbers]
        for cycle, group, (exact, smooth, usual, lately) in self._seasons:
            rows, is_smooth = group[series], leads + _NEAR <= cycle  # or it would take in a time to come
            then = times + (leads - 1) % cycle + 1
            about, base = np.where(is_smooth, smooth[rows, then], exact[rows, then]), usual[rows, times]
            columns += [relative(exact[rows, then], base), relative(about, base)]
            columns.append(self._recent[series, times] * relative(about, lately[rows, times]))
        if self._factors:
            columns += [self._factor(targets), self._factor(times)]
        else:
            columns += [(panel.first_tick + targets) % cycle for cycle in panel.schema.cycles]
        last = panel.covariates.shape[1] - 1
        for j, (is_ahead, usual) in enumerate(zip(self._is_ahead, self._usual, strict=True)):
            when = targets - 1 if is_ahead else times
            own = np.where(when <= last, panel.covariates[series, np.minimum(when, last), j], np.nan)
            base = usual[series, times]
            columns += [own, (own - base) / np.where(base != 0, np.abs(base), 1.0)]  # a price, and how far it is cut
        return np.array(columns, np.float32).T

    def _keep(self, *tables: FloatArray) -> None:
        self._now += [table.astype(np.float32) for table in tables]

    def _seasons_of(self, index: FloatArray, group: IntArray) -> list[tuple[int, IntArray, list[np.ndarray]]]:
        """How the index stood in earlier cycles: at each time, around it, and before it."""
        found = []
        for cycle in self._panel.schema.cycles:
            exact = seasonal_mean(index, cycle)
            smooth = lagged(rolling_mean(exact, 2 * _NEAR + 1), -_NEAR)
            tables = exact, smooth, exponential_mean(exact, SPAN), exponential_mean(exact, 6)
            found.append((cycle, group, [table.astype(np.float32) for table in tables]))
        return found

    def _factor(self, times: IntArray) -> FloatArray:
        ticks = self._panel.first_tick + times
        return np.prod([np.ones(len(times)), *(own[ticks % len(own)] for own in self._factors)], axis=0)

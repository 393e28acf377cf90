"""Values that are only lower limits, such as the sales of a day that sold out, completed by the EM algorithm.

Taking them at face value teaches too low a demand. So does leaving them out, since the high demands sell out.
"""

from __future__ import annotations

import numpy as np
import scipy

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.data.smoothing import exponential_mean, lagged, ratio

_ROUNDS = 20
_SPANS = (8, 26, 100)  # of the level
_FIRST_VALUES = 8  # whose mean is the level at a series' start
_SMALL_COUNT, _LARGEST_COUNT = 20, 1000
_FIRST_TIMES, _FIRST_CELLS = 20, 100  # the least that a fit needs
_GROWTH = 1.5  # of the past, from one fit to the next
_RAREST = 1e-9  # a tail that is rarer is taken to be exponential


def completed(values: FloatArray, is_censored: BoolArray, covariates: FloatArray) -> FloatArray:
    """With each censored value replaced by a draw from above it. Draws keep the spread, which means would not.

    The tables are by series and time, and the covariates are those that bear on that time. A value's mean is the
    series' level until then, times the effects of the covariates and of the time, which all series share. Its variance
    is linear in that mean and its square.

    Those are fitted anew as the past grows, so that no draw depends on a later time, and a backtest sees no future.
    Only the first times, which have too little past, share one fit.
    """
    is_known, found = np.isfinite(values), values.copy()
    if not (is_censored := is_censored & is_known).any() or not (values > 0).any():
        return values
    cells = is_known.sum(axis=0).cumsum()
    seen = max(int((values > 0).any(axis=0).argmax()) + _FIRST_TIMES, int(np.searchsorted(cells, _FIRST_CELLS)) + 1)
    start = 0
    while start < values.shape[1]:
        stop = round(_GROWTH * seen)
        if is_censored[:, start:stop].any():
            drawn = _drawn(values[:, :stop], is_censored[:, :stop], covariates[:, :stop], seen)
            found[:, start:stop] = drawn[:, start:]
        start = seen = stop
    return found


def _drawn(values: FloatArray, is_censored: BoolArray, covariates: FloatArray, seen: int) -> FloatArray:
    """By a fit to the first `seen` times."""
    is_known, past = np.isfinite(values), values[:, :seen]
    is_seen = np.nonzero(is_known)[1] < seen  # of the known cells
    is_whole = bool((past == past.round())[is_known[:, :seen]].all())
    limits, least = values[is_censored], 0.05 * past[past > 0].min()
    inputs, expected = _standardised(covariates, is_known, seen), values.copy()
    slopes, common, extra = np.zeros(inputs.shape[1]), np.ones(values.shape), np.zeros(values.shape)
    centres = values.copy()
    for _ in range(_ROUNDS):
        effects = np.full(values.shape, np.nan)
        effects[is_known] = np.exp((inputs @ slopes).clip(-5, 5))
        usual = np.maximum(_level(expected, values, effects * common, seen), least) * effects
        common = _common_effect(expected, usual, seen)
        means = usual * common
        variances = _variances(means[is_known], (np.square(centres - means) + extra)[is_known], is_seen)
        slopes += _newton_step(
            inputs[is_seen], expected[is_known][is_seen], means[is_known][is_seen], variances[is_seen], slopes
        )
        means, variances = means[is_censored], variances[is_censored[is_known]]
        tails = _Tails(means, variances, limits, is_whole)
        expected[is_censored] = tails.moments()[0]
        # A shelf of one unit tells nothing of the spread, which would feed on itself and grow without end.
        calmer = _Tails(means, np.where(is_whole & (limits <= 1), means, variances), limits, is_whole)
        centres[is_censored], extra[is_censored] = calmer.moments()
    # Seeded in the order in which the series start, so that further rows or series leave the earlier shares alone.
    seeds = (is_known.cumsum(axis=1) == 0).sum(axis=1).argsort(kind="stable").argsort()
    shares = np.array([np.random.default_rng(seed).random(values.shape[1]) for seed in seeds])
    expected[is_censored] = tails.quantiles(1 - shares[is_censored])
    return expected


class _Tails:
    """Distributions from their limits up: negative binomial for counts that are not very steady, and else gamma."""

    def __init__(self, means: FloatArray, variances: FloatArray, limits: FloatArray, is_whole: bool) -> None:
        self._means, self._limits, self._is_whole = means, limits, is_whole
        self._is_count = is_whole & (means < _LARGEST_COUNT) & ((means < _SMALL_COUNT) | (variances > 0.7 * means))
        self._scales = np.where(self._is_count, np.maximum(variances / means - 1, 1e-6), variances / means)
        self._shapes = means / self._scales

    def moments(self) -> tuple[FloatArray, FloatArray]:
        """The mean and the variance."""
        mass, first, second = map(self._mass, range(3))
        is_far, mass = mass < _RAREST, np.maximum(mass, _RAREST)
        mean = self._means * first / mass
        square = self._means * (self._means + self._scales) * second / mass + self._is_count * mean
        mean, variance = np.where(is_far, self._limits + self._scales, mean), np.where(is_far, 0.0, square - mean**2)
        return np.maximum(mean, self._limits), variance.clip(min=0)

    def quantiles(self, shares: FloatArray) -> FloatArray:
        """The values above which lie these shares of each tail."""
        mass, counts = self._mass(0), self._is_count
        above = np.maximum(shares * mass, 1e-3 * _RAREST)
        values = self._scales * scipy.special.gammainccinv(self._shapes, above)
        values[counts] = scipy.stats.nbinom.isf(above[counts], self._shapes[counts], 1 / (1 + self._scales[counts]))
        values = np.where(mass < _RAREST, self._limits - self._scales * np.log(shares), values)
        return np.maximum(values.round() if self._is_whole else values, self._limits)

    def _mass(self, power: int) -> FloatArray:
        """Of each tail, once it is weighted by that power of the value: a falling power, for counts."""
        shapes, steps = self._shapes + power, self._limits - power
        counts = scipy.special.betainc(np.maximum(steps, 1), shapes, self._scales / (1 + self._scales))
        amounts = scipy.special.gammaincc(shapes, (self._limits - 0.5 * self._is_whole).clip(min=0) / self._scales)
        return np.where(self._is_count, np.where(steps > 0, counts, 1.0), amounts)


def _standardised(covariates: FloatArray, is_known: BoolArray, seen: int) -> FloatArray:
    """At the known cells, as distances from each series' own mean, which its level stands for."""
    means = ratio(np.nansum(covariates[:, :seen], axis=1), np.isfinite(covariates[:, :seen]).sum(axis=1))
    inputs = np.nan_to_num(covariates - means[:, None])
    spreads = inputs[:, :seen][is_known[:, :seen]].std(axis=0)
    varies = spreads > 1e-9 * np.abs(np.nan_to_num(means)).max(axis=0)
    return inputs[is_known][:, varies] / spreads[varies]


def _level(values: FloatArray, recorded: FloatArray, effects: FloatArray, seen: int) -> FloatArray:
    """From earlier times, by the span that forecasts best."""
    is_first = np.isfinite(values) & (np.isfinite(values).cumsum(axis=1) <= _FIRST_VALUES)
    times = np.arange(values.shape[1])
    until = np.maximum(times, min(seen - 1, times[-1]))
    sums, counts = (np.where(is_first, part, 0.0).cumsum(axis=1)[:, until] for part in (values, effects))
    # In a series that starts later, a value counts towards its own level as recorded, or it would feed on itself.
    start = ratio(sums - np.where(is_first & (times >= seen), values - recorded, 0.0), counts)
    levels = [lagged(ratio(exponential_mean(values, span), exponential_mean(effects, span)), 1) for span in _SPANS]
    levels = [np.where(is_first | np.isnan(level), start, level) for level in levels]
    sizes = np.sqrt(levels[-1] * levels[0]) + np.nanmean(values[:, :seen]) / 10
    return min(levels, key=lambda level: float(np.nansum((np.square(values - level * effects) / sizes)[:, :seen])))


def _common_effect(values: FloatArray, usual: FloatArray, seen: int) -> FloatArray:
    """How far the other series were above their usual values at each time, as far as that is more than noise."""
    weights = np.nan_to_num(usual**-0.5)
    misses, sizes = np.nan_to_num(values - usual) * weights, np.nan_to_num(usual) * weights
    missed, squares, size = (part.sum(axis=0) - part for part in (misses, misses**2, sizes))
    rises, noise = np.nan_to_num(ratio(missed, size)), ratio(squares.clip(min=0), size**2)
    has_started = np.isfinite(values[:, :seen]).any(axis=1)
    signal = max(float(np.nan_to_num(rises**2 - noise)[has_started, :seen].mean()), 0.0)
    return np.maximum(1 + rises * np.nan_to_num(ratio(signal + 0 * noise, signal + noise)), 0.05)


def _variances(means: FloatArray, squares: FloatArray, is_seen: BoolArray) -> FloatArray:
    sizes = means / means[is_seen].mean()
    terms, weights = np.column_stack([sizes**2, sizes]), 1 / (sizes + 0.3) ** 1.5
    slopes = scipy.optimize.nnls((terms * weights[:, None])[is_seen], (squares * weights)[is_seen])[0]
    return np.maximum(terms @ slopes, 1e-8 * means**2)


def _newton_step(
    inputs: FloatArray, values: FloatArray, means: FloatArray, variances: FloatArray, slopes: FloatArray
) -> FloatArray:
    """Of the quasi-likelihood, with a standard normal prior."""
    curvature = inputs.T @ (inputs * (means**2 / variances)[:, None]) + np.eye(len(slopes))
    gradient = inputs.T @ ((values - means) * means / variances).clip(-1e6, 1e6) - slopes
    return np.linalg.solve(curvature, gradient).clip(-0.3, 0.3)

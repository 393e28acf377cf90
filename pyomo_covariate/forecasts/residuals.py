"""How a past error is laid on a new forecast: added to it, or as a share of it.

All arrays are by stage, path and entry. A path at its own forecast is always what really happened.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.core.markov_chain import Entry

_LEAST_SHARE = 0.02  # of a stage's mean; a lower forecast of positive values is raised, where that is nearer
_OFFSETS = np.array([0.0, 0.15, 0.5, 1.5])  # as shares of the mean
_LASTING = 0.9  # the most of a change in the forecast that outlasts a whole cycle
_STEEP = 4.0  # times its forecast, which any outcome may be
_ORDINARY_ERRORS = 6.0  # times the median error, or four standard deviations
_NOTABLE_RISE = 0.5  # of the errors' mean deviation
_NOTABLE_LAG = 0.15  # of the forecast


class ResidualForm(NamedTuple):
    """By entry. A scaled error is a share of its forecast plus the offset, since even a forecast of 0 can be off."""

    is_positive: BoolArray  # never negative in the data
    is_scaled: BoolArray
    offsets: FloatArray

    @classmethod
    def of(cls, outcomes: FloatArray, forecasts: FloatArray) -> ResidualForm:
        """Errors are scaled if that makes them clearly more likely (by BIC), under a Laplace law for each stage."""
        is_positive, means = outcomes.min(axis=(0, 1)) >= 0, outcomes.mean(axis=(0, 1))
        counts = (np.ptp(outcomes, axis=1) > 0)[:, None] & is_positive
        errors = np.abs(outcomes - forecasts) + 1e-12 * np.abs(means) + 1e-100
        gains, least = [], _least(outcomes, forecasts)
        for share in _OFFSETS:
            sizes = np.where(counts, np.maximum(forecasts, least[:, None]) + share * means, 1.0)
            by_stage = np.log(errors.mean(axis=1) / (errors / sizes).mean(axis=1)) - np.log(sizes).mean(axis=1)
            gains.append(by_stage.sum(axis=0))
        is_scaled = outcomes.shape[1] * np.max(gains, axis=0) > np.log(outcomes[..., 0].size)
        return cls(is_positive, is_scaled, _OFFSETS[np.argmax(gains, axis=0)] * means * is_scaled)

    def floors(self, outcomes: FloatArray, forecasts: FloatArray) -> FloatArray:
        """By stage and entry."""
        return np.where(self.is_positive, _least(outcomes, forecasts), -np.inf)

    def with_signs(self, is_signed: BoolArray) -> ResidualForm:
        """For some entries that can be negative after all."""
        return ResidualForm(self.is_positive & ~is_signed, self.is_scaled & ~is_signed, self.offsets * ~is_signed)

    def errors(self, outcomes: FloatArray, forecasts: FloatArray) -> FloatArray:
        return (outcomes - forecasts) / self.sizes(forecasts)

    def slopes(self, outcomes: FloatArray, forecasts: FloatArray) -> FloatArray:
        """How fast each outcome grows with its forecast.

        An outcome can be many times its forecast because that was near 0, and would then be as many times any other.
        So it grows no faster than the spikes that came at ordinary forecasts.
        """
        ratios, sizes = 1 + self.errors(outcomes, forecasts), self.sizes(forecasts)
        is_ordinary = _STEEP * sizes >= np.median(sizes, axis=1, keepdims=True)
        steepest = np.where(is_ordinary, ratios, 0.0).max(axis=(0, 1), initial=_STEEP)
        return np.where(self.is_scaled, np.minimum(ratios, steepest), 1.0)

    def moved(self, outcomes: FloatArray, forecasts: FloatArray, new: FloatArray) -> FloatArray:
        """The outcomes, had their forecasts been the new ones."""
        values = outcomes + self.slopes(outcomes, forecasts) * (new - forecasts)
        return np.where(self.is_positive, np.maximum(values, 0.0), values)

    def sizes(self, forecasts: FloatArray) -> FloatArray:
        """What errors are a share of."""
        sizes = forecasts + self.offsets
        return np.where(self.is_scaled & (sizes > 0), sizes, 1.0)


class AffineFit(NamedTuple):
    """See `Motion`."""

    base: FloatArray
    slope: FloatArray
    next_base: FloatArray
    next_slope: FloatArray
    lowest: FloatArray  # by stage and entry, the least forecast for which positive values stay positive
    surprises: FloatArray  # what the next forecast did beyond following this one, in the units of the errors


class AdjacentForecasts(NamedTuple):
    """In a series, the forecasts that were made one row before each forecast, and one row after."""

    earlier: FloatArray
    following: FloatArray


def fit_dynamics(
    form: ResidualForm, outcomes: FloatArray, forecasts: FloatArray, cycle: AdjacentForecasts | None = None
) -> AffineFit:
    """A line that would turn negative for a low forecast is flattened until it does not.

    Ordinary errors keep their size, and no forecast may be lower than they reach. An outlier, such as a day on which
    the shop was closed, shrinks with the forecast instead.
    """
    shortfalls = forecasts - outcomes
    is_ordinary = shortfalls <= _ORDINARY_ERRORS * np.median(np.abs(shortfalls), axis=1, keepdims=True)
    lowest = np.clip((shortfalls * is_ordinary).max(axis=1), 0.0, forecasts.min(axis=1).clip(min=0) / 2)
    lowest = np.where(form.is_scaled, np.minimum(lowest, form.offsets), lowest)
    room = np.where(form.is_positive, forecasts - lowest[:, None], 0.0)

    def flattened(slopes: FloatArray, heights: FloatArray) -> FloatArray:
        return np.minimum(slopes, np.divide(heights, room, out=np.full(room.shape, np.inf), where=room > 0))

    slope = flattened(form.slopes(outcomes, forecasts), outcomes)

    following, next_lowest = (np.concatenate([part[1:], np.zeros_like(part[:1])]) for part in (forecasts, lowest))
    earlier = np.concatenate([np.zeros_like(forecasts[:1]), forecasts[:-1]])
    if cycle:
        (earlier, following), next_lowest = cycle, np.roll(lowest, -1, axis=0)
    before, now, then = (
        np.where(form.is_scaled, np.log(form.sizes(part)), part) for part in (earlier, forecasts, following)
    )
    least, most = np.where(form.is_positive, 0.0, -np.inf), np.where(form.is_scaled, 1.0, np.inf)
    persistence = _persistence(before, now, then).clip(least, most)
    if not cycle:
        persistence[-1] = 0.0  # the last stage hands nothing on
    next_slope = persistence * form.sizes(following) / form.sizes(forecasts)
    next_slope = flattened(next_slope, following - next_lowest[:, None])
    if cycle:
        next_slope = _fading(next_slope, form.sizes(forecasts), form.is_scaled)
    return AffineFit(
        _base(outcomes, slope, forecasts),
        slope,
        _base(following, next_slope, forecasts),
        next_slope,
        np.where(form.is_positive, lowest, -np.inf),
        then - persistence * now,
    )


def _least(outcomes: FloatArray, forecasts: FloatArray) -> FloatArray:
    """Errors are shares of a forecast, so it must be above 0. Small values that are forecast well keep their size."""
    usual = _LEAST_SHARE * outcomes.mean(axis=1)
    low = np.minimum(usual, np.where(outcomes > 0, outcomes, np.inf).min(axis=1) / 2)
    at_usual, at_low = (
        np.square(outcomes - np.maximum(forecasts, floor[:, None])).sum(axis=(0, 1)) for floor in (usual, low)
    )
    return np.where(at_usual < at_low, usual, low)


def _fading(slopes: FloatArray, sizes: FloatArray, is_scaled: BoolArray) -> FloatArray:
    """A forecast that is handed round a cycle must fade along every path, or it and the cost could grow without end."""
    levels = sizes.mean(axis=1, keepdims=True)
    slopes = np.where(is_scaled, np.minimum(slopes, np.roll(levels, -1, axis=0) / levels), slopes)
    growth = np.exp(np.log(np.abs(slopes).max(axis=1) + 1e-300).mean(axis=0))  # per stage
    return slopes * np.minimum(_LASTING ** (1 / len(slopes)) / growth, 1.0)


def _persistence(earlier: FloatArray, now: FloatArray, then: FloatArray) -> FloatArray:
    """The slope of each forecast on the one before it.

    Noise in the earlier one flattens a plain regression, and a lasting shift would then fade within a few stages. So
    the forecast before both serves as an instrument, where it is a strong one.
    """
    earlier, now, then = (part - part[:, :1] for part in (earlier, now, then))  # a constant becomes exactly 0
    earlier, now, then = (part - part.mean(axis=1, keepdims=True) for part in (earlier, now, then))

    def moment(left: FloatArray, right: FloatArray) -> FloatArray:
        return (left * right).mean(axis=1, keepdims=True)

    def ratio(top: FloatArray, bottom: FloatArray) -> FloatArray:
        return top / np.where(bottom > 0, bottom, np.inf)

    variance = moment(now, now) + 1e-3 * moment(then, then)  # a forecast that hardly varies says nothing of the next
    plain, steepest = ratio(moment(now, then), variance), np.sqrt(ratio(moment(then, then), variance))
    is_strong = moment(earlier, now) > 0.5 * np.sqrt(moment(earlier, earlier) * variance)
    return np.where(is_strong, np.clip(ratio(moment(earlier, then), moment(earlier, now)), plain, steepest), plain)


def _base(values: FloatArray, slopes: FloatArray, forecasts: FloatArray) -> FloatArray:
    """A line through 0 gets a base of exactly 0, or the solvers would take its round-off for data."""
    base = values - slopes * forecasts
    return np.where(np.abs(base) > 1e-13 * np.abs(values), base, 0.0)


def is_notably_below(forecasts: FloatArray, floors: FloatArray, least: FloatArray, errors: FloatArray) -> BoolArray:
    """Down to the `least` forecast in training, the errors were measured from the floor, and so make up for it."""
    spread = np.abs(errors - np.median(errors, axis=-2, keepdims=True)).mean(axis=-2)
    return forecasts < np.minimum(floors, least) - _NOTABLE_RISE * spread - 1e-9 * np.abs(least)


def lags(forecasts: FloatArray, usual: FloatArray, levels: FloatArray, slopes: FloatArray) -> BoolArray:
    """Whether scenarios stay notably below a forecast, given their mean at the usual one and their mean slope."""
    wanted = np.minimum(levels / np.where(usual > 0, usual, np.inf), 1.0)
    return (wanted - slopes) * (forecasts - usual) > _NOTABLE_LAG * forecasts


def raised(entry: Entry, forecast: float, floor: float) -> str:
    return (
        f"the forecast of {entry[0]!r} is {forecast:.4g}, and is raised to {floor + 0.0:.4g}, since no training value "
        "is negative and no scenario may be. Check the covariates, or train on data with such low values"
    )


def lagging(entry: Entry, forecast: float, mean: float) -> str:
    return (
        f"the forecast of {entry[0]!r} is {forecast:.4g}, but its scenarios have a mean of only {mean:.4g}, since past "
        "outcomes at or near 0 do not rise with it. Train on data with such high values"
    )

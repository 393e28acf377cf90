"""Risk measures as re-weightings: each is `max over q of (q . values - penalty(q))`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_covariate import risk as measures
from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.native.compiling import entry, inner, shared
from pyomo_covariate.native.spans import as_spans

MEAN, _TAIL, _ENTROPIC, _CHI_SQUARED, _WASSERSTEIN = range(5)


class Risk(NamedTuple):
    """A risk measure as compiled code takes it."""

    kind: int
    size: float  # the tail, gamma or radius
    share: float  # of the tail in the mix
    outcomes: FloatArray  # (samples, q), for distances


NEUTRAL = Risk(MEAN, 0.0, 0.0, np.zeros((0, 0)))


def compile_risk(measure: measures.RiskMeasure, outcomes: FloatArray, cost_unit: float) -> Risk:
    """`cost_unit` is what one unit of the values is in the user's objective."""
    match measure:
        case measures.CVaR(tail, weight) if tail < 1 and weight > 0:
            return NEUTRAL._replace(kind=_TAIL, size=tail, share=weight)
        case measures.WorstCase():
            return NEUTRAL._replace(kind=_TAIL, size=1e-300, share=1.0)
        case measures.Entropic(gamma) if gamma > 0:
            return NEUTRAL._replace(kind=_ENTROPIC, size=gamma * cost_unit)
        case measures.ChiSquared(radius) if radius > 0:
            return NEUTRAL._replace(kind=_CHI_SQUARED, size=radius)
        case measures.Wasserstein(radius):
            return Risk(_WASSERSTEIN, radius, 0.0, np.array(outcomes, float, order="C"))
    return NEUTRAL


def adjusted(risk: Risk, samples: IntArray, weights: FloatArray, values: FloatArray) -> tuple[FloatArray, float]:
    """The worst-case weights of the samples, and their penalty."""
    if risk.kind == MEAN:
        return weights, 0.0
    result = np.empty(len(samples))
    return result, _reweight(risk, samples, weights, np.ascontiguousarray(values), result)


@entry
def _reweight(risk: Risk, samples: IntArray, weights: FloatArray, values: FloatArray, result: FloatArray) -> float:
    return reweight(risk, as_spans(samples), as_spans(weights), as_spans(values), as_spans(result))


@shared
def reweight(risk: Risk, samples: IntArray, weights: FloatArray, values: FloatArray, result: FloatArray) -> float:
    """Fill `result` with the worst-case weights, and return their penalty. The values must be finite."""
    if risk.kind == _ENTROPIC:
        return _entropic(risk.size, weights, values, result)
    if risk.kind == _TAIL:
        _tail(risk.size, risk.share, weights, values, result)
    elif risk.kind == _CHI_SQUARED:
        _chi_squared(risk.size, weights, values, result)
    else:
        _wasserstein(risk, samples, weights, values, result)
    return 0.0


@inner
def _tail(tail: float, share: float, weights: FloatArray, values: FloatArray, result: FloatArray) -> None:
    low, high, quantile, above, at = -np.inf, np.inf, 0.0, 0.0, 1.0
    while True:  # a selection that needs no memory: the quantile is a value between low and high
        left = 0
        for j in range(len(weights)):
            left += low < values[j] < high
        if left == 0:
            break
        left //= 2
        for j in range(len(weights)):
            if low < values[j] < high:
                if left == 0:
                    quantile = values[j]
                left -= 1
        above = at = 0.0
        for j in range(len(weights)):
            above += weights[j] * (values[j] > quantile)
            at += weights[j] * (values[j] == quantile)
        if above >= tail:
            low = quantile
        elif above + at < tail:
            high = quantile
        else:
            break
    for j in range(len(weights)):
        density = 1.0 / tail if values[j] > quantile else (1.0 - above / tail) / at if values[j] == quantile else 0.0
        result[j] = weights[j] * (1.0 - share + share * density)


@inner
def _entropic(gamma: float, weights: FloatArray, values: FloatArray, result: FloatArray) -> float:
    worst, total, total_less_one, mean_excess = -np.inf, 0.0, 0.0, 0.0
    for j in range(len(weights)):
        worst = max(worst, values[j])
    for j in range(len(weights)):
        result[j] = weights[j] * np.exp(gamma * (values[j] - worst))
        total += result[j]
        total_less_one += weights[j] * np.expm1(gamma * (values[j] - worst))
    for j in range(len(weights)):
        result[j] /= total
        mean_excess += result[j] * (values[j] - worst)
    return mean_excess - (np.log1p(total_less_one) if total > 0.5 else np.log(total)) / gamma


@inner
def _chi_squared(radius: float, weights: FloatArray, values: FloatArray, result: FloatArray) -> None:
    """The worst weights rise linearly with the value, above a threshold. One that would be negative is 0 for good."""
    worst = -np.inf
    for j in range(len(weights)):
        result[j], worst = weights[j], max(worst, values[j])
    settled = False
    while not settled:
        mass = mean = spread = 0.0  # measured from the worst value, so that equal values have no spread
        for j in range(len(weights)):
            if result[j] > 0.0:
                mass += weights[j]
                mean += weights[j] * (values[j] - worst)
        mean /= mass
        for j in range(len(weights)):
            if result[j] > 0.0:
                spread += weights[j] * (values[j] - worst - mean) ** 2
        tilt = np.sqrt(max(radius + 1.0 - 1.0 / mass, 0.0) / spread) if spread > 0.0 else 0.0
        settled = True
        for j in range(len(weights)):
            if result[j] > 0.0:
                result[j] = max(weights[j] * (1.0 / mass + tilt * (values[j] - worst - mean)), 0.0)
                settled &= result[j] > 0.0


@inner
def _wasserstein(risk: Risk, samples: IntArray, weights: FloatArray, values: FloatArray, result: FloatArray) -> None:
    """Find the price of distance at which a plan that moves too far ties with one that does not, and mix the two."""
    for j in range(len(weights)):
        result[j] = 0.0
    far_price, near_price, far_share = 0.0, 1e300, 1.0
    far_value, far_distance = _transport(risk, samples, weights, values, far_price, 0.0, result)
    if far_distance > risk.size:
        near_value, near_distance = _transport(risk, samples, weights, values, near_price, 0.0, result)
        for _ in range(100):
            price = (far_value - near_value) / (far_distance - near_distance)
            value, distance = _transport(risk, samples, weights, values, price, 0.0, result)
            if not near_distance < distance < far_distance:
                break
            if distance > risk.size:
                far_price, far_value, far_distance = price, value, distance
            else:
                near_price, near_value, near_distance = price, value, distance
        far_share = (risk.size - near_distance) / (far_distance - near_distance)
        _transport(risk, samples, weights, values, near_price, 1.0 - far_share, result)
    _transport(risk, samples, weights, values, far_price, far_share, result)


@shared
def _transport(
    risk: Risk,
    samples: IntArray,
    weights: FloatArray,
    values: FloatArray,
    price: float,
    share: float,
    result: FloatArray,
) -> tuple[float, float]:
    """Move each weight to where value less priced distance is highest, and add `share` of that plan to `result`."""
    mean_value = mean_distance = 0.0
    for i in range(len(weights)):
        target, best, moved = i, values[i], 0.0
        for j in range(len(weights)):
            if values[j] > best:
                squared = 0.0
                for column in range(risk.outcomes.shape[1]):
                    squared += (risk.outcomes[samples[i], column] - risk.outcomes[samples[j], column]) ** 2
                if values[j] - price * np.sqrt(squared) > best:
                    target, best, moved = j, values[j] - price * np.sqrt(squared), np.sqrt(squared)
        result[target] += share * weights[i]
        mean_value += weights[i] * values[target]
        mean_distance += weights[i] * moved
    return mean_value, mean_distance

"""The cost-to-go of each sample, fitted to its values at a few points."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.basestock.ordering import Orders
from pyomo_covariate.basestock.rule import Curves

_POINTS_PER_KNOT = 3
_BISECTIONS = 10
_STIFFNESS = 1e-3, 1e-1, 3e-1  # ridge penalties on the linear terms, the steps in the level, and the curved terms


class ValueBasis:
    """Piecewise linear in the level, where set-ups and lots make the cost-to-go rugged, and smooth in the states."""

    def __init__(self, levels: FloatArray, states: FloatArray) -> None:
        points = np.column_stack([levels, states])
        self._centre, spread = points.mean(axis=0), points.std(axis=0)
        self._spread = np.where(spread > 1e-9 * np.abs(points).max(axis=0), spread, np.inf)
        scaled = (points - self._centre) / self._spread
        self._box = scaled.min(axis=0), scaled.max(axis=0)
        self._knots = np.unique(np.quantile(scaled[:, 0], np.linspace(0, 1, len(levels) // _POINTS_PER_KNOT)).round(6))
        self._design = self.at(levels, states)
        sizes = 1, points.shape[1], len(self._knots) - 1, 2 * states.shape[1]
        self._penalty = np.repeat([0.0, *_STIFFNESS], sizes)

    def at(self, levels: FloatArray, states: FloatArray) -> FloatArray:
        """One row of features per point. They are flat beyond the fitted points: a trend may promise endless gain."""
        scaled = np.clip((np.column_stack([levels, states]) - self._centre) / self._spread, *self._box)
        level, others = np.hsplit(scaled, [1])
        steps = np.clip((level - self._knots[:-1]) / np.diff(self._knots), 0.0, 1.0)
        return np.hstack([np.ones_like(level), scaled, steps, others**2, level * others])

    def fit(self, values: FloatArray) -> FloatArray:
        """Coefficients by sample, from values by sample and point. NaN is left out."""
        known = ~np.isnan(values)
        coefficients = np.empty((len(values), len(self._penalty)))
        patterns, pattern_of = np.unique(known, axis=0, return_inverse=True)
        for number, points in enumerate(patterns):
            samples, design = pattern_of.ravel() == number, self._design[points]
            normal = design.T @ design + np.diag(self._penalty)
            coefficients[samples] = np.linalg.solve(normal, design.T @ values[samples][:, points].T).T
        return coefficients


class Fit(NamedTuple):
    basis: ValueBasis
    coefficients: FloatArray  # by sample of the next stage
    curves: Curves


def fit_curves(
    tried: Orders,
    shares: FloatArray,
    levels: FloatArray,
    points: IntArray,
    values: FloatArray,
    safe: tuple[FloatArray, FloatArray],
) -> Fit:
    """`tried` has each of the levels as a target on each path; `values` is by sample, at the tasks in `points`."""
    basis = ValueBasis(tried.level[points], tried.outgoing[points])
    coefficients = basis.fit(values)
    features = basis.at(tried.level, tried.outgoing).reshape(-1, len(levels), coefficients.shape[1])
    costs = shares @ tried.cost.reshape(-1, len(levels)) + coefficients @ np.einsum("p,plf->fl", shares, features)
    misses = np.abs(tried.level.reshape(-1, len(levels)) - levels)
    nearest = shares[:, None] * (misses <= misses.min(axis=0) + (levels[1] - levels[0]) / 2)
    costs_to_go = coefficients @ np.einsum("pl,plf->fl", nearest / nearest.sum(axis=0), features)
    return Fit(basis, coefficients, Curves(levels, costs, costs_to_go, *safe))


def safe_levels(
    levels: FloatArray, states: FloatArray, is_safe: BoolArray, test: Callable[[IntArray, FloatArray], BoolArray]
) -> tuple[FloatArray, FloatArray]:
    """For each sample, the range of levels around its middle safe point in which no point is unsafe.

    Each end is found by bisection between two points, with `test(samples, states)`.
    """
    every = np.arange(len(is_safe))
    middle = np.sort(np.where(is_safe, levels, np.inf))[every, is_safe.sum(axis=1) // 2, None]
    ends = []
    for way in (1, -1):
        unsafe = np.where(~is_safe & (way * levels < way * middle), way * levels, -np.inf)
        samples = np.flatnonzero(np.isfinite(unsafe.max(axis=1)) & is_safe.any(axis=1))
        safe = np.where(is_safe & (way * levels > unsafe.max(axis=1, keepdims=True)), way * levels, np.inf)
        points = np.column_stack([levels, states])
        bad, good = points[unsafe.argmax(axis=1)[samples]], points[safe.argmin(axis=1)[samples]]
        for _ in range(_BISECTIONS if len(samples) else 0):
            between = (bad + good) / 2
            passes = test(samples, between[:, 1:])[:, None]
            bad, good = np.where(passes, bad, between), np.where(passes, between, good)
        ends.append(np.full(len(every), -way * np.inf))
        ends[-1][samples] = good[:, 0]
    return ends[0], ends[1]

"""The cost-to-go of each sample, fitted to its values at a few points."""

from __future__ import annotations

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray

_POINTS_PER_KNOT = 3
_STIFFNESS = 1e-3, 1e-1, 3e-1  # ridge penalties on the linear terms, the steps in the level, and the curved terms


class Basis:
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
        """One row of features per point. Beyond the fitted points they are flat, as a trend might promise endless gain."""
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


def safe_levels(levels: FloatArray, feasible: BoolArray) -> tuple[FloatArray, FloatArray]:
    """For each sample, the range of levels around its middle feasible point in which no point is infeasible."""
    middle = np.sort(np.where(feasible, levels, np.inf))[np.arange(len(feasible)), feasible.sum(axis=1) // 2, None]
    ends = []
    for way in (1, -1):
        ours, centre = way * levels, way * middle
        last_bad = np.where(~feasible & (ours < centre), ours, -np.inf).max(axis=1, keepdims=True)
        first_good = np.where(feasible & (ours > last_bad), ours, np.inf).min(axis=1)
        ends.append(way * np.where(np.isfinite(last_bad[:, 0]), first_good, -np.inf))
    return ends[0], ends[1]

"""Putting columns on a common scale."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.weights.checks import require

FARTHEST = 1e30  # scaled values stop here, so that squares, and single precision in trees, stay finite


def varying(table: FloatArray) -> BoolArray:
    """Which columns differ by more than rounding. Scaling the others up would make signal of noise."""
    low, high = table.min(axis=0), table.max(axis=0)
    return high / 2 - low / 2 > np.maximum(1e-15 * np.maximum(high, -low), 1e-300)


@dataclass(frozen=True)
class Scaling:
    center: FloatArray
    factor: FloatArray  # 0 for a constant column, which tells no sample from another

    @classmethod
    def of(cls, table: FloatArray, *, each_column: bool = True) -> Scaling:
        """To unit variance; without `each_column`, by one common factor that keeps the order of distances."""
        ordered = np.sort(table, axis=0)  # so that not even rounding depends on the order of the rows
        used = varying(ordered[[0, -1]])
        size = np.where(used, np.maximum(ordered[-1], -ordered[0]), 1.0)
        spread = np.where(used, (ordered / size).std(axis=0) * size, 0.0)
        if not each_column:
            spread[:] = spread.max(initial=0.0)
        return cls(ordered[len(table) // 2].copy(), np.divide(1.0, spread, out=np.zeros_like(spread), where=used))

    @property
    def dimension(self) -> int:
        return int(np.count_nonzero(self.factor))

    def __call__(self, table: FloatArray) -> FloatArray:
        with np.errstate(over="ignore"):
            # Halves cannot overflow when subtracted, and an infinity times a factor of 0 would be NaN.
            return ((table / 2 - self.center / 2) * self.factor * 2).clip(-FARTHEST, FARTHEST)

    def check(self, n_columns: int) -> None:
        require(self.center.shape == self.factor.shape == (n_columns,), "the scaling is for other covariates")


def check_points(scaling: Scaling, points: FloatArray, n_samples: int, n_columns: int) -> None:
    """For scaled samples that were read from a file."""
    scaling.check(n_columns)
    require(points.shape == (n_samples, n_columns) and n_columns, "the scaled samples have the wrong shape")
    require((np.abs(points) <= FARTHEST).all(), "the scaled samples are out of range")


def standardized(table: FloatArray) -> FloatArray:
    return Scaling.of(table)(table)

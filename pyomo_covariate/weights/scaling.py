"""Putting columns on a common scale, and removing the rounding that this would make signal of."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.checks import require

FARTHEST = 1e30  # scaled values stop here, so that squares, and single precision in trees, stay finite
_DOUBLE = 1e-12  # of a value: what sums and quotients in double precision can be off by
_SINGLE = 5e-7  # of a value: a few steps of single precision
_FEW = 4  # distinct values
_SMALL = 1e-3
_BITS_LEFT = 12  # the most significant bits that remain where equal numbers cancel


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


def without_rounding(table: FloatArray) -> FloatArray:
    """A copy in which values of a column that differ only by rounding, as 2.99 and float32(2.99) do, are equal."""
    table = np.where(_is_left_of_zero(table), 0.0, table)
    ordered = np.sort(table, axis=0)
    gaps = np.diff(ordered / 2, axis=0)  # halves cannot overflow
    is_close = gaps <= _SINGLE / 2 * np.abs(ordered[1:])
    for column in np.flatnonzero((is_close & (gaps > 0)).any(axis=0)):
        values, own = ordered[:, column], table[:, column]
        ends = np.flatnonzero(np.diff(np.r_[False, is_close[:, column], False])).reshape(-1, 2)
        for first, last in ends[values[ends[:, 0]] < values[ends[:, 1]]]:
            run = values[first : last + 1]
            if _is_rounding(run, len(values)):
                own[(own >= run[0]) & (own <= run[-1])] = run[len(run) // 2]
    return table


def _is_left_of_zero(table: FloatArray) -> BoolArray:
    """As of 0.1 + 0.2 - 0.3. Measurements in tiny units differ from that by their many bits."""
    sizes = np.abs(table)
    has_few_bits = (np.ldexp(np.frexp(sizes)[0], _BITS_LEFT) % 1 == 0).all(axis=0)
    largest = sizes.max(axis=0, initial=0.0)
    return (sizes < _DOUBLE * np.minimum(largest, 1.0)) | (has_few_bits & (largest < _DOUBLE))


def _is_rounding(run: FloatArray, rows: int) -> bool:
    """Of sorted values that lie close. Time stamps and other large numbers do too, and must keep their signal."""
    width, size = run[-1] - run[0], abs(run[0])
    if width <= 2e-15 * size:
        return True
    if (run == np.round(run)).all():
        return False
    if width <= _DOUBLE * size and width < _SMALL:
        return True
    is_chance = len(run) <= _FEW < rows  # among many measurements, some always lie close
    return not is_chance and width <= 2 * _SINGLE * size and (width < _SMALL or _is_few_in_single(run))


def _is_few_in_single(run: FloatArray) -> bool:
    """Whether they are a large number and its copies in single precision."""
    distinct = np.unique(run)
    with np.errstate(over="ignore"):
        return len(distinct) <= _FEW and (distinct.astype(np.float32) != distinct).sum() <= 1

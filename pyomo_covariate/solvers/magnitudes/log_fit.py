"""Fitting the logarithms of many units at once, by robust least squares (after Curtis and Reid)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import cg

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray

ONE = 0  # the unknown that stays 1
_OUTLIER_BITS = 5.0  # a number this many powers of 2 from its fit counts half


class Part(NamedTuple):
    """Like `Wishes`, with numbers in place of their bits. An int stands for them all."""

    weight: float
    numbers: list[FloatArray]  # by stage
    times: IntArray | int
    over: IntArray | int
    kind: IntArray | int


class Wishes(NamedTuple):
    """Each asks that `2 ** bits * unit[times] / unit[over]` be near 1."""

    weight: FloatArray
    bits: FloatArray
    times: IntArray
    over: IntArray
    kind: IntArray  # a label, which the fit does not read

    @classmethod
    def of(cls, parts: Sequence[Part]) -> Wishes:
        """Zeros and infinities ask nothing."""
        tables, stages = [], []
        for weight, numbers, *rest in parts:
            tables.append(np.array(np.broadcast_arrays(weight, np.abs(np.concatenate(numbers)), *rest)))
            stages.append(np.repeat(np.arange(len(numbers)), list(map(len, numbers))))
        table = np.hstack(tables)[:, np.concatenate(stages).argsort(kind="stable")]  # the order can settle a rounding
        table = table[:, (table[1] > 0) & (table[1] < np.inf)]
        times, over, kind = table[2:].astype(np.int64)
        return cls(table[0], np.log2(table[1]), times, over, kind)

    def only(self, which: BoolArray) -> Wishes:
        return Wishes(*(part[which] for part in self))  # type: ignore[arg-type]

    def misfit(self, exponents: FloatArray) -> FloatArray:
        return self.bits + exponents[self.times] - exponents[self.over]

    def fit(self, count: int, start: FloatArray | None = None) -> FloatArray:
        """The exponents of `count` units. Wishes that are far off at `start` count for little from the first."""
        times, over, every = self.times, self.over, np.arange(count)
        positions = np.concatenate([times, over, times, over, every]), np.concatenate([times, over, over, times, every])
        anchor = np.where(every == ONE, 1.0, 1e-9)
        exponents = np.zeros(count) if start is None else start
        trust = self.weight if start is None else self.weight / (1 + (self.misfit(start) / _OUTLIER_BITS) ** 2)
        for _ in range(3):
            normal = csr_array((np.concatenate([trust, trust, -trust, -trust, anchor]), positions))
            pull = np.bincount(over, trust * self.bits, count) - np.bincount(times, trust * self.bits, count)
            exponents, _ = cg(normal, pull, exponents, rtol=1e-5, maxiter=500, M=diags_array(1 / normal.diagonal()))
            misfit = self.misfit(exponents) / _OUTLIER_BITS
            if np.abs(misfit).max(initial=0.0) < 1:
                break
            trust = self.weight / (1 + misfit**2)
        return exponents - exponents[ONE]

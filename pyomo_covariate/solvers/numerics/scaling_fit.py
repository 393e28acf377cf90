"""The units of a model's quantities, taken from the numbers that can bind.

The matrix ties the units of rows and columns to each other, and so splits them into groups. Right-hand sides, bounds
and the coefficients of integers then set each group's size. A unit that is too small costs a little speed, while one
too large hides the real data under the tolerances. So a size far above its group's data is left out: it is
most likely a stand-in for "no limit", or a big-M.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.compiled_model import Coefficients, MultistageProgram, StageProgram

_HEADROOM_BITS = 10
_COST = 1  # the unknown that ties the prices together
# The kinds of term. From `_MARGIN` on they set sizes, by how much they say of the size of a solution. A margin is a
# bound that only keeps a column off 0, a limit allows 0, a given number does not, and a demand is such a one from data.
_ENTRY, _PRICE, _MARGIN, _LIMIT, _GIVEN, _DEMAND = range(6)
ONE = 0  # the unknown that stays 1
_OUTLIER_BITS = 5.0  # a number this many powers of 2 from its fit counts half


def typical(coefficients: Coefficients, data: FloatArray) -> FloatArray:
    """Each entry at its lower median size among the samples where it is not 0, so that outliers do not count."""
    values = coefficients.base.copy()
    if len(coefficients.where) and len(data):
        varying = coefficients.varying(data)
        zeros, entries = (varying == 0).sum(axis=0), np.arange(varying.shape[1])
        middle = np.abs(varying).argsort(axis=0)[(zeros + len(data) - 1) // 2, entries]
        values[coefficients.where] = varying[middle, entries]
    return values


def fit_quantities(
    program: MultistageProgram, data: Sequence[FloatArray], more_bits: int
) -> tuple[FloatArray, list[FloatArray], list[FloatArray]]:
    """The units of the states, and of each stage's columns and rows. `more_bits` lets in larger sizes."""
    count = _COST + 1 + len(program.initial)
    states = np.arange(_COST + 1, count)
    for stage in program.stages:
        states[stage.integer[stage.outgoing]] = ONE
    columns, rows = [], []
    for stage in program.stages:
        width, height = len(stage.column_names), len(stage.row_names)
        column, row = count + np.arange(width), count + width + np.arange(height)
        count += width + height
        column[stage.integer] = ONE
        column[stage.incoming] = column[stage.outgoing] = states
        columns.append(column)
        rows.append(row)
    start = Part(0.3, [program.initial], ONE, states, _GIVEN)
    terms = Terms.of([start, *_terms_of(program.stages, data, columns, rows)])
    exponents, is_idle = _find_idle_sizes(terms, count, _HEADROOM_BITS + more_bits)
    unit = 2 ** np.round(terms.only(~is_idle).fit(count, exponents))
    return unit[states], [unit[column] for column in columns], [unit[row] for row in rows]


def _terms_of(
    stages: Sequence[StageProgram], data: Sequence[FloatArray], columns: list[IntArray], rows: list[IntArray]
) -> list[Part]:
    """For all stages at once, since there may be thousands of tiny ones."""

    def of_stages(field: str, read: Callable[[Coefficients, FloatArray], Any] = typical) -> list[Any]:
        return [read(getattr(stage, field), samples) for stage, samples in zip(stages, data, strict=True)]

    column, row = np.concatenate(columns), np.concatenate(rows)
    owners = np.concatenate([own[stage.matrix_columns] for stage, own in zip(stages, columns, strict=True)])
    holders = np.concatenate([own[stage.matrix_rows] for stage, own in zip(stages, rows, strict=True)])
    parts = [
        Part(1.0, of_stages("matrix"), owners, holders, np.where(owners == ONE, _LIMIT, _ENTRY)),
        Part(0.01, of_stages("cost"), column, _COST, _PRICE),
    ]
    for way, side, bound in ((1, "row_lower", "lower"), (-1, "row_upper", "upper")):
        for weight, field, units, certain in ((0.5, side, row, _GIVEN), (0.05, bound, column, _MARGIN)):
            values, if_forced = of_stages(field), of_stages(field, partial(_kinds_if_forced, certain))
            kinds = np.where(way * np.concatenate(values) > 0, np.concatenate(if_forced), _LIMIT)
            parts.append(Part(weight, values, ONE, units, kinds))
    return parts


def _kinds_if_forced(certain: int, ends: Coefficients, data: FloatArray) -> IntArray:
    """The kind of each end, if it keeps its row or column off 0."""
    kinds = np.full(len(ends.base), certain)
    if len(ends.where):  # data that are mostly 0 may have an outlier for their median
        is_usual = 2 * (ends.varying(data) != 0).sum(axis=0) > len(data) + (len(data) > 1)
        kinds[ends.where] = np.where(is_usual, _DEMAND, _LIMIT)
    return kinds


def _find_idle_sizes(terms: Terms, count: int, headroom: float) -> tuple[FloatArray, BoolArray]:
    """Exponents that put each group's data near 1, and the terms that lie more than `headroom` bits above that."""
    entries = terms.only(terms.kind == _ENTRY)
    exponents = entries.fit(count)
    group = connected_components(csr_array((entries.weight, (entries.times, entries.over)), (count, count)))[1]
    bits, sets_size = terms.misfit(exponents), (terms.kind >= _MARGIN) & (terms.over != ONE)

    def least(values: FloatArray, owners: IntArray, which: BoolArray) -> FloatArray:
        found = np.full(count, np.inf)
        np.minimum.at(found, group[owners[which]], values[which])
        return found

    is_demand = sets_size & (terms.kind == _DEMAND)
    demanded = _lower_medians(bits[is_demand], group[terms.over[is_demand]], count)
    level = np.where(np.isfinite(demanded), demanded, least(bits, terms.over, sets_size & (terms.kind == _GIVEN)))
    # A group with nothing but limits is as large as the least of them, or as its prices make it beside the others.
    cheapest = least(bits, terms.times, (terms.kind == _PRICE) & (terms.times != ONE))
    is_priced = np.isfinite(level + cheapest)
    by_limits = least(bits, terms.over, sets_size & (terms.kind == _LIMIT))
    by_limits = np.where(np.isfinite(by_limits), by_limits, least(bits, terms.over, sets_size))
    if is_priced.any():
        by_price = np.median((level + cheapest)[is_priced]) - cheapest
        by_limits = np.where(np.isfinite(by_price) & (by_limits > by_price + headroom), by_price, by_limits)
    level = np.where(np.isfinite(level), level, np.where(np.isfinite(by_limits), by_limits, 0.0))

    exponents += level[group]
    exponents[ONE] = 0.0
    prices = terms.only(terms.kind == _PRICE)
    exponents[_COST] += np.median(prices.misfit(exponents)) if len(prices.bits) else 0.0
    return exponents, sets_size & (terms.misfit(exponents) > headroom)


def _lower_medians(values: FloatArray, groups: IntArray, count: int) -> FloatArray:
    """Infinite for a group with no values."""
    medians, (present, sizes) = np.full(count, np.inf), np.unique(groups, return_counts=True)
    medians[present] = values[np.lexsort((values, groups))][np.cumsum(sizes) - sizes + (sizes - 1) // 2]
    return medians


class Part(NamedTuple):
    """Like `Terms`, with numbers in place of their bits. An int stands for them all."""

    weight: float
    numbers: list[FloatArray]  # by stage
    times: IntArray | int
    over: IntArray | int
    kind: IntArray | int


class Terms(NamedTuple):
    """Each asks that `2 ** bits * unit[times] / unit[over]` be near 1."""

    weight: FloatArray
    bits: FloatArray
    times: IntArray
    over: IntArray
    kind: IntArray  # a label, which the fit does not read

    @classmethod
    def of(cls, parts: Sequence[Part]) -> Terms:
        """Zeros and infinities ask nothing."""
        tables, stages = [], []
        for weight, numbers, *rest in parts:
            tables.append(np.array(np.broadcast_arrays(weight, np.abs(np.concatenate(numbers)), *rest)))
            stages.append(np.repeat(np.arange(len(numbers)), list(map(len, numbers))))
        table = np.hstack(tables)[:, np.concatenate(stages).argsort(kind="stable")]  # the order can settle a rounding
        table = table[:, (table[1] > 0) & (table[1] < np.inf)]
        times, over, kind = table[2:].astype(np.int64)
        return cls(table[0], np.log2(table[1]), times, over, kind)

    def only(self, which: BoolArray) -> Terms:
        return Terms(*(part[which] for part in self))  # type: ignore[arg-type]

    def misfit(self, exponents: FloatArray) -> FloatArray:
        return self.bits + exponents[self.times] - exponents[self.over]

    def fit(self, count: int, start: FloatArray | None = None) -> FloatArray:
        """The exponents of `count` units. Terms that are far off at `start` count for little from the first."""
        times, over, every = self.times, self.over, np.arange(count)
        positions = np.concatenate([times, over, times, over, every]), np.concatenate([times, over, over, times, every])
        ridge = np.where(every == ONE, 1.0, 1e-9)
        exponents = np.zeros(count) if start is None else start
        reliance = self.weight if start is None else self.weight / (1 + (self.misfit(start) / _OUTLIER_BITS) ** 2)
        for _ in range(3):
            normal = csr_array((np.concatenate([reliance, reliance, -reliance, -reliance, ridge]), positions))
            pull = np.bincount(over, reliance * self.bits, count) - np.bincount(times, reliance * self.bits, count)
            exponents, _ = cg(normal, pull, exponents, rtol=1e-5, maxiter=500, M=diags_array(1 / normal.diagonal()))
            misfit = self.misfit(exponents) / _OUTLIER_BITS
            if np.abs(misfit).max(initial=0.0) < 1:
                break
            reliance = self.weight / (1 + misfit**2)
        return exponents - exponents[ONE]

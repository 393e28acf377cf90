"""The units of a model's quantities, taken from the numbers that can bind.

The matrix ties the units of rows and columns to each other, and so splits them into groups. Right-hand sides, bounds
and the coefficients of integers then anchor each group. A unit that is too small costs a little speed, while one that
is too large hides the real data under the tolerances. So an anchor far above its group's data is left out: it is
most likely a stand-in for "no limit", or a big-M.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.compiled_model import Coefficients, MultistageProgram, StageProgram
from pyomo_covariate.solvers.magnitudes.log_fit import ONE, Part, Wishes

_HEADROOM_BITS = 10
_COST = 1  # the unknown that ties the prices together
# The kinds of wish. From `_MARGIN` on they are anchors, by how much they say of the size of a solution. A margin is a
# bound that only keeps a column off 0, a limit allows 0, a given number does not, and a demand is such a one from data.
_ENTRY, _PRICE, _MARGIN, _LIMIT, _GIVEN, _DEMAND = range(6)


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
    """The units of the states, and of each stage's columns and rows. `more_bits` lets in larger anchors."""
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
    wishes = Wishes.of([start, *_wishes_of(program.stages, data, columns, rows)])
    exponents, is_idle = _find_idle_anchors(wishes, count, _HEADROOM_BITS + more_bits)
    unit = 2 ** np.round(wishes.only(~is_idle).fit(count, exponents))
    return unit[states], [unit[column] for column in columns], [unit[row] for row in rows]


def _wishes_of(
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


def _find_idle_anchors(wishes: Wishes, count: int, headroom: float) -> tuple[FloatArray, BoolArray]:
    """Exponents that put each group's data near 1, and the wishes that lie more than `headroom` bits above that."""
    entries = wishes.only(wishes.kind == _ENTRY)
    exponents = entries.fit(count)
    group = connected_components(csr_array((entries.weight, (entries.times, entries.over)), (count, count)))[1]
    bits, is_anchor = wishes.misfit(exponents), (wishes.kind >= _MARGIN) & (wishes.over != ONE)

    def least(values: FloatArray, owners: IntArray, which: BoolArray) -> FloatArray:
        found = np.full(count, np.inf)
        np.minimum.at(found, group[owners[which]], values[which])
        return found

    is_demand = is_anchor & (wishes.kind == _DEMAND)
    demanded = _lower_medians(bits[is_demand], group[wishes.over[is_demand]], count)
    level = np.where(np.isfinite(demanded), demanded, least(bits, wishes.over, is_anchor & (wishes.kind == _GIVEN)))
    # A group with nothing but limits is as large as the least of them, or as its prices make it beside the others.
    cheapest = least(bits, wishes.times, (wishes.kind == _PRICE) & (wishes.times != ONE))
    is_priced = np.isfinite(level + cheapest)
    by_limits = least(bits, wishes.over, is_anchor & (wishes.kind == _LIMIT))
    by_limits = np.where(np.isfinite(by_limits), by_limits, least(bits, wishes.over, is_anchor))
    if is_priced.any():
        by_price = np.median((level + cheapest)[is_priced]) - cheapest
        by_limits = np.where(np.isfinite(by_price) & (by_limits > by_price + headroom), by_price, by_limits)
    level = np.where(np.isfinite(level), level, np.where(np.isfinite(by_limits), by_limits, 0.0))

    exponents += level[group]
    exponents[ONE] = 0.0
    prices = wishes.only(wishes.kind == _PRICE)
    exponents[_COST] += np.median(prices.misfit(exponents)) if len(prices.bits) else 0.0
    return exponents, is_anchor & (wishes.misfit(exponents) > headroom)


def _lower_medians(values: FloatArray, groups: IntArray, count: int) -> FloatArray:
    """Infinite for a group with no values."""
    medians, (present, sizes) = np.full(count, np.inf), np.unique(groups, return_counts=True)
    medians[present] = values[np.lexsort((values, groups))][np.cumsum(sizes) - sizes + (sizes - 1) // 2]
    return medians

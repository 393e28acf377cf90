"""Units in which a model's numbers are near 1, so that one set of tolerances fits every model."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import cg

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import Coefficients, MultistageProgram, StageProgram
from pyomo_covariate.errors import CovariateWarning

_WIDEST_RANGE = 1e10
_OUTLIER_BITS = 5.0  # a number this many powers of 2 from its fit counts half


@dataclass(frozen=True)
class Units:
    """A user's number is ours times its unit. All are powers of 2, so nothing is lost either way."""

    cost: float
    states: FloatArray
    columns: Sequence[FloatArray]  # by stage
    rows: Sequence[FloatArray]

    @classmethod
    def unchanged(cls, program: MultistageProgram) -> Units:
        columns = [np.ones(len(stage.column_names)) for stage in program.stages]
        return cls(1.0, np.ones(len(program.initial)), columns, [np.ones(len(s.row_names)) for s in program.stages])

    def scale(self, t: int, stage: StageProgram) -> StageProgram:
        columns, rows = self.columns[t], self.rows[t]
        return replace(
            stage,
            cost=stage.cost.times(columns / self.cost),
            offset=stage.offset.times(1 / self.cost),
            lower=stage.lower.times(1 / columns),
            upper=stage.upper.times(1 / columns),
            row_lower=stage.row_lower.times(1 / rows),
            row_upper=stage.row_upper.times(1 / rows),
            matrix=stage.matrix.times(columns[stage.matrix_columns] / rows[stage.matrix_rows]),
            quadratic=stage.quadratic.times(
                columns[stage.quadratic_first] * columns[stage.quadratic_second] / self.cost
            ),
        )


def find_units(program: MultistageProgram, data: Sequence[FloatArray]) -> Units:
    """Fit the logarithms of all units at once, by robust least squares (after Curtis and Reid).

    Right-hand sides and bounds are part of the fit, so that the values come out near 1 as well as the matrix.
    """
    fit = _LogFit()
    cost, states = fit.unknowns(1), fit.unknowns(len(program.initial))
    for stage in program.stages:
        states[stage.integer[stage.outgoing]] = _LogFit.ONE
    fit.want(0.3, program.initial, _LogFit.ONE, states)
    columns, rows, prices = [], [], []
    for stage, samples in zip(program.stages, data, strict=True):
        column, row = fit.unknowns(len(stage.column_names)), fit.unknowns(len(stage.row_names))
        column[stage.integer] = _LogFit.ONE
        column[stage.incoming] = column[stage.outgoing] = states
        fit.want(1.0, _typical(stage.matrix, samples), column[stage.matrix_columns], row[stage.matrix_rows])
        for side, bound in ((stage.row_lower, stage.lower), (stage.row_upper, stage.upper)):
            fit.want(0.5, _typical(side, samples), _LogFit.ONE, row)
            fit.want(0.05, _typical(bound, samples), _LogFit.ONE, column)
        fit.want(0.01, _typical(stage.cost, samples), column, cost)
        columns.append(column)
        rows.append(row)
    unit = fit.solve()
    for stage, samples, column in zip(program.stages, data, columns, strict=True):
        prices.append(_typical(stage.cost, samples) * unit[column])
        prices.append(_typical(stage.quadratic, samples) * unit[column[stage.quadratic_first]] ** 2)
    return Units(_cost_unit(np.concatenate(prices)), unit[states], [unit[c] for c in columns], [unit[r] for r in rows])


def _cost_unit(prices: FloatArray) -> float:
    """The median price, unless that is a penalty next to which the real prices would drown in the tolerances."""
    prices = prices[prices > 0]
    if not len(prices):
        return 1.0
    middle = np.sqrt(max(prices.min(), prices.max() / _WIDEST_RANGE) * prices.max())
    return float(2 ** np.round(np.log2(min(np.median(prices), max(middle, 1e3 * prices.min())))))


def _typical(coefficients: Coefficients, data: FloatArray) -> FloatArray:
    sizes = np.abs(coefficients.base)
    if len(coefficients.where):
        sizes[coefficients.where] = np.abs(coefficients.varying(data)).mean(axis=0)
    return sizes


class _LogFit:
    ONE = 0  # the unknown that stays 1

    def __init__(self) -> None:
        self._count = 1
        self._wishes: list[tuple[FloatArray, FloatArray, IntArray, IntArray]] = []

    def unknowns(self, count: int) -> IntArray:
        self._count += count
        return np.arange(self._count - count, self._count)

    def want(self, weight: float, numbers: FloatArray, times: IntArray | int, over: IntArray | int) -> None:
        """Ask that each `number * unit[times] / unit[over]` be near 1."""
        zeros = np.zeros(len(numbers), np.int64)
        self._wishes.append((np.full(len(numbers), weight), numbers, zeros + times, zeros + over))

    def solve(self) -> FloatArray:
        weights, numbers, times, over = map(np.concatenate, zip(*self._wishes, strict=True))
        used = (np.abs(numbers) > 0) & (np.abs(numbers) < 1e20)
        weights, logs, times, over = weights[used], np.log2(np.abs(numbers[used])), times[used], over[used]
        every, exponents, trust = np.arange(self._count), np.zeros(self._count), weights
        positions = np.concatenate([times, over, times, over, every]), np.concatenate([times, over, over, times, every])
        anchor = np.where(every == self.ONE, 1.0, 1e-9)
        for _ in range(3):
            normal = csr_array((np.concatenate([trust, trust, -trust, -trust, anchor]), positions))
            pull = np.bincount(over, trust * logs, self._count) - np.bincount(times, trust * logs, self._count)
            exponents, _ = cg(normal, pull, exponents, rtol=1e-5, maxiter=500, M=diags_array(1 / normal.diagonal()))
            misfit = (logs + exponents[times] - exponents[over]) / _OUTLIER_BITS
            if np.abs(misfit).max(initial=0.0) < 1:
                break
            trust = weights / (1 + misfit**2)
        return 2 ** np.round(exponents - exponents[self.ONE])


def warn_of_wide_ranges(scaled: Sequence[StageProgram], data: Sequence[FloatArray]) -> None:
    """One warning, for the first range that no choice of units has narrowed enough."""
    for stage, samples in zip(scaled, data, strict=True):
        for part in (stage.matrix, stage.cost):
            sizes = _typical(part, samples)
            used = np.flatnonzero(sizes)
            if len(used) and sizes[used].max() > _WIDEST_RANGE * sizes[used].min():
                least, most = (
                    f"'{stage.column_names[stage.matrix_columns[at]]}' in '{stage.row_names[stage.matrix_rows[at]]}'"
                    if part is stage.matrix
                    else f"'{stage.column_names[at]}' in the objective"
                    for at in (used[sizes[used].argmin()], used[sizes[used].argmax()])
                )
                warnings.warn(
                    f"{stage.label}: even in the best units, the coefficient of {most} is "
                    f"{sizes[used].max() / sizes[used].min():.0e} times that of {least}, so results may lose digits. "
                    "Lower the large one or drop the small one",
                    CovariateWarning,
                    stacklevel=2,
                )
                return

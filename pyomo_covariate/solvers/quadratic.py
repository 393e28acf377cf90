"""Convex quadratic stages on HiGHS: by its QP solver where the answer passes a check, and else by tangents."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import highspy
import numpy as np
import scipy
from scipy.sparse import coo_array

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.solvers.base import FAILED, OPTIMAL, UNBOUNDED, VALUE_TOLERANCE, EngineResult
from pyomo_covariate.solvers.highs import HighsEngine, by_column

_RESIDUAL = 1e-8
_MOST_ROUNDS = 200
_FARTHEST_TANGENT = 1e7


def _form(program: StageProgram, data: FloatArray, size: int) -> Any:
    """The symmetric `Q` of the cost `z'Qz`."""
    half = coo_array(
        (program.quadratic.at(data) / 2, (program.quadratic_first, program.quadratic_second)), (size, size)
    )
    return (half + half.T).tocsr()


class QuadraticEngine(HighsEngine):
    """HiGHS's active-set solver can cycle, or call a wrong point optimal. So all but a checked optimum is `FAILED`."""

    def __init__(self, program: StageProgram) -> None:
        super().__init__(program)
        self._takes_basis = False
        # The default regularisation would also bend the cost-to-go variable, and with it the cuts.
        self._set_options({"qp_regularization_value": 0.0, "qp_iteration_limit": 200 + 20 * len(program.column_names)})

    def load(self, y: FloatArray, data: FloatArray) -> None:
        super().load(y, data)
        program, size = self._program, len(self._program.column_names)
        first, second = program.quadratic_first, program.quadratic_second
        values = program.quadratic.at(data) * np.where(first == second, 2.0, 1.0)  # HiGHS halves z'Qz
        triangular = int(highspy.HessianFormat.kTriangular)
        self._highs.passHessian(size, len(values), triangular, *by_column(first, second, values, size))
        self._form = _form(program, data, size)

    def run(self, should_stop: Callable[[], bool] = bool) -> EngineResult:
        run = self._run_once()
        return run if run.status == OPTIMAL and self._is_optimal() else EngineResult(FAILED)

    def _is_optimal(self) -> bool:
        """The Karush-Kuhn-Tucker conditions."""
        self._highs.ensureColwise()  # type: ignore[attr-defined]
        lp, solution = self._highs.getLp(), self._highs.getSolution()
        values, row_duals, column_duals = map(np.array, (solution.col_value, solution.row_dual, solution.col_dual))
        rows, entries = np.array(lp.a_matrix_.index_, int), np.array(lp.a_matrix_.value_)
        columns = np.repeat(np.arange(lp.num_col_), np.diff(lp.a_matrix_.start_))
        gradient = lp.col_cost_ + 2 * (self._form @ values)
        residual = gradient - column_duals - np.bincount(columns, entries * row_duals[rows], lp.num_col_)
        levels = np.append(values, np.bincount(rows, entries * values[columns], lp.num_row_))
        duals = np.append(column_duals, row_duals)
        above, below = (
            levels - np.append(lp.col_lower_, lp.row_lower_),
            np.append(lp.col_upper_, lp.row_upper_) - levels,
        )
        wasted = np.abs(duals) * np.minimum(np.where(duals > 0, above, below), 1 + np.abs(levels))
        return bool(
            (np.abs(residual) <= _RESIDUAL * (1 + np.abs(gradient))).all()
            and (np.minimum(above, below) >= -_RESIDUAL * (1 + np.abs(levels))).all()
            and wasted.sum() <= _RESIDUAL * (1 + np.abs(gradient * values).sum())
        )


class TangentEngine(HighsEngine):
    """Writes the quadratic part as a sum of squares, and adds tangents to each square until the LP is exact enough."""

    def __init__(self, program: StageProgram) -> None:
        self._own, self._curved = program, np.union1d(program.quadratic_first, program.quadratic_second)
        linear = replace(program.without_cost(), cost=program.cost, offset=program.offset)
        super().__init__(linear.with_columns([f"square {k}" for k in range(len(self._curved))], 0.0, np.inf, cost=1.0))
        self.effort *= 10
        self._takes_basis = False  # the tangents are rows too

    def load(self, y: FloatArray, data: FloatArray) -> None:
        super().load(y, data)
        form = _form(self._own, data, len(self._own.column_names))[self._curved][:, self._curved]
        count, groups = scipy.sparse.csgraph.connected_components(form, directed=False)
        self._roots = np.zeros(form.shape)  # the cost is `sum((roots @ z[curved]) ** 2)`
        for group in range(count):  # one by one, so that the rows stay sparse
            block = np.ix_(groups == group, groups == group)
            sizes, directions = np.linalg.eigh(form[block].toarray())
            self._roots[block] = (directions * np.sqrt(np.where(sizes > 1e-14 * sizes.max(), sizes, 0.0))).T

    def run(self, should_stop: Callable[[], bool] = bool) -> EngineResult:
        own, far = len(self._own.column_names), 1.0
        for _ in range(_MOST_ROUNDS):
            run = super().run(should_stop)
            if run.status == UNBOUNDED and far <= _FARTHEST_TANGENT:
                for square in np.flatnonzero(self._roots.any(axis=1)).tolist():
                    self._add_tangent(square, far)
                    self._add_tangent(square, -far)
                far *= 30
                continue
            if run.status != OPTIMAL:
                return run
            roots = self._roots @ run.columns[self._curved]
            missing = roots**2 - run.columns[own:]
            allowed = max(VALUE_TOLERANCE * (1 + abs(run.objective)) / len(roots), 2e-9)
            if (missing <= allowed).all():
                return run._replace(objective=run.objective + missing.sum(), columns=run.columns[:own])
            for square in np.flatnonzero(missing > allowed).tolist():
                self._add_tangent(square, roots[square])
        return EngineResult(FAILED)

    def _add_tangent(self, square: int, at: float) -> None:
        used = np.flatnonzero(self._roots[square])
        columns = np.append(self._curved[used], len(self._own.column_names) + square).astype(np.int32)
        self._highs.addRow(-(at**2), np.inf, len(columns), columns, np.append(-2 * at * self._roots[square, used], 1.0))

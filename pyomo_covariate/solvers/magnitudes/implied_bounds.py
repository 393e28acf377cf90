"""How far some rows of a stage can reach, given what the other rows and a ceiling on the cost say of the columns."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import StageProgram

_ROUNDS = 4
_SAFETY = 1e-9  # of a row's terms, against round-off


class ImpliedBounds:
    """All arrays have a row for each task."""

    def __init__(self, program: StageProgram, rows: IntArray) -> None:
        self._program, self._rows = program, rows
        width, height = len(program.column_names), len(program.row_names)
        # The cost is one more row.
        self._entry_row = np.append(program.matrix_rows, np.full(width, height))
        self._entry_column = np.append(program.matrix_columns, np.arange(width))
        entries = np.arange(len(self._entry_row))
        adder = csr_array((np.ones(len(entries)), (self._entry_row, entries)), (height + 1, len(entries)))
        self._adders = {size: adder[:, :size] for size in (len(entries), len(entries) - width)}

    def own(self, data: FloatArray, states: FloatArray) -> tuple[FloatArray, FloatArray]:
        program = self._program
        lower, upper = program.lower.at(data), program.upper.at(data)
        lower[:, program.incoming] = upper[:, program.incoming] = states
        return lower, upper

    def row_sums(self, terms: FloatArray) -> FloatArray:
        """Of a number for each entry of the matrix, with or without those of the cost."""
        return (self._adders[terms.shape[1]] @ terms.T).T

    def activities(
        self, data: FloatArray, lower: FloatArray, upper: FloatArray, ceilings: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The least and the most of each of the rows, where the stage costs at most `ceilings`."""
        program, lower, upper = self._program, lower.copy(), upper.copy()
        factors = np.hstack([program.matrix.at(data), program.cost.at(data)])
        is_known = np.isfinite(ceilings) & (program.nonlinear_objective is None)  # a convex square is never negative
        ceilings = np.where(is_known, ceilings - program.offset.at(data)[:, 0], np.inf)
        floors = np.column_stack([program.row_lower.at(data), np.full(len(data), -np.inf)])
        tops = np.column_stack([program.row_upper.at(data), ceilings])
        floors[:, self._rows], tops[:, self._rows] = -np.inf, np.inf
        for _ in range(_ROUNDS):
            for signed, ends in ((factors, tops), (-factors, -floors)):
                room = ends[:, self._entry_row] - self._least_of_others(self._least_terms(signed, lower, upper))
                limits = room / np.where(signed == 0, 1.0, signed)
                np.minimum.at(upper.T, self._entry_column, np.where(signed > 0, limits, np.inf).T)
                np.maximum.at(lower.T, self._entry_column, np.where(signed < 0, limits, -np.inf).T)
        least, most = (way * self.row_sums(self._least_terms(way * factors, lower, upper)) for way in (1, -1))
        return least[:, self._rows], most[:, self._rows]

    def _least_terms(self, factors: FloatArray, lower: FloatArray, upper: FloatArray) -> FloatArray:
        ends = np.where(factors > 0, lower[:, self._entry_column], upper[:, self._entry_column])
        return factors * np.where(factors == 0, 0.0, ends)

    def _least_of_others(self, terms: FloatArray) -> FloatArray:
        """For each entry, the least that the rest of its row adds up to."""
        is_open = np.isinf(terms)
        finite = np.where(is_open, 0.0, terms)
        sums = self.row_sums(finite - _SAFETY * np.abs(finite))[:, self._entry_row] - finite
        return np.where(self.row_sums(is_open * 1.0)[:, self._entry_row] > is_open, -np.inf, sums)

"""Sparse rows of weights: building, checking and sharing them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse, vstack

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.checks import as_floats
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.errors import DataError

BLOCK_ENTRIES = 1_000_000  # the most entries of a dense (queries, samples) block
SUM_TOLERANCE = 1e-6  # wide enough for single precision


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, IntArray]:
    """The distinct rows in order of appearance, and where each of the table's rows is among them."""
    if len(table) < 2 or (table.shape[1] and np.diff(np.sort(table[:, 0])).all()):
        return table, np.arange(len(table))
    first, position = number_keys([row.tobytes() for row in table + 0])  # adding 0 turns -0.0 into 0.0
    return table[first], position


def number_keys(keys: list[Any]) -> tuple[IntArray, IntArray]:
    """Where each distinct key first appears, and each key's number in that order."""
    numbers: dict[Any, int] = {}
    position = np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.int64)
    return np.unique(position, return_index=True)[1], position


def share_equal_rows(rows: csr_array) -> Transitions:
    spans = map(slice, rows.indptr[:-1], rows.indptr[1:])
    first, row_of = number_keys([(rows.indices[span].tobytes(), rows.data[span].tobytes()) for span in spans])
    return Transitions(rows[first], row_of)


def weigh_distinct(points: np.ndarray, n_samples: int, weigh: Callable[[Any], csr_array]) -> Transitions:
    """Weigh each distinct point once, in blocks small enough that `weigh` may work densely."""
    distinct, row_of = distinct_rows(points)
    step = max(1, BLOCK_ENTRIES // n_samples)
    blocks = [weigh(distinct[start : start + step]) for start in range(0, len(distinct), step)]
    if not blocks:
        return Transitions(csr_array((0, n_samples)), row_of)
    return Transitions(blocks[0] if len(blocks) == 1 else vstack(blocks, format="csr"), row_of)


def support(chosen: BoolArray) -> tuple[IntArray, IntArray]:
    """The rows and columns of the true entries; several times quicker than `np.nonzero`."""
    return np.divmod(np.flatnonzero(chosen), chosen.shape[1])


def from_entries(weight: FloatArray, row: IntArray, sample: IntArray, shape: tuple[int, int]) -> csr_array:
    """From entries that are sorted by row and then by sample."""
    starts = np.searchsorted(row, np.arange(shape[0] + 1))
    return csr_array((weight, sample.astype(np.int32), starts.astype(np.int32)), shape=shape)


def keep_heaviest(rows: csr_array, limit: int) -> csr_array:
    """Each row's `limit` heaviest entries and any that tie with them, scaled to sum to 1 again."""
    counts = np.diff(rows.indptr)
    if counts.max() <= limit:
        return rows
    lightest = np.zeros(len(counts))
    for i in np.flatnonzero(counts > limit):
        lightest[i] = np.partition(rows.data[rows.indptr[i] : rows.indptr[i + 1]], -limit)[-limit]
    row = np.repeat(np.arange(len(counts)), counts)
    kept = rows.data >= lightest[row] * (1 - 1e-12)
    row, weight = row[kept], rows.data[kept]
    totals = np.where(counts > limit, np.bincount(row, weight), 1.0)
    return from_entries(weight / totals[row], row, rows.indices[kept], rows.shape)


def as_distributions(matrix: Any, shape: tuple[int, int | None], label: str) -> csr_array:
    """Check a user's dense or sparse matrix of probabilities, and return a copy in the form that solvers rely on."""
    if not issparse(matrix):
        matrix = np.atleast_2d(as_floats(matrix, label))
    if matrix.ndim != 2 or matrix.shape[0] != shape[0] or shape[1] not in (None, matrix.shape[1]):
        needed = f"{shape[0]} rows" if shape[1] is None else f"shape {shape}"
        raise DataError(f"{label} has shape {matrix.shape}, but needs {needed}")
    rows = csr_array(matrix, dtype=float, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    row = np.repeat(np.arange(shape[0]), np.diff(rows.indptr))
    bad = np.flatnonzero(~np.isfinite(rows.data) | (rows.data < 0))
    if bad.size:
        raise DataError(
            f"{label} holds {rows.data[bad[0]]} in row {row[bad[0]]}, column {rows.indices[bad[0]]}; "
            "probabilities must be finite and not negative"
        )
    totals = np.bincount(row, rows.data, minlength=shape[0])
    bad = np.flatnonzero(np.abs(totals - 1) > SUM_TOLERANCE)
    if bad.size:
        raise DataError(f"row {bad[0]} of {label} sums to {totals[bad[0]]:.9g}; each row must sum to 1")
    # Sums that are off by rounding alone are left, so that checking twice changes nothing.
    rows.data /= np.where(np.abs(totals - 1) > 1e-12, totals, 1.0)[row]
    return rows

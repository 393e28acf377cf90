"""Checking answers against the stage as it was written, each row against the size of its own terms.

Units are powers of 2, so this test gives the same verdict in the user's units as in ours, however poor ours are.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.compiled_model import Coefficients, StageProgram
from pyomo_covariate.native.compiling import entry
from pyomo_covariate.solvers.base import OPTIMAL, Batch, Solutions
from pyomo_covariate.solvers.numerics.conditioning import FAR, whole_columns
from pyomo_covariate.solvers.numerics.scaling_fit import typical

_NOISE = 1e-9  # times the model's smallest number; data below this are not taken to mean anything


class Findings(NamedTuple):
    """By task, the row or bound that is broken most."""

    worst: IntArray  # a row, or the number of rows plus a column; -1 if the answer passes
    size: FloatArray  # of its terms
    is_slight: BoolArray  # whether the violation would be round-off beside the model's smallest number


class _Stage(NamedTuple):
    numbers: FloatArray  # the lower ends of the rows and then the columns, their upper ends, the matrix, the costs
    target: IntArray  # `numbers[target] = factor * data[source]`
    source: IntArray
    factor: FloatArray
    entry_row: IntArray
    entry_column: IntArray
    is_big_m: BoolArray
    incoming: IntArray
    is_integer: BoolArray
    has_linear_cost: bool
    tolerance: float
    smallest: float


def smallest_number(stages: Sequence[StageProgram], data: Sequence[FloatArray]) -> float:
    """The least typical right-hand side, or 1. It tells a violation from round-off in a row whose terms are near 0."""
    pairs = zip(stages, data, strict=True)
    sizes = np.abs(np.concatenate([typical(side, rows) for s, rows in pairs for side in (s.row_lower, s.row_upper)]))
    return float(sizes[sizes > 0].min(initial=1.0))


class FeasibilityCheck:
    def __init__(self, program: StageProgram, tolerance: float, smallest: float) -> None:
        self._program = program
        parts: tuple[Coefficients, ...] = (
            program.row_lower,
            program.lower,
            program.row_upper,
            program.upper,
            program.matrix,
        )
        parts += (program.cost, program.offset)
        starts = np.cumsum([0, *(len(part.base) for part in parts)])
        self._stage = _Stage(
            np.concatenate([part.base for part in parts]),
            np.concatenate([part.where + start for part, start in zip(parts, starts, strict=False)]),
            np.concatenate([part.source for part in parts]),
            np.concatenate([part.factor for part in parts]),
            np.array(program.matrix_rows, np.int64),
            np.array(program.matrix_columns, np.int64),
            whole_columns(program)[program.matrix_columns] & (np.abs(program.matrix.base) > FAR**0.5),
            np.array(program.incoming, np.int64),
            np.array(program.integer, bool),
            not (len(program.quadratic.base) or program.nonlinear_objective),
            tolerance,
            smallest,
        )

    def __call__(self, batch: Batch, solutions: Solutions) -> Findings:
        """It also sets each linear cost to that of the columns as they are reported, rounded and within bounds."""
        count, stage = len(batch.node), self._stage
        findings = Findings(np.full(count, -1), np.zeros(count), np.zeros(count, bool))
        scratch = np.empty((3, len(self._program.row_names) + len(stage.is_integer)))
        given = map(np.ascontiguousarray, (batch.nodes.data, batch.node, batch.states, solutions.columns))
        _check(stage, stage.numbers.copy(), *given, solutions.status, solutions.cost, scratch, findings)
        return findings

    def name(self, worst: int) -> str:
        rows, columns = self._program.row_names, self._program.column_names
        return f"'{rows[worst]}'" if worst < len(rows) else f"the domain of '{columns[worst - len(rows)]}'"


@entry
def _check(
    stage: _Stage,
    numbers: FloatArray,
    data: FloatArray,
    nodes: IntArray,
    states: FloatArray,
    columns: FloatArray,
    status: IntArray,
    costs: FloatArray,
    scratch: FloatArray,
    findings: Findings,
) -> None:
    levels, sizes, switched = scratch[0], scratch[1], scratch[2]
    count = len(levels)
    rows = count - len(stage.is_integer)
    for task in range(len(nodes)):
        if status[task] != OPTIMAL:
            continue
        for i in range(len(stage.target)):
            numbers[stage.target[i]] = stage.factor[i] * data[nodes[task], stage.source[i]]
        smallest = stage.smallest
        for i in range(count):
            levels[i] = 0.0 if i < rows else columns[task, i - rows]
            sizes[i], switched[i] = abs(levels[i]), 0.0
            for end in (abs(numbers[i]), abs(numbers[count + i])):
                if i < rows and 0.0 < end < smallest:
                    smallest = max(end, _NOISE * stage.smallest)
        for i in range(len(stage.incoming)):
            levels[rows + stage.incoming[i]] = states[task, i]
        for i in range(len(stage.entry_row)):
            row, term = stage.entry_row[i], numbers[2 * count + i] * levels[rows + stage.entry_column[i]]
            if stage.is_big_m[i]:  # it counts with the right-hand side, which it may cancel
                switched[row] += term
            else:
                levels[row] += term
                sizes[row] += abs(term)
        if stage.has_linear_cost:
            first_price, costs[task] = 2 * count + len(stage.entry_row), numbers[len(numbers) - 1]
            for column in range(count - rows):
                costs[task] += numbers[first_price + column] * levels[rows + column]
        worst, is_slight = 1.0, True
        for i in range(count):
            violation = max(numbers[i] - switched[i] - levels[i], levels[i] - (numbers[count + i] - switched[i]))
            if i >= rows and stage.is_integer[i - rows] and levels[i] != np.floor(levels[i]):
                violation = np.inf
            if violation <= 0.0:
                continue
            size = sizes[i] + min(violation, 1e300)
            is_slight &= violation <= stage.tolerance * (size + stage.smallest)
            excess = violation / (stage.tolerance * (size + smallest))
            if not excess <= worst:
                worst, findings.worst[task], findings.size[task] = excess, i, size
        findings.is_slight[task] = is_slight

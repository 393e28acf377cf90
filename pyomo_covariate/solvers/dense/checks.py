"""Checking the kernel's answers against the program's own numbers. The tableau only supplies the candidates."""

from __future__ import annotations

import numpy as np

from pyomo_covariate.native.compiling import inner
from pyomo_covariate.solvers.dense.form import Numbers, Scratch, Shape, Tableau

_RESIDUAL = 2e-9  # relative to the terms of the sum that is checked
_CLEARLY_INFEASIBLE = 1e-7


@inner
def _add_entry(scratch: Scratch, logical: int, variable: int, entry: float) -> None:
    primal, dual = entry * scratch.values[variable], entry * scratch.duals[logical]
    scratch.sums[logical] += primal
    scratch.sizes[logical] += abs(primal)
    scratch.sums[variable] += dual
    scratch.sizes[variable] += abs(dual)


@inner
def _multiply(shape: Shape, numbers: Numbers, tableau: Tableau, scratch: Scratch) -> None:
    """Fill `sums` with `matrix @ values` at the logicals, and with `duals @ matrix` at the structural variables."""
    for variable in range(shape.width + shape.height):
        scratch.sums[variable] = scratch.sizes[variable] = 0.0
    for entry in range(len(shape.entry_row)):
        _add_entry(scratch, shape.width + shape.entry_row[entry], shape.entry_variable[entry], numbers.entries[entry])
    states = len(shape.outgoing)
    for cut in range(shape.height - shape.rows):
        logical, at = shape.width + shape.rows + cut, cut * (states + 2)
        if scratch.duals[logical] == 0.0:  # a cut with no dual is no part of the proof
            scratch.sums[logical] = scratch.values[logical]
            continue
        for i in range(states):
            _add_entry(scratch, logical, shape.outgoing[i], -tableau.cuts[at + 1 + i])
        _add_entry(scratch, logical, shape.width - 1, tableau.cuts[at + states + 1])


@inner
def proves_optimal(shape: Shape, numbers: Numbers, tableau: Tableau, scratch: Scratch) -> bool:
    """Whether `scratch.values` solve the rows, and the duals, left in `scratch.duals`, support each value's cost."""
    for logical in range(shape.width, shape.width + shape.height):
        place = tableau.place[logical]
        scratch.duals[logical] = tableau.prices[-1 - place] if place < 0 else 0.0
    _multiply(shape, numbers, tableau, scratch)
    passed = True
    for variable in range(shape.width + shape.height):
        point, first, last = tableau.point[variable], shape.first[variable], shape.first[variable + 1] - 1
        value, allowed = scratch.values[variable], _RESIDUAL * (1.0 + scratch.sizes[variable])
        if variable < shape.width:
            marginal = scratch.sums[variable]
        else:
            passed &= abs(scratch.sums[variable] - value) <= allowed
            marginal, allowed = -scratch.duals[variable], _RESIDUAL
        if tableau.place[variable] >= 0:
            slack = _RESIDUAL * (1.0 + abs(value))
            passed &= numbers.points[point] - slack <= value <= numbers.points[point + 1] + slack
            passed &= abs(marginal - numbers.slopes[point]) <= allowed
        else:
            passed &= value == numbers.points[point]
            if numbers.points[first] < numbers.points[last]:
                passed &= point == first or marginal >= numbers.slopes[point - 1] - allowed
                passed &= point == last or marginal <= numbers.slopes[point] + allowed
    return passed


@inner
def proves_infeasible(
    shape: Shape, numbers: Numbers, tableau: Tableau, scratch: Scratch, row: int, side: float
) -> bool:
    """Whether the tableau's row combines the rows into one that no values within their bounds satisfy (Farkas)."""
    largest = 0.0
    for variable in range(shape.width + shape.height):
        place, dual = tableau.place[variable], 0.0
        if variable >= shape.width:
            dual = side * tableau.body[(-1 - place) * shape.height + row] if place < 0 else -side * (place == row)
        scratch.duals[variable], scratch.values[variable], largest = dual, 0.0, max(largest, abs(dual))
    _multiply(shape, numbers, tableau, scratch)
    least = size = 0.0  # of `duals . logicals - (duals @ matrix) . structurals`, which is 0 at any solution
    for variable in range(shape.width + shape.height):
        factor = -scratch.sums[variable] if variable < shape.width else scratch.duals[variable]
        bound = numbers.points[shape.first[variable] if factor > 0.0 else shape.first[variable + 1] - 1]
        if abs(bound) < np.inf or abs(factor) > 1e-12 * (largest + scratch.sizes[variable]):
            least += factor * bound
            size += abs(factor * bound)
    return least > _CLEARLY_INFEASIBLE * largest + _RESIDUAL * size

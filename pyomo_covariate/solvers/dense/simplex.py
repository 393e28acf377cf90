"""The bounded dual simplex on a condensed tableau, with a ratio test that passes over bounds and kinks."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.native.compiling import inlined_in_source, inner
from pyomo_covariate.native.lanes import LANES, load, multiply_add, splat, store
from pyomo_covariate.solvers.base import FAILED, INFEASIBLE, OPTIMAL
from pyomo_covariate.solvers.dense.form import Numbers, Scratch, Shape, Tableau

FAR = 1e7  # stands in for an infinite bound that a variable must rest on; no answer that uses it passes the check
PRIMAL_TOLERANCE = 1e-9
RELATIVE_TOLERANCE = 1e-12  # far less, since a steep cut has a huge intercept beside a small cost-to-go
_TIE_TOLERANCE = 1e-11
_FLAT = 1e-10
_LEAST_PIVOT = 1e-9


@inner
def start_cold(shape: Shape, numbers: Numbers, tableau: Tableau) -> None:
    """The logicals are basic, and each structural variable rests where it costs least."""
    for i in range(len(tableau.body)):
        tableau.body[i] = 0.0
    for entry in range(len(shape.entry_row)):
        tableau.body[shape.entry_variable[entry] * shape.height + shape.entry_row[entry]] = numbers.entries[entry]
    for variable in range(shape.width):
        point, last = shape.first[variable], shape.first[variable + 1] - 1
        while point < last and (
            numbers.slopes[point] < 0.0 or (numbers.slopes[point] == 0.0 and numbers.points[point] == -np.inf)
        ):
            point += 1
        tableau.nonbasic[variable], tableau.place[variable], tableau.point[variable] = variable, -1 - variable, point
        tableau.prices[variable] = 0.0
    for row in range(shape.height):
        logical = shape.width + row
        tableau.basic[row], tableau.place[logical], tableau.point[logical] = logical, row, shape.first[logical]
    stride = len(shape.outgoing) + 2
    for i in range(len(tableau.cuts)):
        tableau.cuts[i] = 0.0
    for cut in range(shape.height - shape.rows):
        tableau.cuts[cut * stride] = -np.inf


@inner
def _tolerance(value: float, price: float) -> float:
    """How far a variable may be out of range. At a penalty's price, the usual amount would be real money."""
    return PRIMAL_TOLERANCE / min(max(abs(price) * 1e-2, 1.0), 1e4) + RELATIVE_TOLERANCE * abs(value)


@inner
def _resting_value(point: float) -> float:
    return point if abs(point) < np.inf else np.copysign(FAR, point)


@inner
def _add_column(target: FloatArray, at: int, factor: float, body: FloatArray, column: int, height: int) -> None:
    for i in range(0, height, LANES):
        store(target, at + i, multiply_add(splat(factor), load(body, column * height + i), load(target, at + i)))


@inner
def compute_values(shape: Shape, numbers: Numbers, tableau: Tableau, scratch: Scratch) -> None:
    for i in range(0, shape.height, LANES):
        store(scratch.basic_values, i, splat(0.0))
    for column in range(shape.width):
        value = _resting_value(numbers.points[tableau.point[tableau.nonbasic[column]]])
        scratch.nonbasic_values[column] = value
        if value != 0.0:
            _add_column(scratch.basic_values, 0, value, tableau.body, column, shape.height)


@inlined_in_source
def reoptimise(shape: Shape, numbers: Numbers, tableau: Tableau, scratch: Scratch) -> tuple[int, int, float]:
    """Return the status and, if infeasible, the row that shows it and the side it is out on: 1 above, -1 below."""
    for _ in range(50 + 10 * (shape.width + shape.height)):
        row: Any = np.int64(-1)  # a plain -1 has a type of its own, for which Numba would compile the callees again
        side = excess = 0.0
        for i in range(shape.height):
            point, value = tableau.point[tableau.basic[i]], scratch.basic_values[i]
            below, above = numbers.points[point] - value, value - numbers.points[point + 1]
            out = max(below, above)
            if out > excess and out > _tolerance(value, numbers.slopes[point]):
                row, side, excess = i, 1.0 if above > below else -1.0, out
        if row < 0:
            return OPTIMAL, 0, 0.0
        if not _step(shape, numbers, tableau, scratch, row, side, excess):
            return INFEASIBLE, row, side
    return FAILED, 0, 0.0


@inner
def _room(shape: Shape, numbers: Numbers, tableau: Tableau, column: int, rate: float) -> float:
    """How far a nonbasic variable's price may move, at that rate, before the variable should. Infinite if it cannot."""
    variable = tableau.nonbasic[column]
    point = tableau.point[variable]
    if rate > 0.0:
        return -numbers.slopes[point - 1] - tableau.prices[column] if point > shape.first[variable] else np.inf
    return numbers.slopes[point] + tableau.prices[column] if point + 1 < shape.first[variable + 1] else np.inf


@inner
def retreat_from_infinity(shape: Shape, numbers: Numbers, tableau: Tableau) -> bool:
    """Bring back each variable that rests at infinity and gains nothing there, and tell whether there was one."""
    has_moved = False
    for column in range(shape.width):
        variable = tableau.nonbasic[column]
        end = numbers.points[tableau.point[variable]]
        if abs(end) == np.inf and _room(shape, numbers, tableau, column, end) <= _FLAT:
            inward = tableau.point[variable] + (1 if end < 0.0 else -1)
            if abs(numbers.points[inward]) < np.inf:
                tableau.point[variable], has_moved = inward, True
    return has_moved


@inner
def _step(
    shape: Shape, numbers: Numbers, tableau: Tableau, scratch: Scratch, row: int, side: float, excess: float
) -> bool:
    """Bring one basic variable back in range, or return False if nothing can."""
    height, body, points, slopes = shape.height, tableau.body, numbers.points, numbers.slopes
    count = 0
    for column in range(shape.width):
        rate, variable = side * body[column * height + row], tableau.nonbasic[column]
        if abs(rate) > _LEAST_PIVOT and points[shape.first[variable]] < points[shape.first[variable + 1] - 1]:
            scratch.candidates[count], scratch.room[count] = column, _room(shape, numbers, tableau, column, rate)
            count += scratch.room[count] < np.inf

    leaving, onward = tableau.basic[row], int(side)
    piece = tableau.point[leaving]
    old_slope, negligible = slopes[piece], _tolerance(scratch.basic_values[row], slopes[piece])
    while True:
        # Harris's rule: of the candidates that come first, give or take a tolerance, choose the largest pivot.
        limit = np.inf
        for i in range(count):
            limit = min(limit, (scratch.room[i] + _TIE_TOLERANCE) / abs(body[scratch.candidates[i] * height + row]))
        if shape.first[leaving] <= piece + onward < shape.first[leaving + 1] - 1:
            step = side * (slopes[piece + onward] - old_slope)
            if step <= limit:  # the variable's own next piece comes first
                piece += onward
                excess -= points[piece + 1] - points[piece]
                if excess <= negligible:
                    tableau.point[leaving] = piece
                    _move_prices(shape, tableau, row, side * step)
                    return True
                continue
        if limit == np.inf:
            return False
        chosen, pivot = 0, 0.0
        for i in range(count):
            size = abs(body[scratch.candidates[i] * height + row])
            if size > pivot and scratch.room[i] <= limit * size + _TIE_TOLERANCE:
                chosen, pivot = i, size
        column = scratch.candidates[chosen]
        rate, entering = side * body[column * height + row], tableau.nonbasic[column]
        point = tableau.point[entering]
        next_point = point - 1 if rate > 0.0 else point + 1
        change = points[next_point] - points[point]
        if excess - pivot * abs(change) <= negligible:
            step = scratch.room[chosen] / pivot
            _move_prices(shape, tableau, row, side * step)
            tableau.prices[column] = -old_slope - side * step
            tableau.point[entering], tableau.point[leaving] = min(point, next_point), piece + (side > 0.0)
            _pivot(shape, numbers, tableau, scratch, row, column)
            return True
        excess -= pivot * abs(change)
        tableau.point[entering], scratch.nonbasic_values[column] = next_point, points[next_point]
        _add_column(scratch.basic_values, 0, change, body, column, height)
        scratch.room[chosen] = _room(shape, numbers, tableau, column, rate)
        if scratch.room[chosen] == np.inf:
            count -= 1
            scratch.candidates[chosen], scratch.room[chosen] = scratch.candidates[count], scratch.room[count]


@inner
def _move_prices(shape: Shape, tableau: Tableau, row: int, step: float) -> None:
    for column in range(shape.width):
        tableau.prices[column] += step * tableau.body[column * shape.height + row]


@inner
def _pivot(shape: Shape, numbers: Numbers, tableau: Tableau, scratch: Scratch, row: int, column: int) -> None:
    height, body = shape.height, tableau.body
    leaving, entering = tableau.basic[row], tableau.nonbasic[column]
    inverse, target = 1.0 / body[column * height + row], numbers.points[tableau.point[leaving]]
    change = (target - scratch.basic_values[row]) * inverse
    _add_column(scratch.basic_values, 0, change, body, column, height)
    scratch.basic_values[row], scratch.nonbasic_values[column] = scratch.nonbasic_values[column] + change, target
    for other in range(shape.width):
        factor = -body[other * height + row] * inverse
        if other != column and factor != 0.0:
            _add_column(body, other * height, factor, body, column, height)
            body[other * height + row] = factor
    for i in range(column * height, (column + 1) * height, LANES):
        store(body, i, multiply_add(splat(inverse), load(body, i), splat(0.0)))
    body[column * height + row] = inverse
    tableau.basic[row], tableau.nonbasic[column] = entering, leaving
    tableau.place[entering], tableau.place[leaving] = row, -1 - column
    if abs(change) > 1e-3 * FAR:  # a long move leaves its round-off in every value
        compute_values(shape, numbers, tableau, scratch)


@inner
def install_cut(shape: Shape, numbers: Numbers, tableau: Tableau, scratch: Scratch, coefficient: float) -> bool:
    """Put `coefficient * cost-to-go - slope . outgoing >= intercept`, from `scratch.cut`, in the slackest cut row.

    At most `states + 1` cuts are tight in a basis, so there is always a slack one.
    """
    logical, most_slack = -1, -np.inf
    for variable in range(shape.width + shape.rows, shape.width + shape.height):
        if tableau.place[variable] >= 0:
            slack = scratch.basic_values[tableau.place[variable]] - numbers.points[shape.first[variable]]
            if slack > most_slack:
                logical, most_slack = variable, slack
    if logical < 0:
        return False
    states, row, height = len(shape.outgoing), tableau.place[logical], shape.height
    at = (logical - shape.width - shape.rows) * (states + 2)
    for i in range(states + 1):
        tableau.cuts[at + i] = scratch.cut[i]
    tableau.cuts[at + states + 1], numbers.points[shape.first[logical]] = coefficient, scratch.cut[0]

    for column in range(shape.width):
        scratch.room[column] = 0.0
    activity = 0.0
    for i in range(states + 1):
        factor = -scratch.cut[i + 1] if i < states else coefficient
        place = tableau.place[shape.outgoing[i] if i < states else shape.width - 1]
        if place < 0:
            scratch.room[-1 - place] += factor
            activity += factor * scratch.nonbasic_values[-1 - place]
        elif factor != 0.0:
            for column in range(shape.width):
                scratch.room[column] += factor * tableau.body[column * height + place]
            activity += factor * scratch.basic_values[place]
    for column in range(shape.width):
        tableau.body[column * height + row] = scratch.room[column]
    scratch.basic_values[row] = activity
    return True

"""Solving a whole batch of tasks in one call, on any number of threads."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.cuts.cost_to_go import ChildScratch, cost_to_go, worst_violation
from pyomo_covariate.cuts.reweighting import Risk
from pyomo_covariate.cuts.slots import Cuts
from pyomo_covariate.cuts.transitions import PackedTransitions, children_of
from pyomo_covariate.native.compiling import entry, inlined_in_source, inner, shared
from pyomo_covariate.native.handoff import collect, fetch_add, post
from pyomo_covariate.native.spans import as_spans
from pyomo_covariate.solvers.base import FAILED, INFEASIBLE, OPTIMAL, SUFFICIENT_GAIN, VALUE_TOLERANCE
from pyomo_covariate.solvers.dense.checks import proves_infeasible, proves_optimal
from pyomo_covariate.solvers.dense.form import Numbers, Scratch, Shape, Tableau, Varying, Workspace
from pyomo_covariate.solvers.dense.simplex import (
    FAR,
    RELATIVE_TOLERANCE,
    compute_values,
    install_cut,
    reoptimise,
    retreat_from_infinity,
    start_cold,
)

NEXT_TASK, EVALUATIONS = range(2)  # the counters that the threads share
CLAIM = 4  # tasks that a thread takes at a time


class Tasks(NamedTuple):
    order: IntArray  # the tasks to do, with those of one warm node next to each other
    node: IntArray
    states: FloatArray
    known: FloatArray  # empty if every solve is exact
    data: FloatArray
    warm_floats: FloatArray  # a tableau for each of the first nodes; the other nodes start cold
    warm_integers: NDArray[np.int32]
    # If not 0, so many tasks in a row start from each other. Each sequence starts from the first warm tableau, and the
    # last leaves its own in the second.
    sequence: int
    counters: IntArray


class Answers(NamedTuple):
    status: IntArray
    value: FloatArray
    cost: FloatArray
    cost_to_go: FloatArray
    slope: FloatArray
    outgoing: FloatArray
    variables: FloatArray  # of width 0 unless wanted


class Ahead(NamedTuple):
    optimality: Cuts
    feasibility: Cuts
    risk: Risk
    links: PackedTransitions
    floor: float


class Call(NamedTuple):
    shape: Shape
    varying: Varying
    ahead: Ahead
    tasks: Tasks
    answers: Answers


@entry
def solve_tasks(call: Call, workspace: Workspace, helpers: IntArray) -> None:
    post(as_spans(helpers))
    spans, own = as_spans(call), as_spans(workspace)
    tasks = spans.tasks
    total, evaluations, claim = len(tasks.order), 0, tasks.sequence if tasks.sequence else CLAIM
    while True:
        claimed = fetch_add(tasks.counters, NEXT_TASK, claim)
        if claimed >= total:
            break
        first, last = _group_start(tasks, claimed), _group_start(tasks, min(claimed + claim, total))
        evaluations += solve_range(spans, own, first, last)
    fetch_add(tasks.counters, EVALUATIONS, evaluations)
    collect(as_spans(helpers))


@shared
def solve_range(call: Call, workspace: Workspace, first: int, last: int) -> int:
    """Those at these positions of the order, which are one sequence if there are any. It counts the evaluations."""
    (shape, varying, ahead, tasks, answers), (numbers, scratch, children), evaluations = call, workspace, 0
    if tasks.sequence:
        copy(as_spans(tasks.warm_floats[0]), scratch.cold_floats)
        copy(as_spans(tasks.warm_integers[0]), scratch.cold_integers)
    for position in range(first, last):
        task = tasks.order[position]
        node, answers.status[task] = tasks.node[task], FAILED
        if not _load(shape, varying, numbers, as_spans(tasks.data[node]), as_spans(tasks.states[task]), ahead.floor):
            continue
        is_warm = node < len(tasks.warm_floats) and not tasks.sequence
        integers = as_spans(tasks.warm_integers[node]) if is_warm else scratch.cold_integers
        tableau = _tableau(shape, as_spans(tasks.warm_floats[node]) if is_warm else scratch.cold_floats, integers)
        known = tasks.known[task] if len(tasks.known) else np.nan
        is_warm = (is_warm or tasks.sequence > 0) and integers[len(integers) - 1] == 1
        while True:
            if not is_warm:
                start_cold(shape, numbers, tableau)
            status, cost, later, rounds = _solve(shape, numbers, tableau, scratch, children, ahead, node, known)
            evaluations += rounds
            if status != FAILED or not is_warm:
                break
            is_warm = False  # round-off builds up in a tableau that is used again and again
        integers[len(integers) - 1], answers.status[task] = status == OPTIMAL, status
        if status == OPTIMAL:
            _report(shape, numbers, scratch, cost, later, answers, task)
    if tasks.sequence and last == len(tasks.order):
        copy(scratch.cold_floats, as_spans(tasks.warm_floats[1]))
        copy(scratch.cold_integers, as_spans(tasks.warm_integers[1]))
    return evaluations


@inner
def copy(source: Any, target: Any) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inner
def _group_start(tasks: Tasks, position: int) -> int:
    """Move on to where a node's tasks begin, so that one thread has them all and the answers repeat exactly."""
    while 0 < position < len(tasks.order) and not tasks.sequence:
        node = tasks.node[tasks.order[position]]
        if node >= len(tasks.warm_floats) or node != tasks.node[tasks.order[position - 1]]:
            break
        position += 1
    return position


@inner
def _tableau(shape: Shape, floats: FloatArray, integers: IntArray) -> Tableau:
    body, variables = shape.width * shape.height, shape.width + shape.height
    return Tableau(
        floats[:body],
        floats[body : body + shape.width],
        floats[body + shape.width :],
        integers[: shape.height],
        integers[shape.height : variables],
        integers[variables : 2 * variables],
        integers[2 * variables : 3 * variables],
    )


@inner
def _load(shape: Shape, varying: Varying, numbers: Numbers, data: FloatArray, state: FloatArray, floor: float) -> bool:
    """Write the task's numbers, and tell whether all bounds are in order."""
    for i in range(len(varying.target)):
        numbers.whole[varying.target[i]] = varying.factor[i] * data[varying.source[i]]
    points, logicals = numbers.points, shape.first[shape.width]
    points[shape.first[shape.width - 1]] = floor
    points[shape.first[shape.width - 1] + 1] = 0.0 if floor == -np.inf else np.inf  # a place to rest, if it has none
    for row in range(shape.rows):
        points[logicals + 2 * row], points[logicals + 2 * row + 1] = numbers.row_lower[row], numbers.row_upper[row]
    for i in range(len(shape.shift_row)):
        shift = numbers.shifts[i] * state[shape.shift_state[i]]
        points[logicals + 2 * shape.shift_row[i]] -= shift
        points[logicals + 2 * shape.shift_row[i] + 1] -= shift
    numbers.offset[1] = numbers.offset[0]
    for i in range(len(state)):
        numbers.offset[1] += numbers.state_cost[i] * state[i]
    in_order = True
    for variable in range(shape.width + shape.rows):
        in_order &= points[shape.first[variable]] <= points[shape.first[variable] + 1]
    return in_order


@inlined_in_source
def _solve(
    shape: Shape,
    numbers: Numbers,
    tableau: Tableau,
    scratch: Scratch,
    children: ChildScratch,
    ahead: Ahead,
    node: int,
    known: float,
) -> tuple[int, float, float, int]:
    """Return the status, the stage's cost, the cost-to-go, and how often the cuts were evaluated."""
    states = len(shape.outgoing)
    for cut in range(shape.height - shape.rows):
        numbers.points[shape.first[shape.width + shape.rows + cut]] = tableau.cuts[cut * (states + 2)]
    compute_values(shape, numbers, tableau, scratch)
    samples, weights = children_of(ahead.links, node)
    most_rounds = 200 + 50 * states
    for rounds in range(1, most_rounds):
        status, row, side = reoptimise(shape, numbers, tableau, scratch)
        if status != OPTIMAL:
            proven = status == INFEASIBLE and proves_infeasible(shape, numbers, tableau, scratch, row, side)
            return INFEASIBLE if proven else FAILED, 0.0, 0.0, rounds
        cost, is_far = _gather(shape, numbers, tableau, scratch)
        if is_far and retreat_from_infinity(shape, numbers, tableau):
            compute_values(shape, numbers, tableau, scratch)
            continue
        coefficient = 0.0
        if worst_violation(ahead.feasibility, samples, scratch.state, scratch.cut) == 0.0:
            later = cost_to_go(ahead.optimality, ahead.risk, samples, weights, scratch.state, children, scratch.cut)
            modelled, coefficient = scratch.values[shape.width - 1], 1.0
            allowed = VALUE_TOLERANCE * (2.0 + abs(modelled)) + 2.0 * RELATIVE_TOLERANCE * abs(scratch.cut[0])
            if abs(known) < np.inf and not is_far:
                gain = cost + modelled - known
                allowed = max(allowed - min(gain, 0.0), gain * (1.0 / SUFFICIENT_GAIN - 1.0))
            if later - modelled <= allowed:
                return OPTIMAL if proves_optimal(shape, numbers, tableau, scratch) else FAILED, cost, later, rounds
        if not install_cut(shape, numbers, tableau, scratch, coefficient):
            break
    return FAILED, 0.0, 0.0, most_rounds


@inner
def _gather(shape: Shape, numbers: Numbers, tableau: Tableau, scratch: Scratch) -> tuple[float, bool]:
    """Fill in `values` and `state`. Return the cost, and whether a variable is at the stand-in for infinity."""
    is_far = False
    for row in range(shape.height):
        scratch.values[tableau.basic[row]] = scratch.basic_values[row]
    for column in range(shape.width):
        scratch.values[tableau.nonbasic[column]] = scratch.nonbasic_values[column]
        is_far |= abs(scratch.nonbasic_values[column]) == FAR
    cost = numbers.offset[1]
    for variable in range(shape.width - 1):
        point = tableau.point[variable]
        cost += numbers.intercepts[point] + numbers.slopes[point] * scratch.values[variable]
    for i in range(len(shape.outgoing)):
        scratch.state[i] = _within_bounds(shape, numbers, scratch, shape.outgoing[i])
    return cost, is_far


@inner
def _within_bounds(shape: Shape, numbers: Numbers, scratch: Scratch, variable: int) -> float:
    lower, upper = numbers.points[shape.first[variable]], numbers.points[shape.first[variable + 1] - 1]
    return min(max(scratch.values[variable], lower), upper) + 0.0


@inner
def _report(
    shape: Shape,
    numbers: Numbers,
    scratch: Scratch,
    cost: float,
    later: float,
    answers: Answers,
    task: int,
) -> None:
    answers.cost[task], answers.cost_to_go[task] = cost, later
    answers.value[task] = cost + scratch.values[shape.width - 1]
    for i in range(len(numbers.state_cost)):
        answers.slope[task, i] = numbers.state_cost[i]
    for i in range(len(shape.shift_row)):
        answers.slope[task, shape.shift_state[i]] -= scratch.duals[shape.width + shape.shift_row[i]] * numbers.shifts[i]
    for i in range(len(shape.outgoing)):
        answers.outgoing[task, i] = scratch.state[i]
    for variable in range(answers.variables.shape[1]):
        answers.variables[task, variable] = _within_bounds(shape, numbers, scratch, variable)

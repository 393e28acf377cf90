"""Whole passes in compiled code. They take only the plain case, and hand a stage back to Python at anything else."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.cuts.selection import FULL, KEPT, add_cut
from pyomo_covariate.cuts.slots import Trials, highest_cut
from pyomo_covariate.cuts.transitions import PackedTransitions, children_of, draw_child, list_tasks
from pyomo_covariate.native.compiling import entry, inner
from pyomo_covariate.native.handoff import collect, fetch_add, give_way, post
from pyomo_covariate.native.records import get, put
from pyomo_covariate.native.spans import as_spans
from pyomo_covariate.solvers.base import OPTIMAL
from pyomo_covariate.solvers.dense.form import Shape, Varying, Workspace
from pyomo_covariate.solvers.dense.kernel import CLAIM, Ahead, Answers, Call, Tasks, copy, solve_range
from pyomo_covariate.solvers.warm_start_order import sequence_length

# The counters of a call. The threads that join in take their numbers from JOINED, and work on the trial at CURRENT.
JOINED, CURRENT, IS_OVER, EFFORT, SOLVES, CUTS, LAST_TASKS = range(7)
# The counters of each trial. TOTAL is set last, and opens it to the helpers.
_TOTAL, _CLAIMED, _DONE = range(3)
_MOST_EFFORT = 100_000  # of a call, since Python sees Ctrl-C and the deadline only between calls
_sequence_length = inner(sequence_length)


class Step(NamedTuple):
    """A stage, and its way to the next."""

    shape: Shape
    varying: Varying
    ahead: Ahead
    data: FloatArray
    warm_floats: FloatArray
    warm_integers: NDArray[np.int32]
    is_sequenced: bool
    effort: int  # of one evaluation
    trials: Trials  # with the limit and the flag below, of the pool of `ahead.optimality`
    limit: int
    selective: bool
    links: PackedTransitions
    child_order: IntArray  # if the children's cuts are summed, their order in a sequence; else empty
    light: float
    discount: float


class Room(NamedTuple):
    """For the tasks of one stage."""

    order: IntArray  # 0, 1, 2 and so on
    node: IntArray
    parents: IntArray
    offsets: IntArray
    known: FloatArray
    is_waiting: IntArray  # whether its cut is still to be added
    states: FloatArray
    answers: Answers
    slope: FloatArray
    counters: IntArray


class Tables(NamedTuple):
    steps: IntArray  # a record for each stage
    workspaces: IntArray  # by thread and stage
    step: Step  # these two give the records' types
    workspace: Workspace


class Paths(NamedTuple):
    """By stage and path. Stage 0's nodes are given, and the rest is filled in."""

    nodes: IntArray
    states: FloatArray
    uniforms: FloatArray
    initial: FloatArray
    even: float
    means: FloatArray  # by stage; states move the share `pull` toward them, and they the share `memory` toward those
    pull: float
    memory: float


class Ragged(NamedTuple):
    """Trial `i` is of `stage[i]`, and has the rows from `start[i]` to `start[i + 1]`."""

    stage: IntArray
    start: IntArray
    nodes: IntArray
    states: FloatArray
    uniforms: FloatArray
    counters: IntArray  # a row for each trial
    every_sample: bool
    every_child: bool


@entry
def put_step(row: IntArray, step: Step) -> None:
    put(as_spans(row), as_spans(step))


@entry
def put_workspace(row: IntArray, workspace: Workspace) -> None:
    put(as_spans(row), as_spans(workspace))


@entry
def run_pass(tables: Tables, room: Room, paths: Paths, trials: Ragged, first: int, helpers: IntArray) -> None:
    """Forward from stage `first` if there are paths, or else backward from that trial.

    It leaves in CURRENT the stage or the trial that is next. If that one failed, LAST_TASKS is not 0.
    """
    own_tables, own_room, own_trials = as_spans(tables), as_spans(room), as_spans(trials)
    counters = own_room.counters
    thread = fetch_add(counters, JOINED, 1)
    if len(paths.nodes):
        _forward(own_tables, own_room, as_spans(paths), first)
        return
    post(as_spans(helpers))
    position = first
    while position >= 0 and not fetch_add(counters, IS_OVER, 0):
        own = as_spans(own_trials.counters[position])
        t = own_trials.stage[position]
        step, after = _step(own_tables, t), _step(own_tables, t + 1)
        if thread == 0:
            fetch_add(own, _TOTAL, _list(step, after, own_room, own_trials, position))
        total = fetch_add(own, _TOTAL, 0)
        if total and fetch_add(own, _CLAIMED, 0) < total:
            workspace = get(as_spans(tables.workspaces[thread, t + 1]), own_tables.workspace)
            _work(step, after, workspace, own_room, own, total)
        if thread > 0:
            give_way()
            position = fetch_add(counters, CURRENT, 0)
            continue
        while fetch_add(own, _DONE, 0) < total:
            give_way()
        if _finish(step, after, own_room, total):
            position -= 1
            fetch_add(counters, CURRENT, -1)
        if counters[LAST_TASKS] or counters[EFFORT] > _MOST_EFFORT:
            break
    if thread == 0:
        fetch_add(counters, IS_OVER, 1)
    collect(as_spans(helpers))


@inner
def _step(tables: Tables, t: int) -> Step:
    return get(as_spans(tables.steps[t]), tables.step)


@inner
def _call(step: Step, room: Room, count: int, sequence: int, has_known: bool) -> Call:
    order, known = room.order[:count], room.known[: count * has_known]
    warm_floats, warm_integers = step.warm_floats, step.warm_integers
    tasks = Tasks(order, room.node, room.states, known, step.data, warm_floats, warm_integers, sequence, room.counters)
    return Call(step.shape, step.varying, step.ahead, tasks, room.answers)


@inner
def _end_batch(step: Step, room: Room, count: int) -> bool:
    """Tell whether all tasks were solved."""
    if step.is_sequenced and count:
        copy(as_spans(step.warm_floats[1]), as_spans(step.warm_floats[0]))
        copy(as_spans(step.warm_integers[1]), as_spans(step.warm_integers[0]))
    solved = 0
    for task in range(count):
        solved += room.answers.status[task] == OPTIMAL
    room.counters[EFFORT] += 50
    room.counters[SOLVES] += solved
    return solved == count


@inner
def _forward(tables: Tables, room: Room, paths: Paths, first: int) -> None:
    stages, count, width = paths.states.shape
    for t in range(first, stages):
        step = _step(tables, t)
        for path in range(count):
            room.node[path] = paths.nodes[t, path]
            copy(as_spans(paths.states[t - 1, path]) if t else paths.initial, as_spans(room.states[path]))
        call = _call(step, room, count, count * step.is_sequenced, False)
        workspace = get(as_spans(tables.workspaces[0, t]), tables.workspace)
        room.counters[EFFORT] += step.effort * solve_range(call, workspace, np.int64(0), count)
        if not _end_batch(step, room, count):
            room.counters[LAST_TASKS] = count
            return
        for i in range(width):
            total = 0.0
            for path in range(count):
                state = room.answers.outgoing[path, i]
                paths.states[t, path, i] = state + paths.pull * (paths.means[t, i] - state) if paths.pull else state
                total += paths.states[t, path, i]
            if paths.pull:
                paths.means[t, i] += paths.memory * (total / count - paths.means[t, i])
        for path in range(count * (t + 1 < stages)):
            paths.nodes[t + 1, path] = draw_child(step.links, room.node[path], paths.uniforms[t, path], paths.even)
        room.counters[CURRENT] = t + 1
        if room.counters[EFFORT] > _MOST_EFFORT:
            return


@inner
def _list(step: Step, after: Step, room: Room, trials: Ragged, position: int) -> int:
    """Write the trial's tasks, and count them."""
    first, last, count = trials.start[position], trials.start[position + 1], 0
    if len(step.child_order):
        samples = children_of(step.links, 0)[0]
        for row in range(first, first + 1 if trials.every_sample else last):
            if not _is_repeat(trials.states, first, row):
                room.offsets[count] = row - first
                count += 1
        trial_count, count = count, count * len(samples)
        for trial_number in range(trial_count):
            for j in range(len(samples)):
                task = _place(step, after, trial_count, trial_number, j)
                room.node[task], room.parents[task] = samples[step.child_order[j]], room.offsets[trial_number]
    elif trials.every_sample:
        count = len(after.data)
        for sample in range(count):
            room.node[sample], room.parents[sample] = sample, sample % (last - first)
    else:
        nodes, states, uniforms = trials.nodes[first:last], trials.states[first:last], trials.uniforms[first:last]
        light, offsets = 0.0 if trials.every_child else step.light, room.offsets[: len(after.data) + 1]
        count = list_tasks(step.links, nodes, states, light, uniforms, offsets, room.node, room.parents)
    for task in range(count):
        copy(as_spans(trials.states[first + room.parents[task]]), as_spans(room.states[task]))
    return count


@inner
def _is_repeat(states: FloatArray, first: int, row: int) -> bool:
    for earlier in range(first, row):
        is_same = True
        for i in range(states.shape[1]):
            is_same &= states[earlier, i] == states[row, i]
        if is_same:
            return True
    return False


@inner
def _place(step: Step, after: Step, trial_count: int, trial_number: int, j: int) -> int:
    """The task of child `j` at one trial state: along the children and back, or else child by child."""
    if after.is_sequenced:
        return trial_number * len(step.child_order) + (len(step.child_order) - 1 - j if trial_number & 1 else j)
    return j * trial_count + trial_number


@inner
def _work(step: Step, after: Step, workspace: Workspace, room: Room, counters: IntArray, total: int) -> None:
    """Unless the tasks are in sequences, one thread has all those of a sample, and can add its cuts at once."""
    sequence, is_summed = _sequence_length(total) * after.is_sequenced, len(step.child_order) > 0
    call, claim = _call(after, room, total, sequence, not is_summed), sequence if sequence else CLAIM
    evaluations = done = kept = 0
    while True:
        first = fetch_add(counters, _CLAIMED, claim)
        if first >= total:
            break
        last = min(first + claim, total)
        done += last - first
        if not sequence:
            first, last = _next_sample(room, first, total), _next_sample(room, last, total)
        for task in range(first, first if is_summed else last):
            value = highest_cut(step.ahead.optimality, room.node[task], as_spans(room.states[task]))[0]
            room.known[task] = value / step.discount
        evaluations += solve_range(call, workspace, first, last)
        if not sequence and not is_summed:
            kept += _add_each(step, room, first, last)
    fetch_add(room.counters, EFFORT, evaluations * after.effort)
    fetch_add(room.counters, CUTS, kept)
    fetch_add(counters, _DONE, done)


@inner
def _next_sample(room: Room, task: int, total: int) -> int:
    while 0 < task < total and room.node[task] == room.node[task - 1]:
        task += 1
    return task


@inner
def _add(step: Step, sample: int, state: FloatArray, value: float, slope: FloatArray) -> int:
    return add_cut(step.ahead.optimality, step.trials, sample, state, value, slope, 0.0, step.limit, step.selective)


@inner
def _add_each(step: Step, room: Room, first: int, last: int) -> int:
    kept = 0
    for task in range(first, last):
        outcome, slope = FULL, as_spans(room.answers.slope[task])
        if room.answers.status[task] == OPTIMAL:
            room.answers.value[task] *= step.discount
            for i in range(len(slope)):
                slope[i] *= step.discount
            outcome = _add(step, room.node[task], as_spans(room.states[task]), room.answers.value[task], slope)
        kept, room.is_waiting[task] = kept + (outcome == KEPT), outcome == FULL
    return kept


@inner
def _finish(step: Step, after: Step, room: Room, total: int) -> bool:
    """Add the cuts that are left, and tell whether that was all."""
    is_done, children = _end_batch(after, room, total), len(step.child_order)
    if not children:
        room.counters[CUTS] += _add_each(step, room, 0, total * after.is_sequenced)
        for task in range(total):
            is_done &= room.is_waiting[task] == 0
    trial_count = total // children if children and is_done else 0
    for trial_number in range(trial_count):
        weights, value = children_of(step.links, 0)[1], 0.0
        for i in range(len(room.slope)):
            room.slope[i] = 0.0
        for j in range(children):
            task, weight = (
                _place(step, after, trial_count, trial_number, j),
                step.discount * weights[step.child_order[j]],
            )
            value += weight * room.answers.value[task]
            for i in range(len(room.slope)):
                room.slope[i] += weight * room.answers.slope[task, i]
        outcome = _add(
            step,
            np.int64(0),
            as_spans(room.states[_place(step, after, trial_count, trial_number, 0)]),
            value,
            room.slope,
        )
        room.counters[CUTS] += outcome == KEPT
        is_done &= outcome != FULL
    room.counters[LAST_TASKS] = total * (not is_done)
    return is_done

"""Adding cuts, and dropping those that no longer serve.

Each cut is stored with the trial state that it was made at. A cut that is the highest at none of its sample's
trial states is dropped (level-1 dominance), and a full sample forgets its oldest trial state.
"""

from __future__ import annotations

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.cuts.slots import Cuts, Stores, Trials, highest_cut, position
from pyomo_covariate.native.compiling import entry, inner, shared
from pyomo_covariate.native.handoff import collect, fetch_add, post
from pyomo_covariate.native.lanes import LANES, greatest, load, multiply_add, splat
from pyomo_covariate.native.spans import as_spans

LEAST_GAIN = 1e-10  # relative; a cut that raises its sample's value by less is not kept
NEXT_PART, KEPT, FULL = range(3)  # the counters that the threads share
_PARTS = 12  # of the samples; a thread takes one at a time


@entry
def add_cuts(
    stores: Stores,
    samples: IntArray,
    states: FloatArray,
    values: FloatArray,
    slopes: FloatArray,
    waiting: BoolArray,
    counters: IntArray,
    least_gain: float,
    limit: int,
    selective: bool,
    helpers: IntArray,
) -> None:
    """Add the `waiting` cuts. Those whose sample is full, but may grow, go on waiting."""
    post(as_spans(helpers))
    cuts, trials = as_spans(stores)
    kept = full = 0
    while True:
        part = fetch_add(as_spans(counters), NEXT_PART, 1)
        if part >= _PARTS:
            break
        first, last = part * len(cuts.held) // _PARTS, (part + 1) * len(cuts.held) // _PARTS
        for task in range(len(samples)):
            if first <= samples[task] < last and waiting[task]:
                state, slope = as_spans(states[task]), as_spans(slopes[task])
                outcome = add_cut(cuts, trials, samples[task], state, values[task], slope, least_gain, limit, selective)
                kept, full, waiting[task] = kept + (outcome == KEPT), full + (outcome == FULL), outcome == FULL
    fetch_add(as_spans(counters), KEPT, kept)
    fetch_add(as_spans(counters), FULL, full)
    collect(as_spans(helpers))


@shared
def add_cut(
    cuts: Cuts,
    trials: Trials,
    sample: int,
    state: FloatArray,
    value: float,
    slope: FloatArray,
    least_gain: float,
    limit: int,
    selective: bool,
) -> int:
    """`KEPT`, or `FULL`, or 0 if it gains too little."""
    if not value - max(least_gain, LEAST_GAIN * (1.0 + abs(value))) > highest_cut(cuts, sample, state)[0]:
        return 0
    if trials.seen[sample] >= cuts.start[sample + 1] - cuts.start[sample] < limit:
        return FULL
    _insert(cuts, trials, sample, state, value, slope, selective)
    return KEPT


@inner
def _insert(
    cuts: Cuts, trials: Trials, sample: int, state: FloatArray, value: float, slope: FloatArray, selective: bool
) -> None:
    start = cuts.start[sample]
    capacity = cuts.start[sample + 1] - start
    trial, used, orphans = start + trials.seen[sample] % capacity, min(trials.seen[sample], capacity), False
    if used == capacity:
        trials.numbers[position(trial, cuts.width)] = np.inf
        orphans = _disown(trials, start, trial)
    intercept = value
    for i in range(cuts.width - 1):
        intercept -= slope[i] * state[i]
    if selective:
        orphans |= _take_over(trials, start, used, cuts.width, intercept, slope)
    trials.owner[trial] = -1
    if orphans:
        _drop_orphans(cuts, trials, sample, used)
    cut = cuts.held[sample]
    _write(cuts.numbers, start + cut, intercept, slope)
    _write(trials.numbers, trial, value, state)
    cuts.held[sample] += 1
    trials.seen[sample] += 1
    trials.owned[start + cut] = _change_owner(trials, start, min(used + 1, capacity), np.int64(-1), cut)


@inner
def _write(numbers: FloatArray, slot: int, first: float, rest: FloatArray) -> None:
    at = position(slot, len(rest) + 1)
    numbers[at] = first
    for i in range(len(rest)):
        numbers[at + (i + 1) * LANES] = rest[i]


@inner
def _disown(trials: Trials, start: int, trial: int) -> bool:
    """Take a trial state from its cut, and tell whether that was the cut's last."""
    cut = start + trials.owner[trial]
    trials.owner[trial] = -1
    trials.owned[cut] -= 1
    return trials.owned[cut] == 0


@inner
def _take_over(trials: Trials, start: int, used: int, width: int, intercept: float, slope: FloatArray) -> bool:
    """Free the trial states where the new cut is the highest, and tell whether that left a cut with none."""
    orphans = False
    for block in range(start, start + used, LANES):
        excess = multiply_add(splat(-1.0), load(trials.numbers, block * width), splat(intercept))
        for i in range(1, width):
            excess = multiply_add(load(trials.numbers, block * width + i * LANES), splat(slope[i - 1]), excess)
        if greatest(excess) <= 0.0:
            continue
        for lane in range(LANES):
            at, value = block * width + lane, intercept
            for i in range(1, width):
                value += slope[i - 1] * trials.numbers[at + i * LANES]
            if value - LEAST_GAIN * (1.0 + abs(value)) > trials.numbers[at]:
                trials.numbers[at] = value
                orphans |= _disown(trials, start, block + lane)
    return orphans


@inner
def _change_owner(trials: Trials, start: int, used: int, old: int, new: int) -> int:
    owners, changed = trials.owner[start : start + used], 0
    for trial in range(len(owners)):
        changed += owners[trial] == old
        owners[trial] = new if owners[trial] == old else owners[trial]
    return changed


@inner
def _drop_orphans(cuts: Cuts, trials: Trials, sample: int, used: int) -> None:
    start = cuts.start[sample]
    for cut in range(cuts.held[sample] - 1, -1, -1):
        if trials.owned[start + cut] == 0:
            last = cuts.held[sample] - 1
            hole, moved = position(start + cut, cuts.width), position(start + last, cuts.width)
            for i in range(cuts.width):
                cuts.numbers[hole + i * LANES] = cuts.numbers[moved + i * LANES]
            cuts.numbers[moved] = -np.inf
            trials.owned[start + cut] = _change_owner(trials, start, used, last, cut)
            cuts.held[sample] = last

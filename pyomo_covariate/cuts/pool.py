"""The cuts of all samples of one stage.

Each cut is stored with the trial state that it was made at. A cut that is the highest at none of its sample's
trial states is dropped (level-1 dominance), and a full sample forgets its oldest trial state.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.native.compiling import entry, inner
from pyomo_covariate.native.lanes import LANES, counting, greatest, load, multiply_add, padded, splat, where_greater
from pyomo_covariate.native.spans import light

LEAST_GAIN = 1e-10  # relative; a cut that raises its sample's value by less is not kept


class Cuts(NamedTuple):
    """Sample `j` has `held[j]` cuts, in the slots from `start[j]`.

    A slot holds an intercept and a slope. Eight slots are interleaved, so that one SIMD step evaluates eight cuts.
    """

    numbers: FloatArray
    start: IntArray
    held: IntArray
    width: int  # the number of states, plus 1
    floor: float  # a constant cut that every sample has; may be -inf


class _Trials(NamedTuple):
    """Slots like those of `Cuts`, each with the highest value at a trial state, and that state."""

    numbers: FloatArray
    seen: IntArray  # per sample; past its capacity, slots are used again in turn
    owner: NDArray[np.int32]  # per trial state, the cut that is highest there
    owned: NDArray[np.int32]  # per cut, how many trial states it owns


class _Stores(NamedTuple):
    cuts: Cuts
    trials: _Trials


class CutPool:
    def __init__(self, samples: int, states: int, *, floor: float, limit: int, selective: bool) -> None:
        """`limit` is the most trial states per sample. Only a `selective` pool drops dominated cuts."""
        self._limit, self._selective = padded(limit), selective
        nothing, none = np.zeros(0), np.zeros(0, np.int32)
        self._stores = _Stores(
            Cuts(nothing, np.zeros(samples + 1, np.int64), np.zeros(samples, np.int64), states + 1, float(floor)),
            _Trials(nothing, np.zeros(samples, np.int64), none, none),
        )

    @property
    def cuts(self) -> Cuts:
        return self._stores.cuts

    def __len__(self) -> int:
        return int(self.cuts.held.sum())

    def values(self, samples: IntArray, states: FloatArray) -> FloatArray:
        """The highest cut of each sample at its state."""
        values = np.empty(len(samples))
        _evaluate(self.cuts, samples, states, values)
        return values

    def add(self, samples: IntArray, states: FloatArray, values: FloatArray, slopes: FloatArray) -> int:
        """Add the cuts with `values` at `states` that raise their sample, and count them. NaN is skipped."""
        done = kept = 0
        while True:
            done, gained = _add(self._stores, samples, states, values, slopes, done, self._limit, self._selective)
            kept += gained
            if done == len(samples):
                return kept
            self._grow(np.bincount(samples[done:], minlength=len(self.cuts.held)))

    def export(self) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
        """Every cut, in its stored order: its sample, intercept, slope, and a trial state where it is highest."""
        cuts, trials = self._stores
        samples, slots = _slots_in_use(cuts.start, cuts.held)
        trial_samples, trial_slots = _slots_in_use(cuts.start, np.minimum(trials.seen, np.diff(cuts.start)))
        witness = np.zeros(len(trials.owner), np.int64)
        witness[cuts.start[trial_samples] + trials.owner[trial_slots]] = trial_slots
        rows = cuts.numbers[_positions(slots, cuts.width)]
        return samples, rows[:, 0], rows[:, 1:], trials.numbers[_positions(witness[slots], cuts.width)][:, 1:]

    def restore(self, samples: IntArray, intercepts: FloatArray, slopes: FloatArray, states: FloatArray) -> None:
        """Fill an empty pool with what `export` gave. The order is kept, since it settles ties between cuts."""
        counts = np.bincount(samples, minlength=len(self.cuts.held))
        self._limit = max(self._limit, padded(int(counts.max())))
        self._grow(counts)
        cuts, trials = self._stores
        order = np.argsort(samples, kind="stable")
        sorted_samples, slots = _slots_in_use(cuts.start, counts)
        positions = _positions(slots, cuts.width)
        cuts.numbers[positions] = np.column_stack([intercepts, slopes])[order]
        trials.numbers[positions] = np.column_stack([intercepts + (slopes * states).sum(axis=1), states])[order]
        trials.owner[slots], trials.owned[slots] = slots - cuts.start[sorted_samples], 1
        cuts.held[:] = trials.seen[:] = counts

    def _grow(self, arriving: IntArray) -> None:
        cuts, trials = self._stores
        wanted = padded(np.maximum((trials.seen + arriving) * 3 // 2, 2 * LANES))
        start = np.concatenate([[0], np.cumsum(np.clip(wanted, np.diff(cuts.start), self._limit))])
        size = int(start[-1])
        grown = _Stores(
            cuts._replace(numbers=np.zeros(size * cuts.width), start=start),
            _Trials(np.zeros(size * cuts.width), trials.seen, np.zeros(size, np.int32), np.zeros(size, np.int32)),
        )
        _move(self._stores, grown)
        self._stores = grown  # in one step, so that Ctrl-C cannot leave half of each


def _slots_in_use(start: IntArray, counts: IntArray) -> tuple[IntArray, IntArray]:
    samples = np.repeat(np.arange(len(counts)), counts)
    return samples, start[samples] + np.arange(len(samples)) - (np.cumsum(counts) - counts)[samples]


def _positions(slots: IntArray, width: int) -> IntArray:
    return (slots // LANES * LANES * width + slots % LANES)[:, None] + LANES * np.arange(width)


@inner
def position(slot: int, width: int) -> int:
    """Where a slot's first number is. Each further one is `LANES` on."""
    return (slot & -LANES) * width + (slot & (LANES - 1))


@inner
def highest_cut(cuts: Cuts, sample: int, state: FloatArray) -> tuple[float, int]:
    """The sample's value at the state, and the position of the cut that gives it, or -1 for the floor."""
    start = cuts.start[sample]
    best, best_slot = splat(-np.inf), splat(0.0)
    for slot in range(start, start + cuts.held[sample], LANES):
        value = load(cuts.numbers, slot * cuts.width)
        for i in range(1, cuts.width):
            value = multiply_add(load(cuts.numbers, slot * cuts.width + i * LANES), splat(state[i - 1]), value)
        best_slot = where_greater(value, best, splat(slot), best_slot)
        best = where_greater(value, best, value, best)
    highest = greatest(best)
    if highest <= cuts.floor:
        return cuts.floor, -1
    slots = multiply_add(splat(1.0), counting(), best_slot)
    return highest, position(int(greatest(where_greater(splat(highest), best, splat(0.0), slots))), cuts.width)


@entry
def _evaluate(cuts: Cuts, samples: IntArray, states: FloatArray, values: FloatArray) -> None:
    for task in range(len(samples)):
        values[task] = highest_cut(light(cuts), samples[task], light(states[task]))[0]


@entry
def _move(old_stores: _Stores, new_stores: _Stores) -> None:
    (cuts, trials), (new_cuts, new_trials) = light(old_stores), light(new_stores)
    for sample in range(len(cuts.held)):
        old, new, width = cuts.start[sample], new_cuts.start[sample], cuts.width
        capacity = cuts.start[sample + 1] - old
        for i in range(capacity * width):
            new_cuts.numbers[new * width + i] = cuts.numbers[old * width + i]
            new_trials.numbers[new * width + i] = trials.numbers[old * width + i]
        for i in range(capacity):
            new_trials.owner[new + i], new_trials.owned[new + i] = trials.owner[old + i], trials.owned[old + i]
        for slot in range(new + capacity, new_cuts.start[sample + 1]):
            new_cuts.numbers[position(slot, width)] = -np.inf  # an empty slot is never the highest cut
            new_trials.numbers[position(slot, width)] = np.inf  # and is never taken over


@entry
def _add(
    stores: _Stores,
    samples: IntArray,
    states: FloatArray,
    values: FloatArray,
    slopes: FloatArray,
    first: int,
    limit: int,
    selective: bool,
) -> tuple[int, int]:
    """Add cuts from `first` on, until one needs more room. Return where that is, and how many were kept."""
    kept, (cuts, trials) = 0, light(stores)
    for task in range(first, len(samples)):
        sample, value, state, slope = samples[task], values[task], light(states[task]), light(slopes[task])
        if not value - LEAST_GAIN * (1.0 + abs(value)) > highest_cut(cuts, sample, state)[0]:
            continue
        start = cuts.start[sample]
        capacity = cuts.start[sample + 1] - start
        if trials.seen[sample] >= capacity and capacity < limit:
            return task, kept
        trial = start + trials.seen[sample] % capacity
        orphans = False
        if trials.seen[sample] >= capacity:
            trials.numbers[position(trial, cuts.width)] = np.inf
            orphans = _disown(trials, start, trial)
        intercept = value
        for i in range(cuts.width - 1):
            intercept -= slope[i] * state[i]
        used = min(trials.seen[sample], capacity)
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
        kept += 1
    return len(samples), kept


@inner
def _write(numbers: FloatArray, slot: int, first: float, rest: FloatArray) -> None:
    at = position(slot, len(rest) + 1)
    numbers[at] = first
    for i in range(len(rest)):
        numbers[at + (i + 1) * LANES] = rest[i]


@inner
def _disown(trials: _Trials, start: int, trial: int) -> bool:
    """Take a trial state from its cut, and tell whether that was the cut's last."""
    cut = start + trials.owner[trial]
    trials.owner[trial] = -1
    trials.owned[cut] -= 1
    return trials.owned[cut] == 0


@inner
def _take_over(trials: _Trials, start: int, used: int, width: int, intercept: float, slope: FloatArray) -> bool:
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
def _change_owner(trials: _Trials, start: int, used: int, old: int, new: int) -> int:
    owners, changed = trials.owner[start : start + used], 0
    for trial in range(len(owners)):
        changed += owners[trial] == old
        owners[trial] = new if owners[trial] == old else owners[trial]
    return changed


@inner
def _drop_orphans(cuts: Cuts, trials: _Trials, sample: int, used: int) -> None:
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

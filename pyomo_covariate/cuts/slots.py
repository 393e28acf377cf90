"""How cuts lie in memory, and finding the highest."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.native.compiling import entry, inner
from pyomo_covariate.native.lanes import LANES, counting, greatest, load, multiply_add, splat, where_greater
from pyomo_covariate.native.spans import as_spans


class Cuts(NamedTuple):
    """Sample `j` has `held[j]` cuts, in the slots from `start[j]`.

    A slot holds an intercept and a slope. Eight slots are interleaved, so that one SIMD step evaluates eight cuts.
    """

    numbers: FloatArray
    start: IntArray
    held: IntArray
    width: int  # the number of states, plus 1
    floor: float  # a constant cut that every sample has; may be -inf


class Trials(NamedTuple):
    """Slots like those of `Cuts`, each with the highest value at a trial state, and that state."""

    numbers: FloatArray
    seen: IntArray  # per sample; past its capacity, slots are used again in turn
    owner: NDArray[np.int32]  # per trial state, the cut that is highest there
    owned: NDArray[np.int32]  # per cut, how many trial states it owns


class Stores(NamedTuple):
    cuts: Cuts
    trials: Trials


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
def evaluate(cuts: Cuts, samples: IntArray, states: FloatArray, values: FloatArray) -> None:
    for task in range(len(samples)):
        values[task] = highest_cut(as_spans(cuts), samples[task], as_spans(states[task]))[0]


@entry
def move(old_stores: Stores, new_stores: Stores) -> None:
    (cuts, trials), (new_cuts, new_trials) = as_spans(old_stores), as_spans(new_stores)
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

"""The cuts of all samples of one stage."""

from __future__ import annotations

from functools import partial

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.cuts.selection import FULL, KEPT, NEXT_PART, add_cuts
from pyomo_covariate.cuts.slots import Cuts, Stores, Trials, evaluate, move
from pyomo_covariate.native.handoff import Runner, alone
from pyomo_covariate.native.lanes import LANES, padded

NEAR = 2.0**10
_VALUE_NOISE, _SLOPE_NOISE = 2.0**-38, 2.0**-46  # per unit of distance


class CutPool:
    def __init__(self, samples: int, states: int, *, floor: float, limit: int, selective: bool) -> None:
        """`limit` is the most trial states per sample. Only a `selective` pool drops dominated cuts."""
        self.limit, self.selective = padded(limit), selective
        self.home = np.zeros(states)  # a state of the usual size
        nothing, none = np.zeros(0), np.zeros(0, np.int32)
        self.stores = Stores(
            Cuts(nothing, np.zeros(samples + 1, np.int64), np.zeros(samples, np.int64), states + 1, float(floor)),
            Trials(nothing, np.zeros(samples, np.int64), none, none),
        )

    @property
    def cuts(self) -> Cuts:
        return self.stores.cuts

    def __len__(self) -> int:
        return int(self.cuts.held.sum())

    def values(self, samples: IntArray, states: FloatArray) -> FloatArray:
        """The highest cut of each sample at its state."""
        values = np.empty(len(samples))
        evaluate(self.cuts, samples, states, values)
        return values

    def add(
        self,
        samples: IntArray,
        states: FloatArray,
        values: FloatArray,
        slopes: FloatArray,
        run: Runner = alone,
        least_gain: float = 0.0,
    ) -> int:
        """Add the cuts with `values` at `states` that raise their sample, and count them. NaN is skipped."""
        if states.size and max(states.max(), -states.min()) > NEAR:
            # A cut made far away brings that place's round-off home, where it could lie above the true cost.
            values = values - (np.abs(states - self.home) * (_VALUE_NOISE + _SLOPE_NOISE * np.abs(slopes))).sum(axis=1)
        waiting, counters = np.ones(len(samples), bool), np.zeros(3, np.int64)
        while True:
            run(
                partial(
                    add_cuts,
                    self.stores,
                    samples,
                    states,
                    values,
                    slopes,
                    waiting,
                    counters,
                    float(least_gain),
                    self.limit,
                    self.selective,
                )
            )
            if not counters[FULL]:
                return int(counters[KEPT])
            self._grow(np.bincount(samples[waiting], minlength=len(self.cuts.held)))
            counters[[NEXT_PART, FULL]] = 0

    def emptied(self) -> CutPool:
        """Another pool of this kind."""
        cuts = self.cuts
        pool = CutPool(len(cuts.held), cuts.width - 1, floor=cuts.floor, limit=self.limit, selective=self.selective)
        pool.home = self.home
        return pool

    def for_reading(self) -> CutPool:
        """The same cuts, in a pool that can take no more."""
        pool = self.emptied()
        pool.stores = pool.stores._replace(cuts=self.cuts)
        return pool

    def raised(self, amounts: FloatArray) -> CutPool:
        """A copy in which each sample's cuts are higher by its amount."""
        pool, (samples, intercepts, slopes, states) = self.emptied(), self.export()
        pool.restore(samples, intercepts + amounts[samples], slopes, states)
        return pool

    def export(self) -> tuple[IntArray, FloatArray, FloatArray, FloatArray]:
        """Every cut, in its stored order: its sample, intercept, slope, and a trial state where it is highest."""
        cuts, trials = self.stores
        samples, slots = _slots_in_use(cuts.start, cuts.held)
        trial_samples, trial_slots = _slots_in_use(cuts.start, np.minimum(trials.seen, np.diff(cuts.start)))
        witness = np.zeros(len(trials.owner), np.int64)
        witness[cuts.start[trial_samples] + trials.owner[trial_slots]] = trial_slots
        rows = cuts.numbers[_positions(slots, cuts.width)]
        return samples, rows[:, 0], rows[:, 1:], trials.numbers[_positions(witness[slots], cuts.width)][:, 1:]

    def restore(self, samples: IntArray, intercepts: FloatArray, slopes: FloatArray, states: FloatArray) -> None:
        """Fill an empty pool with what `export` gave. The order is kept, since it settles ties between cuts."""
        counts = np.bincount(samples, minlength=len(self.cuts.held))
        self.limit = max(self.limit, padded(int(counts.max())))
        self._grow(counts)
        cuts, trials = self.stores
        order = np.argsort(samples, kind="stable")
        sorted_samples, slots = _slots_in_use(cuts.start, counts)
        positions = _positions(slots, cuts.width)
        cuts.numbers[positions] = np.column_stack([intercepts, slopes])[order]
        trials.numbers[positions] = np.column_stack([intercepts + (slopes * states).sum(axis=1), states])[order]
        trials.owner[slots], trials.owned[slots] = slots - cuts.start[sorted_samples], 1
        cuts.held[:] = trials.seen[:] = counts

    def _grow(self, arriving: IntArray) -> None:
        cuts, trials = self.stores
        wanted = padded(np.maximum((trials.seen + arriving) * 3 // 2, 2 * LANES))
        start = np.concatenate([[0], np.cumsum(np.clip(wanted, np.diff(cuts.start), self.limit))])
        size = int(start[-1])
        grown = Stores(
            cuts._replace(numbers=np.zeros(size * cuts.width), start=start),
            Trials(np.zeros(size * cuts.width), trials.seen, np.zeros(size, np.int32), np.zeros(size, np.int32)),
        )
        move(self.stores, grown)
        self.stores = grown  # in one step, so that Ctrl-C cannot leave half of each


def _slots_in_use(start: IntArray, counts: IntArray) -> tuple[IntArray, IntArray]:
    samples = np.repeat(np.arange(len(counts)), counts)
    return samples, start[samples] + np.arange(len(samples)) - (np.cumsum(counts) - counts)[samples]


def _positions(slots: IntArray, width: int) -> IntArray:
    return (slots // LANES * LANES * width + slots % LANES)[:, None] + LANES * np.arange(width)

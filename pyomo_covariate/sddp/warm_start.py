"""Going on from another policy's cuts.

In a line, a stage's cuts bound what its children cost, and so depend on nothing before them. The stages are paired from
the last one back, and the first difference ends the reuse. In a cycle, old cuts are only a guess that training proves,
so the data and the model may have changed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from pyomo_covariate.core.compiled_model import MultistageProgram
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.errors import ModelError, warn
from pyomo_covariate.sddp.approximation import Approximation, CutTable
from pyomo_covariate.sddp.finite.passes import Passes
from pyomo_covariate.sddp.graph import Graph

_FEW_CUTS = 500  # of a stage
_KEPT_SHARE = 0.25  # of more; passes only add trial states, so each retraining would be slower than the last
_ROUNDS = 3  # a solve that only feeds a cut stops short of the full gain


class BitGrid(NamedTuple):
    lowest: float
    highest: float
    bits: int


def grids_of(approximation: Approximation) -> dict[str, BitGrid]:
    """What the bits of each binarized state mean."""
    program, binarization = approximation.forecast_states.program, approximation.binarization
    names = binarization.program.state_names
    is_bit = binarization.program.stages[0].outgoing >= len(program.stages[0].column_names)
    lowest, highest = binarization.decode(np.array([np.zeros(len(names)), np.ones(len(names))])).tolist()
    binarized = {name for name, flag in zip(names, is_bit, strict=True) if flag}
    return {
        name: BitGrid(lowest[i], highest[i], names.count(name))
        for i, name in enumerate(program.state_names)
        if name in binarized
    }


def reuse_cuts(old: Approximation, new: Approximation) -> None:
    """Copy the cuts that hold for `new`, which has none yet and lists its states as `old` does. Warn of the rest."""
    pair = _Pair(old, new)
    pair.require_something_shared()
    dropped: dict[int, str] = {}
    passes: Passes | None = None
    inherited = None if grids_of(old) == grids_of(new) else "the grid of binarize differs"
    for t in reversed(pair.stages):
        inherited = inherited or pair.change_in_children(t)
        if reason := inherited or pair.change_in_pools(t):
            dropped[t] = reason
        elif t + pair.shift < max(old.problem.program.unconfirmed, default=0):
            passes = passes or Passes(Graph(new, None, Workers()), np.random.default_rng(0))
            _recompute_cuts(passes, t, old.export_cuts(t + pair.shift))
        else:
            new.restore_cuts(t, *old.export_cuts(t + pair.shift))
    if dropped:
        kept = [t for t in pair.stages if t not in dropped]
        rest = f"those of {_listed(kept)} were kept" if kept else "training starts afresh"
        warn(
            f"warm_start: {' and '.join(dict.fromkeys(dropped.values()))}, so the cuts of {_listed(sorted(dropped))} "
            f"were dropped; {rest}"
        )


def _recompute_cuts(passes: Passes, t: int, tables: tuple[CutTable, CutTable]) -> None:
    """Make cuts for stage `t` where the given ones were made. They are valid whatever model those were for."""
    samples = np.concatenate([table.samples for table in tables]).astype(np.int64)
    states = np.vstack([table.trial_states for table in tables]) / passes.graph.approximation.units.states
    for _ in range(_ROUNDS if len(samples) else 0):
        before = passes.cuts_added
        passes.cut_at(t, samples, states)
        if passes.cuts_added == before:
            break


class _Pair:
    """Stage `t` of the new model goes with stage `t + shift` of the old one."""

    def __init__(self, old: Approximation, new: Approximation) -> None:
        self._old, self._new, self.shift = old, new, old.problem.horizon - new.problem.horizon
        self.stages = range(max(-self.shift, 0), new.problem.horizon)  # those that have cuts in both

    def require_something_shared(self) -> None:
        old, new = self._old.problem.program, self._new.problem.program
        if old.state_names != new.state_names:
            difference = f"its states are {list(old.state_names)}, and this model's {list(new.state_names)}"
        elif old.sign != new.sign or _likenesses(old).isdisjoint(_likenesses(new)):
            difference = "every stage differs"
        else:
            return
        raise ModelError(f"warm_start was trained on a different model: {difference}. Leave warm_start out")

    def change_in_children(self, t: int) -> str | None:
        """What makes a sample of stage `t + 1` cost something else, if the samples after it cost the same."""
        old, new, child, old_child = self._old, self._new, t + 1, t + 1 + self.shift
        stage = new.problem.program.stages[child]
        if stage.fingerprint != old.problem.program.stages[old_child].fingerprint:
            return f"the model differs at {stage.label}"
        if not _same_outcomes(old, old_child, new, child):
            return f"the data differ at {stage.label}"
        if not _same_motion(old, t + self.shift, new, t):
            return f"the forecasts differ at {stage.label}"
        if old.problem.discounts[t + self.shift] != new.problem.discounts[t]:
            return f"the discount differs at {stage.label}"
        if child == new.problem.horizon:
            return None if _same_end(old.problem.program, new.problem.program) else "the end value differs"
        # A bound that was given is built into the cuts before it. One that is only given now takes nothing from them.
        if old.formulation.bound not in (None, new.formulation.bound):
            return f"bound was {old.formulation.bound!r}"
        return self._change_in_weighing(child)

    def change_in_pools(self, t: int) -> str | None:
        """What spoils the cuts of stage `t` alone, though its children cost the same."""
        old, new = self._old, self._new
        label = new.problem.program.stages[t].label
        if old.is_single_cut[t + self.shift] != new.is_single_cut[t]:
            return f"the weights differ at {label}"
        # Cuts on an integer stage hold only for the states that it could receive when they were made.
        if new.stages[t + 1].is_integer and not np.array_equal(_domain(old, t + self.shift), _domain(new, t)):
            return f"the states' bounds or domains differ at {label}"
        return self._change_in_weighing(t) if new.is_single_cut[t] else None

    def _change_in_weighing(self, t: int) -> str | None:
        old, new, before = self._old, self._new, t + self.shift
        label = new.problem.program.stages[t].label
        if old.formulation.risk[before] != new.formulation.risk[t]:
            return f"the risk measure differs at {label}"
        if old.problem.chain is new.problem.chain:
            return None
        is_same = _same_rows(old.problem.chain.transitions(before), new.problem.chain.transitions(t))
        return None if is_same else f"the weights differ at {label}"


def _likenesses(program: MultistageProgram) -> set[object]:
    """What shows a stage to be another's, at most with other formulas: its fingerprint, or its plain numbers."""
    found: set[object] = {stage.fingerprint for stage in program.stages}
    for stage in program.stages:
        columns = zip(
            stage.column_names, stage.cost.base, stage.lower.base, stage.upper.base, stage.integer, strict=True
        )
        others = stage.matrix, stage.row_lower, stage.row_upper, stage.quadratic, stage.offset
        found.add((frozenset(columns), np.sort(np.abs(np.concatenate([part.base for part in others]))).tobytes()))
    return found


def _same_end(old: MultistageProgram, new: MultistageProgram) -> bool:
    if old.end is None or new.end is None:
        return old.end is new.end
    return all(np.array_equal(earlier, now) for earlier, now in zip(old.end, new.end, strict=True))  # type: ignore[arg-type]


def _same_outcomes(old: Approximation, before: int, new: Approximation, t: int) -> bool:
    """By name, since the order in which a stage declares its Uncertains means nothing."""
    names = new.problem.program.stages[t].uncertain
    earlier, now = old.problem.chain.outcomes[before - 1], new.problem.chain.outcomes[t - 1]
    return (
        old.problem.program.stages[before].uncertain == names
        and len(old.problem.y[before]) == len(new.problem.y[t])
        and all(np.array_equal(earlier[name], now[name]) for name in names)
    )


def _same_motion(old: Approximation, before: int, new: Approximation, t: int) -> bool:
    if old.forecast_states.entries != new.forecast_states.entries or not new.forecast_states.entries:
        return old.forecast_states.entries == new.forecast_states.entries
    earlier, now = old.problem.chain.motions[before], new.problem.chain.motions[t]
    lines = "base", "slope", "next_base", "next_slope"
    return all(np.array_equal(getattr(earlier, name), getattr(now, name)) for name in lines)


def _same_rows(old: Transitions, new: Transitions) -> bool:
    """Nodes are paired in order. Weights that never change are compared even if the number of nodes has."""
    if old.rows.shape[1] != new.rows.shape[1]:
        return False
    if old.rows.shape[0] == new.rows.shape[0] == 1:
        return not (old.rows != new.rows).nnz
    if len(old.row_of) != len(new.row_of):
        return False
    old_rows, new_rows = np.unique([old.row_of, new.row_of], axis=1)
    return not (old.rows[old_rows] != new.rows[new_rows]).nnz


def _domain(approximation: Approximation, t: int) -> np.ndarray:
    """The bounds of the states that stage `t` passes on, in the user's units, and which are integer."""
    program = approximation.stages[t].program
    return np.vstack(
        [np.array(approximation.boxes[t + 1]) * approximation.units.states, program.integer[program.outgoing]]
    )


def _listed(stages: list[int]) -> str:
    """As in `stage 2` or `stages 0 to 3, 5`."""
    runs = np.split(stages, np.flatnonzero(np.diff(stages) > 1) + 1)
    spans = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"stage{'s' * (len(stages) > 1)} {spans}"


def seed_cuts(old: Approximation, new: Approximation) -> None:
    """Each sample takes the cuts of the old sample that is most like it."""
    before, now = old.problem, new.problem
    if not (old.order.repeats and new.order.repeats and old.order.cycling == new.order.cycling):
        raise ModelError("warm_start: a repeating policy goes only with another of as many stages. Leave it out")
    if (before.program.state_names, before.program.sign) != (now.program.state_names, now.program.sign):
        raise ModelError("warm_start was trained on a different model: its states or its sense differ. Leave it out")
    if old.forecast_states.entries != new.forecast_states.entries or grids_of(old) != grids_of(new):
        message = "warm_start: the forecasts or the grid of binarize differ, so training starts afresh"
        warn(message)
        return
    for t in new.order.leading:
        table = old.export_cuts(t)[0]
        if old.is_single_cut[t] or new.is_single_cut[t]:
            nearest = np.zeros(new.stages[t].cost_to_go.samples, np.int64)
        else:
            nearest = _nearest(old, new, new.order.after(t))
        starts = np.searchsorted(table.samples, np.arange(old.stages[t].cost_to_go.samples + 1))
        counts = np.diff(starts)[nearest]
        kept = np.ceil(_KEPT_SHARE * counts).astype(np.int64) if counts.sum() > _FEW_CUTS else counts
        owners = np.repeat(np.arange(len(nearest)), kept)
        places = np.arange(len(owners)) - (np.cumsum(kept) - kept)[owners]
        rows = starts[nearest][owners] + places * counts[owners] // kept[owners]
        none = CutTable._make(column[:0] for column in table)
        new.restore_cuts(t, CutTable(owners, *(column[rows] for column in table[1:])), none)


def _nearest(old: Approximation, new: Approximation, t: int) -> np.ndarray:
    """By outcome and covariates. A row that both have finds itself."""
    earlier, now = (
        np.hstack([problem.y[t], *problem.chain.covariates[t : t + 1]]) for problem in (old.problem, new.problem)
    )
    if earlier.shape[1] != now.shape[1] or not now.shape[1]:
        return np.arange(len(now)) % len(earlier)
    spread = np.where(earlier.std(axis=0) > 0, earlier.std(axis=0), 1.0)
    return np.asarray(scipy.spatial.KDTree(earlier / spread).query(now / spread)[1])

"""One iteration on a cycle of stages, and its default stopping rule."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.sddp.cuts.families import CutSchedule
from pyomo_covariate.sddp.cyclic.backward import BackwardPass
from pyomo_covariate.sddp.cyclic.forward import ForwardPaths, Visits, solve_starts
from pyomo_covariate.sddp.cyclic.lower_bounds import Snapshot, find_shifts, set_floors
from pyomo_covariate.sddp.cyclic.regions import Region, with_forecast_ranges
from pyomo_covariate.sddp.cyclic.stability import Decisions
from pyomo_covariate.sddp.cyclic.upper_bound import measure
from pyomo_covariate.sddp.diagnosis import refuted_given_bound
from pyomo_covariate.sddp.evaluation import Evaluation
from pyomo_covariate.sddp.graph import Graph, Trial
from pyomo_covariate.sddp.stopping import Stopping, Verdict
from pyomo_covariate.sddp.tuning import CLOSED_GAP, SETTLED_GAP
from pyomo_covariate.solvers.stage import StageModel

_LEAST_GAIN = 0.3  # of a cut, as a share of the gap that is allowed for one stage
_FEW_CUTS = 2000  # under so many, keeping them all costs nothing
_PATIENCE = 5  # times the effort that it took to settle, for the bound to follow
_LEAST_PATIENCE = 5_000_000
_STALLED_ITERATIONS, _STALLED_RISE = 200, 3e-4
_FIRST_LOOK = 48 / 3000  # a share of the steps of a full measurement


class CyclicSDDP:
    """Value iteration on cuts: go forward to find trial states, and go backward once round to recompute every cut.

    Iterations come in blocks of growing length. Each block ends with MacQueen's shift of all cuts, and a verdict.
    """

    is_exact, tolerance = False, CLOSED_GAP

    def __init__(self, graph: Graph, stopping: Stopping, seed: int, cuts: Sequence[str] | None) -> None:
        self._graph, self._stopping, self._seed, approximation = graph, stopping, seed, graph.approximation
        self._stages, self._rng = approximation.stages, np.random.default_rng([seed, approximation.count_cuts()])
        self.cuts = CutSchedule(graph, cuts)
        self._rests_on_given_bound = set_floors(graph)
        boxes = with_forecast_ranges(approximation, approximation.boxes)
        self._regions = [
            Region(boxes[graph.order.after(t)], ~stage.program.integer[stage.program.outgoing])
            for t, stage in enumerate(self._stages)
        ]
        self._forward, self._backward = ForwardPaths(graph, self._rng), BackwardPass(graph, self._regions, self._rng)
        self._bounds: list[float] = []
        self._snapshot: Snapshot | None = None
        self._decisions: Decisions | None = None
        self._worst_trials: list[Trial] = []
        self._since_snapshot = self._block_end = self._next_measure = 0
        self._was_closed = self._pays_penalty = False
        self._settled_at: int | None = None  # the effort

    def iterate(self, is_last: bool) -> float:
        if not self._bounds:
            self._start()
        self._visits = self._go_round()
        if is_last or len(self._bounds) + 1 >= self._block_end:
            for stage, shift in zip(self._stages, self._find_shifts() or (), strict=False):
                stage.cost_to_go.optimality = stage.cost_to_go.optimality.raised(np.maximum(shift, 0.0))
            self._take_snapshot()
        self._starts = solve_starts(self._graph, self._stages[0])
        self._bounds.append(max([self._graph.targets.mean(self._starts.value), *self._bounds[-1:]]))
        return self._bounds[-1]

    def judge(self, is_last: bool) -> Verdict:
        graph, number, measured = self._graph, len(self._bounds), None
        if not (is_last or number >= self._block_end):
            return Verdict()
        has_settled = self._decisions is not None and self._decisions.still_hold(self._forward.usual_cost)
        self._decisions = Decisions(graph, self._visits, self._regions, self._rng)
        self._block_end = number + max(math.ceil(3 / len(self._stages)), number // 3)
        for region in self._regions:
            region.forget()
        if is_last or has_settled or (number > 1 and graph.effort >= self._next_measure):
            enough = max(self._stopping.gap or CLOSED_GAP, SETTLED_GAP * (has_settled and self._stopping.settle))
            measured = self._measure(np.inf if is_last else enough)
        is_closed = measured is not None and abs(measured.gap) <= CLOSED_GAP
        is_done, self._was_closed = is_closed and (has_settled or self._was_closed), is_closed
        if (has_settled or is_done) and self._pays_penalty:
            return Verdict(measured, pays_penalty=True)
        if is_done:
            return Verdict(measured, "converged" if self._stopping.stops_at_convergence else None)
        status = self._status_short_of_convergence(has_settled, measured)
        return Verdict(measured or (self._measure(np.inf) if status else None), status)

    def glance(self) -> Evaluation:
        return self._against_bound(self._stages, _FIRST_LOOK, self._rng_of(1))

    def _start(self) -> None:
        """Cuts that the graph has already are a guess, which is proven or dropped here."""
        self._starts = solve_starts(self._graph, self._stages[0])
        if not self._graph.approximation.count_cuts():
            return
        for _ in range(2 + 4 // len(self._stages)):
            self._go_round()
        shifts, self._snapshot = self._find_shifts(), None
        for t, stage in enumerate(self._stages):
            pool = stage.cost_to_go.optimality
            stage.cost_to_go.optimality = pool.emptied() if shifts is None else pool.raised(shifts[t])

    def _go_round(self) -> list[Visits]:
        visits = self._forward.run(self._starts)
        for region, own in zip(self._regions, visits, strict=True):
            region.visit(own.everyone)
        allowed = min(self._stopping.gap or CLOSED_GAP, CLOSED_GAP) * self._forward.usual_cost
        least_gain = _LEAST_GAIN * allowed * min(self._count_solves() / _FEW_CUTS, 1.0)
        is_pure = self._backward.run(visits, self._worst_trials, self.cuts.families, least_gain)
        self._worst_trials, self._since_snapshot = [], self._since_snapshot + 1
        if not is_pure or self._snapshot is None:
            self._take_snapshot()
        return visits

    def _take_snapshot(self) -> None:
        self._snapshot, self._since_snapshot = Snapshot.of(self._graph, self._backward.sums), 0

    def _find_shifts(self) -> list[FloatArray] | None:
        if self._snapshot is None or not self._since_snapshot:
            return None
        return find_shifts(
            self._graph, self._snapshot, self._since_snapshot, self._regions[self._graph.order.repeat_from].everywhere
        )

    def _measure(self, enough: float) -> Evaluation | None:
        """A first look costs little, and only a gap that looks small `enough` is measured in full."""
        graph, statistics, measured = self._graph, self._graph.approximation.statistics, None
        effort, surcharged, rng = graph.effort, statistics.surcharged, self._rng_of(0)
        found = self._against_bound(self._stages, _FIRST_LOOK, rng)
        self._worst_trials, self._next_measure = found.trials, graph.effort + 4 * (graph.effort - effort)
        if enough == np.inf or found.relative(found.excess) <= enough:
            measured = found = self._against_bound(self._stages, 1.0, rng)
            self._worst_trials = self._worst_trials + found.trials
        self._pays_penalty = statistics.surcharged > surcharged
        if self._rests_on_given_bound and found.gap < -10 * CLOSED_GAP:
            raise refuted_given_bound(graph.approximation.formulation.bound, "Give a looser one")
        return measured

    def _against_bound(self, stages: Sequence[StageModel], share: float, rng: np.random.Generator) -> Evaluation:
        return measure(self._graph, stages, share, rng).against(self._bounds[-1])

    def _status_short_of_convergence(self, has_settled: bool, measured: Evaluation | None) -> str | None:
        stopping, can_close_gap, effort = self._stopping, self.cuts.can_close_gap, self._graph.effort
        if has_settled and self.cuts.strengthen(may_stay_loose=False):  # a cycle makes every cut many times
            self._settled_at = None
            return None
        if has_settled:
            self._settled_at = self._settled_at or effort
        # Decisions also hold still while the cuts do not reach far enough ahead to show what an investment earns.
        if has_settled and stopping.settle and measured and measured.gap <= SETTLED_GAP:
            return "settled"
        if not (stopping.stops_at_convergence or stopping.settle or (stopping.gap and not can_close_gap)):
            return None
        rise, size = self._bounds[-1] - self._bounds[len(self._bounds) // 2], abs(self._bounds[-1])
        if not can_close_gap and self._settled_at and rise <= 10 * _STALLED_RISE * size:
            return "gap_open"
        if has_settled and effort > max(_PATIENCE * (self._settled_at or effort), _LEAST_PATIENCE):
            return "settled" if can_close_gap else "gap_open"
        if len(self._bounds) >= _STALLED_ITERATIONS and rise <= _STALLED_RISE * size:
            return "stalled" if can_close_gap else "gap_open"
        return None

    def _rng_of(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, len(self._bounds), purpose])

    def _count_solves(self) -> float:
        """Of a backward pass, for the average stage. Dear ones are never few."""
        graph, costs_to_go = self._graph, [stage.cost_to_go for stage in self._stages]
        solves = [
            len(own.optimality) * graph.samples(graph.order.after(t)) / own.samples for t, own in enumerate(costs_to_go)
        ]
        return float(np.mean(solves)) if graph.tuning.least_batch else np.inf

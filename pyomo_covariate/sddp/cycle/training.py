"""The training loop of a cycle. Its iterations come in blocks, and each block ends with a lift and a verdict."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.core.workers import OutOfTime
from pyomo_covariate.errors import warn
from pyomo_covariate.native.compiling import clock
from pyomo_covariate.sddp.checks.rule import WIDEST_CHECKED_GAP
from pyomo_covariate.sddp.convergence import SAMPLED_GAP
from pyomo_covariate.sddp.cut_rule import CutRule
from pyomo_covariate.sddp.cycle.floors import set_floors
from pyomo_covariate.sddp.cycle.lifting import Mark, find_lifts
from pyomo_covariate.sddp.cycle.measuring import LONG, SHORT, measure
from pyomo_covariate.sddp.cycle.regions import Region, with_forecast_ranges
from pyomo_covariate.sddp.cycle.settling import Decisions
from pyomo_covariate.sddp.cycle.sweeps import Sweeps
from pyomo_covariate.sddp.cycle.walkers import Visits, Walkers, solve_starts
from pyomo_covariate.sddp.evaluation import Evaluation
from pyomo_covariate.sddp.given_bound import refuted_given_bound, warn_of_refuted_bound
from pyomo_covariate.sddp.graph import Graph, Trial
from pyomo_covariate.sddp.integer.emphasis import WEIGHTS, EmphasisSearch, emphasised
from pyomo_covariate.sddp.integer.schedule import CutSchedule
from pyomo_covariate.sddp.penalties import PenaltyIsPaid
from pyomo_covariate.sddp.stopping import Iteration, Stopping, report_of, status_after

_LEAST_GAIN = 0.3  # of a cut, as a share of the gap that is allowed for one stage
_FEW_CUTS = 2000  # under so many, keeping them all costs nothing
_FINEST = 1 / 16
_SETTLED_GAP = 5e-3
_PATIENCE = 5  # times the effort that it took to settle, for the bound to follow
_LEAST_PATIENCE = 5_000_000
_STALLED_ITERATIONS, _STALLED_RISE = 200, 3e-4
_EMPHASIS_STEPS = 400
_EMPHASIS_SHARE = 0.3  # of a time limit


class CycleTraining:
    def __init__(
        self,
        graph: Graph,
        stopping: Stopping,
        seed: int,
        cuts: Sequence[str] | None,
        started: float,
        history: Sequence[Iteration] = (),
    ) -> None:
        """Cuts that the graph has already are a guess, which the first iteration proves or drops."""
        self._graph, self._stopping, self._started, self._seed = graph, stopping, started, seed
        self.approximation = approximation = graph.approximation
        self.history = list(history)
        self._rng = np.random.default_rng([seed, self.approximation.count_cuts()])
        self._schedule = CutSchedule(graph, cuts)
        self._rests_on_given_bound = set_floors(graph)
        boxes = with_forecast_ranges(approximation, approximation.boxes)
        self._regions = [
            Region(boxes[graph.order.after(t)], ~stage.program.integer[stage.program.outgoing])
            for t, stage in enumerate(approximation.stages)
        ]
        self._walkers, self._sweeps = Walkers(graph, self._rng), Sweeps(graph, self._regions, self._rng)
        self._may_emphasise = not self._schedule.can_close_gap and EmphasisSearch.applies_to(graph)
        self._deadline = started + (stopping.time_limit or np.inf)
        self._bounds: list[float] = []
        self._fineness = 1.0
        self._mark: Mark | None = None
        self._since_mark = 0
        self._decisions: Decisions | None = None
        self._block_end = 0
        self._weak_spots: list[Trial] = []
        self._measured: Evaluation | None = None
        self._last_reported, self._weight = (np.nan, np.nan), 1.0
        self._next_measure = 0
        self._was_closed = self._pays_penalty = False
        self._settled_at: int | None = None  # the effort

    def run(self, after_iteration: Callable[[CycleTraining], None]) -> tuple[CutRule, TrainingReport]:
        workers, status = self._graph.workers, None
        kept = _EMPHASIS_SHARE * (self._stopping.time_limit or 0.0) * self._may_emphasise
        workers.forbid_stop()  # there is no policy before the first iteration has ended
        self._begin()
        try:
            while status is None:
                status = self._iterate()
                workers.allow_stop(self._deadline - kept)
                after_iteration(self)
        except (OutOfTime, KeyboardInterrupt) as stop:
            if not self._bounds:
                raise
            status = status_after(stop, workers)
        if self._may_emphasise and status not in ("converged", "interrupted"):
            workers.allow_stop(self._deadline)
            try:
                self._emphasise()
            except (OutOfTime, KeyboardInterrupt) as stop:
                status = status_after(stop, workers)
        report = self.report(status)
        if self._measured and self._gap(self._measured) < -SAMPLED_GAP and self.approximation.is_risk_neutral:
            warn_of_refuted_bound(report)
        if status == "settled" and self._measured and self._gap(self._measured) > WIDEST_CHECKED_GAP:
            warn(
                f"the policy has stopped changing, but its cuts promise {self._gap(self._measured):.0%} less than it "
                "costs, so it may not have seen far enough ahead. Train on with gap=0.01, or lower the discount"
            )
        return CutRule(self.approximation, self._weight), report

    def report(self, status: str) -> TrainingReport:
        report = report_of(status, self.history)
        statistical_bound, gap = self._last_reported
        return report if math.isnan(gap) else replace(report, statistical_bound=statistical_bound, gap=gap)

    def _begin(self) -> None:
        stages = self.approximation.stages
        self._starts = solve_starts(self._graph, stages[0])
        if not self.approximation.count_cuts():
            return
        for _ in range(2 + 4 // len(stages)):
            self._sweep()
        lifts = self._find_lifts()
        for t, stage in enumerate(stages):
            pool = stage.future.optimality
            stage.future.optimality = pool.emptied() if lifts is None else pool.raised(lifts[t])
        self._mark = None

    def _iterate(self) -> str | None:
        visits, stopping = self._sweep(), self._stopping
        number, self._measured = len(self._bounds) + 1, None
        is_last = len(self.history) + 1 == stopping.iteration_limit
        ends_block = number >= self._block_end or is_last
        if ends_block:
            self._lift()
        self._starts = solve_starts(self._graph, self.approximation.stages[0])
        self._bounds.append(max([self._graph.targets.mean(self._starts.value), *self._bounds[-1:]]))
        verdict = None
        try:
            if ends_block:
                with self.approximation.tally.timing_a_check():
                    verdict = self._end_block(visits, is_last)
        finally:
            bound, seconds = self.approximation.to_objective(self._bounds[-1]), clock() - self._started
            row = (
                len(self.history) + 1,
                seconds,
                bound,
                *self._reported(self._measured),
                self.approximation.count_cuts(),
            )
            self.history.append(Iteration(*row))
        return verdict if verdict == "converged" else stopping.reason(self.history) or verdict

    def _sweep(self) -> list[Visits]:
        visits, sweeps = self._walkers.walk(self._starts), self._sweeps
        for region, own in zip(self._regions, visits, strict=True):
            region.visit(own.everyone)
        allowed = min(self._stopping.gap or SAMPLED_GAP, SAMPLED_GAP) * self._walkers.usual_cost
        sweeps.least_gain = _LEAST_GAIN * allowed * self._fineness * min(self._count_tasks() / _FEW_CUTS, 1.0)
        sweeps.families = self._schedule.families
        is_pure = sweeps.sweep(visits, self._weak_spots)
        self._weak_spots, self._since_mark = [], self._since_mark + 1
        if not is_pure or self._mark is None:
            self._set_mark()
        return visits

    def _set_mark(self) -> None:
        self._mark, self._since_mark = Mark.of(self._graph, self._sweeps.terms), 0

    def _find_lifts(self) -> list[FloatArray] | None:
        if self._mark is None or not self._since_mark:
            return None
        return find_lifts(self._graph, self._mark, self._since_mark, self._regions[0].everywhere)

    def _lift(self) -> None:
        for stage, lift in zip(self.approximation.stages, self._find_lifts() or (), strict=False):
            stage.future.optimality = stage.future.optimality.raised(np.maximum(lift, 0.0))
        self._set_mark()

    def _end_block(self, visits: Sequence[Visits], is_last: bool) -> str | None:
        graph, number = self._graph, len(self._bounds)
        has_settled = self._decisions is not None and self._decisions.still_hold(self._walkers.usual_cost)
        self._decisions = Decisions(graph, visits, self._regions, self._rng)
        self._block_end = number + max(math.ceil(3 / len(visits)), number // 3)
        for region in self._regions:
            region.forget()
        if is_last or has_settled or (number > 1 and graph.effort >= self._next_measure):
            may_settle = has_settled and self._stopping.settle
            self._measure(np.inf if is_last else max(self._stopping.gap or SAMPLED_GAP, _SETTLED_GAP * may_settle))
        verdict = self._verdict(has_settled)
        if verdict not in (None, "converged") and not self._measured:
            self._measure(np.inf)
        return verdict

    def _measure(self, enough: float) -> None:
        """A short look costs little, and only a gap that looks small `enough` is measured in full."""
        graph, tally = self._graph, self.approximation.tally
        effort, surcharged, rng = graph.effort, tally.surcharged, self._rng_of(0)
        found = measure(graph, self.approximation.stages, SHORT, rng)
        self._weak_spots, self._next_measure = found.trials, graph.effort + 4 * (graph.effort - effort)
        if enough == np.inf or self._gap(found) - found.relative(found.margin) <= enough:
            self._measured = found = measure(graph, self.approximation.stages, LONG, rng)
            self._weak_spots, self._last_reported = self._weak_spots + found.trials, self._reported(found)
        self._pays_penalty = tally.surcharged > surcharged
        if self._rests_on_given_bound and self._gap(found) < -10 * SAMPLED_GAP:
            raise refuted_given_bound(self.approximation.formulation.bound, "Give a looser one")

    def _verdict(self, has_settled: bool) -> str | None:
        stopping, schedule, effort = self._stopping, self._schedule, self._graph.effort
        is_closed = self._measured is not None and abs(self._gap(self._measured)) <= SAMPLED_GAP
        is_done, self._was_closed = is_closed and (has_settled or self._was_closed), is_closed
        if (has_settled or is_done) and self._pays_penalty:
            raise PenaltyIsPaid
        if is_done:
            return "converged" if stopping.stops_at_convergence else None
        if has_settled and schedule.strengthen():
            self._settled_at = None
            return None
        if has_settled:
            self._fineness, self._settled_at = max(self._fineness / 2, _FINEST), self._settled_at or effort
        # Decisions also hold still while the cuts have not yet seen what an order or an investment brings.
        if has_settled and stopping.settle and self._measured and self._gap(self._measured) <= _SETTLED_GAP:
            return "settled"
        if not (stopping.stops_at_convergence or stopping.settle or (stopping.gap and not schedule.can_close_gap)):
            return None
        earlier, now = self._bounds[len(self._bounds) // 2], self._bounds[-1]
        if not schedule.can_close_gap and self._settled_at and now - earlier <= 10 * _STALLED_RISE * abs(now):
            return "gap_open"
        if has_settled and effort > max(_PATIENCE * (self._settled_at or effort), _LEAST_PATIENCE):
            return "settled" if schedule.can_close_gap else "gap_open"
        if len(self._bounds) >= _STALLED_ITERATIONS and now - earlier <= _STALLED_RISE * abs(now):
            return "stalled" if schedule.can_close_gap else "gap_open"
        return None

    def _emphasise(self) -> None:
        """Find the weight on the cost-to-go under which the policy costs least, on the same paths."""
        graph, stages = self._graph, self.approximation.stages
        least = plain = measure(graph, stages, _EMPHASIS_STEPS, self._rng_of(1))
        for weight in WEIGHTS:
            found = measure(graph, emphasised(stages, weight), _EMPHASIS_STEPS, self._rng_of(1))
            if not found.excess < least.excess:
                break
            least = found
            if found.upper < plain.promised + plain.excess:
                self._weight, self._measured, self._last_reported = weight, None, self._reported(found)
        if self._weight != 1:
            self._measured = measure(graph, emphasised(stages, self._weight), LONG, self._rng_of(2))
            self._last_reported = self._reported(self._measured)

    def _gap(self, evaluation: Evaluation) -> float:
        return evaluation.relative(evaluation.upper - self._bounds[-1])

    def _reported(self, evaluation: Evaluation | None) -> tuple[float, float]:
        if evaluation is None or not self.approximation.is_risk_neutral:
            return np.nan, np.nan
        return self.approximation.to_objective(evaluation.upper), abs(self._gap(evaluation))

    def _rng_of(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, len(self._bounds), purpose])

    def _count_tasks(self) -> float:
        """Of a sweep, for the average stage."""
        graph, stages = self._graph, self.approximation.stages
        each = [graph.samples(graph.order.after(t)) / stage.future.samples for t, stage in enumerate(stages)]
        tasks = np.mean([len(stage.future.optimality) * own for stage, own in zip(stages, each, strict=True)])
        return float(tasks) if self.approximation.is_on_kernel else np.inf

"""The training loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.core.workers import OutOfTime
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.native.compiling import clock
from pyomo_covariate.sddp.anchor import fading_pulls
from pyomo_covariate.sddp.convergence import SAMPLED_GAP, Check, Monitor
from pyomo_covariate.sddp.cut_rule import CutRule
from pyomo_covariate.sddp.given_bound import question_given_bound, warn_of_refuted_bound
from pyomo_covariate.sddp.graph import Graph, Trial
from pyomo_covariate.sddp.integer.emphasis import EmphasisSearch
from pyomo_covariate.sddp.integer.schedule import CutSchedule
from pyomo_covariate.sddp.mean_plan import find_mean_plan
from pyomo_covariate.sddp.pacing import Pacing
from pyomo_covariate.sddp.passes import Passes
from pyomo_covariate.sddp.penalties import PenaltyIsPaid, PenaltyWatch
from pyomo_covariate.sddp.stopping import Iteration, Stopping, report_of, status_after
from pyomo_covariate.sddp.ties import find_leaning

_EMPHASIS_SHARE = 0.4  # of a time limit, at most


class Training:
    def __init__(
        self,
        graph: Graph,
        stopping: Stopping,
        seed: int,
        cuts: Sequence[str] | None,
        started: float,
        history: Sequence[Iteration] = (),
    ) -> None:
        """`history` is that of an attempt whose cuts the graph has taken over."""
        self._graph, self._stopping, self._started = graph, stopping, started
        self.approximation = approximation = graph.approximation
        # A run that goes on from earlier cuts must not draw the paths that made them.
        self._rng = np.random.default_rng([seed, self.approximation.count_cuts()])
        self._schedule = CutSchedule(graph, cuts)
        self._passes = Passes(graph, self._rng)
        self._monitor = Monitor(graph, seed)
        self._pacing = Pacing(graph, self._monitor)
        self._emphasis = EmphasisSearch(graph, self._monitor.is_exact, seed)
        self._may_emphasise = not self._schedule.can_close_gap and EmphasisSearch.applies_to(graph)
        self._deadline = started + (stopping.time_limit or np.inf)
        self._seconds_kept = 0.0
        self.history = list(history)
        self._penalties = PenaltyWatch(approximation, self._monitor)
        self._bound = -np.inf
        self._measured: Check | None = None
        self._weak_spots: list[Trial] = []  # where the last measurement found the cuts to fall shortest
        self._doubts_bound = approximation.formulation.bound is not None
        self._is_refuted = False

    def run(self, after_iteration: Callable[[Training], None]) -> tuple[CutRule, TrainingReport]:
        status = self._train(after_iteration)
        if self._may_emphasise and status not in ("converged", "interrupted"):
            status = self._emphasise(status)
        for stage in self.approximation.stages:
            stage.future.reach = CostToGo.reach  # it can settle ties, and a loaded policy starts with the default
        report = self.report(status)
        if self._is_refuted:
            warn_of_refuted_bound(report)
        return CutRule(self.approximation, self._emphasis.weight), report

    def report(self, status: str) -> TrainingReport:
        statistical_bound, gap = self._reported(self._measured)
        report = replace(report_of(status, self.history), is_exact=self._monitor.is_exact)
        return report if math.isnan(gap) else replace(report, statistical_bound=statistical_bound, gap=gap)

    def _train(self, after_iteration: Callable[[Training], None]) -> str:
        """The first iteration always ends, since there is no policy before it."""
        status = None
        if not self.history:
            self._graph.workers.forbid_stop()
        is_new = not self.approximation.count_cuts()
        if is_new and self._pacing.wants_anchor and (plan := find_mean_plan(self._graph)) is not None:
            self._passes.pulls = fading_pulls(plan)
        try:
            while status is None:
                status = self._iterate()
                if len(self.history).bit_count() == 1:  # now and then, since solves slow down as the cuts grow
                    self._graph.workers.allow_stop(self._deadline - (0.0 if status else self._seconds_to_keep()))
                after_iteration(self)
        except (OutOfTime, KeyboardInterrupt) as stop:
            if not self.history:
                raise
            return status_after(stop, self._graph.workers)
        return status

    def _seconds_to_keep(self) -> float:
        if self._stopping.time_limit is None or not self._may_emphasise:
            return 0.0
        if self._seconds_kept < (most := _EMPHASIS_SHARE * self._stopping.time_limit):  # asking takes time too
            self._seconds_kept = min(self._emphasis.seconds_needed(), most)
        return self._seconds_kept

    def _iterate(self) -> str | None:
        """One iteration of Algorithm 1. It returns the status, if training ends here."""
        graph, passes, pacing = self._graph, self._passes, self._pacing
        effort = graph.effort
        passes.families = self._schedule.families
        if pacing.is_smooth and self.approximation.leaning is None and self._monitor.is_on_plateau:
            self.approximation.lean(find_leaning(self.approximation))
        weak_spots, self._weak_spots = self._weak_spots, []
        passes.backward([] if pacing.renews else weak_spots, every_child=True)
        if pacing.should_sweep:
            passes.sweep(passes.forward(graph.targets.draw(1, self._rng)))
        elif pacing.renews:
            passes.renew([*passes.forward(pacing.draw_starts(self._rng)), *weak_spots], pacing.least_gain)
        else:
            passes.backward(passes.forward(pacing.draw_starts(self._rng)))
        pacing.count_iteration(graph.effort - effort)
        if not self.history:
            passes.stop_rays_at_other_starts()
            passes.compile()
        for _ in range(pacing.explorations):
            passes.explore()
        self._bound = max(self._bound, passes.bound())
        pacing.note_bound(self._bound)
        if self._penalties.shows_in(self._bound):
            raise PenaltyIsPaid

        is_last = len(self.history) + 1 == self._stopping.iteration_limit
        with self.approximation.tally.timing_a_check():
            check = self._measure() if pacing.should_measure or is_last else None
            verdict = None if check is None else self._verdict(check)
        self._record(check)
        reason = self._stopping.reason(self.history)
        if verdict != "converged" and not reason and self._penalties.is_paid(is_stuck=verdict is not None):
            raise PenaltyIsPaid
        return verdict if verdict == "converged" else reason or verdict

    def _record(self, check: Check | None) -> None:
        number, seconds = len(self.history) + 1, clock() - self._started
        bound = self.approximation.to_objective(self._bound)
        self.history.append(Iteration(number, seconds, bound, *self._reported(check), self.approximation.count_cuts()))

    def _measure(self) -> Check:
        monitor, stopping = self._monitor, self._stopping
        self._penalties.start_measuring()
        monitor.check(self._bound)
        self._weak_spots = monitor.weak_spots
        self._schedule.update(monitor)
        wanted = stopping.gap or (SAMPLED_GAP if stopping.stops_at_convergence else 0.0)
        check = self._measured = monitor.confirmed(wanted)
        self._is_refuted = monitor.refutes_bound(check)
        self._penalties.end_measuring(check, self._passes.cuts_added)
        if self._doubts_bound and check.gap <= monitor.tolerance:
            self._doubts_bound = not question_given_bound(self._graph, check, monitor.tolerance)
        return check

    def _emphasise(self, status: str) -> str:
        """Make up for a gap that is still open, however training ended. It returns the final status."""
        search, workers, plain = self._emphasis, self._graph.workers, self._measured
        if plain is not None and plain.gap <= self._monitor.tolerance:
            return status
        workers.allow_stop(self._deadline)
        try:
            search.run(self._bound, self._deadline - clock())
        except (OutOfTime, KeyboardInterrupt) as stop:
            status = status_after(stop, self._graph.workers)
        if search.weight != 1:
            self._measured = Check(self._graph.effort, search.evaluation) if search.evaluation else None
            # The weight lowers the cost, so the gap that was asked for and reached still holds.
            if status == "gap" and plain and self._measured and plain.gap < self._measured.gap:
                self._measured = plain
        return status

    def _verdict(self, check: Check) -> str | None:
        monitor, schedule, stopping = self._monitor, self._schedule, self._stopping
        if stopping.stops_at_convergence and check.gap <= monitor.tolerance and not self._is_refuted:
            return "converged" if monitor.serves_other_starts() else None
        if not schedule.is_last:
            return None
        if not schedule.can_close_gap:  # `gap` alone would then never fire
            is_wanted = stopping.stops_at_convergence or stopping.gap is not None
            return "gap_open" if is_wanted and schedule.is_spent(monitor) else None
        # A flat bound under a wide gap is a plateau, which the cuts will leave. Wait much longer there.
        patience = 3 if check.gap < 20 * SAMPLED_GAP and not (monitor.is_exact or monitor.has_rare_errors) else 25
        return "stalled" if stopping.stops_at_convergence and monitor.has_stalled(schedule.since, patience) else None

    def _reported(self, check: Check | None) -> tuple[float, float]:
        if check is None or not (self._monitor.is_exact or self.approximation.is_risk_neutral):
            return np.nan, np.nan
        upper = check.evaluation.upper
        return self.approximation.to_objective(upper), abs(check.evaluation.relative(upper - self._bound))

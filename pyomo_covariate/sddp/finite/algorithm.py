"""One iteration on a line of stages, and its default stopping rule."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_covariate.sddp.adjustment import Adjustment, find_tie_break
from pyomo_covariate.sddp.cuts.families import CutSchedule
from pyomo_covariate.sddp.diagnosis import question_given_bound
from pyomo_covariate.sddp.evaluation import Evaluation
from pyomo_covariate.sddp.finite.monitor import Monitor
from pyomo_covariate.sddp.finite.passes import Passes
from pyomo_covariate.sddp.finite.regularization import fading_pulls, solve_expected_value_problem
from pyomo_covariate.sddp.finite.schedule import IterationSchedule
from pyomo_covariate.sddp.graph import Graph, Trial
from pyomo_covariate.sddp.stopping import Stopping, Verdict
from pyomo_covariate.sddp.tuning import CLOSED_GAP

_SLOW_RISE = 0.05  # of the gap, from one measurement to the next, below which stronger cuts are tried
_HOPELESS_RISE = 0.01  # of the gap, over the later half of the work


class FiniteSDDP:
    """The paper's Algorithm 1: go forward to find trial states, go backward to cut at them, and solve stage 0."""

    def __init__(self, graph: Graph, stopping: Stopping, seed: int, cuts: Sequence[str] | None) -> None:
        self._graph, self._stopping, self._seed, approximation = graph, stopping, seed, graph.approximation
        # A run that goes on from earlier cuts must not draw the paths that made them.
        self._rng = np.random.default_rng([seed, approximation.count_cuts()])
        self.cuts = CutSchedule(graph, cuts)
        self._passes, self._monitor = Passes(graph, self._rng), Monitor(graph, seed)
        self._schedule = IterationSchedule(graph, self._monitor)
        self.is_exact, self.tolerance = self._monitor.is_exact, self._monitor.tolerance
        self._bound = -np.inf
        self._worst_trials: list[Trial] = []  # where the last measurement found the largest Bellman residuals
        self._cuts_since = 0  # the first measurement that was made with today's cut families
        self._doubts_bound = approximation.formulation.bound is not None
        is_new = not approximation.count_cuts()
        if is_new and self._schedule.regularizes and (plan := solve_expected_value_problem(graph)) is not None:
            self._passes.pulls = fading_pulls(plan)

    def iterate(self, is_last: bool) -> float:
        passes, schedule, effort = self._passes, self._schedule, self._graph.effort
        worst_trials = self._use_last_measurement()
        trials = passes.forward(schedule.draw_starts(self._rng))
        if schedule.cuts_every_sample:
            passes.backward_on_every_sample(trials)
        elif schedule.recomputes_cuts:
            passes.recompute_cuts([*trials, *worst_trials], schedule.least_gain)
        else:
            passes.backward(trials)
        schedule.count_iteration(self._graph.effort - effort)
        if schedule.iterations == 1:
            passes.stop_rays_at_other_starts()
            passes.compile()
        for _ in range(schedule.explorations):
            passes.explore_forecasts()
        self._bound = max(self._bound, passes.bound())
        schedule.bounds.append(self._bound)
        return self._bound

    def judge(self, is_last: bool) -> Verdict:
        approximation, monitor = self._graph.approximation, self._monitor
        if approximation.has_capped_penalties and self._bound > approximation.units.highest_price / 4:
            return Verdict(pays_penalty=True)
        if not (is_last or self._schedule.should_measure):
            return Verdict()
        wanted = self._stopping.gap or (CLOSED_GAP if self._stopping.stops_at_convergence else 0.0)
        measured = monitor.measure(self._bound, wanted, self._passes.cuts_added)
        self._worst_trials = monitor.worst_trials
        self._strengthen_cuts()
        if self._doubts_bound and measured.gap <= self.tolerance:
            self._doubts_bound = not question_given_bound(self._graph, measured, self.tolerance)
        status = self._status(measured)
        return Verdict(measured, status, monitor.pays_penalty(is_stuck=status is not None))

    def glance(self) -> Evaluation:
        return self._monitor.glance(self._bound)

    def _use_last_measurement(self) -> list[Trial]:
        """Cut at its worst trials, or return them for a pass that recomputes all cuts."""
        graph, worst_trials, self._worst_trials = self._graph, self._worst_trials, []
        self._passes.families = self.cuts.families
        may_break_ties = graph.tuning.breaks_ties and self._schedule.is_smooth and graph.adjustment.tie_break is None
        if may_break_ties and self._monitor.is_on_plateau:
            graph.adjust(Adjustment(tie_break=find_tie_break(graph.approximation)))
        if not self._schedule.recomputes_cuts:
            self._passes.backward(worst_trials, every_child=True)
        return worst_trials

    def _strengthen_cuts(self) -> None:
        checks = self._monitor.checks[self._cuts_since :]
        if len(checks) < 2 or (gap := checks[-1].evaluation.gap) <= self.tolerance:
            return
        if self._monitor.rise(checks[-2]) <= _SLOW_RISE * min(gap, 0.1) and self.cuts.strengthen():
            self._cuts_since = len(self._monitor.checks) - 1

    def _status(self, measured: Evaluation) -> str | None:
        monitor, is_default = self._monitor, self._stopping.stops_at_convergence
        if is_default and measured.gap <= self.tolerance and not measured.refutes_bound(self.tolerance):
            return "converged" if monitor.serves_other_starts() else None
        if not self.cuts.is_last:
            return None
        if not self.cuts.can_close_gap:  # `gap` alone would then never fire. A small tree gets all that cuts can do
            negligible = 0.0 if self.is_exact else _HOPELESS_RISE * min(monitor.checks[-1].evaluation.gap, 0.5)
            is_wanted = is_default or self._stopping.gap is not None
            return "gap_open" if is_wanted and monitor.has_stalled(self._cuts_since, 2, negligible) else None
        # A flat bound under a wide gap is a plateau, which the cuts will leave. Wait much longer there.
        patience = 3 if measured.gap < 20 * CLOSED_GAP and not (self.is_exact or monitor.has_rare_residuals) else 25
        return "stalled" if is_default and monitor.has_stalled(self._cuts_since, patience) else None

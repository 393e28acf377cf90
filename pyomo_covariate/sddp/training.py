"""The training loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from statistics import fmean

import numpy as np

from pyomo_covariate.core.training_report import Report
from pyomo_covariate.core.workers import OutOfTime
from pyomo_covariate.cuts.future import Future
from pyomo_covariate.native.compiling import clock
from pyomo_covariate.sddp.convergence import SAMPLED_GAP, Check, Monitor
from pyomo_covariate.sddp.cut_rule import CutRule
from pyomo_covariate.sddp.given_bound import question_given_bound
from pyomo_covariate.sddp.graph import Graph, Trial
from pyomo_covariate.sddp.integer.emphasis import choose_emphasis
from pyomo_covariate.sddp.integer.schedule import CutSchedule
from pyomo_covariate.sddp.passes import Passes
from pyomo_covariate.sddp.stopping import Iteration, Stopping

_LEAST_BATCH = 200  # tasks per call of the kernel, so that Python's share stays small
_MOST_EFFORT = 2_000_000  # of one iteration, if fewer paths can keep it so
_OTHER_STARTS_SHARE = 0.2


class Training:
    def __init__(self, graph: Graph, stopping: Stopping, seed: int, cuts: Sequence[str] | None, started: float) -> None:
        self._graph, self._stopping, self._started = graph, stopping, started
        self._approximation = approximation = graph.approximation
        # A run that goes on from earlier cuts must not draw the paths that made them.
        self._rng = np.random.default_rng([seed, self._count_cuts()])
        self._schedule = CutSchedule(graph, cuts)
        self._passes = Passes(graph, self._rng)
        is_fast = all(stage.is_on_kernel for stage in approximation.stages)
        self._monitor = Monitor(graph, seed, is_fast)
        width = fmean(len(links.weights) / (len(links.start) - 1) for links in graph.links)
        samples = fmean(graph.samples(t + 1) for t in range(graph.horizon))
        # An iteration gives each sample about one cut. More paths at once would learn nothing from each other.
        self._paths = self._most_paths = min(
            math.ceil(max(samples, _LEAST_BATCH * is_fast) / width), max(int(samples), 8)
        )
        # Until the cuts have some shape, a sampled gap is costly and tells nothing.
        is_convex = not any(stage.is_integer for stage in approximation.stages)
        self._unchecked_iterations = 7 if is_convex and not self._monitor.is_exact else 1
        self._seed, self._emphasis, self._emphasis_paths = seed, 1.0, 500 if is_fast else 50
        self.history: list[Iteration] = []
        self._bound = -np.inf
        self._measured: Check | None = None
        self._pending: dict[int, Trial] = {}
        self._has_converged = False
        self._doubts_bound = approximation.formulation.bound is not None

    def run(self, after_iteration: Callable[[Training], None]) -> tuple[CutRule, Report]:
        """The first iteration always ends, since there is no policy before it."""
        status = None
        try:
            while status is None:
                status = self._iterate()
                if len(self.history) == 1:
                    self._graph.workers.allow_stop(self._started + (self._stopping.time_limit or np.inf))
                after_iteration(self)
            if status == "gap_open":
                self._emphasise()
        except (OutOfTime, KeyboardInterrupt) as stop:
            if not self.history:
                raise
            is_interrupted = isinstance(stop, KeyboardInterrupt) or self._graph.workers.is_interrupted
            status = "interrupted" if is_interrupted else "time_limit"
        for stage in self._approximation.stages:
            stage.future.reach = Future.reach  # it can settle ties, and a loaded policy starts with the default
        return CutRule(self._approximation, self._emphasis), self.report(status)

    def report(self, status: str) -> Report:
        history = {name: [getattr(row, name) for row in self.history] for name in Iteration._fields}
        statistical_bound, gap = self._reported(self._measured)
        measured = (None, None) if math.isnan(gap) else (statistical_bound, gap)
        return Report(status, history, self.history[-1].bound, *measured, self._monitor.is_exact)

    def _emphasise(self) -> None:
        paths, last = None if self._monitor.is_exact else self._emphasis_paths, self._monitor.checks[-1]
        self._emphasis, evaluation = choose_emphasis(self._graph, last.evaluation, paths, self._seed)
        self._measured = Check(last.effort, evaluation)

    def _iterate(self) -> str | None:
        graph, passes, monitor, stopping = self._graph, self._passes, self._monitor, self._stopping
        passes.families, effort = self._schedule.families, graph.effort
        passes.backward(self._pending, every_child=True)
        if self._should_sweep():
            passes.sweep(passes.forward(graph.targets.draw(1, self._rng)))
        else:
            passes.backward(passes.forward(self._draw_starts()))
        self._paths = int(np.clip(self._paths * _MOST_EFFORT // (graph.effort - effort), 1, self._most_paths))
        self._bound, self._pending = max(self._bound, passes.bound()), {}

        is_last = len(self.history) + 1 == stopping.iteration_limit
        is_due = len(self.history) >= self._unchecked_iterations and monitor.is_due
        check = self._measure() if is_due or is_last else None
        verdict = None if check is None else self._verdict(check)
        seconds = clock() - self._started
        bound = self._approximation.to_objective(self._bound)
        self.history.append(
            Iteration(len(self.history) + 1, seconds, bound, *self._reported(check), self._count_cuts())
        )
        reason = stopping.reason(self.history)
        return verdict if verdict == "converged" else reason or verdict

    def _measure(self) -> Check:
        monitor, stopping = self._monitor, self._stopping
        routine = monitor.check(self._bound)
        self._pending, self._has_converged = routine.evaluation.trials, routine.gap <= monitor.tolerance
        self._schedule.update(monitor)
        wanted = stopping.gap or (SAMPLED_GAP if stopping.stops_at_convergence else 0.0)
        check = self._measured = monitor.confirmed(routine, wanted)
        if self._doubts_bound and check.gap <= monitor.tolerance:
            self._doubts_bound = not question_given_bound(self._graph, check, monitor.tolerance)
        return check

    def _should_sweep(self) -> bool:
        """A sweep cuts all samples along one path, and so carries news from the last stage to the first undiluted.

        That matters most early on, and over many stages. Other iterations follow many paths and cut only their
        children, which puts each sample's cuts where they are used.
        """
        done = len(self.history)
        is_affordable = self._paths == self._most_paths and not self._monitor.is_exact
        return done == 0 or (is_affordable and (done < 3 + self._graph.horizon // 4 or done % 3 == 0))

    def _draw_starts(self) -> np.ndarray:
        graph = self._graph
        starts = graph.targets.draw(self._paths, self._rng)
        if graph.others is not None:
            share = 1 - _OTHER_STARTS_SHARE if self._has_converged else _OTHER_STARTS_SHARE
            starts = np.where(self._rng.random(self._paths) < share, graph.others.draw(self._paths, self._rng), starts)
        return starts

    def _verdict(self, check: Check) -> str | None:
        monitor, schedule, stopping = self._monitor, self._schedule, self._stopping
        if stopping.stops_at_convergence and check.gap <= monitor.tolerance:
            return "converged" if monitor.serves_other_starts() else None
        if not schedule.is_last:
            return None
        if not schedule.can_close_gap:  # `gap` alone would then never fire
            is_wanted = stopping.stops_at_convergence or stopping.gap is not None
            return "gap_open" if is_wanted and schedule.is_spent(monitor) else None
        # A flat bound under a wide gap is a plateau, which the cuts will leave. Wait much longer there.
        patience = 3 if check.gap < 20 * SAMPLED_GAP and not monitor.is_exact else 25
        return "stalled" if stopping.stops_at_convergence and monitor.has_stalled(schedule.since, patience) else None

    def _reported(self, check: Check | None) -> tuple[float, float]:
        if check is None or not (self._monitor.is_exact or self._approximation.is_risk_neutral):
            return np.nan, np.nan
        upper = check.evaluation.upper
        return self._approximation.to_objective(upper), max(check.evaluation.relative(upper - self._bound), 0.0)

    def _count_cuts(self) -> int:
        return sum(len(stage.future.optimality) + len(stage.future.feasibility) for stage in self._approximation.stages)

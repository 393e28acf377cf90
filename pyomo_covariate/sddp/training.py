"""The one driver of all training. It owns the limits, Ctrl-C, the history and the report."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
from tqdm import tqdm

from pyomo_covariate.core.training_report import WORK, TrainingReport
from pyomo_covariate.core.workers import OutOfTime
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.errors import warn
from pyomo_covariate.native.compiling import clock
from pyomo_covariate.sddp.approximation import Approximation
from pyomo_covariate.sddp.cyclic.algorithm import CyclicSDDP
from pyomo_covariate.sddp.evaluation import Evaluation
from pyomo_covariate.sddp.finite.algorithm import FiniteSDDP
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.partitioned.handover import LinearThenPartitioned, obstacle_to_cells, wants_cells
from pyomo_covariate.sddp.rule import CutRule
from pyomo_covariate.sddp.stopping import Iteration, Stopping, Verdict
from pyomo_covariate.sddp.tuning import WIDEST_CHECKED_GAP
from pyomo_covariate.solvers.base import SolverStatistics
from pyomo_covariate.solvers.numerics.lost_digits import warn_of_rounded_ends, warn_of_wide_ranges
from pyomo_covariate.solvers.numerics.scaling import EVERY_PRICE
from pyomo_covariate.solvers.stage import NumericalError

_PRICE_STEP, _LIMIT_STEP = 7, 20  # powers of 2
_NOTABLE_FALLBACKS = 5000
_QUIET_SECONDS = 1.0


class Algorithm(Protocol):
    """What differs between a line of stages and a cycle."""

    @property
    def is_exact(self) -> bool:
        """Whether it evaluates the policy at every node of the tree."""

    @property
    def tolerance(self) -> float:
        """The gap that counts as closed."""

    def iterate(self, is_last: bool) -> float:
        """Add cuts, and return the best bound so far."""

    def judge(self, is_last: bool) -> Verdict:
        """Measure the policy if that is due, and apply the default stopping rule."""


class Training:
    """Iterates until a stopping option or the algorithm's own rule fires, and reports how it went.

    The first iteration always ends, since there is no policy before it. After that, the time limit and Ctrl-C end the
    work between two solves. Whatever ends it, the bound is valid and the gap is the last that was measured. If a huge
    number that was relaxed turns out to matter, training goes on, or starts again, with less relaxed.
    """

    def __init__(
        self, stopping: Stopping, seed: int, cuts: Sequence[str] | None, started: float, progress: bool | None
    ) -> None:
        self._stopping, self._seed, self._cuts, self._started, self._progress = stopping, seed, cuts, started, progress
        self._deadline = started + (stopping.time_limit or np.inf)
        self._history: list[Iteration] = []
        self._measured: Evaluation | None = None

    def run(self, graph: Graph, after_iteration: Callable[[], None]) -> tuple[CutRule, TrainingReport]:
        """By default, a progress bar shows only on a terminal, and only once the run has proved long."""
        approximation, wanted = graph.approximation, self._progress
        warn_of_rounded_ends(approximation.problem.program.stages, approximation.problem.data)
        setup, statistics, has_warned = clock() - self._started, [], approximation.outside is not None
        quiet, is_hidden = 0.0 if wanted else _QUIET_SECONDS, None if wanted is None else not wanted
        with tqdm(desc="SDDP", total=self._stopping.iteration_limit, disable=is_hidden, delay=quiet) as self._bar:
            while True:
                programs = [stage.relaxation.conditioned_program for stage in graph.approximation.stages]
                has_warned = has_warned or warn_of_wide_ranges(programs, graph.approximation.data)
                statistics.append(graph.approximation.statistics)
                try:
                    if status := self._attempt(graph, after_iteration):
                        break
                    graph = graph.on(_with_higher_penalties(graph.approximation))
                except NumericalError as error:
                    graph, self._history, self._measured = graph.on(_relaxed_less(graph.approximation, error)), [], None
        report = replace(self.report(status), work=_work(setup, clock() - self._started, statistics))
        self._warn_of_doubts(report)
        return self.rule(), report

    def rule(self) -> CutRule:
        return CutRule(self._graph.approximation, self._graph.adjustment, self._graph.partitioned)

    def report(self, status: str) -> TrainingReport:
        columns = {name: [getattr(row, name) for row in self._history] for name in Iteration._fields}
        report = TrainingReport(status, columns, self._history[-1].bound, is_exact=self._algorithm.is_exact)
        statistical_bound, gap = self._reported(self._measured)
        return report if math.isnan(gap) else replace(report, statistical_bound=statistical_bound, gap=gap)

    def _attempt(self, graph: Graph, after_iteration: Callable[[], None]) -> str | None:
        """The status; or None if the policy pays a penalty that was capped."""
        self._graph, self._algorithm, status = graph, self._choose_algorithm(graph), None
        if not self._history:
            graph.workers.forbid_stop()
        try:
            while status is None:
                status, pays_penalty = self._iterate()
                if pays_penalty:
                    return None
                graph.workers.allow_stop(self._deadline)
                after_iteration()
        except (OutOfTime, KeyboardInterrupt) as stop:
            if not self._history:
                raise
            status = self._status_after(stop)
        for stage in graph.approximation.stages:
            stage.cost_to_go.reach = CostToGo.reach  # it can settle ties, and a loaded policy starts with the default
        return status

    def _iterate(self) -> tuple[str | None, bool]:
        approximation, number = self._graph.approximation, len(self._history) + 1
        is_last, verdict = number == self._stopping.iteration_limit, Verdict()
        bound = approximation.to_objective(self._algorithm.iterate(is_last))
        try:
            with approximation.statistics.timing_a_check():
                verdict = self._algorithm.judge(is_last)
        finally:
            seconds, reported = clock() - self._started, self._reported(verdict.measured)
            self._history.append(Iteration(number, seconds, bound, *reported, approximation.count_cuts()))
        self._measured = verdict.measured or self._measured
        if not self._bar.disable:
            gap = self._reported(self._measured)[1]
            self._bar.set_postfix_str(f"bound {bound:,.8g}" + f", gap {gap:.2%}" * (gap >= 0), refresh=False)
            self._bar.update()
        reason = self._stopping.reason(self._history)
        if verdict.status == "converged":
            return verdict.status, False
        return reason or verdict.status, verdict.pays_penalty and not reason

    def _choose_algorithm(self, graph: Graph) -> Algorithm:
        self._wants_cells = wants_cells(graph, self._cuts)
        self._obstacle = obstacle_to_cells(graph) if self._wants_cells else None
        if self._wants_cells and not self._obstacle:
            return LinearThenPartitioned(graph, self._stopping, self._seed)
        return (CyclicSDDP if graph.order.repeats else FiniteSDDP)(graph, self._stopping, self._seed, self._cuts)

    def _status_after(self, stop: BaseException) -> str:
        is_interrupted = isinstance(stop, KeyboardInterrupt) or self._graph.workers.is_interrupted
        return "interrupted" if is_interrupted else "time_limit"

    def _reported(self, measured: Evaluation | None) -> tuple[float, float]:
        """The statistical bound and the gap. Sampling cannot bound a risk-adjusted cost."""
        if measured is None or not (self._algorithm.is_exact or self._graph.approximation.is_risk_neutral):
            return np.nan, np.nan
        return self._graph.approximation.to_objective(measured.upper), abs(measured.gap)

    def _warn_of_doubts(self, report: TrainingReport) -> None:
        if (measured := self._measured) is None:
            return
        if measured.refutes_bound(self._algorithm.tolerance):
            warn(
                f"the policy does better on the tree than its bound of {report.bound:,.8g} allows, so that bound is "
                "wrong and the policy may not be the best. Check that every stage is convex, and narrow the range of "
                "its coefficients"
            )
        has_given_up = report.status == "gap_open" or (report.status == "time_limit" and self._obstacle)
        if self._wants_cells and has_given_up and (report.gap or 0) > WIDEST_CHECKED_GAP:
            obstacle = self._obstacle or "splitting the states would take too many cells"
            warn(
                f"the gap is {measured.gap:.0%}, and the policy may be that far from the best. Integers make this "
                f"model's cost-to-go non-convex, which linear cuts cannot follow, and {obstacle}. Compare it on "
                "held-out data with covariate.lookahead, which plans the coming stages with their integers"
            )
        if report.status == "settled" and measured.gap > WIDEST_CHECKED_GAP:
            warn(
                f"the policy has stopped changing, but it costs {measured.gap:.0%} more than its cuts promise, so it "
                "may not have seen far enough ahead. Train on with gap=0.01, or lower the discount"
            )


def _with_higher_penalties(old: Approximation) -> Approximation:
    """The cuts so far hold for it too."""
    thresholds = old.formulation.thresholds
    new = old.with_thresholds(replace(thresholds, prices=thresholds.prices + _PRICE_STEP))
    for t in old.order.leading:
        new.restore_cuts(t, *old.export_cuts(t))
    return new


def _relaxed_less(old: Approximation, error: NumericalError) -> Approximation:
    thresholds = old.formulation.thresholds
    if any(stage.has_dropped_bounds for stage in old.stages):
        return old.with_thresholds(replace(thresholds, limits=thresholds.limits + _LIMIT_STEP))
    if old.has_capped_penalties:
        return old.with_thresholds(replace(thresholds, prices=EVERY_PRICE.prices))
    raise error


def _work(setup: float, seconds: float, statistics: Sequence[SolverStatistics]) -> dict[str, float]:
    checking, kernel, engine, fell_back = np.sum(
        [(own.checking, own.on_kernel, own.on_engine, own.fell_back) for own in statistics], axis=0
    ).tolist()
    if fell_back > max(_NOTABLE_FALLBACKS, kernel / 4):
        warn(
            f"{fell_back / kernel:.0%} of the kernel's solves went on to HiGHS, which is right but far slower. Bound "
            "the variables that have no limit, and narrow the range of the coefficients"
        )
    figures = setup, seconds - setup - checking, checking, kernel, engine - fell_back, fell_back
    return dict(zip(WORK, figures, strict=True))

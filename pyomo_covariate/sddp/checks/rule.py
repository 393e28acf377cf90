"""Deciding by the cuts, once they have been found right after the decision."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import cached_property

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.decision_rule import Choices, Situations
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.errors import CovariateError, warn
from pyomo_covariate.sddp.approximation import Approximation
from pyomo_covariate.sddp.checks.coverage import Coverage, Probes, spread
from pyomo_covariate.sddp.checks.refinement import Refinement, sample_of
from pyomo_covariate.sddp.rule import CutRule
from pyomo_covariate.sddp.tuning import WIDEST_CHECKED_GAP
from pyomo_covariate.solvers.base import OPTIMAL, Batch, Solutions

_MOST_SITUATIONS, _MOST_STATES = 128, 32  # that are checked at once
_REMEDY = "Train a policy that starts there, with that state as the initial one and those covariates as x0"


def coverage_of(rule: CutRule, report: TrainingReport, start: FloatArray | None) -> Coverage | None:
    """None for a policy that does not claim to be near the best."""
    if report.gap is None:
        claims = report.status in ("converged", "settled", "stalled", "stall")
    else:
        claims = report.gap <= WIDEST_CHECKED_GAP
    if not claims or rule.adjustment.multiplier != 1:
        return None
    # Older releases let a policy settle without ever measuring it.
    is_measured = report.gap is not None or report.status != "settled" or not rule.approximation.is_risk_neutral
    return Coverage(rule, start, is_measured)


class CheckedRule:
    """A `CutRule` for the length of one call to a policy. What it learns is dropped with it."""

    method = CutRule.method

    def __init__(self, rule: CutRule, coverage: Coverage, gap: float | None, workers: Workers) -> None:
        self._trained = self._rule = rule
        self._coverage, self._gap, self._workers = coverage, gap or 0.0, workers
        self._has_warned = False

    @cached_property
    def refinement(self) -> Refinement:
        return Refinement(self._coverage, self._gap, self._workers)

    @property
    def approximation(self) -> Approximation:
        return self.current.approximation

    @property
    def current(self) -> CutRule:
        if "refinement" in vars(self) and self._rule.approximation is not self.refinement.approximation:
            self._rule = CutRule(self.refinement.approximation, self._trained.adjustment)
        return self._rule

    def choose(self, situations: Situations, workers: Workers) -> Choices:
        t, batch = situations.t, self._trained.batch(situations, workers)
        is_sampled = len(batch.node) > _MOST_SITUATIONS
        some = (
            batch.only(sample_of(np.hstack([batch.states, batch.nodes.y]), _MOST_SITUATIONS)) if is_sampled else batch
        )
        solutions: Solutions | None = None

        def draw() -> Probes:
            nonlocal solutions
            solutions = self.current.decide(t, some)
            return self._uncovered(t, some, solutions)

        if situations.transitions is not None:
            self.check(t, draw, "the decision")
        if solutions is None or is_sampled:
            solutions = self.current.decide(t, batch)
        if self._rule is self._trained or not solutions.status.any():
            return self._trained.choices(t, solutions)
        return self._with_trained_choices(situations, self._trained.choices(t, solutions), workers)

    def cost_to_go(self, t: int, transitions: Transitions | None, states: FloatArray) -> tuple[FloatArray, FloatArray]:
        approximation, none = self._trained.approximation, np.zeros((1, 0))
        if not approximation.order.is_last(t) and transitions is not None:
            links = approximation.nodes(t, none, none, transitions).links
            working = approximation.to_working(states[spread(len(states), _MOST_STATES)], transitions.forecasts)
            self.check(t, lambda: self.probes(t, links, np.zeros(len(working), np.int64), working), "the cost-to-go")
        return self.current.cost_to_go(t, transitions, states)

    def explain(self, situations: Situations, which: int) -> str:
        return self._trained.explain(situations, which)

    def bound(self, situations: Situations) -> FloatArray:
        return self._trained.bound(situations)

    def duals(self, situations: Situations, rows: Sequence[int], workers: Workers) -> FloatArray:
        return self.current.duals(situations, rows, workers)

    def check_after(self, situations: Situations, what: str, tolerated: float) -> None:
        """Where the decisions lead, however near that is to what earlier checks have passed."""
        self.refinement.forget()
        t, batch = situations.t, self._trained.batch(situations, self._workers)
        self.check(t, lambda: self._uncovered(t, batch, self.current.decide(t, batch)), what, tolerated)

    def check(self, t: int, draw: Callable[[], Probes], what: str, tolerated: float = 0.0) -> None:
        """Warn once if `what` may lose more than the `tolerated` share of the cost-to-go, and then check no more."""
        if self._has_warned:
            return
        try:
            left = self.refinement.refine(draw)
        except CovariateError as error:
            doubt = f"training on from there failed ({error})"
        else:
            if left is None or left.total <= max(2 * left.allowed, tolerated * left.rest):
                return
            loss = left.total * self._trained.approximation.units.cost
            doubt = f"it may lose up to {loss:.3g}" if loss < np.inf else "a later stage may be infeasible"
        self._warn(t, f"{what} lies where training did not go, and {doubt}. {_REMEDY}")

    def probes(self, t: int, links: PackedTransitions, nodes: IntArray, states: FloatArray) -> Probes:
        """Those of the states that are feasible. `links` lead to the cuts."""
        cost_to_go = self.current.stages[t].cost_to_go
        found = [cost_to_go.cuts_at(links, node, state) for node, state in zip(nodes.tolist(), states, strict=True)]
        values = np.array([max(value, cost_to_go.floor) for value, _, _, _ in found])
        is_feasible = np.array([violation <= 0 for _, _, violation, _ in found])
        return self._to_children(Probes(t, links, nodes, states, values).only(is_feasible))

    def _uncovered(self, t: int, batch: Batch, solutions: Solutions) -> Probes:
        values = np.maximum(solutions.cost_to_go, self._trained.stages[t].cost_to_go.floor)
        probes = Probes(t, batch.nodes.links, batch.node, solutions.outgoing, values)
        if solutions.status.any():
            probes = probes.only(solutions.status == OPTIMAL)
        return self.refinement.uncovered(self._to_children(probes)) if len(probes.nodes) else probes

    def _to_children(self, probes: Probes) -> Probes:
        """Where the cuts are summed, they do not tell the children, but every node has the same."""
        if not self._trained.approximation.is_single_cut[probes.stage]:
            return probes
        return probes._replace(links=self._coverage.graph.links[probes.stage], nodes=np.zeros_like(probes.nodes))

    def _with_trained_choices(self, situations: Situations, choices: Choices, workers: Workers) -> Choices:
        """A decision that is feasible now is better than none, though a later stage may not be."""
        trained = self._trained.choose(situations, workers)
        if (is_lost := trained.feasible & ~choices.feasible).any():
            for part in fields(Choices):
                getattr(choices, part.name)[is_lost] = getattr(trained, part.name)[is_lost]
            self._warn(
                situations.t,
                "whatever is decided here, a later stage can be infeasible. Add a slack variable with a cost",
            )
        return choices

    def _warn(self, t: int, message: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(f"{self._trained.approximation.problem.program.stages[t].label}: {message}")

"""Measuring a policy with cells, and the default stopping rule."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_covariate.sddp.evaluation import Evaluation, evaluate_exactly
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.partitioned.backward import Requests
from pyomo_covariate.sddp.partitioned.forward import EXPLORING_WEIGHT, Visits, follow
from pyomo_covariate.sddp.partitioned.stage_cuts import StageCuts
from pyomo_covariate.sddp.partitioned.survey import Survey
from pyomo_covariate.sddp.stopping import Stopping
from pyomo_covariate.sddp.tuning import CLOSED_GAP, EXACT_GAP, SETTLED_GAP
from pyomo_covariate.solvers.stage import StageModel

_EXACT_NODES = 3000
_GROWTH = 0.6  # cuts asked for, beside those that there are
_LEAST_REQUESTS, _LEAST_SOLVES, _LEAST_PATHS, _LEAST_STATES = 100, 1500, 24, 64
_FIRST_STEPS, _MORE_STEPS, _MOST_STEPS = 24, 8, 80  # of a path round a cycle, from one measurement to the next
_CONFIRMING = 4  # times the paths and steps of a routine measurement
_RIVALS_REACH, _RIVALS_SHARE = 2.0, 0.25  # in usual residuals; and of the solves of a measurement
_PATIENCE, _PATIENT_GAP = 60_000_000, 0.05  # the effort spent by default on so wide a gap; less on a narrower one
_GAP_ASIDE, _LEAST_ASIDE = 0.02, 500_000  # that is asked of random states; and the effort that they get at least
_PAYING_CHECKS = 5


class Findings(NamedTuple):
    evaluation: Evaluation
    requests: dict[int, Requests]  # by stage
    loss: float  # the sum of their weighted residuals


class Monitor:
    """A measurement is also the forward pass, so it takes about as many solves as there are cuts."""

    def __init__(self, graph: Graph, stopping: Stopping, rng: np.random.Generator) -> None:
        self._graph, self._stopping, self._rng, self._first_effort = graph, stopping, rng, graph.effort
        self.is_exact = not graph.order.repeats and graph.tree_size() <= _EXACT_NODES
        self.tolerance = EXACT_GAP if self.is_exact else CLOSED_GAP
        self.excess = self._gap_aside = np.inf  # the policy's cost over its own cuts; and the gap from random states
        self._gaps: list[tuple[int, float]] = []  # with the effort
        self._closed_at = self._paying = 0

    def measure(self, stages: Sequence[StageModel], cuts: dict[int, StageCuts], lower: float, bound: float) -> Findings:
        """`lower` is what the cuts say, which in a cycle is no bound. The `cuts` learn where the policy went."""
        statistics = self._graph.approximation.statistics
        surcharged, found = statistics.surcharged, self._measure(stages, cuts, lower, 1)
        is_close = found.evaluation.against(bound).gap <= (self._stopping.gap or self.tolerance)
        if is_close and not (self.is_exact or self._closed_at):
            found = self._measure(stages, cuts, lower, _CONFIRMING)
        evaluation = self.against(found.evaluation, bound)
        self._gaps.append((self._graph.effort - self._first_effort, evaluation.gap))
        self._paying = self._paying + 1 if statistics.surcharged > surcharged else 0
        return found._replace(evaluation=evaluation)

    def against(self, evaluation: Evaluation, bound: float) -> Evaluation:
        """A sample can make a policy look cheaper than any is."""
        evaluation = evaluation.against(bound)
        return evaluation if self.is_exact else replace(evaluation, excess=max(evaluation.excess, 0.0))

    def pays_penalty(self, is_stuck: bool) -> bool:
        return self._paying >= (1 if is_stuck else _PAYING_CHECKS)

    def status(self, gap: float) -> str | None:
        stopping, effort = self._stopping, self._gaps[-1][0]
        if gap <= self.tolerance and stopping.stops_at_convergence:
            self._closed_at = self._closed_at or effort
            is_done = self._gap_aside <= _GAP_ASIDE or effort > 2 * self._closed_at + _LEAST_ASIDE
            return "converged" if is_done else None
        if stopping.settle and gap <= SETTLED_GAP:
            return "settled"
        if not (stopping.stops_at_convergence or stopping.gap):
            return None
        earlier = [own for spent, own in self._gaps[:-8] if spent <= effort / 4]
        is_stuck = bool(earlier) and not min(own for _, own in self._gaps[-3:]) < 0.9 * earlier[-1]
        has_limit = stopping.time_limit or stopping.iteration_limit or stopping.gap
        patience = _PATIENCE * (1.0 if self.is_exact else float(np.clip(gap / _PATIENT_GAP, 0.1, 1.0)))
        return "gap_open" if is_stuck or (effort > patience and not has_limit) else None

    def _measure(self, stages: Sequence[StageModel], cuts: dict[int, StageCuts], lower: float, scale: int) -> Findings:
        graph, total = self._graph, sum(own.optimality.size for own in cuts.values())
        solves = scale * max(total, _LEAST_SOLVES)
        states = max(solves / sum(map(graph.mean_children, cuts)), scale * _LEAST_STATES / len(cuts))  # of a stage
        paths = int(max(states / 4 if graph.order.repeats else states, scale * _LEAST_PATHS))
        steps = scale * min(_FIRST_STEPS + _MORE_STEPS * len(self._gaps), _MOST_STEPS)
        survey, (visits, size) = (
            Survey(graph, stages, paths, self._rng),
            follow(graph, stages, cuts, paths, steps, self._rng),
        )
        if self.is_exact:
            found = evaluate_exactly(graph, lower, stages)
            for trial in found.trials:
                drawn = visits.get(trial.stage, Visits.of_trial(trial))
                visits[trial.stage] = Visits.of_trial(trial).joined(drawn.only(drawn.paths < 0))
        reach = _RIVALS_REACH * self.excess / sum(own.weights.sum() for own in visits.values())
        for t, own in visits.items():
            geometry, share = cuts[t].geometry.having_seen(own.states[own.paths >= 0]), solves / len(visits)
            if graph.tuning.cuts_rivals and not self.is_exact and 0 < reach < np.inf:
                own = own.joined(
                    survey.rivals(t, own, max(_RIVALS_SHARE * share / len(cuts[t].partition.leaves), 4), reach)
                )
            probed = survey.add(
                cuts[t], own, states if graph.order.repeats else np.inf, np.inf if self.is_exact else share
            )
            cuts[t] = replace(cuts[t], geometry=geometry).having_visited(probed, keeps_all=self.is_exact)
        found = found if self.is_exact else survey.evaluation(lower, size)
        # Far from the policy's paths there is always more to learn, which must not keep the gap from closing.
        own_loss, aside = max(survey.loss(aside=False), 0.0), survey.loss(aside=True)
        weight = 1.0 if found.gap <= self.tolerance or aside <= 2 * own_loss else 2 * own_loss / aside
        self.excess, self._gap_aside = found.excess, found.relative(aside / EXPLORING_WEIGHT)
        return Findings(found, *survey.requests(int(max(_GROWTH * total, _LEAST_REQUESTS)), weight))

"""When to measure the policy, and what the measurements say: converged, stalled, or paying a capped penalty."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_covariate.sddp.evaluation import Evaluation, evaluate_exactly
from pyomo_covariate.sddp.finite.upper_bound import Sampler
from pyomo_covariate.sddp.graph import Graph, Starts, Trial
from pyomo_covariate.sddp.tuning import CLOSED_GAP, EXACT_GAP

_OTHER_STARTS_GAP = 5e-3
_STALLED_RISE = 3e-4  # of the bound, over the later half of the work
_LONG = 48  # stages
_HUGE_GAP = 0.2
_CONFIRMING = 6  # times the paths of a routine check
_PAYING_CHECKS = 3


class Check(NamedTuple):
    effort: int
    evaluation: Evaluation


class Monitor:
    """Measures the policy's gap on a line of stages, and keeps the measurements for the stopping rule.

    Its routine checks fall at the same points whatever the stopping options, so those never change the policy.
    """

    def __init__(self, graph: Graph, seed: int) -> None:
        self._graph, self._seed, self._paths = graph, seed, graph.tuning.gap_paths
        self.is_exact = graph.tree_size() <= graph.tuning.exact_nodes
        self.tolerance = EXACT_GAP if self.is_exact else CLOSED_GAP
        if any(graph.approximation.is_single_cut[1:]):  # each path then solves all children, and says more
            self._paths = int(np.clip(64 // graph.links[-1].children(0)[0].size * 8, 4, self._paths))
        if (stages := len(graph.links)) > _LONG:  # each stage of a path is a sample of the residuals
            self._paths = max(self._paths * _LONG // stages, min(self._paths, 8))
        self._most_paths = 4 * self._paths
        self._is_convex = not any(stage.is_integer for stage in graph.approximation.stages)
        self.has_rare_residuals = self._has_closed = False
        self._routine, self._extra = Sampler(graph), Sampler(graph)
        self.checks: list[Check] = []
        self.worst_trials: list[Trial] = []  # where the last check found the largest Bellman residuals
        self._paying: list[Check] = []  # those in which the policy paid a capped penalty
        self._next_effort = self._cuts_added = 0
        self._first_converged: int | None = None

    @property
    def is_due(self) -> bool:
        return self._graph.effort >= self._next_effort

    @property
    def is_closed(self) -> bool:
        """Whether the last routine check found no gap."""
        return bool(self.checks) and self.checks[-1].evaluation.gap <= self.tolerance

    @property
    def is_on_plateau(self) -> bool:
        """Whether the bound stood still between the last two checks, far below the policy's cost."""
        if len(self.checks) < 2 or not 2 * self.tolerance < self.checks[-1].evaluation.gap < np.inf:
            return False
        return self.rise(self.checks[-2]) <= min(self.checks[-1].evaluation.gap / 100, self.tolerance / 10)

    def measure(self, bound: float, wanted_gap: float, cuts_added: int) -> Evaluation:
        """A few paths can miss a costly one, so a gap that looks small enough is measured again on more."""
        graph, before, surcharged = self._graph, self._graph.effort, self._graph.approximation.statistics.surcharged
        if self.is_exact:
            routine = evaluate_exactly(graph, bound, graph.deciding)
        else:
            routine = self._routine.evaluate(graph.targets, self._paths, bound, self._rng(0))
        self.checks.append(Check(graph.effort, found := routine))
        if not self._has_closed:  # until then every run confirms, so training may learn from what that finds
            found = self._confirmed(self._routine, self.tolerance)
            self._has_closed = found.gap <= self.tolerance
        self._learn_from(found)
        # An exact evaluation is also training, since all its states get cuts, and so is a sample that finds residuals
        # which the passes would miss. Other sampling is overhead, and gets a small share.
        cost, is_training = graph.effort - before, self.is_exact or self.has_rare_residuals
        patience = 24 if _HUGE_GAP < found.gap < np.inf and not self.is_on_plateau and self._is_convex else 8
        self._next_effort = graph.effort + (cost if is_training else max(patience * cost, graph.effort // 8))
        found = self._confirmed(self._extra, wanted_gap) if found is routine else found
        if self.is_exact and cuts_added > self._cuts_added:  # on a small tree, wait until nothing is left to learn
            self._paying, self._cuts_added = [], cuts_added
        if graph.approximation.statistics.surcharged > surcharged and found.gap > self.tolerance:
            self._paying.append(self.checks[-1])
        return found

    def glance(self, bound: float) -> Evaluation:
        """A measurement that leaves no trace."""
        if self.is_exact:
            return evaluate_exactly(self._graph, bound, self._graph.deciding)
        return self._sample_aside(self._extra, self._graph.targets, self._paths, bound)

    def pays_penalty(self, is_stuck: bool) -> bool:
        """A policy that has not learned enough yet pays too, so payments count only once the bound stands still."""
        recent = self._paying[-_PAYING_CHECKS:]
        if is_stuck:
            return bool(recent) and recent[-1] is self.checks[-1]
        return len(recent) == _PAYING_CHECKS and self.rise(recent[0]) <= self.tolerance

    def serves_other_starts(self) -> bool:
        """Whether the starts in the data are trained well enough too, or have had three times the work."""
        graph = self._graph
        if graph.others is None:
            return True
        self._first_converged = self._first_converged or graph.effort
        evaluation = self._sample_aside(self._extra, graph.others, self._paths, np.nan)
        return evaluation.relative(evaluation.excess) <= _OTHER_STARTS_GAP or graph.effort > 4 * self._first_converged

    def rise(self, earlier: Check) -> float:
        last = self.checks[-1].evaluation
        return last.relative(last.lower - earlier.evaluation.lower)

    def has_stalled(self, since: int, patience: int, negligible: float = 0.0) -> bool:
        """Whether the bound has hardly risen over the later half of the work, and over `patience` checks.

        Only the checks from number `since` count. A bound that closes in like 1 / work has as far to go as it rose.
        """
        checks, last = self.checks[since:], self.checks[-1]
        earlier = [check for check in checks[:-patience] if check.effort <= (checks[0].effort + last.effort) / 2]
        stalled = max(_STALLED_RISE * self.tolerance / CLOSED_GAP, negligible)
        return bool(earlier) and self.rise(earlier[-1]) <= stalled

    def _confirmed(self, sampler: Sampler, gap: float) -> Evaluation:
        last = self.checks[-1].evaluation
        if self.is_exact or last.relative(last.excess) > gap:
            return last
        return self._sample_aside(sampler, self._graph.targets, _CONFIRMING * self._paths, last.lower)

    def _learn_from(self, evaluation: Evaluation) -> None:
        self.worst_trials = evaluation.trials
        self.has_rare_residuals = evaluation.is_rare and evaluation.relative(evaluation.excess) > self.tolerance / 10
        if self.has_rare_residuals:
            self._paths = min(2 * self._paths, self._most_paths)

    def _sample_aside(self, sampler: Sampler, starts: Starts, paths: int, bound: float) -> Evaluation:
        effort = self._graph.effort
        evaluation = sampler.evaluate(starts, paths, bound, self._rng(1))
        self._graph.effort = effort
        return evaluation

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, len(self.checks), purpose])

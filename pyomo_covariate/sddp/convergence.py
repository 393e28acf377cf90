"""When to measure the policy, and what the measurements say: converged, stuck, or neither yet."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_covariate.sddp.evaluation import Evaluation, walk
from pyomo_covariate.sddp.graph import Graph, Starts, Trial
from pyomo_covariate.sddp.sampling import Sampler

EXACT_GAP = 1e-6
SAMPLED_GAP = 1e-3
_OTHER_STARTS_GAP = 5e-3
_SOLVER_SLACK = 1e-5  # how far the solvers' tolerances can lift a sound bound over the policy's cost
_STALLED_RISE = 3e-4  # of the bound, over the later half of the work
_WALKED_NODES = 20_000, 6_000  # on the kernel, and off it
_LONG = 48  # stages
_HUGE_GAP = 0.2
_CONFIRMING = 6  # times the paths of a routine check


@dataclass(frozen=True)
class Check:
    effort: int
    evaluation: Evaluation

    @property
    def bound(self) -> float:
        return self.evaluation.promised

    @property
    def gap(self) -> float:
        return self.evaluation.relative(self.evaluation.upper - self.bound)


class Monitor:
    """Its routine checks fall at the same points whatever the stopping options, so those never change the policy."""

    def __init__(self, graph: Graph, seed: int) -> None:
        self._graph, self._seed = graph, seed
        is_fast = graph.approximation.is_on_kernel
        self.is_exact = graph.tree_size() <= _WALKED_NODES[not is_fast]
        self.tolerance = EXACT_GAP if self.is_exact else SAMPLED_GAP
        if any(
            graph.approximation.is_aggregated[t] for t in graph.order.leading if t in graph.order.following
        ):  # each path then solves all children, and says more
            self._paths = int(np.clip(64 // graph.links[-1].children(0)[0].size * 8, 4, 64 if is_fast else 16))
        else:
            self._paths = 64 if is_fast else 16
        if (stages := len(graph.links)) > _LONG:  # each stage of a path is a sample of the error
            self._paths = max(self._paths * _LONG // stages, min(self._paths, 8))
        self._most_paths = 4 * self._paths
        self._is_convex = not any(stage.is_integer for stage in graph.approximation.stages)
        self.has_rare_errors = False
        self._routine, self._extra = Sampler(graph), Sampler(graph)
        self.checks: list[Check] = []
        self.weak_spots: list[Trial] = []  # where the last check found the cuts to fall shortest
        self._confirmation: Check | None = None  # of the last check
        self._has_closed = False
        self._next_effort = 0
        self._first_converged: int | None = None

    @property
    def is_due(self) -> bool:
        return self._graph.effort >= self._next_effort

    @property
    def is_closed(self) -> bool:
        """Whether the last routine check found no gap."""
        return bool(self.checks) and self.checks[-1].gap <= self.tolerance

    @property
    def is_on_plateau(self) -> bool:
        """Whether the bound stood still between the last two checks, far below the policy's cost."""
        if len(self.checks) < 2 or not 2 * self.tolerance < self.checks[-1].gap < np.inf:
            return False
        return self.rise(self.checks[-2]) <= min(self.checks[-1].gap / 100, self.tolerance / 10)

    def refutes_bound(self, check: Check) -> bool:
        """Whether the policy costs less than the bound says that any can."""
        return check.gap < -max(self.tolerance, _SOLVER_SLACK)

    def check(self, bound: float) -> None:
        graph, before = self._graph, self._graph.effort
        if self.is_exact:
            evaluation = walk(graph, bound, graph.approximation.stages)
        else:
            evaluation = self._routine.evaluate(graph.targets, self._paths, bound, self._rng(0))
        self.checks.append(check := Check(graph.effort, evaluation))
        self._confirmation = None
        if not self._has_closed:  # until then every run confirms, so training may learn from what that finds
            check = self._confirm(self._routine, self.tolerance)
            self._has_closed = check.gap <= self.tolerance
        self._learn_from(check.evaluation)
        # A walk is also training, since all its states get cuts, and so is a sample that finds errors which the passes
        # would miss. Other sampling is overhead, and gets a small share.
        cost, is_training = graph.effort - before, self.is_exact or self.has_rare_errors
        patience = 24 if _HUGE_GAP < check.gap < np.inf and not self.is_on_plateau and self._is_convex else 8
        self._next_effort = graph.effort + (cost if is_training else max(patience * cost, graph.effort // 8))

    def confirmed(self, gap: float) -> Check:
        """The last check. A few paths can miss a costly one, so a gap that looks closed is measured again on more."""
        return self._confirmation or self._confirm(self._extra, gap)

    def serves_other_starts(self) -> bool:
        """Whether the starts in the data are trained well enough too, or have had three times the work."""
        graph = self._graph
        if graph.others is None:
            return True
        self._first_converged = self._first_converged or graph.effort
        evaluation = self._sample_aside(self._extra, graph.others, self._paths, np.nan)
        return evaluation.relative(evaluation.excess) <= _OTHER_STARTS_GAP or graph.effort > 4 * self._first_converged

    def rise(self, earlier: Check) -> float:
        return self.checks[-1].evaluation.relative(self.checks[-1].bound - earlier.bound)

    def has_stalled(self, since: int, patience: int, negligible: float = 0.0) -> bool:
        """Whether the bound has hardly risen over the later half of the work, and over `patience` checks.

        Only the checks from number `since` count. A bound that closes in like 1 / work has as far to go as it rose.
        """
        checks, last = self.checks[since:], self.checks[-1]
        earlier = [check for check in checks[:-patience] if check.effort <= (checks[0].effort + last.effort) / 2]
        stalled = max(_STALLED_RISE * self.tolerance / SAMPLED_GAP, negligible)
        return bool(earlier) and self.rise(earlier[-1]) <= stalled

    def _confirm(self, sampler: Sampler, gap: float) -> Check:
        check = self.checks[-1]
        if self.is_exact or check.evaluation.relative(check.evaluation.excess) > gap:
            return check
        evaluation = self._sample_aside(sampler, self._graph.targets, _CONFIRMING * self._paths, check.bound)
        self._confirmation = Check(check.effort, evaluation)
        return self._confirmation

    def _learn_from(self, evaluation: Evaluation) -> None:
        self.weak_spots = evaluation.trials
        self.has_rare_errors = evaluation.is_rare and evaluation.relative(evaluation.excess) > self.tolerance / 10
        if self.has_rare_errors:
            self._paths = min(2 * self._paths, self._most_paths)

    def _sample_aside(self, sampler: Sampler, starts: Starts, paths: int, bound: float) -> Evaluation:
        effort = self._graph.effort
        evaluation = sampler.evaluate(starts, paths, bound, self._rng(1))
        self._graph.effort = effort
        return evaluation

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, len(self.checks), purpose])

"""When to measure the policy, and what the measurements say: converged, stuck, or neither yet."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_covariate.sddp.evaluation import Evaluation, Sampler, walk
from pyomo_covariate.sddp.graph import Graph, Starts

EXACT_GAP = 1e-6
SAMPLED_GAP = 1e-3
_OTHER_STARTS_GAP = 5e-3
_SOLVER_SLACK = 1e-5  # how far the solvers' tolerances can lift a sound bound over the policy's cost
_STALLED_RISE = 3e-4  # of the bound, over the later half of the work
_WALKED_NODES = 20_000, 6_000  # on the kernel, and off it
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
        self._routine, self._extra = Sampler(graph), Sampler(graph)
        self.checks: list[Check] = []
        self._next_effort = 0
        self._first_converged: int | None = None

    @property
    def is_due(self) -> bool:
        return self._graph.effort >= self._next_effort

    @property
    def is_closed(self) -> bool:
        """Whether the last routine check found no gap."""
        return bool(self.checks) and self.checks[-1].gap <= self.tolerance

    def refutes_bound(self, check: Check) -> bool:
        """Whether the policy costs less than the bound says that any can."""
        return check.gap < -max(self.tolerance, _SOLVER_SLACK)

    def check(self, bound: float) -> Check:
        graph, before = self._graph, self._graph.effort
        if self.is_exact:
            evaluation = walk(graph, bound, graph.approximation.stages)
        else:
            evaluation = self._routine.evaluate(graph.targets, self._paths, bound, self._rng(0))
        # A walk is also training, since all its states get cuts. Sampling is overhead, and gets a small share.
        cost = graph.effort - before
        self._next_effort = graph.effort + (cost if self.is_exact else max(8 * cost, graph.effort // 8))
        self.checks.append(Check(graph.effort, evaluation))
        return self.checks[-1]

    def confirmed(self, check: Check, gap: float) -> Check:
        """A few paths can miss a rare and costly one, so a gap that looks closed is measured again on fresh ones."""
        if self.is_exact or check.evaluation.relative(check.evaluation.excess) > gap:
            return check
        return Check(check.effort, self._sample_aside(self._graph.targets, _CONFIRMING * self._paths, check.bound))

    def serves_other_starts(self) -> bool:
        """Whether the starts in the data are trained well enough too, or have had three times the work."""
        graph = self._graph
        if graph.others is None:
            return True
        self._first_converged = self._first_converged or graph.effort
        evaluation = self._sample_aside(graph.others, self._paths, np.nan)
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

    def _sample_aside(self, starts: Starts, paths: int, bound: float) -> Evaluation:
        effort = self._graph.effort
        evaluation = self._extra.evaluate(starts, paths, bound, self._rng(1))
        self._graph.effort = effort
        return evaluation

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, len(self.checks), purpose])

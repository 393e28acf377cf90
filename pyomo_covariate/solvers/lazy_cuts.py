"""Solving a stage on an outside engine: dealing a batch out as jobs, and keeping their warm starts."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.solvers.base import INFEASIBLE, OPTIMAL, UNBOUNDED, Batch, Engine, Solutions, SolverStatistics
from pyomo_covariate.solvers.cluster import Cluster, ClusterIsGone
from pyomo_covariate.solvers.jobs import Engines, Job, Result, WarmStart
from pyomo_covariate.solvers.warm_start_order import WarmStartOrder, sequence_length

_SPARE_CUTS = 4
_SHARED = -1  # the key of the one start that all nodes with the same cost-to-go have


class LazyCutSolver:
    """The `StageSolver` of an `Engine`. A solve gets only the cuts that its answers violate, one at a time."""

    def __init__(
        self,
        program: StageProgram,
        cost_to_go: CostToGo,
        make_engine: Callable[[StageProgram], Engine],
        *,
        warm_bytes: int,
        thread_safe: bool,
        statistics: SolverStatistics,
        keeps_engines: bool = False,
    ) -> None:
        self._program, self._cost_to_go = program, cost_to_go
        self._thread_safe, self._statistics = thread_safe, statistics
        self._engines, self._keeps_engines = Engines(program, make_engine), keeps_engines
        states = len(program.outgoing)
        size = len(program.column_names) + len(program.row_names) + 8 * (states + 2) * min(states + _SPARE_CUTS, 40)
        self._warm_nodes = warm_bytes // (size + 500)
        self._has_cost = True
        self._starts: dict[int, WarmStart | None] = {}
        self._warm_start_order = WarmStartOrder()

    def solve(self, batch: Batch) -> Solutions:
        solutions = Solutions.failed(batch, len(self._program.outgoing), len(self._program.column_names))
        if not len(batch.node):
            return solutions
        self._statistics.on_engine += len(batch.node)
        keys, groups, spare_cuts = self._deal(batch)
        last_of: dict[Any, int] = {key: number for number, key in enumerate(keys) if key is not None}
        jobs = [
            Job(batch.only(tasks), self._start(key), spare_cuts, last_of.get(key) == number)
            for number, (key, tasks) in enumerate(zip(keys, groups, strict=True))
        ]
        results = self._run(jobs)
        for tasks, (found, _) in zip(groups, results, strict=True):
            solutions.overwrite(tasks, found)
        self._starts.update((key, results[number][1]) for key, number in last_of.items())
        if not self._keeps_engines:
            self._engines.release()
        # A ray within the stage shows only that the task is unbounded if it is feasible.
        doubtful = np.flatnonzero((solutions.status == UNBOUNDED) & ~solutions.has_state)
        if len(doubtful):
            status = self._cost_free.solve(batch.only(doubtful)).status if self._has_cost else INFEASIBLE
            solutions.status[doubtful] = np.where(status == OPTIMAL, UNBOUNDED, status)
        return solutions

    def _deal(self, batch: Batch) -> tuple[Sequence[int | None], Sequence[IntArray], int]:
        """Each job's key among the warm starts and its tasks, and the slack cuts that a start keeps."""
        count = len(batch.node)
        if not (batch.warm and self._warm_nodes):
            return [None] * count, list(np.arange(count)[:, None]), 0
        if self._cost_to_go.samples == 1:
            sequences = np.split(
                self._warm_start_order.order(batch), range(sequence_length(count), count, sequence_length(count))
            )
            return [_SHARED] * len(sequences), sequences, 2 * _SPARE_CUTS + len(self._program.outgoing) // 2
        order = np.argsort(batch.node, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(batch.node[order])) + 1)
        if _SHARED not in self._starts and len(groups) > 1 and not self._program.integer.any():
            self._starts[_SHARED] = self._without_cuts(batch.only(order[:1]))
        nodes = [int(batch.node[tasks[0]]) for tasks in groups]
        return [node if node < self._warm_nodes else None for node in nodes], groups, _SPARE_CUTS

    def _start(self, key: int | None) -> WarmStart | None:
        return None if key is None else self._starts.get(key) or self._starts.get(_SHARED)

    def _without_cuts(self, task: Batch) -> WarmStart | None:
        """For the nodes that have no start of their own yet."""
        nothing = CostToGo.empty(self._cost_to_go.samples, len(self._program.outgoing), 0.0)
        start = self._engines.run(nothing, Job(task, None, 0, leaves_start=True))[1]
        return start and start._replace(outgoing=None)

    def _run(self, jobs: Sequence[Job]) -> list[Result]:
        workers = jobs[0].batch.workers
        cluster: Cluster | None = workers.cluster
        if cluster is not None and len(jobs) > 1:
            with suppress(ClusterIsGone):
                return cluster.run(self._engines, self._cost_to_go, jobs, self._thread_safe)
        results: dict[int, Result] = {}
        waiting = deque(range(len(jobs)))

        def work() -> None:
            while True:
                try:
                    number = waiting.popleft()
                except IndexError:
                    return
                results[number] = self._engines.run(self._cost_to_go, jobs[number])

        workers.run(work, len(jobs) if self._thread_safe else 1)
        return [results[number] for number in range(len(jobs))]

    @cached_property
    def _cost_free(self) -> LazyCutSolver:
        program, cost_to_go = self._program.without_cost(), self._cost_to_go.feasibility_only()
        solver = LazyCutSolver(
            program,
            cost_to_go,
            self._engines.make_engine,
            warm_bytes=0,
            thread_safe=False,
            statistics=SolverStatistics(),
        )
        solver._has_cost = False
        return solver

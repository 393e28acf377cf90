"""Python's side of the compiled passes: their tables, and the stages that they hand back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.cuts.pool import NEAR
from pyomo_covariate.native.records import RECORD_WORDS
from pyomo_covariate.sddp.finite import compiled_loop as passes
from pyomo_covariate.sddp.finite.regularization import Pull
from pyomo_covariate.sddp.graph import Graph, Trial
from pyomo_covariate.solvers.base import OPTIMAL
from pyomo_covariate.solvers.dense.kernel import Answers
from pyomo_covariate.solvers.dense.solver import DenseSolver
from pyomo_covariate.solvers.warm_start_order import places_of

_MOST_EFFORT = 30  # of one evaluation; a larger stage could keep Python from the deadline for too long
_THREADED_SAMPLES = 16
_NO_INTEGERS, _NO_FLOATS, _NO_TABLE = np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 0))
_NO_COUNTERS = np.zeros((0, 0), np.int64)
_NO_PATHS = passes.Paths(_NO_COUNTERS, np.zeros((0, 0, 0)), _NO_TABLE, _NO_FLOATS, 0.0, _NO_TABLE, 0.0, 0.0)
_NO_TRIALS = passes.Ragged(_NO_INTEGERS, _NO_INTEGERS, _NO_INTEGERS, _NO_TABLE, _NO_FLOATS, _NO_COUNTERS, False, False)


class CompiledPasses:
    """Runs the passes of `compiled_loop.py`, and keeps its tables of addresses current as the cut pools grow."""

    @staticmethod
    def suits(graph: Graph) -> bool:
        kernels = (stage.kernel for stage in graph.approximation.stages)
        is_wanted = graph.tuning.compiles_passes and graph.approximation.is_risk_neutral
        return is_wanted and all(own and own.effort <= _MOST_EFFORT for own in kernels)

    def __init__(self, graph: Graph, light: Sequence[float]) -> None:
        self._graph, self._light, stages = graph, light, graph.approximation.stages
        self._kernels = [cast(DenseSolver, stage.kernel) for stage in stages]
        self._most_samples = max(graph.samples(t) for t in graph.order.following)
        self._widest = max(int(np.diff(links.start).max()) for links in graph.links)
        self._threads = graph.workers.threads if self._most_samples >= _THREADED_SAMPLES else 1
        # The tables hold only addresses, so these lists must live as long.
        self._steps = [self._step(t) for t in range(len(stages))]
        self._workspaces = [
            [
                kernel.form.workspace(stage.cost_to_go.samples)
                for kernel, stage in zip(self._kernels, stages, strict=True)
            ]
            for _ in range(self._threads)
        ]
        rows = np.zeros((1 + self._threads, len(stages), RECORD_WORDS), np.int64)
        self._tables = passes.Tables(rows[0], rows[1:], self._steps[0], self._workspaces[0][0])
        for t, step in enumerate(self._steps):
            passes.put_step(rows[0, t], step)
            for thread, own in enumerate(self._workspaces):
                passes.put_workspace(rows[1 + thread, t], own[t])
        self._room = self._new_room(0)

    def forward(self, starts: IntArray, pull: Pull, rng: np.random.Generator) -> list[Trial]:
        """As far as all paths have an optimum."""
        graph, initial = self._graph, self._graph.approximation.initial
        shape = len(graph.links), len(starts)
        nodes, states = np.tile(starts, (shape[0], 1)), np.empty((*shape, len(initial)))
        paths = passes.Paths(nodes, states, rng.random(shape), initial, graph.even_share, *pull)
        self._prepare(len(starts))
        t = failed = 0
        while t < shape[0] and not failed:
            t, failed, _ = self._run(paths, _NO_TRIALS, t, threads=1)
        return [Trial(stage, nodes[stage], states[stage]) for stage in range(t)]

    def backward(
        self,
        trials: Sequence[Trial],
        rng: np.random.Generator,
        cut_at: Callable[[int, IntArray, FloatArray], None],
        *,
        every_sample: bool,
        every_child: bool,
    ) -> int | None:
        """The number of cuts added, or None if it must be left to Python. `cut_at` gets the tasks that fail."""
        stages, nodes, states = zip(*trials, strict=True)
        sizes, rows = list(map(len, states)), np.concatenate(states)
        if not min(sizes) or np.abs(rows).max(initial=0.0) > NEAR:
            return None
        start, counters = np.cumsum([0, *sizes]), np.zeros((len(trials), 8), np.int64)
        given = np.array(stages), start, np.concatenate(nodes), rows, rng.random(len(rows))
        ragged = passes.Ragged(*given, counters, every_sample, every_child)
        self._prepare(max(sizes))
        position, added = len(trials) - 1, 0
        while position >= 0:
            position, failed, cuts = self._run(_NO_PATHS, ragged, position, self._threads)
            added += cuts
            if failed:
                added += self._mend(stages[position], failed, cut_at)
                position -= 1
        return added

    def _mend(self, t: int, count: int, cut_at: Callable[[int, IntArray, FloatArray], None]) -> int:
        """Finish a stage where a task has no optimum, or a sample no room."""
        room, added = self._room, 0
        nodes, states, is_left = room.node[:count], room.states[:count], np.ones(count, bool)
        if not self._graph.approximation.is_single_cut[t]:
            is_left = room.answers.status[:count] != OPTIMAL
            waiting = np.flatnonzero((room.is_waiting[:count] == 1) & ~is_left)
            pool = self._graph.approximation.stages[t].cost_to_go.optimality
            added = pool.add(nodes[waiting], states[waiting], room.answers.value[waiting], room.answers.slope[waiting])
        if is_left.any():
            cut_at(t, nodes[is_left], states[is_left])
        self._refresh([t])  # the rest of this pass reads no later stage's pool
        return added

    def _run(self, paths: passes.Paths, trials: passes.Ragged, first: int, threads: int) -> tuple[int, int, int]:
        graph, counters = self._graph, self._room.counters
        graph.workers.check_deadline()
        counters[:] = 0
        counters[passes.CURRENT] = first
        graph.workers.run_compiled(partial(passes.run_pass, self._tables, self._room, paths, trials, first), threads)
        found = counters.tolist()
        graph.effort += found[passes.EFFORT]
        graph.approximation.statistics.on_kernel += found[passes.SOLVES]
        return found[passes.CURRENT], found[passes.LAST_TASKS], found[passes.CUTS]

    def _prepare(self, paths: int) -> None:
        if (tasks := max(paths * self._widest, self._most_samples) + 1) > len(self._room.node):
            self._room = self._new_room(2 * tasks)
        self._refresh(range(len(self._steps)))

    def _refresh(self, stages: Sequence[int]) -> None:
        for t in stages:
            cost_to_go, step = self._graph.approximation.stages[t].cost_to_go, self._steps[t]
            pool = cost_to_go.optimality
            if step.ahead.optimality is not pool.cuts or step.ahead.feasibility is not cost_to_go.feasibility.cuts:
                ahead = self._kernels[t].ahead(step.ahead.links)
                self._steps[t] = step._replace(ahead=ahead, trials=pool.stores.trials, limit=pool.limit)
                passes.put_step(self._tables.steps[t], self._steps[t])

    def _step(self, t: int) -> passes.Step:
        graph, approximation, kernel = self._graph, self._graph.approximation, self._kernels[t]
        nodes, pool, is_last = graph.nodes[t], approximation.stages[t].cost_to_go.optimality, graph.order.is_last(t)
        links, child_order = nodes.links if is_last else graph.links[t], _NO_INTEGERS
        if not is_last and approximation.is_single_cut[t]:
            child_order = places_of(graph.nodes[t + 1].data)[links.children(0)[0]].argsort()
        return passes.Step(
            kernel.form.shape,
            kernel.form.varying,
            kernel.ahead(nodes.links),
            np.ascontiguousarray(nodes.data),
            *kernel.warm_tableaus(len(nodes.data)),
            kernel.warm_start_order is not None,
            kernel.effort,
            pool.stores.trials,
            int(pool.limit),
            pool.selective,
            links,
            child_order,
            0.0 if is_last else self._light[t],
            1.0 if is_last else approximation.problem.discounts[t],
        )

    def _new_room(self, tasks: int) -> passes.Room:
        width = len(self._graph.approximation.initial)
        (status, node, parents, offsets), numbers = np.zeros((4, tasks), np.int64), np.zeros((4, tasks))
        slopes, outgoing, states = np.zeros((3, tasks, width))
        answers = Answers(status, numbers[0], numbers[1], numbers[2], slopes, outgoing, np.zeros((tasks, 0)))
        flags, counters = np.zeros(tasks, np.int64), np.zeros(8, np.int64)
        order = np.arange(tasks)
        return passes.Room(order, node, parents, offsets, numbers[3], flags, states, answers, np.zeros(width), counters)

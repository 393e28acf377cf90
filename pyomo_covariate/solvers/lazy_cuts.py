"""Solving a stage on an outside engine: solve, add the aggregate cut that the outgoing state violates, repeat."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from queue import Empty, SimpleQueue

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.solvers.base import (
    FAILED,
    INFEASIBLE,
    OPTIMAL,
    SUFFICIENT_GAIN,
    UNBOUNDED,
    VALUE_TOLERANCE,
    Batch,
    Engine,
    Run,
    Solutions,
)

_MOST_ROUNDS = 2000
_STAND_IN_FLOOR = -1e6  # holds the cost-to-go up while there is no cut to do it; never part of a value


class LazyCutSolver:
    def __init__(
        self,
        program: StageProgram,
        future: CostToGo,
        make_engine: Callable[[StageProgram], Engine],
        *,
        warm_engines: int,
        thread_safe: bool,
    ) -> None:
        """Warm solves of node `i` use engine `i % warm_engines`; with no warm engines, every solve is cold."""
        self._program, self._future, self._make_engine = program, future, make_engine
        self._warm_engines, self._thread_safe = warm_engines, thread_safe
        self._has_cost = True
        self._template: Engine | None = None  # new warm engines start from its answer
        self._warm: dict[int, tuple[int, Engine]] = {}
        self._idle: SimpleQueue[Engine] = SimpleQueue()

    def solve(self, batch: Batch) -> Solutions:
        solutions = Solutions.failed(batch, len(self._program.outgoing), len(self._program.column_names))
        efforts = np.zeros(len(batch.node), np.int64)
        warm = batch.warm and self._warm_engines > 0
        # The tasks of one engine stay in order on one thread, so the answers do not depend on the threads.
        keys = batch.node % self._warm_engines if warm else np.arange(len(batch.node))
        order = np.argsort(keys, kind="stable")
        if warm and len(order) > 1 and self._template is None and not self._program.integer.any():
            self._template = self._cold_engine(batch, int(batch.node[0]))
            self._template.set_state(batch.states[0])
            self._template.bound_cost_to_go(0.0)
            self._template.run()
        groups: SimpleQueue[IntArray] = SimpleQueue()
        for tasks in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            groups.put(tasks)

        def work() -> None:
            while True:
                try:
                    tasks = groups.get_nowait()
                except Empty:
                    return
                for task in tasks.tolist():
                    node = int(batch.node[task])
                    engine = self._warm_engine(batch, node) if warm else self._cold_engine(batch, node)
                    efforts[task] = _Task(self._program, self._future, engine, batch, task).solve(solutions)
                    if not warm:
                        self._idle.put(engine)

        batch.workers.run(work, groups.qsize() if self._thread_safe else 1)
        solutions.effort = int(efforts.sum())
        # A ray within the stage shows only that the task is unbounded if it is feasible.
        doubtful = np.flatnonzero((solutions.status == UNBOUNDED) & ~solutions.has_state)
        if len(doubtful):
            status = self._cost_free.solve(batch.only(doubtful)).status if self._has_cost else INFEASIBLE
            solutions.status[doubtful] = np.where(status == OPTIMAL, UNBOUNDED, status)
        return solutions

    @cached_property
    def _cost_free(self) -> LazyCutSolver:
        program, future = self._program.without_cost(), self._future.feasibility_only()
        solver = LazyCutSolver(program, future, self._make_engine, warm_engines=0, thread_safe=False)
        solver._has_cost = False
        return solver

    def _cold_engine(self, batch: Batch, node: int) -> Engine:
        try:
            engine = self._idle.get_nowait()
        except Empty:
            engine = self._make_engine(self._program)
        engine.load(batch.nodes.y[node], batch.nodes.data[node])
        return engine

    def _warm_engine(self, batch: Batch, node: int) -> Engine:
        key = node % self._warm_engines
        last_node, engine = self._warm.get(key) or (-1, self._make_engine(self._program))
        if last_node == node:
            engine.drop_slack_cuts(keep=2 * len(self._program.outgoing) + 8)
        else:
            engine.load(batch.nodes.y[node], batch.nodes.data[node], like=self._template)
        self._warm[key] = node, engine
        return engine


class _Task:
    def __init__(self, program: StageProgram, future: CostToGo, engine: Engine, batch: Batch, task: int) -> None:
        self._program, self._future, self._engine, self._task = program, future, engine, task
        self._links, self._node, self._state = batch.nodes.links, int(batch.node[task]), batch.states[task]
        self._data = batch.nodes.data[self._node]
        self._known = np.nan if batch.known is None else batch.known[task]
        self._workers, self._runs = batch.workers, 0
        self._cost_to_go = np.nan
        self._added: set[bytes] = set()

    def solve(self, solutions: Solutions) -> int:
        """Write the answer, and return the effort."""
        program, task = self._program, self._task
        status, run = self._find()
        solutions.status[task] = status
        if len(run.columns):
            columns = np.clip(run.columns, program.lower.at(self._data), program.upper.at(self._data))
            columns[program.integer] = np.round(columns[program.integer]) + 0.0
            solutions.outgoing[task] = columns[program.outgoing]
            if solutions.columns.shape[1]:
                solutions.columns[task] = columns
        if status == OPTIMAL:
            solutions.value[task], solutions.slope[task] = run.bound, run.slope
            solutions.cost[task], solutions.cost_to_go[task] = run.objective - run.cost_to_go, self._cost_to_go
        return self._runs * self._engine.effort

    def _find(self) -> tuple[int, Run]:
        engine = self._engine
        engine.set_state(self._state)
        engine.bound_cost_to_go(self._future.floor)
        run = self._tighten(exact=False)
        if run.status != UNBOUNDED:
            return run.status, run
        # The cuts that would stop the ray may not be in the engine yet. Solving within growing boxes finds them.
        trial, radius = None, self._future.reach + np.abs(self._state).max(initial=0.0)
        while True:
            boxed = self._solve_in_box(radius)
            if boxed.status in (UNBOUNDED, FAILED):
                # A box too large for the solver says nothing new.
                return (UNBOUNDED, trial) if trial else (boxed.status, boxed)
            if boxed.status == OPTIMAL:
                trial = trial or boxed
                if self._cost_to_go == -np.inf:
                    return UNBOUNDED, trial
                run = self._tighten(exact=False)
                if run.status != UNBOUNDED:
                    return run.status, run
            if radius > 100 * self._future.farthest:
                return (UNBOUNDED, trial) if trial else (INFEASIBLE, boxed)
            radius *= 100.0

    def _solve_in_box(self, radius: float) -> Run:
        engine, floor = self._engine, self._future.floor
        value, cut, _, _ = self._future.cuts_at(self._links, self._node, np.zeros(len(self._program.outgoing)))
        if value > -np.inf:
            engine.add_cut(cut, optimality=True)
        else:
            engine.bound_cost_to_go(max(floor, _STAND_IN_FLOOR))
        engine.set_box(radius)
        run = self._tighten(exact=True)
        engine.set_box(np.inf)
        engine.bound_cost_to_go(floor)
        return run

    def _tighten(self, exact: bool) -> Run:
        while self._runs < _MOST_ROUNDS:
            run = self._engine.run(self._workers.should_stop)
            self._workers.check_deadline()
            self._runs += 1
            if run.status != OPTIMAL:
                return run
            state = run.columns[self._program.outgoing]
            value, cut, violation, feasibility_cut = self._future.cuts_at(self._links, self._node, state)
            self._cost_to_go = value
            if violation > 0 and self._add(feasibility_cut, optimality=False):
                continue
            allowed = VALUE_TOLERANCE * (1.0 + abs(run.cost_to_go) + abs(run.objective))
            if not exact and np.isfinite(self._known):
                allowed = max(allowed, (run.bound - self._known) * (1 / SUFFICIENT_GAIN - 1))
            if value - run.cost_to_go <= allowed or not self._add(cut, optimality=True):
                return run
        return Run(FAILED)

    def _add(self, cut: FloatArray, optimality: bool) -> bool:
        """A cut that the engine has already is violated only within the engine's tolerance, so adding it would loop."""
        key = cut.tobytes() + bytes([optimality])
        if key in self._added:
            return False
        self._added.add(key)
        self._engine.add_cut(cut, optimality)
        return True

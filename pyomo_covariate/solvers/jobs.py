"""Tasks that one engine solves in turn: solve, add the aggregate cut that the outgoing state violates, repeat.

A job's answers depend only on what it is given, so any thread or machine can do it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray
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
    EngineResult,
    Solutions,
)

_MOST_ROUNDS = 2000
_STAND_IN_FLOOR = -1e6  # holds the cost-to-go up while there is no cut to do it; never part of a value
_TIGHT = 1e-7


class WarmStart(NamedTuple):
    cuts: FloatArray  # a row each: 1 for optimality or 0 for feasibility, the intercept, and the slope
    basis: Any
    outgoing: FloatArray | None  # of the solve that left it


class Job(NamedTuple):
    batch: Batch
    start: WarmStart | None
    spare_cuts: int  # how many slack cuts a start keeps
    leaves_start: bool


Result = tuple[Solutions, WarmStart | None]


class Engines:
    """Those of one program. Each thread that runs its jobs borrows one."""

    def __init__(self, program: StageProgram, make_engine: Callable[[StageProgram], Engine]) -> None:
        self.program, self.make_engine = program, make_engine
        self._idle: list[Engine] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Engines, (self.program, self.make_engine)

    def release(self) -> None:
        self._idle.clear()

    def run(self, cost_to_go: CostToGo, job: Job) -> Result:
        try:
            engine = self._idle.pop()
        except IndexError:
            engine = self.make_engine(self.program)
        result = _run_job(self.program, cost_to_go, engine, job)
        self._idle.append(engine)
        return result


def _run_job(program: StageProgram, cost_to_go: CostToGo, engine: Engine, job: Job) -> Result:
    batch, start, spare_cuts, leaves_start = job
    nodes, loaded = batch.nodes, _Loaded(engine)
    solutions = Solutions.failed(batch, len(program.outgoing), len(program.column_names))
    run = EngineResult(FAILED)
    for task, node in enumerate(batch.node.tolist()):
        if task == 0:
            loaded.load(nodes.y[node], nodes.data[node], start)
        elif node != batch.node[task - 1] and not engine.move(nodes.data[node]):
            loaded.load(nodes.y[node], nodes.data[node], loaded.remember(program, run, spare_cuts) or start)
        if task == 0 and start is not None and start.outgoing is not None:
            # The cuts have risen since. A solve without the new one would be wasted.
            value, cut, _, _ = cost_to_go.cuts_at(nodes.links, node, start.outgoing)
            if value > cost_to_go.floor:
                loaded.add(cut, optimality=True)
        run = _Task(program, cost_to_go, loaded, batch, task).solve(solutions)
    return solutions, (loaded.remember(program, run, spare_cuts) or start) if leaves_start else None


class _Loaded:
    """An engine, and the cuts that it holds."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._cuts: dict[bytes, FloatArray] = {}

    def load(self, y: FloatArray, data: FloatArray, start: WarmStart | None) -> None:
        self.engine.load(y, data)
        self._cuts = {}
        if start is not None:
            for row in start.cuts:
                self.add(row[1:], bool(row[0]))
            if start.basis is not None:
                self.engine.set_basis(start.basis)

    def add(self, cut: FloatArray, optimality: bool) -> bool:
        """A cut that the engine has already is violated only within the engine's tolerance, so adding it would loop."""
        row = np.append(float(optimality), cut)
        if (key := row.tobytes()) in self._cuts:
            return False
        self._cuts[key] = row
        self.engine.add_cut(cut, optimality)
        return True

    def remember(self, program: StageProgram, run: EngineResult, spare_cuts: int) -> WarmStart | None:
        """The engine must be loaded again after this."""
        if run.status != OPTIMAL:
            return None
        state = run.columns[program.outgoing]
        cuts = np.array(list(self._cuts.values())).reshape(-1, len(state) + 2)
        slack = cuts[:, 0] * run.cost_to_go - cuts[:, 1] - cuts[:, 2:] @ state
        is_kept = slack <= _TIGHT * (1 + np.abs(cuts[:, 1]))
        is_kept[max(len(cuts) - spare_cuts, 0) :] = True
        return WarmStart(cuts[is_kept], self.engine.basis(is_kept), state)


class _Task:
    def __init__(self, program: StageProgram, cost_to_go: CostToGo, loaded: _Loaded, batch: Batch, task: int) -> None:
        self._program, self._cost_to_go, self._task = program, cost_to_go, task
        self._loaded, self._engine = loaded, loaded.engine
        self._links, self._node, self._state = batch.nodes.links, int(batch.node[task]), batch.states[task]
        self._data = batch.nodes.data[self._node]
        self._known = np.nan if batch.known is None else batch.known[task]
        self._workers, self._runs = batch.workers, 0
        self._value_ahead = np.nan

    def solve(self, solutions: Solutions) -> EngineResult:
        """Write the answer, and return the run that gave it."""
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
            solutions.cost[task], solutions.cost_to_go[task] = run.objective - run.cost_to_go, self._value_ahead
        solutions.effort += self._runs * self._engine.effort
        return run._replace(status=status)

    def _find(self) -> tuple[int, EngineResult]:
        engine = self._engine
        engine.set_state(self._state)
        engine.bound_cost_to_go(self._cost_to_go.floor)
        run = self._tighten(exact=False)
        if run.status != UNBOUNDED:
            return run.status, run
        # The cuts that would stop the ray may not be in the engine yet. Solving within growing boxes finds them.
        trial, radius = None, self._cost_to_go.reach + np.abs(self._state).max(initial=0.0)
        while True:
            boxed = self._solve_in_box(radius)
            if boxed.status in (UNBOUNDED, FAILED):
                # A box too large for the solver says nothing new.
                return (UNBOUNDED, trial) if trial else (boxed.status, boxed)
            if boxed.status == OPTIMAL:
                trial = trial or boxed
                if self._value_ahead == -np.inf:
                    return UNBOUNDED, trial
                run = self._tighten(exact=False)
                if run.status != UNBOUNDED:
                    return run.status, run
            if radius > 100 * self._cost_to_go.farthest:
                return (UNBOUNDED, trial) if trial else (INFEASIBLE, boxed)
            radius *= 100.0

    def _solve_in_box(self, radius: float) -> EngineResult:
        engine, floor = self._engine, self._cost_to_go.floor
        value, cut, _, _ = self._cost_to_go.cuts_at(self._links, self._node, np.zeros(len(self._program.outgoing)))
        if value > -np.inf:
            self._loaded.add(cut, optimality=True)
        else:
            engine.bound_cost_to_go(max(floor, _STAND_IN_FLOOR))
        engine.set_box(radius)
        run = self._tighten(exact=True)
        engine.set_box(np.inf)
        engine.bound_cost_to_go(floor)
        return run

    def _tighten(self, exact: bool) -> EngineResult:
        while self._runs < _MOST_ROUNDS:
            run = self._engine.run(self._workers.should_stop)
            self._workers.check_deadline()
            self._runs += 1
            if run.status != OPTIMAL:
                return run
            state = run.columns[self._program.outgoing]
            value, cut, violation, feasibility_cut = self._cost_to_go.cuts_at(self._links, self._node, state)
            self._value_ahead = value
            if violation > 0 and self._loaded.add(feasibility_cut, optimality=False):
                continue
            allowed = VALUE_TOLERANCE * (1.0 + abs(run.cost_to_go) + abs(run.objective))
            if not exact and np.isfinite(self._known):
                allowed = max(allowed, (run.bound - self._known) * (1 / SUFFICIENT_GAIN - 1))
            if value - run.cost_to_go <= allowed or not self._loaded.add(cut, optimality=True):
                return run
        return EngineResult(FAILED)

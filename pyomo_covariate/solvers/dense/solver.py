"""The kernel behind the interface of a stage solve."""

from __future__ import annotations

import time
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.solvers.base import Batch, Solutions
from pyomo_covariate.solvers.dense.form import DenseForm
from pyomo_covariate.solvers.dense.kernel import EVALUATIONS, Ahead, Answers, Call, Tasks, solve_tasks
from pyomo_covariate.solvers.warm_start_order import WarmStartOrder, sequence_length

_SECONDS_PER_CALL = 0.1  # Python sees Ctrl-C and the deadline only between calls
_SECONDS_PER_THREAD = 6e-5  # less work than this is done before a helper has joined in
_NO_FLOATS, _NO_INTEGERS, _EXACT = np.zeros((0, 1)), np.zeros((0, 1), np.int32), np.zeros(0)


class DenseSolver:
    """Gives `OPTIMAL` or `INFEASIBLE` only with a proof that passed its check, and `FAILED` for all else."""

    def __init__(self, program: StageProgram, cost_to_go: CostToGo, warm_bytes: int) -> None:
        self._program, self._cost_to_go, self._warm_bytes = program, cost_to_go, warm_bytes
        self.form = DenseForm(program)
        self.effort = 1 + self.form.shape.width * self.form.shape.height // 1000  # of one evaluation of the cuts
        # A tableau holds the matrix, the costs and the cuts, so nodes can share one only if they agree in all three.
        is_shared = cost_to_go.samples == 1 and not (len(program.matrix.where) or len(program.cost.where))
        self.warm_start_order = WarmStartOrder() if is_shared and warm_bytes else None
        self._warm: tuple[Any, Any] | None = None
        self._workspaces: SimpleQueue[Any] = SimpleQueue()
        self._seconds_per_task = {True: 2e-5, False: 2e-5}  # warm and cold; it paces the calls and changes no answer

    def solve(self, batch: Batch) -> Solutions:
        shape, count = self.form.shape, len(batch.node)
        solutions = Solutions.failed(batch, len(shape.outgoing), shape.width)
        answers = Answers(*solutions.arrays)
        ahead = self.ahead(batch.nodes.links)
        if batch.warm and self.warm_start_order and count:
            order, sequence = self.warm_start_order.order(batch), sequence_length(count)
        else:
            order, sequence = batch.node.argsort(kind="stable") if batch.warm else np.arange(count), 0
        # Any other layout would have the kernel compiled again.
        states, data = np.ascontiguousarray(batch.states), np.ascontiguousarray(batch.nodes.data)
        known = _EXACT if batch.known is None else batch.known
        floats, integers = self.warm_tableaus(len(batch.nodes.data)) if batch.warm else (_NO_FLOATS, _NO_INTEGERS)
        done = evaluations = 0
        while done < count:
            batch.workers.check_deadline()
            pace, started = self._seconds_per_task[batch.warm], time.perf_counter()
            step = sequence * batch.workers.threads or 1  # a call takes whole sequences
            part = order[done : done + step * (1 + int(_SECONDS_PER_CALL / pace / step))]
            tasks = Tasks(part, batch.node, states, known, data, floats, integers, sequence, np.zeros(2, np.int64))
            threads = min(batch.workers.threads, 1 + int(len(part) * pace / _SECONDS_PER_THREAD))
            batch.workers.run_compiled(
                partial(self._work, Call(shape, self.form.varying, ahead, tasks, answers)), threads
            )
            self._seconds_per_task[batch.warm] = min((time.perf_counter() - started) * threads / len(part), 10 * pace)
            done, evaluations = done + len(part), evaluations + int(tasks.counters[EVALUATIONS])
        if sequence:
            floats[0], integers[0] = floats[1], integers[1]
        solutions.effort = 50 + evaluations * self.effort
        if batch.with_columns:
            solutions.columns = self.form.columns(solutions.columns, batch.states)
        return solutions

    def ahead(self, links: PackedTransitions) -> Ahead:
        cost_to_go = self._cost_to_go
        return Ahead(cost_to_go.optimality.cuts, cost_to_go.feasibility.cuts, cost_to_go.risk, links, cost_to_go.floor)

    def _work(self, call: Call, helpers: IntArray) -> None:
        try:
            workspace = self._workspaces.get_nowait()
        except Empty:
            workspace = self.form.workspace(self._cost_to_go.samples)
        solve_tasks(call, workspace, helpers)
        self._workspaces.put(workspace)

    def warm_tableaus(self, nodes: int) -> tuple[Any, Any]:
        if self._warm is None:
            floats, integers = self.form.tableau_sizes
            kept = 2 if self.warm_start_order else min(nodes, self._warm_bytes // (8 * floats + 4 * integers))
            self._warm = np.zeros((kept, floats)), np.zeros((kept, integers), np.int32)
        return self._warm

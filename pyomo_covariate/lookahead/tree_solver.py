"""Solving a scenario tree's program, with its cuts added as they are needed, and within a time limit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import highspy
import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.core.workers import OutOfTime, Workers
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.errors import ModelError
from pyomo_covariate.lookahead.tree_program import TreeProgram
from pyomo_covariate.native.compiling import clock
from pyomo_covariate.solvers.base import FAILED, OPTIMAL, UNBOUNDED, Batch, Engine, EngineResult, Nodes, Solutions
from pyomo_covariate.solvers.highs import HighsEngine
from pyomo_covariate.solvers.numerics.conditioning import FAR, big_m_entries, relaxed
from pyomo_covariate.solvers.quadratic import TangentEngine
from pyomo_covariate.solvers.selection import SolverChoice
from pyomo_covariate.solvers.stage import StageModel

# The sub-MIPs and restarts of HiGHS take a third of the time of a plan, and leave its answer as it is.
_OPTIONS = {"presolve": "on", "mip_allow_restart": False} | {
    f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost")
}
_NO_DATA = np.zeros((1, 0))
_NEGLIGIBLE = 1e-4  # of a stage's usual cost: what cuts may leave out, and the gap of a MIP for each stage
_NEGLIGIBLE_IN_MIP = 0.05  # since more cuts then take another MIP
_MOST_ROUNDS, _MOST_MIPS = 300, 10
_SHORT = 6  # stages; the end of a plan this short bears on its root, so it gets a second round and more MIPs
_STILL = 1e-7


class TreeSolver:
    """Cuts are gathered on the relaxation, which goes on from its last basis.

    That answers a plain linear plan. Any other goes on to a `StageModel`, which knows how to treat big-Ms and huge
    bounds, and checks its answer. `OutOfTime` is raised only if there is no feasible answer yet.
    """

    def __init__(self, tree: TreeProgram, state: FloatArray, deadline: float, workers: Workers) -> None:
        self._tree, self._state, self._deadline, self._workers = tree, state, deadline, workers
        self._program = tree.program
        self._cuts, self._gap, self._root_moves = tree.first_cuts(state), 0.0, 0
        (self._choice,) = SolverChoice(use_kernel=False).fitted([tree.program], [_NO_DATA])

    def solve(self, shares: bool, is_priced: bool) -> FloatArray | None:
        """The columns, or None if no plan is feasible."""
        tree, program = self._tree, self._tree.program
        is_plain = not (program.integer.any() or len(program.quadratic.base) or self._choice.conditioning.dropped)
        columns = self._solve_relaxation(is_priced and is_plain)
        if columns is not None and (is_plain or self._is_whole_already(columns)):
            return columns
        self._program = tree.with_fewer_integers(columns, shares)
        self._gap = 0.0 if columns is None else _NEGLIGIBLE * len(tree.span) * tree.usual_cost(columns)
        allowed = _NEGLIGIBLE_IN_MIP if program.integer.any() else _NEGLIGIBLE
        is_end_remote = columns is not None and not tree.is_averse and self._root_moves <= 1 and len(tree.span) > _SHORT
        best = None
        for _ in range(_MOST_MIPS if program.integer.any() else _MOST_ROUNDS):
            try:
                found = self._solve_checked(self._with_cuts(), self._state)
            except OutOfTime:
                if best is None:
                    raise
                break
            if found.status[0] == UNBOUNDED:
                raise ModelError(f"the plan from {program.label} is unbounded; bound the decisions")
            if found.status[0] != OPTIMAL:
                return None
            cuts, shortfall = tree.cuts_at(best := found.columns[0])
            if shortfall <= allowed * tree.usual_cost(best) or not cuts or clock() > self._deadline:
                break
            if is_end_remote and shortfall < np.inf:
                break
            self._cuts += cuts
        return best

    def slopes(self, columns: FloatArray, rows: Sequence[int]) -> FloatArray:
        """Of the plan's cost in the incoming state, and then in the right-hand sides of the rows. Integers are held."""
        program = self._with_cuts()
        held, shifts = np.flatnonzero(program.integer), len(program.column_names) + np.arange(len(rows))
        program = replace(
            program.relaxed().with_columns(["shift"] * len(rows), -np.inf, np.inf),
            matrix=program.matrix.followed_by(-np.ones(len(rows))),
            matrix_rows=np.append(program.matrix_rows, rows).astype(np.int64),
            matrix_columns=np.append(program.matrix_columns, shifts),
            incoming=np.concatenate([held, program.incoming, shifts]),
        )
        self._deadline = np.inf
        state = np.concatenate([columns[held].round(), self._state, np.zeros(len(rows))])
        return self._solve_checked(program, state).slope[0, len(held) :]

    def _is_whole_already(self, columns: FloatArray) -> bool:
        """As with whole demands and a plain balance of stock. A MIP would take twice as long to say so."""
        program, conditioning = self._tree.program, self._choice.conditioning
        if len(program.quadratic.base) or conditioning.dropped or len(big_m_entries(program, conditioning.far)):
            return False
        is_whole = (np.abs(columns - columns.round())[program.integer] < 1e-11).all()
        return bool(is_whole) and not self._tree.cuts_at(columns)[0]

    def _solve_relaxation(self, is_priced: bool) -> FloatArray | None:
        """None if it is infeasible or in trouble, which the checked solve then tells apart.

        Cuts at the far end of a long plan seldom reach its root, so the rounds end once that stays where it is. If
        the plan `is_priced`, they go on with the root held, for an exact cost-to-go.
        """
        tree, program = self._tree, relaxed(self._tree.program, self._choice.conditioning.far)
        program = self._choice.conditioning.apply(program)
        engine = TangentEngine(program) if len(program.quadratic.base) else _TimedEngine(program, self._deadline, 0.0)
        engine.load(_NO_DATA[0], _NO_DATA[0])
        engine.set_state(self._state)
        engine.bound_cost_to_go(0.0)
        cuts, columns, still, is_short = list(self._cuts), None, 0, len(tree.span) <= _SHORT
        may_end_early = isinstance(engine, _TimedEngine) and not tree.is_averse and not tree.has_feasibility_cuts
        for _ in range(_MOST_ROUNDS):
            for cut in cuts:
                engine.add_cut(cut, optimality=False)
            try:
                run, is_ray = _run_within_box(engine)
            except OutOfTime:
                if columns is None:
                    raise
                break
            if run.status != OPTIMAL:
                return None
            if columns is not None and not is_ray:
                has_moved = np.abs(run.columns[tree.root] - columns[tree.root]).max() > _STILL
                still, self._root_moves = 0 if has_moved else still + 1, self._root_moves + has_moved
            columns = None if is_ray else run.columns
            if may_end_early and still > is_short and columns is not None:
                if not is_priced:
                    break
                cast(_TimedEngine, engine).hold(columns[tree.root])
            cuts, shortfall = tree.cuts_at(run.columns)
            if not cuts or (not is_ray and shortfall <= _NEGLIGIBLE * tree.usual_cost(run.columns)):
                break
            self._cuts += cuts
        return columns

    def _with_cuts(self) -> StageProgram:
        program = self._program
        cuts = np.array(self._cuts).reshape(-1, 1 + len(program.outgoing))
        rows, places = np.nonzero(cuts[:, 1:])
        return replace(
            program,
            row_names=program.row_names + ("a cut",) * len(cuts),
            row_lower=program.row_lower.followed_by(np.full(len(cuts), -np.inf)),
            row_upper=program.row_upper.followed_by(-cuts[:, 0]),
            matrix=program.matrix.followed_by(cuts[rows, 1 + places]),
            matrix_rows=np.append(program.matrix_rows, len(program.row_names) + rows),
            matrix_columns=np.append(program.matrix_columns, program.outgoing[places]),
            outgoing=program.outgoing[:0],
        )

    def _solve_checked(self, program: StageProgram, state: FloatArray) -> Solutions:
        engine = None if len(program.quadratic.base) else partial(_TimedEngine, deadline=self._deadline, gap=self._gap)
        stage = StageModel(program, CostToGo.empty(1, 0, 0.0), replace(self._choice, outside_engine=engine))
        nodes = Nodes(_NO_DATA, _NO_DATA, PackedTransitions.to_one(1))
        return stage.solve(Batch(nodes, np.zeros(1, np.int64), state[None], self._workers, with_columns=True))


def _run_within_box(engine: Engine) -> tuple[EngineResult, bool]:
    """While the cuts so far fall without end, a far point on that ray shows which cut is missing."""
    if (run := engine.run()).status != UNBOUNDED:
        return run, False
    engine.set_box(FAR)
    run = engine.run()
    engine.set_box(np.inf)
    return run, True


class _TimedEngine(HighsEngine):
    """At the deadline, a MIP gives the best answer that it has."""

    def __init__(self, program: StageProgram, deadline: float, gap: float) -> None:
        super().__init__(program)
        self._deadline, self._options = deadline, self._options | _OPTIONS | {"mip_abs_gap": max(gap, 1e-9)}
        self._set_options(self._options)

    def hold(self, values: FloatArray) -> None:
        """The first columns."""
        self._highs.changeColsBounds(len(values), np.arange(len(values), dtype=np.int32), values, values)

    def run(self, should_stop: Callable[[], bool] = bool) -> EngineResult:
        if clock() > self._deadline:
            raise OutOfTime
        self._highs.setOptionValue("time_limit", self._highs.getRunTime() + self._deadline - clock())
        return super().run(should_stop)

    def _run_once(self) -> EngineResult:
        run, highs = super()._run_once(), self._highs
        if run.status != FAILED or highs.getModelStatus() != highspy.HighsModelStatus.kTimeLimit:
            return run
        if not self._is_mip or highs.getInfo().primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
            raise OutOfTime
        columns, objective = np.array(highs.getSolution().col_value), highs.getObjectiveValue()
        return EngineResult(
            OPTIMAL, objective, objective, columns[-1], columns[:-1], np.full(len(self._incoming), np.nan)
        )

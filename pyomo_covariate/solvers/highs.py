"""HiGHS as an engine, for linear and mixed-integer stages."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import highspy
import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.compiled_model import Coefficients, StageProgram
from pyomo_covariate.solvers.base import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED, Engine, EngineResult

_Status = highspy.HighsModelStatus
_VERDICTS = {
    _Status.kOptimal: OPTIMAL,
    _Status.kSolutionLimit: OPTIMAL,  # a MIP that stopped early still has a solution and a dual bound
    _Status.kInfeasible: INFEASIBLE,
    _Status.kUnbounded: UNBOUNDED,
    _Status.kUnboundedOrInfeasible: UNBOUNDED,
}
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "choose",
    "simplex_strategy": 1,
    "simplex_dual_edge_weight_strategy": 1,  # exact weights would take longer to set up than a warm solve takes
    "simplex_scale_strategy": 0,  # the program comes scaled
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "ipm_iteration_limit": 300,  # beside a huge number it can go on for ever
}
_MIP_OPTIONS = {
    "presolve": "choose",
    "mip_rel_gap": 1e-8,
    "mip_abs_gap": 1e-9,
    "mip_feasibility_tolerance": 1e-8,
    "mip_max_nodes": 100_000,
    # On a small MIP these take most of the time, and find nothing that branching would not.
    "mip_heuristic_run_feasibility_jump": False,
    "mip_detect_symmetry": False,
}
_LENIENT = {"primal_feasibility_tolerance": 1e-7, "mip_feasibility_tolerance": 1e-7}
# Each is tried from a cold start, in turn, on a run that gave no verdict.
_RETRIES: tuple[dict[str, Any], ...] = (
    {},
    {**_LENIENT, "simplex_scale_strategy": 2, "dual_feasibility_tolerance": 1e-7},
    {"presolve": "on", "simplex_scale_strategy": 4, "simplex_strategy": 4},
    {"solver": "ipm"},
)


def highs_model(program: StageProgram, data: FloatArray) -> highspy.Highs:
    """A silent HiGHS that holds the program's linear part, with its incoming columns free."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    _pass_linear_part(highs, program, data)
    return highs


def _pass_linear_part(highs: Any, program: StageProgram, data: FloatArray) -> None:
    highs.passModel(
        len(program.column_names),
        len(program.row_names),
        len(program.matrix.base),
        int(highspy.MatrixFormat.kColwise),
        int(highspy.ObjSense.kMinimize),
        float(program.offset.at(data)[0]),
        *(part.at(data) for part in (program.cost, program.lower, program.upper, program.row_lower, program.row_upper)),
        *by_column(program.matrix_rows, program.matrix_columns, program.matrix.at(data), len(program.column_names)),
        program.integer.astype(np.int32),
    )


def by_column(rows: IntArray, columns: IntArray, values: FloatArray, width: int) -> tuple[Any, Any, FloatArray]:
    order = np.argsort(columns * (rows.max(initial=0) + 1) + rows)
    return (
        np.searchsorted(columns[order], np.arange(width + 1)).astype(np.int32),
        rows[order].astype(np.int32),
        values[order],
    )


class Basis:
    """HiGHS's own object, or bytes for a pickle. Making one from the other is slow, so it waits until asked for."""

    def __init__(self, statuses: Any) -> None:
        self.statuses = statuses
        statuses.alien = False

    @cached_property
    def statuses(self) -> Any:
        kinds, statuses = [highspy.HighsBasisStatus(code) for code in range(5)], highspy.HighsBasis()
        statuses.col_status, statuses.row_status = ([kinds[code] for code in part] for part in self._codes)
        statuses.valid, statuses.alien = True, False
        return statuses

    @cached_property
    def _codes(self) -> tuple[bytes, bytes]:
        return bytes(map(int, self.statuses.col_status)), bytes(map(int, self.statuses.row_status))

    def __getstate__(self) -> dict[str, Any]:
        return {"_codes": self._codes}


class HighsEngine(Engine):
    def __init__(self, program: StageProgram) -> None:
        self._program = program.with_columns(["cost-to-go"], -np.inf, np.inf, cost=1.0)
        self._is_mip = bool(program.integer.any())
        self._takes_basis = not self._is_mip
        self.effort = (2000 if self._is_mip else 200) + len(program.matrix.base) // 2
        self._incoming, self._outgoing = program.incoming.astype(np.int32), program.outgoing.astype(np.int32)
        self._cost_to_go = len(program.column_names)
        self._in_cut = np.append(self._outgoing, np.int32(self._cost_to_go))
        self._options = _OPTIONS | (_MIP_OPTIONS if self._is_mip else {})
        self._highs = highspy.Highs()
        self._set_options(self._options)
        self._should_stop: Callable[[], bool] = bool
        if self._is_mip:  # one MIP may run for long, and Python sees Ctrl-C only when it is called back
            self._highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(self._should_stop()))

    def load(self, y: FloatArray, data: FloatArray) -> None:
        _pass_linear_part(self._highs, self._program, data)
        self._data = data

    def move(self, data: FloatArray) -> bool:
        program, highs = self._program, self._highs
        if not self._takes_basis or len(program.matrix.where):
            return False
        for change, at, lower, upper in self._moving_bounds:
            change(len(at), at, lower.at(data), upper.at(data))
        if len(program.cost.where):
            highs.changeColsCost(len(program.cost.where), program.cost.where, program.cost.varying(data))
        if len(program.offset.where):
            highs.changeObjectiveOffset(float(program.offset.varying(data)[0]))
        self._data = data
        return True

    @cached_property
    def _moving_bounds(self) -> list[tuple[Any, Any, Coefficients, Coefficients]]:
        program, highs, found = self._program, self._highs, []
        for change, lower, upper in (
            (highs.changeColsBounds, program.lower, program.upper),
            (highs.changeRowsBounds, program.row_lower, program.row_upper),  # type: ignore[attr-defined]
        ):
            if len(at := np.union1d(lower.where, upper.where)):
                found.append((change, at.astype(np.int32), lower.taken(at), upper.taken(at)))
        return found

    def basis(self, kept_cuts: BoolArray) -> Basis | None:
        if not self._takes_basis:
            return None
        if len(slack := len(self._program.row_names) + np.flatnonzero(~kept_cuts)):
            self._highs.deleteRows(len(slack), slack.astype(np.int32))
        basis = self._highs.getBasis()
        return Basis(basis) if basis.valid else None

    def set_basis(self, basis: Basis) -> None:
        self._highs.setBasis(basis.statuses)

    def set_state(self, state: FloatArray) -> None:
        self._highs.changeColsBounds(len(state), self._incoming, state, state)

    def bound_cost_to_go(self, lower: float) -> None:
        self._highs.changeColBounds(self._cost_to_go, lower, np.inf)

    def set_box(self, radius: float) -> None:
        lower, upper = (end.at(self._data)[self._outgoing] for end in (self._program.lower, self._program.upper))
        box = np.clip(-radius, lower, upper), np.clip(radius, lower, upper)
        self._highs.changeColsBounds(len(lower), self._outgoing, *box)

    def add_cut(self, cut: FloatArray, optimality: bool) -> None:
        self._highs.addRow(cut[0], np.inf, len(cut), self._in_cut, np.append(-cut[1:], float(optimality)))

    def run(self, should_stop: Callable[[], bool] = bool) -> EngineResult:
        self._should_stop = should_stop
        run = self._run_once()
        if run.status == INFEASIBLE:  # a state on the edge of the feasible ones is off it by round-off
            self._set_options(_LENIENT)
            run = self._run_once()
            self._set_options(self._options)
        if run.status == FAILED and not should_stop():
            for options in _RETRIES:
                self._highs.clearSolver()
                self._set_options(options)
                run = self._run_once()
                if run.status != FAILED:
                    break
            self._set_options(self._options)
        return run

    def _set_options(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def _run_once(self) -> EngineResult:
        highs = self._highs
        highs.run()
        status = _VERDICTS.get(highs.getModelStatus(), FAILED)
        if status != OPTIMAL:
            return EngineResult(status)
        solution, objective = highs.getSolution(), highs.getObjectiveValue()
        if not solution.value_valid or not np.isfinite(objective):
            return EngineResult(FAILED)
        columns = np.array(solution.col_value)
        if self._is_mip:
            bound, slope = min(highs.getInfo().mip_dual_bound, objective), np.full(len(self._incoming), np.nan)
        else:
            duals = solution.col_dual
            bound, slope = objective, np.array([duals[column] for column in self._program.incoming.tolist()])
        return EngineResult(OPTIMAL, bound, objective, columns[-1], columns[:-1], slope)

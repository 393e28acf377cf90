"""Deterministic plans over several stages at once, for values that are taken as known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import Coefficients, MultistageProgram, StageProgram
from pyomo_covariate.errors import ModelError
from pyomo_covariate.solvers.base import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED, Run
from pyomo_covariate.solvers.highs import HighsEngine
from pyomo_covariate.solvers.quadratic import QuadraticEngine, TangentEngine
from pyomo_covariate.solvers.scaling import find_units

_STACKED = "cost", "lower", "upper", "row_lower", "row_upper", "matrix", "quadratic"


class Planner:
    """Takes and gives the user's units, as a minimisation. `data` has a row for each stage of a plan, from `first`."""

    def __init__(self, program: MultistageProgram, typical_data: Sequence[FloatArray]) -> None:
        self._units = find_units(program, typical_data)
        self._stages = [self._units.scale(t, stage) for t, stage in enumerate(program.stages)]
        self._engines: dict[tuple[int, int], list[HighsEngine]] = {}

    def least_cost(self, state: FloatArray, data: Sequence[FloatArray]) -> float:
        """A proven bound on the cost of the best plan from stage 0. It is infinite if there is no plan."""
        run = self._solve(0, state, data)
        if run is None:
            return np.inf
        offsets = sum(stage.offset.at(row)[0] for stage, row in zip(self._stages, data, strict=True))
        return float((run.bound + offsets) * self._units.cost)

    def first_step(self, first: int, state: FloatArray, data: Sequence[FloatArray]) -> tuple[float, FloatArray] | None:
        """The cost and the outgoing state of the best plan's first stage, or None if there is no plan."""
        run = self._solve(first, state, data)
        if run is None:
            return None
        stage, row = self._stages[first], data[0]
        columns = run.columns[: len(stage.column_names)]
        columns = np.clip(np.where(stage.integer, columns.round(), columns), stage.lower.at(row), stage.upper.at(row))
        products = columns[stage.quadratic_first] * columns[stage.quadratic_second]
        cost = stage.offset.at(row)[0] + stage.cost.at(row) @ columns + stage.quadratic.at(row) @ products
        return float(cost * self._units.cost), columns[stage.outgoing] * self._units.states

    def _solve(self, first: int, state: FloatArray, data: Sequence[FloatArray]) -> Run | None:
        span = first, first + len(data)
        if span not in self._engines:
            plan = _stack(self._stages[slice(*span)], [len(row) for row in data])
            kinds = (QuadraticEngine, TangentEngine) if len(plan.quadratic.base) else (HighsEngine,)
            self._engines[span] = [kind(plan) for kind in kinds]
        for engine in self._engines[span]:
            engine.load(np.zeros(0), np.concatenate(data))
            engine.set_state(state / self._units.states)
            engine.bound_cost_to_go(0.0)
            if (run := engine.run()).status != FAILED:
                break
        if run.status not in (OPTIMAL, INFEASIBLE):
            problem = "is unbounded; bound the decisions" if run.status == UNBOUNDED else "could not be solved by HiGHS"
            raise ModelError(f"the deterministic plan from {self._stages[first].label} {problem}")
        return run if run.status == OPTIMAL else None


def _stack(stages: Sequence[StageProgram], data_sizes: Sequence[int]) -> StageProgram:
    """Consecutive stages as one program without their constant costs. Its data is theirs, side by side."""
    columns = _starts([len(stage.column_names) for stage in stages])
    rows, sources = _starts([len(stage.row_names) for stage in stages]), _starts(data_sizes)

    def shifted(name: str, starts: IntArray) -> IntArray:
        return np.concatenate([getattr(stage, name) + start for stage, start in zip(stages, starts, strict=True)])

    program = replace(
        stages[0],
        column_names=tuple(name for stage in stages for name in stage.column_names),
        row_names=tuple(name for stage in stages for name in stage.row_names),
        outgoing=stages[-1].outgoing + columns[-1],
        integer=np.concatenate([stage.integer for stage in stages]),
        is_decision=np.concatenate([stage.is_decision for stage in stages]),
        offset=Coefficients(np.zeros(1)),
        matrix_rows=shifted("matrix_rows", rows),
        matrix_columns=shifted("matrix_columns", columns),
        quadratic_first=shifted("quadratic_first", columns),
        quadratic_second=shifted("quadratic_second", columns),
        **{name: _joined([getattr(stage, name) for stage in stages], sources) for name in _STACKED},  # type: ignore[arg-type]
    )
    incoming = shifted("incoming", columns)[len(stages[0].incoming) :]
    for given, taken in zip(shifted("outgoing", columns).tolist(), incoming.tolist(), strict=False):
        program = program.with_row("link", {given: 1.0, taken: -1.0}, 0.0, 0.0)
    return program


def _joined(parts: Sequence[Coefficients], sources: IntArray) -> Coefficients:
    starts = _starts([len(part.base) for part in parts])
    return Coefficients(
        np.concatenate([part.base for part in parts]),
        np.concatenate([part.where + start for part, start in zip(parts, starts, strict=True)]),
        np.concatenate([part.source + start for part, start in zip(parts, sources, strict=True)]),
        np.concatenate([part.factor for part in parts]),
    )


def _starts(sizes: Sequence[int]) -> IntArray:
    return np.cumsum([0, *sizes[:-1]], dtype=np.int64)

"""Which solver gets a stage."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from pyomo_covariate.core.compiled_model import MultistageProgram, StageProgram
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.errors import ModelError
from pyomo_covariate.solvers.base import FAILED, Batch, Engine, Solutions, StageSolver
from pyomo_covariate.solvers.dense.solver import DenseSolver
from pyomo_covariate.solvers.enumeration import MOST_CHOICES, EnumeratingSolver, count_choices
from pyomo_covariate.solvers.highs import HighsEngine
from pyomo_covariate.solvers.lazy_cuts import LazyCutSolver
from pyomo_covariate.solvers.quadratic import QuadraticEngine, TangentEngine

LARGEST_TABLEAU = 80_000  # rows times columns; a little short of where HiGHS catches up in benchmarks/crossover.py
_ENGINE_BYTES, _ENGINE_BYTES_PER_ENTRY = 300_000, 500


@dataclass
class Tally:
    on_kernel: int = 0
    fell_back: int = 0


@dataclass(frozen=True)
class SolverChoice:
    """How the programs of one stage are solved."""

    use_kernel: bool = True
    outside_engine: Callable[[StageProgram], Engine] | None = None  # in place of HiGHS
    warm_bytes: int = 0  # the memory that warm starts may take
    tally: Tally = field(default_factory=Tally)

    def without_warm_starts(self) -> SolverChoice:
        return replace(self, warm_bytes=0)

    def make(self, program: StageProgram, future: CostToGo) -> StageSolver:
        if self.outside_engine is not None:
            engines = self._warm_engines(program)
            return LazyCutSolver(program, future, self.outside_engine, warm_engines=engines, thread_safe=False)
        if len(program.quadratic.base):
            tangents = self._highs(program, future, TangentEngine)
            return WithFallback(self._highs(program, future, QuadraticEngine), tangents, Tally())
        if self.use_kernel:
            height = len(program.row_names) + len(program.outgoing) + 2
            if program.integer.any():
                if count_choices(program) * max(height * len(program.column_names), 1000) <= 1000 * MOST_CHOICES:
                    return EnumeratingSolver(program, lambda fixed: self.make(fixed, future))
            elif height**2 <= LARGEST_TABLEAU:
                dense = DenseSolver(program, future, self.warm_bytes)
                if dense.form.shape.width * dense.form.shape.height <= LARGEST_TABLEAU:
                    return WithFallback(dense, self.without_warm_starts()._highs(program, future), self.tally)
        return self._highs(program, future)

    def _highs(self, program: StageProgram, future: CostToGo, engine: type[HighsEngine] = HighsEngine) -> StageSolver:
        return LazyCutSolver(program, future, engine, warm_engines=self._warm_engines(program), thread_safe=True)

    def _warm_engines(self, program: StageProgram) -> int:
        return self.warm_bytes // (_ENGINE_BYTES + _ENGINE_BYTES_PER_ENTRY * len(program.matrix.base))


@dataclass(frozen=True)
class WithFallback:
    first: StageSolver
    second: StageSolver
    tally: Tally

    def solve(self, batch: Batch) -> Solutions:
        solutions = self.first.solve(batch)
        self.tally.on_kernel += len(batch.node)
        if solutions.status.any():
            failed = solutions.status == FAILED
            if failed.any():
                self.tally.fell_back += int(failed.sum())
                solutions.overwrite(failed, self.second.solve(batch.only(failed)))
        return solutions


def refuse_integer_quadratic(program: MultistageProgram, other_remedy: str = "") -> None:
    for stage in program.stages:
        if stage.integer.any() and len(stage.quadratic.base):
            raise ModelError(
                f"{stage.label} has both integer variables and a quadratic objective, which HiGHS cannot solve. "
                f"Write a piecewise linear objective{other_remedy}"
            )

"""Which solver gets a stage."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import MultistageProgram, StageProgram
from pyomo_covariate.core.partition import Partition
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.errors import ModelError
from pyomo_covariate.solvers.base import FAILED, Batch, Engine, Solutions, SolverStatistics, StageSolver
from pyomo_covariate.solvers.branching.cost_to_go import PartitionedCostToGo
from pyomo_covariate.solvers.branching.search import BranchingSolver
from pyomo_covariate.solvers.dense.solver import DenseSolver
from pyomo_covariate.solvers.enumeration import MOST_CHOICES, EnumeratingSolver, count_choices
from pyomo_covariate.solvers.highs import HighsEngine
from pyomo_covariate.solvers.lazy_constraints import LazyConstraints, has_many_inequalities
from pyomo_covariate.solvers.lazy_cuts import LazyCutSolver
from pyomo_covariate.solvers.numerics.big_m import BigMSolver
from pyomo_covariate.solvers.numerics.conditioning import FAR, Conditioning, big_m_entries, condition
from pyomo_covariate.solvers.numerics.feasibility_check import smallest_number
from pyomo_covariate.solvers.numerics.scaling import RescaledEngine
from pyomo_covariate.solvers.quadratic import QuadraticEngine, TangentEngine

LARGEST_TABLEAU = 80_000  # rows times columns; a little short of where HiGHS catches up in benchmarks/crossover.py
_MOST_BRANCHED_CHOICES = 2**14
_FEW_INTEGERS, _MOST_BRANCHED_INTEGERS = 8, 24
_LEAST_BIG_M = 2.0**10


@dataclass(frozen=True)
class SolverChoice:
    """How the programs of one stage are solved."""

    use_kernel: bool = True
    outside_engine: Callable[[StageProgram], Engine] | None = None  # in place of HiGHS
    warm_bytes: int = 0  # the memory that warm starts may take
    keeps_engines: bool = True  # from one batch to the next
    has_lazy_constraints: bool = True
    statistics: SolverStatistics = field(default_factory=SolverStatistics)
    conditioning: Conditioning = field(default_factory=Conditioning)
    smallest_number: float = 1.0
    rescaling: tuple[float, float] | None = None  # on a second try, the units of quantities and of prices

    def without_warm_starts(self) -> SolverChoice:
        return replace(self, warm_bytes=0)

    def fitted(
        self,
        stages: Sequence[StageProgram],
        data: Sequence[FloatArray],
        far: float = FAR,
        highest_price: float = np.inf,
    ) -> list[SolverChoice]:
        """A choice for each of a model's scaled stages, that knows which of its numbers are huge and which small."""
        smallest = smallest_number(stages, data)
        return [
            replace(self, conditioning=own, smallest_number=smallest)
            for own in condition(stages, data, far, highest_price)
        ]

    def for_second_try(self, quantity: float, price: float) -> SolverChoice:
        conditioning = self.conditioning.with_every_limit()
        return replace(self, use_kernel=False, warm_bytes=0, conditioning=conditioning, rescaling=(quantity, price))

    def make(self, program: StageProgram, cost_to_go: CostToGo) -> StageSolver:
        # HiGHS can go wrong at an M that does enumeration no harm. After a wrong answer, any M is suspect.
        has_huge_ms = self.rescaling is not None or len(big_m_entries(program, self.conditioning.far)) > 0
        is_partitioned = isinstance(cost_to_go, PartitionedCostToGo)
        if not has_huge_ms and (self._has_few_choices(program, MOST_CHOICES) or self._branches(program, cost_to_go)):
            return self._make_plain(program, cost_to_go)
        big_ms = big_m_entries(program, _LEAST_BIG_M if self.rescaling is None else 1.0)
        if not len(big_ms):
            return self._make_plain(program, cost_to_go)
        inner = partial(self.without_warm_starts()._make_plain, cost_to_go=cost_to_go)
        relaxes = has_huge_ms and not is_partitioned and self._has_few_choices(program, _MOST_BRANCHED_CHOICES)
        return BigMSolver(program, big_ms, inner, far=self.conditioning.far, floor=cost_to_go.floor, relaxes=relaxes)

    def branches_on_kernel(self, program: StageProgram) -> bool:
        """Whether a search over cells would solve only small LPs."""
        is_small = _height(program) * max(_height(program), len(program.column_names)) <= LARGEST_TABLEAU / 4
        is_linear = self.outside_engine is None and not len(program.quadratic.base)
        return self.use_kernel and is_linear and is_small and int(program.integer.sum()) <= _MOST_BRANCHED_INTEGERS

    def _branches(self, program: StageProgram, cost_to_go: CostToGo) -> bool:
        """Without cells, it pays only for a few integers that have too many values to list."""
        is_small = isinstance(cost_to_go, PartitionedCostToGo) or int(program.integer.sum()) <= _FEW_INTEGERS
        return is_small and self.branches_on_kernel(program)

    def _make_plain(self, program: StageProgram, cost_to_go: CostToGo) -> StageSolver:
        if isinstance(cost_to_go, PartitionedCostToGo):
            inner = partial(self.without_warm_starts()._make_plain, cost_to_go=cost_to_go.by_cell)
            return BranchingSolver(program, cost_to_go, inner, self.branches_on_kernel(program))
        if self.outside_engine is not None:
            return self._on_engine(program, cost_to_go, self.outside_engine)
        if len(program.quadratic.base):
            tangents = self._on_engine(program, cost_to_go, TangentEngine)
            return WithFallback(self._on_engine(program, cost_to_go, QuadraticEngine), tangents, SolverStatistics())
        if not program.integer.any():
            make = partial(self._make_linear, cost_to_go=cost_to_go)
            is_lazy = self.warm_bytes and self.has_lazy_constraints and has_many_inequalities(program)
            return LazyConstraints(program, make) if is_lazy else make(program)
        if self._has_few_choices(program, MOST_CHOICES):
            return EnumeratingSolver(program, lambda fixed: self._make_linear(fixed, cost_to_go))
        highs = self._on_engine(program, cost_to_go, HighsEngine)
        if not self._branches(program, cost_to_go):
            return highs
        linear = partial(self.without_warm_starts()._make_linear, cost_to_go=cost_to_go)
        one_cell = PartitionedCostToGo.over(
            cost_to_go, Partition.whole(np.zeros((0, len(program.outgoing)))), cost_to_go
        )
        return WithFallback(BranchingSolver(program, one_cell, linear, True), highs, SolverStatistics())

    def _make_linear(self, program: StageProgram, cost_to_go: CostToGo) -> StageSolver:
        if self.use_kernel and _height(program) ** 2 <= LARGEST_TABLEAU:
            dense = DenseSolver(program, cost_to_go, self.warm_bytes)
            if dense.form.shape.width * dense.form.shape.height <= LARGEST_TABLEAU:
                highs = replace(self, warm_bytes=0, keeps_engines=False)._on_engine(program, cost_to_go, HighsEngine)
                return WithFallback(dense, highs, self.statistics)
        return self._on_engine(program, cost_to_go, HighsEngine)

    def _has_few_choices(self, program: StageProgram, most: int) -> bool:
        size = max(_height(program) * len(program.column_names), 1000)
        return self.use_kernel and count_choices(program) * size <= 1000 * most

    def _on_engine(
        self, program: StageProgram, cost_to_go: CostToGo, engine: Callable[[StageProgram], Engine]
    ) -> StageSolver:
        if self.rescaling is not None and not program.nonlinear:
            engine = partial(RescaledEngine, make_engine=engine, quantity=self.rescaling[0], price=self.rescaling[1])
        is_ours = self.outside_engine is None
        return LazyCutSolver(
            program,
            cost_to_go,
            engine,
            warm_bytes=self.warm_bytes,
            thread_safe=is_ours,
            statistics=self.statistics,
            keeps_engines=self.keeps_engines,
        )


def _height(program: StageProgram) -> int:
    return len(program.row_names) + len(program.outgoing) + 2


@dataclass(frozen=True)
class WithFallback:
    """The kernel, and HiGHS for the tasks whose answers it cannot prove."""

    first: StageSolver
    second: StageSolver
    statistics: SolverStatistics

    def solve(self, batch: Batch) -> Solutions:
        solutions = self.first.solve(batch)
        self.statistics.on_kernel += len(batch.node)
        if solutions.status.any():
            failed = solutions.status == FAILED
            if failed.any():
                self.statistics.fell_back += int(failed.sum())
                solutions.overwrite(failed, self.second.solve(batch.only(failed)))
        return solutions


def refuse_integer_quadratic(program: MultistageProgram, other_remedy: str = "") -> None:
    for stage in program.stages:
        if stage.integer.any() and len(stage.quadratic.base):
            raise ModelError(
                f"{stage.label} has both integer variables and a quadratic objective, which HiGHS cannot solve. "
                f"Write a piecewise linear objective{other_remedy}"
            )

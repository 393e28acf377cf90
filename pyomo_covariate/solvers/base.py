"""The interface of a stage solve."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.native.compiling import clock

OPTIMAL, INFEASIBLE, UNBOUNDED, FAILED = range(4)

# A solve that only feeds a cut may stop once it has this share of the most that the cut could gain.
SUFFICIENT_GAIN = 0.8
VALUE_TOLERANCE = 1e-9  # relative; how far the cost-to-go in the LP may stay under that of the cuts


@dataclass(frozen=True)
class Nodes:
    """Problems of one stage that differ in their uncertain values and in the weights of their children."""

    y: FloatArray
    data: FloatArray  # `StageProgram.evaluate(y)`
    links: PackedTransitions


@dataclass(frozen=True)
class Batch:
    """Task `i` solves node `node[i]` from the incoming state `states[i]`."""

    nodes: Nodes
    node: IntArray
    states: FloatArray
    workers: Workers
    # A warm solve starts from an earlier one, so only the training nodes may ask for it. A cold solve depends
    # on nothing that went before, and so settles ties alike in training, in use and after loading.
    warm: bool = False
    known: FloatArray | None = None  # what the cuts already say of each task, if the solve may stop early
    with_columns: bool = False

    def only(self, tasks: IntArray | BoolArray) -> Batch:
        known = None if self.known is None else self.known[tasks]
        return replace(self, node=self.node[tasks], states=self.states[tasks], known=known)


@dataclass
class Solutions:
    """By task. An unbounded task has only `outgoing`, a far state to try next; other numbers of no meaning are NaN."""

    status: IntArray
    value: FloatArray  # a proven lower bound on cost plus cost-to-go
    cost: FloatArray
    cost_to_go: FloatArray  # of the cuts, at the outgoing state
    slope: FloatArray  # of the value, in the incoming state; a MIP has none
    outgoing: FloatArray
    columns: FloatArray  # of width 0 unless the batch asks for them
    effort: int = 0  # roughly microseconds, but counted and not timed, so that runs repeat exactly

    @classmethod
    def failed(cls, batch: Batch, states: int, columns: int) -> Solutions:
        tasks, incoming = batch.states.shape
        numbers = np.full(tasks * (3 + incoming + states + columns * batch.with_columns), np.nan)  # one call is quicker
        first, second = tasks * (3 + incoming), tasks * (3 + incoming + states)
        return cls(
            status=np.full(tasks, FAILED),
            value=numbers[:tasks],
            cost=numbers[tasks : 2 * tasks],
            cost_to_go=numbers[2 * tasks : 3 * tasks],
            slope=numbers[3 * tasks : first].reshape(tasks, incoming),
            outgoing=numbers[first:second].reshape(tasks, states),
            columns=numbers[second:].reshape(tasks, columns * batch.with_columns),
        )

    @property
    def arrays(self) -> tuple[Any, ...]:
        return self.status, self.value, self.cost, self.cost_to_go, self.slope, self.outgoing, self.columns

    @property
    def has_state(self) -> BoolArray:
        return (self.status == OPTIMAL) | np.isfinite(self.outgoing).any(axis=1)

    def overwrite(self, tasks: IntArray | BoolArray, other: Solutions) -> None:
        for ours, theirs in zip(self.arrays, other.arrays, strict=True):
            ours[tasks] = theirs
        self.effort += other.effort


class StageSolver(Protocol):
    """Solves one `StageProgram` together with the cost-to-go of its `CostToGo`."""

    def solve(self, batch: Batch) -> Solutions: ...


class EngineResult(NamedTuple):
    """One answer of an `Engine`. Only `status` has a meaning unless it is `OPTIMAL`."""

    status: int
    bound: float = np.nan  # proven: the objective of a convex problem, the dual bound of a MIP
    objective: float = np.nan  # of `columns`, with the cost-to-go
    cost_to_go: float = np.nan
    columns: FloatArray = np.zeros(0)
    slope: FloatArray = np.zeros(0)  # of the objective in the incoming columns; NaN for a MIP


class Engine(Protocol):
    """An outside solver that holds one `StageProgram`, plus a cost-to-go variable of cost 1 and cuts on it."""

    effort: int  # of one run; see `Solutions.effort`

    def load(self, y: FloatArray, data: FloatArray) -> None:
        """Set the uncertain values, drop all cuts and any box, and forget all earlier runs."""

    def move(self, data: FloatArray) -> bool:
        """Take other uncertain values but keep all else, or tell that it cannot."""
        return False

    def basis(self, kept_cuts: BoolArray) -> Any:
        """Of the last run, without the other cuts, which were slack in it. None if the engine takes no basis."""
        return None

    def set_basis(self, basis: Any) -> None:
        """Start the next run from what `basis` gave, once the same cuts are added."""
        return

    def set_state(self, state: FloatArray) -> None:
        """Fix the incoming columns."""

    def bound_cost_to_go(self, lower: float) -> None:
        """It may be -inf."""

    def set_box(self, radius: float) -> None:
        """Keep each outgoing column within its own bounds and within `radius` of 0. Infinity removes the box."""

    def add_cut(self, cut: FloatArray, optimality: bool) -> None:
        """Require `cut[0] + cut[1:] . outgoing <= cost-to-go`, or `<= 0` for a feasibility cut."""

    def run(self, should_stop: Callable[[], bool] = bool) -> EngineResult:
        """Solve. A solver that cannot tell infeasible from unbounded says `UNBOUNDED`; one that stops, `FAILED`."""


@dataclass
class SolverStatistics:
    on_kernel: int = 0
    fell_back: int = 0
    on_engine: int = 0  # with those that fell back
    surcharged: int = 0  # cold answers that paid a capped penalty
    checking: float = 0.0  # seconds

    @contextmanager
    def timing_a_check(self) -> Iterator[None]:
        started = clock()
        try:
            yield
        finally:
            self.checking += clock() - started

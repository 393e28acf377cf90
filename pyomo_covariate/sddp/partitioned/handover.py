"""Which models get cells, and when linear cuts hand over to them."""

from __future__ import annotations

from collections.abc import Sequence

from pyomo_covariate.sddp.cuts.families import CutSchedule
from pyomo_covariate.sddp.cyclic.algorithm import CyclicSDDP
from pyomo_covariate.sddp.evaluation import Evaluation
from pyomo_covariate.sddp.finite.algorithm import FiniteSDDP
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.partitioned.algorithm import PartitionedSDDP
from pyomo_covariate.sddp.partitioned.geometry import find_directions
from pyomo_covariate.sddp.stopping import Stopping, Verdict

MOST_DIRECTIONS = 6
_FIRST_LOOK = 200_000  # the effort
_SLOW_RISE = 0.2  # of the gap, over the later half of the work


def wants_cells(graph: Graph, cuts: Sequence[str] | None) -> bool:
    """Whether the choice of cuts is ours, and no linear ones could close the gap."""
    return cuts is None and not CutSchedule(graph, None).can_close_gap


def obstacle_to_cells(graph: Graph) -> str | None:
    """Why there would be too many cells, or too slow a search of them."""
    approximation = graph.approximation
    directions = max(len(find_directions(approximation, t)) for t in graph.order.leading)
    if directions > MOST_DIRECTIONS:
        return f"its {directions} states are too many to split into cells, which takes at most {MOST_DIRECTIONS}"
    if approximation.formulation.solver is not None:
        return "only the default solver splits the states into cells"
    for stage in approximation.stages:
        if not stage.choice.branches_on_kernel(stage.program):
            return f"{stage.program.label} is quadratic, or has too many rows or integers, to be solved cell by cell"
    return None


class LinearThenPartitioned:
    """Benders cuts are far cheaper than cells, so they go first, until their bound creeps under an open gap."""

    def __init__(self, graph: Graph, stopping: Stopping, seed: int) -> None:
        self._graph, self._stopping, self._seed = graph, stopping, seed
        self._linear = (CyclicSDDP if graph.order.repeats else FiniteSDDP)(graph, stopping, seed, ["benders"])
        self._cells: PartitionedSDDP | None = None
        self._bounds: list[tuple[int, float]] = []  # with the effort
        self._next_look = _FIRST_LOOK

    @property
    def is_exact(self) -> bool:
        return (self._cells if self._cells and self._graph.partitioned else self._linear).is_exact

    @property
    def tolerance(self) -> float:
        return (self._cells or self._linear).tolerance

    def iterate(self, is_last: bool) -> float:
        bound = (self._cells or self._linear).iterate(is_last)
        self._bounds.append((self._graph.effort, bound))
        return bound

    def judge(self, is_last: bool) -> Verdict:
        if self._cells:
            return self._cells.judge(is_last)
        verdict, (effort, bound) = self._linear.judge(is_last), self._bounds[-1]
        is_open = verdict.status == "gap_open"
        if verdict.pays_penalty or not (is_open or (not verdict.status and effort >= self._next_look)):
            return verdict
        self._next_look, measured = 3 * effort // 2, verdict.measured or self._linear.glance()
        if is_open or self._creeps(measured):
            self._cells = PartitionedSDDP(self._graph, self._stopping, self._seed, measured.against(bound))
        return verdict._replace(status=None)

    def _creeps(self, measured: Evaluation) -> bool:
        effort, bound = self._bounds[-1]
        earlier = max((own for spent, own in self._bounds if spent <= effort / 2), default=self._bounds[0][1])
        is_open = len(self._bounds) > 2 and measured.relative(measured.excess) > self.tolerance
        return is_open and bound - earlier <= _SLOW_RISE * measured.excess

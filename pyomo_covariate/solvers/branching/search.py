"""Branch and bound over the cells of the cost-to-go and the stage's integers, for all tasks of a batch in step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.solvers.base import FAILED, INFEASIBLE, OPTIMAL, Batch, Nodes, Solutions, StageSolver
from pyomo_covariate.solvers.branching.cost_to_go import PartitionedCostToGo

_FEW_TASKS, _TASKS_AT_ONCE = 8, 4096
_MOST_BRANCHES = 20_000  # of one task; it then counts as failed, and goes to a MIP solver
_STRIDE = 24  # cells that a decision tries at once, since a round of one task costs as much as a hundred LPs
_TIE, _WHOLE = 1e-9, 1e-7
_UNKNOWN_SIZE = 1e4  # of a coefficient that comes from the data
_ROUND_EFFORT, _BRANCH_EFFORT = 200, 1


class _Branches(NamedTuple):
    tasks: IntArray
    cells: IntArray
    lowest: FloatArray  # of each integer column
    highest: FloatArray
    values: FloatArray  # of the relaxation
    columns: IntArray  # the integer to branch on next, or -1
    floors: FloatArray  # of that integer's value

    def only(self, which: IntArray | BoolArray) -> _Branches:
        return _Branches(*(part[which] for part in self))  # type: ignore[arg-type]

    def joined(self, other: _Branches) -> _Branches:
        return _Branches(*map(np.concatenate, zip(self, other, strict=True)))  # type: ignore[arg-type]


def with_cell_rows(program: StageProgram, columns: IntArray, directions: FloatArray, source: int) -> StageProgram:
    """Holds `directions @ columns` within lower and then upper ends, which stand in the data from `source` on."""
    rows = len(program.row_names) + np.arange(len(directions))
    for direction in directions:
        terms = dict(zip(columns[direction != 0].tolist(), direction[direction != 0].tolist(), strict=True))
        program = program.with_row("the edges of a cell", terms, 0.0, 0.0)
    lower, upper = source + np.arange(2 * len(rows)).reshape(2, -1)
    return replace(
        program, row_lower=program.row_lower.from_data(rows, lower), row_upper=program.row_upper.from_data(rows, upper)
    )


class BranchingSolver:
    """Best first. A cell's cuts lie under those of its halves, so its value bounds theirs.

    If its LPs are cheap, it branches on the integers itself. Otherwise it leaves them to what `make_solver` gives. A
    task's search depends on no other task. The slope is that of the best branch, and bounds nothing.
    """

    def __init__(
        self,
        program: StageProgram,
        cost_to_go: PartitionedCostToGo,
        make_solver: Callable[[StageProgram], StageSolver],
        is_cheap: bool,
    ) -> None:
        self._program, self._cost_to_go, self._make_solver = program, cost_to_go, make_solver
        self._columns = columns = np.flatnonzero(program.integer & is_cheap)
        self.is_cheap, self._partition = is_cheap, cost_to_go.partition
        largest = np.ones(len(program.column_names))
        np.maximum.at(
            largest,
            program.matrix_columns,
            np.abs(program.matrix.overwritten(program.matrix.where, _UNKNOWN_SIZE).base),
        )
        self._tolerances = _WHOLE / largest[columns]
        self._ends = program.lower.taken(columns), program.upper.taken(columns)
        self._solvers: dict[int, StageSolver] = {}

    def solve(self, batch: Batch, cells: IntArray | None = None) -> Solutions:
        """Given `cells`, each task must pass on a state in its own."""
        program, total = self._program, len(batch.node)
        if cells is None and total > _FEW_TASKS and batch.states.size:  # where the states are few, paths often meet
            tasks = np.ascontiguousarray(np.column_stack([batch.node, batch.states]))
            _, first, copies = np.unique(tasks.view(f"V{tasks[0].nbytes}"), return_index=True, return_inverse=True)
            if len(first) < total:
                found = self.solve(batch.only(first))
                return Solutions(*(part[copies.ravel()] for part in found.arrays), found.effort + total)  # type: ignore
        solutions = Solutions.failed(replace(batch, with_columns=True), len(program.outgoing), len(program.integer))
        for start in range(0, total, _TASKS_AT_ONCE):
            tasks = np.arange(start, min(start + _TASKS_AT_ONCE, total))
            self._search(batch, tasks, 0 * tasks if cells is None else cells[tasks], solutions)
        is_whole = program.integer[program.outgoing]
        solutions.outgoing[:, is_whole] = np.round(solutions.outgoing[:, is_whole]) + 0.0
        solutions.columns[:, self._columns] = np.round(solutions.columns[:, self._columns]) + 0.0
        return solutions if batch.with_columns else replace(solutions, columns=solutions.columns[:, :0])

    def _search(self, batch: Batch, tasks: IntArray, cells: IntArray, best: Solutions) -> None:
        data, is_wide = batch.nodes.data[batch.node[tasks]], self.is_cheap and (not batch.warm or len(tasks) <= _STRIDE)
        lowest, highest = np.ceil(self._ends[0].at(data) - _TIE), np.floor(self._ends[1].at(data) + _TIE)
        zeros, best.status[tasks] = np.zeros(len(tasks)), INFEASIBLE
        new = _Branches(tasks, cells, lowest, highest, zeros, np.full(len(tasks), -1), zeros)
        new = new.only(np.flatnonzero((lowest <= highest).all(axis=1)))
        new, waiting = self._branched(new, is_wide) if is_wide else new, new.only(tasks[:0])
        ceilings, spent = np.full(len(batch.node), np.inf), np.zeros(len(batch.node), np.int64)
        for step in count():
            if not len(new.tasks):
                return
            new, found = self._solved(batch, new)
            best.effort += found.effort + _ROUND_EFFORT + _BRANCH_EFFORT * len(new.tasks)
            is_final = (new.columns < 0) & (self._partition.halves[new.cells] < 0)
            better = np.flatnonzero(is_final & (new.values < ceilings[new.tasks]))
            if len(better):
                better = better[ranks_within(new.tasks[better], new.values[better]) == 0]
                for ours, theirs in zip(best.arrays, found.arrays, strict=True):
                    ours[new.tasks[better]] = theirs[better]
                ceilings[new.tasks[better]] = new.values[better] - _TIE * (1 + np.abs(new.values[better]))
            spent += np.bincount(new.tasks, minlength=len(spent))
            best.status[spent > _MOST_BRANCHES], ceilings[spent > _MOST_BRANCHES] = FAILED, -np.inf
            waiting = waiting.joined(new.only(~is_final))
            waiting = waiting.only(waiting.values < ceilings[waiting.tasks])
            if not len(waiting.tasks):
                return
            width = 4 << min(step, 8) if is_wide else 1 << min(step // 6, 8) if self.is_cheap else 1
            is_next = ranks_within(waiting.tasks, waiting.values) < width
            new, waiting = self._branched(waiting.only(is_next), is_wide), waiting.only(~is_next)

    def _solved(self, batch: Batch, branches: _Branches) -> tuple[_Branches, Solutions]:
        nodes, own, cells, cost_to_go = batch.nodes, batch.node[branches.tasks], branches.cells, self._cost_to_go
        offsets = cost_to_go.offsets_of(nodes.links, own)
        edges = self._partition.lower[cells] - offsets, self._partition.upper[cells] - offsets
        data = np.concatenate([nodes.data[own], *edges, branches.lowest, branches.highest], axis=1)
        given = Nodes(nodes.y[own], data, cost_to_go.links_in(cells, nodes.links, own))
        relaxed = Batch(given, np.arange(len(own)), batch.states[branches.tasks], batch.workers, with_columns=True)
        found = self._solver(nodes.data.shape[1]).solve(relaxed)
        is_optimal = found.status == OPTIMAL
        values = np.where(is_optimal, found.value, np.where(found.status == INFEASIBLE, np.inf, -np.inf))
        if not len(self._columns):
            return branches._replace(values=values), found
        levels = found.columns[:, self._columns].clip(branches.lowest, branches.highest)
        fractions = np.abs(levels - np.round(levels)) - self._tolerances
        columns = fractions.argmax(axis=1)
        at = np.arange(len(own)), columns
        columns = np.where(is_optimal & (fractions[at] > 0), columns, -1)
        return branches._replace(values=values, columns=columns, floors=np.floor(levels[at])), found

    def _branched(self, branches: _Branches, is_wide: bool) -> _Branches:
        """On a fractional integer, or else on the cell. A wide search does both at once."""
        is_fractional = branches.columns >= 0
        new = branches.only(np.flatnonzero(is_fractional).repeat(2))
        down = np.arange(0, len(new.tasks), 2)
        new.highest[down, new.columns[down]] = new.floors[down]
        new.lowest[down + 1, new.columns[down]] = new.floors[down] + 1
        if is_wide:
            new = new.joined(branches.only(~is_fractional))
            parents, cells, _ = self._strides.edges(new.cells)
            return new.only(parents)._replace(cells=cells)
        halved = branches.only(np.flatnonzero(~is_fractional).repeat(2))
        return new.joined(
            halved._replace(cells=self._partition.halves[halved.cells] + np.arange(len(halved.cells)) % 2)
        )

    @cached_property
    def _strides(self) -> PackedTransitions:
        """From each cell to some cells, a few levels down, that make it up."""
        halves, rows = self._partition.halves.tolist(), []
        for cell in range(len(halves)):
            leaves, others = list[int](), [cell]
            while others and len(leaves) + len(others) < _STRIDE:
                if halves[first := others.pop(0)] < 0:
                    leaves.append(first)
                else:
                    others += [halves[first], halves[first] + 1]
            rows.append(leaves + others)
        start, cells = np.cumsum([0, *map(len, rows)]), np.concatenate(rows)
        return PackedTransitions(np.arange(len(rows)), start, cells, np.ones(len(cells)))

    def _solver(self, width: int) -> StageSolver:
        """For nodes with so many data of their own."""
        if width not in self._solvers:
            directions, columns = self._partition.directions, self._columns
            program = with_cell_rows(self._program, self._program.outgoing, directions, width)
            lowest, highest = width + 2 * len(directions) + np.arange(2 * len(columns)).reshape(2, -1)
            integer = program.integer.copy()
            integer[columns] = False
            lower, upper = program.lower.from_data(columns, lowest), program.upper.from_data(columns, highest)
            self._solvers[width] = self._make_solver(replace(program, integer=integer, lower=lower, upper=upper))
        return self._solvers[width]


def ranks_within(groups: IntArray, values: FloatArray) -> IntArray:
    """Of each value within its group, from the least. Of equal values, the earlier comes first."""
    order = np.lexsort((values, groups))
    ranks, ordered = np.empty(len(order), np.int64), groups[order]
    ranks[order] = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    return ranks

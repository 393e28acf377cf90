"""Deciding one stage when its order is to bring its level to a target."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.compiled_model import Coefficients, StageProgram
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.errors import ModelError
from pyomo_covariate.solvers.base import OPTIMAL, UNBOUNDED, Batch, Nodes, Solutions
from pyomo_covariate.solvers.conflicts import conflict, runaway_columns
from pyomo_covariate.solvers.numerics.scaling import Units, find_units
from pyomo_covariate.solvers.selection import SolverChoice
from pyomo_covariate.solvers.stage import StageModel

_UNLIMITED = 1e6  # in scaled units; an order that can grow this far counts as having no limit
_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class Lever:
    """A stage's order and level, by column and in the user's units."""

    order: int | None  # None where the stage cannot order
    terms: Mapping[int, float]
    constant: float


@dataclass(frozen=True)
class Orders:
    """Decisions by task, in the user's units. The numbers of an infeasible task are NaN."""

    feasible: BoolArray
    cost: FloatArray
    level: FloatArray
    outgoing: FloatArray
    columns: FloatArray


def ordering_stages(problem: Problem, levers: Sequence[Lever]) -> list[OrderingStage]:
    """The last stage has no lever: nothing follows it, so its cheapest decision is the best."""
    units = find_units(problem.program, problem.data)
    programs = [units.scale(t, stage) for t, stage in enumerate(problem.program.stages)]
    none_ahead = CostToGo.empty(1, len(units.states), 0.0)
    stages = zip(programs, SolverChoice().fitted(programs, problem.data), [*levers, Lever(None, {}, 0.0)], strict=True)
    return [
        OrderingStage(problem, t, lever, units, StageModel(program, none_ahead, choice))
        for t, (program, choice, lever) in enumerate(stages)
    ]


class OrderingStage:
    """Takes the cheapest decision that brings the level to the target, or as near as the order can move it.

    How far that is shows in the cheapest decision with the order at its limit. So a costly decision that also moves
    the level, such as a rush delivery, is never taken only because the order has run out.
    """

    def __init__(self, problem: Problem, t: int, lever: Lever, units: Units, cheapest: StageModel) -> None:
        self._problem, self._t, self.lever, self._units = problem, t, lever, units
        self._cheapest, program = cheapest, cheapest.program
        self._width = len(program.column_names)
        terms = {column: factor * units.columns[t][column] for column, factor in lever.terms.items()}
        self.level_unit = float(2 ** np.round(np.log2(max(map(abs, terms.values()), default=1.0))))
        terms = {column: factor / self.level_unit for column, factor in terms.items()}
        self._level = np.zeros(self._width)
        self._level[list(terms)] = list(terms.values())
        if lever.order is not None:
            variant = self._cheapest.variant
            self._at_order = variant(_compared(program, {lever.order: 1.0}, 0.0, 0.0))
            self._limit = {way: variant(_pushing(program, lever.order, way)) for way in (1, -1)}
            self._reaching = {
                1: variant(_compared(program, terms, 0.0, np.inf)),
                -1: variant(_compared(program, terms, -np.inf, 0.0)),
            }

    def decide(
        self, y: FloatArray, node: IntArray, states: FloatArray, targets: FloatArray, workers: Workers
    ) -> Orders:
        """Situation `i` has `y[node[i]]` and `states[i]`. Each target in its row is a task; NaN is no target."""
        batch = self._batch(y, node, states, workers)
        cheapest = self._solve(self._cheapest, batch)
        if (cheapest.status == UNBOUNDED).any():
            raise self._unbounded(batch, int((cheapest.status == UNBOUNDED).argmax()))
        owner = np.repeat(np.arange(len(node)), targets.shape[1])
        cost, columns = cheapest.cost[owner], cheapest.columns[owner]
        goals = (targets.ravel() - self.lever.constant) / self.level_unit
        levels = (cheapest.columns @ self._level)[owner]
        for way in (1, -1) if self.lever.order is not None else ():
            tasks = np.flatnonzero(_is_beyond(goals, levels, way))
            situations, which = np.unique(owner[tasks], return_inverse=True)
            farthest = self._farthest_levels(batch.only(situations), cheapest.columns[situations], way)[which]
            reached = way * np.minimum(way * goals[tasks], way * farthest)
            moves = _is_beyond(reached, levels[tasks], way)
            tasks, reached = tasks[moves], reached[moves]
            is_new = np.ones(len(tasks), bool)  # all targets out of reach lead to one decision
            is_new[1:] = (np.diff(owner[tasks]) != 0) | (np.diff(reached) != 0)
            found = self._solve(self._reaching[way], batch.only(owner[tasks[is_new]]), reached[is_new])
            which = np.cumsum(is_new) - 1
            solved = found.status[which] == OPTIMAL
            cost[tasks[solved]], columns[tasks[solved]] = found.cost[which[solved]], found.columns[which[solved]]
        level = columns @ self._level * self.level_unit + self.lever.constant
        columns = columns * self._units.columns[self._t]
        outgoing = columns[:, self._cheapest.program.outgoing]
        return Orders(cheapest.status[owner] == OPTIMAL, cost * self._units.cost, level, outgoing, columns)

    def nearest_states(self, y: FloatArray, node: IntArray, states: FloatArray) -> FloatArray:
        """The nearest incoming states that the relaxed stage can go on from; the same where there is none."""
        nearest = self._cheapest.distances(self._batch(y, node, states, Workers())).nearest * self._units.states
        return np.where(np.isnan(nearest), states, nearest)

    def conflict(self, y: FloatArray, state: FloatArray) -> str:
        data = self._problem.data_of(self._t, y[None])[0]
        return f"no decision satisfies {conflict(self._cheapest.program, data, state / self._units.states)}"

    def _farthest_levels(self, batch: Batch, cheapest: FloatArray, way: int) -> FloatArray:
        levels, pending = cheapest @ self._level, np.arange(len(cheapest))
        order = self.lever.order
        # The relaxation's limit is far quicker to find, and is the true one whenever the integer stage allows it.
        for limit in dict.fromkeys([self._limit[way].relaxation, self._limit[way]]):
            orders = self._solve(limit, batch.only(pending)).columns[:, order]
            has_room = _is_beyond(orders, cheapest[pending, order], way)
            pending = pending[has_room]
            found = self._solve(self._at_order, batch.only(pending), orders[has_room])
            solved = found.status == OPTIMAL
            reached = found.columns[solved] @ self._level
            is_unlimited = (way * orders[has_room][solved] > _UNLIMITED / 2) & (way * reached > _UNLIMITED**0.5)
            levels[pending[solved]] = np.where(is_unlimited, way * np.inf, reached)
            pending = pending[~solved]
        return levels

    def _batch(self, y: FloatArray, node: IntArray, states: FloatArray, workers: Workers) -> Batch:
        nodes = Nodes(y, self._problem.data_of(self._t, y), PackedTransitions.to_one(len(y)))
        return Batch(nodes, node, np.ascontiguousarray(states / self._units.states), workers, with_columns=True)

    def _solve(self, stage: StageModel, batch: Batch, given: FloatArray | None = None) -> Solutions:
        if not len(batch.node):
            return Solutions.failed(batch, len(stage.program.outgoing), self._width)
        if given is not None:
            batch = replace(batch, states=np.column_stack([batch.states, given]))
        solutions = stage.solve(batch)
        solutions.columns = solutions.columns[:, : self._width]
        solutions.columns[solutions.status != OPTIMAL] = np.nan
        return solutions

    def _unbounded(self, batch: Batch, task: int) -> ModelError:
        node, state = batch.node[task], batch.states[task]
        names = runaway_columns(self._cheapest.program, batch.nodes.data[node], state, np.full(len(state), np.nan))
        return ModelError(
            f"{self._problem.describe(self._t, batch.nodes.y[node], state * self._units.states)}: the stage's own "
            f"objective improves without end along {names}. A basestock policy sets all but the order by that "
            "objective alone, so add a bound, or use covariate.sddp"
        )


def _is_beyond(values: FloatArray, marks: FloatArray, way: int) -> BoolArray:
    return way * (values - marks) > _ROUND_OFF * (1 + np.abs(marks))


def _compared(program: StageProgram, terms: Mapping[int, float], lower: float, upper: float) -> StageProgram:
    """With one more incoming number, and a row that bounds the terms less that number."""
    given = len(program.column_names)
    program = program.with_columns(["target"], -np.inf, np.inf).with_row("target", {**terms, given: -1}, lower, upper)
    return replace(program, incoming=np.append(program.incoming, given))


def _pushing(program: StageProgram, order: int, way: int) -> StageProgram:
    cost = np.zeros(len(program.column_names))
    cost[order] = -way
    program = replace(program.without_cost(), cost=Coefficients(cost))
    return program.with_row("limit", {order: way}, -np.inf, _UNLIMITED)

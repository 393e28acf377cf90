"""The Lagrangian dual of a stage's incoming state, by a level bundle method."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import highspy
import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.cuts.links import Links
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.solvers.base import OPTIMAL, Batch, Nodes
from pyomo_covariate.solvers.conflicts import is_solved

_MOST_STEPS = 60
_TOLERANCE = 1e-8
_LEVEL = 0.7  # of the way from the best value so far to the model's highest


class DualPoints(NamedTuple):
    value: FloatArray  # of the dual function, from the MIP's dual bound, so a cut from it is always valid
    attained: FloatArray  # by the MIP's solution, whose plane lies over the dual function
    gradient: FloatArray


class PricedStage:
    """The stage when it may buy any incoming state that the stage before could pass on, at given prices."""

    def __init__(self, graph: Graph, t: int) -> None:
        stage, before = graph.approximation.stages[t], graph.approximation.stages[t - 1].program
        program, (lowest, highest) = stage.program, graph.approximation.boxes[t]
        self._graph, self._copies = graph, len(program.column_names) + np.arange(len(program.incoming))
        for own, low, high, is_integer in zip(
            program.incoming, lowest, highest, before.integer[before.outgoing], strict=True
        ):
            name = f"copy of {program.column_names[own]}"
            program = program.with_columns([name], low, high, integer=bool(is_integer))
            program = program.with_row(name, {int(own): 1.0, len(program.column_names) - 1: -1.0}, 0.0, 0.0)
        prices = graph.nodes[t].data.shape[1] + np.arange(len(self._copies))  # they follow each node's own data
        cost = replace(
            program.cost,
            where=np.append(program.cost.where, self._copies),
            source=np.append(program.cost.source, prices),
            factor=np.append(program.cost.factor, -np.ones(len(prices))),
        )
        self._stage = stage.variant(replace(program, cost=cost, incoming=program.incoming[:0]))

    def solve(self, batch: Batch, prices: FloatArray) -> DualPoints:
        """NaN where the prices make the stage unbounded."""
        own, node = batch.nodes, batch.node
        nodes = Nodes(own.y[node], np.hstack([own.data[node], prices]), Links(own.links.row_of[node], *own.links[1:]))
        priced = Batch(nodes, np.arange(len(node)), np.zeros((len(node), 0)), batch.workers, with_columns=True)
        found = self._stage.solver.solve(priced)
        self._graph.effort += found.effort
        paid = np.where(found.status == OPTIMAL, (prices * batch.states).sum(axis=1), np.nan)
        gradient = batch.states - found.columns[:, self._copies]
        return DualPoints(found.value + paid, found.cost + found.cost_to_go + paid, gradient)


def solve_duals(
    stage: PricedStage, batch: Batch, values: FloatArray, slopes: FloatArray, ceilings: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Improve valid cuts, all tasks in step. No dual passes its `ceiling`, the stage's cost at the trial state."""
    known = np.full(len(values), -np.inf) if batch.known is None else batch.known
    bundles = {
        task: _Bundle(values[task], slopes[task], ceilings[task], known[task])
        for task in np.flatnonzero(ceilings - np.maximum(values, known) > _TOLERANCE * (1 + np.abs(ceilings))).tolist()
    }
    values, slopes, active = values.copy(), slopes.copy(), list(bundles)
    for _ in range(_MOST_STEPS):
        if not active:
            break
        points = stage.solve(batch.only(np.array(active)), np.array([bundles[task].prices for task in active]))
        active = [task for task, *point in zip(active, *points, strict=True) if bundles[task].step(*point)]
    for task, bundle in bundles.items():
        values[task], slopes[task] = bundle.best_value, bundle.best_prices
    return values, slopes


class _Bundle:
    """Planes over one dual function. The next prices are the nearest to the best at which all planes reach a level."""

    def __init__(self, value: float, prices: FloatArray, ceiling: float, known: float) -> None:
        self.best_value, self.best_prices, self.prices = value, prices, prices
        self._first_value, self._ceiling, self._known = value, ceiling, known
        self._planes: list[tuple[float, FloatArray]] = []
        self._retreats = 0

    def step(self, value: float, attained: float, gradient: FloatArray) -> bool:
        """Take in the dual at `prices`, choose new ones, and tell whether to go on."""
        if np.isnan(value):  # outside the dual's domain, which only an unbounded state makes possible
            self.prices, self._retreats = (self.prices + self.best_prices) / 2, self._retreats + 1
            return bool(self._planes) and self._retreats < 4
        if value > self.best_value:
            self.best_value, self.best_prices = value, self.prices
        self._planes.append((attained - gradient @ self.prices, gradient))
        return self._choose_prices()

    def _choose_prices(self) -> bool:
        count = len(self.prices)
        master = highspy.Highs()
        master.setOptionValue("output_flag", False)
        master.setOptionValue("presolve", "off")
        # The columns are the rises and falls of the prices from the best, then the model's value.
        master.addVars(
            2 * count + 1, np.append(np.zeros(2 * count), -np.inf), np.append(np.full(2 * count, np.inf), self._ceiling)
        )
        columns = np.arange(2 * count + 1, dtype=np.int32)
        for constant, gradient in self._planes:
            master.addRow(
                -np.inf, constant + gradient @ self.best_prices, len(columns), columns, np.r_[-gradient, gradient, 1.0]
            )
        master.changeColCost(2 * count, -1.0)
        if not is_solved(master):
            return False
        highest = -master.getObjectiveValue()
        gap, gained = highest - self.best_value, self.best_value - self._first_value
        negligible = _TOLERANCE * (1 + abs(highest))
        if gap <= negligible or highest <= self._known + negligible:
            return False
        # The model is polyhedral, so once it is nearly right its top is the optimum, and aiming there ends the search.
        level = highest if gap < gained or len(self._planes) % 3 == 0 else self.best_value + _LEVEL * gap
        master.changeColBounds(2 * count, level - 0.1 * negligible, np.inf)
        master.changeColsCost(len(columns), columns, np.append(np.ones(2 * count), 0.0))
        if not is_solved(master):
            return False
        moves = np.array(master.getSolution().col_value)
        self.prices = self.best_prices + moves[:count] - moves[count:-1]
        return bool(np.abs(self.prices).max() < 1e7 * (1 + abs(self._ceiling)))

"""The Lagrangian subproblem: a stage whose incoming state is free, at given prices."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.lower_bounds import Box
from pyomo_covariate.solvers.base import INFEASIBLE, OPTIMAL, Batch, Nodes, Solutions
from pyomo_covariate.solvers.numerics.conditioning import big_m_entries
from pyomo_covariate.solvers.stage import StageModel


class DualPoints(NamedTuple):
    value: FloatArray  # of the dual function, from the MIP's dual bound, so a cut from it is always valid
    attained: FloatArray  # by the MIP's solution, whose plane lies over the dual function
    gradient: FloatArray


class LagrangianSubproblem:
    def __init__(self, graph: Graph, t: int, stage: StageModel, box: Box | None = None) -> None:
        """By default it may buy any state that the stage before could pass on."""
        program, (lowest, highest) = stage.program, box or graph.approximation.boxes[t]
        self._graph, self._copies = graph, len(program.column_names) + np.arange(len(program.incoming))
        # Cuts are tight at a binary state even if its copy is continuous, and that MIP is far smaller.
        integer = graph.integer_states(t) & ((highest - lowest >= 2) | (box is not None)) & stage.is_integer
        switches = program.matrix_columns[big_m_entries(program, stage.choice.conditioning.far)]
        for own, low, high, is_integer in zip(program.incoming, lowest, highest, integer, strict=True):
            if own in switches:  # a big-M on a fraction would hold nothing
                program = program.with_domain(own, low, high, integer=True)
            name = f"copy of {program.column_names[own]}"
            program = program.with_columns([name], low, high, integer=bool(is_integer))
            program = program.with_row(name, {int(own): 1.0, len(program.column_names) - 1: -1.0}, 0.0, 0.0)
        prices = graph.nodes[t].data.shape[1] + np.arange(len(self._copies))  # they follow each node's own data
        cost = program.cost.from_data(self._copies, prices, -1.0)
        self._stage = stage.variant(replace(program, cost=cost, incoming=program.incoming[:0]))

    def charge(self, effort: int) -> None:
        self._graph.effort += effort

    def solve(self, batch: Batch, prices: FloatArray) -> DualPoints:
        """NaN where the prices make the stage unbounded."""
        found = self._solve(batch.nodes, batch.node, prices)
        paid = np.where(found.status == OPTIMAL, (prices * batch.states).sum(axis=1), np.nan)
        gradient = batch.states - found.columns[:, self._copies]
        return DualPoints(found.value + paid, found.cost + found.cost_to_go + paid, gradient)

    def least(self, own: Nodes, node: IntArray, prices: FloatArray) -> FloatArray:
        """A proven bound on each node's value less `prices . state`, over all incoming states."""
        found = self._solve(own, node, prices)
        return np.select([found.status == OPTIMAL, found.status == INFEASIBLE], [found.value, np.inf], -np.inf)

    def _solve(self, own: Nodes, node: IntArray, prices: FloatArray) -> Solutions:
        nodes = Nodes(
            own.y[node], np.hstack([own.data[node], prices]), PackedTransitions(own.links.row_of[node], *own.links[1:])
        )
        subproblem = Batch(
            nodes, np.arange(len(node)), np.zeros((len(node), 0)), self._graph.workers, with_columns=True
        )
        found = self._stage.solver.solve(subproblem)
        self._graph.effort += found.effort
        return found

"""What the states will cost after a plan ends: a trained policy's cost-to-go, or a finite model's end value."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.core.compiled_model import MultistageProgram
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.core.partition import CellCuts
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.sddp.last_stage import end_cost_to_go, end_weights
from pyomo_covariate.sddp.partitioned.export import summed_cells
from pyomo_covariate.sddp.rule import CutRule
from pyomo_covariate.solvers.branching.cost_to_go import PartitionedCostToGo


class Leaves(NamedTuple):
    """The cost-to-go at each leaf of a plan. It takes and gives the user's units."""

    cost_to_go: CostToGo
    links: PackedTransitions  # with a node for each leaf
    state_units: FloatArray
    cost_unit: float
    hidden: FloatArray  # by leaf, the states of the cost-to-go that stand for forecasts

    @property
    def floor(self) -> float:
        return self.cost_to_go.floor * self.cost_unit

    def cuts_at(self, states: FloatArray) -> tuple[FloatArray, BoolArray]:
        """For each leaf, an intercept and slopes; and whether that is a feasibility cut, which the state breaks."""
        own, working = states.shape[1], np.hstack([states / self.state_units, self.hidden])
        cuts, is_broken = np.empty((len(states), 1 + working.shape[1])), np.empty(len(states), bool)
        convex, links, leaves = self.cost_to_go, self.links, np.arange(len(states))
        if isinstance(convex, PartitionedCostToGo):  # only the cuts of its first cell hold everywhere
            links = convex.links_in(0 * leaves, links, leaves)
            convex = convex.by_cell
        first_of: dict[tuple[int, bytes], int] = {}
        for leaf, (row, state) in enumerate(zip(self.links.row_of.tolist(), working, strict=True)):
            if (same := first_of.setdefault((row, state.tobytes()), leaf)) != leaf:
                is_broken[leaf], cuts[leaf] = is_broken[same], cuts[same]
                continue
            _, optimality, violation, feasibility = convex.cuts_at(links, leaf, state)
            is_broken[leaf], cuts[leaf] = violation > 0, feasibility if violation > 0 else optimality
        intercepts = cuts[:, 0] + (cuts[:, 1 + own :] * self.hidden).sum(axis=1)
        return self.cost_unit * np.column_stack([intercepts, cuts[:, 1 : 1 + own] / self.state_units]), is_broken

    def cells(self, state_units: FloatArray, cost_unit: float) -> CellCuts | None:
        """For states and costs in these units, if the cost-to-go is not convex."""
        if not isinstance(self.cost_to_go, PartitionedCostToGo) or len(self.cost_to_go.partition) == 1:
            return None
        units = self.state_units / state_units, self.cost_unit / cost_unit
        return summed_cells(self.cost_to_go, self.links, self.hidden, np.zeros((0, len(state_units))), *units)


class EndCosts:
    """A leaf goes on from the node of the trained policy whose values are nearest to its own."""

    def __init__(self, program: MultistageProgram, last: Sequence[int], rule: CutRule | None) -> None:
        """`last` are the stages that no other follows."""
        self.rule, self._program, self._last = rule, program, last
        self._transitions = cache(self._transitions_of_samples)
        size = len(program.initial)
        self._end = program.end and end_cost_to_go(program.end, np.zeros(size), np.eye(size), 1.0)

    def after(self, t: int, y: FloatArray) -> Leaves | None:
        """Of stage `t`, given its values at each leaf."""
        size, none = len(self._program.initial), np.zeros((len(y), 0))
        if t in self._last and self._end:
            weights = end_weights(self._program, y)
            links = PackedTransitions.to_one(len(y)) if weights is None else PackedTransitions.of(weights)
            return Leaves(self._end, links, np.ones(size), 1.0, none)
        if t in self._last or self.rule is None:
            return None
        approximation = self.rule.approximation
        samples, units = approximation.problem.y[t], approximation.units
        scales = np.divide(1.0, samples.std(axis=0), out=np.zeros(y.shape[1]), where=np.ptp(samples, axis=0) > 0)
        nearest = np.square((y[:, None] - samples) * scales).sum(axis=2).argmin(axis=1)
        transitions = self._transitions(t).only(nearest)
        hidden = approximation.to_working(np.zeros((len(y), size)), transitions.forecasts)[:, size:]
        links = approximation.nodes(t, none, none, transitions).links
        return Leaves(self.rule.stages[t].cost_to_go, links, units.states[:size], units.cost, hidden)

    def _transitions_of_samples(self, t: int) -> Transitions:
        assert self.rule is not None
        chain = self.rule.approximation.problem.chain
        return chain.transitions_at(t, chain.covariates[t]) if chain.motions else chain.transitions(t)

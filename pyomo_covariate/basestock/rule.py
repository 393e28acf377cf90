"""Deciding by basestock targets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.basestock.ordering import OrderingStage
from pyomo_covariate.core.decision_rule import Choices, Situations
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.errors import ModelError

_TIE = 1e-10  # relative; of targets that cost the same, the lowest is taken


@dataclass(frozen=True)
class Curves:
    """What each target at one stage costs, by sample of the next stage. In the user's units, as a minimisation."""

    levels: FloatArray  # the targets to choose from, rising
    costs: FloatArray  # (samples, levels): this stage and all later ones, if the level is the target
    costs_to_go: FloatArray  # (samples, levels): the later stages, if the level is reached
    floors: FloatArray  # by sample: the least level known to leave it feasible; -inf if none is too low
    ceilings: FloatArray

    def safe_range(self, transitions: Transitions) -> tuple[FloatArray, FloatArray]:
        """For each node, the levels that leave all its children feasible."""
        samples, starts = transitions.rows.indices, transitions.rows.indptr[:-1]
        floors = np.maximum.reduceat(self.floors[samples], starts)
        return floors[transitions.row_of], np.minimum.reduceat(self.ceilings[samples], starts)[transitions.row_of]

    def targets(self, transitions: Transitions) -> FloatArray:
        costs = transitions.rows @ self.costs
        is_best = costs <= costs.min(axis=1, keepdims=True) + _TIE * np.abs(costs).max(axis=1, keepdims=True)
        floors, ceilings = self.safe_range(transitions)
        return np.maximum(np.minimum(self.levels[is_best.argmax(axis=1)][transitions.row_of], ceilings), floors)

    def cost_to_go(self, transitions: Transitions, levels: FloatArray) -> FloatArray:
        position = np.interp(np.nan_to_num(levels), self.levels, np.arange(len(self.levels)))
        below = np.minimum(position.astype(np.int64), len(self.levels) - 2)
        curves = transitions.rows @ self.costs_to_go
        left, right = curves[transitions.row_of, below], curves[transitions.row_of, below + 1]
        return np.where(np.isnan(levels), np.nan, left + (position - below) * (right - left))


@dataclass(frozen=True)
class BasestockRule:
    """The `DecisionRule` of basestock: order up to the target of least weighted cost."""

    problem: Problem
    stages: Sequence[OrderingStage]
    curves: Sequence[Curves]  # the last stage has none

    method = "basestock"

    def targets(self, t: int, transitions: Transitions) -> FloatArray:
        """NaN at a stage that cannot order."""
        if self.stages[t].lever.order is None:
            return np.full(len(transitions.row_of), np.nan)
        return self.curves[t].targets(transitions)

    def choose(self, situations: Situations, workers: Workers) -> Choices:
        t, transitions, count = situations.t, situations.transitions, len(situations.y)
        targets = np.full(count, np.nan) if transitions is None else self.targets(t, transitions)
        orders = self.stages[t].decide(situations.y, np.arange(count), situations.states, targets[:, None], workers)
        cost_to_go = 0 * orders.cost if transitions is None else self.curves[t].cost_to_go(transitions, orders.level)
        return Choices(orders.feasible, orders.cost, cost_to_go, orders.outgoing, orders.columns)

    def explain(self, situations: Situations, which: int) -> str:
        return self.stages[situations.t].conflict(situations.y[which], situations.states[which])

    def bound(self, situations: Situations) -> FloatArray:
        raise _lacks("bound")

    def cost_to_go(self, t: int, transitions: Transitions, states: FloatArray) -> tuple[FloatArray, FloatArray]:
        raise _lacks("cost-to-go as a function of the states")

    def duals(self, situations: Situations, rows: Sequence[int], workers: Workers) -> FloatArray:
        raise _lacks("duals")


def _lacks(what: str) -> ModelError:
    return ModelError(f"a basestock policy is a heuristic, and has no {what}; train one by covariate.sddp")

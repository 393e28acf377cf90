"""Deciding under `OnAverage` limits: by rules that pay a price for each limit's excess.

No one price may meet a limit exactly. At a kink, a slightly lower price leaves it unmet, and a slightly higher one
pays for more than was asked. Both rules are then the best at that price, and so is any blend of their decisions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.decision_rule import Choices, DecisionRule, Situations
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.core.workers import Workers


def priced(problem: Problem, prices: FloatArray) -> Problem:
    """With a cost on each excess. A line's limit is not discounted, so its price grows to make up for the discount."""
    program, stages = problem.program, []
    for t, stage in enumerate(program.stages):
        cost = stage.cost.base + prices @ excess_matrix(problem, t) / _weight(problem, t)
        stages.append(replace(stage, cost=replace(stage.cost, base=cost)))
    return problem.with_stages(stages)


def excess_matrix(problem: Problem, t: int) -> FloatArray:
    """From the columns of stage `t` to its excess over each limit."""
    stage, names = problem.program.stages[t], problem.program.limit_names
    matrix = np.zeros((len(names), len(stage.column_names)))
    for name, column in stage.excesses:
        matrix[names.index(name), column] = 1.0
    return matrix


def _weight(problem: Problem, t: int) -> float:
    return 1.0 if problem.order.repeats else float(np.prod(problem.discounts[:t]))


class Part(NamedTuple):
    """A rule that was trained for the problem with these prices."""

    prices: FloatArray
    rule: Any
    report: TrainingReport
    share: float = 1.0


@dataclass(frozen=True)
class PricedRule:
    """A stage's cost leaves the prices out. The cost-to-go has them in it."""

    problem: Problem  # without prices
    parts: Sequence[Part]  # the greatest share first
    prices: FloatArray
    excesses: FloatArray  # as they were measured: in all for a line, and by stage for a cycle
    picks_one: bool = (
        False  # of the parts in each situation, as a blend may be worse than either if costs are not convex
    )

    @property
    def method(self) -> str:
        return str(self.main.method)

    @property
    def main(self) -> DecisionRule:
        return self.parts[0].rule  # type: ignore[no-any-return]

    @property
    def maker(self) -> Any:
        """Of a look-ahead's scenarios."""
        return getattr(self.main, "maker", None)

    def choose(self, situations: Situations, workers: Workers) -> Choices:
        return self.blend(situations, [part.rule.choose(situations, workers) for part in self.parts])

    def blend(self, situations: Situations, own: Sequence[Choices]) -> Choices:
        t, shares = situations.t, self._shares(situations, own)

        def mean(values: Sequence[FloatArray]) -> FloatArray:
            first = np.asarray(values)[shares.argmax(axis=0), np.arange(shares.shape[1])]
            weights = shares if first.ndim == 1 else shares[:, :, None]
            return np.asarray(first + (weights * np.where(weights > 0, values - first, 0.0)).sum(axis=0))

        columns, stage = mean([each.columns for each in own]), self.problem.program.stages[t]
        matrix, weight = excess_matrix(self.problem, t), _weight(self.problem, t)
        costs = [
            each.cost - each.columns @ (part.prices @ matrix) / weight
            for part, each in zip(self.parts, own, strict=True)
        ]
        cost = mean(costs)
        if len(stage.quadratic_first):  # a blend costs less than the blend of the costs
            factors = stage.quadratic.at(self.problem.data_of(t, situations.y))

            def squares(z: FloatArray) -> FloatArray:
                return np.asarray((factors * z[:, stage.quadratic_first] * z[:, stage.quadratic_second]).sum(axis=1))

            cost += squares(columns) - mean([squares(each.columns) for each in own])
        later, outgoing = mean([each.cost_to_go for each in own]), mean([each.outgoing for each in own])
        return Choices(shares.sum(axis=0) > 0, cost, later, outgoing, columns)

    def _shares(self, situations: Situations, own: Sequence[Choices]) -> FloatArray:
        """By part and situation. Whole numbers cannot be blended, so there the situation picks among the parts."""
        shares = np.array([part.share * each.feasible for part, each in zip(self.parts, own, strict=True)])
        shares /= np.maximum(shares.sum(axis=0), 1e-300)
        is_integer = self.problem.program.stages[situations.t].integer
        if len(own) == 1 or not (self.picks_one or is_integer.any()):
            return shares
        seen = np.column_stack([situations.y, situations.states, np.full(len(situations.y), situations.t + 1)])
        lots = (seen.round(6) * 1000 * np.log(np.arange(seen.shape[1]) + np.pi)).sum(axis=1) % 1
        drawn = (shares.cumsum(axis=0) > lots).argmax(axis=0)
        if self.picks_one:
            return np.asarray(np.eye(len(own))[drawn].T * shares.any(axis=0))
        wholes = np.array([each.columns[:, is_integer].round() for each in own])
        shares *= (wholes == wholes[drawn, np.arange(len(lots))]).all(axis=2)
        return np.asarray(shares / np.maximum(shares.sum(axis=0), 1e-300))

    def explain(self, situations: Situations, which: int) -> str:
        return self.main.explain(situations, which)

    def bound(self, situations: Situations) -> FloatArray:
        return self.main.bound(situations)

    def cost_to_go(self, t: int, transitions: Any, states: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.main.cost_to_go(t, transitions, states)

    def duals(self, situations: Situations, rows: Sequence[int], workers: Workers) -> FloatArray:
        return np.asarray(sum(part.share * part.rule.duals(situations, rows, workers) for part in self.parts))

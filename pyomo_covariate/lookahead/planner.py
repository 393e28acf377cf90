"""Deterministic plans over several stages at once, for values that are taken as known."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import MultistageProgram, StageProgram
from pyomo_covariate.core.decision_rule import Choices
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.errors import ModelError
from pyomo_covariate.sddp.last_stage import end_cost_to_go, end_weights
from pyomo_covariate.solvers.base import OPTIMAL, UNBOUNDED, Batch, Nodes, Solutions
from pyomo_covariate.solvers.numerics.scaling import find_units
from pyomo_covariate.solvers.selection import SolverChoice
from pyomo_covariate.solvers.stacking import stack
from pyomo_covariate.solvers.stage import StageModel

Span = tuple[int, ...]  # the stages of a plan, in turn


class Planner:
    """Takes and gives the user's units, as a minimisation. `data` has a table for each stage of a plan, by path.

    Plans are discounted as the program is. One that runs past the last stage goes on with stage 0. One that ends
    there pays the program's end value, for which it needs that stage's `last_y`.
    """

    def __init__(self, program: MultistageProgram, typical_data: Sequence[FloatArray]) -> None:
        self._units = find_units(program, typical_data)
        self._stages = [self._units.scale(t, stage) for t, stage in enumerate(program.stages)]
        self._discounts = program.discounts or (1.0,) * len(program.stages)
        self._program = program
        self._plans: dict[Span, StageModel] = {}

    def least_costs(self, states: FloatArray, data: Sequence[FloatArray], last_y: FloatArray) -> FloatArray:
        """A proven bound on the cost of each best plan from stage 0. It is infinite if there is no plan."""
        span = tuple(range(len(data)))
        plans = self._solve(span, states, data, last_y)
        offsets = self.weights(span) @ [self._stages[t].offset.at(rows)[:, 0] for t, rows in enumerate(data)]
        return np.where(plans.status == OPTIMAL, (plans.value + offsets) * self._units.cost, np.inf)

    def costs_along(self, span: Span, state: FloatArray, data: Sequence[FloatArray]) -> FloatArray:
        """Each stage's own cost in the best plan for one path, or NaN if there is no plan."""
        plan = self._solve(span, state[None], data)
        if plan.status[0] != OPTIMAL:
            return np.full(len(span), np.nan)
        parts = np.hsplit(plan.columns, np.cumsum([len(self._stages[t].column_names) for t in span]))
        return np.concatenate([self._cost(*stage) for stage in zip(span, data, parts, strict=False)])

    def first_steps(self, first: int, states: FloatArray, y: Sequence[FloatArray]) -> Choices:
        """What the best plans from stage `first` do at that stage, given `y` for each of theirs.

        A forecast that cannot be met is no reason to give up, so a plan looks only as far ahead as is feasible.
        """
        span, stage = tuple((first + ahead) % len(self._stages) for ahead in range(len(y))), self._stages[first]
        data = [np.array(self._stages[t].evaluate(own), float) for t, own in zip(span, y, strict=True)]
        columns, end = np.full((len(states), len(stage.column_names)), np.nan), np.full(len(states), np.nan)
        for length in range(len(data), 0, -1):
            if not len(paths := np.flatnonzero(np.isnan(end))):
                break
            plans = self._solve(span[:length], states[paths], [rows[paths] for rows in data[:length]], y[-1][paths])
            columns[paths] = plans.columns[:, : columns.shape[1]]
            end[paths] = np.where(plans.status == OPTIMAL, plans.cost_to_go * self._units.cost, np.nan)
        cost, columns = self._cost(first, data[0], columns), columns * self._units.columns[first]
        return Choices(~np.isnan(end), cost, end, columns[:, stage.outgoing], columns)

    def weights(self, span: Span) -> FloatArray:
        """How much each stage's cost counts at the first."""
        return np.cumprod([1.0, *(self._discounts[t] for t in span[:-1])], dtype=np.float64)

    def _cost(self, t: int, rows: FloatArray, columns: FloatArray) -> FloatArray:
        stage = self._stages[t]
        products = columns[:, stage.quadratic_first] * columns[:, stage.quadratic_second]
        cost = (stage.cost.at(rows) * columns).sum(axis=1) + (stage.quadratic.at(rows) * products).sum(axis=1)
        return (cost + stage.offset.at(rows)[:, 0]) * self._units.cost

    def _solve(
        self, span: Span, states: FloatArray, data: Sequence[FloatArray], last_y: FloatArray | None = None
    ) -> Solutions:
        table, count, units = np.hstack(data), len(states), self._units
        end = self._program.end if span[-1] == len(self._stages) - 1 else None
        if span not in self._plans:
            stages = [_weighed(self._stages[t], weight) for t, weight in zip(span, self.weights(span), strict=True)]
            program = stack(stages, [rows.shape[1] for rows in data])
            (choice,) = SolverChoice().fitted([program], [table])
            cost_to_go = CostToGo.empty(1, len(program.outgoing), 0.0)
            if end is not None:
                cost_to_go = end_cost_to_go(
                    end, 0 * units.states, np.diag(units.states), units.cost / self.weights(span)[-1]
                )
            self._plans[span] = StageModel(program, cost_to_go, choice)
        plan, weights = self._plans[span], None if end is None else end_weights(self._program, last_y)
        with Workers() as workers:
            links = PackedTransitions.to_one(count) if weights is None else PackedTransitions.of(weights)
            nodes = Nodes(np.zeros((count, 0)), table, links)
            plans = plan.solve(Batch(nodes, np.arange(count), states / self._units.states, workers, with_columns=True))
        if (plans.status == UNBOUNDED).any():
            raise ModelError(f"the deterministic plan from {plan.program.label} is unbounded; bound the decisions")
        return plans


def _weighed(stage: StageProgram, weight: float) -> StageProgram:
    if weight == 1:
        return stage
    return replace(stage, cost=stage.cost.times(weight), quadratic=stage.quadratic.times(weight))

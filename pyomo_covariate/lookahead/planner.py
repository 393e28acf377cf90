"""Deterministic plans over several stages at once, for values that are taken as known."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property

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

LATER_COSTS_LESS = 1e-5  # a share, by stage. Of two equal plans, the one that pays later will know more by then
_TIE_PRICE = 1e-6  # of a state's usual slope
_TRIED_STARTS, _TRIED_PATHS, _TRIED_STAGES = 4, 4, 24


class Planner:
    """Takes and gives the user's units, as a minimisation. `data` has a table for each stage of a plan, by path.

    Plans are discounted as the program is. One that runs past the last stage goes on with stage 0. One that ends
    there pays the program's end value, for which it needs that stage's `last_y`.

    A plan that is sure of the future sees many ties: it would as soon spill today's sun as tomorrow's. So a plan that
    is carried out puts costs off, and then keeps more of a state that has only ever helped.
    """

    def __init__(self, program: MultistageProgram, typical_data: Sequence[FloatArray]) -> None:
        self.units = find_units(program, typical_data)
        self.stages = [self.units.scale(t, stage) for t, stage in enumerate(program.stages)]
        self._discounts = program.discounts or (1.0,) * len(program.stages)
        self._program, self._typical_data = program, typical_data
        self._plans: dict[tuple[Span, bool], StageModel] = {}
        self.trees: dict[Hashable, StageProgram] = {}  # for `TreeProgram`, by shape

    def least_costs(self, states: FloatArray, data: Sequence[FloatArray], last_y: FloatArray) -> FloatArray:
        """A proven bound on the cost of each best plan from stage 0. It is infinite if there is no plan."""
        span = tuple(range(len(data)))
        plans = self._solve(span, states, data, last_y)
        offsets = self.weights(span) @ [self.stages[t].offset.at(rows)[:, 0] for t, rows in enumerate(data)]
        return np.where(plans.status == OPTIMAL, (plans.value + offsets) * self.units.cost, np.inf)

    def costs_along(self, span: Span, state: FloatArray, data: Sequence[FloatArray]) -> FloatArray:
        """Each stage's own cost in the best plan for one path, or NaN if there is no plan."""
        plan = self._solve(span, state[None], data)
        if plan.status[0] != OPTIMAL:
            return np.full(len(span), np.nan)
        parts = np.hsplit(plan.columns, np.cumsum([len(self.stages[t].column_names) for t in span]))
        return np.concatenate([self._cost(*stage) for stage in zip(span, data, parts, strict=False)])

    def first_steps(self, span: Span, states: FloatArray, y: Sequence[FloatArray]) -> Choices:
        """What the best plans over these stages do at the first, given `y` for each.

        A forecast that cannot be met is no reason to give up, so a plan looks only as far ahead as is feasible.
        """
        first, stage = span[0], self.stages[span[0]]
        data = [np.array(self.stages[t].evaluate(own), float) for t, own in zip(span, y, strict=True)]
        columns, end = np.full((len(states), len(stage.column_names)), np.nan), np.full(len(states), np.nan)
        for length in range(len(data), 0, -1):
            if not len(paths := np.flatnonzero(np.isnan(end))):
                break
            plans = self._solve(
                span[:length], states[paths], [rows[paths] for rows in data[:length]], y[-1][paths], breaks_ties=True
            )
            columns[paths] = plans.columns[:, : columns.shape[1]]
            end[paths] = np.where(plans.status == OPTIMAL, plans.cost_to_go * self.units.cost, np.nan)
        cost, columns = self._cost(first, data[0], columns), columns * self.units.columns[first]
        return Choices(~np.isnan(end), cost, end, columns[:, stage.outgoing], columns)

    def weights(self, span: Span) -> FloatArray:
        """How much each stage's cost counts at the first."""
        return np.cumprod([1.0, *(self._discounts[t] for t in span[:-1])], dtype=np.float64)

    def _cost(self, t: int, rows: FloatArray, columns: FloatArray) -> FloatArray:
        return cost_of(self.stages[t], rows, columns) * self.units.cost

    def _solve(
        self,
        span: Span,
        states: FloatArray,
        data: Sequence[FloatArray],
        last_y: FloatArray | None = None,
        breaks_ties: bool = False,
    ) -> Solutions:
        table, count, units = np.hstack(data), len(states), self.units
        end = self._program.end if span[-1] == len(self.stages) - 1 else None
        if (span, breaks_ties) not in self._plans:
            stages, shares = [self.stages[t] for t in span], 1 - breaks_ties * LATER_COSTS_LESS * np.arange(len(span))
            program = stack(stages, [rows.shape[1] for rows in data], self.weights(span) * shares)
            if breaks_ties and len(span) > 1:
                program.cost.base[stages[0].outgoing] += self.tie_prices * ~np.isin(
                    stages[0].outgoing, program.cost.where
                )
            (choice,) = SolverChoice().fitted([program], [table])
            cost_to_go = CostToGo.empty(1, len(program.outgoing), 0.0)
            if end is not None:
                cost_to_go = end_cost_to_go(
                    end, 0 * units.states, np.diag(units.states), units.cost / self.weights(span)[-1]
                )
            self._plans[span, breaks_ties] = StageModel(program, cost_to_go, choice)
        plan, weights = self._plans[span, breaks_ties], None if end is None else end_weights(self._program, last_y)
        with Workers() as workers:
            links = PackedTransitions.to_one(count) if weights is None else PackedTransitions.of(weights)
            nodes = Nodes(np.zeros((count, 0)), table, links)
            plans = plan.solve(Batch(nodes, np.arange(count), states / self.units.states, workers, with_columns=True))
        if (plans.status == UNBOUNDED).any():
            if breaks_ties:  # a state that is free to gather
                return self._solve(span, states, data, last_y)
            raise ModelError(f"the deterministic plan from {plan.program.label} is unbounded; bound the decisions")
        return plans

    @cached_property
    def tie_prices(self) -> FloatArray:
        """From the slopes of a few relaxed plans on past values."""
        rng, count, slopes = np.random.default_rng(0), len(self.stages), [np.zeros((0, len(self._program.initial)))]
        states = np.tile(self._program.initial / self.units.states, (_TRIED_PATHS, 1))
        for first in np.unique(np.linspace(count > 1, count - 1, _TRIED_STARTS).astype(np.int64)).tolist():
            span = range(first, min(first + _TRIED_STAGES, count))
            data = [rng.choice(self._typical_data[t], _TRIED_PATHS) for t in span]
            program, table = stack([self.stages[t] for t in span], [rows.shape[1] for rows in data]), np.hstack(data)
            (choice,) = SolverChoice().fitted([program], [table])
            plan = StageModel(program, CostToGo.empty(1, states.shape[1], 0.0), choice).relaxation
            with Workers() as workers:
                nodes = Nodes(states[:, :0], table, PackedTransitions.to_one(_TRIED_PATHS))
                found = plan.solve(Batch(nodes, np.arange(_TRIED_PATHS), states, workers))
            slopes.append(found.slope[found.status == OPTIMAL])
        every = np.vstack(slopes)
        is_one_sided = (every < 1e-9).all(axis=0) | (every > -1e-9).all(axis=0)
        return _TIE_PRICE * is_one_sided * every.sum(axis=0) / np.maximum((np.abs(every) > 1e-9).sum(axis=0), 1)


def cost_of(stage: StageProgram, data: FloatArray, columns: FloatArray) -> FloatArray:
    products = columns[:, stage.quadratic_first] * columns[:, stage.quadratic_second]
    cost = (stage.cost.at(data) * columns).sum(axis=1) + (stage.quadratic.at(data) * products).sum(axis=1)
    return cost + stage.offset.at(data)[:, 0]

"""Deciding by the trained cuts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.decision_rule import Choices, Situations
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.errors import ModelError
from pyomo_covariate.sddp.adjustment import Adjustment
from pyomo_covariate.sddp.approximation import Approximation
from pyomo_covariate.sddp.diagnosis import conflict_at, least_violating_state, unbounded_stage
from pyomo_covariate.solvers.base import INFEASIBLE, OPTIMAL, UNBOUNDED, Batch, Solutions
from pyomo_covariate.solvers.branching.cost_to_go import PartitionedCostToGo
from pyomo_covariate.solvers.conflicts import listed
from pyomo_covariate.solvers.stage import StageModel


class CutRule:
    """The `DecisionRule` of SDDP: solve the stage with its cuts, weighed for the covariates at hand.

    Its `stages` are the `partitioned` ones, if training split the states into cells. The approximation keeps its linear
    cuts either way, and those are valid too.
    """

    method = "sddp"

    def __init__(
        self, approximation: Approximation, adjustment: Adjustment, partitioned: Sequence[StageModel] | None = None
    ) -> None:
        self.approximation, self.adjustment, self.partitioned = approximation, adjustment, partitioned
        self.risk = approximation.formulation.risk
        self.stages = partitioned or approximation.stages
        self._deciding = partitioned or adjustment.applied_to(approximation)

    def choose(self, situations: Situations, workers: Workers) -> Choices:
        return self.choices(situations.t, self.decide(situations.t, self.batch(situations, workers)))

    def decide(self, t: int, batch: Batch) -> Solutions:
        return self._solve(self._deciding[t].solve, t, batch)

    def choices(self, t: int, solutions: Solutions) -> Choices:
        approximation, units = self.approximation, self.approximation.units
        own = len(approximation.problem.program.stages[t].column_names)
        return Choices(
            solutions.status == OPTIMAL,
            solutions.cost * units.cost,
            np.maximum(solutions.cost_to_go, self.stages[t].cost_to_go.floor) * units.cost,
            approximation.to_user(solutions.outgoing),
            solutions.columns[:, :own] * units.columns[t][:own],
        )

    def explain(self, situations: Situations, which: int) -> str:
        batch = self.batch(situations, Workers())
        where = self.approximation, situations.t, batch.nodes, which, batch.states[which]
        cost_to_go = self.stages[situations.t].cost_to_go
        limits = (cost_to_go.by_cell if isinstance(cost_to_go, PartitionedCostToGo) else cost_to_go).feasibility
        if len(limits) and least_violating_state(*where) is not None:
            reason = "every decision leads to a state from which a later stage can be infeasible"
            if situations.transitions is None or situations.transitions.forecasts is None:
                return reason
            forecast = listed([f"{value:.6g}" for value in situations.transitions.forecasts[which]])
            return f"{reason}, once past outcomes are moved to today's forecast of {forecast}"
        return conflict_at(*where)

    def bound(self, situations: Situations) -> FloatArray:
        with Workers() as workers:
            t = situations.t
            solutions = self._solve(self.stages[t].solve, t, self.batch(situations, workers))
        return np.where(solutions.status == INFEASIBLE, np.inf, solutions.value * self.approximation.units.cost)

    def cost_to_go(self, t: int, transitions: Transitions | None, states: FloatArray) -> tuple[FloatArray, FloatArray]:
        approximation, none = self.approximation, np.zeros((1, 0))
        cost_to_go, links = self.stages[t].cost_to_go, approximation.nodes(t, none, none, transitions).links
        values, slopes = np.zeros(len(states)), np.full(states.shape, np.nan)
        for i, state in enumerate(approximation.to_working(states, transitions.forecasts if transitions else None)):
            value, cut, violation, _ = cost_to_go.cuts_at(links, 0, state)
            values[i] = np.inf if violation > 0 else max(value, cost_to_go.floor)
            if not approximation.binarization:  # slopes in the bits say nothing of the state's
                slopes[i] = (cut[1:] / approximation.units.states)[: states.shape[1]]
        return values * approximation.units.cost, slopes * approximation.units.cost

    def duals(self, situations: Situations, rows: Sequence[int], workers: Workers) -> FloatArray:
        """Each row gets a shift as more incoming state, so the duals are slopes. Integer decisions are held."""
        t, batch = situations.t, self.batch(situations, workers)
        multiplier, units = self.adjustment.multiplier, self.approximation.units
        stage = self.stages[t] if multiplier == 1 else self._deciding[t]
        held = np.nan_to_num(self.decide(t, batch).columns[:, stage.program.integer])
        program = stage.program.with_integers_given()
        shifts = len(program.column_names) + np.arange(len(rows))
        program = replace(
            program.with_columns([f"shift of {program.row_names[row]}" for row in rows], -np.inf, np.inf),
            matrix=program.matrix.followed_by(-np.ones(len(rows))),
            matrix_rows=np.append(program.matrix_rows, rows),
            matrix_columns=np.append(program.matrix_columns, shifts),
            incoming=np.append(program.incoming, shifts),
        )
        states = np.hstack([batch.states, held, np.zeros((len(batch.node), len(rows)))])
        slopes = stage.variant(program).solve(replace(batch, states=states, with_columns=False)).slope
        return slopes[:, -len(rows) :] * multiplier * units.cost / units.rows[t][list(rows)]

    def batch(self, situations: Situations, workers: Workers) -> Batch:
        approximation, t, y = self.approximation, situations.t, situations.y
        transitions = situations.transitions
        data = approximation.forecast_states.data_at(t, y, None if transitions is None else transitions.forecasts)
        nodes = approximation.nodes(t, y, data, transitions)
        return Batch(nodes, np.arange(len(y)), approximation.to_working(situations.states), workers, with_columns=True)

    def _solve(self, solve: Callable[[Batch], Solutions], t: int, batch: Batch) -> Solutions:
        solutions = solve(batch)
        if solutions.status.any() and (solutions.status == UNBOUNDED).any():
            task = int((solutions.status == UNBOUNDED).argmax())
            error = unbounded_stage(self.approximation, t, batch, task, solutions.outgoing[task])
            if solutions.has_state[task]:  # the ray runs through the cuts, which are not the model
                raise ModelError(
                    f"{error}. If the model is sound, training has not met covariates like these: train on"
                )
            raise error
        return solutions

"""Deciding by a plan of the coming stages, of which only the first is carried out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.decision_rule import Choices, Situations
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.workers import OutOfTime, Workers
from pyomo_covariate.errors import DataError, ModelError, warn
from pyomo_covariate.lookahead.end_costs import EndCosts
from pyomo_covariate.lookahead.planner import Planner
from pyomo_covariate.lookahead.scenarios import ScenarioMaker, Scenarios, coming_stages, has_integers
from pyomo_covariate.lookahead.tree_program import Plan, TreeProgram, nodes_of
from pyomo_covariate.lookahead.tree_solver import TreeSolver
from pyomo_covariate.native.compiling import clock
from pyomo_covariate.risk import Expectation, RiskMeasure
from pyomo_covariate.sddp.rule import CutRule
from pyomo_covariate.solvers.conflicts import conflict

_NO_FUTURE = Scenarios([], np.ones(1))


@dataclass(frozen=True)
class Solved:
    tree: TreeProgram
    solver: TreeSolver
    columns: FloatArray  # of its program
    is_priced: bool

    @cached_property
    def plan(self) -> Plan:
        return self.tree.plan(self.columns)


class LookaheadRule:
    """Plans anew in each situation: on a few scenarios of the coming stages, which end in a trained cost-to-go.

    All scenarios share the first decision, so it is hedged against them. The `maker` gives them, unless the user does.
    """

    method = "lookahead"

    def __init__(
        self,
        problem: Problem,
        maker: ScenarioMaker | None,
        trained: CutRule | None,
        risk: Sequence[RiskMeasure],
        time_limit: float | None,
    ) -> None:
        self.problem, self.maker, self.trained, self.risk, self.time_limit = problem, maker, trained, risk, time_limit
        self._planner = Planner(problem.program, problem.data)
        self._end = EndCosts(problem.program, [t for t in range(len(problem.y)) if problem.order.is_last(t)], trained)

    def choose(self, situations: Situations, workers: Workers) -> Choices:
        return self.choices(situations.t, [self.solve(each, workers) for each in situations.one_by_one()])

    def choices(self, t: int, solved: Sequence[Solved | None]) -> Choices:
        """A plan that is not priced has a cost-to-go of NaN, unless that is an end value, which a path must pay."""
        stage, is_last = self.problem.program.stages[t], self.problem.order.is_last(t)
        costs, columns = np.full((2, len(solved)), np.nan), np.full((len(solved), len(stage.column_names)), np.nan)
        for i, each in enumerate(solved):
            if each is not None:
                costs[0, i], columns[i] = each.tree.first_step(each.columns)
                costs[1, i] = each.plan.cost_to_go if each.is_priced or is_last else np.nan
        columns[:, stage.integer] = columns[:, stage.integer].round() + 0.0
        return Choices(~np.isnan(costs[0]), costs[0], costs[1], columns[:, stage.outgoing], columns)

    def solve(
        self,
        situation: Situations,
        workers: Workers,
        given: Scenarios | None = None,
        fixed: Mapping[int, float] | None = None,
        is_priced: bool = False,
        planner: Planner | None = None,
    ) -> Solved | None:
        """For one situation. None if its own stage is infeasible. A plan that `is_priced` has an exact cost-to-go."""
        t, deadline = situation.t, clock() + (self.time_limit or np.inf)
        scenarios, label = given or self._scenarios(situation), self.problem.program.stages[t].label
        planner = planner or (self._planner if self.maker else self._planner_for(situation, scenarios))

        def attempt(
            paths: Scenarios, shares: bool, end: EndCosts = self._end, until: float = deadline
        ) -> Solved | None:
            span, risk = (t, *coming_stages(self.problem, t, len(paths.y))), self.risk[t] if paths.y else Expectation()
            tree = TreeProgram(planner, span, nodes_of(situation.y, paths), end, risk)
            tree.fix(fixed or {})
            solver = TreeSolver(tree, situation.states[0] / planner.units.states, until, workers)
            columns = solver.solve(shares, is_priced)
            return None if columns is None else Solved(tree, solver, columns, is_priced)

        no_end = EndCosts(replace(self.problem.program, end=None), (), None)
        try:
            if found := attempt(scenarios, True):
                return found
            if not attempt(_NO_FUTURE, False, no_end, np.inf) or not scenarios.y:
                return None
            if has_integers(self.problem) and (found := attempt(scenarios, False)):
                return found
            warn(
                f"{label}: no plan is feasible in all scenarios, so the decision guards against fewer of them, and a "
                "later stage may be infeasible. Add a slack variable with a cost"
            )
            attempts = (attempt(paths, False, end) for paths in _milder(scenarios) for end in (self._end, no_end))
            return next(filter(None, attempts), None) or attempt(_NO_FUTURE, False, no_end, np.inf)
        except OutOfTime:
            warn(
                f"no plan was found within the time_limit of {self.time_limit:g} s, so a decision rests on the mean of "
                "the next stage alone. Allow more time, or give a shorter horizon or fewer scenarios"
            )
            nearest = Scenarios([scenarios.probabilities[None] @ y for y in scenarios.y[:1]], np.ones(1))
            return attempt(nearest, False, until=np.inf) or attempt(_NO_FUTURE, False, no_end, np.inf)

    def explain(self, situations: Situations, which: int) -> str:
        stage, y = self.problem.program.stages[situations.t], situations.y[[which]]
        return f"no decision satisfies {conflict(stage, stage.evaluate(y)[0], situations.states[which])}"

    def bound(self, situations: Situations) -> FloatArray:
        raise ModelError("a look-ahead policy proves no bound; judge it with simulate, run or backtest")

    def cost_to_go(self, t: int, transitions: Any, states: FloatArray) -> tuple[FloatArray, FloatArray]:
        raise ModelError(
            "a look-ahead policy has no one cost-to-go, as it plans anew from each day's forecasts. See what another "
            "choice would cost with decide(..., fix=), or record the duals of a balance with duals="
        )

    def duals(self, situations: Situations, rows: Sequence[int], workers: Workers) -> FloatArray:
        duals, units = np.full((len(situations.y), len(rows)), np.nan), self._planner.units
        for i, situation in enumerate(situations.one_by_one()):
            if found := self.solve(situation, workers):
                duals[i] = found.solver.slopes(found.columns, rows)[-len(rows) :]
        return duals * units.cost / units.rows[situations.t][list(rows)]

    def lines(self) -> list[str]:
        maker, end = self.maker, "a trained cost-to-go" if self.trained else "no trained cost-to-go"
        made = "the scenarios given" if maker is None else f"up to {maker.count} scenarios of {maker.horizon} stages"
        return [f"plans: on {made}, with {end} at their end"]

    def _scenarios(self, situation: Situations) -> Scenarios:
        if self.problem.order.is_last(situation.t):
            return _NO_FUTURE
        if self.maker is None:
            raise DataError("this policy has no tree, so it decides only by decide(..., scenarios=...)")
        return self.maker.scenarios(situation)

    def _planner_for(self, situation: Situations, scenarios: Scenarios) -> Planner:
        """With no history, only the scenarios tell the size of the numbers."""
        stages, y = (
            [situation.t, *coming_stages(self.problem, situation.t, len(scenarios.y))],
            [situation.y, *scenarios.y],
        )
        data, names = [], [self.problem.program.stages[t].uncertain_names for t in stages]
        for t, stage in enumerate(self.problem.program.stages):
            alike = [own for own, theirs in zip(y, names, strict=True) if theirs == stage.uncertain_names]
            data.append(self.problem.data_of(t, np.vstack(alike)) if alike else self.problem.data[t])
        return Planner(self.problem.program, data)


def _milder(scenarios: Scenarios) -> Iterator[Scenarios]:
    """The far stages give way first: to their mean, and then altogether. Last, the next stage's spread does."""
    y, probabilities = scenarios
    means = [np.tile(probabilities @ values, (len(probabilities), 1)) for values in y]
    lengths = [len(y) >> halvings for halvings in range(len(y).bit_length())]
    for length in lengths[1:]:
        yield Scenarios([*y[:length], *means[length:]], probabilities)
    for length in lengths:
        yield Scenarios(y[:length], probabilities)
    for share in (0.75, 0.5, 0.25, 0.0):
        yield Scenarios([means[0] + share * (y[0] - means[0])], probabilities)

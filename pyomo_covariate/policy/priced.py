"""The policy of a model with `OnAverage` limits."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.decision_rule import Choices, DecisionRule, Situations
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.priced_rule import PricedRule, priced
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.errors import InfeasibleError, ModelError
from pyomo_covariate.policy.decision import StageDecision
from pyomo_covariate.policy.inputs import read_outcome, read_state
from pyomo_covariate.policy.policy import Policy
from pyomo_covariate.sddp.rule import CutRule


def policy_of(
    problem: Problem, rule: DecisionRule, report: TrainingReport, start: FloatArray | None, threads: int | None = None
) -> Policy:
    return (PricedPolicy if isinstance(rule, PricedRule) else Policy)(problem, rule, report, start, threads)


class PricedPolicy(Policy):
    """It blends the decisions of a policy for each part of its rule. Cuts and slopes are those of the greatest part."""

    _rule: PricedRule

    @property
    def prices(self) -> dict[str, float]:
        return dict(zip(self._problem.program.limit_names, self._rule.prices.tolist(), strict=True))

    def decide(self, t: Any, *arguments: Any, **options: Any) -> StageDecision:
        problem, t = self._problem, self._stage(t)
        decisions, errors = list[StageDecision | None](), []
        for part in self._parts:
            try:
                decisions.append(part.decide(t, *arguments, **options))
            except InfeasibleError as error:
                decisions.append(None)
                errors.append(error)
        if (first := next(filter(None, decisions), None)) is None:
            raise errors[0]
        given = dict(zip(("x", "y", "state"), arguments, strict=False)) | options
        y, state = problem.y_of(t, read_outcome(problem, t, given.get("y"), True)), given.get("state")
        states = problem.program.initial[None] if state is None and t == 0 else read_state(problem, t, state)
        choices = self._rule.blend(Situations(t, y, states, None), [self._as_choices(t, each) for each in decisions])
        columns = dict(zip(problem.program.stages[t].column_names, choices.columns[0].tolist(), strict=True))
        passed_on, sign = copy.copy(first.state), problem.program.sign
        passed_on.update(self._observer.passed_on(t, choices.outgoing, {}))
        blended = copy.copy(first)  # with its plan
        vars(blended).update(
            values={name: columns[name] for name in first.values},
            state=passed_on,
            cost=float(sign * choices.cost[0]) + 0.0,
            cost_to_go=float(sign * choices.cost_to_go[0]) + 0.0,
        )
        return blended

    decide.__doc__ = Policy.decide.__doc__

    def _as_choices(self, t: int, decision: StageDecision | None) -> Choices:
        program, stage = self._problem.program, self._problem.program.stages[t]
        values: Mapping[str, float] = decision.values if decision else {}
        columns = np.array([[values.get(name, 0.0) for name in stage.column_names]])
        costs = program.sign * np.array([[decision.cost], [decision.cost_to_go]] if decision else [[0.0], [0.0]])
        return Choices(np.array([decision is not None]), costs[0], costs[1], columns[:, stage.outgoing], columns)

    @cached_property
    def _parts(self) -> list[Policy]:
        policies = []
        for prices, rule, report, _ in self._rule.parts:
            policies.append(Policy(priced(self._problem, prices), rule, report, self._start, self._threads))
            policies[-1]._cautions = self._cautions
        return policies

    def _checked(self, workers: Workers) -> DecisionRule:
        pairs = zip(self._rule.parts, self._parts, strict=True)
        return replace(self._rule, parts=[part._replace(rule=policy._checked(workers)) for part, policy in pairs])

    def _cut_rule(self) -> CutRule:
        return self._parts[0]._cut_rule()

    def _end_value(self, *_: Any) -> NoReturn:
        raise ModelError("end_value has an OnAverage; train it with policy.prices in the objective in that one's place")

    def _lines(self) -> list[str]:
        title, *lines = super()._lines()
        rule, unit = self._rule, "a stage" if self._problem.order.repeats else "in all"
        for (name, price), excess in zip(self.prices.items(), rule.excesses.tolist(), strict=True):
            lines.append(f"OnAverage {name}: price {price:.6g}, with an excess of {round(excess, 9) + 0.0:.3g} {unit}")
        if len(rule.parts) > 1:
            lines.append(f"blend: of {len(rule.parts)} policies for nearby prices")
        return [title, *lines]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_parts"}

"""Deciding by trained cuts with some variables fixed."""

from __future__ import annotations

from collections.abc import Mapping

from pyomo_covariate.core.decision_rule import Choices, DecisionRule, Situations
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.errors import ModelError
from pyomo_covariate.sddp.checks.rule import CheckedRule
from pyomo_covariate.sddp.rule import CutRule


def choose_with(fixed: Mapping[int, float], rule: DecisionRule, situation: Situations, workers: Workers) -> Choices:
    """A choice that the policy would not make may lead where training did not go, so the cuts are checked there."""
    if isinstance(rule, CheckedRule):
        first = choose_with(fixed, rule.current, situation, workers)
        if first.feasible[0] and situation.transitions is not None:
            rule.cost_to_go(situation.t, situation.transitions, first.outgoing)
        rule = rule.current
    if not isinstance(rule, CutRule):
        raise ModelError(f"a {rule.method} policy takes no fix; use one from covariate.sddp or covariate.lookahead")
    t, stage = situation.t, rule.stages[situation.t]
    program = stage.program
    for column, value in fixed.items():
        scaled = value / rule.approximation.units.columns[t][column]
        program = program.with_row("a fixed value", {column: 1.0}, scaled, scaled)
    return rule.choices(t, stage.variant(program).solve(rule.batch(situation, workers)))

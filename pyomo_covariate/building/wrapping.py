"""The last step of every method: a policy around its rule, and stage 0's solution in the model."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.decision_rule import DecisionRule, Situations
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.modeling.compile import load_solution
from pyomo_covariate.policy import Policy
from pyomo_covariate.policy.priced import policy_of


def wrap(
    model: Any,
    problem: Problem,
    rule: DecisionRule,
    report: TrainingReport,
    start: FloatArray | None,
    threads: int | None,
) -> Policy:
    """The model gets a solution if all starts are alike. Otherwise it loses that of any earlier run."""
    first, stage = problem.first_transitions(start), problem.program.stages[0]
    y, values = problem.first_y(start, len(first.row_of)), [None] * len(stage.column_names)
    if len(first.distinct()[0]) == 1 and (y == y[0]).all():
        situation = Situations(0, y[:1], problem.program.initial[None], first.only(np.zeros(1, np.int64)))
        with Workers() as workers:
            values = stage.as_written(rule.choose(situation, workers).columns)[0].tolist()
    load_solution(model, 0, dict(zip(stage.column_names, values, strict=True)))
    return policy_of(problem, rule, report, start, threads)

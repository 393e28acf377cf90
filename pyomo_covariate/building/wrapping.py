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


def wrap(
    model: Any,
    problem: Problem,
    rule: DecisionRule,
    report: TrainingReport,
    start: FloatArray | None,
    threads: int | None,
) -> Policy:
    """The model gets a solution only if there is one start, or all starts have the same weights and forecasts."""
    first = problem.first_transitions(start)
    if len(first.distinct()[0]) == 1:
        situation = Situations(0, problem.y[0], problem.program.initial[None], first.only(np.zeros(1, np.int64)))
        with Workers() as workers:
            columns = problem.program.stages[0].as_written(rule.choose(situation, workers).columns)[0].tolist()
        load_solution(model, 0, dict(zip(problem.program.stages[0].column_names, columns, strict=True)))
    return Policy(problem, rule, report, start, threads)

"""From a model and the options of `covariate.basestock` to a policy."""

from __future__ import annotations

from typing import Any

from pyomo.common.config import ConfigDict

from pyomo_covariate.basestock.ordering import Lever
from pyomo_covariate.basestock.training import BasestockTraining
from pyomo_covariate.building.wrapping import wrap
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.core.matched_problem import Problem, read_start
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.errors import ModelError
from pyomo_covariate.modeling.compile import compile_checked, linear_form
from pyomo_covariate.modeling.forecasting import check_against_tree
from pyomo_covariate.policy import Policy
from pyomo_covariate.policy.warm_up import compile_if_needed
from pyomo_covariate.solvers.selection import refuse_integer_quadratic
from pyomo_covariate.tree import discount_of


def train_basestock(model: Any, config: ConfigDict) -> Policy:
    if config.order is None or config.level is None:
        raise ModelError(
            "covariate.basestock needs order= and level=, each a function of a stage's block: "
            "order=lambda b: b.advance, level=lambda b: b.stock.outgoing + b.advance"
        )
    checked, chain = check_against_tree(model, config.tree, config.x0, can_follow=False)
    if chain.first is not None or discount_of(config.tree, None) is not None:
        raise ModelError("covariate.basestock takes no repeating tree, discount or data at stage 0; use covariate.sddp")
    problem = Problem(compile_checked(checked, False, ()), chain)
    refuse_integer_quadratic(problem.program)
    start = read_start(chain, config.x0)
    levers = [_read_lever(model, t, stage, config) for t, stage in enumerate(problem.program.stages[:-1])]
    if all(lever.order is None for lever in levers):
        raise ModelError("order gives a constant or a fixed Var at every stage before the last; give the Var to set")
    compile_if_needed()
    with Workers(config.threads) as workers:
        rule = BasestockTraining(problem, levers, config.seed, workers).run()
    return wrap(model, problem, rule, TrainingReport("heuristic"), start, config.threads)


def _read_lever(model: Any, t: int, stage: StageProgram, config: ConfigDict) -> Lever:
    order, offset = linear_form(model, t, stage, config.order)
    terms, constant = linear_form(model, t, stage, config.level)
    terms = {column: factor for column, factor in terms.items() if factor}
    if not order:
        return Lever(None, terms, constant)
    if list(order.values()) != [1.0] or offset:
        raise ModelError(f"{stage.label}: order gives an expression; give one Var, and tie it to that by a constraint")
    (column,) = order
    if column in stage.incoming:
        raise ModelError(f"{stage.label}: order gives '{stage.column_names[column]}', which the stage cannot set")
    if set(terms) <= set(stage.incoming.tolist()):
        raise ModelError(
            f"{stage.label}: no decision changes level; give the level after ordering, such as stock.outgoing + order"
        )
    return Lever(column, terms, constant)

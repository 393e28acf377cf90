"""A plain shop whose parts can be swapped, and data for it."""

from io import StringIO

import numpy as np
import pyomo.environ as pyo

import pyomo_covariate as pc
from tests.support.training import staged


def shop(b, t):
    """Buy at 1 for the next stage, or at 3 for this one."""
    b.stock = pc.State(initial=0, bounds=(0, None))
    b.demand = pc.Uncertain(default=0)
    b.buy = pc.Decision(within=pyo.NonNegativeReals)
    b.rush = pyo.Var(within=pyo.NonNegativeReals)
    b.serve = pyo.Constraint(expr=b.stock.incoming + b.rush >= b.demand)
    b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.rush - b.demand + b.buy)
    b.cost = pyo.Objective(expr=b.buy + 3 * b.rush)


def model_of(rule=shop, stages=2):
    return staged(rule, stages)


def shop_with(**makers):
    """The shop with more components, or other ones, each made by a function of the block."""

    def rule(b, t):
        shop(b, t)
        for name, make in makers.items():
            b.del_component(name)
            b.add_component(name, make(b))

    return model_of(rule)


def outcomes_of(horizon=1, **values):
    return [{name: np.array(rows, float).reshape(len(rows), -1) for name, rows in values.items()}] * horizon


def uniform_tree(horizon=1, **values):
    count = len(next(iter(values.values())))
    transitions = [np.full((count if t else 1, count), 1 / count) for t in range(horizon)]
    return pc.CovariateScenarioTree.from_transitions([values] * horizon, transitions)


def printed(model):
    text = StringIO()
    model.pprint(ostream=text)
    return text.getvalue()

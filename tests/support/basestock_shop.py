"""Small stock models for the basestock tests."""

import numpy as np
import pyomo.environ as pyo

import pyomo_covariate as pc
from tests.support.training import staged

BASESTOCK = pyo.TransformationFactory("covariate.basestock")
LEVER = {"order": lambda b: b.order, "level": lambda b: b.stock.outgoing + b.order}


def shop(stages=4, *, most=None, rush=8.0, within=pyo.NonNegativeReals, setup=0.0, sign=1, unit=1.0):
    """An order costs 2 and comes a stage later. A shortfall is rushed in, unless `rush` is None."""

    def period(b, t):
        b.stock = pc.State(initial=0, bounds=(0, None))
        b.arriving = pc.State(initial=0)
        b.demand = pc.Uncertain(default=0)
        b.order = pc.Decision(within=within, bounds=(0, most))
        b.rush = pc.Decision(bounds=(0, None if rush else 0))
        b.balance = pyo.Constraint(
            expr=b.stock.outgoing == b.stock.incoming + b.arriving.incoming + b.rush - unit * b.demand
        )
        b.pipeline = pyo.Constraint(expr=b.arriving.outgoing == b.order)
        cost = (2 * b.order + (rush or 0) * b.rush + b.stock.outgoing) / unit
        if setup:
            b.is_open = pc.Decision(within=pyo.Binary)
            b.opening = pyo.Constraint(expr=b.order <= 100 * b.is_open)
            cost += setup * b.is_open
        b.cost = pyo.Objective(expr=sign * cost, sense=pyo.minimize if sign > 0 else pyo.maximize)

    return staged(period, stages)


def paths(n, horizon=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((n, horizon))
    return X, {"demand": 10 + 20 * X + rng.uniform(0, 10, X.shape)}


def knn(n=12, k=4, horizon=3):
    return pc.CovariateScenarioTree(pc.KNNWeights(k=k)).fit(*paths(n, horizon))

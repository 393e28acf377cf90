"""A growing business, and models for it."""

import numpy as np
import pyomo.environ as pyo

import pyomo_covariate as pc
from tests.support.training import staged


def shop(stages=4, capacity=None, rush_limit=None):
    def day(b, t):
        b.stock, b.demand = pc.State(initial=0, bounds=(0, None)), pc.Uncertain(default=0)
        b.order, b.rush = pc.Decision(bounds=(0, capacity)), pc.Decision(bounds=(0, rush_limit))
        left = b.stock.incoming + b.rush - b.demand
        b.serve = pyo.Constraint(expr=left >= 0)
        b.refill = pyo.Constraint(expr=b.stock.outgoing == left + b.order)
        b.cost = pyo.Objective(expr=b.order + 4 * b.rush + 0.1 * left)

    return staged(day, stages)


def battery(stages=4):
    def hour(b, t):
        b.stored, b.price = pc.State(initial=0, bounds=(0, 2)), pc.Uncertain(default=20)
        b.buy = pc.Decision(bounds=(-1, 1))
        b.balance = pyo.Constraint(expr=b.stored.outgoing == b.stored.incoming + b.buy)
        b.cost = pyo.Objective(expr=b.price * b.buy)

    return staged(hour, stages)


def growth(levels, horizon=3, seed=0, noise=0.1, shape=1.0):
    """The covariate tells each path's level nearly, and demand is the level times some noise."""
    rng, levels = np.random.default_rng(seed), np.asarray(levels, float)[:, None]
    X = levels * rng.normal(1, 0.02, (len(levels), horizon))
    return X, {"demand": levels * shape * rng.normal(1, noise, X.shape)}


def swings(paths, seed=0):
    """Prices rise or fall through the day, as the covariate foretells."""
    rng = np.random.default_rng(seed)
    X = np.repeat(rng.normal(size=(paths, 1)), 3, axis=1)
    return X, {"price": 20 + X * [-2, 0, 3] + rng.normal(0, 0.5, X.shape)}


def fitted(X, Y, weights=None, forecast=True, **options):
    return pc.CovariateScenarioTree(weights or pc.KNNWeights(k=3), forecast=forecast, **options).fit(X, Y)

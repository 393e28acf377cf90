"""A small shop for the tests of studies. Its rules are closures, which plain pickle cannot send."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_covariate as pc


def day_of_shop(sign=1, rush_limit=None):
    """Goods cost 1 a stage ahead and 3 at once, and 0.5 to hold. With `sign=-1` it maximises minus the cost."""

    def period(b, t):
        b.stock = pc.State(initial=0, bounds=(0, None))
        b.demand = pc.Uncertain(default=0)
        b.order = pc.Decision(bounds=lambda _: (0, 100))
        b.rush = pc.Decision(bounds=(0, rush_limit))
        b.left = pyo.Var(bounds=(0, None))
        b.serve = pyo.Constraint(rule=lambda b: b.left == b.stock.incoming + b.rush - b.demand)
        b.refill = pyo.Constraint(expr=b.stock.outgoing == b.left + b.order)
        b.cost = pyo.Objective(expr=sign * (b.order + 3 * b.rush + 0.5 * b.left), sense=sign)

    return period


def shop(horizon=2, sign=1, rush_limit=None):
    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(horizon + 1) if isinstance(horizon, int) else horizon, rule=day_of_shop(sign, rush_limit))
    return m


def paths(n=24, horizon=2, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, horizon, 1))
    return X, {"demand": 20 + 10 * X[..., 0] + rng.uniform(-1, 1, (n, horizon))}


def days(n=90, missing=()):
    """A series in which each day's signal tells most of the next day's demand."""
    rng = np.random.default_rng(0)
    signal = rng.uniform(-1, 1, n)
    demand = 20 + 10 * np.roll(signal, 1) + rng.uniform(-1, 1, n)
    table = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=n), "signal": signal, "demand": demand})
    columns = {"time": "date", "covariates": ["signal"], "uncertain": ["demand"]}
    return pc.read_series(table.drop(list(missing)), incomplete="drop", **columns)


def candidates():
    return {"SAA": pc.SAAWeights(), "kNN": pc.KNNWeights(k=3)}

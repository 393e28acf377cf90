"""Made-up items whose true demand is known, and a shop for them."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_covariate as pc


def poisson_items(rates, weeks=60, seed=0):
    """A wide table. `rates` is by item, or by item and week."""
    rates = np.asarray(rates, float).reshape(len(rates), -1) + np.zeros(weeks)
    index = pd.Index([f"item {i}" for i in range(len(rates))], name="item")
    dates = pd.date_range("2024-01-01", periods=weeks, freq="7D")
    return pd.DataFrame(np.random.default_rng(seed).poisson(rates).astype(float), index, dates)


def lengthened(**tables):
    parts = [own.reset_index().melt("item", var_name="week", value_name=name) for name, own in tables.items()]
    return pd.concat([part.set_index(["item", "week"]) for part in parts], axis=1).reset_index()


def shop(stages=("week",), holding=0.2, most=None, closed=()):
    """Whole orders that arrive for the next stage, and lost sales. None for `holding` makes it an Uncertain."""

    def rule(b, name):
        b.stock = pc.State(initial=0, within=pyo.NonNegativeReals)
        b.demand = pc.Uncertain(default=0)
        if holding is None:
            b.holding, b.most = pc.Uncertain(default=0), pc.Uncertain(default=0)
        limit = 0 if name in closed else b.most if holding is None else most
        b.order = pc.Decision(within=pyo.NonNegativeIntegers, bounds=(0, limit))
        b.lost = pyo.Var(bounds=(0, b.demand))
        b.left = pyo.Var(within=pyo.NonNegativeReals)
        b.sell = pyo.Constraint(expr=b.left == b.stock.incoming - b.demand + b.lost)
        b.refill = pyo.Constraint(expr=b.stock.outgoing == b.left + b.order)
        b.cost = pyo.Objective(expr=(b.holding if holding is None else holding) * b.left + b.lost)

    model = pyo.ConcreteModel()
    model.stage = pc.Stage(list(stages), rule=rule)
    return model


def policy_for(model, X, Y, forecast=True, forecasts=None, **options):
    tree = pc.CovariateScenarioTree(pc.AutoWeights(), forecast=forecast)
    tree.fit_series(X, Y, period=len(model.stage), forecasts=forecasts)
    return pyo.TransformationFactory("covariate.lookahead").apply_to(model, tree=tree, discount=0.999, **options)


def empty_shelves(items):
    return pd.DataFrame({"stock": 0.0}, pd.Index(list(items), name="item"))

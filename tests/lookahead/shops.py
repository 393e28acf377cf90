import numpy as np
import pyomo.environ as pyo

import pyomo_covariate as pc
from tests.support.training import staged


def look_ahead(model, tree=None, **options):
    return pyo.TransformationFactory("covariate.lookahead").apply_to(model, tree=tree, **options)


def shop(stages=1, fixed=0, most=200, rush_limit=None, whole=False):
    """An order comes the next day. Too little costs 3 more a unit, and too much 1."""

    def day(b, t):
        b.stock, b.demand = pc.State(initial=0, bounds=(0, None)), pc.Uncertain(default=0)
        b.order = pc.Decision(bounds=(0, most), within=pyo.Integers if whole else pyo.Reals)
        b.rush = pc.Decision(bounds=(0, rush_limit))
        left = b.stock.incoming + b.rush - b.demand
        b.serve = pyo.Constraint(expr=left >= 0)
        b.refill = pyo.Constraint(expr=b.stock.outgoing == left + b.order)
        b.cost = pyo.Objective(expr=b.order + 4 * b.rush + left)
        if fixed:
            b.go = pc.Decision(within=pyo.Binary)
            b.full = pyo.Constraint(expr=b.order <= most * b.go)
            b.cost.expr += fixed * b.go

    return staged(day, stages)


def ahead(values, horizon):
    """Row `r` has the values of the rows after it."""
    padded = np.concatenate([values[1:], np.full((horizon, *values.shape[1:]), np.nan)])
    return np.stack([padded[lead : lead + len(values)] for lead in range(horizon)], axis=1)


def vendor(rows=400, horizon=4, error=3.0, bias=0.0, lasting=0.0, seed=0):
    """Demand, and a forecast of it whose errors may last."""
    rng = np.random.default_rng(seed)
    said, errors = rng.uniform(40, 90, rows), rng.normal(0, error, rows)
    for row in range(1, rows):
        errors[row] += lasting * errors[row - 1]
    return {"demand": said + bias + errors}, {"demand": ahead(said, horizon)}


def fitted(Y, F, X=None, weights=None, period=1):
    return pc.CovariateScenarioTree(weights or pc.SAAWeights()).fit_series(X, Y, period, forecasts=F)


def rows_of(arrays, rows):
    return {name: values[rows] for name, values in arrays.items()}

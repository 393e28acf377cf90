"""Small models, each with its tree."""

import inventory
import numpy as np
import pyomo.environ as pyo

import pyomo_covariate as pc
from tests.support.training import independent, staged


def short_inventory(stages=4, paths=12, weights=None, seed=0, **tree_options):
    """The model, its tree and its data."""
    X, Y = inventory.generate_paths(paths, seed)
    X, Y = X[:, : stages - 1], {"demand": Y["demand"][:, : stages - 1]}
    tree = pc.CovariateScenarioTree(weights or pc.KNNWeights(k=3), **tree_options).fit(X, Y)
    return staged(inventory.period, stages), tree, X, Y


def bakery(oven, price=1.0, quantity=1.0, sense=pyo.minimize):
    """No shortage is allowed, so the bakery must bake ahead for the worst case."""

    def day(b, t):
        b.stock = pc.State(initial=0, bounds=(0, None))
        b.need = pc.Uncertain(default=0)
        b.bake = pc.Decision(within=pyo.NonNegativeReals)
        b.oven = pyo.Constraint(expr=b.bake <= oven * quantity)
        b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.bake - b.need)
        b.cost = pyo.Objective(expr=int(sense) * price * (b.bake + 0.3 * b.stock.outgoing), sense=sense)

    return staged(day, 4), independent("need", *quantity * np.array([[1, 4], [2, 9], [3, 15]]))


def dams(count=5, stages=5, outcomes=12, caps=0, market=False, spill_price=0.0):
    """Reservoirs in a row. Most `caps` on what they release never bind."""
    rng = np.random.default_rng(1)
    power, limits = rng.uniform(0.5, 1.5, count), np.append(rng.uniform(4, 9, 6), rng.uniform(40, 90, 200))

    def month(b, t):
        every = range(count)
        b.water = pc.State(every, initial=10, bounds=(0, 30))
        b.inflow = pc.Uncertain(every, default=2)
        b.flow, b.spill = pc.Decision(every, bounds=(0, 12)), pyo.Var(every, bounds=(0, None))
        b.fuel, b.over = pyo.Var([10, 30, 90], bounds=(0, 20)), pyo.Var(range(caps), bounds=(0, None))
        b.rows = pyo.ConstraintList()
        for d in every:
            arriving = b.inflow[d] + (b.flow[d - 1] if d else 0)
            b.rows.add(b.water[d].outgoing == b.water[d].incoming + arriving - b.flow[d] - b.spill[d])
        for i in range(caps):
            b.rows.add(b.flow[i % count] - b.over[i] <= limits[i])
        supply = sum(power[d] * b.flow[d] for d in every) + sum(b.fuel.values())
        cost = sum(price * b.fuel[price] for price in b.fuel) + 8 * sum(b.over.values())
        if market:
            b.buy, b.sell = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
            supply, cost = supply + b.buy - b.sell, cost + (20 + 5 * t) * (b.buy - b.sell)
        b.rows.add(supply == 55)
        b.cost = pyo.Objective(expr=cost + spill_price * sum(b.spill.values()))

    Y = {"inflow": rng.gamma(1.0, 2.0, (outcomes, stages - 1, count))}
    return staged(month, stages), pc.CovariateScenarioTree(pc.SAAWeights()).fit(None, Y)

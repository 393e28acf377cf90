"""The models and data behind the tests of saved policies. The files here need the stages as they are."""

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction

import pyomo_covariate as pc


def model_of(rule, stages=4, **options):
    model = pyo.ConcreteModel()
    model.stage = pc.Stage(range(stages), rule=lambda b, t: rule(b, t, **options))
    return model


def depot(b, t, rush_price=None, states=("stock", "arriving"), initial=0, sense=1):
    """Orders arrive a stage later. Rush orders are few, so it needs feasibility cuts."""
    for name in states:
        b.add_component(name, pc.State(initial=initial, bounds=(0, None)))
    b.demand = pc.Uncertain(default=0)
    b.order = pc.Decision(bounds=(0, 900))
    b.rush = pc.Decision(bounds=(0, 300))
    b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.arriving.incoming + b.rush - b.demand)
    b.pipeline = pyo.Constraint(expr=b.arriving.outgoing == b.order)
    cost = (0.05 + 0.001 * t) * b.order + (rush_price or {}).get(t, 0.11) * b.rush + 0.013 * b.stock.outgoing
    b.cost = pyo.Objective(expr=sense * cost, sense=sense)


def shop(b, t):
    b.stock = pc.State(initial=0, bounds=(0, None))
    b.demand = pc.Uncertain(default=0)
    b.buy = pc.Decision(within=pyo.NonNegativeReals)
    b.rush = pc.Decision(within=pyo.NonNegativeReals)
    b.serve = pyo.Constraint(expr=b.stock.incoming + b.rush >= b.demand)
    b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.rush - b.demand + b.buy)
    b.cost = pyo.Objective(expr=b.buy + 3 * b.rush + 0.1 * b.stock.outgoing)


def lots(b, t, room=None):
    """Whole lots of 300, and a store that holds `room[t]`."""
    b.stock = pc.State(initial=0, bounds=(0, (room or {}).get(t, 700)))
    b.demand = pc.Uncertain(default=0)
    b.lots = pc.Decision(within=pyo.Integers, bounds=(0, 2))
    b.rush = pc.Decision(within=pyo.NonNegativeReals)
    b.balance = pyo.Constraint(expr=b.stock.outgoing <= b.stock.incoming + 300 * b.lots + b.rush - b.demand)
    b.cost = pyo.Objective(expr=(20 + 3 * t) * b.lots + 0.2 * b.rush + 0.01 * b.stock.outgoing)


def paths(n=8, horizon=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, horizon, 2))
    return X, {"demand": 400 + 200 * X[..., 0] + rng.uniform(-60, 60, (n, horizon))}


def tree_of(weights=None, **options):
    return pc.CovariateScenarioTree(weights or pc.KNNWeights(k=3)).fit(*paths(**options))


def markov_tree():
    outcomes = [{"demand": [250, 600]}, {"demand": [200, 420, 650]}, {"demand": [310, 500]}]
    transitions = [[[0.3, 0.7]], [[0.5, 0.5, 0], [0.1, 0.3, 0.6]], [[0.8, 0.2], [0.5, 0.5], [0, 1]]]
    return pc.CovariateScenarioTree.from_transitions(outcomes, transitions)


def train(model, tree, **options):
    return pyo.TransformationFactory("covariate.sddp").apply_to(model, tree=tree, **{"threads": 1, **options})


def basestock(tree):
    transformation = pyo.TransformationFactory("covariate.basestock")
    return transformation.apply_to(model_of(shop), tree=tree, order=lambda b: b.buy, level=lambda b: b.stock.outgoing)


def behaviour(policy, learned=True):
    """All that a user sees of a policy, as text that holds every bit."""
    runs = [policy.sample(6, on_infeasible="record")]
    if learned:
        runs.append(policy.simulate(*paths(6, seed=9), on_infeasible="record"))
    tables = [policy.history, *(run.to_frame() for run in runs)]
    return repr([policy, policy.bound, policy.gap, *(table.to_dict("list") for table in tables)])


def fair(b, t, holiday_price=20, only=None):
    """The shop, where rush orders cost more on a holiday: at stage `only`, or else at all stages."""
    shop(b, t)
    b.holiday = pc.Uncertain(default=0)
    price = holiday_price if only in (None, t) else 20
    b.cost.expr += 2 * b.buy + (pyo.Expr_if(b.holiday == 1, price, 2) - 3) * b.rush


def fair_tree(weights):
    X, Y = paths()
    return pc.CovariateScenarioTree(weights).fit(X, Y | {"holiday": (X[..., 0] > 0).astype(float)})


def contract(b, t):
    """Meet the demand, or pay a fine. Apply gdp.bigm to it."""
    b.stock, b.demand = pc.State(initial=0, bounds=(0, 0)), pc.Uncertain(default=100)
    b.make = pc.Decision(bounds=(0, 900))
    b.choice = Disjunction(expr=[[b.make - b.demand >= 0], [b.make == 0]])
    b.cost = pyo.Objective(expr=b.make + 400 * b.choice.disjuncts[1].binary_indicator_var)


def market(b, t):
    """The shop at an uncertain price. With a forecast, its demand follows and its price is re-centred."""
    shop(b, t)
    b.price = pc.Uncertain(default=1)
    b.cost.expr += 0.1 * b.price * b.buy


def market_paths(**options):
    X, Y = paths(**options)
    return X, Y | {"price": 1 + 0.5 * X[..., 1] + 1e-4 * Y["demand"]}

"""Weekly orders for hundreds of store-products, from one stage model and one pooled forecast.

`examples/benchmarks/many_items.py` plays this policy by the rules of the VN2 inventory competition: orders are whole,
one placed after week `w` arrives for week `w + 3`, a unit left over costs 0.2 a week, and a lost sale 1.
"""

import pandas as pd
import pyomo.environ as pyo

import pyomo_covariate as pc

HOLDING, SHORTAGE = 0.2, 1.0
STATES = ["stock", "first", "second"]  # the units on the shelf, and those that arrive for each of the next two weeks


def week(b, _):
    b.stock = pc.State(initial=0, within=pyo.NonNegativeReals)
    b.first = pc.State(initial=0, within=pyo.NonNegativeReals)
    b.second = pc.State(initial=0, within=pyo.NonNegativeReals)
    b.demand = pc.Uncertain(default=0)
    b.order = pc.Decision(within=pyo.NonNegativeIntegers)
    b.lost = pyo.Var(bounds=(0, b.demand))
    b.left = pyo.Var(within=pyo.NonNegativeReals)
    b.sell = pyo.Constraint(expr=b.left == b.stock.incoming - b.demand + b.lost)
    b.receive = pyo.Constraint(expr=b.stock.outgoing == b.left + b.first.incoming)
    b.ship = pyo.Constraint(expr=b.first.outgoing == b.second.incoming)
    b.place = pyo.Constraint(expr=b.second.outgoing == b.order)
    b.cost = pyo.Objective(expr=HOLDING * b.left + SHORTAGE * b.lost)


def store():
    model = pyo.ConcreteModel()
    model.stage = pc.Stage(["week"], rule=week)
    return model


def new_policy():
    """A function from the past demand and today's stock to the orders. It learns once, at its first call.

    `past` has a row for each store-product and a column for each week, with NaN where the demand is unknown. `stock`
    has a row for each too, and the columns `STATES`.
    """
    policy = None

    def orders(past, stock):
        nonlocal policy
        X, Y = pc.read_series(past, by=["Store", "Product"], uncertain="demand")
        if policy is None:
            tree = pc.CovariateScenarioTree(pc.AutoWeights(), forecast=True).fit_series(X, Y)
            policy = pyo.TransformationFactory("covariate.lookahead").apply_to(store(), tree=tree, discount=0.999)
        state = pd.DataFrame(stock, past.index, STATES)
        # The stock was counted after the last week's sales, so they must not be taken from it again.
        return policy.decide(X, Y, state, y={"demand": 0})["order"].to_numpy()

    return orders

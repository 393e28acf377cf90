"""Lot sizing over twelve stages: inventory control where a shortfall must be bought at once, in whole lots.

This is section 5.2 of Bertsimas and McCord, "From Predictions to Prescriptions in Multistage Optimization Problems".
The program trains basestock policies that ignore the covariates, that use those of stage 0 (static), and that use each
stage's own, and runs them all on paths that none has seen.
"""

import inventory
import numpy as np
import pyomo.environ as pyo

import pyomo_covariate as pc

LOT_SIZE = 50
LOT_PRICES = [6, 7, 8, 9]  # per unit; goods ordered in advance cost 5


def period(b, t):
    b.stock = pc.State(initial=0, bounds=(0, None))
    b.arriving = pc.State(initial=0, bounds=(0, None))
    b.ordered = pc.State(initial=0, bounds=(0, 50 * (t + 1)))
    b.demand = pc.Uncertain(default=0)
    b.advance = pc.Decision(within=pyo.NonNegativeReals)
    b.lot = pc.Decision(range(len(LOT_PRICES)), within=pyo.Binary)
    bought = LOT_SIZE * sum(b.lot.values())
    b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.arriving.incoming + bought - b.demand)
    b.pipeline = pyo.Constraint(expr=b.arriving.outgoing == b.advance)
    b.budget = pyo.Constraint(expr=b.ordered.outgoing == b.ordered.incoming + b.advance)
    lots_cost = sum(price * LOT_SIZE * b.lot[j] for j, price in enumerate(LOT_PRICES))
    b.cost = pyo.Objective(expr=5 * b.advance + lots_cost + 5 * b.stock.outgoing)


def order(b):
    return b.advance


def level(b):
    """What the next stage starts with."""
    return b.stock.outgoing + b.advance


def build_model():
    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(inventory.HORIZON + 1), rule=period)
    return m


def generate_paths(n, seed):
    """The paths of the inventory example, with demand capped at what the lots can cover."""
    X, Y = inventory.generate_paths(n, seed)
    return X, {"demand": np.minimum(Y["demand"], LOT_SIZE * len(LOT_PRICES))}


def main(n_train=200, n_test=1000):
    X, Y = generate_paths(n_train, seed=1)
    X_test, Y_test = generate_paths(n_test, seed=2)
    neighbours = pc.KNNWeights(k=max(n_train // 10, 2), scale=False)
    trees = {
        "SAA": pc.CovariateScenarioTree(pc.SAAWeights()),
        "static kNN": pc.CovariateScenarioTree(neighbours, static=True),
        "static forest": pc.CovariateScenarioTree(pc.ForestWeights(), static=True),
        "kNN": pc.CovariateScenarioTree(neighbours),
        "forest": pc.CovariateScenarioTree(pc.ForestWeights()),
    }
    basestock = pyo.TransformationFactory("covariate.basestock")

    print(f"Trained on {n_train} paths. Mean cost on {n_test} other paths, with 95% intervals:")
    means = {}
    for label, tree in trees.items():
        policy = basestock.apply_to(build_model(), tree=tree.fit(X, Y), order=order, level=level)
        held_out = policy.simulate(X_test, Y_test)
        low, high = held_out.interval()
        means[label] = held_out.mean
        saving = 1 - held_out.mean / means["SAA"]
        print(f"  {label:14} {held_out.mean:7.1f}  ({low:.1f} to {high:.1f})  saves {saving:5.1%}")
    return means


if __name__ == "__main__":
    main()

"""Models small enough for the extensive form, and short names for solving them."""

from itertools import pairwise

import inventory
import numpy as np
import pyomo.environ as pyo

import pyomo_covariate as pc


def train(model, tree, **options):
    return pyo.TransformationFactory("covariate.sddp").apply_to(model, tree=tree, **options)


def staged(rule, stages):
    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(stages), rule=rule)
    return m


def independent(name, *outcomes):
    """A known chain in which each stage's outcomes are equally likely."""
    sizes = [1, *map(len, outcomes)]
    transitions = [np.full(shape, 1 / shape[1]) for shape in pairwise(sizes)]
    return pc.CovariateScenarioTree.from_transitions([{name: values} for values in outcomes], transitions)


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

"""Weights inside a model: the newsvendor, and consistency (Theorems 1 to 3)."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.stats import norm

import pyomo_covariate as pc
from tests.weights.families import each_family, linear_paths

SHORT, OVER = 7.1, 2.9
FRACTILE = SHORT / (SHORT + OVER)


def newsvendor():
    def stage(b, t):
        b.stock = pc.State(initial=0)
        if t == 1:
            b.demand = pc.Uncertain(default=0)
            b.short, b.over = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
            b.balance = pyo.Constraint(expr=b.stock.incoming - b.demand == b.over - b.short)
            b.cost = pyo.Objective(expr=SHORT * b.short + OVER * b.over)

    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(2), rule=stage)
    return m


def first_order(tree, x0):
    ef = pyo.TransformationFactory("covariate.extensive_form").create_using(newsvendor(), tree=tree, x0=x0)
    pyo.SolverFactory("highs").solve(ef)
    return pyo.value(ef.node[0].stock.outgoing)


def weighted_quantile(values, weights):
    order = np.argsort(values)
    return values[order][np.searchsorted(np.cumsum(weights[order]), FRACTILE)]


@each_family
def test_the_newsvendor_orders_the_weighted_quantile(family):
    X, Y = linear_paths(40, horizon=1)
    tree, x0 = pc.CovariateScenarioTree(family).fit(X, Y), [0.5, 0, -1]
    assert first_order(tree, x0) == pytest.approx(weighted_quantile(Y["demand"][:, 0], tree.weights(0, x0)))


def mean_demand(x):
    return 10 + 6 * x[..., 0] + 3 * np.sin(3 * x[..., 1])


def true_cost(surplus):
    """Of ordering `surplus` above the mean of a normal demand with unit variance."""
    return OVER * surplus + (SHORT + OVER) * (norm.pdf(surplus) - surplus * norm.sf(surplus))


@pytest.mark.parametrize(
    "family",
    [pc.KNNWeights(), pc.CARTWeights(honest=True), pc.ForestWeights(10, honest=True)],
    ids=["knn", "honest cart", "honest forest"],
)
def test_the_first_decision_approaches_the_optimum(family):
    """The test above shows that the model orders the weighted quantile, so this one can skip the solves."""
    rng = np.random.default_rng(0)
    starts, regrets = rng.random((150, 2)), []
    for n in (40, 400, 8000):
        X = rng.random((n, 1, 2))
        demand = mean_demand(X) + rng.standard_normal((n, 1))
        tree = pc.CovariateScenarioTree(family).fit(X, {"demand": demand})
        orders = np.array([weighted_quantile(demand[:, 0], tree.weights(0, x0)) for x0 in starts])
        regrets.append(true_cost(orders - mean_demand(starts)).mean() / true_cost(norm.ppf(FRACTILE)) - 1)
    assert regrets[0] > regrets[1] > regrets[2] > 0
    assert regrets[2] < min(0.15, regrets[0] / 5)

"""A policy with cells warns where they fall short, and only there."""

import re
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from tests.support.training import staged, train

pytestmark = pytest.mark.slow
TOP, STAGES, DEMANDS = 400, 6, (2, 5)


def day(b, t):
    """Clearing the store has a fee, which pays only for far more stock than the policy ever holds."""
    b.stock, b.demand = pc.State(initial=0, bounds=(0, TOP)), pc.Uncertain(default=0)
    b.orders, b.clears = pc.Decision(within=pyo.Binary), pc.Decision(within=pyo.Binary)
    b.lost, b.cleared = pc.Decision(bounds=(0, None)), pc.Decision(bounds=(0, None))
    change = 8 * b.orders + b.lost - b.demand - b.cleared
    b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + change)
    b.switch = pyo.Constraint(expr=b.cleared <= TOP * b.clears)
    b.cost = pyo.Objective(expr=20 * b.orders + 6 * b.lost + 0.5 * b.stock.outgoing + 300 * b.clears)


def cost_to_go(stages):
    """By dynamic programming, with so many stages to come."""
    stocks, ahead = np.arange(TOP + 1), np.zeros(TOP + 1)
    for _ in range(stages):
        lacks = [stocks - stocks[:, None] - 8 * orders + demand for demand in DEMANDS for orders in (0, 1)]
        costs = np.where(np.array(lacks) < 0, 300, 6 * np.array(lacks)) + 0.5 * stocks + ahead
        ahead = (costs.min(axis=2).reshape(len(DEMANDS), 2, -1) + np.array([[0], [20]])).min(axis=1).mean(axis=0)
    return ahead


@pytest.fixture(scope="module")
def policy():
    steps = STAGES - 1
    tree = pc.CovariateScenarioTree.from_transitions([{"demand": DEMANDS}] * steps, [[[0.5, 0.5]]] * steps)
    return train(staged(day, STAGES), tree)


def decide(policy, stock, **options):
    return policy.decide(1, y={"demand": 5}, state={"stock": stock}, **options)


def test_a_cost_to_go_that_is_too_low_is_told_with_what_it_lacks(policy):
    ahead, told = cost_to_go(STAGES - 2), []
    for stock in (0, 3, 8, 15, 30, 100, 140):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            decision = decide(policy, stock)
        truth = ahead[round(decision.state["stock"])]
        if caught:
            told.append(stock)
            loss = float(re.search(r"may lose up to (\S+)\. ", str(caught[0].message))[1])
            assert loss == pytest.approx(truth - decision.cost_to_go, rel=0.3)
        else:
            assert decision.cost_to_go == pytest.approx(truth, rel=0.05)
    assert 0 not in told and 140 in told


def test_every_question_is_checked_after_loading_too(policy, tmp_path):
    policy.save(tmp_path / "store")
    loaded = pc.Policy.load(tmp_path / "store", staged(day, STAGES))
    for ask in (
        lambda: decide(loaded, 140, fix={"clears": 0}),
        lambda: loaded.marginal_values(1, None, {"stock": 140}),
        lambda: loaded.stage_model(1, None, {"demand": 5}, {"stock": 140}),
    ):
        with pytest.warns(UserWarning, match="where training did not go"):
            ask()

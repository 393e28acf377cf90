import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from tests.support.basestock_shop import BASESTOCK, LEVER, knn, paths, shop
from tests.support.extensive_forms import solve_extensive_form


def value_on_tree(policy, tree, X, Y, x, t=0, y=None, state=None):
    decision = policy.decide(t, x=x, y=y, state=state)
    if t == X.shape[1]:
        return decision.cost
    weights, later = tree.weights(t, x), np.column_stack([X[:, 1:], X[:, 0]])
    return decision.cost + sum(
        weights[i] * value_on_tree(policy, tree, X, Y, [later[i, t]], t + 1, Y["demand"][i, t], decision.state)
        for i in np.flatnonzero(weights)
    )


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e5])
def test_one_order_is_the_newsvendors_quantile_in_any_units(unit):
    X, Y = paths(200, horizon=1)
    tree = pc.CovariateScenarioTree(pc.KNNWeights(k=50)).fit(X, Y)
    policy = BASESTOCK.apply_to(shop(2, unit=unit), tree=tree, **LEVER)
    for x in ([0.123], [0.5], [0.9]):
        quantile = np.quantile(Y["demand"][tree.weights(0, x) > 0], (8 - 2) / (8 + 1))
        assert policy.target(0, x) / unit == pytest.approx(quantile, abs=1.0)


@pytest.mark.parametrize(
    "options",
    [{}, {"sign": -1}, {"most": 22}, {"rush": None}, {"setup": 3}, {"within": pyo.Integers, "most": 40}],
    ids="-".join,
)
def test_the_policy_is_near_the_optimum_where_basestock_is(options):
    tree, model, sign = knn(k=3), shop(**options), options.get("sign", 1)
    optimum = solve_extensive_form(model, tree=tree, x0=[0.5])
    policy = BASESTOCK.apply_to(model, tree=tree, x0=[0.5], **LEVER)
    value = value_on_tree(policy, tree, *paths(12), [0.5])
    assert -1e-6 <= sign * (value - optimum) <= 0.02 * abs(optimum)
    first = policy.decide(0)
    assert first.cost + first.cost_to_go == pytest.approx(value, rel=0.05)
    assert model.stage[0].order.value == first.values["order"] > 0


def test_the_order_rises_to_the_target_as_far_as_it_can_and_nothing_else_does():
    policy = BASESTOCK.apply_to(shop(most=25), tree=knn(), **LEVER)
    target = policy.target(1, [0.9])
    assert target > 25
    for stock in (0, 12, 30, 90):
        values = policy.decide(1, x=[0.9], y=10, state={"stock": stock, "arriving": 0}).values
        assert values["rush"] == pytest.approx(max(10 - stock, 0))
        assert values["order"] == pytest.approx(np.clip(target - max(stock - 10, 0), 0, 25))
    assert np.isnan(policy.target(3))


def test_a_target_pays_for_the_budget_that_it_uses_up():
    """A unit rushed in costs far more at the last stage, so the budget is best kept for that."""
    model = shop(3)
    for b in model.stage.values():
        b.spent = pc.State(initial=0, bounds=(0, 20))
        b.spending = pyo.Constraint(expr=b.spent.outgoing == b.spent.incoming + b.order)
    model.stage[2].cost.expr += 30 * model.stage[2].rush
    tree = pc.CovariateScenarioTree(pc.SAAWeights()).fit(*paths(10, horizon=2))
    policy = BASESTOCK.apply_to(model, tree=tree, **LEVER)
    assert (policy.target(0), policy.target(1)) == pytest.approx((0, 20), abs=0.5)
    assert BASESTOCK.apply_to(shop(3), tree=tree, **LEVER).target(0) > 20


def test_an_order_that_arrives_at_once_may_stop_short_of_the_stages_own_best():
    """Prices fall by more than a stage of backlog costs, so the target is below 0."""

    def period(b, t):
        b.stock = pc.State(initial=0)
        b.demand = pc.Uncertain(default=20)
        b.order = pc.Decision(bounds=(0, None))
        b.penalty = pyo.Var(bounds=(0, None))
        b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.order - b.demand)
        b.backlog = pyo.Constraint(expr=b.penalty >= -6 * b.stock.outgoing)
        b.holding = pyo.Constraint(expr=b.penalty >= b.stock.outgoing)
        b.cost = pyo.Objective(expr=(7 if t == 0 else 0.5) * b.order + b.penalty)

    model, tree = pyo.ConcreteModel(), knn(horizon=2)
    model.stage = pc.Stage(range(3), rule=period)
    policy = BASESTOCK.apply_to(
        model, tree=tree, x0=[0.5], order=lambda b: b.order, level=lambda b: b.stock.outgoing + 5
    )
    assert policy.target(1, [0.5]) == pytest.approx(5, abs=0.5)
    optimum = solve_extensive_form(model, tree=tree, x0=[0.5])
    assert value_on_tree(policy, tree, *paths(12, horizon=2), [0.5]) <= 1.02 * optimum


@pytest.mark.parametrize("rush", [8, 30, None])
def test_stages_with_a_fixed_order_are_stocked_for_earlier(rush):
    model, tree = shop(rush=rush), knn(k=3)
    model.stage[1].order.fix(0)
    model.stage[2].order.fix(0)
    policy = BASESTOCK.apply_to(model, tree=tree, x0=[0.5], **LEVER)
    assert np.isnan(policy.target(1, [0.5]))
    assert value_on_tree(policy, tree, *paths(12), [0.5]) <= 1.02 * solve_extensive_form(model, tree=tree, x0=[0.5])


def test_a_known_chain_has_a_target_for_each_outcome():
    outcomes = [{"demand": [10.0, 30.0]}] * 2
    tree = pc.CovariateScenarioTree.from_transitions(outcomes, [[[0.5, 0.5]], np.eye(2)])
    policy = BASESTOCK.apply_to(shop(3), tree=tree, **LEVER)
    assert [policy.target(1, 0), policy.target(1, 1)] == pytest.approx([10, 30], abs=1.5)


def test_threads_do_not_change_the_policy():
    policies = [BASESTOCK.apply_to(shop(setup=3), tree=knn(), threads=threads, **LEVER) for threads in (1, 3)]
    np.testing.assert_array_equal(*(policy.simulate(*paths(50, seed=1)).costs for policy in policies))


def test_demand_that_no_order_covers_is_infeasible():
    with pytest.raises(pc.InfeasibleError, match=r"stage \d, sample \d+ .*'balance'"):
        BASESTOCK.apply_to(shop(rush=None, most=15), tree=knn(), **LEVER)


def test_a_level_with_no_best_value_is_refused():
    model = shop(2)
    model.stage[1].cost.expr -= 5 * model.stage[1].stock.outgoing
    with pytest.raises(pc.ModelError, match=r"stage 0: .* no target is best"):
        BASESTOCK.apply_to(model, tree=knn(horizon=1), **LEVER)
    model.stage[1].cost.expr -= 5 * model.stage[1].order
    with pytest.raises(pc.ModelError, match=r"stage 1.* without end along .*'order'"):
        BASESTOCK.apply_to(model, tree=knn(horizon=1), **LEVER)

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from tests.support.endless_shop import Shop, known_tree, learned_tree, series
from tests.support.training import staged, train

DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]


def drawn(seed, period, make_tree=known_tree):
    rng = np.random.default_rng(seed)
    return Shop.drawn(rng, period), make_tree(rng, period)


def assert_tight(bound, optimum, share=2e-3):
    assert optimum * (1 - share) <= bound <= optimum * (1 + 1e-7)


@pytest.mark.parametrize("discount", [0.9, 0.99, 0.999])
@pytest.mark.parametrize("period", [1, 7])
@pytest.mark.parametrize("make_tree", [known_tree, learned_tree])
def test_the_bound_is_that_of_policy_iteration(make_tree, period, discount):
    shop, tree = drawn(int(1000 * discount) + period, period, make_tree)
    policy, optimum = train(shop.model(), tree, discount=discount), shop.optimum(tree, discount)
    assert policy.status == "converged"
    assert_tight(policy.bound, optimum)
    assert policy.history["bound"].max() <= optimum * (1 + 1e-7)


def test_each_transition_can_have_its_own_discount():
    shop, tree = drawn(1, 3)
    discounts = [1.0, 0.7, 0.95]
    assert_tight(train(shop.model(), tree, discount=discounts).bound, shop.optimum(tree, discounts))


@pytest.mark.parametrize("period", [1, 2])
def test_equal_weights_are_summed_into_one_cut(period):
    rng = np.random.default_rng(period)
    shop, tree = Shop.drawn(rng, period), pc.CovariateScenarioTree(pc.SAAWeights())
    tree.fit_series(None, series(rng, 40)[1], period=period)
    assert_tight(train(shop.model(), tree, discount=0.99).bound, shop.optimum(tree, 0.99))


def test_a_decision_s_cost_and_cost_to_go_are_the_value_from_there_on():
    shop, tree = drawn(2, 7)
    policy, values = train(shop.model(DAYS), tree, discount=0.95), shop.values(tree, 0.95)
    for t, day in enumerate(DAYS):
        demand = tree.outcomes((t - 1) % 7, 0)["demand"][1]
        decision = policy.decide(day, y={"demand": demand}, state={"stock": 5})
        assert decision.cost + decision.cost_to_go == pytest.approx(values[t][1, 5], rel=5e-3)


def tail_mean(weights, values, tail=0.4):
    order = np.argsort(-values)
    return np.diff(np.minimum(np.cumsum([0, *weights[order]]), tail)) @ values[order] / tail


@pytest.mark.parametrize("period", [1, 2])
def test_risk_agrees_with_value_iteration(period):
    shop, tree = drawn(3, period)
    policy = train(shop.model(), tree, discount=0.9, risk=pc.CVaR(0.4))
    # Between whole numbers a tail may be balanced a little better.
    assert policy.bound == pytest.approx(shop.optimum(tree, 0.9, tail_mean), rel=3e-3)
    assert policy.gap is None


@pytest.mark.slow
def test_integer_stages_get_a_valid_bound_and_a_good_policy():
    shop, tree = drawn(4, 1)
    shop.fixed = 6.0
    policy, optimum = train(shop.model(), tree, discount=0.9), shop.optimum(tree, 0.9)
    assert policy.status == "converged"
    assert_tight(policy.bound, optimum, share=0.015)
    assert policy.sample(2000).interval(0.999)[1] < 1.03 * optimum


def test_binarized_states_close_the_gap_that_set_up_costs_leave():
    shop, demands = Shop([2], room=3, most=3, fixed=4.0), [0, 1, 2]
    matrix = [[0.6, 0.3, 0.1], [0.2, 0.6, 0.2], [0.1, 0.3, 0.6]]
    tree = pc.CovariateScenarioTree.from_transitions([{"demand": demands}], [matrix], repeat=True)
    values, optimum = shop.values(tree, 0.9)[0], shop.optimum(tree, 0.9)
    assert train(shop.model(), tree, discount=0.9, cuts="benders").bound < 0.98 * optimum
    policy = train(shop.model(), tree, discount=0.9, binarize={"stock": 1})
    assert policy.status == "converged"
    assert_tight(policy.bound, optimum)
    for (sample, stock), value in np.ndenumerate(values):
        decision = policy.decide(0, y={"demand": demands[sample]}, state={"stock": stock})
        later = matrix[sample] @ values[:, round(decision.state["stock"])]
        assert decision.cost + 0.9 * later == pytest.approx(value)


def no_shortage(b, t):
    b.stock = pc.State(initial=9, bounds=(0, 20))
    b.demand = pc.Uncertain()
    b.order = pc.Decision(bounds=(0, [9, 2][t]))
    b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming - b.demand + b.order)
    b.cost = pyo.Objective(expr=b.stock.outgoing)


def test_feasibility_cuts_keep_enough_stock():
    m = staged(no_shortage, 2)
    outcomes = [{"demand": [1, 7]}, {"demand": [1, 3]}]
    tree = pc.CovariateScenarioTree.from_transitions(outcomes, [[0.99, 0.01], [0.5, 0.5]], repeat=True)
    policy = train(m, tree, discount=0.9)
    assert policy.decide(0, y={"demand": 3}, state={"stock": 0}).state["stock"] == pytest.approx(5)
    assert np.isfinite(policy.sample(50).costs).all()


def trader(limit):
    def stage(b, t):
        b.cash = pc.State(initial=1, bounds=(0, limit))
        b.gift = pc.Uncertain()
        b.keeps = pyo.Constraint(expr=b.cash.outgoing == 0.5 * b.cash.incoming + b.gift)
        b.gain = pyo.Objective(expr=b.cash.incoming, sense=pyo.maximize)

    m = pyo.ConcreteModel()
    m.stage = pc.Stage([0], rule=stage)
    return m, pc.CovariateScenarioTree.from_transitions([{"gift": [0, 2]}], [[0.5, 0.5]], repeat=True)


@pytest.mark.parametrize(("limit", "options"), [(10, {}), (None, {"bound": 1000})])
def test_maximising_has_the_closed_form(limit, options):
    exact = 2 / 0.1 - 1 / (1 - 0.45)  # the mean of the cash is 2 - 0.5 ** t
    assert train(*trader(limit), discount=0.9, **options).bound == pytest.approx(exact, rel=2e-3)


def test_a_bound_is_asked_for_where_none_can_be_derived():
    with pytest.raises(pc.ModelError, match="pass bound="):
        train(*trader(None), discount=0.9)


def test_a_tree_that_repeats_needs_a_discount_and_no_start():
    shop, tree = drawn(0, 1, learned_tree)
    with pytest.raises(pc.ModelError, match="discount below 1"):
        train(shop.model(), tree)
    with pytest.raises(pc.DataError, match="leave x0 out"):
        train(shop.model(), tree, discount=0.9, x0=[0.0])


def test_a_settled_policy_costs_what_a_converged_one_does():
    shop, tree = drawn(6, 1, learned_tree)
    X, Y = series(np.random.default_rng(0), 300)
    early, late = (train(shop.model(), tree, discount=0.999, settle=settle) for settle in (True, False))
    assert (early.status, late.status) == ("settled", "converged")
    assert len(early.history) < len(late.history)
    assert_tight(early.bound, shop.optimum(tree, 0.999), share=0.006)
    assert early.run(X, Y).mean == pytest.approx(late.run(X, Y).mean, rel=0.01)


@pytest.mark.parametrize("cheaper", [1.0, 0.3])
def test_a_warm_start_stays_valid_when_the_data_and_the_costs_change(cheaper):
    rng = np.random.default_rng(6)
    shop, (X, Y) = Shop.drawn(rng, 2), series(rng, 130)
    old, new = (
        pc.CovariateScenarioTree(pc.KNNWeights(k=6)).fit_series(X[rows], {"demand": Y["demand"][rows]}, period=2)
        for rows in (slice(120), slice(10, 130))
    )
    earlier = train(shop.model(), old, discount=0.99)
    shop.prices = [cheaper * price for price in shop.prices]
    policy, optimum = train(shop.model(), new, discount=0.99, warm_start=earlier), shop.optimum(new, 0.99)
    assert_tight(policy.bound, optimum)


def test_cuts_do_not_pile_up_from_one_warm_start_to_the_next(monkeypatch):
    monkeypatch.setattr("pyomo_covariate.sddp.warm_start._FEW_CUTS", 0)
    rng = np.random.default_rng(6)
    shop, (X, Y) = Shop.drawn(rng, 2), series(rng, 130)
    tree = pc.CovariateScenarioTree(pc.KNNWeights(k=6)).fit_series(X, Y, period=2)
    policies = [train(shop.model(), tree, discount=0.99)]
    for _ in range(2):
        policies.append(train(shop.model(), tree, discount=0.99, warm_start=policies[-1]))
    assert policies[-1].history["cuts"].iloc[0] <= 1.2 * policies[0].history["cuts"].iloc[-1]
    assert_tight(policies[-1].bound, shop.optimum(tree, 0.99))


@pytest.mark.parametrize("period", [1, 7])
def test_a_forecast_follows_a_drifting_series(period):
    rng = np.random.default_rng(7)
    level = 20 + 0.05 * np.arange(501)
    demand = level[:-1] + rng.normal(size=500)
    X, shop = level[1:, None], Shop([2] * period, room=200, most=200, initial=20)
    costs = {}
    for forecast in (None, True):
        tree = pc.CovariateScenarioTree(pc.KNNWeights(k=15), forecast=forecast)
        tree.fit_series(X[:350], {"demand": demand[:350]}, period=period)
        policy = train(shop.model(), tree, discount=0.99)
        assert policy.status == "converged"
        run = policy.run(X[350:], {"demand": demand[350:]}, state={"stock": 38})
        costs[forecast] = run.mean - 3 * demand[350:].mean()
    assert costs[True] < 3 < 10 < costs[None]


@pytest.mark.parametrize("kind", ["known", "knn", "auto", "forecast"])
def test_a_saved_policy_and_a_checkpoint_decide_alike(kind, tmp_path):
    rng = np.random.default_rng(8)
    shop, (X, Y) = Shop.drawn(rng, 3), series(rng, 101)
    if kind == "known":
        tree, X = known_tree(rng, 3), np.zeros(101)
    else:
        weights = pc.AutoWeights() if kind == "auto" else pc.KNNWeights(k=5)
        tree = pc.CovariateScenarioTree(weights, forecast=kind == "forecast").fit_series(X, Y, period=3)
    policy = train(shop.model(), tree, discount=0.95, checkpoint=tmp_path / "a.policy")
    for other in (pc.Policy.load(tmp_path / "a.policy", shop.model()), pickle.loads(pickle.dumps(policy))):
        assert repr(other) == repr(policy)
        assert other.run(X, Y).costs == pytest.approx(policy.run(X, Y).costs)
        given = {"x": X[3], "y": {"demand": 2}, "state": {"stock": 1}}
        assert other.decide(2, **given).cost_to_go == pytest.approx(policy.decide(2, **given).cost_to_go)


@pytest.mark.parametrize(
    "matrix",
    [[[0.3, 0.4, 0.3]] * 3, [[0.98, 0.01, 0.01], [0.3, 0.6, 0.1], [0.1, 0.1, 0.8]]],
    ids=["independent", "Markov"],
)
def test_a_finite_model_with_the_end_value_has_the_value_of_the_endless_one(matrix, tmp_path):
    shop, outcomes, shares = Shop([3, 1]), {"demand": [1, 4, 7]}, matrix[0]
    tree = pc.CovariateScenarioTree.from_transitions([outcomes] * 2, [matrix] * 2, repeat=True)
    endless = train(shop.model(), tree, discount=0.9)
    finite, (first, second) = Shop([3, 1, 3]), shop.values(tree, 0.9)
    exact = shares @ first[:, shop.initial]
    line = pc.CovariateScenarioTree.from_transitions([outcomes] * 3, [shares, matrix, matrix], first_stage=True)
    policy = train(finite.model(), line, discount=0.9, end_value=endless)
    assert policy.bound == pytest.approx(exact, rel=2e-3)
    low, high = policy.sample(2000).interval(0.999)
    assert low < exact < high
    policy.save(tmp_path / "a.policy")
    loaded = pc.Policy.load(tmp_path / "a.policy", finite.model())
    for (sample, stock), value in np.ndenumerate(first):
        last = loaded.decide(2, y={"demand": outcomes["demand"][sample]}, state={"stock": stock})
        later = 0.9 * np.interp(last.state["stock"], range(shop.room + 1), matrix[sample] @ second)
        assert [last.cost + later, last.cost + last.cost_to_go] == pytest.approx([value] * 2, rel=0.01)

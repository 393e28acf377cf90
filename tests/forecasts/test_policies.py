import pickle
import warnings

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest
from benchmarks import soak
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge

import pyomo_covariate as pc
from tests.forecasts.shops import battery, fitted, growth, shop, swings
from tests.support.training import staged, train
from tests.weights.families import InverseDistance

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
FEW, MANY = np.linspace(20, 60, 8), np.linspace(20, 60, 60)
FAMILIES = [pc.SAAWeights(), pc.KNNWeights(k=2), pc.KernelWeights(), pc.CARTWeights(), pc.ForestWeights(5)]
FAMILIES += [pc.PredictionWeights(), pc.AutoWeights(), InverseDistance()]


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 60, 15))
def test_sddp_equals_the_extensive_form_on_random_models(first):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.CovariateWarning)  # some of the given forecasts are poor
        verdicts = {seed: soak.compare(seed, forecast=True) for seed in range(first, first + 15)}
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict not in soak.RIGHT} == {}
    assert "optimal" in verdicts.values()


@pytest.mark.parametrize("weights", FAMILIES, ids=lambda weights: type(weights).__name__)
def test_every_family_of_weights_takes_a_forecast(weights):
    tree = fitted(*growth(FEW, horizon=2), weights)
    optimum = soak.solve_extensive_form(shop(3, capacity=90), tree=tree, x0=[85])
    assert train(shop(3, capacity=90), tree, x0=[85]).bound == pytest.approx(optimum)


@pytest.mark.parametrize(
    "options", [{"solver": "highs"}, {"solver": "appsi_highs"}, {"risk": pc.CVaR(0.3, 0.5)}, {"static": True}], ids=str
)
@pytest.mark.slow
def test_values_in_bounds_ranges_and_constants_follow(options):
    def day(b, t):
        b.stock = pc.State(initial=5, bounds=(0, 200))
        b.demand = pc.Uncertain(default=10)
        b.sell = pc.Decision(within=pyo.NonNegativeReals, bounds=(b.demand / 2 - 30, b.demand))
        b.make = pc.Decision(within=pyo.NonNegativeReals)
        b.pace = pyo.Constraint(expr=(0.3 * b.demand - 5, b.make, 20 + b.demand / 2))
        b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.make - b.sell)
        b.profit = pyo.Objective(expr=(3 + t) * b.sell - 2 * b.make - 0.5 * b.demand, sense=pyo.maximize)

    options = dict(options)
    tree = fitted(*growth(FEW, horizon=2), pc.KNNWeights(k=2), static=options.pop("static", False))
    policy = train(staged(day, 3), tree, x0=[75], **options)
    assert "followed by 'demand'" in repr(policy)
    assert policy.bound == pytest.approx(
        soak.solve_extensive_form(staged(day, 3), tree=tree, x0=[75], risk=options.get("risk"))
    )


def test_one_policy_orders_the_quantile_of_todays_scenarios():
    tree = fitted(*growth(MANY, horizon=1), pc.KNNWeights(k=21))
    policy = train(shop(2), tree)
    for x in (25.0, 58.0, 150.0):
        demand, weights = tree.outcomes(0, [x])["demand"], tree.weights(0, [x])
        costs = [order + weights @ np.maximum(4 * (demand - order), 0.1 * (order - demand)) for order in demand]
        decision = policy.decide(0, x=[x])
        assert decision.values["order"] == pytest.approx(demand[np.argmin(costs)])
        assert [decision.cost + decision.cost_to_go, policy.bound_at([x])] == pytest.approx([min(costs)] * 2)


def test_the_hidden_states_never_show():
    X, Y = growth(MANY)
    model = shop()
    policy = train(model, fitted(X, Y), x0=[50])
    first = policy.decide(0)
    second = policy.decide(1, x=[55], y=52, state={"stock": first.state["stock"]})
    assert set(second.values) == {"stock.incoming", "stock.outgoing", "order", "rush"}
    assert set(second.state) == set(policy.marginal_values(1, [55], {"stock": 40})) == {"stock"}
    assert model.stage[0].order.value == first.values["order"]
    frame = policy.simulate([[50, 55, 50]], {"demand": [[52, 50, 50]]}, duals=["serve"]).to_frame()
    assert list(frame) == ["path", "stage", "cost", "demand", "stock", "order", "rush", "dual(serve)"]
    assert frame.order[1] == second.values["order"]
    assert policy.marginal_values(2, [55], {"stock": 1})["stock"] == pytest.approx(-4)
    assert "with 1 state\n" in repr(policy)


@pytest.mark.parametrize("x0", [None, [90]])
def test_paths_from_the_tree_cost_what_the_bound_says(x0):
    policy = train(shop(capacity=80), fitted(*growth(MANY), pc.KNNWeights(k=8)), x0=x0)
    low, high = policy.sample(20_000).interval(0.999)
    assert low <= policy.bound * 1.001 and policy.bound <= high


@pytest.mark.parametrize("options", [{}, {"stop": lambda last: last.iteration == 8}], ids=["measured", "unmeasured"])
def test_a_policy_builds_stock_for_a_capacity_that_never_bound_in_training(options):
    """An unmeasured policy is not checked in use, so it needs training to have explored far forecasts."""
    shape = np.array([0.6, 0.8, 1.0, 1.5])
    X, Y = growth([*MANY, *np.linspace(90, 110, 30)], horizon=4, shape=shape)
    candidates = {"weights": pc.KNNWeights(), "forecast": pc.CovariateScenarioTree(pc.AutoWeights(), forecast=True)}
    with pytest.warns(pc.CovariateWarning) as caught:
        table = pc.cross_validate(
            shop(5, capacity=115), X, Y, candidates, [(range(60), range(60, 90))], perfect_foresight=True, **options
        )
    assert any("'weights'" in str(w.message) and "forecast=True" in str(w.message) for w in caught)
    assert not any("'forecast'" in str(w.message) for w in caught)
    above = table["mean"] - table["mean"]["perfect foresight"]
    assert above["forecast"] < 0.1 * above["weights"]


def test_data_like_the_training_data_give_no_warning_of_drift():
    rng = np.random.default_rng(0)
    for count in (3, 10, 100):
        X, Y = rng.random((count, 3)), {"demand": rng.lognormal(3, 1, (count, 3))}
        policy = train(shop(), fitted(X, Y, pc.SAAWeights(), forecast=None))
        assert policy.simulate(None, {"demand": rng.lognormal(3, 1, (500, 3))}).mean > 0


def test_a_price_is_re_centred_on_the_start():
    X, Y = swings(12)
    tree = fitted(X, Y)
    for x0, second_purchase in ((3.0, 1), (-3.0, -1)):
        policy = train(battery(), tree, x0=[x0])
        assert policy.bound == pytest.approx(soak.solve_extensive_form(battery(), tree=tree, x0=[x0]))
        assert "re-centred on x0" in repr(policy)
        prices = policy.sample(500).to_frame().groupby("stage").price.mean()
        assert prices[[1, 3]].tolist() == pytest.approx([20 - 2 * x0, 20 + 3 * x0], abs=2.5)
        assert policy.decide(1, x=[x0], y=20 - 2 * x0, state={"stored": 1}).values["buy"] == pytest.approx(
            second_purchase
        )
    with pytest.warns(pc.CovariateWarning, match="re-centred on the x0 of its training"):
        policy.decide(0, x=[1.0])


@pytest.mark.parametrize(
    "use, owner",
    [
        (lambda b: b.demand * b.order <= 1e4, "Constraint 'odd'"),
        (lambda b: b.order <= b.demand**2 + 500, "Constraint 'odd'"),
        (lambda b: b.order <= pyo.Expr_if(b.demand >= 40, 500, 400), "Constraint 'odd'"),
    ],
)
def test_a_value_that_cannot_follow_its_forecast_is_named(use, owner):
    def model():
        m = shop()
        m.stage[2].odd = pyo.Constraint(expr=use(m.stage[2]))
        return m

    X, Y = growth(FEW)
    with pytest.warns(pc.CovariateWarning, match=f"'demand' cannot follow .* {owner} of stage 2.* pass x0"):
        policy = train(model(), fitted(X, Y))
    assert "NOT followed by 'demand'" in repr(policy)
    assert policy.bound == pytest.approx(train(model(), fitted(X, Y, forecast=None)).bound)


def test_a_demand_follows_while_a_price_is_re_centred():
    def model():
        m = shop()
        for b in m.stage.values():
            b.price = pc.Uncertain(default=1)
            b.cost.expr += 0.1 * b.price * b.order
        return m

    (X, Y), (Z, prices) = growth(FEW), swings(8)
    tree = fitted(np.stack([X, Z], axis=2), Y | prices)
    policy = train(model(), tree, x0=[70, 0.5])
    assert "followed by 'demand'" in repr(policy) and "alone, for 'price'" in repr(policy)
    assert policy.bound == pytest.approx(soak.solve_extensive_form(model(), tree=tree, x0=[70, 0.5]))


def test_cross_validation_re_centres_on_each_held_out_path():
    X, Y = swings(26)
    split, tree = [(range(20), range(20, 26))], fitted(X[:20], {"price": Y["price"][:20]})
    table = pc.cross_validate(
        battery(), X, Y, {"a": pc.CovariateScenarioTree(pc.KNNWeights(k=3), forecast=True)}, split
    )
    by_hand = [
        train(battery(), tree, x0=X[i, :1]).simulate(X[[i]], {"price": Y["price"][[i]]}).mean for i in split[0][1]
    ]
    assert table["mean"]["a"] == pytest.approx(np.mean(by_hand))
    with pytest.warns(pc.CovariateWarning, match="cannot follow"):
        pc.cross_validate(battery(), X, Y, {"a": tree}, split, recenter=False)


def test_basestock_is_re_centred():
    tree, basestock = fitted(*growth(MANY), pc.KNNWeights(k=20)), pyo.TransformationFactory("covariate.basestock")
    policy = basestock.apply_to(shop(), tree=tree, x0=[200], order=lambda b: b.order, level=lambda b: b.stock.outgoing)
    assert 200 < policy.target(0) < 260


def test_an_outcome_that_only_the_forecast_makes_infeasible_is_blamed_on_it():
    X, Y = growth(FEW, horizon=1)
    model, tree = shop(2, capacity=80, rush_limit=0), fitted(X, Y)
    with pytest.raises(pc.InfeasibleError, match=r"demand = 1\d\d.* moved by the forecast, and no real outcome"):
        train(model, tree, x0=[120])
    policy = train(model, tree)
    with pytest.raises(pc.InfeasibleError, match=r"moved to today's forecast of 1\d\d"):
        policy.decide(0, x=[120])
    assert policy.decide(0, x=[50]).values["order"] == pytest.approx(
        tree.outcomes(0, [50])["demand"][tree.weights(0, [50]) > 0].max()
    )


def test_integer_stages_keep_a_valid_bound():
    def model():
        m = shop(3)
        for b in m.stage.values():
            b.trucks = pyo.Var(within=pyo.Integers, bounds=(0, 6))
            b.load = pyo.Constraint(expr=b.order <= 25 * b.trucks)
            b.cost.expr += 10 * b.trucks
        return m

    tree = fitted(*growth(FEW, horizon=2), pc.KNNWeights(k=2))
    policy, optimum = train(model(), tree, x0=[70]), soak.solve_extensive_form(model(), tree=tree, x0=[70])
    assert policy.bound <= optimum + 1e-6 <= policy.bound * (1 + policy.gap) + 2e-6 < 1.1 * optimum


@pytest.mark.parametrize("forecast", [True, Ridge(), RandomForestRegressor(3, random_state=0), {"demand": 0}], ids=repr)
def test_a_saved_policy_decides_alike(forecast, tmp_path):
    X, Y = growth(FEW)
    policy = train(shop(), fitted(X, Y, forecast=forecast))
    policy.save(tmp_path / "shop.policy")
    loaded = pc.Policy.load(tmp_path / "shop.policy", shop(), trusted=["sklearn.tree._tree.Tree"])
    later = growth(2 * FEW, seed=1)
    for other in (loaded, pickle.loads(pickle.dumps(policy))):
        np.testing.assert_array_equal(other.simulate(*later).costs, policy.simulate(*later).costs)
        np.testing.assert_array_equal(other.sample(9).costs, policy.sample(9).costs)
        assert repr(other) == repr(policy)


def test_a_re_centred_policy_is_saved_with_its_centre(tmp_path):
    policy = train(battery(), fitted(*swings(12)), x0=[2.0], checkpoint=tmp_path / "battery.policy")
    loaded = pc.Policy.load(tmp_path / "battery.policy", battery())
    np.testing.assert_array_equal(loaded.sample(20).costs, policy.sample(20).costs)
    assert loaded.decide(1, x=[1.5], y=2, state={"stored": 1}) == policy.decide(1, x=[1.5], y=2, state={"stored": 1})


def test_a_warm_start_keeps_cuts_only_for_the_same_forecast():
    X, Y = growth(FEW)
    old = train(shop(), fitted(X, Y))
    again = train(shop(), fitted(X, Y), warm_start=old, iteration_limit=1)
    assert again.bound == pytest.approx(old.bound)
    for forecast in (None, Ridge(1e3)):
        tree = fitted(X, Y, forecast=forecast)
        with pytest.warns(pc.CovariateWarning, match="the forecasts differ at stage 3.*afresh"):
            assert train(shop(), tree, warm_start=old).bound == pytest.approx(train(shop(), tree).bound)


def test_the_careful_planner_orders_a_margin_over_an_unclipped_forecast():
    rng = np.random.default_rng(0)
    X = np.linspace(50, 150, 140)[:, None]
    Y = {"demand": X + rng.normal(0, 5, X.shape)}
    candidates = {"own": pc.CovariateScenarioTree(pc.SAAWeights(), forecast={"demand": 0})}
    split, marks = [(range(40), range(40, 140))], {"point_forecast": True, "careful_planner": True}
    table = pc.cross_validate(shop(2), X, Y, candidates, split, **marks)

    def cost(rows, margin):
        errors = (Y["demand"] - X)[:40]
        order, demand = X[rows, 0] + errors.mean() + margin * errors.std(), Y["demand"][rows, 0]
        return np.mean(order + np.maximum(4 * (demand - order), 0.1 * (order - demand)))

    margin = min(np.arange(-1.5, 2, 0.5), key=lambda margin: cost(slice(40), margin))
    assert margin > 0
    assert table["mean"]["careful planner"] == pytest.approx(cost(slice(40, None), margin))
    assert table["mean"]["careful planner"] < 0.7 * table["mean"]["point forecast"]


def test_the_plots_show_moved_outcomes_and_no_hidden_state():
    matplotlib.use("Agg")
    tree = fitted(*growth(MANY))
    dots = pc.plot_path_weights(tree, 1, [200]).collections[-1].get_offsets()[:, 1]
    assert sorted(dots) == sorted(tree.outcomes(1, [200])["demand"][tree.weights(1, [200]) > 0])
    stock, cost = pc.plot_cost_to_go(train(shop(), tree), 2, "stock", x=[50], limits=(0, 20)).lines[0].get_data()
    assert np.diff(cost) == pytest.approx(-4 * np.diff(stock))
    assert pc.plot_tree(tree, [50]).get_title("left").endswith("40 nodes")
    plt.close("all")


def test_twenty_outcomes_a_stage_train():
    def day(b, t):
        b.demand = pc.Uncertain(range(20), default=0)
        b.crew = pc.State(initial=0, bounds=(0, None))
        b.short = pc.Decision(within=pyo.NonNegativeReals)
        b.serve = pyo.Constraint(expr=b.crew.incoming + b.short >= sum(b.demand.values()))
        b.cost = pyo.Objective(expr=b.crew.outgoing + 4 * b.short)

    X, Y = growth(FEW, horizon=2)
    tree = fitted(X, {"demand": Y["demand"][..., None] * np.random.default_rng(0).uniform(0.5, 1.5, (8, 2, 20))})
    assert train(staged(day, 3), tree, x0=[70]).bound == pytest.approx(
        soak.solve_extensive_form(staged(day, 3), tree=tree, x0=[70])
    )


@pytest.mark.slow
def test_a_nonlinear_stage_follows_the_values_in_its_linear_rows():
    def model():
        m = shop(2)
        for b in m.stage.values():
            b.cost.expr = b.order + 4 * b.rush + 0.1 * (b.stock.outgoing - b.order) + 0.01 * pyo.exp(b.order / 20)
        return m

    pytest.importorskip("pyomo_pounce")
    tree = fitted(*growth(FEW, horizon=1), pc.KNNWeights(k=2))
    policy = train(model(), tree, x0=[70], solver="pounce", gap=1e-4, iteration_limit=12)
    demand, orders = tree.outcomes(0, [70])["demand"][tree.weights(0, [70]) > 0], np.linspace(40, 100, 6001)[:, None]
    costs = orders + 0.01 * (1 + np.exp(orders / 20)) + np.maximum(4 * (demand - orders), 0.1 * (orders - demand))
    assert "followed by 'demand'" in repr(policy)
    assert policy.bound == pytest.approx(costs.mean(axis=1).min(), rel=1e-3)


@pytest.mark.parametrize("capacity", [None, 1e9])
def test_a_policy_for_one_start_serves_an_outlying_start_in_the_data(capacity):
    X, Y = growth([*np.linspace(20, 100, 39), 999], horizon=2)
    tree = fitted(X, Y, pc.KNNWeights(k=4))
    policy = train(shop(3, capacity), tree, x0=[60])
    orders = policy.simulate(X, Y).to_frame().query("stage == 0").order
    assert orders.to_numpy() == pytest.approx(X[:, 0], rel=1.5)
    assert 0 < policy.bound_at(X[-1, :1]) <= soak.solve_extensive_form(shop(3), tree=tree, x0=X[-1, :1]) + 1e-6


def test_growth_that_the_forecast_follows_is_not_taken_for_other_units():
    level = np.linspace(100, 105, 40)[:, None].repeat(2, axis=1)
    X = np.stack([level, np.ones_like(level)], axis=2)
    Y = {"demand": level + np.resize([-0.1, 0.1], (40, 1))}

    def stock(x, forecast=True):
        policy = train(shop(3), pc.CovariateScenarioTree(pc.KNNWeights(k=8), forecast=forecast).fit(X, Y))
        return policy.decide(1, x=x, y=0, state={"stock": 0}).state["stock"]

    assert stock([180, 1]) == pytest.approx(180, rel=0.01)
    # Other units, a covariate whose effect was never seen, and forecasts that cannot follow.
    for x, forecast in ([18_000, 1], True), ([180, 2], True), ([180, 1], RandomForestRegressor(5)), ([180, 1], None):
        with pytest.warns(pc.CovariateWarning) as caught:
            stock(x, forecast)
        assert any("far outside" in str(each.message) for each in caught)

"""The plans, against extensive forms and dynamic programming."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_covariate as pc
from pyomo_covariate.lookahead import rule as rule_module
from pyomo_covariate.lookahead import tree_solver
from tests.lookahead.shops import ahead, fitted, look_ahead, shop
from tests.support.training import staged, train

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")


def plant(kind, stages=4, limit=6.0):
    """It maximises, with uncertain values in a bound, a price, a coefficient and the objective's constant."""

    def period(b, t):
        b.store = pc.State(initial=2, bounds=(0, limit))
        b.market = pc.Uncertain(range(3), default=(1.0, 2.0, 0.9))
        demand, price, efficiency = b.market.values()
        b.make, b.sell = pc.Decision(bounds=(0, 3)), pc.Decision(bounds=(0, 3 * demand))
        b.balance = pyo.Constraint(expr=b.store.outgoing == b.store.incoming + efficiency * b.make - b.sell)
        effort = 0.3 * b.make**2 if kind == "quadratic" else 0.9 * b.make
        b.profit = pyo.Objective(expr=price * b.sell - effort - 0.1 * b.store.incoming - demand, sense=pyo.maximize)

    return staged(period, stages)


def extensive_form(model, paths, name, **options):
    """Of equally likely paths that differ from their first stage on."""
    steps = [np.full((1, len(paths)), 1 / len(paths)), *[np.eye(len(paths))] * (paths.shape[1] - 1)]
    tree = pc.CovariateScenarioTree.from_transitions([{name: stage} for stage in paths.swapaxes(0, 1)], steps)
    ef = pyo.TransformationFactory("covariate.extensive_form").create_using(model, tree=tree, **options)
    pyo.SolverFactory("highs").solve(ef)
    return ef, tree


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("kind", "limit", "risk"),
    [("linear", 6, None), ("linear", 1e9, None), ("quadratic", 6, None), ("linear", 6, pc.CVaR(0.3, 0.7))],
)
def test_a_plan_on_given_paths_is_their_extensive_form(kind, limit, risk, seed):
    paths = np.random.default_rng(seed).uniform([0.2, 0.5, 0.6], [1.5, 3, 1], (5, 3, 3))
    decision = look_ahead(plant(kind, limit=limit), risk=risk).decide(0, scenarios={"market": paths})
    ef = extensive_form(plant(kind, limit=limit), paths, "market", risk=risk)[0]
    assert decision.cost + decision.cost_to_go == pytest.approx(pyo.value(ef.objective), abs=2e-3)
    assert decision.plan["market[1]"][1:].tolist() == pytest.approx(paths[:, :, 1].mean(axis=0))
    if risk is None:
        assert decision.plan["cost"].sum() == pytest.approx(decision.cost + decision.cost_to_go)


@pytest.mark.parametrize("risk", [pc.Entropic(0.1), pc.ChiSquared(0.5), pc.Wasserstein(3), pc.WorstCase()], ids=repr)
def test_every_risk_measure_gives_the_value_of_sddp(risk):
    paths = np.random.default_rng(0).uniform(10, 50, (6, 2))
    decision = look_ahead(shop(3), risk=risk).decide(0, scenarios={"demand": paths})
    expected = train(shop(3), extensive_form(shop(3), paths, "demand")[1], risk=risk).bound
    assert decision.cost + decision.cost_to_go == pytest.approx(expected, rel=1e-3)


def test_paths_share_decisions_until_they_differ():
    paths = np.array([[10.0, 10, 20], [10, 10, 60]])
    decision = look_ahead(shop(4)).decide(0, scenarios={"demand": paths})
    assert decision.plan["spread(order)"].tolist()[:3] == [0, 0, 0]
    assert decision.cost + decision.cost_to_go == pytest.approx(20 + 60 + 40 / 2)


def test_fix_tells_what_another_choice_costs():
    demands = np.array([[10.0], [20], [30], [40], [50]])
    policies = look_ahead(shop(2)), train(shop(2), extensive_form(shop(2), demands, "demand")[1])
    for policy, given in zip(policies, ({"scenarios": {"demand": demands}}, {}), strict=True):
        for order in (0, 35, 150):
            decision = policy.decide(0, fix={"order": order}, **given)
            later = np.mean(4 * (demands - order).clip(0) + (order - demands).clip(0))
            assert (decision.values["order"], decision.cost_to_go) == pytest.approx((order, later))
        assert policy.decide(0, fix={"stock": 12}, **given).state == pytest.approx({"stock": 12})
        with pytest.raises(pc.InfeasibleError, match=r"with fix=.'order': 500"):
            policy.decide(0, fix={"order": 500}, **given)
        with pytest.raises(pc.DataError, match=r"fix has 'ordre'.*order"):
            policy.decide(0, fix={"ordre": 5}, **given)


@pytest.mark.parametrize("columns", [[0.1, 0.5, 0.9], ["p10", "p50", "p90"], ["10%", "50%", "90%"]])
def test_a_table_of_quantiles_gives_the_newsvendors_order(columns):
    table = pd.DataFrame([stats.norm.ppf([0.1, 0.5, 0.9], 50, 10)], columns=columns)
    order = look_ahead(shop(2)).decide(0, scenarios={"demand": table}).values["order"]
    assert order == pytest.approx(stats.norm.ppf(3 / 5, 50, 10), abs=1)


def test_tables_go_by_their_labels():
    policy, hours = look_ahead(shop(3), discount=0.9), pd.date_range("2024-01-01", periods=2, freq="h")
    paths, quantiles = np.random.default_rng(0).uniform(10, 50, (5, 2)), pd.DataFrame({0.1: [8, 30], 0.9: [20, 50]})
    for plain, labelled in [
        (paths, pd.DataFrame(paths.T, hours)),
        (paths, pd.DataFrame(paths, columns=hours)),
        (quantiles, quantiles.set_axis(hours).T),
        (quantiles[:1], quantiles.iloc[0]),
    ]:
        expected, found = (policy.decide(2, y=0, state={"stock": 0}, scenarios=each) for each in (plain, labelled))
        assert found == expected


def test_mistakes_in_scenarios_are_named():
    policy = look_ahead(shop(3))
    for wrong, message in [
        ({"demand": np.ones((4, 3))}, "cover 3 stages, but only 2 follow"),
        ({"demand": [[1, np.nan]]}, "NaN in path 0"),
        ({"sales": [[1, 2]]}, "has 'sales'"),
        ({"demand": pd.DataFrame({0.1: [5], 0.9: [4]})}, "cross in row 0"),
        (None, "only by decide"),
    ]:
        with pytest.raises(pc.DataError, match=message):
            policy.decide(0, scenarios=wrong)


@pytest.mark.parametrize("most", [200, 1e9])
def test_set_ups_are_planned_as_in_wagner_whitin(most):
    rng = np.random.default_rng(0)
    for _ in range(3):
        demand = rng.integers(5, 30, 6).astype(float)
        best = np.zeros(7)  # of meeting the demand from each day on
        for day in range(5, -1, -1):
            lots = [40 + (1 + np.arange(end - day)) @ demand[day:end] + best[end] for end in range(day + 1, 7)]
            best[day] = min(*lots, 4 * demand[day] + best[day + 1])
        paths = demand + np.array([[0.0], [1e-4], [2e-4]])
        decision = look_ahead(shop(7, fixed=40, most=most, rush_limit=None)).decide(0, scenarios={"demand": paths})
        assert decision.cost + decision.cost_to_go <= best[0] * 1.001
        exact = extensive_form(shop(7, fixed=40), demand[None], "demand")[0]
        assert decision.cost + decision.cost_to_go == pytest.approx(pyo.value(exact.objective), rel=1e-3)


def reservoir(b, t):
    b.water, b.inflow = pc.State(initial=50, bounds=(0, 100)), pc.Uncertain()
    b.used, b.spilt = pc.Decision(range(3), bounds=(0, 8)), pc.Decision(bounds=(0, None))
    b.balance = pyo.Constraint(expr=b.water.outgoing == b.water.incoming + b.inflow - sum(b.used.values()) - b.spilt)
    b.profit = pyo.Objective(expr=sum(p * b.used[k] for k, p in enumerate([9, 4, 1])), sense=pyo.maximize)


@pytest.mark.parametrize("own_end", [False, True])
def test_a_horizon_of_one_stage_decides_as_value_iteration_does(own_end):
    inflows, levels = np.array([2, 6, 20]), np.arange(101)
    released = levels[:, None, None] + inflows[:, None] - levels
    profits = np.where(released >= 0, np.interp(released, [0, 8, 16, 24], [0, 72, 104, 112]), -np.inf)
    values = np.zeros(101)
    for _ in range(300):
        values = (totals := profits + 0.95 * values).max(axis=2).mean(axis=1)
    tree = fitted({"inflow": np.random.default_rng(0).permutation(np.repeat(inflows, 400))}, None)
    end = train(staged(reservoir, 1), tree, discount=0.95) if own_end else None
    policy = look_ahead(staged(reservoir, 1), tree, discount=0.95, horizon=1, end_value=end)
    for level in (0, 10, 30, 60, 100):
        for k, inflow in enumerate(inflows):
            kept = policy.decide(0, y=inflow, state={"water": level}).state["water"]
            assert np.interp(kept, levels, totals[level, k].clip(0)) > totals[level, k].max() - 1.0  # of about 75 a day


def test_a_known_chain_is_planned_on_its_own_paths():
    outcomes = [{"demand": [10, 40]}] * 3
    tree = pc.CovariateScenarioTree.from_transitions(outcomes, [[[0.5, 0.5]], *[[[0.9, 0.1], [0.2, 0.8]]] * 2])
    policy, best = look_ahead(shop(4), tree), train(shop(4), tree)
    assert policy.sample(12).costs.tolist() == pytest.approx(best.sample(12).costs.tolist())


def test_an_unusual_day_is_met_as_far_as_it_can_be():
    policy = look_ahead(shop(4, most=50, rush_limit=0))
    with pytest.warns(pc.CovariateWarning, match="no plan is feasible in all scenarios"):
        decision = policy.decide(0, scenarios={"demand": [[10, 10, 10], [45, 10, 200]]})
    assert decision.values["order"] >= 45
    with pytest.raises(pc.InfeasibleError, match="'serve'"):
        policy.decide(0, y=5, scenarios={"demand": [[1]]})


def test_the_time_limit_leaves_a_feasible_decision(monkeypatch):
    policy = look_ahead(shop(fixed=40, whole=True), discount=0.9, time_limit=5)
    ticks = iter(range(0, 10**6, 10))
    for module in (rule_module, tree_solver):
        monkeypatch.setattr(module, "clock", lambda: next(ticks))
    with pytest.warns(pc.CovariateWarning, match="no plan was found within the time_limit of 5 s"):
        values = policy.decide(0, y=10, state={"stock": 10}, scenarios=[[55] * 4, [66] * 4]).values
    assert values["go"] == 1 and values["order"] == round(values["order"]) >= 55


def test_duals_are_the_slopes_of_the_plan():
    demand = np.random.default_rng(0).uniform(10, 50, 40)
    Y, F = {"demand": demand}, {"demand": ahead(demand, 2)}
    run = look_ahead(shop(), fitted(Y, F), discount=0.9).run(None, Y, forecasts=F, duals=["serve", "refill"])
    assert run.to_frame()["dual(refill)"][:30].tolist() == pytest.approx([-1] * 30, abs=1e-4)

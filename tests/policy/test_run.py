import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from tests.support.extensive_forms import solve_extensive_form
from tests.support.training import train

DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]


def shop(names, sense=pyo.minimize):
    def day(b, name):
        b.stock = pc.State(initial=5, bounds=(0, 30))
        b.demand = pc.Uncertain(default=0)
        b.order, b.rush = pc.Decision(bounds=(0, 20)), pc.Decision(bounds=(0, 25))
        b.served = pyo.Constraint(expr=b.stock.incoming + b.rush >= b.demand)
        b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.rush - b.demand + b.order)
        cost = (1 + list(names).index(name) % 3) * b.order + 8 * b.rush + 0.3 * b.stock.outgoing
        b.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)

    m = pyo.ConcreteModel()
    m.stage = pc.Stage(names, rule=day)
    return m


@pytest.fixture(scope="module")
def weekly():
    rng, dates = np.random.default_rng(0), pd.date_range("2024-01-03", periods=160)  # from a Wednesday
    table = pd.DataFrame({"date": dates, "demand": rng.poisson(4 + dates.day_of_week), "heat": rng.normal(size=160)})
    X, Y = pc.read_series(table, time="date", uncertain=["demand"], covariates=["heat"])
    tree = pc.CovariateScenarioTree(pc.KNNWeights(k=5)).fit_series(X, Y, period=7)
    return train(shop(DAYS), tree, discount=0.95), X, Y


def rows(X, Y, which):
    return X[which], {"demand": Y["demand"][which]}


def test_a_run_is_one_decision_after_another(weekly):
    policy, X, Y = weekly
    run, state = policy.run(*rows(X, Y, slice(30)), duals=["balance"]), {"stock": 5}
    frame = run.to_frame()
    for row in range(30):
        decision = policy.decide(DAYS[(row + 2) % 7], x=X[row], y={"demand": Y["demand"][row]}, state=state)
        state = decision.state
        assert run.costs[row] == pytest.approx(decision.cost)
        assert frame["order"][row] == pytest.approx(decision.values["order"])
    assert run.state == pytest.approx(state)
    assert list(frame["stage_name"]) == list(frame["time"].dt.strftime("%a"))
    assert frame["dual(balance)"].notna().all()


def test_a_run_goes_on_from_the_state_of_another(weekly):
    policy, X, Y = weekly
    first = policy.run(*rows(X, Y, slice(11)))
    second = policy.run(*rows(X, Y, slice(11, 40)), state=first.state)
    assert [*first.costs, *second.costs] == pytest.approx(policy.run(*rows(X, Y, slice(40))).costs)


def test_rows_without_times_start_at_the_stage_given(weekly):
    policy, X, Y = weekly
    plain = np.array(X[:20]), {"demand": np.array(Y["demand"][:20])}
    assert policy.run(*plain, "Wed").costs == pytest.approx(policy.run(*rows(X, Y, slice(20))).costs)
    with pytest.raises(pc.DataError, match="row 0 belongs to stage 2"):
        policy.run(X, Y, first_stage=0)


def test_an_infeasible_row_is_named_or_recorded(weekly):
    policy, X, Y = weekly
    demand = np.where(np.arange(160) == 9, 99.0, Y["demand"])
    with pytest.raises(pc.InfeasibleError, match=r"^row 9, "):
        policy.run(X, {"demand": demand})
    assert np.flatnonzero(np.isinf(policy.run(X, {"demand": demand}, on_infeasible="record").costs)).tolist() == [9]


def test_bad_input_says_what_to_do(weekly):
    policy, X, Y = weekly
    for call, message in [
        (lambda: policy.simulate(X, Y), "policy.run"),
        (lambda: policy.run(None, Y), "X is None"),
        (lambda: policy.run(X, {"sales": Y["demand"]}), "sales"),
        (lambda: policy.decide("Monday", x=X[0], y=1, state={"stock": 0}), "Mon, Tue"),
        (lambda: policy.decide("Mon", x=X[0]), "'demand' has no value"),
    ]:
        with pytest.raises(pc.DataError, match=message):
            call()


def test_sampled_paths_of_a_cycle_cost_what_the_bound_says(weekly):
    policy = weekly[0]
    sample = policy.sample(300)
    low, high = sample.interval(0.999)
    assert low < policy.bound < high
    frame = sample.to_frame()
    assert (frame["stage"] == frame["step"] % 7).all()


@pytest.mark.parametrize("discount", [1, 0.8, [0.5, 0.9]])
@pytest.mark.parametrize("kind", ["known", "learned"])
def test_data_at_stage_0_and_discounts_agree_with_the_extensive_form(kind, discount, tmp_path):
    rng = np.random.default_rng(1)
    X, Y = rng.normal(size=(6, 2, 1)), {"demand": rng.integers(0, 15, (6, 3))}
    if kind == "known":
        matrices = [[0.2, 0.8], [[0.9, 0.1], [0.3, 0.7]], [[0.5, 0.5], [0.1, 0.9]]]
        tree = pc.CovariateScenarioTree.from_transitions([{"demand": [2, 12]}] * 3, matrices, first_stage=True)
        X, Y = None, {"demand": rng.choice([2, 12], (6, 3))}
    else:
        tree = pc.CovariateScenarioTree(pc.KNNWeights(k=2)).fit(X, Y)
    policy = train(shop(range(3)), tree, discount=discount)
    assert policy.bound == pytest.approx(solve_extensive_form(shop(range(3)), tree=tree, discount=discount))
    low, high = policy.sample(3000).interval(0.999)
    assert low < policy.bound < high
    policy.save(tmp_path / "a.policy")
    simulation = pc.Policy.load(tmp_path / "a.policy", shop(range(3))).simulate(X, Y)
    frame = simulation.to_frame().pivot(index="path", columns="stage")
    assert frame["demand"].to_numpy() == pytest.approx(Y["demand"])
    assert simulation.costs == pytest.approx(frame["cost"] @ np.cumprod([1, *np.broadcast_to(discount, 2)]))


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_simulation_gives_quantiles_and_the_mean_of_its_worst_paths(sense):
    Y = {"demand": np.random.default_rng(2).uniform(0, 15, (20, 2))}
    policy = train(shop(range(3), sense), pc.CovariateScenarioTree(pc.SAAWeights()).fit(None, Y))
    simulation = policy.simulate(None, Y)
    worst = np.array(sorted(simulation.costs, key=abs, reverse=True))
    assert simulation.quantile([0.1, 0.5]) == pytest.approx(np.quantile(worst, [0.1, 0.5]))
    assert simulation.tail_mean(0.125) == pytest.approx((worst[0] + worst[1] + worst[2] / 2) / 2.5)
    assert (simulation.tail_mean(0), simulation.tail_mean(1)) == pytest.approx((worst[0], worst.mean()))
    with pytest.raises(pc.DataError, match="share from 0 to 1"):
        simulation.quantile(95)
    Y["demand"][0] = 99
    broken = policy.simulate(None, Y, on_infeasible="record")
    assert np.isinf(broken.tail_mean(0.5))
    assert not np.isnan(broken.quantile(np.linspace(0, 1, 39))).any()


def test_a_notebook_shows_names_as_text(weekly):
    names, Y = ["<script>", "$a$ & b"], {"demand": [[1.0], [3.0]]}
    policy = train(shop(names), pc.CovariateScenarioTree(pc.SAAWeights()).fit(None, Y))
    assert "<b>demand" not in pc.CovariateScenarioTree(pc.SAAWeights()).fit(None, {"<b>demand": [[1]]})._repr_html_()
    assert "&lt;script&gt;, $a$ &amp; b" in policy._repr_html_()
    assert "worst 5%" in policy.simulate(None, Y)._repr_html_()
    assert list(policy.simulate(None, Y).to_frame()["stage_name"]) == names * 2
    assert "Run of 160 rows" in weekly[0].run(*weekly[1:])._repr_html_()


def test_training_without_a_start_leaves_no_earlier_solution_in_the_model():
    X = np.linspace(0, 1, 8)[:, None]
    m, tree = shop(range(2)), pc.CovariateScenarioTree(pc.KNNWeights(k=2)).fit(X, {"demand": 20 * X})
    train(m, tree, x0=[0.9])
    assert m.stage[0].order.value > 0
    train(m, tree)
    assert m.stage[0].order.value is None

"""A look-ahead as an ordinary policy: in loops, files and studies."""

import json
import pickle
import signal

import matplotlib
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from sklearn.linear_model import Ridge

import pyomo_covariate as pc
from tests.lookahead.shops import ahead, fitted, look_ahead, rows_of, shop, vendor
from tests.support.saved import DATA
from tests.support.training import staged

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
QUICK = {"discount": 0.95, "iteration_limit": 3, "scenarios": 6}
SAA = {"SAA": pc.SAAWeights()}


def paths(count=60):
    rng = np.random.default_rng(0)
    said = rng.uniform(20, 80, (count, 3))
    forecasts = np.stack([ahead(np.append(0, path), 2)[:3] for path in said])
    return rng.normal(size=(count, 3)), {"demand": said + rng.normal(0, 1, (count, 3))}, {"demand": forecasts}


def test_a_run_is_a_loop_of_decisions_and_goes_on_from_its_state():
    Y, F = vendor(130, lasting=0.8)
    X, later = Y["demand"], slice(120, 130)
    policy = look_ahead(shop(2), fitted(Y, F, X, pc.KNNWeights(), period=2), **QUICK)
    run, state, costs = policy.run(X[later], rows_of(Y, later), forecasts=rows_of(F, later)), None, []
    for row in range(120, 130):
        decision = policy.decide(row % 2, X[row], rows_of(Y, row), state, forecasts=rows_of(F, row))
        state = decision.state
        costs.append(decision.cost)
    assert run.costs.tolist() == pytest.approx(costs)
    state, halves = None, []
    for rows in (slice(120, 124), slice(124, 130)):
        half = policy.run(X[rows], rows_of(Y, rows), state=state, forecasts=rows_of(F, rows))
        state, halves = pickle.loads(pickle.dumps(half.state)), [*halves, *half.costs]
    assert halves == pytest.approx(costs)


@pytest.mark.parametrize("forecast", [None, Ridge()])
def test_it_decides_alike_after_loading_and_pickling(forecast, tmp_path):
    Y, F = vendor(80)
    tree = pc.CovariateScenarioTree(pc.KNNWeights(), forecast=forecast).fit_series(Y["demand"], Y, forecasts=F)
    policy = look_ahead(shop(), tree, risk=pc.CVaR(0.2), horizon=5, **QUICK)
    policy.save(tmp_path / "it")
    given = {"x": [55], "y": 55, "state": {"stock": 70}, "forecasts": {"demand": [50, np.nan, 80]}}
    expected = pickle.loads(pickle.dumps(policy.decide(0, **given)))
    for other in (pc.Policy.load(tmp_path / "it", shop()), pickle.loads(pickle.dumps(policy))):
        found = other.decide(0, **given)
        assert (found, str(other)) == (expected, str(policy))
        pd.testing.assert_frame_equal(found.plan, expected.plan)
        pd.testing.assert_frame_equal(found.similar, expected.similar)
    with pytest.raises(pc.ModelError, match="different model"):
        pc.Policy.load(tmp_path / "it", shop(most=10))


def test_policies_with_no_history_save_too(tmp_path):
    chain = pc.CovariateScenarioTree.from_transitions([{"demand": [10, 40]}], [[[0.7, 0.3]]], repeat=True)
    for tree, given in ((None, {"scenarios": [[10, 20], [30, 40]]}), (chain, {})):
        policy = look_ahead(shop(), tree, **QUICK)
        policy.save(tmp_path / "it")
        assert pc.Policy.load(tmp_path / "it", shop()).decide(0, y=10, **given) == policy.decide(0, y=10, **given)


def test_the_file_of_version_4_opens():
    saved = json.loads((DATA / "lookahead_v4.json").read_text())
    decision = pc.Policy.load(DATA / "lookahead_v4.policy", shop()).decide(0, **saved["given"])
    assert decision.plan["demand"].tolist() == pytest.approx(saved["demand"])
    assert decision.values["order"] == pytest.approx(saved["order"], rel=0.05)


@pytest.mark.parametrize("horizon", [None, 1])
def test_paths_with_forecasts_cost_little_more_than_foresight(horizon):
    (X, Y, F), cv = paths(), [(np.arange(45), np.arange(45, 60))]
    wanted = {"careful_planner": True, "perfect_foresight": True, "horizon": horizon}
    means = pc.cross_validate(shop(4), X, Y, SAA, cv, forecasts=F, **wanted)["mean"]
    assert means["perfect foresight"] < means["SAA"] < 1.04 * means["perfect foresight"]
    assert means["careful planner"] < 1.04 * means["perfect foresight"]
    tree = pc.CovariateScenarioTree(pc.SAAWeights()).fit(X[:45], rows_of(Y, cv[0][0]), forecasts=rows_of(F, cv[0][0]))
    policy = look_ahead(shop(4), tree, horizon=horizon)
    assert policy.simulate(X[45:], rows_of(Y, cv[0][1]), forecasts=rows_of(F, cv[0][1])).mean == pytest.approx(
        means["SAA"]
    )


@pytest.mark.slow
def test_no_forecast_reaches_a_decision_made_before_it():
    Y, F = vendor(76, lasting=0.8)

    def costs(Y, F):
        planners = {"point_forecast": True, "careful_planner": True}
        return pc.backtest(shop(), None, Y, SAA, forecasts=F, start=60, refit_every=8, **planners, **QUICK).costs

    before = costs(Y, F)
    for row in (63, 68):  # within a round, and the first of the next
        factors = np.where(np.arange(76) < row, 1.0, 1.3)
        for changed in (({"demand": Y["demand"] * factors}, F), (Y, {"demand": F["demand"] * factors[:, None]})):
            after = costs(*changed)
            pd.testing.assert_frame_equal(after[: row - 60], before[: row - 60], check_exact=True)
            assert (after.iloc[row - 60] != before.iloc[row - 60]).all()


def test_ctrl_c_while_the_cost_to_go_is_trained_stops_a_backtest():
    def interrupt(last):
        if last.iteration == 2:
            signal.raise_signal(signal.SIGINT)

    Y, F = vendor(70)
    with pytest.raises(KeyboardInterrupt):
        pc.backtest(shop(), None, Y, SAA, forecasts=F, start=60, discount=0.9, stop=interrupt)


def test_planners_store_free_sun_rather_than_count_on_more():
    """Today's sun is spilt in many of the best plans, as tomorrow's is forecast to fill the battery too."""

    def hour(b, t):
        b.stored, b.sun = pc.State(initial=0, bounds=(0, 4)), pc.Uncertain()
        b.bought, b.spilt = pc.Decision(bounds=(0, None)), pc.Decision(bounds=(0, b.sun))
        change = b.sun - b.spilt + b.bought - 4 * (t == 3)
        b.balance = pyo.Constraint(expr=b.stored.outgoing == b.stored.incoming + change)
        b.cost = pyo.Objective(expr=b.bought)

    sun = np.resize([5.0, 5, 5, 0], 200)
    said = ahead(sun, 4)
    sun[160:] = np.resize([5.0, 0, 0, 0], 40)  # clouds that nobody foresaw
    sun[:160:9] *= 0.5
    planners = {"point_forecast": True, "careful_planner": True, "start": 160}
    table = pc.backtest(staged(hour, 4), None, {"sun": sun}, SAA, forecasts={"sun": said}, **planners, **QUICK)
    assert table["mean"].tolist() == pytest.approx([0, 0, 0], abs=1e-6)


def test_the_plan_is_drawn():
    policy = look_ahead(shop(), fitted(*vendor(80)), **QUICK)
    decision = policy.decide(0, y=50, forecasts={"demand": [50, 60, 70, 80]})
    ax = pc.plot_fan(decision, "order")
    assert ax.lines[1].get_ydata().tolist() == pytest.approx(decision.plan["order"].tolist())
    with pytest.raises(pc.DataError, match="the plan has no 'orders'"):
        pc.plot_fan(decision, "orders")
    matplotlib.pyplot.close("all")

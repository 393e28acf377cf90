"""What a look-ahead learns of forecasts, as its plans show it."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_covariate as pc
from pyomo_covariate.lookahead.reduction import reduced
from tests.lookahead.shops import ahead, fitted, look_ahead, rows_of, shop, vendor
from tests.support.training import staged

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
TODAY = {"y": {"demand": 60}, "state": {"stock": 60}}
QUICK = {"discount": 0.99, "iteration_limit": 4}


def meter(names=("load", "price"), index=None):
    def hour(b, t):
        b.idle = pc.State(initial=0, bounds=(0, 0))
        b.same = pyo.Constraint(expr=b.idle.outgoing == b.idle.incoming)
        for name in names:
            b.add_component(name, pc.Uncertain(*[index] * bool(index)))
        values = [each for name in names for each in b.component(name).values()]
        b.gap = pc.Decision()
        b.between = pyo.Constraint(expr=b.gap == values[0] - values[-1])
        b.cost = pyo.Objective(expr=0.01 * sum(values))

    return staged(hour, 1)


def test_it_learns_bias_and_spread_and_orders_the_newsvendors_quantile():
    policy = look_ahead(shop(), fitted(*vendor(2000, bias=8, error=5)), **QUICK)
    decision = policy.decide(0, **TODAY, forecasts={"demand": [50, 70, 70, 70]})
    assert decision.plan["demand"].tolist() == pytest.approx([60, 58, 78, 78, 78], abs=0.5)
    assert decision.plan["spread(demand)"][1] == pytest.approx(5, rel=0.15)
    assert decision.values["order"] == pytest.approx(58 + 5 * stats.norm.ppf(0.75), abs=1.2)


def test_the_latest_error_comes_from_the_state_or_from_the_row_before():
    Y, F = vendor(2000, lasting=0.9)
    policy, said = look_ahead(shop(), fitted(Y, F), **QUICK), np.full((2, 4), 60.0)
    first = policy.decide(0, **TODAY, forecasts={"demand": said[0]})
    after = {"y": {"demand": 70}, "forecasts": {"demand": said[1]}}
    carried = policy.decide(0, state=first.state, **after).plan
    assert carried["demand"][1:].tolist() == pytest.approx(60 + 10 * 0.9 ** np.arange(1, 5), abs=1)
    both = policy.decide(0, state=dict(first.state), **after | {"forecasts": {"demand": said}}).plan
    pd.testing.assert_frame_equal(both, carried)
    unaware = policy.decide(0, state=dict(first.state), **after).plan
    assert unaware["spread(demand)"][1] > 1.5 * carried["spread(demand)"][1]


def test_errors_grow_with_the_forecast_and_keep_their_dependence():
    rng = np.random.default_rng(0)
    said = rng.choice([20.0, 100.0], 1500)
    load = said * rng.normal(1, 0.1, 1500)
    Y = {"load": load, "price": load + rng.normal(0, 0.1, 1500)}
    policy = look_ahead(meter(), fitted(Y, dict.fromkeys(Y, ahead(said, 2))), **QUICK)
    plan = policy.decide(0, y=dict.fromkeys(Y, 20), forecasts=dict.fromkeys(Y, (20, 100))).plan
    assert plan["spread(load)"][1:].tolist() == pytest.approx([2, 10], rel=0.2)
    assert plan["spread(gap)"].max() < 0.3


def test_what_was_never_wrong_is_known_and_what_is_not_said_is_forecast():
    rng = np.random.default_rng(0)
    Y = {"load": rng.normal(50, 5, 300), "price": rng.normal(10, 2, 300)}
    published = np.where(np.arange(3) <= np.arange(300)[:, None] % 3, ahead(Y["price"], 3), np.nan)
    policy = look_ahead(meter(), fitted(Y, {"price": published}), horizon=4, **QUICK)
    plan = policy.decide(0, y={"load": 50, "price": 9}, forecasts={"price": [-3.25, 99]}).plan
    assert plan["price"][1:3].tolist() == [-3.25, 99]
    assert plan["spread(price)"][1:3].tolist() == [0, 0]
    assert plan["price"][3:].tolist() == pytest.approx([10, 10], abs=0.5)
    assert plan["spread(price)"][3:].min() > 1
    assert plan["load"].tolist() == pytest.approx([50] * 5, abs=1)


def test_the_weights_choose_the_errors_and_the_similar_days():
    rng, dates = np.random.default_rng(0), pd.date_range("2024-01-01", periods=300)
    storm = (rng.random(300) < 0.3) * 1.0
    demand = 50 + np.where(np.roll(storm, 1), rng.choice([-20, 20], 300), rng.normal(0, 1, 300))
    X, Y = pd.DataFrame({"storm": storm}, dates), {"demand": pd.Series(demand, dates)}
    policy = look_ahead(shop(), fitted(Y, {"demand": np.full((300, 1), 50)}, X, pc.KNNWeights(k=20)), **QUICK)
    calm, wild = (policy.decide(0, x=[x], **TODAY, forecasts={"demand": [50]}) for x in (0, 1))
    assert calm.values["order"] < 53 and wild.values["order"] > 65
    assert X.loc[wild.similar.index, "storm"].tolist() == [1] * 10
    assert X.loc[calm.similar.index, "storm"].tolist() == [0] * 10


def test_with_no_forecasts_it_uses_its_own():
    x = np.random.default_rng(0).uniform(10, 30, 200)
    policy = look_ahead(shop(), fitted({"demand": 2 * np.roll(x, 1)}, None, x), **QUICK)
    assert policy.decide(0, x=[35], **TODAY).values["order"] == pytest.approx(70, abs=0.5)


def test_columns_go_by_the_names_of_the_index():
    rng, times = np.random.default_rng(0), pd.date_range("2024-01-01", periods=60)
    table = pd.DataFrame({"date": times, "south": rng.uniform(100, 200, 60), "north": rng.uniform(1, 2, 60)})
    X, Y = pc.read_series(table, time="date", uncertain={"need": ["south", "north"]})
    archive = table.assign(issued=times - pd.Timedelta(days=1))
    F = pc.read_forecasts(archive, issued="issued", time="date", uncertain={"need": ["north", "south"]}, like=X)
    policy = look_ahead(meter(["need"], ["north", "south"]), fitted(Y, F, X), **QUICK)
    plan = policy.decide(0, y=rows_of(Y, 20), forecasts=rows_of(F, 20)).plan
    assert plan.loc[1, ["need[north]", "need[south]"]].tolist() == table.loc[21, ["north", "south"]].tolist()
    assert plan.loc[1, "spread(need[south])"] == 0


@pytest.mark.parametrize("seed", range(20))
def test_reduction_keeps_the_mean_and_branches_as_a_tree(seed):
    rng = np.random.default_rng(seed)
    samples, horizon, count = rng.integers(1, 200), rng.integers(1, 20), rng.integers(1, 30)
    paths = rng.normal(size=(samples, horizon)).cumsum(axis=1).round(seed % 2)
    paths[:, : seed % 3], weights = 7.0, rng.random(samples)
    found, probabilities = reduced(paths, weights, np.arange(horizon), count, branches=bool(seed % 4))
    assert len(found) <= count and probabilities.min() > 0
    assert probabilities @ found == pytest.approx(weights @ paths / weights.sum())
    assert (found[:, : seed % 3] == 7).all()


def test_reduction_keeps_the_next_stages_spread_for_each_of_many_values():
    paths = np.random.default_rng(0).normal(size=(300, 36))
    found, probabilities = reduced(paths, np.ones(300), np.repeat(np.arange(12), 3), 16, branches=True)
    assert np.sqrt(probabilities @ found[:, :3] ** 2) == pytest.approx(paths[:, :3].std(axis=0), rel=0.06)


def test_mistakes_in_forecasts_are_named():
    Y, F = vendor(200, error=1)
    said, demand = F["demand"], Y["demand"]
    for wrong, message in [
        ({"sales": said}, r"has 'sales', but the uncertain values are \['demand'\]"),
        ({"demand": said[1:]}, r"shape \(199, 4\), but needs \(200, H\)"),
        ({"demand": said.T}, r"needs \(200, H\)"),
        ({"demand": said[:, 0]}, r"needs \(200, H\)"),
        ({"demand": said * np.inf}, "infinity"),
        (said, "must be a dict"),
        ({"demand": ahead(demand[::-1], 4)[::-1]}, "sign of the leads"),
    ]:
        with pytest.raises(pc.DataError, match=message):
            fitted(Y, wrong)
    with pytest.warns(pc.CovariateWarning, match="1 row.s. earlier. Check its time zone"):
        fitted(Y, {"demand": np.roll(said, 1, axis=0)})
    fitted(Y, {"demand": np.tile(demand[:, None], 4)})  # "as today" is a forecast like any other
    policy = look_ahead(shop(), fitted(Y, F), **QUICK)
    for wrong, message in [(demand, "reaches 200 stages ahead"), (said, r"needs \(H\)")]:
        with pytest.raises(pc.DataError, match=message):
            policy.decide(0, **TODAY, forecasts={"demand": wrong})
    with pytest.warns(pc.CovariateWarning, match="holds -9999"):
        policy.decide(0, **TODAY, forecasts={"demand": [50, -9999]})
    for wrong, message in [(np.where(said > 89, -9999, said), "holds -9999"), (said / 10, "the right column")]:
        with pytest.warns(pc.CovariateWarning, match=message):
            look_ahead(shop(), fitted(Y, {"demand": wrong}), **QUICK)
    by_stage = demand[:198].reshape(-1, 3)
    with pytest.raises(pc.DataError, match="if its columns are stages"):
        tree = pc.CovariateScenarioTree(pc.SAAWeights())
        tree.fit(None, {"demand": by_stage}, forecasts={"demand": np.stack([by_stage] * 3, axis=1)})
    with pytest.warns(pc.CovariateWarning, match="but got none"):
        policy.decide(0, **TODAY)
    with pytest.raises(pc.DataError, match="learned nothing of such forecasts"):
        look_ahead(shop(), fitted(Y, None), **QUICK).run(None, Y, forecasts=F)
    with pytest.warns(pc.CovariateWarning, match="only covariate.lookahead uses the forecasts"):
        pyo.TransformationFactory("covariate.sddp").apply_to(shop(), tree=fitted(Y, F), **QUICK)


def test_forecasts_of_other_rows_are_refused():
    times = pd.date_range("2024-01-01", periods=50)
    table = pd.DataFrame({"date": times, "demand": np.arange(50.0), "issued": times - pd.Timedelta(days=2)})
    X, Y = pc.read_series(table, time="date", uncertain=["demand"])
    F = pc.read_forecasts(table, issued="issued", time="date", uncertain=["demand"], like=X)
    with pytest.raises(pc.DataError, match=r"forecasts\['demand'\] is at 2024-01-02"):
        fitted(rows_of(Y, slice(40)), rows_of(F, slice(1, 41)), X[:40])
    policy = look_ahead(shop(), fitted(Y, F, X), **QUICK)
    with pytest.raises(pc.DataError, match="is the row of 2024-01-10"):
        policy.decide(0, x=X[10], **TODAY, forecasts=rows_of(F, slice(8, 10)))
    dated = table.set_index("date")["demand"]
    assert policy.decide(0, x=X[10], **TODAY, forecasts={"demand": dated[11:13]}).plan["demand"][1] == 11
    for rows in (slice(5, 7), slice(12, 14)):
        with pytest.raises(pc.DataError, match="begin with the next row"):
            policy.decide(0, x=X[10], **TODAY, forecasts={"demand": dated[rows]})

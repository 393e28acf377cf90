import joblib
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats
from scipy.optimize import linprog
from scipy.signal import lfilter

import pyomo_covariate as pc
from pyomo_covariate.core.intervals import serial_blocks
from pyomo_covariate.studies.results import tabulate
from tests.studies.shop import candidates, days, shop
from tests.support.training import train

X, Y = days()
BENCHMARKS = {"point_forecast": True, "careful_planner": True, "perfect_foresight": True}
SAA = {"SAA": pc.SAAWeights()}
pytestmark = pytest.mark.filterwarnings("ignore:.*far outside the training data")


def battery(period=4):
    def hour(b, t):
        b.stored = pc.State(initial=0, bounds=(0, 2))
        b.price = pc.Uncertain()
        b.buy, b.sell = pc.Decision(bounds=(0, 1)), pc.Decision(bounds=(0, 1))
        b.balance = pyo.Constraint(expr=b.stored.outgoing == b.stored.incoming + 0.9 * b.buy - b.sell)
        b.profit = pyo.Objective(expr=b.price * (b.sell - b.buy), sense=pyo.maximize)

    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(period), rule=hour)
    return m


def rising_prices(rows=140):
    """The covariate is the last price. The held-out ones are far above any in training, and swing as before."""
    level = np.arange(rows) * 0.3
    prices = 20 + level + np.resize([0, -12, 0, 12], rows) + np.random.default_rng(0).normal(0, 0.5, rows)
    return prices[:, None], {"price": prices}


@pytest.mark.parametrize(("period", "window"), [(1, None), (3, 40)])
def test_the_costs_are_those_of_a_plain_loop(period, window):
    model, options = shop(period - 1), {"discount": 0.8, "settle": False}
    table = pc.backtest(model, X, Y, {"kNN": pc.KNNWeights(k=3)}, start=61, refit_every=20, window=window, **options)
    x, demand, costs, state = np.asarray(X), np.asarray(Y["demand"]), [], {"stock": 0.0}
    for row in range(61, len(x)):
        if row in (61, 81):
            rows = slice(row - window if window else 0, row)
            tree = pc.CovariateScenarioTree(pc.KNNWeights(k=3))
            tree.fit_series(x[rows], {"demand": demand[rows]}, period, rows.start % period)
            policy = train(model, tree, **options)
        decision = policy.decide(row % period, x[row], demand[row], state)
        state = decision.state
        costs.append(decision.cost)
    np.testing.assert_allclose(table.costs["kNN"], costs, rtol=0.02)
    assert table.loc["kNN", "mean"] == pytest.approx(np.mean(costs), rel=1e-3)
    assert table.costs.index[0] == pd.Timestamp("2024-01-01") + pd.Timedelta(days=61)


@pytest.mark.slow
@pytest.mark.parametrize("has_prices", [False, True])
def test_later_rows_change_no_earlier_decision(has_prices):
    model, (x, y) = (battery(), rising_prices(56)) if has_prices else (shop(1), days(56))
    learned = {"forecast": pc.CovariateScenarioTree(pc.KNNWeights(), forecast=True)}

    def costs(x, y):
        planners = {"point_forecast": True, "careful_planner": True}
        return pc.backtest(model, x, y, learned, start=40, refit_every=8, discount=0.9, **planners).costs

    before = costs(x, y)
    for row in (43, 48):  # within a round, and the first of the next
        factors = np.where(np.arange(len(x)) < row, 1.0, 1.7)
        after = costs(x * factors[:, None], {name: values * factors for name, values in y.items()})
        pd.testing.assert_frame_equal(after[: row - 40], before[: row - 40], check_exact=True)
        assert (after[row - 40 :] != before[row - 40 :]).any().all()


def test_foresight_is_the_best_plan_and_prices_follow_their_forecast():
    x, y = rising_prices()
    trees = SAA | {"forecast": pc.CovariateScenarioTree(pc.SAAWeights(), forecast=True)}
    table = pc.backtest(battery(), x, y, trees, start=118, discount=0.97, **BENCHMARKS)
    prices = y["price"][118:]
    stored = np.kron([0.9, -1], np.tri(len(prices)))
    limits = np.repeat([2, 0], len(prices))
    best = -linprog(np.append(prices, -prices), np.vstack([stored, -stored]), limits, bounds=(0, 1)).fun
    profits = table.costs.sum()
    assert profits["perfect foresight"] == pytest.approx(best) == profits.max()
    assert profits["SAA"] < 0.2 * best  # to it, every price is too high to buy at
    assert profits["forecast"] > 0.95 * profits["careful planner"] > 0.8 * best
    assert list(table.index[:2]) == ["forecast", "SAA"]
    with pytest.warns(pc.CovariateWarning, match="cannot follow the forecast"):
        ignored = pc.backtest(battery(), x, y, trees, start=118, discount=0.97, recenter=False)
    assert ignored.costs["forecast"].sum() == pytest.approx(profits["SAA"])


@pytest.mark.slow
def test_planners_order_tomorrows_demand_when_the_covariate_tells_it():
    x = np.random.default_rng(0).uniform(10, 30, 200)
    table = pc.backtest(
        shop(1), x, {"demand": np.roll(x, 1)}, SAA, start=181, refit_every=7, discount=0.9, **BENCHMARKS
    )
    for planner in ("point forecast", "careful planner"):
        np.testing.assert_allclose(table.costs[planner][1:], x[182:], rtol=0.02)
        assert table.costs[planner].iloc[0] == pytest.approx(3 * x[180] + x[181], rel=0.02)


@pytest.mark.parametrize(("rush", "margin"), [(1.04, -1.5), (4, 1.0)])
def test_the_careful_planner_finds_the_newsvendors_margin(rush, margin):
    """Too little costs the rush price less 1, and too much 0.5 to hold: the quantiles 0.07 and 0.86."""
    model = shop(0)
    model.stage[0].cost.expr += (rush - 3) * model.stage[0].rush
    demand = np.random.default_rng(0).permutation(30 + 5 * stats.norm.ppf((np.arange(150) + 0.5) / 150))
    demand = np.append(demand, 0.0)  # on the last day it only orders
    options = {"start": 150, "discount": 0.99, "careful_planner": True, "point_forecast": True}
    orders = pc.backtest(model, None, {"demand": demand}, SAA, **options).costs.iloc[0]
    assert orders["point forecast"] == pytest.approx(30, abs=0.2)
    assert orders["careful planner"] == pytest.approx(30 + 5 * margin, abs=0.3)


def test_the_program_of_one_long_file(tmp_path):
    rng, dates = np.random.default_rng(0), pd.date_range("2024-01-03", periods=120)
    holiday = rng.random(120) < 0.1
    demand = 20 + 30 * (dates.day_of_week == 5) + 20 * holiday + rng.uniform(0, 2, 120)
    pd.DataFrame({"date": dates, "demand": demand, "holiday": holiday}).to_csv(tmp_path / "sales.csv", index=False)
    x, y = pc.read_series(
        tmp_path / "sales.csv", time="date", uncertain=["demand"], lags={"demand": [0, 6]}, ahead=["holiday"]
    )
    model = shop(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
    model.stage["Tue"].order.setub(0)  # so that it shows if the rows meet the wrong stages
    learned = {"learned": pc.CovariateScenarioTree(pc.KNNWeights(), forecast=True)}
    table = pc.backtest(model, x, y, learned, start="2024-04-01", refit_every=17, discount=0.9, point_forecast=True)
    assert table.costs.index[0] == pd.Timestamp("2024-04-01")
    by_weekday = table.costs[1:].groupby(table.costs.index.day_name()[1:]).mean()
    assert list(by_weekday.idxmin()) == ["Tuesday", "Tuesday"]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
def test_a_state_of_only_some_stages_with_a_price():
    """One may buy at night and sell in the morning, and nothing is kept in between."""

    def hour(b, name):
        b.price = pc.Uncertain()
        b.cost = pyo.Objective(expr=0)
        if name != "noon":
            b.held = pc.State(initial=0, bounds=(0, 1))
            b.cost.expr = b.price * (b.held.outgoing if name == "night" else -b.held.incoming)

    model = pyo.ConcreteModel()
    model.stage = pc.Stage(["morning", "noon", "night"], rule=hour)
    prices = np.resize([5.0, 9.0, 7.0], 48) + np.random.default_rng(0).uniform(0, 0.1, 48)
    trees = SAA | {"forecast": pc.CovariateScenarioTree(pc.SAAWeights(), forecast=True)}
    options = {"start": 36, "refit_every": 5, "first_stage": "night", "discount": 0.9}
    table = pc.backtest(model, prices, {"price": prices}, trees, **options, **BENCHMARKS)
    expected = (prices * np.resize([1, -1, 0], 48))[36:]
    np.testing.assert_allclose(table.costs, np.tile(expected[:, None], 5), atol=1e-9)


def test_columns_go_by_the_names_of_the_index():
    def day(b, t):
        b.idle, b.need = pc.State(initial=0), pc.Uncertain(["north", "south"])
        b.same = pyo.Constraint(expr=b.idle.outgoing == b.idle.incoming)
        b.cost = pyo.Objective(expr=b.need["north"])

    model = pyo.ConcreteModel()
    model.stage = pc.Stage([0], rule=day)
    needs = pd.DataFrame({"south": np.arange(100.0, 120), "north": np.arange(20.0)})
    table = pc.backtest(model, None, {"need": needs}, SAA, start=15, discount=0.5, **BENCHMARKS)
    assert table["mean"].tolist() == pytest.approx([17] * 4)


def test_a_gap_keeps_the_stages_in_step():
    with pytest.warns(pc.CovariateWarning):
        x, y = days(missing=[30, 70, 71])
    model = shop(2)
    model.stage[0].cost.expr += 1000
    table = pc.backtest(model, x, y, SAA, start=55, refit_every=20, discount=0.8, **BENCHMARKS)
    is_first = (table.costs.index - pd.Timestamp("2024-01-01")).days % 3 == 0
    assert (table.costs > 1000).eq(is_first, axis="index").all().all()


def test_an_infeasible_row_is_named_or_recorded():
    demand = Y["demand"].copy()
    demand[80] = 500
    given = shop(0, rush_limit=40), X, {"demand": demand}, SAA
    with pytest.raises(pc.InfeasibleError, match=r"'SAA'.*row 80 \(2024-03-21\)"):
        pc.backtest(*given, start=70, discount=0.8)
    table = pc.backtest(*given, start=70, discount=0.8, on_infeasible="record", careful_planner=True)
    assert np.isinf(table["mean"]).all()
    assert np.isinf(table.costs).sum().tolist() == [1, 1]


def test_intervals_allow_for_serial_correlation():
    noise = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(300, 1000)))
    table = tabulate(dict(enumerate(noise)), serial_blocks(1000), 1.0)
    assert 0.9 < ((table.low < 0) & (table.high > 0)).mean() < 0.99


@pytest.mark.slow
def test_parallel_jobs_give_the_same_numbers(capsys):
    options = {"start": 60, "refit_every": 15, "discount": 0.8, "careful_planner": True}
    expected = pc.backtest(shop(0), X, Y, candidates(), progress=True, **options)
    assert "6/6" in capsys.readouterr().err
    with joblib.parallel_config(backend="threading"):
        table = pc.backtest(shop(0), X, Y, candidates(), n_jobs=2, **options)
    pd.testing.assert_frame_equal(table.costs, expected.costs, check_exact=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"discount": None}, "needs a discount below 1"),
        ({"start": 90}, "leaves none of the 90 rows"),
        ({"start": "2030-01-01"}, "leaves none"),
        ({"start": "01/02/2024"}, "such as '2024-07-01'"),
        ({"start": 0.5}, "start"),
        ({"start": 2}, "too few"),
        ({"window": 3}, "window is 3"),
        ({"refit_every": 0}, "refit_every"),
        ({"x0": [1]}, "does not take x0"),
        ({"refit": 5}, "no option 'refit'"),
        ({"point_forecast": "yes"}, "True or False"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(pc.CovariateError, match=message):
        pc.backtest(shop(), X, Y, SAA, **{"start": 60, "discount": 0.9} | options)

import joblib
import numpy as np
import pandas as pd
import pytest

import pyomo_covariate as pc
from tests.support.many_series import empty_shelves, poisson_items, policy_for, shop

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
DEMAND = poisson_items([1, 3, 6, 12, 25, 8], 36)
DEMAND.iloc[4, 32], DEMAND.iloc[5, :32] = np.nan, np.nan  # a gap, and a series that starts within the test
POOLED = {"pooled": pc.CovariateScenarioTree(pc.AutoWeights(), forecast=True)}


def read(table=DEMAND):
    return pc.read_series(table, by="item", uncertain="demand")


def backtest(table=DEMAND, **options):
    return pc.backtest(shop(), *read(table), POOLED, start=str(DEMAND.columns[30].date()), discount=0.999, **options)


@pytest.fixture(scope="module")
def table():
    return backtest(point_forecast=True, perfect_foresight=True)


def test_a_backtest_is_the_loop_that_a_user_would_write(table):
    policy, state = policy_for(shop(), *read(DEMAND.iloc[:, :30])), empty_shelves(DEMAND.index)
    costs = pd.DataFrame(0.0, DEMAND.index, DEMAND.columns[30:])
    for week in range(30, 36):
        decided = policy.decide(*read(DEMAND.iloc[:, : week + 1]), state[DEMAND.iloc[:, week].notna()])
        state.loc[decided.index, "stock"] = decided["stock.outgoing"]
        costs.loc[decided.index, DEMAND.columns[week]] = decided["stage cost"]
    np.testing.assert_allclose(table.by_series["pooled"], costs.sum(axis=1))
    np.testing.assert_allclose(table.costs["pooled"], costs.sum())
    assert table.loc["pooled", "mean"] == pytest.approx(costs.sum().mean())
    assert table.by_series.index.equals(DEMAND.index)


def test_foresight_loses_only_each_series_first_week(table):
    np.testing.assert_allclose(table.by_series["perfect foresight"], DEMAND.iloc[:, 30:].bfill(axis=1).iloc[:, 0])
    assert table.loc["point forecast", "saving"] < 0 < table.loc["perfect foresight", "saving"]


def test_refits_carry_each_state_on_from_the_table_given():
    state = empty_shelves(DEMAND.index) + 1000
    found = backtest(state=state, refit_every=3, window=25).by_series["pooled"]
    np.testing.assert_allclose(found, 0.2 * (1000 - DEMAND.iloc[:, 30:].cumsum(axis=1)).sum(axis=1))
    with pytest.raises(pc.DataError, match="lacks the series item 'item 5'"):
        backtest(state=state[:5])


def test_later_sales_change_no_earlier_cost_though_some_sold_out():
    def costs(sales):
        X, Y = pc.read_series({"demand": sales, "out": DEMAND >= 13}, by="item", uncertain="demand", censored="out")
        return pc.backtest(shop(), X, Y, POOLED, start=30, discount=0.999).costs["pooled"].tolist()

    with pytest.warns(pc.CovariateWarning, match="nearly all rows"):
        first, second = (costs(DEMAND.clip(upper=13) * np.where(np.arange(36) < 33, 1, factor)) for factor in (1, 4))
    assert first[:3] == second[:3] and first[3] != second[3]


def test_an_infeasible_series_is_named_or_recorded():
    state = empty_shelves(DEMAND.index).assign(stock=[0, 0, -1, 0, 0, 0])
    with pytest.raises(pc.InfeasibleError, match="the series item 'item 2' at 2024-07-29"):
        backtest(state=state)
    assert np.isinf(backtest(state=state, on_infeasible="record").by_series["pooled"]).tolist() == list(
        state["stock"] < 0
    )


@pytest.mark.slow
def test_the_careful_planner_finds_a_margin_that_pays(table):
    assert backtest(careful_planner=True).loc["careful planner", "mean"] < table.loc["point forecast", "mean"]


@pytest.mark.slow
def test_dask_workers_change_no_number(table, monkeypatch, tmp_path):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("pyomo_covariate.studies.many_series._ROWS_IN_JOB", 12)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        pd.testing.assert_series_equal(backtest(n_jobs=2).by_series["pooled"], table.by_series["pooled"])

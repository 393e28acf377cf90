import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.ensemble import HistGradientBoostingRegressor

import pyomo_covariate as pc
from pyomo_covariate.datasets.panel import Panel
from pyomo_covariate.forecasts.pooled.fitting import fit_pooled
from pyomo_covariate.forecasts.pooled.herding import representative
from pyomo_covariate.forecasts.pooled.inputs import Inputs, Quantity
from tests.support.many_series import poisson_items

pytestmark = pytest.mark.filterwarnings("error")


def panel_of(tables, **options):
    return Panel.read(*pc.read_series(tables, by="item", uncertain="demand", **options))


def last_outlooks(panel, horizon=2):
    forecaster, count = fit_pooled(panel, pc.AutoWeights(), True, horizon)[0], len(panel.values)
    return forecaster, forecaster.outlooks(panel, np.arange(count), np.full(count, panel.length - 1))


@pytest.mark.parametrize("frequency", ["D", "7D", "MS"])
def test_no_input_sees_a_later_row(frequency):
    demand, price = (poisson_items([1, 5, 20], 120, seed) for seed in (0, 1))
    demand.columns = price.columns = pd.date_range("2010-01-01", periods=120, freq=frequency)
    panel, leads = panel_of({"demand": demand, "price": price}, covariates="price"), np.arange(1, 60)
    cells, quantity = (leads % 3, np.full(59, 99), leads), Quantity.of(panel.values)
    cut = panel_of({"demand": demand.iloc[:, :100], "price": price.iloc[:, :100]}, covariates="price")
    np.testing.assert_array_equal(*(Inputs(own, 0, quantity, []).at(*cells) for own in (panel, cut)))


def test_borrowed_errors_give_slow_and_fast_items_their_true_distributions():
    rates = np.repeat([0.0, 0.1, 0.5, 3.0, 200.0], 12)
    forecaster, outlooks = last_outlooks(panel_of(poisson_items(rates, 80)))
    paths = np.array([forecaster.pool.paths(outlook) for outlook in outlooks]).reshape(5, -1)
    assert not (paths % 1).any() and paths.min() == 0 and paths[0].mean() < 0.02
    for rate, own in zip(rates[12::12], paths[1:], strict=True):
        values = np.arange(300)
        assert np.abs((own[:, None] <= values).mean(axis=0) - stats.poisson.cdf(values, rate)).max() < 0.1


def test_a_season_and_a_promotion_two_rows_ahead_are_forecast():
    rng = np.random.default_rng(0)
    on_sale, season = poisson_items([1] * 30, 112, 1) > 1, np.where(np.arange(112) % 52 == 6, 2.0, 1.0)
    rates = rng.uniform(5, 40, (30, 1)) * (1 + on_sale.to_numpy()) * season
    panel = panel_of({"demand": poisson_items(rates, 112).iloc[:, :110], "on_sale": on_sale}, ahead="on_sale")
    points = np.array([outlook.points[0, :, 0] for outlook in last_outlooks(panel)[1]])
    assert np.abs(points / rates[:, 110:] - 1).mean(axis=0).max() < 0.2  # each doubles the demand


def test_values_of_either_sign_and_of_any_size():
    rng = np.random.default_rng(0)
    sizes = 10.0 ** np.tile([-3, 0, 5], 6)[:, None] * np.repeat([1, -1], 9)[:, None]
    forecaster, outlooks = last_outlooks(panel_of(poisson_items([0] * 18) + sizes * rng.normal(1, 0.5, (18, 60))))
    paths = np.array([forecaster.pool.paths(outlook).ravel() for outlook in outlooks]) / sizes
    assert np.abs(paths.mean(axis=1) - 1).mean() < 0.15
    assert paths.std(axis=1) == pytest.approx(0.55, abs=0.25)


@pytest.mark.parametrize(
    ("name", "changed"), [("predict", lambda self, X: np.zeros(len(X))), ("fit", lambda self, *_, **__: self)]
)
def test_a_scikit_learn_whose_trees_read_wrongly_is_refused(monkeypatch, name, changed):
    monkeypatch.setattr(HistGradientBoostingRegressor, name, changed)
    with pytest.raises(pc.CovariateError, match="boosted trees of scikit-learn"):
        last_outlooks(panel_of(poisson_items([3, 4], 30)))


@pytest.mark.parametrize("rate", [0.2, 2, 50])
def test_a_few_paths_keep_the_quantiles_of_the_totals(rate):
    paths = np.random.default_rng(0).poisson(rate, (400, 5, 1)).astype(float)
    few, probabilities = representative(paths, 32)
    assert len(few) <= 32 and probabilities.sum() == pytest.approx(1)
    assert {path.tobytes() for path in few} <= {path.tobytes() for path in paths}
    totals, own, values = paths[:, :3].sum(axis=1), few[:, :3].sum(axis=1), np.arange(250)
    assert np.abs((totals <= values).mean(axis=0) - probabilities @ (own <= values)).max() < 0.08

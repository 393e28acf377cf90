import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

import pyomo_covariate as pc
from pyomo_covariate.forecasts.forecasters import fit_ridge, fit_stages
from tests.forecasts.shops import fitted, growth

LEVELS = np.linspace(20, 100, 60)


def test_scenarios_follow_a_level_that_the_data_never_reached():
    tree = fitted(*growth(LEVELS), pc.SAAWeights())
    demand = tree.outcomes(1, [300])["demand"]
    assert demand.shape == (60,)
    assert tree.weights(1, [300]) @ demand == pytest.approx(300, rel=0.05)
    assert demand.std() == pytest.approx(30, rel=0.3)
    assert set(tree.summary()["errors"]) == {"scaled"}


def test_errors_of_one_size_are_added():
    rng = np.random.default_rng(0)
    X = rng.uniform(50, 200, (80, 2))
    tree = fitted(X, {"flow": np.stack([X + rng.normal(0, 3, X.shape), -X], axis=2)}, pc.SAAWeights())
    flow = tree.outcomes(0, [1000])["flow"]
    assert flow.shape == (80, 2)
    assert flow.mean(axis=0) == pytest.approx([1000, -1000], rel=0.02)
    assert flow[:, 0].std() == pytest.approx(3, rel=0.3)


def test_without_a_forecast_the_outcomes_are_the_past_ones():
    X, Y = growth(LEVELS)
    np.testing.assert_array_equal(fitted(X, Y, forecast=None).outcomes(2, [300])["demand"], Y["demand"][:, 2])
    known = pc.CovariateScenarioTree.from_transitions([{"a": [1, 2], "b": [[3], [4]]}], [[[0.5, 0.5]]])
    assert {name: values.tolist() for name, values in known.outcomes(0).items()} == {"a": [1, 2], "b": [[3], [4]]}


@pytest.mark.parametrize("seed", range(12))
def test_positive_values_stay_positive_through_the_whole_tree(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(12, 3, 2))
    demand = np.maximum(rng.uniform(0, 9) + X @ rng.normal(size=2) * 3 + rng.normal(0, 2, (12, 3)), 0)
    tree = fitted(X, {"demand": demand * (rng.random(demand.shape) < rng.choice([0.3, 1]))}, pc.SAAWeights())
    for x in 30 * rng.normal(size=(4, 2)):
        assert min(outcome["demand"][0] for node, outcome in tree.expand(x).nodes("outcome") if node) >= -1e-9


def test_a_regressor_that_memorises_its_data_keeps_the_errors():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 1, (200, 1))
    tree = fitted(X, {"y": 5 * X - 3 + rng.normal(size=X.shape)}, pc.SAAWeights(), DecisionTreeRegressor())
    assert tree.outcomes(0, [0.5])["y"].std() == pytest.approx(np.sqrt(2), rel=0.2)  # its own noise, and the next


def test_the_ridge_has_not_seen_the_path_that_it_is_judged_on():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(25, 20)), rng.normal(size=(25, 2))
    y[:, 1] = x @ rng.normal(size=20) + 0.1 * y[:, 1]
    new = rng.normal(size=(2000, 20))
    model, held_out = fit_ridge(x, y)
    assert (y - held_out)[:, 0].std() == pytest.approx(
        (model.predict(new)[:, 0] - rng.normal(size=2000)).std(), rel=0.3
    )
    assert (y - held_out)[:, 1].std() > 3 * (y - model.predict(x))[:, 1].std()


def test_stages_share_their_slopes_only_where_that_helps():
    rng = np.random.default_rng(0)
    x, slopes = rng.normal(5, 2, (10, 15, 6)), rng.normal(size=6)
    signs = np.resize([1, -1], 10)[:, None]
    truth = np.stack([x @ slopes, signs * (x @ slopes)], axis=2)
    y = truth + rng.normal(0, 2, truth.shape)
    together = np.array([model.predict(own) for (model, _), own in zip(fit_stages(x, y), x, strict=True)])
    alone = np.array([fit_ridge(*stage)[0].predict(stage[0]) for stage in zip(x, y, strict=True)])
    errors = [np.abs(fit - truth).mean(axis=(0, 1)) for fit in (together, alone)]
    assert errors[0][0] < 0.8 * errors[1][0]
    assert errors[0][1] < 1.05 * errors[1][1]


def test_a_users_own_forecast_goes_by_name_and_leaves_other_values_alone():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"path": np.repeat(range(30), 2), "t": [0, 1] * 30, "rain": rng.random(60)})
    table["outlook"], table["price"] = rng.uniform(-9, 9, 60), rng.random(60)
    table["demand"] = table.outlook.shift() + rng.normal(size=60)
    table.loc[table.t == 0, ["demand", "price"]] = np.nan
    X, Y = pc.read_paths(table, path="path", stage="t", covariates=["rain", "outlook"], uncertain=["demand", "price"])
    outcomes = fitted(X, Y, forecast={"demand": "outlook"}).outcomes(0, {"outlook": 50, "rain": 0.5})
    np.testing.assert_allclose(outcomes["demand"], 50 + Y["demand"][:, 0] - X[:, 0, 1])
    np.testing.assert_array_equal(outcomes["price"], Y["price"][:, 0])


@pytest.mark.parametrize(
    "forecast, message",
    [
        ("ridge", "give True, a scikit-learn regressor"),
        (LinearRegression, "give True, a scikit-learn regressor"),
        ({"sales": 0}, r"names 'sales', but Y has \['demand'\]"),
        ({"demand": "outlook"}, "stage 0: .* X has no column names; give a position from 0 to 0"),
        ({"demand": [0, 0]}, "list 1, one per value"),
    ],
)
def test_a_bad_forecast_is_named(forecast, message):
    with pytest.raises(pc.DataError, match=message):
        fitted(*growth(LEVELS), forecast=forecast)


def test_a_forecast_in_the_place_of_static_is_refused():
    with pytest.raises(pc.DataError, match="by its name"):
        pc.CovariateScenarioTree(pc.SAAWeights(), LinearRegression()).fit(*growth(LEVELS))


def test_a_forecast_needs_covariates_and_some_paths():
    X, Y = growth(LEVELS)
    with pytest.raises(pc.DataError, match="needs covariates"):
        fitted(None, Y, pc.SAAWeights())
    with pytest.raises(pc.DataError, match="at least 3 paths"):
        fitted(*growth([1, 2]), pc.SAAWeights())
    with pytest.raises(pc.DataError, match="forecasts depend on the covariates"):
        fitted(X, Y, pc.SAAWeights()).outcomes(0)


def test_the_summary_tells_what_the_forecast_gains_from_what_the_weights_add():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (400, 3))
    noise = rng.normal(0, 0.3, X.shape)
    y = np.column_stack([3 * X[:, 0], 3 * np.abs(X[:, 1]), np.zeros(400)]) + noise
    summary = fitted(X, {"y": y}, pc.KNNWeights(k=40)).summary()
    assert (summary.forecast_gain > 0.5).tolist() == [True, False, False]
    assert summary.forecast_gain[1:].abs().max() < 0.02
    assert (summary.gain > 0.3).tolist() == [False, True, False]


def test_a_users_forecast_in_other_units_warns():
    X, Y = growth(LEVELS)
    with pytest.warns(pc.CovariateWarning, match="forecast of 'demand' is off by .* same units"):
        fitted(X / 1000, Y, forecast={"demand": 0})

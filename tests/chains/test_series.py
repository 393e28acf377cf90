"""Trees from one long series, and from paths whose first stage has data."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import pyomo_covariate as pc
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.modeling.forecasting import check_against_tree
from pyomo_covariate.tree import chain_of, fitted_copy
from tests.chains.reading import read_paths
from tests.chains.test_arranging import DAYS, MONTHS, WATER_YEAR, toll

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")


def saa():
    return pc.CovariateScenarioTree(pc.SAAWeights())


def dated(start="2024-01-03", frequency="D", field="day_of_week", count=60):
    """The flow is a field of its own row's time."""
    times = pd.date_range(start, periods=count, freq=frequency)
    return pd.DataFrame({"flow": getattr(times, field).to_numpy(float), "row": np.arange(count)}, index=times)


def read(frame, **options):
    return pc.read_series(frame, uncertain="flow", covariates="row", **options)


def flows_by_stage(tree, stages):
    """The values that each stage of a model can get."""
    chain = check_against_tree(toll(stages), tree, None)[1]
    return [set(outcomes["flow"].ravel()) for outcomes in [chain.first, *chain.outcomes[:-1]]]


@pytest.mark.parametrize(("period", "first"), [(1, 0), (7, 0), (7, 4)])
def test_weights_equal_a_search_of_the_rows(period, first):
    x, y = np.random.default_rng(period + first).random((2, 61))
    tree = pc.CovariateScenarioTree(pc.KNNWeights(k=3)).fit_series(x, {"flow": y}, period, first)
    chain = chain_of(tree)
    for t in range(period):
        rows = np.array([r for r in range(60) if (first + r) % period == t])
        nodes = [r for r in range(1, 61) if (first + r) % period == t]
        expected = [y[rows[np.argsort(abs(x[rows] - x[node]))[:3]] + 1].mean() for node in nodes]
        assert [tree.weights(t, x[node]) @ tree.outcomes(t, x[node])["flow"] for node in nodes] == pytest.approx(
            expected
        )
        step = chain.transitions(t)
        assert step.rows.toarray()[step.row_of] @ chain.outcomes[t]["flow"][:, 0] == pytest.approx(expected)
        assert chain.outcomes[t - 1]["flow"][:, 0].tolist() == y[nodes].tolist()


@pytest.mark.parametrize("form", ["read", "no X", "bare X", "pandas"])
@pytest.mark.parametrize(
    ("frame", "stages", "expected"),
    [
        (dated(), DAYS, range(7)),
        (dated(), ["Sunday", *DAYS[:6]], [6, *range(6)]),
        (dated("2020-03-01", "MS", "month"), MONTHS, range(1, 13)),
        (dated("2020-03-01", "MS", "month"), WATER_YEAR, WATER_YEAR),
        (dated("2024-01-01 05:00", "h", "hour"), range(24), range(24)),
        (dated("2024-01-01 06:00", "6h", "hour"), ["00:00", "06:00", "12:00", "18:00"], [0, 6, 12, 18]),
    ],
)
def test_times_and_names_settle_the_phase(frame, stages, expected, form):
    X, Y = (frame[["row"]], {"flow": frame["flow"]}) if form == "pandas" else read(frame)
    X = {"no X": None, "bare X": np.array(X)}.get(form, X)
    assert flows_by_stage(saa().fit_series(X, Y, len(stages)), stages) == [{value} for value in expected]


def test_mere_positions_count_from_row_0():
    with pytest.warns(pc.CovariateWarning, match="row 0 is taken to be of the stage 0"):
        assert flows_by_stage(saa().fit_series(*read(dated()), 7), range(7)) == [{2}, {3}, {4}, {5}, {6}, {0}, {1}]


def test_working_days():
    frame = dated(frequency="B")
    assert flows_by_stage(saa().fit_series(None, {"flow": frame["flow"]}, 5), DAYS[:5]) == [{t} for t in range(5)]


def test_a_series_names_its_stages():
    tree = saa().fit_series(*read(dated()), period=7)
    assert tree._stage_names == DAYS[2:] + DAYS[:2]
    assert set(tree.outcomes("Sunday")["flow"]) == {0}


def test_a_phase_that_the_times_contradict_is_refused():
    X, Y = read(dated())
    assert flows_by_stage(saa().fit_series(X, Y, 7, first_stage=2), DAYS) == [{t} for t in range(7)]
    with pytest.raises(pc.DataError, match="first_stage contradicts"):
        flows_by_stage(saa().fit_series(X, Y, 7, first_stage=0), DAYS)
    with pytest.raises(pc.DataError, match="do not follow these names"):
        flows_by_stage(saa().fit_series(X, Y, 5), DAYS[:5])
    with pytest.raises(pc.DataError, match="pass first_stage=2"):
        flows_by_stage(pc.CovariateScenarioTree([pc.SAAWeights()] * 7).fit_series(X, Y, 7), DAYS)


@pytest.mark.parametrize("has_x", [True, False])
def test_a_gap_keeps_the_phase_and_links_no_rows(has_x):
    frame = dated()
    with pytest.warns(pc.CovariateWarning, match="1 gap"):
        X, Y = read(frame.drop(frame.index[20:23]), incomplete="drop")
    X = X if has_x else None
    for tree in [
        saa().fit_series(X, Y, period=7),
        fitted_copy(saa(), Series.read(X, Y, 7, None, DAYS).take(slice(None))),
    ]:
        assert flows_by_stage(tree, DAYS) == [{t} for t in range(7)]
        assert sum(len(tree.weights(t)) for t in range(7)) == 59 - 4


@pytest.mark.parametrize("period", [1, 7])
@pytest.mark.parametrize("forecast", [True, LinearRegression(), {"flow": 0}])
def test_scenarios_follow_a_forecast_beyond_the_data(period, forecast):
    rng = np.random.default_rng(0)
    x = rng.uniform(10, 20, 400)
    y = np.roll(x, 1) + rng.normal(0, 0.1, 400)
    tree = pc.CovariateScenarioTree(pc.SAAWeights(), forecast=forecast).fit_series(x, {"flow": y}, period)
    for t in range(period):
        assert tree.weights(t, 24) @ tree.outcomes(t, 24)["flow"] == pytest.approx(24, abs=0.3)


def test_a_forecast_turns_with_its_stages():
    frame = dated(count=140)
    frame["flow"] = 100 * frame["flow"] + frame["row"]
    tree = pc.CovariateScenarioTree(pc.SAAWeights(), forecast=LinearRegression()).fit_series(*read(frame), period=7)
    chain = check_against_tree(toll(DAYS), tree, None)[1]
    forecasts = [chain.transitions_at(t, np.array([[50.0]])).forecasts.item() for t in range(7)]
    assert forecasts == pytest.approx([51 + 100 * ((t + 1) % 7) for t in range(7)])


X, Y = read(dated())
FLOW, FRAME = Y["flow"], dated()


@pytest.mark.parametrize(
    ("x", "flow", "options", "message"),
    [
        (X, FLOW, {"period": 0}, "period"),
        (X, FLOW, {"period": 1.5}, "period"),
        (X, FLOW, {"period": 7, "first_stage": 7}, "from 0 to 6"),
        (X, FLOW, {"period": 60}, "needs more rows"),
        (X, FLOW, {"period": 10**12}, "needs more rows"),
        (X[1:], FLOW, {}, "Y has 60 rows"),
        (X, np.ones((60, 2, 2)), {}, r"needs \(rows,\)"),
        (X, np.where(np.arange(60) == 9, np.nan, 1), {}, "row 9"),
        (X[::-1], FLOW[::-1], {}, "row 1 of X is not later"),
        (X[1:], FLOW[:-1], {}, "row 0 of X is at 2024-01-04.* Y.'flow'. is at 2024-01-03"),
        (None, FRAME["flow"][::-1], {}, "do not rise in even steps"),
        (None, FRAME["flow"].iloc[[0, 1, 1, 2]], {}, "do not rise in even steps"),
    ],
)
def test_a_bad_series_is_refused(x, flow, options, message):
    with pytest.raises(pc.DataError, match=message):
        saa().fit_series(x, {"flow": flow}, **options)


def test_a_series_cannot_be_static():
    with pytest.raises(pc.DataError, match="leave static out"):
        pc.CovariateScenarioTree(pc.SAAWeights(), static=True).fit_series(X, Y)


@pytest.mark.parametrize("forecast", [None, True])
def test_a_first_column_fills_stage_0_and_changes_nothing_else(forecast):
    rng = np.random.default_rng(0)
    x, y = rng.random((30, 2)), rng.random((30, 3))
    full, later = (
        pc.CovariateScenarioTree(pc.KNNWeights(k=4), forecast=forecast).fit(x, {"flow": own}) for own in (y, y[:, 1:])
    )
    assert chain_of(later).first is None
    assert chain_of(full).first["flow"][:, 0].tolist() == y[:, 0].tolist()
    for t in range(2):
        np.testing.assert_array_equal(full.weights(t, 0.5), later.weights(t, 0.5))
        np.testing.assert_array_equal(full.outcomes(t, 0.5)["flow"], later.outcomes(t, 0.5)["flow"])
    assert read_paths(chain_of(full), x[:1], {"flow": y[:1]})[2]["flow"].item() == y[0, 0]
    with pytest.raises(pc.DataError, match="covers 2 stages from stage 0 on, but the tree has 3"):
        read_paths(chain_of(full), x, {"flow": y[:, 1:]})


def test_without_covariates_the_first_column_is_declared():
    declared = saa().fit(None, {"flow": [[1, 2, 3]]}, first_stage=True)
    assert (chain_of(declared).first["flow"].item(), declared.outcomes(0)["flow"].item()) == (1, 2)
    assert chain_of(saa().fit(None, {"flow": [[1, 2, 3]]})).first is None
    with pytest.raises(pc.DataError, match="needs one for each later stage"):
        saa().fit(None, {"flow": [[1]]}, first_stage=True)

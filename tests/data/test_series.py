import warnings

import numpy as np
import pandas as pd
import pytest

from pyomo_covariate import CovariateWarning, DataError, read_series
from pyomo_covariate.data.covariates import encoding_of, rows_of
from pyomo_covariate.data.labelled import labels_of

pytestmark = pytest.mark.filterwarnings("error")


def sales(count=10):
    """From Monday on, with a demand of 0, 1, 2 and so on."""
    days = np.arange(count)
    dates = pd.date_range("2024-01-01", periods=count)
    return pd.DataFrame({"date": dates, "demand": days * 1.0, "holiday": days + 100.0, "sky": ["sun", "rain"] * 5})


def read(frame, **options):
    return read_series(frame, **{"time": "date", "uncertain": "demand"} | options)


@pytest.mark.parametrize("seed", range(40))
def test_rows_equal_a_plain_loop_whatever_is_lost(seed):
    rng = np.random.default_rng(seed)
    times = pd.date_range("1990-01-01", periods=61, freq=rng.choice(["30min", "h", "D", "W", "MS", "ME", "QS", "YE"]))
    y, known = rng.normal(size=(2, 60))
    y[rng.integers(60, size=seed % 3)] = known[rng.integers(60, size=seed % 2)] = np.nan
    present = sorted(set(range(60)) - set(rng.integers(1, 59, size=seed % 4)))
    lags, ahead = rng.choice(6, size=seed % 4, replace=False).tolist(), ["known"][: rng.integers(2)]
    frame = pd.DataFrame({"date": times[:60].astype(str), "demand": y, "known": known}).iloc[rng.permutation(present)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CovariateWarning)
        X, Y = read(frame, lags={"demand": lags}, ahead=ahead, calendar=["weekday", "month"], incomplete="drop")

    def cell(values, row):
        return values[row] if row in present else np.nan

    expected = {r: [y[r], *(cell(y, r - lag) for lag in lags), *(cell(known, r + 1) for _ in ahead)] for r in present}
    rows = np.array([r for r in present if not np.isnan(expected[r]).any()])
    calendar = np.c_[np.eye(7)[times[rows + 1].day_of_week], np.eye(12)[times[rows + 1].month - 1]]
    np.testing.assert_array_equal(np.c_[Y["demand"], X], np.c_[[expected[r] for r in rows], calendar])
    np.testing.assert_array_equal(rows_of(X).ticks, rows)
    np.testing.assert_array_equal(rows_of(X).times, times[rows])


def test_a_row_can_be_given_by_its_names():
    X, Y = read(sales(), covariates="sky", lags={"demand": [0, 6], "sky": 0}, ahead="holiday", calendar="weekday")
    by_name = {"sky": "sun", "demand": 8, "demand_lag6": 2, "holiday_next": 109, "weekday_next": "Wed"}
    assert encoding_of(X).columns == tuple(by_name)
    np.testing.assert_array_equal(encoding_of(X[-1]).encode(by_name), X[-1])
    assert Y["demand"].tolist() == [6, 7, 8]


def test_rows_still_to_come_only_supply_what_is_known_ahead():
    frame = sales()
    frame.loc[7:, "demand"] = frame.loc[8:, "holiday"] = None
    X, Y = read(frame.drop(8), ahead=["holiday", "sky"])
    assert (Y["demand"][-1], X[-1].tolist()) == (6, [107, 1, 0])
    assert len(read(frame)[0]) == 7


def test_no_covariates_no_dates_and_several_columns():
    X, Y = read(sales().assign(date=range(5, 55, 5)), uncertain={"both": ["holiday", "demand"]})
    assert (X.shape, Y["both"][3].tolist(), rows_of(X[2:]).times) == ((10, 0), [103, 3], None)
    assert rows_of(X[2:4]).ticks.tolist() == [2, 3]
    labels = labels_of(Y["both"][2:4])
    assert (labels.paths.tolist(), labels.columns) == ([15, 20], ("holiday", "demand"))


def test_smooth_features_close_their_cycle():
    frame = sales().assign(date=pd.date_range("2023-12-31 14:00", periods=10, freq="h"))
    X, _ = read(frame, calendar=["day_of_year", "time_of_day", "hour"])
    np.testing.assert_allclose(X[-1, :5], [0, 1, 0, 1, 1], atol=1e-12)
    np.testing.assert_allclose(X[3, :4], [-2 * np.pi / 365 / 4, 1, -1, 0], atol=1e-4)


def test_a_gap_is_named_or_skipped():
    frame = sales().drop(4)
    with pytest.raises(DataError, match=r"'2024-01-06' comes after a gap of 1 row.*incomplete='drop'[^.]*$"):
        read(frame)
    with pytest.warns(CovariateWarning, match=r"1 gap\(s\), after row 3 .*dropped 1 of 8 rows.*2024-01-06") as caught:
        assert rows_of(read(frame, lags={"demand": [1]}, incomplete="drop")[0]).ticks.tolist() == [1, 2, 3, 6, 7, 8, 9]
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ahead": "Demand "}, "not known in advance"),
        ({"lags": {"demand": [-1]}}, "would see the future"),
        ({"lags": {"demand": [1.5]}}, "whole numbers"),
        ({"lags": [1]}, "must be a dict"),
        ({"lags": {"demand": [10]}}, "too few rows"),
        ({"lags": {"price": [1]}}, "no column 'price'"),
        ({"calendar": "season"}, "choose from"),
        ({"calendar": "hour", "time": "demand"}, "needs two or more dates"),
        ({"covariates": "sky_next", "ahead": "sky"}, "both be called 'sky_next'"),
        ({"covariates": "patchy"}, r"row 5 \(time 2024-01-06\), column 'patchy': the cell holds no value"),
        ({"uncertain": ["demand", "patchy"]}, "holds no value"),
        ({"timezone": "Berlin"}, "not a known time zone"),
        ({"timezone": "UTC", "time": None}, "name their column"),
        ({"timezone": "UTC", "time": "demand"}, "has no date"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(DataError, match=message):
        read(sales().assign(sky_next=1, patchy=[1] * 5 + [None] * 5), **options)

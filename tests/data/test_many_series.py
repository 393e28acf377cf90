import numpy as np
import pandas as pd
import pytest

import pyomo_covariate as pc
from pyomo_covariate.data.covariates import encoding_of
from tests.support.many_series import lengthened, poisson_items

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
LONG = {"by": "item", "time": "week", "uncertain": "demand"}


def as_frame(X, Y):
    frame = pd.DataFrame(np.asarray(X), columns=encoding_of(X).names).assign(y=np.asarray(Y["demand"]))
    return frame.set_index([X.series, pd.DatetimeIndex(X.times).as_unit("ns")]).sort_index()


@pytest.mark.parametrize("seed", range(4))
def test_features_of_ragged_shuffled_series_are_those_of_pandas(seed):
    rng = np.random.default_rng(seed)
    demand, price = poisson_items(rng.uniform(0.5, 9, 5), 30, seed), poisson_items([50] * 5, 30, seed + 9)
    is_there = (rng.random(demand.shape) > 0.15) & (np.arange(30) >= rng.integers(0, 9, (5, 1)))
    is_there &= np.arange(30) < rng.integers(22, 31, (5, 1))
    demand, price = demand.where(is_there), price.where(is_there)
    table = lengthened(demand=demand, price=price).dropna().sample(frac=1, random_state=seed)
    X, Y = pc.read_series(table, **LONG, lags={"demand": 2}, ahead="price", means={"demand": 4}, seasons={"demand": 3})
    found = as_frame(X, Y)
    assert len(found) == len(table)
    for item, own in demand.iterrows():
        cycles = pd.concat([own.shift(lag) for lag in range(2, 30, 3)], axis=1).mean(axis=1)
        wanted = np.c_[own.shift(2), price.loc[item].shift(-1), own.rolling(4, min_periods=1).mean(), cycles, own]
        np.testing.assert_allclose(found.loc[item], wanted[own.notna()], atol=1e-12)


def test_one_series_has_the_same_means_and_seasons_but_no_rows_that_lack_them():
    table = lengthened(demand=poisson_items([5], 20))
    options = {"time": "week", "uncertain": "demand", "means": {"demand": 4}, "seasons": {"demand": 6}}
    one, many = pc.read_series(table, **options)[0], pc.read_series(table, by="item", **options)[0]
    assert encoding_of(one).names == ["demand_mean4", "demand_season6_next"]
    np.testing.assert_allclose(one, many[5:])


@pytest.mark.parametrize("kind", ["frame", "csv", "xlsx", "parquet"])
def test_a_wide_table_is_its_long_one(kind, tmp_path):
    wide = poisson_items([1, 4, 9], 8)
    wide.iloc[1, :3] = np.nan
    source = wide.assign(Total=wide.sum(axis=1))
    if kind != "frame":
        written, source = source.rename(columns=lambda c: str(c)[:10]).reset_index(), tmp_path / f"sales.{kind}"
        getattr(written, f"to_{kind.replace('xlsx', 'excel')}")(source, index=False)
    found = pc.read_series(source, by="item", uncertain="demand", lags={"demand": 1})
    wanted = pc.read_series(lengthened(demand=wide), **LONG, lags={"demand": 1})
    pd.testing.assert_frame_equal(as_frame(*found), as_frame(*wanted))


def test_wide_tables_are_joined_by_key_and_date_and_not_by_position():
    demand, price = poisson_items([1, 4, 9], 6), poisson_items([20, 40, 60], 8)
    tables = {"demand": demand, "price": price.iloc[::-1, ::-1]}
    found = as_frame(*pc.read_series(tables, by="item", uncertain="demand", covariates="price"))
    np.testing.assert_array_equal(found["price"], price.to_numpy().ravel())
    np.testing.assert_array_equal(found["y"].dropna(), demand.to_numpy().ravel())
    with pytest.raises(pc.DataError, match="for 'price', the table lacks the series item 'item 2'"):
        pc.read_series({**tables, "price": price[:2]}, by="item", uncertain="demand", covariates="price")


def test_numbered_columns_are_times_and_keys_keep_their_leading_zeros():
    wide = pd.DataFrame({"sku": ["007", "7"], "d_1": [1, 2], "d_2": [3, 4], "d_10": [0, 6]})
    X, Y = pc.read_series(wide, by="sku", uncertain="demand")
    assert X.series.tolist() == ["007"] * 3 + ["7"] * 3
    assert Y["demand"].tolist() == [1, 3, 0, 2, 4, 6]


TABLE = lengthened(demand=poisson_items([2, 3], 4))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (
            pd.concat([TABLE, TABLE[3:4]], ignore_index=True),
            {},
            r"row 8 \(item item 1, time 2024-01-08\).*repeats row 3",
        ),
        (poisson_items([2, 3], 4).iloc[[0, 1, 0]], {"time": None}, "rows 0 and 2 are both of the series item 'item 0'"),
        (TABLE, {"time": None}, "name its column of times with time="),
        (TABLE.assign(item=TABLE["item"].mask(TABLE.index == 2)), {}, "row 2.*'item'.*is empty"),
        (TABLE.assign(week=pd.to_datetime(TABLE["week"]) + pd.to_timedelta(TABLE.index % 2, "D")), {}, "one calendar"),
        (TABLE.assign(cost=TABLE.index), {"attributes": ["cost"]}, "differs from an earlier row of the series"),
        (TABLE, {"attributes": pd.DataFrame({"item": ["a", "a"], "cost": 1})}, "both of the series item 'a'"),
        (TABLE.assign(out=7), {"censored": "out"}, "'7' is neither true nor false"),
        (TABLE.assign(out=0), {"censored": {"sales": "out"}}, "censored= names 'sales'"),
        (TABLE.assign(out=0, demand=-1), {"censored": "out"}, "is negative"),
        (TABLE, {"means": {"demand": 0}}, "1 or more"),
        (TABLE, {"by": (), "attributes": ["item"]}, "for many series"),
    ],
)
def test_bad_tables_are_refused(source, options, message):
    with pytest.raises(pc.DataError, match=message):
        pc.read_series(source, **LONG | options)


def test_a_table_that_leaves_out_its_zeros_draws_a_warning():
    with pytest.warns(pc.CovariateWarning, match="never 0"):
        pc.read_series(lengthened(demand=poisson_items([1, 2], 40)).query("demand > 0"), **LONG)


def test_marks_the_wrong_way_round_draw_a_warning():
    with pytest.warns(pc.CovariateWarning, match="marks nearly all rows of the series item 'item 0' and 1 more"):
        pc.read_series(lengthened(demand=poisson_items([9, 9], 20)).assign(in_stock=True), **LONG, censored="in_stock")


@pytest.mark.parametrize("rate", [0.3, 0.7, 4, 60])
def test_sold_out_weeks_teach_neither_a_lower_mean_nor_a_smaller_spread(rate):
    rng = np.random.default_rng(1)
    on_sale = poisson_items([1] * 60, 80, 2) > 2
    demand = poisson_items(rate * rng.uniform(0.7, 1.4, (60, 1)) * (1 + on_sale) * rng.gamma(9, 1 / 9, (60, 80)), 80)
    shelf = np.ceil(rate * rng.uniform(0.7, 2.2, demand.shape))
    tables = {"demand": demand.clip(upper=shelf), "out": demand >= shelf, "on_sale": on_sale}
    assert tables["demand"].sum().sum() < 0.88 * demand.sum().sum()
    X, Y = pc.read_series(tables, by="item", uncertain="demand", censored="out", ahead="on_sale", lags={"demand": 0})
    found, true = np.asarray(Y["demand"]).reshape(demand.shape), demand.to_numpy()
    assert (found == true)[true < shelf].all() and (found >= shelf)[true >= shelf].all() and not (found % 1).any()
    assert 0.99 < found.mean() / true.mean() < (1.02 if rate > 1 else 1.1)
    assert 0.9 < found.std() / true.std() < (1.1 if rate > 1 else 1.15)
    assert 0.97 < found[on_sale].mean() / true[on_sale].mean() < (1.1 if rate > 1 else 1.3)  # most of these sell out
    np.testing.assert_array_equal(X[:, 0], Y["demand"])


@pytest.mark.parametrize(("count", "cut"), [(1, 100), (1, 160), (12, 20), (12, 37), (12, 53)])
def test_no_draw_depends_on_a_later_row(count, cut):
    demand, price = poisson_items(np.geomspace(9, 0.5, count), cut + 30), poisson_items([5] * count, cut + 30, 1)
    demand.iloc[8:, : cut - 3] = np.nan  # these start just before the cut
    shelf = poisson_items(np.geomspace(9, 0.5, count), cut + 30, 2) + 1
    table = lengthened(demand=demand.clip(upper=shelf), out=demand >= shelf, price=price)
    table = table[(table["item"] != "item 1") | (table["week"] >= demand.columns[cut])].sort_values(["item", "week"])
    is_early = table["week"] < demand.columns[cut]
    changed = table.assign(**{name: table[name].where(is_early, 3.3 * table[name]) for name in ("demand", "price")})

    def early(table):
        options = LONG | {"by": "item" if count > 1 else ()}
        X, Y = pc.read_series(table, **options, censored="out", covariates="price", means={"demand": 1})
        return np.column_stack([X, Y["demand"]])[X.times < demand.columns[cut]]

    assert np.nansum(early(table)[:, -1]) > table["demand"][is_early].sum()
    np.testing.assert_array_equal(early(changed), early(table))
    np.testing.assert_array_equal(early(table[is_early]), early(table))


def test_one_series_is_completed_by_its_weekdays():
    rng, dates = np.random.default_rng(0), pd.date_range("2022-01-03", periods=700)
    demand, shelf = rng.normal(np.where(dates.day_of_week == 5, 150, 100), 12), rng.uniform(95, 175, 700)
    table = pd.DataFrame({"demand": np.minimum(demand, shelf), "out": np.where(demand >= shelf, "x", None)}, dates)
    found = pc.read_series(table, uncertain="demand", censored="out", calendar="weekday")[1]["demand"]
    assert table["demand"][5::7].mean() < 135
    assert found[5::7].mean() == pytest.approx(demand[5::7].mean(), rel=0.05)
    assert found.mean() == pytest.approx(demand.mean(), rel=0.01)


def test_a_shelf_that_was_empty_all_week_says_nothing():
    table = TABLE.assign(demand=[4, 3, 0, 0, 5, 2, 6, 1], out=[0, 0, 1, 0, 0, 0, 0, 0])
    Y = pc.read_series(table, **LONG, censored="out")[1]
    np.testing.assert_array_equal(Y["demand"], [4, np.nan, 5, 6, 3, 0, 2, 1])


def test_a_split_holds_out_the_last_times_of_every_series():
    (X, _), (X_test, Y_test) = pc.split(*pc.read_series(TABLE, **LONG), 1)
    assert X_test.series.tolist() == ["item 0", "item 1"] and X.times.max() < X_test.times.min()
    assert Y_test["demand"].tolist() == TABLE["demand"][-2:].tolist()


def test_an_archive_gives_each_series_its_own_forecasts():
    said = TABLE.assign(time=pd.to_datetime(TABLE["week"]) + pd.Timedelta(days=14), demand=TABLE.index + 100.0)
    archive = pd.concat([said[::-1], said.assign(item="another")])
    X = pc.read_series(pd.concat([TABLE[1:], TABLE[:1].assign(item="unforecast")]), **LONG)[0]
    F = pc.read_forecasts(archive, issued="week", time="time", uncertain="demand", like=X)["demand"]
    wanted = {"item 0": [[100, 102], [102, 104], [104, 106]], "unforecast": [[np.nan, np.nan]]}
    for item, values in (wanted | {"item 1": [[np.nan, 101], [101, 103], [103, 105], [105, 107]]}).items():
        np.testing.assert_array_equal(F[X.series == item], values)
    with pytest.raises(pc.DataError, match="none of the series"):
        pc.read_forecasts(said.assign(item=said.index), issued="week", time="time", uncertain="demand", like=X)


def test_keys_that_are_spelt_in_two_ways():
    assert pc.read_series(TABLE.assign(item=["7.0", 8, 7, "8"] * 2), **LONG)[0].series.unique().tolist() == [7, 8]
    with pytest.warns(pc.CovariateWarning, match="'Tea' and the series item 'TEA' are taken as two"):
        pc.read_series(TABLE.assign(item=["Tea", "TEA"] * 4), **LONG)

"""Ways in which Wednesday could get Thursday's decision."""

import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from pyomo_covariate.datasets.series import Series
from tests.support.training import staged, train

DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
SALES = pd.DataFrame({"date": pd.date_range("2024-01-03", periods=58), "demand": np.arange(58.0) % 7, "holiday": 0})

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")


def shop(names):
    def day(b, name):
        b.stock = pc.State(initial=0, bounds=(0, 30))
        b.demand, b.rush = pc.Uncertain(default=0), pyo.Var(bounds=(0, None))
        b.served = pyo.Constraint(expr=b.stock.incoming + b.rush >= b.demand)
        b.cost = pyo.Objective(expr=b.stock.outgoing + 8 * b.rush)

    m = pyo.ConcreteModel()
    m.stage = pc.Stage(names, rule=day)
    return m


def read(table=SALES, time="date"):
    return pc.read_series(table, time=time, uncertain="demand", lags={"demand": 0}, ahead="holiday")


def weekly(names, X, Y, **options):
    tree = pc.CovariateScenarioTree(pc.SAAWeights()).fit_series(X, Y, period=7, **options)
    return train(shop(names), tree, discount=0.9)


def test_a_repeating_policy_does_not_load_with_its_stages_turned(tmp_path):
    weekly(DAYS, *read()).save(tmp_path / "shop.policy")
    for names in (DAYS[-1:] + DAYS[:-1], sorted(DAYS)):
        with pytest.raises(pc.ModelError, match="that had the stages Mon, Tue"):
            pc.Policy.load(tmp_path / "shop.policy", shop(names))
    loaded = pc.Policy.load(tmp_path / "shop.policy", shop([name.upper() for name in DAYS]))
    assert loaded.decide("WED", y=0, state={"stock": 0}).state["stock"] == pytest.approx(1)


def test_a_finite_policy_warns_of_turned_stages(tmp_path):
    tree = pc.CovariateScenarioTree.from_transitions([{"demand": [1]}, {"demand": [2]}], [[1], [1]])
    train(shop(["a", "b", "c"]), tree).save(tmp_path / "shop.policy")
    with pytest.warns(pc.CovariateWarning, match="taken by position"):
        pc.Policy.load(tmp_path / "shop.policy", shop(["b", "a", "c"]))
    assert pc.Policy.load(tmp_path / "shop.policy", shop(range(1, 4))).bound == pytest.approx(3)


@pytest.mark.parametrize("slip", [SALES[:-1], SALES.assign(demand=SALES["demand"][:-2])])
def test_a_row_of_another_day_draws_a_warning(slip):
    X, Y = read()
    policy = weekly(DAYS, X, Y)
    assert X.times[-1] == np.datetime64("2024-02-28")
    assert policy.decide("Wed", x=X[-1], y=0, state={"stock": 0}).state["stock"] == pytest.approx(1)
    stale = read(slip)[0]
    for row in (stale[-1], stale[-1:], stale[np.int64(-1)].copy()):
        with pytest.warns(pc.CovariateWarning, match="x is the row of Tuesday, 2024-02-27") as caught:
            policy.decide("Wed", x=row, y=0, state={"stock": 0})
        assert caught[0].filename == __file__


@pytest.mark.parametrize(("names", "time"), [(DAYS, None), ([name[:2] for name in DAYS], "date")])
def test_a_guess_at_the_first_rows_stage_draws_a_warning(names, time):
    X, Y = read(time=time)
    with pytest.warns(pc.CovariateWarning, match="row 0 is taken to be of the stage 'Mo"):
        weekly(names, X, Y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pc.backtest(shop(names), X, Y, {"SAA": pc.SAAWeights()}, start=40, refit_every=10, discount=0.9)
    assert sum("row 0 is taken" in str(each.message) for each in caught) == 1
    policy = weekly(names, X, Y, first_stage=2)
    assert policy.decide(names[2], y=0, state={"stock": 0}).state["stock"] == pytest.approx(1)


def test_an_index_in_another_order_at_loading_is_never_misread(tmp_path):
    def model(regions):
        def stage(b, t):
            b.stock, b.demand = pc.State(regions, initial=0, bounds=(0, 30)), pc.Uncertain(regions, default=0)
            b.served = pyo.Constraint(regions, rule=lambda b, r: b.stock[r].incoming >= b.demand[r])
            b.cost = pyo.Objective(expr=sum(b.stock[r].outgoing for r in regions))

        return staged(stage, 2)

    tree = pc.CovariateScenarioTree.from_transitions([{"demand": [[1, 5]]}], [[1]])
    train(model(["north", "south"]), tree).save(tmp_path / "shop.policy")
    with pytest.raises(pc.ModelError, match="different model"):
        pc.Policy.load(tmp_path / "shop.policy", model(["south", "north"]))


def fitted(names, flow, iterations=1, **options):
    tree = pc.CovariateScenarioTree(pc.SAAWeights()).fit_series(None, {"demand": flow}, len(names), **options)
    return train(shop(names), tree, discount=0.5, iteration_limit=iterations if len(names) > 12 else None)


def stages_run(policy, times):
    return policy.run(None, {"demand": pd.Series(1.0, times)}).to_frame()["stage"].tolist()


@pytest.mark.parametrize(
    ("frequency", "period"), [("D", 14), ("B", 10), ("W", 3), ("5h", 2), ("bh", 8), ("BME", 5), ("YS", 2)]
)
def test_a_loaded_policy_counts_on_from_its_training_rows(frequency, period, tmp_path):
    rng = np.random.default_rng(period)
    times = pd.date_range(np.datetime64("2001-01-01") + rng.integers(999), periods=150, freq=frequency)
    first = int(rng.integers(period))
    fitted(range(period), pd.Series(1.0, times[:60]), first_stage=first).save(tmp_path / "shop.policy")
    policy = pc.Policy.load(tmp_path / "shop.policy", shop(range(period)))
    for start, count in zip(rng.integers(140, size=3), (1, 2, 9), strict=True):
        assert stages_run(policy, times[start : start + count]) == [(first + start + i) % period for i in range(count)]


def test_a_time_between_the_stages_is_refused():
    policy = fitted(range(2), pd.Series(1.0, pd.date_range("2024-01-01", periods=9, freq="W")))
    with pytest.raises(pc.DataError, match="no stage's place"):
        stages_run(policy, pd.DatetimeIndex(["2024-05-01"]))


@pytest.mark.parametrize("form", [pd.DatetimeIndex.to_period, lambda days: days.date, lambda days: days.astype(str)])
def test_any_index_of_dates_tells_the_stage(form):
    days = pd.date_range("2024-01-05", periods=30)
    flow = pd.Series(days.day_of_week, form(days))
    with pytest.warns(pc.CovariateWarning, match="1 gap"):
        policy = fitted(DAYS, flow.drop(flow.index[9]))
    assert policy.decide("Wed", y=0, state={"stock": 0}).state["stock"] == pytest.approx(3)
    assert stages_run(policy, flow.index[4:6]) == [1, 2]
    with pytest.raises(pc.DataError, match="do not rise"):
        fitted(DAYS, flow[::-1])


def test_names_tell_the_stage_after_training_without_dates():
    assert stages_run(fitted(DAYS, np.ones(15)), pd.date_range("2024-01-06", periods=3)) == [5, 6, 0]
    with pytest.warns(pc.CovariateWarning, match="cannot place times"):
        stages_run(fitted(range(3), np.ones(15)), pd.date_range("2024-01-06", periods=3))


def test_quarters_and_weeks_go_by_their_numbers():
    quarters = pd.period_range("2020Q3", periods=12, freq="Q")
    policy = fitted(["Q1", "Q2", "Q3", "Q4"], pd.Series(quarters.quarter, quarters))
    assert policy.decide("Q1", y=0, state={"stock": 0}).state["stock"] == pytest.approx(2)
    weeks = pd.date_range("2018-06-01", "2022-06-01", freq="W-THU").isocalendar().week.astype(float)
    names = [f"week {number}" for number in range(1, 53)]
    with pytest.warns(pc.CovariateWarning, match="slip.*ISO week 53"):
        pc.CovariateScenarioTree(pc.SAAWeights()).fit_series(None, {"demand": weeks}, 52)
    policy = fitted(names, weeks[weeks < 53])
    assert stages_run(policy, pd.date_range("2026-12-24", periods=4, freq="7D")) == [51, 51, 0, 1]


@pytest.mark.parametrize(("extra", "period"), [([], 7), (["2024-01-13"], 5)])
def test_a_period_that_slips_against_the_week_draws_a_warning(extra, period):
    flow = pd.Series(1.0, pd.bdate_range("2024-01-01", periods=60).union(pd.DatetimeIndex(extra)))
    with pytest.warns(pc.CovariateWarning) as caught:
        pc.CovariateScenarioTree(pc.SAAWeights()).fit_series(None, {"demand": flow}, period)
    assert "a usual week has 5 rows" in str(caught[-1].message)


def test_lags_and_slices_do_not_move_numbered_stages_in_silence():
    X, Y = pc.read_series(SALES, uncertain="demand", lags={"demand": 2})
    with pytest.warns(pc.CovariateWarning, match="left out 2 row.*first_stage="):
        weekly(range(7), X, Y)
    with pytest.warns(pc.CovariateWarning, match="left out 12 row"):
        weekly(range(7), X, Y, first_stage=2).run(X[10:], {"demand": Y["demand"][10:]})


def test_a_number_that_names_another_stage_draws_a_warning():
    months = pd.period_range("2020-05", periods=40, freq="M")
    flow = pd.Series(months.month, months)
    with pytest.warns(pc.CovariateWarning, match="the rows have no dates"):
        fitted(range(1, 13), flow.set_axis(100 * months.year + months.month))
    policy = fitted(range(1, 13), flow)
    assert policy.decide("3", y=0, state={"stock": 0}).state["stock"] == pytest.approx(4)
    with pytest.warns(pc.CovariateWarning, match="position from 0.*as text"):
        assert policy.decide(3, y=0, state={"stock": 0}).state["stock"] == pytest.approx(5)
    table = pc.backtest(shop(range(1, 13)), None, {"demand": flow}, {"SAA": pc.SAAWeights()}, start=30, discount=0.5)
    assert table.costs["SAA"][1:].tolist() == pytest.approx(flow[31:] % 12 + 1)


def test_a_last_stage_named_by_its_date_takes_that_days_end_value():
    tree = pc.CovariateScenarioTree.from_transitions([{"demand": [0]}], [[1]])
    days = pd.date_range("2024-01-05", periods=30)
    end = train(
        shop(DAYS),
        tree=pc.CovariateScenarioTree(pc.SAAWeights()).fit_series(
            None, {"demand": pd.Series(days.day_of_week, days)}, 7
        ),
        discount=0.9,
    )
    policy = train(shop(days.date[:2].tolist()), tree, end_value=end)
    assert policy.decide(1, y=0, state={"stock": 0}).state["stock"] == pytest.approx(6)


def learned(policy, name):
    """The demand that follows a stage, since the shop orders just that."""
    return policy.decide(str(name), y=0, state={"stock": 0}).state["stock"]


def test_week_53_slips_only_the_later_weeks_and_is_told():
    times = pd.date_range("2017-07-03", "2023-06-26", freq="W-MON")
    weeks, names = times.isocalendar().week.astype(int), [f"week {number}" for number in range(1, 53)]
    with pytest.warns(pc.CovariateWarning, match="slip.*leave out the rows of ISO week 53"):
        policy = fitted(names, weeks)
    assert stages_run(policy, times[:182]) == (weeks[:182] - 1).tolist()
    assert stages_run(fitted(names, weeks[weeks < 53]), times) == (weeks.clip(upper=52) - 1).tolist()


def test_29_february_slips_only_the_later_days_and_is_told():
    times = pd.date_range("2019-07-01", "2021-12-31")
    series = Series.read(None, {"demand": pd.Series(1.0, times)}, 365, stage_names=range(1, 366))
    assert series.stages[:243].tolist() == (times.day_of_year[:243] - 1).tolist()
    with pytest.warns(pc.CovariateWarning, match="slip.*29 February"):
        series.warn_of_times()


HOURS = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=4).repeat(24), "hour": list(range(1, 25)) * 4})
CLOCKS = [f"{hour:02}:00" for hour in range(1, 25)]
SPANS = [f"{hour:02}:00-{hour + 1:02}:00" for hour in range(24)]


@pytest.mark.parametrize("names", [range(1, 25), CLOCKS, SPANS])
@pytest.mark.parametrize("start", [0, 7, 23])
def test_hours_that_count_to_24_fill_the_stages_that_do(names, start):
    X, Y = pc.read_series(HOURS[start:].assign(demand=HOURS.hour), time=["date", "hour"], uncertain="demand")
    policy = fitted(names, Y["demand"], iterations=None)
    assert [learned(policy, name) for name in names] == pytest.approx([*range(2, 25), 1])
    assert policy.run(X, Y).to_frame()["stage"].tolist() == (HOURS.hour[start:] - 1).tolist()


@pytest.mark.parametrize(("names", "start"), [(range(1, 25), 0), (SPANS, 0), (SPANS, 1), (SPANS, 23)])
def test_hours_from_midnight_fill_the_stages_that_they_begin(names, start):
    times = pd.date_range("2024-01-01", periods=96, freq="h")[start:]
    assert stages_run(fitted(names, pd.Series(1.0, times)), times) == times.hour.tolist()


def test_a_week_of_hours_ends_on_sunday_at_24():
    times = pd.date_range("2024-01-03", periods=400, freq="h")
    names = [(day, clock) for day in DAYS for clock in CLOCKS]
    before = times - pd.Timedelta(hours=1)
    series = Series.read(None, {"demand": pd.Series(1.0, times)}, 168, stage_names=names)
    assert series.stages.tolist() == (24 * before.day_of_week + before.hour).tolist()


@pytest.mark.parametrize("end", ["MAR", "JUN", "SEP", "NOV", "DEC"])
def test_fiscal_quarters_go_by_their_own_numbers(end):
    quarters = pd.period_range("2011Q3", periods=12, freq=f"Q-{end}")
    table = pd.DataFrame({"when": quarters, "demand": quarters.quarter})
    for flow in table.set_index("when")["demand"], pc.read_series(table, time="when", uncertain="demand")[1]["demand"]:
        policy = fitted(["Q1", "Q2", "Q3", "Q4"], flow)
        assert learned(policy, "Q1") == pytest.approx(2)
        assert stages_run(policy, quarters) == (quarters.quarter - 1).tolist()


@pytest.mark.parametrize(
    ("names", "frequency", "early", "late"),
    [
        (range(12), "MS", "2020-01", "2020-03"),
        (range(7), "D", "2024-01-01", "2024-01-03"),
        (range(52), "7D", "2018-01-01", "2018-07-02"),
        (range(1, 25), "h", "2024-01-01", "2024-01-01 01:00"),
    ],
)
def test_positions_that_start_in_mid_cycle_draw_a_warning(names, frequency, early, late):
    early, late = (pd.Series(1.0, pd.date_range(start, periods=110, freq=frequency)) for start in (early, late))
    with pytest.warns(pc.CovariateWarning, match="does not begin a week, day or year.*first_stage="):
        warned = fitted(names, late)
    for policy, flow in (warned, late), (fitted(names, late, first_stage=0), late), (fitted(names, early), early):
        assert stages_run(policy, flow.index[:2]) == [0, 1]


@pytest.mark.parametrize(
    ("names", "frequency", "fitting", "shifted"),
    [(SPANS, "h", [0, 1], 6), ([f"week {number}" for number in range(1, 53)], "7D", [0], 26)],
)
def test_windows_that_start_at_another_stage_draw_a_warning(names, frequency, fitting, shifted):
    table = pd.DataFrame({"demand": 1.0}, pd.date_range("2021-01-04", periods=140, freq=frequency))

    def bound(start):
        paths = pc.cut_paths(table[start:], stages=len(names), uncertain="demand", first_stage=False)
        return train(shop(names), pc.CovariateScenarioTree(pc.SAAWeights()).fit(*paths)).bound

    assert [bound(start) for start in fitting] == pytest.approx([len(names) - 1] * len(fitting), rel=1e-3)
    with pytest.warns(pc.CovariateWarning, match="taken by position"):
        bound(shifted)


@pytest.mark.parametrize("cycle", [DAYS, range(7)])
def test_an_end_value_that_goes_by_position_draws_a_warning(cycle):
    days = pd.date_range("2024-01-01", periods=30)
    flow = pd.Series(days.day_of_week, days, name="demand")
    end = fitted(cycle, flow)
    paths = pc.cut_paths(flow[2:].to_frame(), stages=3, step=7, uncertain="demand", first_stage=False)
    tree = pc.CovariateScenarioTree(pc.SAAWeights()).fit(*paths)
    with pytest.warns(pc.CovariateWarning, match=f"by its position for the stage {cycle[2]!r}"):
        train(shop(range(3)), tree, end_value=end)
    assert learned(train(shop(range(3)), tree, end_value=(end, cycle[4])), 2) == pytest.approx(5)


def test_hours_that_run_to_24_meet_stages_from_0_with_a_warning():
    hours = pd.date_range("2024-01-01", periods=72, freq="h")
    table = pd.DataFrame({"date": hours.strftime("%Y-%m-%d"), "hour": hours.hour + 1, "demand": 1.0})
    X, Y = pc.read_series(table, time=["date", "hour"], uncertain="demand")
    with pytest.warns(pc.CovariateWarning, match="hour 24 for stage 0"):
        Series.read(X, Y, 24, None, range(24))
    assert Series.read(X, Y, 24, 0, range(24)).stages[[0, 23]].tolist() == [0, 23]

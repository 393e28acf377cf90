import numpy as np
import pandas as pd
import pytest

from pyomo_covariate import DataError, cut_paths, read_paths, read_series
from pyomo_covariate.data.covariates import rows_of
from pyomo_covariate.data.labelled import labels_of

pytestmark = pytest.mark.filterwarnings("error")

BERLIN = "Europe/Berlin"
CHANGES = [
    (BERLIN, "2024-03-31", "h"),
    (BERLIN, "2024-10-27", "15min"),
    ("America/New_York", "2024-03-10", "30min"),
    ("America/New_York", "2024-11-03", "h"),
    ("Europe/London", "2024-10-27", "30min"),
    ("Australia/Lord_Howe", "2024-10-06", "30min"),
]
FORMS = {
    "zoned": lambda times: times,
    "offsets": lambda times: times.astype(str),
    "utc": lambda times: times.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ"),
    "local": lambda times: times.tz_localize(None).astype(str),
}


def around(zone=BERLIN, day="2024-03-31", frequency="h"):
    """Three days with a clock change in the second, and the row that should serve each time on the wall clock."""
    start, end = (pd.Timestamp(day) + pd.Timedelta(days=days) for days in (-1, 2))
    times = pd.date_range(start, end, freq=frequency, tz=zone, inclusive="left")
    numbers = pd.Series(range(len(times)), times.tz_localize(None))
    wall = pd.date_range(start, end, freq=frequency, inclusive="left")
    expected = numbers[~numbers.index.duplicated()].reindex(wall).ffill()
    return pd.DataFrame({"time": times, "day": times.date, "clock": times.time, "y": numbers.to_numpy()}), expected


def cut(frame, **options):
    return cut_paths(frame, time="time", uncertain="y", first_stage=True, **options)[1]["y"]


def read(frame, **options):
    return read_paths(frame, path="day", uncertain="y", first_stage=True, **options)[1]["y"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("change", CHANGES)
def test_every_day_has_the_same_rows(change, form):
    frame, expected = around(*change)
    frame["time"] = FORMS[form](pd.DatetimeIndex(frame.time))
    zone = {"timezone": change[0]} if form in ("utc", "local") else {}
    days = expected.to_numpy().reshape(3, -1)
    for rows in [frame, frame[::-1] if form == "local" else frame.sample(frac=1, random_state=0)]:
        X, Y = read_series(rows, time="time", uncertain="y", **zone)
        np.testing.assert_array_equal(Y["y"], expected)
        np.testing.assert_array_equal(rows_of(X).times, expected.index)
        np.testing.assert_array_equal(cut(rows, stages=days.shape[1], **zone), days)
        np.testing.assert_array_equal(read(rows, stage="time", **zone), days)
    np.testing.assert_array_equal(read(frame, stage="clock", timezone=change[0]), days)


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_without_a_zone_the_error_names_the_remedy(day):
    frame, expected = around(day=day)
    frame = frame.assign(time=frame.time.dt.tz_localize(None), hour=frame.time.dt.hour)
    frame = frame.assign(day=frame.time.dt.strftime("%d.%m.%y"), clock=frame.time.dt.strftime("%H:%M"))
    with pytest.raises(DataError, match=r"clock change.*timezone="):
        cut(frame, stages=24)
    for stage in ["clock", "hour"]:
        with pytest.raises(DataError, match=r"clock change.*timezone="):
            read(frame, stage=stage, date_format="%d.%m.%y")
        days = read(frame, stage=stage, date_format="%d.%m.%y", timezone=BERLIN)
        np.testing.assert_array_equal(days.ravel(), expected)
        assert labels_of(days).stages[2] == {"clock": "02:00", "hour": 2}[stage]


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("step", [1, 5, 36])
def test_windows_that_ignore_days_use_every_row(day, step):
    frame, _ = around(day=day)
    expected = np.arange(0, len(frame) - 29, step)[:, None] + np.arange(30)
    np.testing.assert_array_equal(cut(frame, stages=30, step=step), expected)
    local = frame.assign(time=frame.time.dt.tz_localize(None))
    np.testing.assert_array_equal(cut(local, stages=30, step=step, timezone=BERLIN), expected)


def test_shifts_start_at_the_same_hours():
    assert set(pd.DatetimeIndex(labels_of(cut(around()[0], stages=8)).paths).hour) == {0, 8, 16}


@pytest.mark.parametrize("zone", ["UTC", BERLIN])
@pytest.mark.parametrize("frequency", ["6h", "D"])
def test_long_steps_are_left_alone(zone, frequency):
    frame = pd.DataFrame({"time": pd.date_range("2024-03-29", periods=16, freq=frequency, tz=zone), "y": range(16)})
    assert cut(frame, stages=4, timezone=BERLIN).ravel().tolist() == list(range(16))


def test_times_in_mixed_zones_are_no_clock_changes():
    frame, _ = around(day="2024-01-02")
    frame["time"] = [str(time.tz_convert("UTC") if i % 5 else time) for i, time in enumerate(frame.time)]
    assert cut(frame, stages=24).ravel().tolist() == list(range(72))


@pytest.mark.parametrize(("cell", "value"), [(None, 25), (99, 99)])
def test_a_row_for_the_skipped_hour_is_used_if_it_has_values(cell, value):
    frame = pd.DataFrame({"time": around()[1].index, "y": np.arange(72.0)})
    frame.loc[26, "y"] = cell
    assert cut(frame, stages=24, timezone=BERLIN)[1, :4].tolist() == [24, 25, value, 27]


def test_true_gaps_and_repeats_at_a_change_are_still_faults():
    with pytest.raises(DataError, match="gap of 2 row"):
        cut(around()[0].drop(26), stages=24)
    autumn, _ = around(day="2024-10-27")
    local = autumn.assign(time=autumn.time.dt.tz_localize(None))
    for frame in [autumn, local]:
        with pytest.raises(DataError, match="repeats row"):
            cut(frame.iloc[sorted([*range(73), 27])], stages=24, timezone=BERLIN)
    with pytest.raises(DataError, match="which came first"):
        cut(local.sample(frac=1, random_state=0), stages=24, timezone=BERLIN)


def test_german_prices(shared):
    file = shared / "data" / "series" / "german_prices_2024.csv"
    options = {"uncertain": "price", "timezone": BERLIN}
    days = read_paths(file, path="sdate", stage="stimestart", first_stage=True, **options)[1]["price"]
    assert days.shape == (367, 24)
    assert (days[90, 1:4].tolist(), days[300, 1:4].tolist()) == ([6.671, 6.671, 6.498], [8.4, 8.223, 7.941])
    np.testing.assert_array_equal(read_series(file, time="time", **options)[1]["price"], days.ravel())

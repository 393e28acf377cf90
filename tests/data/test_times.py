"""Times in many spellings and calendars. pandas and `datetime` make them, and say what they mean."""

import datetime

import numpy as np
import pandas as pd
import pytest

from pyomo_covariate import CovariateWarning, DataError, cut_paths, read_paths, read_series
from pyomo_covariate.data.covariates import rows_of

pytestmark = pytest.mark.filterwarnings("error")

HOUR = pd.Timedelta(hours=1)
SPELLINGS = [
    *(("D", form) for form in ["%Y%m%d", "%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%a %d %b %Y", "%d.%m.%Y", "%G-W%V-%u"]),
    *(("W-MON", form) for form in ["%G-W%V", "%GW%V", "KW %V/%G", "Week %V, %G"]),
    *(
        ("h", form)
        for form in [
            "%Y%m%d%H",
            "%Y%m%dT%H%M%S",
            "%Y-%m-%dT%H",
            "%Y.%m.%d %H%M",
            "%Y-%m-%d %Hh",
            "%Y/%m/%d, %I:%M %p",
            "%Y-%m-%d - %H:%M",
            "%c",
        ]
    ),
    ("D", lambda t: int(f"{t:%Y%m%d}")),
    ("QS", lambda t: f"Q{t.quarter} {t.year}"),
    ("QS", lambda t: f"{t.year}-Q{t.quarter}"),
    ("W-MON", lambda t: str(t.to_period("W"))),
    ("h", lambda t: f"{t - HOUR:%Y-%m-%d} {t.hour or 24}:00"),
    ("h", lambda t: f"{t:%b %d, %Y} {t.hour % 12 or 12} {'ap'[t.hour // 12]}.m."),
    ("h", lambda t: f"{t:%Y-%m-%d %H:%M} - {t + HOUR:%Y-%m-%d %H:%M}"),
    ("h", lambda t: f"{t:%Y-%m-%d %H:%M}-{t + HOUR:%H:%M}"),
]


def table(times, **others):
    return pd.DataFrame({"when": times, "load": np.arange(len(times), dtype=float), **others})


def read(frame, **options):
    return read_series(frame, **{"time": "when", "uncertain": "load"} | options)


def some_times(rng, frequency, count):
    return pd.date_range(np.datetime64("1995-01-01") + rng.integers(12_000), periods=count, freq=frequency)


@pytest.mark.parametrize("seed", range(len(SPELLINGS)))
def test_spelt_times_read_back(seed):
    frequency, form = SPELLINGS[seed]
    times = some_times(np.random.default_rng(seed), frequency, 60)
    X, Y = read(
        table(times.strftime(form) if isinstance(form, str) else times.map(form)).sample(frac=1, random_state=0)
    )
    np.testing.assert_array_equal(X.times, times)
    assert Y["load"].tolist() == list(range(60))


@pytest.mark.parametrize(
    ("text", "form", "meant"),
    [
        ("202053", "%G%V", "2020-12-28"),
        ("2021-W01", "%Y-W%V", "2021-01-04"),
        ("2024-01-02T03:00:00.000Z", "%Y-%m-%dT%H:%M:%S.000Z", "2024-01-02 03:00"),
        ("2024 10", "%Y %W", "2024-03-04"),
        ("2024 10", "%Y %U", "2024-03-10"),
        ("01/02/2024 24:00", "%d/%m/%Y %H:%M", "2024-02-02"),
        ("01/02/2024 08:00 - 01/02/2024 09:00", "%d/%m/%Y %H:%M", "2024-02-01 08:00"),
        ("01/02/2024 1 p.m. UTC", "%m/%d/%Y %I %p %Z", "2024-01-02 13:00"),
    ],
)
def test_a_format_settles_the_rest(text, form, meant):
    assert read(table([text]), date_format=form)[0].times[0] == np.datetime64(meant)


@pytest.mark.parametrize(
    ("zone", "ahead"),
    [
        ("GMT+1", 1),
        ("UTC-03:30", -3.5),
        ("GMT+0530 (India Standard Time)", 5.5),
        ("-0800", -8),
        ("(CET)", 1),
        ("PDT", -7),
    ],
)
def test_a_zone_keeps_its_sign(zone, ahead):
    times = pd.date_range("2024-05-06", periods=3, freq="h")
    X, _ = read(table(times.strftime(f"%Y-%m-%d %H:%M {zone}")), timezone="UTC")
    np.testing.assert_array_equal(X.times, times - ahead * HOUR)


def test_zone_letters_tell_the_repeated_hour_and_unclear_ones_are_told():
    times = pd.date_range("2023-11-05", periods=5, freq="h", tz="America/Chicago")
    assert read(table(times.strftime("%Y-%m-%d %H:%M %Z"))[::-1])[1]["load"].tolist() == [0, 1, 3, 4]
    with pytest.warns(CovariateWarning, match="no clear zone"):
        assert read(table(["2024-01-01 08:00 CST"]), timezone="Asia/Shanghai")[0].times[0].item().hour == 8


def test_zone_letters_only_at_the_clock_change():
    times = pd.date_range("2023-10-29", periods=5, freq="h", tz="Europe/Paris")
    texts = [f"{time:%d/%m/%Y %H:%M}" + f" ({time:%Z})" * (time.hour == 2) for time in times]
    assert read(table(texts), timezone="Europe/Paris")[1]["load"].tolist() == [0, 1, 2, 4]


@pytest.mark.parametrize("timezone", [None, "Europe/Paris"])
def test_hour_24_ends_its_day(timezone):
    frame = table([f"{hour}:00" for hour in range(1, 25)] * 2, day=["2024-01-13"] * 24 + ["2024-01-14"] * 24)
    _, Y = read_paths(frame, path="day", stage="when", uncertain="load", first_stage=True, timezone=timezone)
    assert Y["load"].ravel().tolist() == list(range(48))


@pytest.mark.parametrize(("unit", "third"), [("ISO week", "2024-01-15"), ("month", "2024-03"), ("Quarter", "2024-07")])
def test_a_year_and_its_part(unit, third):
    assert read(table([2024] * 3, **{unit: [1, 2, 3]}), time=["when", unit])[0].times[2] == np.datetime64(third)


def test_a_time_in_several_columns():
    times = pd.date_range("2024-02-28 21:00", periods=30, freq="h")
    before = times - HOUR
    for columns in [
        {"a": times.strftime("%d.%m.%Y"), "b": times.time},
        {"a": before.normalize(), "b": before.hour + 1},
        {"a": times.date, "b": times.hour, "c": times.minute},
        {"a": times.year, "b": times.month, "c": times.day, "d": times.hour},
    ]:
        np.testing.assert_array_equal(read(table(times, **columns)[::-1], time=list(columns))[0].times, times)


@pytest.mark.parametrize("seed", range(24))
def test_closed_times_are_no_gaps_but_lost_rows_are(seed, recwarn):
    rng = np.random.default_rng(seed)
    weekmask = ["Mon Tue Wed Thu Fri", "Sun Mon Tue Wed Thu", "Mon Tue Wed Thu Fri Sat", "Mon Wed Fri"][seed // 2 % 4]
    frequency = [
        pd.offsets.CustomBusinessDay(weekmask=weekmask),
        pd.offsets.CustomBusinessHour(weekmask=weekmask, start=["08:00", "14:00"], end=["12:00", "18:00"]),
        "BME",
        "BMS",
    ][seed % 2 + 2 * (seed >= 20)]
    times = some_times(rng, frequency, 301)
    kept = np.setdiff1d(np.arange(300), rng.integers(1, 299, size=seed % 3))
    X, _ = read(table(times).iloc[rng.permutation(kept)], calendar="month", incomplete="drop")
    np.testing.assert_array_equal(rows_of(X).ticks, kept)
    np.testing.assert_array_equal(X.argmax(axis=1) + 1, times.month[kept + 1])
    assert len(recwarn) == (len(kept) < 300)


@pytest.mark.parametrize("seed", range(12))
def test_rows_lost_at_random_never_pass_for_closed_times(seed):
    rng = np.random.default_rng(seed)
    count = [25 * 24, 40][seed % 2]
    kept = np.flatnonzero((rng.random(count) > 0.25) | (np.arange(count) == 0))
    with pytest.warns(CovariateWarning, match="gap"):
        X, _ = read(table(some_times(rng, "hD"[seed % 2], count)).iloc[kept], incomplete="drop")
    np.testing.assert_array_equal(rows_of(X).ticks, kept)


def test_windows_of_working_days():
    frame, options = table(pd.bdate_range("2024-01-01", periods=20)), {"time": "when", "first_stage": True}
    weeks = np.arange(20).reshape(4, 5).tolist()
    assert cut_paths(frame, stages=5, uncertain="load", **options)[1]["load"].tolist() == weeks
    assert (
        cut_paths(frame, stages=5, step=7, incomplete="drop", uncertain="load", **options)[1]["load"].tolist() == weeks
    )


@pytest.mark.parametrize(("frequency", "count", "leap"), [("D", 365, "29 February"), ("W-MON", 52, "ISO week 53")])
def test_years_keep_their_dates_once_the_leap_is_left_out(frequency, count, leap):
    times = pd.date_range("2018-01-01", "2023-12-31", freq=frequency)
    iso = times.isocalendar().astype(int)
    years, place = (times.year, 100 * times.month + times.day) if count == 365 else (iso.year.array, iso.week.array)
    frame, options = table(times, year=years, place=place), {"uncertain": "place", "first_stage": True}
    with pytest.warns(CovariateWarning, match=f"slip.*leave out the rows of {leap}"):
        cut_paths(frame, time="when", stages=count, **options)
    with pytest.raises(DataError, match=f"is in {leap}, which other paths lack"):
        read_paths(frame, path="year", stage="when", **options)
    frame = frame[~frame.place.isin([53, 229])]
    for _, Y in (
        cut_paths(frame, time="when", stages=count, **options),
        read_paths(frame, path="year", stage="when", **options),
    ):
        assert Y["place"].tolist() == [sorted(set(frame.place))] * 6


def test_weeks_count_a_missing_29_february():
    times = pd.date_range("2023-01-02", periods=700)
    frame = table(times, day=times.day_of_week)[times != "2024-02-29"]
    with pytest.warns(CovariateWarning, match="dropped 1 of 100"):
        _, Y = cut_paths(frame, time="when", stages=7, uncertain="day", first_stage=True, incomplete="drop")
    assert Y["day"].tolist() == [list(range(7))] * 99


def test_any_index_of_dates_sorts_the_rows(tmp_path):
    days = pd.date_range("2024-01-25", periods=9)
    stacked, intervals = pd.MultiIndex.from_product([["shop"], days]), pd.interval_range(days[0], periods=9)
    for index in days.date, days.strftime("%d %b %Y"), stacked, intervals:
        assert read(table(days).set_axis(index)[::-1], time=None)[1]["load"].tolist() == list(range(9))
    with pytest.warns(CovariateWarning, match="after a gap.*taken as they come"):
        assert len(read(table(days).set_axis(days.date).drop(datetime.date(2024, 1, 30)), time=None)[0]) == 8
    pytest.importorskip("pyarrow")
    table(days).set_axis(days)[::-1].to_parquet(tmp_path / "load.parquet")
    assert read(tmp_path / "load.parquet", time=None)[1]["load"].tolist() == list(range(9))


@pytest.mark.parametrize("kind", ["frame", "csv", "excel", "parquet"])
def test_unnamed_dates_out_of_order_are_told(kind, tmp_path):
    def source(frame):
        if kind == "parquet":
            pytest.importorskip("pyarrow")
        if kind != "frame":
            getattr(frame, f"to_{kind}")(tmp_path / "load.xlsx", index=False)
        return frame if kind == "frame" else tmp_path / "load.xlsx"

    frame = table(pd.bdate_range("2024-01-02", periods=6).strftime("%m/%d/%Y"))
    assert len(read(source(frame), time=None)[0]) == 6
    with pytest.warns(CovariateWarning, match="pass time='when'"):
        read(source(frame[::-1]), time=None)


def test_paths_with_short_dates_are_sorted_by_time_or_told():
    options = {"path": "when", "stage": ["load", "other"], "uncertain": "y", "first_stage": True}
    assert read_paths(table(["30-Apr-23", "01-May-23"], other=0), **options)[1]["y"][:, 0].tolist() == [0, 1]
    with pytest.warns(CovariateWarning, match="sorted as text.*date_format="):
        read_paths(table(["Mar-23", "Apr-23"], other=0), **options)


@pytest.mark.parametrize(
    ("times", "advice"),
    [
        ([202311, 202312, 202401], "If these numbers are dates.*date_format="),
        (["2024-01-01 08:00:07", "2024-01-01 08:05:02", "2024-01-01 08:10:11"], "resample"),
        (["2024-01-01 24:00", "2024-01-01 25:00"], "row 1 .*is not a date"),
        (["2021-W52", "2021-W53"], "row 1 .*is not a date"),
    ],
)
def test_what_cannot_be_read_gets_its_advice(times, advice):
    with pytest.raises(DataError, match=advice):
        read(table(times))


def test_a_gauge_file_with_its_formats_and_codes(tmp_path):
    (file := tmp_path / "gauge.rdb").write_text("when\tload\n20d\t14n\n2021-01-04\t7\n2021-01-05\tIce\n2021-01-06\t9\n")
    with pytest.raises(DataError, match=r"'Ice' is not a finite number.*incomplete='drop'"):
        read(file)
    with pytest.warns(CovariateWarning, match="dropped 1 of 3"):
        assert read(file, incomplete="drop")[1]["load"].tolist() == [7, 9]


def test_a_year_or_day_that_is_not_the_calendars_draws_a_warning():
    months, hours = (
        pd.date_range("2015-10-01", periods=36, freq="MS"),
        pd.date_range("2024-01-01 06:00", periods=72, freq="h"),
    )
    for table in (
        {"year": months.year + (months.month >= 10), "month": months.strftime("%b")},
        {"day": (hours - pd.Timedelta(hours=6)).strftime("%Y-%m-%d"), "hour": hours.hour},
    ):
        with pytest.warns(CovariateWarning, match="as a water year or a gas day"):
            read_series(pd.DataFrame(table).assign(flow=1.0), time=list(table), uncertain="flow")

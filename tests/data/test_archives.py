import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pyomo_covariate import CovariateWarning, DataError, read_forecasts, read_series
from pyomo_covariate.data.covariates import rows_of
from pyomo_covariate.data.labelled import labels_of

pytestmark = pytest.mark.filterwarnings("error")

BERLIN = "Europe/Berlin"
HOUR = pd.Timedelta(hours=1)
HOURS = pd.date_range("2024-01-15", periods=12, freq="h")
YEARS = pd.date_range("2023-01-01", "2024-03-10")
GRIDS = {
    "hours": pd.date_range("2024-01-15 00:30", periods=50, freq="h"),
    "days": pd.date_range("2024-02-10", periods=50),
    "working days": pd.bdate_range("2024-01-03", periods=50),
    "office hours": pd.date_range("2024-01-03 09:00", periods=200, freq="bh"),
    "weeks": pd.date_range("2024-01-03", periods=50, freq="7D"),
    "months": pd.date_range("2020-01-01", periods=50, freq="MS"),
    "month ends": pd.date_range("2020-01-01", periods=50, freq=pd.offsets.MonthEnd()),
    "first working days": pd.date_range("2020-01-01", periods=50, freq="BMS"),
    "quarters": pd.date_range("2010-01-01", periods=50, freq="QS"),
    "no leap day": YEARS[YEARS != "2024-02-29"],
}
CHANGES = [
    (BERLIN, "2024-03-31", "h"),
    (BERLIN, "2024-03-31", "15min"),
    (BERLIN, "2024-10-27", "h"),
    (BERLIN, "2024-10-27", "30min"),
    ("America/New_York", "2024-11-03", "h"),
    ("Australia/Lord_Howe", "2024-10-06", "30min"),
]


def series(times, **options):
    return read_series(pd.DataFrame({"time": times, "y": 1.0}), time="time", uncertain="y", **options)[0]


def read(archive, like, uncertain="a", **options):
    return read_forecasts(archive, like=like, uncertain=uncertain, **{"issued": "issued", "time": "time", **options})


def regular(times, leads=(1, 2, 3), delay=0 * HOUR):
    """An issue at each time, in which every value differs."""
    pairs = [(times[i] + delay, times[i + k]) for i in range(len(times)) for k in leads if 0 <= i + k < len(times)]
    return pd.DataFrame(pairs, columns=["issued", "time"]).assign(a=np.arange(len(pairs), dtype=float))


def irregular(grid, rng):
    issues = {grid[i] + (grid[1] - grid[0]) * rng.choice([0, 0, -0.5, 0.25]): i for i in rng.integers(-45, -8, 25)}
    pairs = [(issue, grid[i + k]) for issue, i in issues.items() for k in range(-1, 8) if rng.random() < 0.7]
    archive = pd.DataFrame(pairs, columns=["issued", "time"])
    for column in "ab":
        archive[column] = np.where(rng.random(len(pairs)) < 0.3, np.nan, rng.integers(0, 999, len(pairs)))
    return pd.concat([archive, archive[:5]]).sample(frac=1, random_state=rng).reset_index(drop=True)


def brute_force(archive, column, grid, rows, horizon):
    """`grid` lists the time of every step, and `rows` are positions in it."""
    expected = np.full((len(rows), horizon), np.nan)
    said = sorted(archive[["issued", "time", column]].dropna().itertuples(index=False))
    for r, row in enumerate(rows):
        now = grid[row]
        latest = {time: value for issued, time, value in said if issued <= now and issued < time}
        for h, time in enumerate(grid[row + 1 : row + 1 + horizon]):
            expected[r, h] = latest.get(time, np.nan)
    return expected


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", GRIDS)
def test_each_row_has_the_latest_forecast_that_it_could_know(kind, seed):
    rng, grid = np.random.default_rng(seed), GRIDS[kind]
    archive, count = irregular(grid, rng), len(grid) - (9 if kind == "no leap day" else 12)
    rows = np.flatnonzero(rng.random(count) < 0.8)
    X = series(grid[:count])[rows]
    F = read(archive, X, ["a", "b"])
    expected = np.array([brute_force(archive, column, grid, rows, 12) for column in "ab"])
    reach = np.flatnonzero(~np.isnan(expected).all(axis=(0, 1)))[-1] + 1
    assert_array_equal([F["a"], F["b"]], expected[:, :, :reach])
    for horizon in (2, 12):
        assert_array_equal(read(archive, X, horizon=horizon)["a"], expected[0, :, :horizon])
    last = np.flatnonzero(~np.isnan(expected[0]).all(axis=1))[-1]
    assert_array_equal(read(archive, X[last : last + 1], horizon=12)["a"], expected[0, [last]])


@pytest.mark.parametrize("kind", ["hours", "working days", "months"])
def test_later_issues_change_no_earlier_row(kind):
    grid = GRIDS[kind]
    archive, X = irregular(grid, np.random.default_rng(0)), series(grid)
    before = read(archive, X, horizon=8)["a"]
    for row in (15, 22, 30):
        after = read(archive.assign(a=archive.a.mask(archive.issued > grid[row], -1)), X, horizon=8)["a"]
        assert_array_equal(after[: row + 1], before[: row + 1])
        assert (after[row + 1 :] == -1).any()


def test_a_gap_in_the_table_keeps_its_steps():
    with pytest.warns(CovariateWarning, match="gap"):
        X = series(HOURS.delete([4, 5]), incomplete="drop")
    archive = regular(HOURS)
    assert_array_equal(read(archive, X)["a"], brute_force(archive, "a", HOURS, np.delete(np.arange(12), [4, 5]), 3))


def test_working_days_pass_over_forecasts_of_the_weekend_but_use_its_issues():
    archive, grid = regular(pd.date_range("2024-01-01", periods=30), range(1, 5)), GRIDS["working days"]
    assert_array_equal(read(archive, series(grid[:12]))["a"], brute_force(archive, "a", grid, range(12), 4))
    sunday = pd.DataFrame({"issued": ["2024-01-07"], "time": ["2024-01-09"], "a": [7]})
    assert_array_equal(read(sunday, series(grid[:5]))["a"][:, 0], [np.nan, np.nan, np.nan, 7, np.nan])


@pytest.mark.parametrize("minutes", [0, 10])
@pytest.mark.parametrize("form", ["zoned", "utc", "local"])
@pytest.mark.parametrize(("zone", "day", "step"), CHANGES)
def test_clock_changes(zone, day, step, form, minutes):
    times = pd.date_range(pd.Timestamp(day) - 4 * HOUR, pd.Timestamp(day) + 9 * HOUR, freq=step, tz=zone)
    # The series tells which instant each of its rows holds.
    X, Y = read_series(pd.DataFrame({"time": times, "y": range(len(times))}), time="time", uncertain="y", timezone=zone)
    grid = times[np.asarray(Y["y"], dtype=int)]
    archive = regular(times, range(1, 11), pd.Timedelta(minutes=minutes))
    expected = brute_force(archive, "a", grid, range(len(grid)), 3)
    for column in ("issued", "time"):
        own = archive[column].dt
        forms = {"zoned": archive[column], "utc": own.tz_convert("UTC").astype(str), "local": own.tz_localize(None)}
        archive[column] = forms[form]
    assert_array_equal(read(archive, X, horizon=3)["a"], expected)
    assert_array_equal(read(archive, series(times), horizon=3, timezone=zone)["a"], expected)
    for row in range(4, len(X) - 4, 1 + len(X) // 25):
        assert_array_equal(read(archive, X[row : row + 1], horizon=3, timezone=zone)["a"], expected[[row]])


@pytest.mark.parametrize(
    ("day", "issued", "first"),
    [
        ("2024-10-27", "02:00+02:00", 2),
        ("2024-10-27", "02:00+01:00", 3),
        ("2024-10-27", "02:00", 3),
        ("2024-03-31", "01:30", 3),
        ("2024-03-31", "02:30", 4),
    ],
)
def test_an_issue_at_a_clock_change_comes_no_earlier_than_it_may_have(day, issued, first):
    X = series(pd.date_range(day, f"{day} 05:00", freq="h", tz=BERLIN), timezone=BERLIN)
    time = f"{day} 09:00" + "+01:00" * ("+" in issued)
    F = read(pd.DataFrame({"issued": [f"{day} {issued}"], "time": [time], "a": [1]}), X)["a"]
    assert_array_equal(np.nansum(F, axis=1), np.arange(6) >= first)


@pytest.mark.parametrize("start", ["2024-03-08", "2024-11-01"])
def test_rows_that_go_by_elapsed_time(start):
    grid = pd.date_range(start, periods=20, freq="6h", tz="UTC")
    archive, X = regular(grid), series(grid, timezone="America/New_York")
    expected = brute_force(archive, "a", grid, range(20), 3)
    assert_array_equal(read(archive, X)["a"], expected)
    assert_array_equal(read(archive, X[7:8])["a"], expected[7:8])
    with pytest.raises(DataError, match=r"not whole steps apart.*timezone="):
        read(regular(grid.tz_localize(None)), series(grid.tz_convert("America/New_York")))


def test_like_may_be_an_outcome_or_a_pandas_object_and_may_tell_its_zone():
    archive, frame = regular(HOURS), pd.DataFrame({"y": 1.0}, HOURS)
    expected = brute_force(archive, "a", HOURS, range(12), 3)
    for like in (frame, frame.y, frame.set_axis(HOURS.astype(str)), read_series(frame, uncertain="y")[1]["y"]):
        assert_array_equal(read(archive, like)["a"], expected)
    in_utc = regular(HOURS.tz_localize(BERLIN).tz_convert("UTC"))
    assert_array_equal(read(in_utc, frame.tz_localize(BERLIN))["a"], expected)
    assert_array_equal(read(in_utc, frame, timezone=BERLIN)["a"], expected)


def test_arrays_remember_their_rows_and_columns():
    archive, X = regular(HOURS).assign(b=lambda frame: -frame.a), series(HOURS)
    F = pickle.loads(pickle.dumps(read(archive, X[2:], {"one": "a", "both": ["b", "a"], "named": {"north": "b"}})))
    assert_array_equal(F["both"], np.stack([-F["one"], F["one"]], axis=-1))
    assert [labels_of(F[name][3:]).columns for name in F] == [None, ("b", "a"), ("north",)]
    for values in F.values():
        for own, theirs in zip(rows_of(values[3:]), rows_of(X[5:]), strict=True):
            assert_array_equal(own, theirs)


def test_a_file_as_people_write_it(tmp_path):
    text = "Issued;Time;Größe\n02.01.2024;03.01.2024;1,5\n\n02.01.2024;04.01.2024;2,5\n03.01.2024;04.01.2024;n/a\n"
    (file := tmp_path / "archive.csv").write_text(text, "cp1252")
    F = read(file, series(pd.date_range("2024-01-02", periods=2)), "Größe", date_format="%d.%m.%Y", encoding="cp1252")
    assert_array_equal(F["Größe"], [[1.5, 2.5], [2.5, np.nan]])


def with_cell(column, value):
    archive = regular(HOURS).astype({column: object})
    archive.loc[4, column] = value
    return archive


ZONED = regular(HOURS.tz_localize("UTC"))
MONTHS = GRIDS["months"]
AUTUMN = pd.date_range("2024-10-27", periods=8, freq="h", tz=BERLIN).tz_localize(None)
BAD_ARCHIVES = [
    (ZONED, HOURS, r"row 2 .*has a zone.*timezone="),
    (ZONED.assign(time=regular(HOURS).time), HOURS, r"row 2 .*'issued'.*give both one"),
    (ZONED.assign(issued=regular(HOURS).issued), HOURS, r"row 2 .*'time'.*give both one"),
    (regular(HOURS, [-3, -2, -1]), HOURS, r"row 2 .*only 0 of 30.*swap issued= and time="),
    (regular(HOURS, range(-7, 2)), HOURS, r"only 11 of 79.*swap"),
    (regular(HOURS, [0]), HOURS, r"only 0 of 12.*swap"),
    (regular(pd.date_range(HOURS[0], periods=9, freq="30min")), HOURS, r"row 2 .*between the steps.*resample"),
    (regular(HOURS + HOUR / 4), HOURS, r"row 2 .*between the steps"),
    (regular(pd.date_range("2020-01-01", periods=70)), MONTHS, r"row 2 .*between the steps"),
    (regular(GRIDS["month ends"]), MONTHS, r"row 2 .*between the steps"),
    (regular(MONTHS), MONTHS[::3], r"row 2 .*between the steps"),
    (regular(GRIDS["working days"] + 9 * HOUR), GRIDS["working days"], r"row 2 .*between the steps"),
    (with_cell("time", HOURS[2]), HOURS, r"row 6 .*'4.0' differs from '3.0' in row 5 .*delete or correct"),
    (regular(AUTUMN), AUTUMN.unique(), r"differs.*clock change.*timezone="),
    (regular(HOURS + 24 * HOUR), HOURS, r"no forecast reaches.*2024-01-15 to .*issued 2024-01-16 to"),
    (regular(HOURS - 24 * HOUR), HOURS, r"no forecast reaches"),
    (regular(HOURS), MONTHS[:9], r"no forecast reaches"),
    (regular(HOURS).assign(a=np.nan), HOURS, r"no forecast reaches"),
    (regular(HOURS).drop(columns="issued"), HOURS, r"no column 'issued'; its columns are"),
    (regular(HOURS).assign(time=1), HOURS, r"row 2 .*not a date"),
    (with_cell("issued", None), HOURS, r"row 6 .*is empty"),
    (with_cell("a", "high"), HOURS, r"row 6 .*not a finite number.*leave the cell empty"),
    (with_cell("time", pd.Timestamp("2204-01-15")), pd.date_range(HOURS[0], periods=99, freq="h"), r"row 6 .*horizon="),
]


@pytest.mark.parametrize(("archive", "times", "message"), BAD_ARCHIVES)
def test_a_bad_archive_is_named(tmp_path, archive, times, message):
    archive.to_csv(tmp_path / "archive.csv", index=False)
    with pytest.raises(DataError, match=rf"archive\.csv.*{message}"):
        read(tmp_path / "archive.csv", series(times))


def test_shuffled_local_times_do_not_tell_the_repeated_hour_apart():
    with pytest.raises(DataError, match=r"differs.*offsets"):
        read(regular(AUTUMN).sample(frac=1, random_state=0), series(AUTUMN, timezone=BERLIN))


def test_bad_arguments():
    archive, X = regular(HOURS), series(HOURS)
    for like in (np.asarray(X), series(range(12)), pd.DataFrame({"time": HOURS}), X[-1], X[:0], {"y": X}, None):
        with pytest.raises(DataError, match="like= has no rows with dates"):
            read(archive, like)
    for like, options, message in [
        (pd.Series(1.0, HOURS[:1]), {}, "two or more rows"),
        (X[::-1], {}, "row 1 of like= is not later"),
        (X, {"horizon": 0}, "horizon"),
        (X, {"timezone": "Berlin"}, "not a known time zone"),
        (series(HOURS, timezone=BERLIN), {"timezone": "UTC"}, "not the zone of row 0 of like="),
        (series(HOURS.tz_localize("UTC")), {"timezone": "America/New_York"}, "not the zone of row 0 of like="),
    ]:
        with pytest.raises(DataError, match=message):
            read(archive, like, **options)

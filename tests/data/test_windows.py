import numpy as np
import pandas as pd
import pytest

from pyomo_covariate import CovariateWarning, DataError, cut_paths


def cut(series, **options):
    return cut_paths(series, **{"stages": 3, "covariates": "load", "uncertain": "load", "first_stage": False} | options)


def days(count=9):
    return pd.DataFrame({"day": pd.date_range("2024-02-27", periods=count), "load": np.arange(count)})


@pytest.mark.parametrize("seed", range(30))
def test_windows_equal_a_plain_loop_whatever_rows_are_lost(seed, recwarn):
    rng = np.random.default_rng(seed)
    stages, step, load = rng.integers(2, 6), rng.integers(1, 8), rng.normal(size=80)
    frequency = rng.choice(["30min", "h", "D", "W", "MS", "ME", "QS", "YE"])
    frame = pd.DataFrame({"when": pd.date_range("1990-01-01", periods=80, freq=frequency).astype(str), "load": load})
    lost = rng.choice(np.arange(1, 79), size=seed % 4, replace=False)
    shuffled = frame.drop(lost).sample(frac=1, random_state=seed)
    X, Y = cut(shuffled, time="when", stages=stages, step=step, incomplete="drop")
    starts = range(0, 81 - stages, step)
    windows = np.array([load[s : s + stages] for s in starts if not any(s <= row < s + stages for row in lost)])
    np.testing.assert_array_equal(X[..., 0], windows[:, :-1])
    np.testing.assert_array_equal(Y["load"], windows[:, 1:])
    assert len(recwarn) == (len(windows) < len(starts))


def test_windows_do_not_overlap_by_default():
    assert cut(days(8))[1]["load"].tolist() == [[1, 2], [4, 5]]


@pytest.mark.parametrize("indexed", [False, True])
def test_a_gap_is_named_or_its_window_dropped(indexed):
    frame = days().drop(4)
    series, options = (frame.set_index("day").load, {}) if indexed else (frame, {"time": "day"})
    with pytest.raises(DataError, match=r"'2024-03-03' comes after a gap of 1 row\(s\) since row 3 \(time 2024-03-01"):
        cut(series, **options)
    with pytest.warns(CovariateWarning, match=r"path 1 from row 3 \(time 2024-03-01\)"):
        assert cut(series, **options, incomplete="drop")[1]["load"].tolist() == [[1, 2], [7, 8]]


@pytest.mark.parametrize(("day", "message"), [("2024-03-01", "repeats row 3"), ("2024-03-02 07:00", "whole number")])
def test_a_stray_time_is_named(day, message):
    frame = days()
    frame.loc[4, "day"] = pd.Timestamp(day)
    with pytest.raises(DataError, match=f"row 4 .*{message}"):
        cut(frame, time="day")


def test_hours_written_as_rounded_parts_of_a_day():
    frame = days().assign(day=(45000 + np.arange(9) / 24).round(6))
    assert cut(frame[::-1], time="day")[1]["load"].tolist() == [[1, 2], [4, 5], [7, 8]]


@pytest.mark.parametrize("text", ["load\n0\n1\n2\n3\n\n5\n\n", "load,other\n0,0\n1,0\n\n2,0\n3,0\n,\n5,0\n"])
def test_without_times_an_empty_record_never_shifts_the_rest(tmp_path, text):
    (file := tmp_path / "load.csv").write_text(text)
    with pytest.raises(DataError, match="column 'load': the cell holds no value for stage 1 of path 1"):
        cut(file)


def test_the_suggested_date_format_works():
    frame = days().assign(day=[f"1/2/2024 {hour}:00 PM" for hour in range(1, 10)])
    with pytest.raises(DataError, match=r"02 January 2024 \(pass date_format='%m/%d/%Y %I:%M %p'"):
        cut(frame, time="day")
    assert cut(frame, time="day", date_format="%m/%d/%Y %I:%M %p")[0].shape == (3, 2, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stages": 1}, "at least 2"),
        ({"step": 1.5}, "whole number"),
        ({"stages": 10**6}, "too few"),
        ({"stages": 20_000, "step": 1}, "limit is 100,000,000"),
    ],
)
def test_bad_windows(options, message):
    with pytest.raises(DataError, match=message):
        cut(pd.DataFrame({"load": np.zeros(40_000)}), **options)

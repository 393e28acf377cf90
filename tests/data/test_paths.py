import datetime

import numpy as np
import pandas as pd
import pytest

from pyomo_covariate import CovariateWarning, DataError, read_paths
from pyomo_covariate.data.covariates import encoding_of

COLUMNS = {"path": "path", "stage": "stage", "covariates": ["x"], "uncertain": ["y"], "first_stage": False}


def table(stages=(0, 1, 2), paths="abc"):
    """x is 10 * path + stage, and y is x + 100. `stages` may be a function of the path's position."""
    rows = [
        {"path": name, "stage": stage, "x": 10 * i + t, "y": 100 + 10 * i + t}
        for i, name in enumerate(paths)
        for t, stage in enumerate(stages(i) if callable(stages) else stages)
    ]
    return pd.DataFrame(rows, dtype=object)


def read(frame, **options):
    return read_paths(frame, **COLUMNS | options)


def assert_read_in_order(frame, **options):
    X, Y = read(frame.sample(frac=1, random_state=0), **options)
    expected = frame.x.to_numpy(float).reshape(frame.path.nunique(), -1)
    np.testing.assert_array_equal(X, expected[:, :-1, None])
    np.testing.assert_array_equal(Y["y"], expected[:, 1:] + 100)


@pytest.mark.parametrize(
    "stages",
    [
        [-1, 0, 1],
        ["9", "10", "11"],
        [2025, 2030, 2035],
        [0.333, 0.667, 1],
        ["March", "apr", "MAY"],
        ["Thu", "Fri", "Sat"],
        ["week 9", "Week 10", "week 11"],
        ["9:30", "10:00", "10:30"],
        [datetime.time(9), datetime.time(10), datetime.time(11)],
        lambda i: [f"{2019 + i}-01-31", f"{2019 + i}-02-{28 + i % 2}", f"{2019 + i}-03-31"],
        lambda i: [f"Dec {2019 + i}", f"Jan {2020 + i}", f"Feb {2020 + i}"],
        lambda i: [f"30/11/{2019 + i}", f"01/12/{2019 + i}", f"02/12/{2019 + i}"],
        lambda i: pd.period_range(f"{2019 + i}Q3", periods=3, freq="Q"),
        lambda i: pd.date_range(f"2024-03-{29 + i}", periods=5, freq="h", tz="Europe/Oslo"),
        lambda i: pd.date_range(f"2024-03-{29 + i}", periods=3, freq="D", tz="Europe/Oslo"),
    ],
)
def test_stages_are_put_in_order(stages):
    assert_read_in_order(table(stages))


@pytest.mark.parametrize(
    "paths",
    [["9", "10"], ["run 9", "Run 10"], ["31.12.2020", "01.01.2021"], [str(2**60), str(2**60 + 1)], ["EU", "NA"]],
)
def test_paths_are_put_in_order(paths):
    assert_read_in_order(table(paths=paths))


@pytest.mark.parametrize(
    ("stages", "message", "option"),
    [
        (["spring", "summer", "autumn"], "no clear place in time.*order=", "order"),
        (["Nov", "Dec", "Jan"], "gap in every path.*order=", "order"),
        (["Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"], "not the calendar's order", "order"),
        ([0, 1, 3], "'3' follows stage 1 after a gap", "order"),
        (["01/11/2020", "01/12/2020", "01/01/2021"], "ambiguous.*date_format='%d/%m/%Y'", "%d/%m/%Y"),
        (["Nov-20", "Dec-20", "Jan-21"], "date_format=", "%b-%y"),
        (lambda i: [202011 + 100 * i, 202012 + 100 * i, 202101 + 100 * i], "of this path alone", "%Y%m"),
    ],
)
def test_unclear_stages_are_refused_until_an_option_settles_them(stages, message, option):
    with pytest.raises(DataError, match=message):
        read(table(stages))
    assert_read_in_order(table(stages), **({"order": stages} if option == "order" else {"date_format": option}))


def test_one_date_format_may_serve_the_paths_alone():
    assert_read_in_order(table(paths=["02/01/2020", "01/02/2020"]), date_format="%d/%m/%Y")


def test_shapes_names_and_a_column_in_both_roles():
    frame = table().set_index(["path", "stage"])
    before = frame.copy()
    X, Y = read(frame, covariates=["y", "X"], uncertain={"both": ["y", "x"], "one": "x", "listed": ["x"]})
    assert X[1].tolist() == [[110, 10], [111, 11]]
    assert Y["both"][1].tolist() == [[111, 11], [112, 12]]
    assert (Y["one"].shape, Y["listed"].shape) == ((3, 2), (3, 2, 1))
    assert encoding_of(X).names == ["y", "X"]
    assert read(frame, covariates=[])[0].shape == (3, 2, 0)
    pd.testing.assert_frame_equal(frame, before)


def test_unused_cells_may_hold_anything():
    frame = table()
    frame.loc[frame.stage == 0, "y"], frame.loc[frame.stage == 2, "x"] = None, "end"
    np.testing.assert_array_equal(read(frame)[0], read(table())[0])


def test_text_is_one_hot_encoded_and_test_data_line_up():
    frame = table().assign(sky=["sun", "Rain", "unused", " SUN", "fog", None, "rain", "sun", None])
    X, _ = read(frame, covariates=["sky", "x"])
    assert encoding_of(X).names == ["sky=fog", "sky=Rain", "sky=SUN", "x"]
    assert X[0].tolist() == [[0, 0, 1, 0], [0, 1, 0, 1]]
    X_test, _ = read(frame[frame.path == "c"], covariates=["x", "sky"])
    np.testing.assert_array_equal(encoding_of(X).align(X_test), X[2:])
    np.testing.assert_array_equal(encoding_of(X).encode(frame.iloc[4]), X[1, 1])


def test_codes_are_categories_only_on_request():
    frame = table().assign(x=["1a", "2", "2"] * 3)
    with pytest.raises(DataError, match=r"categorical=\['x'\]"):
        read(frame)
    assert encoding_of(read(frame, categorical="x")[0]).names == ["x=1a", "x=2"]
    assert encoding_of(read(frame.assign(x=pd.Categorical([7, 8, 8] * 3)))[0]).names == ["x=7", "x=8"]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("x", None, r"row 4 \(path b, stage 1\), column 'x': the cell holds no value.*incomplete='drop'"),
        ("y", "n/a", r"path b, stage 1\), column 'y': 'n/a' holds no value"),
        ("x", "eleven", r"path b, stage 1\), column 'x': 'eleven' is not a finite number"),
        ("y", np.inf, "'inf' is not a finite number"),
        ("y", datetime.date(2024, 3, 1), "'2024-03-01' is not a finite number"),
        ("stage", 0, r"row 4 \(path b, stage 0\), column 'stage': '0' repeats row 3"),
        ("stage", 7, "'7' is a stage that no other path has"),
        ("stage", "l", "'l' has no clear place"),
        ("path", None, r"row 4 \(stage 1\), column 'path': the cell is empty"),
    ],
)
def test_a_bad_cell_is_named(column, value, message):
    frame = table()
    frame.loc[4, column] = value
    with pytest.raises(DataError, match=message):
        read(frame)


@pytest.mark.parametrize(
    ("dated", "row", "message"),
    [(False, 5, "stage 1 is missing"), (True, 5, "stage after 2001-01-01 is missing"), (True, 4, "has 3 stages")],
)
def test_a_missing_stage_is_named_or_its_path_dropped(dated, row, message):
    frame = table((lambda i: pd.date_range(f"200{i}", periods=4, freq="MS")) if dated else range(4)).drop(row)
    with pytest.raises(DataError, match=f"path b, column 'stage': .*{message}"):
        read(frame)
    with pytest.warns(CovariateWarning, match="dropped 1 of 3 paths as incomplete: path b$"):
        X, _ = read(frame, incomplete="drop")
    assert X[..., 0].tolist() == [[0, 1, 2], [20, 21, 22]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["z"]}, r"no column 'z'; its columns are \['path', 'stage', 'x', 'y'\]"),
        ({"covariates": ["x", "x"]}, "twice"),
        ({"covariates": {"x"}}, "must be a list"),
        ({"uncertain": []}, "at least one column"),
        ({"incomplete": "skip"}, "'raise' or 'drop'"),
        ({"categorical": ["y"]}, "not among the covariates"),
        ({"order": [0, 1]}, "'2' is not in order="),
        ({"order": [0, 1, 2, 3]}, "no path has stage 3"),
        ({"path": "x"}, "no path is complete|stage . is missing"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(DataError, match=message):
        read(table(), **options)


def test_brazil_lacks_1983(shared):
    folder = shared / "data" / "brazil_hydrothermal"
    wide = [pd.read_csv(folder / f"hist_{r}.csv", sep=";", index_col=0) for r in range(4)]
    long = pd.concat([years.rename_axis(columns="month").unstack() for years in wide], axis="columns")
    columns = COLUMNS | {"path": "year", "stage": "month", "covariates": range(4), "uncertain": {"inflow": range(4)}}
    with pytest.raises(DataError, match=r"path 1983, stage JAN\), column '1'"):
        read_paths(long, **columns)
    with pytest.warns(CovariateWarning, match="1 of 83 paths as incomplete: path 1983$"):
        X, Y = read_paths(long, **columns, incomplete="drop")
    expected = np.dstack([years.drop(1983) for years in wide])
    np.testing.assert_array_equal(X, expected[:, :-1])
    np.testing.assert_array_equal(Y["inflow"], expected[:, 1:])

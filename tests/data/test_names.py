"""Labels, the first stage and wide tables."""

import pickle

import numpy as np
import pandas as pd
import pytest

from pyomo_covariate import CovariateScenarioTree, CovariateWarning, DataError, SAAWeights, cut_paths, read_paths
from pyomo_covariate.data.covariates import encoding_of
from pyomo_covariate.data.labelled import labels_of

pytestmark = pytest.mark.filterwarnings("error")

MONTHS = ["Oct", "Nov", "Dec", "Jan"]


def long(stages=(1, 2, 3)):
    rows = [{"year": year, "t": t, "a": year + i, "b": -i} for year in (2021, 2020) for i, t in enumerate(stages)]
    return pd.DataFrame(rows)


def read(frame, **options):
    usual = {"path": "year", "stage": "t", "covariates": "a", "uncertain": "a", "first_stage": False}
    return read_paths(frame, **usual | options)


def wide():
    flows = pd.DataFrame(np.arange(12.0).reshape(3, 4), columns=MONTHS)
    return flows.assign(year=[2022, 2020, 2021], phase=["wet", "dry", "wet"])


def test_labels_follow_paths_through_a_pickle():
    X, Y = pickle.loads(pickle.dumps(read(long().astype(str), uncertain={"u": ["b", "a"]}, first_stage=False)))
    assert type(Y) is dict
    assert labels_of(X).paths.tolist() == [2020, 2021]
    assert labels_of(Y["u"][[1]].copy()).paths.tolist() == [2021]
    assert (labels_of(X)[1:], labels_of(Y["u"][1:])[1:]) == (((1, 2), None), ((2, 3), ("b", "a")))


@pytest.mark.parametrize(
    ("start", "frequency", "stages", "names"),
    [
        ("2024-01-01 06:00", "8h", 3, ("06:00", "14:00", "22:00")),
        ("2024-01-03", "D", 7, ("Wed", "Thu", "Fri", "Sat", "Sun", "Mon", "Tue")),
        ("2024-10-01", "3MS", 4, ("Oct", "Jan", "Apr", "Jul")),
        ("2024-01-01", "D", 3, None),
    ],
)
def test_windows_name_their_stages_by_what_they_share(start, frequency, stages, names):
    times = pd.date_range(start, periods=3 * stages, freq=frequency)
    _, Y = cut_paths(pd.DataFrame({"y": 1.0}, index=times), stages=stages, uncertain="y", first_stage=True)
    assert labels_of(Y["y"]).stages == names
    np.testing.assert_array_equal(labels_of(Y["y"]).paths, times[::stages])


def test_a_dropped_path_takes_its_label_along():
    with pytest.warns(CovariateWarning, match="dropped"):
        assert labels_of(read(long().drop(4), incomplete="drop")[0]).paths.tolist() == [2021]


def test_a_numbered_water_year_needs_its_order():
    months = [10, 11, 12, *range(1, 10)]
    with pytest.raises(DataError, match=r"'10' comes first.*order="):
        read(long(months))
    assert labels_of(read(long(months), order=months)[1]["a"]).stages == tuple(months[1:])


def test_the_first_stage_is_kept_or_left_out_knowingly():
    frame = long()
    X, Y = read(frame, uncertain="b", first_stage=True)
    assert (X.shape, Y["b"][0].tolist(), labels_of(Y["b"]).stages) == ((2, 2, 1), [0, -1, -2], (1, 2, 3))
    with pytest.warns(CovariateWarning, match=r"path 2020, stage 1\), column 'b'.*first_stage=True") as caught:
        read(frame, uncertain="b", first_stage=None)
    assert caught[0].filename == __file__
    with pytest.warns(CovariateWarning, match="first_stage=True"):
        cut_paths(frame, stages=3, covariates="b", uncertain="b")
    empty = frame.assign(b=frame.b.where(frame.t > 1))
    for _, Y in [read(frame, uncertain="b", first_stage=False), read(empty, uncertain="b", first_stage=None)]:
        assert Y["b"][0].tolist() == [-1, -2]
    with pytest.raises(DataError, match=r"stage 1\), column 'b': the cell holds no value"):
        read(empty, uncertain="b", first_stage=True)


@pytest.mark.parametrize("kind", ["frame", "xlsx", "csv"])
def test_a_wide_table_reads_as_its_long_form(tmp_path, kind):
    source = wide() if kind == "frame" else tmp_path / f"flows.{kind}"
    if kind == "xlsx":
        wide().to_excel(source, startrow=2, index=False)
    elif kind == "csv":
        wide().to_csv(source, sep=";", decimal=",")
    options = {"path": "year", "covariates": ["flow", "phase"], "uncertain": "flow", "first_stage": True}
    X, Y = read_paths(source, stage=MONTHS, **options)
    melted = wide().melt(["year", "phase"], var_name="month", value_name="flow")
    np.testing.assert_array_equal(X, read_paths(melted, stage="month", order=MONTHS, **options)[0])
    assert Y["flow"].tolist() == [[4, 5, 6, 7], [8, 9, 10, 11], [0, 1, 2, 3]]
    assert encoding_of(X).names == ["flow", "phase=dry", "phase=wet"]
    assert (labels_of(X).paths.tolist(), labels_of(Y["flow"]).stages) == ([2020, 2021, 2022], tuple(MONTHS))


def test_a_wide_table_without_a_path_column_keeps_its_order():
    _, Y = read_paths(wide().set_axis(list("cab")), stage=MONTHS, uncertain="flow", first_stage=False)
    assert (Y["flow"][:, 0].tolist(), labels_of(Y["flow"]).paths.tolist()) == ([1, 5, 9], list("cab"))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"Dec": [1, None, 2]}, {}, r"row 1 \(path 2020, stage Dec\).*holds no value"),
        ({"year": [2020, 2021, "Mean"]}, {}, "'Mean' is unlike the other paths"),
        ({"year": [2020, 2021, 2020]}, {}, "repeats row 0"),
        ({}, {"covariates": "dec"}, "earlier stages cannot know"),
        ({}, {"uncertain": ["a", "b"]}, "one quantity"),
        ({}, {"stage": ["Oct"]}, "two or more"),
        ({}, {"order": MONTHS}, "for a column of stages"),
        ({}, {"first_stage": "Oct"}, "True or False"),
        ({}, {"stage": "Oct", "path": None}, "path= must name"),
    ],
)
def test_bad_wide_tables(change, options, message):
    with pytest.raises(DataError, match=message):
        read(wide().assign(**change), **{"stage": MONTHS} | options)


def test_brazil_is_a_wide_table(shared):
    file = shared / "data" / "brazil_hydrothermal" / "hist_0.csv"
    years = pd.read_csv(file, sep=";", index_col=0)
    _, Y = read_paths(file, path="year", stage=years.columns, uncertain="inflow", first_stage=True)
    np.testing.assert_array_equal(Y["inflow"], years)


def regions():
    """Each lists the years in its own order."""
    north, south, snow = (wide().assign(**(wide()[MONTHS] + step)) for step in (0, 100, 200))
    area = pd.DataFrame({"year": [2022, 2021, 2020], "area": [3, 2, 1]})
    return {"South": south[::-1], "north": north, "snow": snow.sort_values("year"), "area": area}


def read_regions(source, **options):
    given = {"path": "year", "covariates": ["snow", "area", "south", "phase"], "first_stage": True}
    return read_paths(source, stage=MONTHS, uncertain={"flow": ["north", "south"]}, **given | options)


def as_workbook(tables, path):
    with pd.ExcelWriter(path) as book:
        for name, table in tables.items():
            table.to_excel(book, sheet_name=name, index=False)
    return path


@pytest.mark.parametrize("is_file", [False, True])
def test_wide_tables_are_joined_by_their_paths(tmp_path, is_file):
    X, Y = read_regions(as_workbook(regions(), tmp_path / "flows.xlsx") if is_file else regions())
    north = wide().sort_values("year")[MONTHS].to_numpy()
    np.testing.assert_array_equal(Y["flow"], np.stack([north, north + 100], axis=-1))
    np.testing.assert_array_equal(X[..., 0], north[:, :-1] + 200)
    np.testing.assert_array_equal(X[..., 2], north[:, :-1] + 100)
    assert X[:, -1, 1].tolist() == [1, 2, 3]
    assert encoding_of(X).names == ["snow", "area", "south", "phase=dry", "phase=wet"]
    assert labels_of(Y["flow"]).columns == ("north", "south")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda south: south[1:], "sheet 'South' lacks path 2021, which .* sheet 'north' has"),
        (lambda south: south.assign(Dec=[1, 2, "x"]), r"sheet 'South', row 4 \(path 2022, stage Dec\)"),
        (lambda south: south.drop(columns="Dec"), "sheet 'South' has no column 'Dec'"),
    ],
)
def test_an_error_names_the_sheet_that_it_is_in(tmp_path, change, message):
    tables = regions()
    with pytest.raises(DataError, match=message):
        read_regions(as_workbook(tables | {"South": change(tables["South"])}, tmp_path / "flows.xlsx"))


def test_several_wide_tables_need_their_names_and_a_path():
    with pytest.raises(DataError, match="path="):
        read_regions(regions(), path=None)
    with pytest.raises(DataError, match="'south' has none"):
        read_regions({"north": wide()})


@pytest.mark.parametrize("years", [["1999/00", "1990/91", "2001/02"], ["2003-04", "2001-02", "2011-12"]])
def test_water_years_are_no_dates(years):
    _, Y = read_paths(wide().assign(year=years), path="year", stage=MONTHS, uncertain="flow", first_stage=True)
    assert labels_of(Y["flow"]).paths.tolist() == sorted(years)


def test_paths_that_begin_a_year_apart_draw_a_warning():
    options = {"path": "year", "stage": MONTHS, "covariates": "flow", "uncertain": "flow", "first_stage": True}
    X, Y = read_paths(wide(), **options)[0], read_paths(wide().assign(year=wide()["year"] + 1), **options)[1]
    with pytest.warns(CovariateWarning, match="'2020', '2021', '2022'.*'2021', '2022', '2023'.*by position"):
        CovariateScenarioTree(SAAWeights()).fit(X, Y)

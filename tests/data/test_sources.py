import csv
import io
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

from pyomo_covariate import CovariateWarning, DataError, cut_paths, read_paths
from pyomo_covariate.data.covariates import encoding_of
from pyomo_covariate.data.tables import sources

COLUMNS = {"path": "year", "stage": "month", "covariates": ["Preço", "city"], "uncertain": ["demand"]}
COLUMNS["first_stage"] = False
CITIES = ["Oslo", "São Paulo", "Zürich"]


def clean(rng):
    """A table of 4 paths and 3 stages, with the arrays that it stands for."""
    price, demand = rng.normal(0, 3000, (2, 4, 3)).round(2)
    city = np.arange(12).reshape(4, 3) // 2 % 3
    frame = pd.DataFrame({"year": np.repeat(range(2020, 2024), 3), "month": ["Jan", "Feb", "Mar"] * 4})
    frame = frame.assign(Preço=price.ravel(), city=np.take(CITIES, city.ravel()), demand=demand.ravel())
    return frame, np.dstack([price, np.eye(3)[city]])[:, :-1], demand[:, 1:]


def assert_reads(source, X, demand, **options):
    found, Y = read_paths(source, **COLUMNS, **options)
    np.testing.assert_array_equal(found, X)
    np.testing.assert_array_equal(Y["demand"], demand)
    assert encoding_of(found).categories == {"city": tuple(CITIES)}


@pytest.mark.parametrize("seed", range(100))
def test_any_mix_of_habits_gives_the_same_arrays(tmp_path, seed):
    rng = np.random.default_rng(seed)
    frame, X, demand = clean(rng)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    thousands, decimal = pick(("", "."), ("", ","), (",", "."), (".", ","), ("\xa0", ","), ("'", "."))
    marks = str.maketrans({",": thousands, ".": decimal})
    for column in ["Preço", "demand"]:
        frame[column] = [f"{value:,.2f}".translate(marks) for value in frame[column]]
    frame = frame.assign(note='a; "b",\nc').sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    rows = frame.to_numpy().tolist()
    rows.insert(rng.integers(len(rows)), pick([], [""] * 6))
    title = pick([], [["Demand by year and month"], []], [["year", "2020-2023"]])
    header = [pick(str.upper, str.title, " {} ".format)(name) for name in frame]
    text = io.StringIO()
    style = {"delimiter": pick(*",;\t|"), "lineterminator": pick("\n", "\r\n"), "quoting": pick(0, csv.QUOTE_ALL)}
    csv.writer(text, **style).writerows([*title, header, *rows])
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252", "mac_roman")
    (file := tmp_path / "data.csv").write_bytes(text.getvalue().encode(encoding))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_reads(file, X, demand)
    assert len(caught) == (not encoding.startswith("utf"))


def test_a_guessed_code_page_is_announced_until_it_is_named(tmp_path):
    frame, X, demand = clean(np.random.default_rng(0))
    frame.to_csv(file := tmp_path / "data.csv", encoding="cp1252")
    with pytest.warns(CovariateWarning, match="'São Paulo' was read as cp1252.*encoding=") as caught:
        assert_reads(file, X, demand)
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_reads(file, X, demand, encoding="cp1252")


def test_workbook(tmp_path):
    frame, X, demand = clean(np.random.default_rng(0))
    with pd.ExcelWriter(file := tmp_path / "data.xlsx") as book:
        pd.DataFrame({"year": ["notes"]}).to_excel(book, sheet_name="About")
        frame.to_excel(book, sheet_name="Old", startrow=3, startcol=2)
    assert_reads(file, X, demand)
    with pd.ExcelWriter(file, mode="a") as book:
        frame.assign(demand=0).to_excel(book, sheet_name="New")
    with pytest.raises(DataError, match="choose one with sheet="):
        read_paths(file, **COLUMNS)
    assert_reads(file, X, 0 * demand, sheet="new")


def test_parquet(tmp_path, monkeypatch):
    frame, X, demand = clean(np.random.default_rng(0))
    frame.astype({"city": "category"}).set_index("year").to_parquet(file := tmp_path / "data.parquet")
    assert_reads(file, X, demand)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(DataError, match=r"pip install pyarrow"):
        read_paths(file, **COLUMNS)


@pytest.fixture
def numbers(tmp_path):
    def read(cells, separator=";", **options):
        (file := tmp_path / "data.csv").write_text(
            f"y{separator}z\n" + "".join(f'"{cell}"{separator}\n' for cell in [0, *cells]), encoding="utf-8"
        )
        _, Y = cut_paths(file, stages=len(cells) + 1, uncertain="y", first_stage=False, **options)
        return Y["y"][0].tolist()

    return read


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,234", "0,5"], {}, [1.234, 0.5]),
        (["1.234", "2.000,5"], {}, [1234, 2000.5]),
        (["1.234", "7"], {"separator": ","}, [1.234, 7]),
        (["1,234", "7"], {"decimal": "."}, [1234, 7]),
        (["\u22121,5E3", "(2)", "3-", "\uff14"], {}, [-1500, -2, -3, 4]),
        (["$1,200.50", "-$3"], {}, [1200.5, -3]),
        (["50%", "12,5 %"], {}, [0.5, 0.125]),
        (["TRUE", "false"], {}, [1, 0]),
    ],
)
def test_numbers(numbers, cells, options, expected):
    assert numbers(cells, **options) == expected


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["1.234", "7"], {}, r"row 3, column 'y': '1.234' is ambiguous: it may be 1.234 \(pass decimal='.'\) or 1234"),
        (["1,234", "7"], {"separator": ","}, "ambiguous"),
        (["1.234", "0,5"], {}, "ambiguous"),
        (["1.5", "2,5"], {}, "'2,5' implies a decimal comma, but '1.5' in row 3"),
        (["1.5"], {"decimal": ","}, "not a number with decimal=','"),
        (["5%", "7"], {}, "same unit"),
        (["$5", "€7"], {}, "same unit"),
        *[([cell], {}, "not a finite number") for cell in ["1,2,3", "1_000", "1e999", "12 kg", "10²", "-3-"]],
    ],
)
def test_unclear_numbers(numbers, cells, options, message):
    with pytest.raises(DataError, match=message):
        numbers(cells, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"x,y\n", "no rows"),
        (b"Title\nx;Y2\n1;2\n", r"no column 'y'; its columns are \['x', 'Y2'\]"),
        (b"x,y,y\n1,2,3\n", "columns 2 and 3 are both 'y'"),
        (b"x,y\n1,2\n3,4,5\n", "row 3 has 3 cells, but the header has 2"),
        (b"x  y  z\n1  2  3\n4     5\n", "row 3 has 2 cells"),
        (b'x,y\n1,2\n3,"4\n5,6\n', "row 3 cannot be split"),
        ("x,y\nçã,2\nçã,3\n".encode() + b"\xe9,4", "row 4 is not utf-8"),
        (b"PK\x03\x04 cut short", "cannot be read as xlsx"),
        (b"PAR1 cut short", "cannot be read as Parquet"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
        (bytes(range(256)), "not a CSV"),
        (None, "cannot read"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, content, message):
    file = tmp_path / "data.csv"
    if content is not None:
        file.write_bytes(content)
    with pytest.raises(DataError, match=message):
        cut_paths(file, stages=2, covariates="x", uncertain="y")


def test_size_limit(tmp_path, monkeypatch):
    with (file := tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(sources.MAX_BYTES + 1)
    with pytest.raises(DataError, match="limit of 200 MB"):
        read_paths(file, **COLUMNS)
    pd.DataFrame({"year": [0] * 1000}).to_excel(file := tmp_path / "packed.xlsx")
    monkeypatch.setattr(sources, "MAX_BYTES", file.stat().st_size)
    with pytest.raises(DataError, match="unpacked, is over the limit"):
        read_paths(file, **COLUMNS)


@pytest.mark.filterwarnings("ignore::pyomo_covariate.CovariateWarning")
def test_damage_gives_finite_arrays_or_a_data_error(tmp_path):
    rng, file, refused = np.random.default_rng(0), tmp_path / "data.csv", 0
    frame = clean(rng)[0]
    dated = frame.assign(month=pd.date_range("2020-01-20", periods=12).strftime("%d/%m/%Y"))
    for trial in range(200):
        content = bytearray((dated if trial % 2 else frame).to_csv(index=False).encode())
        for place in rng.integers(len(content), size=2):
            content[place] = rng.choice(list(b'0159,;.-/:e" \n\r\0\xff'))
        file.write_bytes(content)
        try:
            X, Y = read_paths(file, **COLUMNS, incomplete="drop" if trial % 3 else "raise")
        except DataError:
            refused += 1
        else:
            assert np.isfinite(X).all() and np.isfinite(Y["demand"]).all()
    assert 0 < refused < 200

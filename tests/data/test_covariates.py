import copy
import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from pyomo_covariate import DataError
from pyomo_covariate.data.covariates import Covariates, Encoding, encoding_of

ENCODING = Encoding(("Price", "sky"), {"sky": ("Cloudy", "sunny")})


@pytest.fixture
def X():
    # Equal sides, so that no shape can tell which axis an index has cut.
    return Covariates(np.arange(27.0).reshape(3, 3, 3), ENCODING)


@pytest.mark.parametrize(
    "keep",
    [
        lambda X: X[:2],
        lambda X: X[[2, 0]],
        lambda X: X[np.array([True, False, True]), ...],
        lambda X: X[1, 2],
        lambda X: X[:, 0][1],
        lambda X: X.copy(),
        lambda X: next(iter(X)),
        copy.copy,
        copy.deepcopy,
        lambda X: pickle.loads(pickle.dumps(X)),
    ],
)
def test_encoding_follows_whole_rows(X, keep):
    assert encoding_of(keep(X)) == ENCODING
    np.testing.assert_array_equal(keep(X), keep(np.asarray(X)))


@pytest.mark.parametrize(
    "change",
    [lambda X: X[..., 0], lambda X: X[..., ::-1], lambda X: X[:, :, :2], lambda X: X.T, lambda X: X * 2, np.sort],
)
def test_encoding_is_dropped_with_the_columns(X, change):
    assert encoding_of(change(X)) is None
    assert encoding_of(X) == ENCODING


def test_writing_through_a_view_drops_the_encoding_but_not_of_a_copy(X):
    kept, head, price = X[[0, 1]], X[:2], X[..., 0]
    price *= 2
    assert (encoding_of(X), encoding_of(head), encoding_of(kept)) == (None, None, ENCODING)
    kept[..., 0] = 1
    assert encoding_of(kept) is None


def test_json_round_trip():
    assert Encoding.from_json(json.loads(json.dumps(ENCODING.to_json()))) == ENCODING
    assert ENCODING.names == ["Price", "sky=Cloudy", "sky=sunny"]
    with pytest.raises(DataError, match="damaged"):
        Encoding.from_json({"columns": "ab", "categories": {}})


@pytest.mark.parametrize("form", [dict, pd.Series, lambda row: pd.DataFrame([row])])
def test_a_row_is_encoded_by_name(form):
    assert ENCODING.encode(form({" SKY": "cloudy ", "other": 1, "price": 2.5})).tolist() == [2.5, 1, 0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"sky": "sunny"}, "'Price' is missing"),
        ({"price": 1, "PRICE": 2, "sky": "sunny"}, "more than once"),
        ({"price": None, "sky": "sunny"}, "finite number"),
        ({"price": 1, "sky": "snow"}, "'snow', which training never saw"),
        (pd.DataFrame({"price": [1, 2], "sky": "sunny"}), "one row"),
    ],
)
def test_a_bad_row_is_named(row, message):
    with pytest.raises(DataError, match=message):
        ENCODING.encode(row)


def test_test_data_is_aligned_to_training():
    test = Covariates([[1, 7, 9]], Encoding(("Sky", "price", "extra"), {"Sky": ("Sunny",)}))
    assert ENCODING.align(test).tolist() == [[7, 0, 1]]
    snowy = Covariates([[7, 0, 1], [8, 1, 0]], Encoding(("price", "sky"), {"sky": ("snow", "sunny")}))
    assert ENCODING.align(snowy[0]).tolist() == [7, 0, 1]
    with pytest.raises(DataError, match="'snow'"):
        ENCODING.align(snowy)
    with pytest.raises(DataError, match="held text in training"):
        ENCODING.align(Covariates([[1, 2]], Encoding(("price", "sky"))))
    with pytest.raises(DataError, match="'sky' was used in training"):
        ENCODING.align(Covariates([[1]], Encoding(("price",))))


def test_import_leaves_pandas_alone():
    code = "import sys, pyomo_covariate.data.covariates; assert 'pandas' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0

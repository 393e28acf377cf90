import copy
import pickle

import numpy as np
import pytest

from pyomo_covariate.data.covariates import Covariates, Encoding, encoding_of, rows_of
from pyomo_covariate.data.labelled import Axis, Labelled, labels_of

TICKS = np.array([0, 1, 2, 5])
TIMES = np.datetime64("2024-01-01", "s") + 3600 * TICKS
ROLES = ["paths", "stages", "columns"]


@pytest.fixture
def X():
    return Covariates(np.c_[TICKS, -TICKS], Encoding(("a", "b")), {"ticks": Axis(0, TICKS), "times": Axis(0, TIMES)})


@pytest.fixture
def cube():
    """Each value's digits are its three labels."""
    values = np.tensordot([100, 10, 1], np.indices((3, 3, 3)), 1)
    return Labelled(values, {role: Axis(n, np.arange(3)) for n, role in enumerate(ROLES)})


@pytest.mark.parametrize(
    "keep",
    [
        lambda X: X[1:][::-1],
        lambda X: X[X[:, 0] != 1],
        lambda X: X[[3, 0], :],
        lambda X: X[range(1, 4)],
        lambda X: X[[]],
        copy.copy,
        copy.deepcopy,
        lambda X: pickle.loads(pickle.dumps(X)),
    ],
)
def test_rows_follow_the_first_axis(X, keep):
    part = keep(X)
    assert rows_of(part).ticks.tolist() == part[:, 0].tolist()
    np.testing.assert_array_equal(rows_of(part).times, TIMES[0] + 3600 * rows_of(part).ticks)
    assert encoding_of(part) == encoding_of(X)


def test_rows_survive_writes_and_one_row_keeps_its_encoding(X):
    assert (rows_of(X[-1]), rows_of(np.asarray(X)), rows_of(X.T)) == (None, None, None)
    assert encoding_of(X[-1]).names == ["a", "b"]
    X[2:] = 7
    X *= 2
    assert rows_of(X).ticks.tolist() == rows_of(X - 1).ticks.tolist() == [0, 1, 2, 5]
    assert encoding_of(X) is None


def test_any_index_keeps_true_labels_or_none(cube):
    rng = np.random.default_rng(0)
    items = [1, -1, slice(None), slice(None, 0, -1), [2, 0, 1], np.array([True, False, True]), None, ...]
    for _ in range(1500):
        key = tuple(items[i] for i in rng.integers(len(items), size=rng.integers(1, 5)))
        try:
            expected = np.asarray(cube)[key]
        except IndexError:
            continue
        axes = getattr(cube[key], "_axes", {})
        for role, (number, labels) in axes.items():
            digits = expected // 10 ** (2 - ROLES.index(role)) % 10
            assert (np.moveaxis(digits, number, -1) == labels).all()
        if sum(np.ndim(item) for item in key) <= 1:
            assert len(axes) == 3 - sum(isinstance(item, int) for item in key)


def test_arithmetic_keeps_the_labels_that_still_hold(cube):
    assert labels_of(np.maximum(cube / 1000, 0)).columns == (0, 1, 2)
    assert labels_of(cube + cube[..., ::-1])[1:] == ((0, 1, 2), None)
    assert [labels_of(each) for each in (cube @ np.eye(3), cube.cumsum(0), np.sort(cube), cube.T)] == [None] * 4
    assert type(cube.mean()) is np.float64

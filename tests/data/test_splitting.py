import numpy as np
import pandas as pd
import pytest

from pyomo_covariate import DataError, cut_paths, read_series, split
from pyomo_covariate.data.covariates import encoding_of, rows_of
from pyomo_covariate.data.labelled import labels_of

VALUES = np.arange(30.0).reshape(10, 3)


@pytest.mark.parametrize(
    ("held_out", "rows"),
    [(0.3, [7, 8, 9]), (0.01, [9]), (2, [8, 9]), ([4, -1, 0], [4, 9, 0]), (np.arange(10) % 5 == 0, [0, 5])],
)
def test_paths_and_series_keep_their_names(held_out, rows):
    table = pd.DataFrame({"t": range(30), "y": range(30)})
    options = {"time": "t", "covariates": "y", "uncertain": {"u": ["y"]}}
    for X, Y in [cut_paths(table, stages=3, first_stage=False, **options), read_series(table[:10], **options)]:
        parts = split(X, Y, held_out)
        for (X_part, Y_part), picked in zip(parts, [sorted(set(range(10)) - set(rows)), rows], strict=True):
            np.testing.assert_array_equal(X_part, X[picked])
            np.testing.assert_array_equal(Y_part["u"], Y["u"][picked])
            np.testing.assert_array_equal(labels_of(Y_part["u"]).paths, labels_of(X).paths[picked])
            assert (encoding_of(X_part), labels_of(Y_part["u"]).columns) == (encoding_of(X), ("y",))
    assert rows_of(X_part).ticks.tolist() == rows


def test_other_forms_stay_what_they_were():
    frame = pd.DataFrame(VALUES, columns=["Jan", "Feb", "Mar"], index=range(2000, 2010))
    _, (X, Y) = split(frame, {"y": frame}, 2)
    pd.testing.assert_frame_equal(X, frame[8:])
    pd.testing.assert_frame_equal(Y["y"], frame[8:])
    _, (X, Y) = split([frame, VALUES[:, 0], VALUES.tolist()], {"y": VALUES.tolist()}, 2)
    assert ([np.shape(stage) for stage in X], Y["y"].tolist()) == ([(2, 3), (2,), (2, 3)], VALUES[8:].tolist())
    assert split(None, {"y": VALUES[:, 0]}, 2)[0][0] is None


def test_as_many_paths_as_stages():
    square = VALUES[:3]
    assert np.array(split(list(square.T), {"y": square}, 1)[1][0]).T.tolist() == [[6, 7, 8]]
    assert split(square.tolist(), {"y": square}, 1)[1][0].tolist() == [[6, 7, 8]]


@pytest.mark.parametrize("held_out", [0, 10, 11, -2, 1.0, 0.99, True, "2", None, [], [10], [1, 1], [0.5], [True]])
def test_bad_parts(held_out):
    with pytest.raises(DataError, match="held_out="):
        split(VALUES, {"y": VALUES}, held_out)


def test_bad_data():
    with pytest.raises(DataError, match=r"X has 9 paths or rows, but Y\['y'\] has 10"):
        split(VALUES[1:], {"y": VALUES}, 2)
    with pytest.raises(DataError, match="Y must be a dict"):
        split(VALUES, VALUES, 2)

import numpy as np
import pytest

import pyomo_covariate as pc
from pyomo_covariate.data.covariates import Covariates, Encoding
from pyomo_covariate.tree import chain_of
from tests.chains.reading import read_paths
from tests.weights.families import InverseDistance, each_family, linear_paths, node_rows

X, Y = linear_paths()
DEMAND = Y["demand"]


def learn(weights, X=X, Y=Y, static=False):
    return chain_of(pc.CovariateScenarioTree(weights, static).fit(X, Y))


def with_cell(array, index, value):
    changed = array.copy()
    changed[index] = value
    return changed


@each_family
def test_a_training_sample_gets_the_same_bits_alone_as_in_the_batch(family):
    tied = X.round(1)
    chain = learn(family, tied)
    batch = chain.transitions(1)
    assert batch.rows.has_sorted_indices and batch.rows.data.min() > 0 and batch.row_of.dtype == np.int64
    alone = [node_rows(chain.transitions_at(1, chain.read_covariates(1, x)))[0] for x in tied[:, 1]]
    np.testing.assert_array_equal(alone, node_rows(batch))


@pytest.mark.parametrize("weights", [pc.SAAWeights(), pc.CARTWeights(), pc.KNNWeights(2), InverseDistance()])
def test_equal_rows_are_stored_once(weights):
    step = learn(weights, X[:, :, 0].round()).transitions(0)
    assert step.rows.shape[0] == len(np.unique(node_rows(step), axis=0)) < 10


def test_constant_weights_need_no_covariates():
    for chain in (learn(pc.SAAWeights()), learn(pc.SAAWeights(), None), learn(pc.KNNWeights(30))):
        for covariates in (
            chain.read_covariates(1, None),
            read_paths(chain, None, Y)[0][1],
            read_paths(chain, X, Y)[0][1],
        ):
            np.testing.assert_allclose(node_rows(chain.transitions_at(1, covariates)), 1 / 30)


def test_static_reads_only_the_first_covariates():
    chain = learn(pc.KNNWeights(), with_cell(X, (slice(None), 1), np.nan), static=True)
    np.testing.assert_array_equal(node_rows(chain.transitions(1)), node_rows(learn(pc.KNNWeights()).transitions(0)))
    np.testing.assert_array_equal(read_paths(chain, X, Y)[0][1], X[:, 0])


def test_the_forms_of_x():
    ragged = learn(pc.KNNWeights(), [X[:, 0, 0], X[:, 1]])
    assert [table.shape for table in ragged.covariates] == [(30, 1), (30, 3)]
    square, outcomes = X[:2], {"demand": DEMAND[:2]}
    for form in (square, square.tolist(), [square[:, 0], square[:, 1]]):
        np.testing.assert_array_equal(learn(pc.KNNWeights(), form, outcomes).covariates[1], square[:, 1])


def test_test_data_are_aligned_with_training():
    training = Encoding(("price", "sky"), {"sky": ("rain", "sun")})
    chain = learn(pc.KNNWeights(), Covariates(X, training))
    only_sun = Covariates(np.tile([1.0, 9.0], (30, 2, 1)), Encoding(("sky", "price"), {"sky": ("sun",)}))
    assert read_paths(chain, only_sun, Y)[0][1][0].tolist() == [9, 0, 1]
    assert chain.read_covariates(1, only_sun[0, 1]).tolist() == [[9, 0, 1]]
    assert chain.read_covariates(1, {"sky": "sun", "price": 9}).tolist() == [[9, 0, 1]]


def test_far_means_well_outside_the_training_range():
    fresh = linear_paths(1000, seed=1)[0][:, 0]
    assert not learn(pc.KNNWeights()).is_far(0, fresh).any()
    assert learn(pc.KNNWeights()).is_far(0, np.array([[0, 20, 0], [-20, 0, 0]])).all()
    assert not learn(pc.SAAWeights()).is_far(0, fresh + 20).any()


@pytest.mark.parametrize(
    ("X", "Y", "message"),
    [
        (with_cell(X, (4, 1, 2), np.nan), Y, "stage 1: X is NaN in path 4, column 2"),
        (X, {"demand": with_cell(DEMAND, (7, 1), np.inf)}, r"stage 2: Y\['demand'\] is infinite in path 7"),
        (X, {"demand": np.ma.masked_greater(DEMAND, 0)}, "is NaN"),
        (X, DEMAND, "Y must be a dict"),
        (X, {}, "Y is empty"),
        (X, {"demand": DEMAND[:, 0]}, r"has shape \(30,\)"),
        (X, {"demand": DEMAND + 1j}, "real numbers"),
        (X, {"demand": DEMAND, "price": DEMAND[1:]}, "same paths and stages"),
        (X, {"demand": DEMAND[:, :1]}, "the last stage needs no covariates"),
        (X[1:], Y, r"X has shape \(29, 2, 3\), but Y has 30 paths"),
        ([X[:, 0], X[1:, 1]], Y, r"stage 1: X\[1\] has shape"),
        (None, Y, "X is None"),
    ],
)
def test_bad_data_are_refused_in_training_and_in_use(X, Y, message):
    with pytest.raises(pc.DataError, match=message):
        learn(pc.KNNWeights(), X, Y)
    with pytest.raises(pc.DataError):
        read_paths(learn(pc.KNNWeights()), X, Y)


@pytest.mark.parametrize(
    ("X", "Y", "message"),
    [
        (X, {"Demand": DEMAND}, r"no data for 'demand'; it has \['Demand'\]"),
        (X, {"demand": DEMAND, "price": DEMAND}, "'price', which the tree does not know"),
        (X, {"demand": X}, "3 values a stage, but the tree has 1"),
        (X[:, :, :2], Y, "X has 2 covariates, but the tree was fitted on 3"),
    ],
)
def test_paths_must_be_like_those_of_training(X, Y, message):
    with pytest.raises(pc.DataError, match=message):
        read_paths(learn(pc.KNNWeights()), X, Y)


def returning(change):
    class Faulty(pc.KNNWeights):
        def weights(self, X_new):
            return change(super().weights(X_new).toarray())

    return Faulty()


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (pc.KNNWeights, r"write KNNWeights\(\)"),
        ("knn", "need the methods fit"),
        ([pc.KNNWeights()], "the list has 1 weights"),
        (pc.KNNWeights(31), "stage 0: k=31"),
        (returning(lambda w: 2 * w), r"stage 0: row 0 of what Faulty\.weights returned sums to 2"),
        (returning(lambda w: 2 * w - 1 / 30), "not negative"),
        (returning(lambda w: w * np.nan), "finite"),
        (returning(lambda w: w.T), "has shape"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(pc.DataError, match=message):
        learn(weights)

"""What holds for every family."""

import pickle

import numpy as np
import pytest
from scipy.sparse import sparray
from sklearn.base import clone

import pyomo_covariate as pc
from tests.weights.families import dense, each_family, linear_data


@each_family
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(8))
def test_rows_are_distributions_on_awkward_data(family, seed):
    rng = np.random.default_rng(seed)
    n, d, q = [1, 2, 3, 5, 12, 25, 40, 40][seed], rng.integers(1, 5), rng.integers(1, 4)
    X = rng.standard_normal((n, d)).round(rng.integers(0, 3)) * 10.0 ** rng.choice([-200, -8, 0, 9, 200], d)
    X[:, rng.random(d) < 0.2] = 7
    y = rng.standard_normal((n, q)).round(rng.integers(0, 2)) * 10.0 ** rng.choice([-8, 0, 200], q)
    queries = np.vstack([X, X + 1e6, np.full((1, d), 1e308), np.full((1, d), -1e308)])
    rows = clone(family).fit(X, y).weights(queries)
    assert isinstance(rows, sparray) and rows.shape == (len(queries), n)
    assert rows.data.min() > 0
    np.testing.assert_allclose(rows.sum(axis=1), 1, rtol=1e-12)


@each_family
def test_units_do_not_matter(family):
    X, y = linear_data(60)
    y = np.column_stack([y, X[:, 1] ** 2])
    units = np.array([2.0**-30, 1, 2.0**20])
    plain = dense(clone(family).fit(X, y), X)
    np.testing.assert_allclose(dense(clone(family).fit(X * units, y * [2.0**25, 1]), X * units), plain, atol=1e-12)


@each_family
def test_refitting_and_pickling_give_the_same_weights(family):
    X, y = linear_data(40)
    fitted = clone(family).fit(X, y)
    assert fitted.get_params() == family.get_params()
    np.testing.assert_array_equal(dense(pickle.loads(pickle.dumps(fitted)), X), dense(clone(family).fit(X, y), X))
    assert fitted.weights(X[:0]).shape == (0, 40)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (pc.KNNWeights(21), "k=21 is more than the 20 samples"),
        (pc.KNNWeights(0), "k must be a whole number"),
        (pc.KNNWeights(2.5), "k must be a whole number"),
        (pc.KNNWeights(size_exponent=1), "size_exponent must be .* below 1"),
        (pc.CARTWeights(size_factor=-1), "size_factor"),
        (pc.CARTWeights(11, honest=True), "more than the 10 samples that an honest tree averages"),
        (pc.CARTWeights(honest=True, random_split=0), "random_split"),
        (pc.CARTWeights(honest=True, min_split_fraction=0.6), "min_split_fraction"),
        (pc.CARTWeights(random_state="a"), "random_state"),
        (pc.ForestWeights(0), "n_estimators"),
        (pc.ForestWeights(max_neighbors=0), "max_neighbors"),
        (pc.ForestWeights(honest=True, size_exponent=0.6, subsample_exponent=0.5), "must be above size_exponent"),
        (pc.KernelWeights(0), "bandwidth"),
        (pc.KernelWeights(np.nan), "bandwidth"),
        (pc.PredictionWeights("ridge"), "regressor must be an instance"),
    ],
)
def test_bad_settings_are_named(estimator, message):
    with pytest.raises(pc.DataError, match=message):
        estimator.fit(*linear_data(20))


def test_bad_calls_are_explained():
    X, y = linear_data(20)
    with pytest.raises(pc.DataError, match="not fitted"):
        pc.KNNWeights().weights(X)
    with pytest.raises(pc.DataError, match="X has 20 rows and y has 19"):
        pc.KNNWeights().fit(X, y[1:])
    with pytest.raises(pc.DataError, match="X_new has 2 columns, but X had 3"):
        pc.KNNWeights().fit(X, y).weights(X[:, :2])
    with pytest.raises(pc.DataError, match="learns from the outcomes"):
        pc.CARTWeights().fit(X)

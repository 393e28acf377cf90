import numpy as np
import pytest
from sklearn.neighbors import NearestNeighbors

import pyomo_covariate as pc
from tests.weights.families import dense, linear_data


@pytest.mark.parametrize("n", [50, 2500], ids=["scan", "search tree"])
@pytest.mark.parametrize("scale", [True, False])
def test_matches_scikit_learn(n, scale):
    X, queries = linear_data(n)[0] * [1, 10, 0.1], linear_data(20, seed=1)[0]
    unit = X.std(axis=0) if scale else 1
    expected = NearestNeighbors(n_neighbors=6).fit(X / unit).kneighbors_graph(queries / unit).toarray() / 6
    np.testing.assert_array_equal(dense(pc.KNNWeights(6, scale).fit(X), queries), expected)


def test_ties_share_what_is_left_despite_rounding():
    weights = dense(pc.KNNWeights(2).fit([[0.1], [0.2], [0.3], [0.3], [0.9]]), [[0.2]])
    np.testing.assert_allclose(weights, [[1 / 6, 1 / 2, 1 / 6, 1 / 6, 0]])


@pytest.mark.parametrize("n", [60, 2500])
def test_row_order_never_matters(n):
    rng = np.random.default_rng(0)
    X, order = rng.integers(0, n // 15, (n, 2)) / 10, rng.permutation(n)
    shuffled = pc.KNNWeights(5).fit(X[order])
    one_by_one = np.vstack([dense(shuffled, x) for x in X[:30]])
    np.testing.assert_array_equal(one_by_one, dense(pc.KNNWeights(5).fit(X), X[:30])[:, order])


@pytest.mark.parametrize(
    ("n", "d", "settings", "k"),
    [(100, 3, {}, 7), (1000, 1, {}, 100), (32, 9, {}, 4), (100, 3, {"size_factor": 2, "size_exponent": 0.5}, 20)],
)
def test_default_k_follows_the_rate(n, d, settings, k):
    X, _ = linear_data(n, d)
    assert pc.KNNWeights(**settings).fit(X).weights(X[:1]).nnz == k


def test_the_rate_stops_one_short_of_all_samples():
    assert pc.KNNWeights(size_factor=100).fit(*linear_data(10)).k_ == 9


def test_a_constant_column_changes_nothing():
    X, _ = linear_data(30)
    padded = pc.KNNWeights().fit(np.column_stack([X, np.ones(30)]))
    np.testing.assert_array_equal(
        dense(padded, np.column_stack([X, np.full(30, 1e9)])), dense(pc.KNNWeights().fit(X), X)
    )

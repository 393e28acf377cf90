import numpy as np
import pytest
from sklearn.tree import DecisionTreeRegressor

import pyomo_covariate as pc
from pyomo_covariate.weights import forest
from tests.weights.families import dense, linear_data


def leaf_weights(tree, X, queries):
    together = tree.apply(queries)[:, None] == tree.apply(X)
    return together / together.sum(axis=1, keepdims=True)


def test_cart_is_definition_2_on_scikit_learns_tree():
    (X, y), (queries, _) = linear_data(200), linear_data(50, seed=1)
    expected = leaf_weights(DecisionTreeRegressor(min_samples_leaf=12).fit(X, y), X, queries)
    np.testing.assert_allclose(dense(pc.CARTWeights(12).fit(X, y), queries), expected)


def test_forest_is_definition_3_on_scikit_learns_trees(monkeypatch):
    (X, y), (queries, _) = linear_data(200), linear_data(50, seed=1)
    draws, grow = [], forest.grow_greedy
    monkeypatch.setattr(forest, "grow_greedy", lambda *args: draws.append(args[2]) or grow(*args))
    weights = dense(pc.ForestWeights(6, 12).fit(X, y), queries)
    assert len(draws) == 6 and all(counts.sum() == 200 and counts.min() == 0 for counts in draws)
    trees = [DecisionTreeRegressor(min_samples_leaf=12).fit(X, y, sample_weight=counts) for counts in draws]
    np.testing.assert_allclose(weights, np.mean([leaf_weights(tree, X, queries) for tree in trees], axis=0))


@pytest.mark.parametrize("honest", [False, True])
def test_a_large_noisy_outcome_does_not_hide_a_small_predictable_one(honest):
    X, noise = linear_data(400, d=1)[0], np.random.default_rng(1).standard_normal(400)
    y = np.column_stack([1e9 * noise, X[:, 0] > 0.3])
    predicted = pc.CARTWeights(40, honest).fit(X, y).weights(X) @ y[:, 1]
    assert np.abs(predicted - y[:, 1]).mean() < 0.05


def test_an_outlier_does_not_blur_the_other_samples():
    X = np.append(np.arange(39.0), 1e15)[:, None]
    np.testing.assert_allclose(dense(pc.CARTWeights(5).fit(X, X < 10), [[3]])[0], (X[:, 0] < 10) / 10)


def test_truncation_keeps_the_heaviest_in_proportion():
    X, y = linear_data(100)
    exact = dense(pc.ForestWeights(20).fit(X, y), X)
    kept = exact * (exact >= np.sort(exact)[:, [-8]] - 1e-14)
    assert np.count_nonzero(kept) < np.count_nonzero(exact) / 2
    truncated = dense(pc.ForestWeights(20, max_neighbors=8).fit(X, y), X)
    np.testing.assert_allclose(truncated, kept / kept.sum(axis=1, keepdims=True))

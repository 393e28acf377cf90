"""Each property of Definition 6, and the subsamples of Theorems 3 and 5."""

import math

import numpy as np
import pytest

import pyomo_covariate as pc
from tests.weights.families import dense, linear_data


def held_by_each_node(trees):
    held = np.diff(trees.starts)
    for node in np.flatnonzero(trees.feature >= 0)[::-1]:
        held[node] = held[trees.left[node]] + held[trees.right[node]]
    return held


@pytest.mark.parametrize("estimator", [pc.CARTWeights(4, True), pc.ForestWeights(1, 4, True)], ids=["cart", "forest"])
def test_splits_ignore_the_averaged_outcomes_but_follow_the_others(estimator):
    X, y = linear_data(200)
    y = np.column_stack([y, X[:, 1]])
    weights = dense(estimator.fit(X, y), X)
    averaged = weights.any(axis=0)[:, None]
    noise = np.random.default_rng(1).standard_normal(y.shape) * [1e6, 1]
    np.testing.assert_array_equal(dense(estimator.fit(X, np.where(averaged, noise, y)), X), weights)
    assert (dense(estimator.fit(X, np.where(averaged, y, noise)), X) != weights).any()


@pytest.mark.parametrize("k", [1, 2, 7, 30])
def test_leaves_hold_k_to_2k_minus_1(k):
    (X, y), (queries, _) = linear_data(301), linear_data(300, seed=1)
    sizes = np.count_nonzero(dense(pc.CARTWeights(k, honest=True).fit(X, y), np.vstack([X, queries])), axis=1)
    assert k <= sizes.min() and sizes.max() <= 2 * k - 1


@pytest.mark.parametrize("decimals", [1, 9], ids=["tied", "distinct"])
@pytest.mark.parametrize("fraction", [0.05, 0.2, 0.4])
def test_each_side_keeps_a_fraction(fraction, decimals):
    X, y = linear_data(300)
    fitted = pc.ForestWeights(3, 3, True, min_split_fraction=fraction).fit(X.round(decimals), np.exp(y))
    trees = fitted._weigher
    held, inner = held_by_each_node(trees), trees.feature >= 0
    assert inner.sum() > 10
    assert (np.minimum(held[trees.left[inner]], held[trees.right[inner]]) >= fraction * held[inner]).all()
    assert held.min() >= 3


def test_tied_samples_stay_together_in_a_larger_leaf():
    X = np.repeat([0.0, 1.0], 50)[:, None]
    weights = dense(pc.CARTWeights(3, honest=True).fit(X, X), [[0], [1]])
    assert not weights[0, 50:].any() and not weights[1, :50].any()
    assert np.count_nonzero(weights) == 50


@pytest.mark.parametrize("pi", [0.3, 1.0])
def test_useless_covariates_are_split_with_probability_pi_over_d(pi):
    X, _ = linear_data(120)
    trees = pc.ForestWeights(600, 18, True, random_split=pi).fit(X, X[:, 0])._weigher
    shares = np.bincount(trees.feature[trees.roots]) / 600
    np.testing.assert_allclose(shares, [1 - 2 * pi / 3, pi / 3, pi / 3], atol=3 * math.sqrt(0.25 / 600))
    assert shares.min() > pi / 3 - 3 * math.sqrt(pi / 3 / 600)


@pytest.mark.parametrize(
    ("settings", "drawn", "leaf"),
    [
        ({"size_factor": 2, "size_exponent": 0.25, "subsample_factor": 3, "subsample_exponent": 0.5}, 48, 8),
        ({"min_samples_leaf": 1, "subsample_exponent": 0.49, "min_split_fraction": 0.2}, 16, 1),
        ({"subsample_factor": 50}, 255, 4),
    ],
    ids=["theorem 3", "theorem 5", "capped"],
)
def test_each_tree_draws_its_own_subsample_without_replacement(settings, drawn, leaf):
    fitted = pc.ForestWeights(4, honest=True, **settings).fit(*linear_data(256))
    assert (fitted.subsample_size_, fitted.min_samples_leaf_) == (drawn, leaf)
    averaged = [frozenset(members) for members in np.split(fitted._weigher.members, 4)]
    assert len(set(averaged)) == 4 and {len(members) for members in averaged} == {math.ceil(drawn / 2)}

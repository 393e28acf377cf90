"""One estimator of each built-in kind, and data for them."""

import numpy as np
import pytest

import pyomo_covariate as pc

FAMILIES = {
    "saa": pc.SAAWeights(),
    "knn": pc.KNNWeights(),
    "cart": pc.CARTWeights(),
    "honest cart": pc.CARTWeights(honest=True),
    "forest": pc.ForestWeights(7),
    "truncated forest": pc.ForestWeights(7, max_neighbors=5),
    "honest forest": pc.ForestWeights(5, honest=True),
    "kernel": pc.KernelWeights(),
    "prediction": pc.PredictionWeights(),
    "auto": pc.AutoWeights(),
}
each_family = pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)


def linear_data(n, d=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d))
    return X, 3 * X[:, 0] + rng.standard_normal(n)


def linear_paths(n=30, horizon=2, seed=0):
    X, y = linear_data(n * horizon, seed=seed)
    return X.reshape(n, horizon, 3), {"demand": y.reshape(n, horizon)}


def dense(estimator, X):
    return estimator.weights(X).toarray()


def node_rows(transitions):
    return transitions.rows.toarray()[transitions.row_of]


class InverseDistance:
    """A user's own class: no scikit-learn base, and dense weights."""

    def fit(self, X, y):
        self.X = X

    def weights(self, X_new):
        closeness = 1 / (1 + np.abs(X_new[:, None] - self.X).sum(axis=2))
        return closeness / closeness.sum(axis=1, keepdims=True)

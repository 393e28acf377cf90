import numpy as np
from scipy.stats import norm

import pyomo_covariate as pc
from tests.weights.families import dense, linear_data


def test_is_the_gaussian_kernel_without_its_lightest_samples():
    (X, _), (queries, _) = linear_data(200), linear_data(10, seed=1)
    kernel = norm.pdf(queries[:, None], X, 0.4 * X.std(axis=0)).prod(axis=2)
    kernel[kernel < 1e-3 * kernel.max(axis=1, keepdims=True)] = 0
    assert (kernel == 0).mean() > 0.5
    np.testing.assert_allclose(dense(pc.KernelWeights(0.4).fit(X), queries), kernel / kernel.sum(axis=1, keepdims=True))


def test_far_covariates_get_the_nearest_sample():
    X, _ = linear_data(50, d=1)
    assert dense(pc.KernelWeights().fit(X), [[1e6]])[0, X.argmax()] == 1


def test_max_neighbors_keeps_the_nearest():
    X, _ = linear_data(50)
    kept = dense(pc.KernelWeights(5.0, max_neighbors=4).fit(X), X) > 0
    np.testing.assert_array_equal(kept, dense(pc.KNNWeights(4).fit(X), X) > 0)

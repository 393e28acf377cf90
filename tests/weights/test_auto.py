import numpy as np
import pytest

import pyomo_covariate as pc
from pyomo_covariate.tree import chain_of
from pyomo_covariate.weights.scoring import crps
from tests.weights.families import linear_data, linear_paths, node_rows


@pytest.mark.parametrize("family", [pc.SAAWeights(), pc.CARTWeights(), pc.KernelWeights()], ids=repr)
def test_crps_matches_its_definition(family):
    X, _ = linear_data(60)
    y = X[:, :2].round(1)  # with ties
    forecasts = family.fit(X[:40], y[:40])._weigher.transitions(X[40:])
    w = node_rows(forecasts)
    distance = np.einsum("ij,ijq->iq", w, np.abs(y[40:, None] - y[:40]))
    spread = np.einsum("ij,il,jlq->iq", w, w, np.abs(y[:40, None] - y[:40]))
    np.testing.assert_allclose(crps(forecasts, y[:40], y[40:]), (distance - spread / 2).mean(axis=1), atol=1e-12)


def test_noise_gives_saa_which_counts_as_constant():
    X, Y = linear_paths(80, horizon=10)[0], linear_paths(80, horizon=10, seed=1)[1]
    chain = chain_of(pc.CovariateScenarioTree(pc.AutoWeights()).fit(X, Y))
    assert sum(map(chain.is_constant, range(10))) >= 9


def test_a_linear_effect_of_many_covariates_gives_prediction():
    X, y = linear_data(100, d=10)
    assert isinstance(pc.AutoWeights().fit(X, y + 2 * X.sum(axis=1)).best_estimator_, pc.PredictionWeights)


def test_a_nonlinear_effect_among_many_covariates_gives_a_forest():
    X, _ = linear_data(300, d=10)
    assert isinstance(pc.AutoWeights().fit(X, np.abs(X[:, 0])).best_estimator_, pc.ForestWeights)


def test_an_effect_on_the_spread_alone_is_found():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (1500, 1))
    y = np.where(np.abs(x[:, 0]) < 0.7, 0.1, 5) * rng.standard_normal(1500)
    calm, wild = pc.AutoWeights().fit(x, y).weights([[0], [0.9]]) @ y**2
    assert calm < wild / 20

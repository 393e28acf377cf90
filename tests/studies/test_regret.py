from math import exp, sqrt

import numpy as np
import pytest

import pyomo_covariate as pc

CONSTANTS = {
    "n_paths": 10_000,
    "horizon": 2,
    "n_covariates": 2,
    "n_decisions": 3,
    "diameter": 40,
    "decision_lipschitz": 5,
    "covariate_lipschitz": 2,
    "noise": 1,
    "density": 0.7,
    "k": 100,
}


def bound(**changes):
    return pc.regret_bound(**CONSTANTS | changes)


@pytest.mark.parametrize("sigma", [0.1, 3], ids=["bias decides", "variance decides"])
def test_the_tail_inequality_holds_with_equality(sigma):
    N, T, d, p, D, L, M, _, g, k = CONSTANTS.values()
    e, rho = bound(noise=sigma, alpha=0.1), 3
    bias = (16 * T * sqrt(d) * rho * M / e) ** d * exp(-2 / N * (N * g * (e / (16 * T * M)) ** d + 1 - k) ** 2)
    variance = 2 * (25 / d) ** d * N ** (2 * d) * exp(-k * e**2 / (64 * T**2 * sigma**2))
    assert T * (4 * T * rho * D * L / e) ** p * (bias + variance) == pytest.approx(0.1)


@pytest.mark.parametrize(("d", "rate"), [(1, 1 / 3), (2, 1 / 4), (3, 1 / 6)])
def test_it_falls_at_the_theorems_rate(d, rate):
    small, large = (bound(n_paths=n, n_covariates=d, k=None) for n in (10**20, 10**30))
    assert np.log10(small / large) / 10 == pytest.approx(rate, abs=0.02)


def test_it_scales_with_the_unit_of_cost():
    assert bound(decision_lipschitz=5e6, covariate_lipschitz=2e6, noise=1e6) == pytest.approx(1e6 * bound())


@pytest.mark.parametrize("change", [{"alpha": 1}, {"n_paths": 3}, {"k": 10_001}, {"noise": -1}, {"density": np.nan}])
def test_bad_constants_are_named(change):
    with pytest.raises(pc.DataError, match=next(iter(change))):
        bound(**change)

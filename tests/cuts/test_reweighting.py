"""Each risk measure against a direct solve of its definition."""

import numpy as np
import pytest
from scipy.optimize import linprog, minimize_scalar
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import pyomo_covariate as pc
from pyomo_covariate.cuts.reweighting import adjusted, compile_risk

MEASURES = [
    pc.Expectation(),
    pc.WorstCase(),
    *(pc.CVaR(tail=tail, weight=weight) for tail in (0.05, 0.5, 0.999, 1) for weight in (0.3, 1)),
    *map(pc.Entropic, (0, 1e-9, 0.3, 200)),
    *map(pc.ChiSquared, (0, 0.01, 0.7, 5, 1e4)),
    *map(pc.Wasserstein, (0, 0.1, 0.8, 50)),
]


def by_definition(measure, weights, values, outcomes):
    mean, count = weights @ values, len(weights)
    match measure:
        case pc.WorstCase():
            return values.max()
        case pc.CVaR(tail, weight):
            worst = -linprog(
                -values, A_eq=[np.ones(count)], b_eq=[1], bounds=[(0, w / tail + 1e-15) for w in weights]
            ).fun
            return (1 - weight) * mean + weight * worst
        case pc.Entropic(gamma) if gamma > 1e-6:
            return logsumexp(gamma * values, b=weights) / gamma
        case pc.ChiSquared(radius) if radius:  # by its dual, which has one variable

            def dual(level):
                return level + np.sqrt((1 + radius) * weights @ np.maximum(values - level, 0) ** 2)

            span = values.min() - 50 * (np.ptp(values) + 1), values.max()
            return min(minimize_scalar(dual, bounds=span, options={"xatol": 1e-12}).fun, values.max())
        case pc.Wasserstein(radius):
            sends = np.kron(np.eye(count), np.ones(count))
            return -linprog(-np.tile(values, count), [cdist(outcomes, outcomes).ravel()], [radius], sends, weights).fun
    return mean


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
def test_the_worst_weights_give_the_measure_and_a_valid_cut(measure):
    rng = np.random.default_rng(0)
    for count in (1, 2, 3, 5, 8, 8, 20, 20):
        weights = rng.dirichlet(np.ones(count)) if count % 2 else np.full(count, 1 / count)
        outcomes, (values, others) = rng.integers(4, size=(count, 2)), rng.integers(-4, 5, (2, count)).astype(float)
        shares, penalty = adjusted(
            compile_risk(measure, outcomes, 1.0), np.arange(count, dtype=np.int32), weights, values
        )
        assert shares.min() >= 0
        assert shares.sum() == pytest.approx(1)
        assert shares @ values - penalty == pytest.approx(by_definition(measure, weights, values, outcomes), abs=1e-6)
        assert shares @ others - penalty <= by_definition(measure, weights, others, outcomes) + 1e-6


@pytest.mark.parametrize(
    "make",
    [
        lambda: pc.CVaR(0, 0.5),
        lambda: pc.CVaR(95),
        lambda: pc.CVaR(0.1, 2),
        lambda: pc.Entropic(np.nan),
        lambda: pc.ChiSquared("1"),
    ],
)
def test_a_setting_out_of_range_is_refused(make):
    with pytest.raises(pc.ModelError, match="give"):
        make()

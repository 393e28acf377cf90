import numpy as np
import pytest

from pyomo_covariate.cuts.pool import CutPool


def tangents(rng, count, states, samples):
    """Of a bowl, lowered by an amount that shrinks, so that later cuts dominate earlier ones."""
    points = rng.normal(size=(count, states))
    values = (points**2).sum(axis=1) - rng.random(count) * np.linspace(3, 0, count)
    return rng.integers(samples, size=count), points, values, 2 * points


def highest(cuts, samples, states):
    owners, points, values, slopes = cuts
    at_states = values + np.einsum("ncs,cs->nc", states[:, None] - points, slopes)
    return np.where(owners == samples[:, None], at_states, -np.inf).max(axis=1)


@pytest.mark.parametrize("states", [1, 3, 9])
def test_a_pool_that_keeps_all_is_the_maximum_of_its_cuts(states):
    rng = np.random.default_rng(states)
    pool = CutPool(4, states, floor=-2.0, limit=1000, selective=False)
    pool.add(*tangents(rng, 300, states, 3))
    owners, intercepts, slopes, _ = pool.export()
    samples, queries = rng.integers(4, size=200), rng.normal(size=(200, states))
    expected = np.maximum(highest((owners, 0 * slopes, intercepts, slopes), samples, queries), -2.0)
    assert pool.values(samples, queries) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(4))
def test_dropping_dominated_cuts_loses_nothing_at_the_trial_states(seed):
    cuts = tangents(np.random.default_rng(seed), 600, 2, 3)
    pool, kept = CutPool(3, 2, floor=-np.inf, limit=1000, selective=True), np.zeros(600, bool)
    for i in range(600):
        kept[i] = pool.add(*(part[i : i + 1] for part in cuts))
    owners, points = cuts[0][kept], cuts[1][kept]
    lowest = [
        highest([part[kept][i:] for part in cuts], owners[i : i + 1], points[i : i + 1])[0] for i in range(len(owners))
    ]
    assert (pool.values(owners, points) >= np.array(lowest) - 1e-8).all()
    assert (pool.values(cuts[0], cuts[1]) <= highest(cuts, cuts[0], cuts[1]) + 1e-9).all()
    assert len(pool) < 0.7 * kept.sum()


def test_a_full_pool_stays_within_its_limit_and_valid():
    rng = np.random.default_rng(0)
    pool = CutPool(2, 2, floor=-np.inf, limit=16, selective=True)
    cuts = tangents(rng, 3000, 2, 2)
    pool.add(*cuts)
    samples, queries = rng.integers(2, size=500), rng.normal(size=(500, 2))
    assert 16 < len(pool) <= 32
    assert pool.cuts.numbers.size == 2 * 16 * 3
    assert (pool.values(samples, queries) <= (queries**2).sum(axis=1) + 1e-9).all()


def test_an_exported_pool_comes_back_the_same():
    rng = np.random.default_rng(1)
    pool, copy = (CutPool(5, 3, floor=-np.inf, limit=24, selective=True) for _ in range(2))
    pool.add(*tangents(rng, 500, 3, 4))
    copy.restore(*pool.export())
    samples, queries = rng.integers(5, size=100), rng.normal(size=(100, 3))
    assert np.array_equal(copy.values(samples, queries), pool.values(samples, queries))

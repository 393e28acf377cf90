import numpy as np
import pytest

import pyomo_covariate as pc
from tests.support.endless_shop import Shop
from tests.support.training import train

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")


@pytest.mark.parametrize("is_markov", [False, True])
def test_a_long_horizon_converges_in_a_few_iterations(is_markov):
    rng, stages, demands = np.random.default_rng(0), 60, [1, 3, 7]
    shop = Shop.drawn(rng, stages)
    matrix = 0.4 * rng.dirichlet(np.ones(3), 3) + 0.6 * np.eye(3) if is_markov else np.full((3, 3), 1 / 3)
    matrices = [matrix[0]] + [matrix] * (stages - 1)
    tree = pc.CovariateScenarioTree.from_transitions([{"demand": demands}] * stages, matrices, first_stage=True)
    values = np.zeros((3, shop.room + 1))
    for t in reversed(range(stages)):
        values = (shop.costs(t, demands) + (matrix @ values)[:, None]).min(axis=2)
    policy, optimum = train(shop.model(), tree), matrix[0] @ values[:, shop.initial]
    assert (policy.status, len(policy.history) < 40) == ("converged", True)
    assert 0.999 * optimum < policy.bound < optimum * (1 + 1e-7)

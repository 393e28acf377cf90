import numpy as np
import pytest

import pyomo_covariate as pc
from tests.support.small_models import dams
from tests.support.training import train, tune

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")


@pytest.mark.parametrize("weights", [pc.SAAWeights(), pc.KNNWeights(k=8)])
def test_compiled_passes_find_what_python_s_do_on_any_threads(weights, monkeypatch):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(40, 4, 1))
    model, tree = dams(count=2)[0], pc.CovariateScenarioTree(weights)
    tree.fit(X, {"inflow": 2 * np.exp(0.5 * X + 0.3 * rng.normal(size=(40, 4, 2)))})
    one, three = (train(model, tree, threads=threads, discount=0.9) for threads in (1, 3))
    assert list(one.history["bound"]) == list(three.history["bound"])
    tune(monkeypatch, compiles_passes=False)
    assert one.bound == pytest.approx(train(model, tree, discount=0.9).bound, rel=1e-3)

import numpy as np
import pytest

import pyomo_covariate as pc
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.sddp.finite.compiled_passes import CompiledPasses
from pyomo_covariate.sddp.finite.passes import Passes
from pyomo_covariate.sddp.graph import Graph, Trial
from tests.support.small_models import dams
from tests.support.training import train

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")


@pytest.fixture(params=[pc.SAAWeights(), pc.KNNWeights(k=8)], ids=["one cut", "a cut for each sample"])
def case(request):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(40, 4, 1))
    Y = {"inflow": 2 * np.exp(0.5 * X + 0.3 * rng.normal(size=(40, 4, 2)))}
    return dams(count=2)[0], pc.CovariateScenarioTree(request.param).fit(X, Y)


def test_a_compiled_backward_pass_makes_the_cuts_that_python_s_does(case):
    def after_a_pass(is_compiled):
        """The costs-to-go at the trial states, and at others, where the slopes show."""
        approximation = train(*case, discount=0.9, iteration_limit=1)._rule.approximation
        rng = np.random.default_rng(0)
        with Workers() as workers:
            graph = Graph(approximation, None, workers)
            passes = Passes(graph, rng)
            trials, others = (
                [
                    Trial(t, rng.integers(len(graph.nodes[t].data), size=6), states / approximation.units.states)
                    for t, states in enumerate(rng.uniform(1, 29, (4, 6, 2)))
                ]
                for _ in range(2)
            )
            if is_compiled:
                passes.compile()
                passes._backward = passes.cut_at = None  # so that nothing can be left to Python
            passes.backward(trials, every_child=True)
            assert passes.cuts_added > 0
            return np.array([graph.costs_to_go(trial) for trial in trials + others])

    np.testing.assert_allclose(after_a_pass(True), after_a_pass(False), rtol=1e-9)


def test_training_runs_compiled_passes_and_finds_the_same_on_any_threads(case, monkeypatch):
    used, run = set(), CompiledPasses._run
    monkeypatch.setattr(
        CompiledPasses, "_run", lambda own, *given, **more: used.add(own._threads) or run(own, *given, **more)
    )
    one, three = (train(*case, threads=threads, discount=0.9) for threads in (1, 3))
    assert used == {1, 3}
    assert one.status == "converged"
    assert list(one.history["bound"]) == list(three.history["bound"])

"""Random cycles with up to three states, against the same stages laid end to end until the discount has run out."""

import numpy as np
import pyomo.environ as pyo
import pytest
from random_models import build_model, huge, random_stage, with_idle_limits, with_penalties

import pyomo_covariate as pc
from tests.support.training import train

OUTCOMES, DISCOUNT, HORIZON = 3, 0.6, 24


@pytest.mark.filterwarnings("ignore::pyomo_covariate.CovariateWarning")
@pytest.mark.parametrize("kind", ["clean", "limits", "penalties"])
@pytest.mark.parametrize("seed", range(4))
def test_a_cycle_has_the_bound_of_its_unrolled_stages(seed, kind):
    rng = np.random.default_rng(seed)
    states, period, sense = rng.integers(1, 4), 1 + seed % 3, pyo.maximize if seed % 2 else pyo.minimize
    stages, initial = [random_stage(rng, states, True) for _ in range(period)], rng.integers(0, 3, states)
    for stage in stages:  # so that the model has an optimum
        stage.lower[:] = np.maximum(stage.lower, -3)
        stage.upper[stage.cost < 8] = np.minimum(stage.upper[stage.cost < 8], 9)
    outcomes = [{"noise": rng.integers(-2, 3, (OUTCOMES, 2)) / 2} for _ in range(period)]
    rows = [rng.dirichlet(np.ones(OUTCOMES), OUTCOMES) for _ in range(period)]

    phases = np.arange(HORIZON + 1) % period
    line = pc.CovariateScenarioTree.from_transitions(
        [outcomes[t - 1] for t in phases],
        [np.full(OUTCOMES, 1 / OUTCOMES), *(rows[t] for t in phases[:-1])],
        first_stage=True,
    )
    unrolled = train(build_model([stages[t] for t in phases], initial, sense)[0], line, discount=DISCOUNT)

    if kind != "clean":
        size = huge(rng)
        stages = [with_penalties(s, size) if kind == "penalties" else with_idle_limits(rng, s, size) for s in stages]
    model, unit = build_model(stages, initial, sense, rng)
    cycle = pc.CovariateScenarioTree.from_transitions(outcomes, rows, repeat=True)
    policy = train(model, cycle, discount=DISCOUNT)
    assert (unrolled.status, policy.status) == ("converged", "converged")
    assert policy.bound / unit == pytest.approx(unrolled.bound, rel=3e-3, abs=3e-3)

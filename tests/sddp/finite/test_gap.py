"""What the gap is a share of, and when it may be called closed."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from pyomo_covariate.sddp import approximation
from pyomo_covariate.sddp.finite.passes import Passes
from tests.support.small_models import bakery, short_inventory
from tests.support.training import independent, staged, train, tune


@pytest.fixture(params=["walked", "sampled"])
def either_measure(request, monkeypatch):
    if request.param == "sampled":
        tune(monkeypatch, exact_nodes=0)


def shop(b, t):
    b.stock = pc.State(initial=0, bounds=(0, 60))
    b.demand, b.fine = pc.Uncertain(default=0), pc.Uncertain(default=0)
    b.order = pc.Decision(bounds=(0, 30))
    b.lost = pc.Decision(within=pyo.NonNegativeReals)
    left = b.stock.incoming + b.lost - b.demand
    b.serve = pyo.Constraint(expr=left >= 0)
    b.refill = pyo.Constraint(expr=b.stock.outgoing == left + b.order)
    b.cost = pyo.Objective(expr=b.order + 0.5 * left + 4 * b.lost + b.fine)


def assert_is_share_of_bound(policy):
    measured = policy.history.dropna()
    assert len(measured)
    assert np.allclose(measured.gap, (measured.statistical_bound / measured.bound - 1).abs(), atol=1e-7)


def test_a_costly_node_that_hardly_occurs_does_not_shrink_the_gap(either_measure):
    row = [0.5, 0.5 - 1e-10, 1e-10]
    tree = pc.CovariateScenarioTree.from_transitions(
        [{"demand": [5, 20, 500], "fine": [0, 0, 1e11]}] * 4, [[row]] + [[row] * 3] * 3
    )
    assert_is_share_of_bound(train(staged(shop, 5), tree, iteration_limit=1))


def test_a_unit_of_cost_that_is_far_too_large_does_not_shrink_the_gap(either_measure, monkeypatch):
    find_units = approximation.find_units
    monkeypatch.setattr(approximation, "find_units", lambda *given: replace(find_units(*given), cost=2.0**24))
    model, tree, X, _ = short_inventory()
    assert_is_share_of_bound(train(model, tree, x0=X[0, 0], iteration_limit=1))


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 2])
def test_an_optimum_of_zero_converges(power, either_measure):
    def stage(b, t):
        b.level = pc.State(initial=0.3, bounds=(-10, 10))
        b.drift = pc.Uncertain(default=0)
        b.steer = pc.Decision(bounds=(-1.1, 1.1))
        b.off = pyo.Var(within=pyo.NonNegativeReals)
        b.move = pyo.Constraint(expr=b.level.outgoing == 0.9 * b.level.incoming + b.drift + b.steer)
        b.band = pyo.Constraint([-1, 1], rule=lambda b, side: b.off >= side * (b.level.incoming + b.drift) - 1.3)
        b.cost = pyo.Objective(expr=7 * b.off**power)

    policy = train(staged(stage, 4), independent("drift", *[[-0.7, 0.1, 0.9]] * 3))
    assert policy.status == "converged"
    assert policy.bound == pytest.approx(0, abs=1e-6)


def test_a_bound_above_the_cost_of_the_policy_is_no_closed_gap(either_measure, monkeypatch):
    bound = Passes.bound
    monkeypatch.setattr(Passes, "bound", lambda passes: 1.25 * bound(passes))
    with pytest.warns(pc.CovariateWarning, match="that bound is wrong"):
        policy = train(*bakery(8))
    assert policy.status == "stalled"
    assert policy.gap == pytest.approx(0.2)

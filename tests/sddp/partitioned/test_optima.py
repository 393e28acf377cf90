"""Training with cells, against brute force and the extensive form."""

from dataclasses import replace

import numpy as np
import pytest

import pyomo_covariate as pc
from tests.support.extensive_forms import solve_extensive_form
from tests.support.setups import SHOP, Plant, batches, learned_paths
from tests.support.training import staged, train


def assert_never_above(policy, sign, optimum):
    assert (sign * policy.history["bound"] <= optimum + 1e-7 * abs(optimum)).all()


@pytest.mark.parametrize("seed", [2, 6, 7, 9, 11, 13, 16])
def test_a_line_reaches_the_optimum(seed):
    plant = Plant.draw(seed)
    if (optimum := plant.optimum(4)) == np.inf:
        with pytest.raises(pc.InfeasibleError):
            train(*plant.line(4))
        return
    policy = train(*plant.line(4), gap=1e-4)
    assert_never_above(policy, plant.sign, optimum)
    assert policy.gap <= 1e-4 and plant.sign * policy.bound == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("seed", [14])
def test_a_big_m_lets_nothing_through(seed):
    plant = replace(Plant.draw(seed), big_m=1e9, is_whole=True)
    policy = train(*plant.line(3))
    assert policy.status == "converged" and plant.sign * policy.bound == pytest.approx(plant.optimum(3), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [11, 13])
def test_a_cycle_reaches_the_optimum_from_below(seed):
    plant = Plant.draw(seed)
    policy, optimum = train(*plant.cycle(), discount=0.9, gap=0.005), plant.endless_optima(0.9).mean()
    assert_never_above(policy, plant.sign, optimum)
    assert policy.status == "gap" and plant.sign * policy.bound >= 0.99 * optimum


@pytest.mark.slow
def test_a_cycle_after_an_opening_stage_reaches_the_optimum_from_below():
    plant = Plant.draw(13)
    outcomes, steps = [{"demand": plant.demands}] * 2, [plant.chances[:1], plant.chances]
    tree = pc.CovariateScenarioTree.from_transitions(outcomes, steps, repeat_from=1)
    policy, optimum = train(staged(plant.rule, 2), tree, discount=0.9, gap=0.01), plant.optimum(300, discount=0.9)
    assert_never_above(policy, plant.sign, optimum)
    assert plant.sign * policy.bound >= 0.98 * optimum


def test_a_risk_measure_reaches_its_optimum():
    plant = Plant.draw(13)
    policy = train(*plant.line(4), risk=pc.WorstCase())
    assert plant.sign * policy.bound == pytest.approx(plant.optimum(4, risk=lambda _, own: own.max()), rel=1e-5)


def test_learned_weights_and_a_state_with_no_bound_reach_the_extensive_form():
    X, Y = learned_paths(8, 3)
    model, tree = staged(batches, 4), pc.CovariateScenarioTree(pc.KNNWeights(k=3)).fit(X, Y)
    policy, optimum = train(model, tree, x0=X[0, 0], gap=1e-3), solve_extensive_form(model, tree=tree, x0=X[0, 0])
    assert_never_above(policy, 1, optimum)
    assert policy.bound >= 0.999 * optimum > train(model, tree, x0=X[0, 0], cuts="lagrangian").bound


@pytest.mark.filterwarnings("ignore:the tree is not like the data")
def test_a_followed_forecast_reaches_the_extensive_form():
    X, Y = learned_paths(12, 2)
    model, tree = staged(batches, 3), pc.CovariateScenarioTree(pc.KNNWeights(k=3), forecast=True).fit(X, Y)
    policy, optimum = train(model, tree, x0=X[0, 0], gap=1e-3), solve_extensive_form(model, tree=tree, x0=X[0, 0])
    assert policy._rule.approximation.forecast_states.entries and policy._rule.stages[0].is_partitioned
    assert_never_above(policy, 1, optimum)
    assert policy.bound >= 0.999 * optimum


def test_the_policy_is_right_where_training_did_not_lead():
    plant = replace(Plant.draw(13), top=12, start_up=0, initial=0)
    policy, ahead = train(*plant.line(5)), plant.costs_to_go(4)
    for stock in range(plant.top + 1):
        decision = policy.decide(1, x=0, y={"demand": plant.demands[0]}, state={"stock": stock})
        cost = plant.sign * decision.cost + ahead[0, round(decision.state["stock"]), 0]
        assert cost <= 1.02 * plant.backed_up(ahead)[0, stock, 0]


def test_threads_change_nothing():
    policies = [train(*Plant.draw(4).line(4), iteration_limit=12, threads=threads) for threads in (1, 2)]
    assert policies[0].cuts()["cell"].nunique() > 1 and policies[0].cuts().equals(policies[1].cuts())


def test_too_many_states_are_told_with_a_pointer_to_the_look_ahead(monkeypatch):
    monkeypatch.setattr("pyomo_covariate.sddp.partitioned.handover.MOST_DIRECTIONS", 1)
    with pytest.warns(pc.CovariateWarning, match=r"2 states are too many.*covariate\.lookahead"):
        assert train(*replace(SHOP, start_up=6, is_whole=False).line(4)).status == "gap_open"

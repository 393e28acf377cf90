"""Chains whose stage 0 takes data, and stages that take none."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from tests.support.extensive_forms import solve_extensive_form
from tests.support.training import staged, train

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
known = pc.CovariateScenarioTree.from_transitions


def depot(stages, idle=()):
    """An idle stage only passes the stock on."""

    def rule(b, t):
        b.stock = pc.State(initial=2, bounds=(0, 12))
        if t in idle:
            b.keep = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming)
            return
        b.need = pc.Uncertain()
        b.buy, b.rush = pc.Decision(bounds=(0, 6)), pc.Decision(bounds=(0, None))
        b.serve = pyo.Constraint(expr=b.stock.incoming + b.rush >= b.need)
        b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.rush - b.need + b.buy)
        b.cost = pyo.Objective(expr=b.buy + 4 * b.rush + 0.5 * b.stock.outgoing)

    return staged(rule, stages)


def random_chain(seed, stages=3):
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 4, stages)
    outcomes = [{"need": rng.choice(9, count, replace=False)} for count in counts]
    return outcomes, [rng.dirichlet(np.ones(n), before) for before, n in zip([1, *counts], counts, strict=False)]


@pytest.mark.parametrize("seed", range(4))
def test_a_first_stage_with_data_equals_an_empty_stage_in_front(seed):
    outcomes, transitions = random_chain(seed)
    optimum = solve_extensive_form(depot(4, idle=[0]), tree=known(outcomes, transitions))
    tree = known(outcomes, transitions, first_stage=True)
    assert solve_extensive_form(depot(3), tree=tree) == pytest.approx(optimum)
    assert train(depot(3), tree).bound == pytest.approx(optimum)


def test_the_policy_takes_the_first_outcome_and_tells_the_markov_state_by_it(tmp_path):
    tree = known([{"need": [1, 5]}, {"need": [2, 6]}], [[[0.25, 0.75]], np.eye(2)], first_stage=True)
    train(depot(2), tree).save(tmp_path / "depot.policy")
    policy = pc.Policy.load(tmp_path / "depot.policy", depot(2))
    assert [policy.decide(0, y={"need": need}).state["stock"] for need in (1, 5)] == pytest.approx([2, 6])
    costs = [1 + 0.5 * 2, 4 * 3 + 6 + 0.5 * 6]
    assert policy.simulate(None, {"need": [[1, 2], [5, 6]]}).costs == pytest.approx(costs)
    assert policy.bound == pytest.approx(np.dot([0.25, 0.75], costs))
    assert np.isclose(policy.sample(400).costs, costs[0]).mean() == pytest.approx(0.25, abs=0.08)
    with pytest.raises(pc.DataError, match="stage 0"):
        policy.decide(0)


def test_the_first_hour_of_each_day_counts_or_is_missed_with_a_warning():
    def hour(b, t):
        b.inflow, b.spilt = pc.Uncertain(default=0), pc.Decision()
        b.spill = pyo.Constraint(expr=b.spilt == b.inflow)
        b.cost = pyo.Objective(expr=b.spilt)

    def total(**options):
        table = pd.DataFrame({"time": pd.date_range("2025-03-01", periods=72, freq="h"), "inflow": 50.0})
        days = pc.cut_paths(table, time="time", stages=24, covariates=["inflow"], uncertain=["inflow"], **options)
        return train(staged(hour, 24), pc.CovariateScenarioTree(pc.SAAWeights()).fit(*days)).bound

    assert [total(first_stage=True), total(first_stage=False)] == pytest.approx([24 * 50, 23 * 50])
    with pytest.warns(pc.CovariateWarning, match="first_stage=True"):
        total()


def test_risk_leaves_the_mean_over_the_first_outcomes():
    tree = known([{"need": [1, 5]}, {"need": [2, 6]}], [[[0.25, 0.75]], [[0.5, 0.5]]], first_stage=True)
    level = 50 / 9  # where being left with stock costs as much as running short
    expected = 0.25 * (level - 1) + 0.75 * (4 * 3 + level) + 0.5 * level + 0.5 * (level - 2)
    assert train(depot(2), tree, risk=pc.CVaR(0)).bound == pytest.approx(expected)
    assert solve_extensive_form(depot(2), tree=tree, risk=pc.CVaR(0)) == pytest.approx(expected)


@pytest.mark.parametrize("idle", [0, 1])
def test_a_stage_may_have_markov_states_and_no_data(idle):
    outcomes, transitions = random_chain(2)
    transitions[idle] = np.tile([0.3, 0.7], (len(transitions[idle]), 1))
    transitions[idle + 1] = np.random.default_rng(0).dirichlet(np.ones(transitions[idle + 1].shape[1]), 2)

    def tree(own):
        return known([*outcomes[:idle], own, *outcomes[idle + 1 :]], transitions, first_stage=True)

    optimum = solve_extensive_form(depot(3, [idle]), tree=tree({"need": [0, 1]}))
    assert solve_extensive_form(depot(3, [idle]), tree=tree({})) == pytest.approx(optimum)
    assert train(depot(3, [idle]), tree({})).bound == pytest.approx(optimum)


def test_a_repeating_chain_with_noise_is_the_limit_of_long_finite_ones():
    moves, noise = [[0.8, 0.2], [0.4, 0.6]], [({"need": [1, 3]}, [0.3, 0.7]), {"need": [4, 5, 8]}]
    endless = train(depot(1), known([{}], [moves], repeat=True, noise=[noise]), discount=0.5)
    long = known([{}] * 14, [[[0.5, 0.5]], *[moves] * 13], first_stage=True, noise=[noise] * 14)
    assert endless.bound == pytest.approx(train(depot(14), long, discount=0.5).bound, rel=3e-3)


def test_a_repeating_chain_has_no_stage_in_front():
    with pytest.raises(pc.DataError, match="leave first_stage out"):
        known([{"need": [1]}] * 2, [[[1]]] * 2, repeat=True, first_stage=True)

import inventory
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from pyomo_covariate.solvers.dense import solver as dense
from tests.support.extensive_forms import solve_extensive_form
from tests.support.small_models import bakery, short_inventory
from tests.support.training import staged, train, tune


@pytest.fixture(scope="module")
def large():
    model, tree, X, Y = short_inventory(stages=8, paths=30, weights=pc.KNNWeights(k=6))
    return model, tree, X, Y


def test_the_papers_inventory_problem_reaches_its_optimum(shared):
    table = shared / "data" / "inventory_n200.csv"
    X, Y = pc.read_paths(table, path="path", stage="stage", covariates=["x1", "x2", "x3"], uncertain=["demand"])
    tree = pc.CovariateScenarioTree(pc.KNNWeights(k=20, scale=False)).fit(X, Y)
    policy = train(inventory.build_model(), tree, x0=[0, 0, 0])
    assert policy.status == "converged"
    assert 3379.9 * 0.999 <= policy.bound <= 3380.1


@pytest.mark.slow
def test_a_tree_of_thousands_of_nodes_is_proved_optimal():
    model, tree, X, _ = short_inventory(stages=6, paths=15, weights=pc.KNNWeights(k=4))
    optimum = solve_extensive_form(model, tree=tree, x0=X[0, 0])
    policy = train(model, tree, x0=X[0, 0])
    assert policy.status == "converged"
    assert policy.gap <= 1e-6
    assert policy.bound == pytest.approx(optimum, rel=1e-6)
    assert policy.bound_at(X[0, 0]) == pytest.approx(policy.bound, rel=1e-8)
    assert pyo.value(model.stage[0].advance) == policy.decide(0).values["advance"]


def test_without_x0_the_bound_is_the_mean_over_the_starts_and_nothing_is_loaded():
    model, tree, X, _ = short_inventory(paths=6)
    optima = [solve_extensive_form(model, tree=tree, x0=x0) for x0 in X[:, 0]]
    policy = train(model, tree)
    assert policy.bound == pytest.approx(np.mean(optima), rel=1e-6)
    assert [policy.bound_at(x0) for x0 in X[:, 0]] == pytest.approx(optima, rel=1e-5)
    assert model.stage[0].advance.value is None


def test_a_policy_trained_for_one_start_serves_the_others(large):
    model, tree, X, Y = large
    assert train(model, tree, x0=X[0, 0]).simulate(X, Y).mean == pytest.approx(
        train(model, tree).simulate(X, Y).mean, rel=0.01
    )


@pytest.mark.parametrize("weights", [pc.SAAWeights(), pc.KNNWeights(k=4), pc.ForestWeights(n_estimators=5)])
def test_the_sampled_rule_ends_within_its_gap_and_its_bound_covers_the_optimum(weights, monkeypatch):
    model, tree, X, _ = short_inventory(stages=5, paths=8, weights=weights)
    optimum = train(model, tree, x0=X[0, 0]).bound
    tune(monkeypatch, exact_nodes=0)
    policy = train(model, tree, x0=X[0, 0])
    assert optimum * 0.999 <= policy.bound <= optimum * (1 + 1e-6)
    early = [train(model, tree, x0=X[0, 0], iteration_limit=2, seed=seed).history.iloc[-1] for seed in range(10)]
    assert sum(last.bound <= optimum <= last.statistical_bound for last in early) >= 9


def test_the_statistical_bound_is_about_what_the_policy_costs(large):
    policy = train(*large[:2], iteration_limit=3)
    low, high = policy.sample(20_000).interval(0.999)
    assert policy.bound < low
    assert low < policy.history.statistical_bound.iloc[-1] < high + 2 * (high - policy.bound)


def test_each_stopping_option_fires(large):
    model, tree, _, _ = large
    seen = []
    policies = {
        "iteration_limit": train(model, tree, iteration_limit=5),
        "time_limit": train(model, tree, time_limit=1e-9),
        "gap": train(model, tree, gap=0.02),
        "stall": train(*bakery(8), stall=4),
        "stop": train(model, tree, stop=lambda last: seen.append(last) or last.iteration == 3),
    }
    assert [policy.status for policy in policies.values()] == list(policies)
    assert policies["iteration_limit"].history.iteration.tolist() == [1, 2, 3, 4, 5]
    assert len(policies["time_limit"].history) == 1
    assert policies["gap"].gap <= 0.02
    assert policies["stall"].history.bound.iloc[-5:].tolist() == pytest.approx([25.3] * 5)
    assert [last.bound for last in seen] == policies["stop"].history.bound.tolist()
    assert 0 < seen[0].seconds < seen[2].seconds


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "iterations"), [(None, 30), ("highs", 9)])
def test_the_policy_depends_on_the_seed_and_the_iterations_alone(large, solver, iterations, monkeypatch):
    monkeypatch.setattr(dense, "_SECONDS_PER_THREAD", 1e-9)
    model, tree, X, Y = large

    def costs(**options):
        return train(model, tree, solver=solver, **options).simulate(X[:8] + 0.1, {"demand": Y["demand"][:8]}).costs

    alone = costs(threads=1, stop=lambda last: last.iteration == iterations)
    assert np.array_equal(costs(threads=3, iteration_limit=iterations, gap=1e-9), alone)
    assert not np.array_equal(costs(threads=1, iteration_limit=iterations, seed=1), alone)


def test_the_progress_bar_is_silent_off_a_terminal_unless_asked_for(large, capsys):
    train(*large[:2], iteration_limit=1)
    capsys.readouterr()
    train(*large[:2], iteration_limit=10)
    assert capsys.readouterr() == ("", "")
    train(*large[:2], iteration_limit=10, progress=True)
    assert ", gap " in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"iteration_limt": 5}, "did you mean 'iteration_limit'"),
        ({"iteration_limit": 0}, "iteration_limit is 0; give a whole number"),
        ({"time_limit": "1"}, "give a positive number"),
        ({"cuts": ["bender"]}, "one or more of 'benders'"),
        ({"cuts": 3}, "cuts is 3"),
        ({"stop": 3}, "give a function"),
        ({"solver": "nope"}, "unknown to Pyomo"),
        ({"x0": [1, 2]}, "x0"),
        ({"x0": [1, 2, np.nan]}, "x0"),
    ],
)
def test_a_bad_option_is_named(large, options, message):
    with pytest.raises(pc.CovariateError, match=message):
        train(*large[:2], **options)


def test_what_follows_a_rare_and_costly_outcome_is_in_the_bound(monkeypatch):
    """Damage costs nothing when it happens, and only shows in the state that the next stage gets."""

    def stage(b, t):
        b.damage = pc.State(initial=0, bounds=(0, None))
        b.storm = pc.Uncertain(default=0)
        b.repair = pyo.Var(within=pyo.NonNegativeReals)
        b.hit = pyo.Constraint(expr=b.damage.outgoing == b.storm)
        b.mend = pyo.Constraint(expr=b.repair >= b.damage.incoming - 1)
        b.cost = pyo.Objective(expr=1 + 1e6 * b.repair)

    tune(monkeypatch, exact_nodes=0)
    calm = [1 - 1e-6, 1e-6]
    tree = pc.CovariateScenarioTree.from_transitions([{"storm": [0, 2]}] * 3, [[calm], [calm, [1, 0]], [calm, [1, 0]]])
    assert train(staged(stage, 4), tree).bound == pytest.approx(6, rel=1e-3)

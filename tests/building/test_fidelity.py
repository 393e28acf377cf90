"""Training tells when the tree lacks what makes the data costly."""

import re

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from pyomo_covariate.building.fidelity import PastPaths, unchecked
from tests.support.training import staged, train

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
HOURS = 8


def hour(b, t, sense=pyo.minimize):
    """A battery keeps a load under 100. It can bridge a high hour, but not a high day."""
    b.stored, b.load = pc.State(initial=30, bounds=(0, 30)), pc.Uncertain(default=0)
    b.charge, b.above = pc.Decision(bounds=(-30, 10)), pc.Decision(bounds=(0, None))
    b.balance = pyo.Constraint(expr=b.stored.outgoing == b.stored.incoming + b.charge)
    b.limit = pyo.Constraint(expr=b.load + b.charge - b.above <= 100)
    b.cost = pyo.Objective(expr=int(sense) * b.above, sense=sense)


def battery(stages, sense=pyo.minimize):
    return staged(lambda b, t: hour(b, t, sense), stages)


def days(count=80, lasting=1.0):
    """The covariates are the latest load, and three that say nothing."""
    rng = np.random.default_rng(0)
    level, noise = rng.normal(size=(count, 1)), rng.normal(size=(count, HOURS + 1))
    load = 92 + 10 * lasting * level + (10 - 9 * lasting) * noise
    return np.dstack([load[:, :-1], rng.normal(size=(count, HOURS, 3))]), {"load": load[:, 1:]}


def figures(said):
    return [float(each) for each in re.search(r"averages (\S+) on .* but (\S+) on", str(said[0].message)).groups()]


@pytest.mark.parametrize("sense, x0", [(pyo.minimize, None), (pyo.maximize, None), (pyo.minimize, [95, 0, 0, 0])])
def test_a_tree_that_breaks_up_high_days_is_told(sense, x0):
    X, Y = days()
    tree = pc.CovariateScenarioTree(pc.KNNWeights()).fit(X, Y)
    with pytest.warns(pc.CovariateWarning, match="not like the data.* own training paths.* forecast=True") as said:
        policy = train(battery(HOURS + 1, sense), tree, x0=x0, iteration_limit=10)
    in_data, on_tree = figures(said)
    assert in_data == pytest.approx(policy.simulate(X, Y).mean, rel=1e-4)
    assert 0 <= on_tree / in_data < 0.5


def test_the_remedy_brings_the_bound_to_the_cost_in_the_data():
    X, Y = days()
    tree = pc.CovariateScenarioTree(pc.KNNWeights(), forecast=True).fit(X, Y)
    policy = train(battery(HOURS + 1), tree, iteration_limit=15)
    assert policy.bound == pytest.approx(policy.simulate(X, Y).mean, rel=0.25)


@pytest.mark.parametrize("options", [{}, {"iteration_limit": 1}, {"risk": pc.CVaR(0.5), "iteration_limit": 5}])
def test_independent_hours_are_like_their_tree_however_far_training_got(options):
    train(battery(HOURS + 1), pc.CovariateScenarioTree(pc.SAAWeights()).fit(*days(40, lasting=0)), **options)


def test_a_cycle_is_told_of_long_spells_and_not_of_the_same_values_shuffled():
    rng = np.random.default_rng(0)
    load = np.repeat(rng.normal(94, 10, 40), 20).round()

    def trained(values):
        tree = pc.CovariateScenarioTree(pc.SAAWeights()).fit_series(None, {"load": values}, period=2)
        return train(battery(2), tree, discount=0.9, iteration_limit=10)

    with pytest.warns(pc.CovariateWarning, match="not like the data.* stretches of 17 training rows"):
        trained(load)
    trained(rng.permutation(load))


def test_stretches_follow_the_rows_of_a_series_and_stop_at_its_gaps():
    dates = pd.date_range("2024-01-03", periods=300)
    table = pd.DataFrame({"date": dates, "load": np.arange(300.0)}).drop([50, 120, 121])
    with pytest.warns(pc.CovariateWarning):
        X, Y = pc.read_series(table, time="date", uncertain="load", incomplete="drop")
    model = pyo.ConcreteModel()
    model.stage = pc.Stage(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"], rule=lambda b, t: hour(b, t))
    tree = pc.CovariateScenarioTree(pc.SAAWeights()).fit_series(X, Y, period=7)
    with unchecked():
        problem = train(model, tree, discount=0.9, iteration_limit=1)._problem
    paths = PastPaths(problem, problem.chain)
    loads = np.hstack([problem.y[step % 7][own] for step, own in enumerate([paths._nodes, *paths._samples])])
    assert len(loads) > 15 and (np.diff(loads) == 1).all()
    assert set(dates[loads[:, 0].astype(int)].day_name()) == {"Monday"}


def test_a_comparison_on_held_out_paths_does_without_the_check():
    table = pc.cross_validate(battery(HOURS + 1), *days(), {"SAA": pc.SAAWeights()}, cv=2, gap=10)
    assert table.loc["SAA", "mean"] > 0


def test_a_large_fixed_cost_does_not_hide_the_gap():
    def with_rent(b, t):
        hour(b, t)
        b.cost.expr += 12  # the gap is then about 4% of the cost

    with pytest.warns(pc.CovariateWarning, match="not like the data"):
        train(staged(with_rent, HOURS + 1), pc.CovariateScenarioTree(pc.KNNWeights()).fit(*days()), iteration_limit=10)

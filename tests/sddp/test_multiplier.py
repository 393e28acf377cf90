import copy
import itertools

import lot_sizing
import numpy as np
import pytest

import pyomo_covariate as pc
from pyomo_covariate.core import workers
from pyomo_covariate.sddp import evaluation, training
from tests.support.extensive_forms import solve_extensive_form
from tests.support.training import staged, train, tune


def short_lot_sizing(stages, paths, k):
    X, Y = lot_sizing.generate_paths(paths, seed=1)
    tree = pc.CovariateScenarioTree(pc.KNNWeights(k=k)).fit(
        X[:, : stages - 1], {"demand": Y["demand"][:, : stages - 1]}
    )
    return staged(lot_sizing.period, stages), tree, X[0, 0]


def test_an_open_gap_ends_with_a_cheaper_policy_than_the_cuts_alone_give(monkeypatch):
    model, tree, x0 = short_lot_sizing(7, 40, 8)
    policy = train(model, tree, x0=x0, cuts="benders")
    tune(monkeypatch, searches_multiplier=False)
    plain = train(model, tree, x0=x0, cuts="benders")
    assert policy.status == "gap_open"
    assert policy.bound == plain.bound
    assert policy.bound_at(x0) == plain.bound_at(x0)
    assert policy.sample(500).mean < 0.97 * plain.sample(500).mean
    assert np.array_equal(copy.deepcopy(policy).sample(20).costs, policy.sample(20).costs)


def test_on_a_small_tree_the_gap_is_that_of_the_final_policy_and_holds_the_optimum():
    model, tree, x0 = short_lot_sizing(3, 12, 4)
    policy = train(model, tree, x0=x0, cuts="benders")
    low, high = policy.sample(20_000).interval(0.999)
    value = policy.bound * (1 + policy.gap)
    assert low < value < high
    assert policy.bound < solve_extensive_form(model, tree=tree, x0=x0) <= value + 1e-6
    first = policy.decide(0)
    assert first.cost == pytest.approx(5 * first.values["advance"])


@pytest.mark.parametrize(
    "option",
    [{"iteration_limit": 8}, {"stop": lambda last: last.iteration == 8}, {"time_limit": 4}],
    ids=lambda option: next(iter(option)),
)
def test_other_stops_make_up_for_the_open_gap_too(option, monkeypatch):
    ticks = itertools.count()
    for module in (workers, training, evaluation):  # a clock that counts its readings
        monkeypatch.setattr(module, "clock", lambda: next(ticks) / 100)
    monkeypatch.setattr("pyomo_covariate.building.sddp.clock", training.clock)
    model, tree, x0 = short_lot_sizing(7, 40, 8)
    policy = train(model, tree, x0=x0, cuts="benders", **option)
    assert policy.status in option
    assert training.clock() < option.get("time_limit", np.inf) + 0.1
    tune(monkeypatch, searches_multiplier=False)
    plain = train(model, tree, x0=x0, cuts="benders", iteration_limit=len(policy.history))
    assert policy.sample(500).mean < 0.97 * plain.sample(500).mean

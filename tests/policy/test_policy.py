import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import pyomo_covariate as pc
from tests.support.extensive_forms import solve_extensive_form
from tests.support.small_models import bakery, short_inventory
from tests.support.training import independent, staged, train


@pytest.mark.parametrize("static", [False, True])
def test_simulate_is_decide_stage_by_stage(static):
    model, tree, *_ = short_inventory(static=static)
    policy, (*_, X, Y) = train(model, tree), short_inventory(paths=5, seed=1)
    simulation = policy.simulate(X, Y)
    frame = simulation.to_frame().set_index(["path", "stage"])
    assert list(frame) == ["cost", "demand", "stock", "arriving", "ordered", "advance", "rush"]
    for path in range(5):
        decisions = [policy.decide(0, x=X[path, 0])]
        for t in (1, 2, 3):
            x, y = X[path, t] if t < 3 else None, {"demand": Y["demand"][path, t - 1]}
            decisions.append(policy.decide(t, x=x, y=y, state=decisions[-1].state))
        assert np.cumsum([decision.cost for decision in decisions])[-1] == simulation.costs[path]  # added in order
        assert [decision.values["advance"] for decision in decisions] == frame.advance[path].tolist()
        assert decisions[-1].cost_to_go == 0
    assert simulation.interval(0.9) == pytest.approx(
        stats.t.interval(0.9, 4, simulation.mean, stats.sem(simulation.costs))
    )


def test_an_unseen_start_gets_its_own_weights_and_a_valid_bound():
    model, tree, X, _ = short_inventory(paths=20, weights=pc.KNNWeights(k=4))
    policy = train(model, tree)
    for x0 in (X[:4, 0] + X[4:8, 0]) / 2:
        optimum = solve_extensive_form(model, tree=tree, x0=x0)
        assert 0.98 * optimum <= policy.bound_at(x0) <= optimum * (1 + 1e-9)


def test_samples_from_the_tree_average_the_optimum_and_repeat():
    policy = train(*bakery(8, sense=pyo.maximize))
    low, high = policy.sample(4000).interval(0.999)
    assert low < -25.3 < high
    assert np.array_equal(policy.sample(9, seed=3).costs, policy.sample(9, seed=3).costs)
    assert "maximising" in repr(policy)
    assert "-25.3" in repr(policy)


def test_later_changes_to_the_model_or_the_tree_do_not_reach_the_policy():
    model, tree, X, Y = short_inventory()
    policy = train(model, tree)
    before = policy.simulate(X, Y).costs
    model.stage[1].cost.expr *= 2
    tree.fit(-X, {"demand": 3 * Y["demand"]})
    assert np.array_equal(policy.simulate(X, Y).costs, before)


def reservoir(sense, integer=False):
    """Water saves fuel at 2 in stage 0, and at 7 with probability 0.5 in stage 1, for the first 10 units."""

    def stage(b, t):
        b.water = pc.State(["upper"], initial=6, bounds=(0, 50))
        b.load = pc.Uncertain(default=3)
        b.release = pyo.Var(within=pyo.NonNegativeReals)
        b.fuel = pyo.Var(within=pyo.NonNegativeReals)
        b.idle = pyo.Var(within=pyo.Binary if integer else pyo.UnitInterval)
        b.balance = pyo.Constraint(expr=b.water["upper"].outgoing == b.water["upper"].incoming - b.release)
        b.supply = pyo.Constraint([0], rule=lambda b, _: 1000 * (b.release + b.fuel) >= 1000 * b.load)
        b.cost = pyo.Objective(expr=int(sense) * ((2, 7)[t] * b.fuel + b.idle), sense=sense)

    return train(staged(stage, 2), independent("load", [0, 10]))


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_marginal_values_and_duals_are_in_the_users_sign_and_units(sense, integer):
    policy = reservoir(sense, integer)
    assert policy.marginal_values(0, None, {"water": {"upper": 5}}) == pytest.approx(
        {"water[upper]": -3.5 * int(sense)}
    )
    assert policy.marginal_values(1, None, {"water[upper]": 5}) == {"water[upper]": 0}
    duals = policy.simulate(None, {"load": [[10], [1]]}, duals=["supply"]).to_frame()["dual(supply[0])"]
    assert duals.tolist() == pytest.approx(int(sense) * np.array([2, 7, 2, 0]) / 1000)


def test_labelled_values_go_by_their_labels():
    def stage(b, t):
        b.need = pc.Uncertain(["north", "south"], default=0)
        b.make = pyo.Var(bounds=(b.need["north"] + 10 * b.need["south"], None))
        b.cost = pyo.Objective(expr=b.make)

    policy = train(staged(stage, 2), independent("need", [[1, 2]]))
    for need in ([3, 4], {"south": 4, "north": 3}, pd.Series({"south": 4, "north": 3}), pd.Series([3, 4])):
        assert policy.decide(1, y={"need": need}, state={}).cost == 43


def test_far_covariates_warn_once():
    model, tree, *_ = short_inventory()
    policy = train(model, tree)
    with pytest.warns(pc.CovariateWarning, match="far outside"):
        policy.decide(0, x=[500, 0, 0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert policy.decide(0, x=[900, 0, 0]).values["advance"] >= 0


STATE = {"stock": 0, "arriving": 0, "ordered": 0}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.decide(4), "from 0 to 3"),
        (lambda p: p.decide(-1), "from 0 to 3"),
        (lambda p: p.decide(0), "give them as x0 or x"),
        (lambda p: p.decide(1, x=[0, 0, 0], state=STATE), "'demand' has no value"),
        (lambda p: p.decide(1, x=[0, 0, 0], y={"Demand": 1}, state=STATE), "y has 'Demand'"),
        (lambda p: p.decide(1, x=[0, 0, 0], y={"demand": [1, 2]}, state=STATE), "has 2 values"),
        (lambda p: p.decide(1, x=[0, 0, 0], y={"demand": np.nan}, state=STATE), "finite"),
        (lambda p: p.decide(1, x=[0, 0, 0], y={"demand": 1}), "state is None"),
        (lambda p: p.decide(1, x=[0, 0, 0], y={"demand": 1}, state={"stock": 0}), "lacks 'arriving'"),
        (lambda p: p.decide(1, x=[0, 0, 0], y={"demand": 1}, state=STATE | {"x": 1}), "has 'x'"),
        (lambda p: p.sample(0), "n is 0"),
        (lambda p: p.sample(2, duals=["balanse"]), "'balance'"),
        (lambda p: p.sample(2, on_infeasible="skip"), "'raise' or 'record'"),
        (lambda p: p.sample(2).interval(95), "between 0 and 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(pc.DataError, match=message):
        call(train(*short_inventory()[:2], iteration_limit=1))

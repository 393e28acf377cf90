import warnings

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from pyomo_covariate.solvers.base import FAILED, EngineResult
from pyomo_covariate.solvers.highs import HighsEngine
from tests.support.extensive_forms import solve_extensive_form
from tests.support.small_models import bakery, short_inventory
from tests.support.training import independent, staged, train

both_solvers = pytest.mark.parametrize("solver", [None, "highs"])


@both_solvers
@pytest.mark.parametrize("price", [1e-5, 1, 1e6])
@pytest.mark.parametrize("quantity", [1e-5, 1, 1e7])
def test_a_model_without_complete_recourse_trains_in_any_units(price, quantity, solver):
    with warnings.catch_warnings():
        warnings.simplefilter("error", pc.CovariateWarning)
        policy = train(*bakery(8, price, quantity), solver=solver)
    assert policy.status == "converged"
    assert policy.bound == pytest.approx(25.3 * price * quantity, rel=1e-6)
    assert np.isfinite(policy.sample(50).costs).all()


@both_solvers
def test_an_infeasible_model_names_its_cause(solver):
    model, tree = bakery(5)
    with pytest.raises(pc.InfeasibleError) as raised:
        train(model, tree, solver=solver)
    for part in (
        "stage 3, sample 1 (need = 15)",
        "stock = 2",
        "'oven'",
        "'balance'",
        "lower bound of 'stock.outgoing'",
    ):
        assert part in str(raised.value)
    assert model.stage[0].bake.value is None


def test_a_sample_that_no_state_can_serve_is_named():
    def stage(b, t):
        b.s = pc.State(initial=0, bounds=(0, 1))
        b.need = pc.Uncertain(default=0)
        b.make = pyo.Var(bounds=(0, 3))
        b.serve = pyo.Constraint(expr=b.make >= b.need)

    with pytest.raises(
        pc.InfeasibleError, match=r"stage 2, sample 2 \(need = 4\).*'serve' and the upper bound of 'make'"
    ):
        train(staged(stage, 3), independent("need", [1, 2], [1, 2, 4]))


def test_an_unseen_path_can_be_infeasible():
    policy, paths = train(*bakery(8)), {"need": [[1, 2, 3], [1, 2, 99], [4, 30, 3]]}
    with pytest.raises(pc.InfeasibleError, match=r"path 2, stage 2 \(need = 30\).*'oven'"):
        policy.simulate(None, paths)
    recorded = policy.simulate(None, paths, on_infeasible="record")
    assert np.isfinite(recorded.costs[0])
    assert recorded.costs[1:].tolist() == [np.inf, np.inf]
    assert "2 infeasible" in repr(recorded)
    with pytest.raises(pc.InfeasibleError, match="a later stage can be infeasible"):
        policy.decide(2, y={"need": 9}, state={"stock": 2})


def trader(limit=None, salvage=0.0):
    """Revenue has no bound from the variables' own, and the first cuts say to buy without end."""

    def stage(b, t):
        b.stock = pc.State(initial=0, bounds=(0, limit))
        b.demand = pc.Uncertain(default=0)
        b.buy = pyo.Var(within=pyo.NonNegativeReals)
        b.sell = pyo.Var(within=pyo.NonNegativeReals)
        b.market = pyo.Constraint(expr=b.sell <= b.demand)
        b.on_hand = pyo.Constraint(expr=b.sell <= b.stock.incoming)
        b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.buy - b.sell)
        left = salvage * b.stock.incoming if t == 3 else 0
        b.profit = pyo.Objective(expr=9 * b.sell - (2 + t) * b.buy + left, sense=pyo.maximize)

    return staged(stage, 4)


@both_solvers
@pytest.mark.parametrize("weights", [pc.SAAWeights(), pc.KNNWeights(k=3)])
def test_no_stand_in_for_a_bound_is_ever_reported(weights, solver):
    _, tree, X, Y = short_inventory(paths=6, weights=weights)
    optimum = solve_extensive_form(trader(), tree=tree, x0=X[0, 0])
    policy = train(trader(), tree, x0=X[0, 0], solver=solver)
    assert policy.bound == pytest.approx(optimum, rel=1e-6)
    assert (policy.history.bound >= optimum * (1 - 1e-9)).all()
    assert np.isfinite(policy.simulate(X + 0.3, Y).costs).all()


@both_solvers
def test_an_unbounded_model_names_the_variable(solver):
    tree = short_inventory(paths=4)[1]
    with pytest.raises(pc.ModelError, match=r"stage 0.*unbounded.*'buy'"):
        train(trader(salvage=2.5), tree, solver=solver)
    model = trader(limit=100)
    model.stage[2].gift = pyo.Var()
    model.stage[2].profit.expr += model.stage[2].gift
    with pytest.raises(pc.ModelError, match=r"stage 2, sample 0.*unbounded.*along 'gift'\."):
        train(model, tree, solver=solver)


def test_a_given_bound_is_used_and_a_wrong_one_is_caught():
    _, tree, X, _ = short_inventory(paths=6)
    optimum = solve_extensive_form(trader(), tree=tree, x0=X[0, 0])
    assert train(trader(), tree, x0=X[0, 0], bound=1e5).bound == pytest.approx(optimum, rel=1e-6)
    with pytest.warns(pc.CovariateWarning, match="reaches bound=50"):
        train(trader(), tree, x0=X[0, 0], bound=50)
    with pytest.raises(pc.ModelError, match="does not bound"):
        train(*bakery(8), bound=100)


def test_a_range_too_wide_for_any_units_warns_once():
    model, tree = bakery(8)
    for b in model.stage.values():
        b.also = pyo.Constraint(expr=b.bake + b.stock.outgoing <= 99)
        b.odd = pyo.Constraint(expr=1e-22 * b.bake + b.stock.outgoing <= 50)
    with pytest.warns(pc.CovariateWarning, match="'bake' in 'odd'") as caught:
        assert train(model, tree).bound == pytest.approx(25.3)
    assert len(caught) == 1


def test_a_failed_solve_is_retried_before_any_error(monkeypatch):
    run_once, calls = HighsEngine._run_once, []

    def flaky(self):
        calls.append(None)
        return EngineResult(FAILED) if len(calls) % 3 else run_once(self)

    monkeypatch.setattr(HighsEngine, "_run_once", flaky)
    assert train(*bakery(8), solver="highs", threads=1).bound == pytest.approx(25.3)
    monkeypatch.setattr(HighsEngine, "_run_once", lambda self: EngineResult(FAILED))
    with pytest.raises(pc.ModelError, match=r"stage 0: the solver found no answer"):
        train(*bakery(8), solver="highs")


def test_stages_with_no_state_or_no_uncertain_value_train():
    def stage(b, t):
        b.make = pyo.Var(bounds=(1, None))
        b.cost = pyo.Objective(expr=b.make)
        if t == 2:
            b.need = pc.Uncertain()
            b.serve = pyo.Constraint(expr=b.make >= b.need)

    tree = pc.CovariateScenarioTree.from_transitions(
        [{}, {"need": [2, 6]}], [[[0.5, 0.25, 0.25]], [[1, 0], [0, 1], [0, 1]]]
    )
    policy = train(staged(stage, 3), tree)
    assert policy.bound == pytest.approx(6)
    assert set(policy.sample(40).costs) == {4, 8}


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("seed", range(3))
def test_a_convex_quadratic_objective_equals_the_extensive_form(sense, seed):
    def stage(b, t):
        b.stock = pc.State(initial=5)
        b.demand = pc.Uncertain(default=0)
        b.make = pc.Decision(bounds=(0, 70))
        b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.make - b.demand)
        cost = 2 * b.make + (0.01 + b.demand / 1e3) * b.make**2 + 0.2 * (b.stock.outgoing - 0.5 * b.stock.incoming) ** 2
        b.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)

    _, tree, X, _ = short_inventory(paths=6, seed=seed)
    policy = train(staged(stage, 4), tree, x0=X[0, 0])
    assert policy.status == "converged"
    assert policy.bound == pytest.approx(solve_extensive_form(staged(stage, 4), tree=tree, x0=X[0, 0]), rel=3e-6)


def test_a_state_that_is_tied_to_nothing_warns():
    model, tree = bakery(8)
    model.stage[1].balance.set_value(model.stage[1].stock.incoming + model.stage[1].bake >= model.stage[1].need)
    model.stage[1].cost.expr = model.stage[1].bake
    with pytest.warns(pc.CovariateWarning, match=r"stage 1: 'stock\.outgoing' is in no constraint"):
        train(model, tree)


def test_a_state_without_its_end_is_named():
    with pytest.raises(pc.ModelError, match=r"stage\[0\]\.stock.*\.incoming"):
        bakery(8)[0].stage[0].stock + 1


def test_training_leaves_highs_free_to_run_on_any_number_of_threads():
    model, tree = bakery(8)
    for threads in (1, 3):
        policy = train(model, tree, solver="highs")
        policy.decide(0)
        policy.bound_at(None)
        ef = pyo.TransformationFactory("covariate.extensive_form").create_using(model, tree=tree)
        pyo.SolverFactory("highs").solve(ef, options={"threads": threads})
        assert pyo.value(ef.objective) == pytest.approx(25.3)


def test_a_ray_of_no_cost_stays_on_the_kernel():
    """A higher peak costs now just what it saves later, and nothing bounds the cost-to-go."""

    def stage(b, t):
        b.peak, b.need = pc.State(initial=0, bounds=(0, None)), pc.Uncertain(default=0)
        b.buy, b.sell = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
        b.covers = pyo.Constraint(expr=b.peak.outgoing >= b.need)
        b.rises = pyo.Constraint(expr=b.peak.outgoing >= b.peak.incoming)
        b.trade = pyo.Constraint(expr=b.buy - b.sell == b.need)
        b.cost = pyo.Objective(expr=b.peak.outgoing - b.peak.incoming + 2 * (b.buy - b.sell))

    needs = np.random.default_rng(0).uniform(1, 2, (3, 12))
    policy = train(staged(stage, 4), independent("need", *needs))
    peaks = np.maximum.reduce(np.meshgrid(*needs))
    assert policy.bound == pytest.approx(peaks.mean() + 2 * needs.mean(axis=1).sum())
    statistics = policy._rule.approximation.statistics
    assert statistics.fell_back < 0.02 * statistics.on_kernel

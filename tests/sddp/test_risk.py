import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar

import pyomo_covariate as pc
from tests.cuts.test_reweighting import by_definition
from tests.support.extensive_forms import solve_extensive_form
from tests.support.small_models import bakery, short_inventory
from tests.support.training import staged, train


@pytest.mark.parametrize("weights", [pc.SAAWeights(), pc.KNNWeights(k=3)])
@pytest.mark.parametrize("risk", [pc.CVaR(0.4, 0.6), pc.WorstCase(), [pc.WorstCase(), pc.Expectation(), pc.CVaR(0.5)]])
def test_nested_risk_equals_the_extensive_form(weights, risk):
    model, tree, X, _ = short_inventory(paths=6, weights=weights)
    policy = train(model, tree, x0=X[0, 0], risk=risk)
    assert policy.status == "converged"
    assert policy.bound == pytest.approx(solve_extensive_form(model, tree=tree, x0=X[0, 0], risk=risk), rel=2e-6)


def test_the_worst_case_of_a_reward_is_the_lowest():
    model, tree = bakery(8, sense=pyo.maximize)
    assert train(model, tree, risk=pc.WorstCase()).bound == pytest.approx(-(28 + 0.3 * (4 + 8 + 7)))


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("weights", [pc.SAAWeights(), pc.KNNWeights(k=5)])
@pytest.mark.parametrize("risk", [pc.CVaR(0.3), pc.Entropic(0.02), pc.ChiSquared(0.5), pc.Wasserstein(4)], ids=repr)
def test_a_newsvendor_equals_a_direct_solve_for_seen_and_unseen_covariates(risk, weights, sense):
    def stage(b, t):
        b.stock = pc.State(initial=0, bounds=(0, 200))
        b.demand = pc.Uncertain(default=0)
        b.short = pyo.Var(within=pyo.NonNegativeReals)
        b.serve = pyo.Constraint(expr=b.short >= b.demand - b.stock.incoming)
        cost = 7 * b.short + 2 * (b.stock.incoming - b.demand) if t else b.stock.outgoing
        b.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)

    _, tree, X, Y = short_inventory(stages=2, paths=10, weights=weights)
    policy = train(staged(stage, 2), tree, risk=risk)
    for x, is_seen in ((X[3, 0], True), (X[:4, 0].mean(axis=0), False)):
        shares = tree.weights(0, x)
        demand = Y["demand"][shares > 0]

        def total(stock, demand=demand, shares=shares):
            costs = (7 * np.maximum(demand - stock, 0) + 2 * (stock - demand))[:, 0]
            return stock + by_definition(risk, shares[shares > 0], costs, demand)

        optimum = minimize_scalar(total, bounds=(0, 200), options={"xatol": 1e-8}).fun
        decision = policy.decide(0, x)
        promised = int(sense) * (decision.cost + decision.cost_to_go)
        assert promised <= optimum + 1e-5
        assert total(decision.state["stock"]) == pytest.approx(optimum, rel=1e-4 if is_seen else 0.05)
        assert promised == pytest.approx(optimum, rel=1e-4 if is_seen else 0.05)


def test_a_large_tree_under_risk_stops_near_its_limit_and_claims_no_statistical_bound():
    model, tree, X, _ = short_inventory(stages=8, paths=20, weights=pc.KNNWeights(k=6))
    options = {"x0": X[0, 0], "risk": pc.CVaR(0.3, 0.5)}
    policy, longer = train(model, tree, **options), train(model, tree, stall=100, iteration_limit=400, **options)
    assert policy.bound == pytest.approx(longer.bound, rel=1e-3)
    assert policy.gap is None
    assert policy.history.statistical_bound.isna().all()


def test_an_empty_tail_is_the_worst_case():
    model, tree = bakery(8)
    worst = 28 + 0.3 * (4 + 8 + 7)
    assert train(model, tree, risk=pc.CVaR(0)).bound == pytest.approx(worst)
    assert solve_extensive_form(model, tree=tree, risk=pc.CVaR(0)) == pytest.approx(worst)
    assert train(model, tree, risk=pc.CVaR(0, weight=0)).bound == pytest.approx(train(model, tree).bound)


def test_a_tail_like_a_confidence_level_warns_unless_it_is_named(tmp_path):
    with pytest.warns(pc.CovariateWarning, match=r"not a confidence level.*write CVaR\(0\.05\)") as caught:
        measure = pc.CVaR(0.95)
    assert caught[0].filename == __file__
    model, tree = bakery(8)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert pc.CVaR(tail=0.95) == measure != pc.CVaR(1)
        train(model, tree, risk=measure).save(tmp_path / "mild.policy")
        assert "tail=0.95" in str(pc.Policy.load(tmp_path / "mild.policy", model))


def test_bad_risk_options_are_refused():
    model, tree = bakery(8)
    with pytest.raises(pc.ModelError, match="does not bound a risk-adjusted"):
        train(model, tree, risk=pc.CVaR(0.5), gap=0.01)
    with pytest.raises(pc.ModelError, match="lists 2 measures; give one, or 3"):
        train(model, tree, risk=[pc.WorstCase()] * 2)
    with pytest.raises(pc.ModelError, match="give a risk measure"):
        train(model, tree, risk=pc.WorstCase)


def test_a_large_tree_under_risk_says_that_no_gap_was_proven(tmp_path):
    model, tree, X, _ = short_inventory(stages=7, paths=12, weights=pc.KNNWeights(k=6))
    policy = train(model, tree, x0=X[0, 0], risk=pc.CVaR(0.5, 0.25))
    policy.save(tmp_path / "averse.policy")
    for text in (str(policy), str(pc.Policy.load(tmp_path / "averse.policy", model))):
        assert "CVaR(tail=0.5, weight=0.25)" in text
        assert "no gap was proven" in text
        assert "status: converged," not in text


def test_a_small_tree_under_risk_names_each_measure_and_its_gap():
    text = str(train(*bakery(8), risk=[pc.WorstCase(), pc.Expectation(), pc.WorstCase()]))
    assert "WorstCase() over stage 1, 3; Expectation() over stage 2" in text
    assert "exact value on the whole tree" in text
    assert "risk" not in str(train(*bakery(8)))

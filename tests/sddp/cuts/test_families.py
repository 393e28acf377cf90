import numpy as np
import pytest

import pyomo_covariate as pc
from pyomo_covariate.sddp.cuts import lagrangian
from pyomo_covariate.solvers import highs
from tests.support.extensive_forms import solve_extensive_form
from tests.support.switching import Switching

FAMILIES = "benders", "strengthened", "lagrangian", "integer"


def assert_valid_cuts(case, policy):
    """No cut is over the true cost-to-go at any state, and no feasibility cut rules out a feasible state."""
    approximation, values = policy._rule.approximation, case.brute_force()[1]
    for t in range(case.horizon):
        truth = values[t].mean(axis=0, keepdims=True) if approximation.is_single_cut[t] else values[t]
        optimality, feasibility = approximation.export_cuts(t)
        assert len(optimality.samples)
        assert (
            optimality.intercepts[:, None] + optimality.slopes @ case.states.T <= truth[optimality.samples] + 1e-6
        ).all()
        violations = feasibility.intercepts[:, None] + feasibility.slopes @ case.states.T
        assert (violations[np.isfinite(truth[feasibility.samples])] <= 1e-6).all()


@pytest.mark.parametrize("seed", range(4))
def test_exact_families_reach_the_optimum_where_the_relaxation_is_not_tight(seed):
    case = Switching(seed, saa=seed % 2 == 1, sign=1 if seed < 2 else -1)
    optimum = solve_extensive_form(case.model(), tree=case.tree, x0=case.x0)
    assert optimum == pytest.approx(case.brute_force()[0])
    assert case.sign * (optimum - case.train(relaxed=True).bound) > 0.01 * abs(optimum)
    for cuts in ("lagrangian", "integer", None):
        policy = case.train(cuts=cuts)
        assert (policy.status, policy.bound) == ("converged", pytest.approx(optimum, rel=1e-6))
        assert_valid_cuts(case, policy)


@pytest.mark.slow
@pytest.mark.parametrize("cuts", ["lagrangian", "integer"])
def test_exact_families_reach_the_optimum_on_highs(cuts):
    case = Switching(4, machines=2, horizon=2)
    assert case.train(relaxed=True).bound < 0.99 * case.brute_force()[0]
    policy = case.train(cuts=cuts, solver="highs")
    assert (policy.status, policy.bound) == ("converged", pytest.approx(case.brute_force()[0], rel=1e-6))
    assert_valid_cuts(case, policy)


@pytest.mark.parametrize("saa", [False, True])
@pytest.mark.parametrize("cuts", FAMILIES[:3])
def test_cuts_are_valid_for_general_integer_states(cuts, saa):
    case = Switching(5, saa=saa, machines=2, most=3)
    assert_valid_cuts(case, case.train(cuts=cuts, iteration_limit=6))


@pytest.mark.parametrize("cuts", FAMILIES)
def test_cuts_are_valid_when_the_mip_and_the_dual_stop_early(cuts, monkeypatch):
    monkeypatch.setattr(lagrangian, "_MOST_STEPS", 2)
    for option, value in {"mip_rel_gap": 0.9, "presolve": "off", "mip_max_improving_sols": 1}.items():
        monkeypatch.setitem(highs._MIP_OPTIONS, option, value)
    gaps, run_once = [], highs.HighsEngine._run_once

    def recorded(engine):
        run = run_once(engine)
        gaps.append(run.objective - run.bound)
        return run

    monkeypatch.setattr(highs.HighsEngine, "_run_once", recorded)
    case = Switching(6, machines=4)
    assert_valid_cuts(case, case.train(cuts=cuts, solver="highs", iteration_limit=2))
    assert np.nanmax(gaps) > 0.01


@pytest.mark.parametrize("cuts", ["lagrangian", "integer", None])
@pytest.mark.parametrize("seed", range(3))
def test_binary_states_need_no_recourse(seed, cuts):
    case = Switching(seed, saa=seed == 1, recourse=False)
    optimum, values = case.brute_force()
    assert any(np.isinf(each).any() for each in values.values())
    policy = case.train(cuts=cuts)
    assert (policy.status, policy.bound) == ("converged", pytest.approx(optimum, rel=1e-6))
    assert_valid_cuts(case, policy)


@pytest.mark.parametrize("saa", [False, True])
@pytest.mark.parametrize("cuts", ["lagrangian", "integer"])
def test_risk_measures_reach_their_optimum(cuts, saa):
    case = Switching(7, saa=saa, sign=-1 if saa else 1, horizon=2)
    assert case.train(cuts=cuts, risk=pc.WorstCase()).bound == pytest.approx(case.brute_force(worst=True)[0])
    risk = pc.CVaR(0.6, weight=0.5)
    optimum = solve_extensive_form(case.model(), tree=case.tree, x0=case.x0, risk=risk)
    assert case.train(cuts=cuts, risk=risk).bound == pytest.approx(optimum)


def test_integer_cuts_refuse_other_states():
    with pytest.raises(pc.ModelError, match="need all states to be binary"):
        Switching(0, most=2).train(cuts="integer")

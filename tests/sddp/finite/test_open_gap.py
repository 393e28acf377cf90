import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from tests.support.extensive_forms import solve_extensive_form
from tests.support.switching import Switching
from tests.support.training import staged, train


def assert_gap_is_reported(policy, optimum, sign=1):
    assert policy.status == "gap_open"
    assert policy.gap * abs(policy.bound) >= sign * (optimum - policy.bound) - 1e-6 > 1e-3
    assert "NOT converged" in repr(policy)
    assert f"gap: {100 * policy.gap:.2g}%" in repr(policy)


@pytest.mark.parametrize("options", [{"cuts": "benders"}, {"cuts": "strengthened", "gap": 1e-4}])
@pytest.mark.parametrize("sign", [1, -1])
def test_weak_cuts_say_that_the_gap_is_open(sign, options):
    case = Switching(2, sign=sign)
    assert_gap_is_reported(case.train(**options), case.brute_force()[0], sign)


def test_only_cells_close_the_gap_of_a_continuous_state():
    def period(b, t):
        b.stock = pc.State(initial=0, bounds=(0, 10))
        b.demand = pc.Uncertain(default=0)
        b.advance = pc.Decision(bounds=(0, 2))
        b.lots = pc.Decision(within=pyo.Integers, bounds=(0, 2))
        b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.advance + 4 * b.lots - b.demand)
        b.cost = pyo.Objective(expr=b.advance + 9 * b.lots + b.stock.outgoing)

    m = staged(period, 4)
    tree = pc.CovariateScenarioTree(pc.SAAWeights()).fit(
        None, {"demand": np.random.default_rng(0).uniform(0, 8, (3, 3))}
    )
    optimum = solve_extensive_form(m, tree=tree)
    assert_gap_is_reported(train(m, tree, cuts="lagrangian"), optimum)
    assert train(m, tree).bound == pytest.approx(optimum, rel=1e-5)


def test_an_infeasible_policy_is_not_called_converged():
    policy = Switching(0, recourse=False).train(cuts="benders")
    assert (policy.status, policy.gap) == ("gap_open", np.inf)

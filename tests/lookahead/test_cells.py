import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from tests.support.saved import DATA
from tests.support.setups import SHOP


def test_a_short_plan_ends_in_a_cost_to_go_that_is_not_convex(monkeypatch):
    (model, tree), best = SHOP.cycle(), SHOP.backed_up(SHOP.costs_to_go(300, 0.9))[1, :, 0]
    end = pc.Policy.load(DATA / "cells_v4.policy", model)
    lookahead = pyo.TransformationFactory("covariate.lookahead")
    policy = lookahead.apply_to(model, tree=tree, discount=0.9, horizon=1, end_value=end)

    def totals():
        decisions = [policy.decide(0, x=1, y={"demand": SHOP.demands[1]}, state={"stock": s}) for s in (0, 10)]
        return [decision.cost + decision.cost_to_go for decision in decisions]

    exact = totals()
    assert exact == pytest.approx(best[::10], rel=0.003)
    monkeypatch.setattr("pyomo_covariate.lookahead.tree_program._MOST_STAGES_TO_CELLS", 0)
    assert sum(totals()) < 0.99 * sum(exact)  # the convex envelope promises too much

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from tests.support.extensive_forms import solve_extensive_form
from tests.support.switching import Switching
from tests.support.training import staged, train


def tank(precision=None, bounds=(-1, 2.2), within=pyo.Reals, sign=1):
    """With a precision, the model states the grid itself."""

    def period(b, t):
        b.stock = pc.State(initial=0.3, bounds=bounds, within=within)
        b.demand = pc.Uncertain(default=0.4)
        b.made = pc.Decision(bounds=(0, None))
        b.bought = pc.Decision(bounds=(0, None))
        b.setup = pc.Decision(within=pyo.Binary)
        b.balance = pyo.Constraint(expr=b.stock.outgoing <= b.stock.incoming + b.made + b.bought - b.demand)
        b.capacity = pyo.Constraint(expr=b.made <= 4 * b.setup)
        cost = b.made + 4 * b.bought + 3 * b.setup + 0.3 * b.stock.outgoing
        b.cost = pyo.Objective(expr=sign * cost, sense=pyo.minimize if sign > 0 else pyo.maximize)
        if precision:
            b.steps = pyo.Var(within=pyo.NonNegativeIntegers)
            b.grid = pyo.Constraint(expr=b.stock.outgoing == bounds[0] + precision * b.steps)

    return staged(period, 4)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X, Y = rng.random((4, 3)), {"demand": rng.uniform(0, 2, (4, 3))}
    return {"tree": pc.CovariateScenarioTree(pc.KNNWeights(k=2)).fit(X, Y), "x0": [0.5]}


@pytest.mark.parametrize("sign", [1, -1])
def test_the_bound_is_that_of_the_gridded_problem_and_results_are_the_users(data, sign):
    model = tank(sign=sign)
    policy = train(model, binarize={"stock": 0.5}, **data)
    assert (policy.status, policy.bound) == (
        "converged",
        pytest.approx(solve_extensive_form(tank(0.5, sign=sign), **data)),
    )
    assert sign * (policy.bound - solve_extensive_form(model, **data)) > 0.01

    decision = policy.decide(1, x=[0.2], y={"demand": 1.0}, state={"stock": 0.77})
    values = decision.values
    assert set(values) == {"stock.incoming", "stock.outgoing", "made", "bought", "setup"}
    assert values["stock.incoming"] == pytest.approx(0.77)
    assert decision.state == {"stock": pytest.approx(values["stock.outgoing"])}
    assert decision.state["stock"] % 0.5 == 0
    assert model.stage[0].stock.outgoing.value == pytest.approx(policy.decide(0).state["stock"])


def test_integer_states_lose_nothing(data):
    case = Switching(0, machines=1, most=5)
    assert case.train(binarize={"on": 1}, cuts="integer").bound == pytest.approx(case.brute_force()[0])
    model = tank(bounds=(-0.5, 2.5), within=pyo.Integers)
    assert train(model, binarize={"stock": 1}, **data).bound == pytest.approx(solve_extensive_form(model, **data))


@pytest.mark.parametrize(
    ("binarize", "bounds", "message"),
    [
        ({"stok": 1}, (0, 1), "the states are stock"),
        ({"stock": 0}, (0, 1), "positive number"),
        ({"stock": True}, (0, 1), "positive number"),
        ({"stock": 1}, (0, None), "stage 0: binarize needs finite bounds"),
        ({"stock": 1e-9}, (0, 1), "coarser precision"),
        ({"stock": 1e-320}, (0, 1), "coarser precision"),
        ({"stock": 2}, (0, 1), "finer precision"),
    ],
)
def test_bad_requests_are_refused(data, binarize, bounds, message):
    with pytest.raises(pc.ModelError, match=message):
        train(tank(bounds=bounds), binarize=binarize, **data)

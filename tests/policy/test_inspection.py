"""The table of cuts and the stage as a model, against `decide` and HiGHS."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from tests.support.endless_shop import Shop, known_tree
from tests.support.training import train

Tree = pc.CovariateScenarioTree


def dam(sense=pyo.minimize, whole=False, least=0):
    def month(b, t):
        b.stored, b.inflow = pc.State(["north"], initial=4e6, bounds=(0, 9e6)), pc.Uncertain(default=0)
        b.release, b.coal = (
            pyo.Var(bounds=(least, None)),
            pyo.Var(bounds=(0, 9), domain=pyo.Integers if whole else pyo.Reals),
        )
        b.gas, stored = pyo.Var(bounds=(0, None)), b.stored["north"]
        b.balance = pyo.Constraint(expr=stored.outgoing <= stored.incoming + b.inflow - b.release)
        b.serve = pyo.Constraint(expr=b.release / 1e5 + 2 * b.coal + b.gas >= 40 + 15 * (t > "G"))
        b.objective = pyo.Objective(expr=int(sense) * (7 + 30 * b.coal + 80 * b.gas), sense=sense)

    m = pyo.ConcreteModel()
    m.stage = pc.Stage(["Jan", "Feb", "Mar", "Apr"], rule=month)
    return m


def tree_of(weights, **options):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (12, 3))
    return Tree(weights, **options).fit(X, {"inflow": 2e6 + 1e6 * X + rng.uniform(-5e5, 5e5, X.shape)})


def solved(model):
    assert pyo.check_optimal_termination(pyo.SolverFactory("highs").solve(model))
    return model


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_table_gives_the_cost_to_go(sense):
    matrix = np.array([[0.7, 0.3], [0.2, 0.8]])
    tree = Tree.from_transitions([{"inflow": [1e6, 3e6]}] * 3, [matrix[:1], matrix, matrix])
    policy = train(dam(sense), tree, discount=0.9)
    decision, cuts = policy.decide("Feb", y=3e6, state=policy.decide(0).state), policy.cuts("Feb")
    heights = (cuts["intercept"] + cuts["slope(stored[north])"] * decision.state["stored[north]"]).groupby(
        cuts["sample"]
    )
    assert matrix[1] @ (heights.max() if sense == pyo.minimize else heights.min()) == pytest.approx(decision.cost_to_go)
    assert set(policy.cuts()["stage_name"]) == {"Jan", "Feb", "Mar"} and policy.cuts("Apr")["intercept"].eq(0).all()


@pytest.mark.filterwarnings("ignore:.*where training did not go")
@pytest.mark.parametrize(
    ("model", "tree", "options"),
    [
        (dam(), tree_of(pc.KNNWeights(k=3)), {}),
        (dam(pyo.maximize), tree_of(pc.SAAWeights()), {"discount": 0.9}),
        (dam(), tree_of(pc.KNNWeights(k=4)), {"risk": pc.CVaR(0.3)}),
        (dam(pyo.maximize), tree_of(pc.KNNWeights(k=4)), {"risk": pc.Entropic(0.01)}),
        (dam(), tree_of(pc.KNNWeights(k=3), forecast=True), {}),
        (dam(whole=True), tree_of(pc.KNNWeights(k=3)), {"iteration_limit": 3}),
        (dam(least=1.6e6), tree_of(pc.KNNWeights(k=3)), {}),
    ],
    ids=["multi-cut", "single-cut", "CVaR", "entropic", "forecast", "integer", "feasibility cuts"],
)
def test_a_stage_as_a_model_has_the_optimum_of_decide(model, tree, options):
    policy = train(model, tree, **options)
    for t in ("Feb", "Apr"):
        given = t, [0.3], 2.2e6, {"stored": {"north": 3.3e6}}
        decision, stage = policy.decide(*given), solved(policy.stage_model(*given))
        expected = decision.cost + policy._rule.adjustment.multiplier * decision.cost_to_go
        assert pyo.value(stage.objective) == pytest.approx(expected, rel=1e-6)
        assert stage.component("stored[north].incoming").value == pytest.approx(3.3e6)
        assert all(stage.component(name) is not None for name in (*decision.values, "serve"))


def test_a_changed_stage_model_tells_what_another_order_costs():
    shop, tree = Shop([2]), known_tree(np.random.default_rng(1), 1)
    demand = tree.outcomes(0, 0)["demand"].ravel()
    policy = train(shop.model(), tree, discount=0.8)
    best = policy.decide(0, y=demand[0], state={"stock": 2})
    stage = policy.stage_model(0, y=demand[0], state={"stock": 2})
    assert pyo.value(solved(stage).objective) == pytest.approx(shop.values(tree, 0.8)[0][0, 2], rel=2e-3)
    stage.order.fix(0 if best.values["order"] > 2 else 8)
    assert pyo.value(solved(stage).objective) > best.cost + best.cost_to_go + 0.1

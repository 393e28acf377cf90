"""A policy is near the best wherever it is asked, or it says that it is not."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from any_state import Case, judge

import pyomo_covariate as pc
from pyomo_covariate.sddp.checks import refinement
from tests.support.pinned import assert_still_drawn
from tests.support.training import staged, train

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
Tree = pc.CovariateScenarioTree
EVEN = [[[0.5, 0.5]]]


def store(initial=0, room=None, holding=0.0):
    def day(b, t):
        b.stock, b.demand = pc.State(initial=initial, bounds=(0, room)), pc.Uncertain(default=0)
        b.order, b.rush = pc.Decision(bounds=(0, 50)), pc.Decision(bounds=(0, None))
        left = b.stock.incoming + b.rush - b.demand
        b.serve = pyo.Constraint(expr=left >= 0)
        b.refill = pyo.Constraint(expr=b.stock.outgoing == left + b.order)
        b.cost = pyo.Objective(expr=b.order + 5 * b.rush + holding * left)

    return day


def boiler(initial, price=None, largest=None):
    """Without a price, its size is given."""

    def day(b, t):
        b.size, b.demand = pc.State(initial=initial, bounds=(0, largest)), pc.Uncertain(default=0)
        b.added, b.bought = pyo.Var(bounds=(0, None if price else 0)), pyo.Var(bounds=(0, None))
        b.grow = pyo.Constraint(expr=b.size.outgoing == b.size.incoming + b.added)
        b.serve = pyo.Constraint(expr=b.size.incoming + b.bought >= b.demand)
        b.cost = pyo.Objective(expr=(price or 0) * b.added + b.bought)

    return day


def endless(rule, demands=(10, 30), matrix=EVEN, **options):
    return train(staged(rule, 1), Tree.from_transitions([{"demand": demands}], matrix, repeat=True), **options)


HARD_SEEDS = 1, 5, 9, 10, 13, 17, 29, 64


@pytest.mark.parametrize("seed", HARD_SEEDS)
def test_random_models_decide_as_value_iteration_does(seed):
    assert judge(seed)[0] == "right"


def test_those_seeds_still_draw_the_same_models():
    cases = map(Case, HARD_SEEDS)
    assert_still_drawn(
        "62e454afc68a", *((own.system, own.initial, own.discount, own.y, own.rng.random()) for own in cases)
    )


def test_marginal_values_are_right_where_the_policy_never_goes():
    policy = endless(boiler(0), discount=0.8)
    slopes = [policy.marginal_values(0, None, {"size": size})["size"] for size in (5, 20, 40)]
    assert slopes == pytest.approx([-4, -2, 0], abs=0.05)


def test_a_run_from_a_full_store_orders_once_that_is_empty():
    run = endless(store(1500, 1500), discount=0.9).run(None, {"demand": [10.0, 30.0] * 50})
    assert run.to_frame()["rush"].sum() == pytest.approx(0, abs=0.1)


def test_a_simulation_is_right_on_paths_unlike_the_tree():
    """The tree's demand never empties the store, so its cuts know of no shortage."""
    tree = Tree.from_transitions([{"demand": [10, 30]}] * 3, EVEN * 3)
    policy = train(staged(store(200, holding=0.1), 4), tree)
    for paths in (1, 300):
        simulation = policy.simulate(None, {"demand": np.tile([200.0, 30, 30], (paths, 1))})
        assert simulation.mean == pytest.approx(20 + 60)


def test_no_answer_depends_on_earlier_calls_or_on_loading(tmp_path):
    case = Case(5)
    policy, rng = case.train(), np.random.default_rng(0)
    policy.save(tmp_path / "before")
    questions = [(0, int(rng.integers(len(case.y[0]))), rng.integers(len(case.states))) for _ in range(4)]
    losses = [case.loss(policy, *question) for question in questions]
    for other in (policy, pickle.loads(pickle.dumps(policy)), pc.Policy.load(tmp_path / "before", case.model())):
        assert [case.loss(other, *question) for question in questions[::-1]] == pytest.approx(losses[::-1], abs=1e-6)
    assert len(policy.cuts()) == len(pc.Policy.load(tmp_path / "before", case.model()).cuts())


def test_a_decision_that_training_on_cannot_vouch_for_is_told(monkeypatch):
    policy = endless(store(1500, 1500), discount=0.9)
    monkeypatch.setattr(refinement, "_MOST_EFFORT", 0)
    with pytest.warns(pc.CovariateWarning, match="stage 0: the decision lies where training did not go"):
        policy.decide(0, y=10, state={"stock": 10})


@pytest.mark.parametrize(("stock", "side"), [(-3, "lower"), (120, "upper")])
def test_a_state_beyond_its_bounds_is_told(stock, side):
    policy = endless(store(0, 100, holding=0.1), discount=0.8)
    with pytest.warns(pc.CovariateWarning, match=f"'stock' is {stock}, beyond its {side} bound"):
        policy.decide(0, y=30, state={"stock": stock})


@pytest.mark.parametrize("discount", [0.9, 0.99])
def test_a_settled_policy_has_made_the_investment_that_pays(discount):
    price = 0.2 / (1 - discount)
    policy = endless(boiler(0, price, largest=100), discount=discount, settle=True)
    assert policy.gap <= 0.005
    assert policy.run(None, {"demand": [10.0, 30.0] * 5}).state["size"] == pytest.approx(30, abs=0.5)


@pytest.mark.parametrize(("trained_at", "largest"), [(0, None), (50, 50)])
def test_an_end_value_is_right_at_other_sizes(trained_at, largest):
    """A unit saves 9 up to a size of 10, and 4.5 up to 30."""
    end = endless(boiler(trained_at, largest=largest), discount=0.9)
    for price, size in ((10, 0), (6, 10), (3, 30)):
        model = staged(lambda b, t, price=price: boiler(0, None if t else price, largest)(b, t), 2)
        policy = train(model, Tree.from_transitions([{"demand": [10, 30]}], EVEN), discount=0.9, end_value=end)
        assert policy.decide(0).state["size"] == pytest.approx(size, abs=0.01)


@pytest.mark.parametrize(("discount", "opening"), [(0.8, 60), (0.9, 100)])
def test_an_end_value_that_was_trained_from_a_full_store_orders_tomorrows_demand(discount, opening):
    def day(b, t):
        b.stock, b.demand = pc.State(initial=opening, bounds=(0, opening)), pc.Uncertain(default=0)
        b.order, b.rush = pc.Decision(bounds=(0, opening)), pc.Decision(bounds=(0, None))
        left = b.stock.incoming + b.rush - b.demand
        b.serve, b.refill = pyo.Constraint(expr=left >= 0), pyo.Constraint(expr=b.stock.outgoing == left + b.order)
        b.cost = pyo.Objective(expr=b.order + 4 * b.rush + 0.5 * left)

    week = Tree(pc.SAAWeights()).fit_series(None, {"demand": np.arange(40) % 5 + 1.0}, period=5)
    end = train(staged(day, 5), week, discount=discount)
    for t in (2, 3):
        tree = Tree.from_transitions([{"demand": [t + 1]}], [[[1.0]]])
        policy = train(staged(day, 2), tree, discount=discount, end_value=(end, t))
        order = policy.decide(1, y=t + 1, state={"stock": t + 1}).values["order"]
        assert order == pytest.approx(t + 2, abs=0.2)  # which loses under 1% of what is left to pay
        assert policy.cuts(1)["trial(stock)"].isna().all()


def test_an_end_value_goes_on_from_the_last_outcome(tmp_path):
    lasting, rule = [[[0.99, 0.01], [0.2, 0.8]]], store(holding=0.5)
    end = endless(rule, matrix=lasting, discount=0.9)
    tree = Tree.from_transitions([{"demand": [10, 30]}], EVEN)
    train(staged(rule, 2), tree, discount=0.9, end_value=end).save(tmp_path / "policy")
    policy = pc.Policy.load(tmp_path / "policy", staged(rule, 2))
    for demand in (10, 30):
        finite, repeating = (own.decide(t, y=demand, state={"stock": demand}) for t, own in ((1, policy), (0, end)))
        assert finite.values["order"] == pytest.approx(demand, abs=0.01)
        assert finite.cost_to_go == pytest.approx(repeating.cost_to_go, rel=5e-3)
    calm, busy, usual = (policy.marginal_values(1, None, {"stock": 20}, y=y)["stock"] for y in (10, 30, None))
    assert usual == pytest.approx((20 * calm + busy) / 21)


def test_an_end_value_from_a_series_goes_on_from_like_outcomes():
    demand = np.tile(np.repeat([10.0, 30.0], 20), 3)
    tree = Tree(pc.KNNWeights(k=10)).fit_series(demand + np.linspace(0, 0.1, 120), {"demand": demand})
    end = train(staged(store(holding=2), 1), tree, discount=0.8)
    known = Tree.from_transitions([{"demand": [10, 30]}], EVEN)
    policy = train(staged(store(holding=2), 2), known, discount=0.8, end_value=end)
    assert [policy.decide(1, y=y, state={"stock": y}).values["order"] for y in (10, 30)] == pytest.approx([10, 30])


def test_every_row_of_a_comparison_pays_the_end_value():
    """With nothing uncertain, all rows must cost the same."""
    rule = store(holding=0.5)
    end, Y = endless(rule, (20, 30), [[[0.9, 0.1], [0.3, 0.7]]], discount=0.9), {"demand": np.full((6, 2), 20.0)}
    rivals = dict.fromkeys(("point_forecast", "careful_planner", "perfect_foresight"), True)
    table = pc.cross_validate(
        staged(rule, 3), None, Y, {"SAA": pc.SAAWeights()}, 2, discount=0.9, end_value=end, **rivals
    )
    last = end.decide(0, y=20, state={"stock": 20})
    assert table["mean"].tolist() == pytest.approx([20 + 0.9 * 20 + 0.81 * (last.cost + last.cost_to_go)] * 4, rel=5e-3)

"""Invest, then operate for ever, against value iteration over whole numbers, among which the optimum lies."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from pyomo_covariate.core.stage_order import StageOrder
from tests.support.time_indexed import POSITIVE, coin_flips, convert, started, train

known = pc.CovariateScenarioTree.from_transitions
PRICES, DEMANDS, DISCOUNT, STICKY = [1, 4], [3, 9], 0.9, [[0.8, 0.2], [0.3, 0.7]]


def sized_battery(price_of_size, within=pyo.Reals, points=range(6)):
    m = started(points)
    m.size = pyo.Var(bounds=(0, 14), within=within)
    m.level, m.grid = pyo.Var(m.T, within=POSITIVE), pyo.Var(m.T, within=POSITIVE)

    @m.Constraint(m.T)
    def balance(m, t):
        return m.level[t] == (0 if t == m.T.first() else m.level[m.T.prev(t)]) + m.grid[t] - m.demand[t]

    m.room = pyo.Constraint(m.T, rule=lambda m, t: m.level[t] <= m.size)
    m.cost = pyo.Objective(expr=price_of_size * m.size + sum(PRICES[k % 2] * m.grid[t] for k, t in enumerate(m.T)))
    return convert(m, {"size": "first"}, period=2)


def exact(price_of_size, moves=((0.5, 0.5),) * 2, first=(0.5, 0.5)):
    """The least total, and the size that gives it."""
    totals = []
    for size in range(15):
        levels, values = np.arange(size + 1), np.zeros((2, size + 1))
        bought = levels + np.array(DEMANDS)[:, None, None] - levels[:, None]  # by demand, level in and level out
        for t in [1, 0] * 120:
            costs = PRICES[t] * bought + DISCOUNT * (np.array(moves) @ values)[:, None]
            values = np.where(bought >= 0, costs, np.inf).min(axis=2)
        totals.append(price_of_size * size + DISCOUNT * np.dot(first, values[:, 0]))
    return min(totals), int(np.argmin(totals))


def assert_is_exact(policy, total, size):
    assert policy.status == "converged"
    assert total * (1 - 2e-3) <= policy.bound <= total + 1e-6
    assert policy.decide(0).values["size"] == pytest.approx(size, abs=0.05)


@pytest.mark.parametrize(
    ("price", "tree"),
    [(2, coin_flips(3, repeat_from=1)), (9, coin_flips(2, repeat_from=1)), (30, coin_flips(2, repeat=True))],
)
def test_the_best_size(price, tree):
    assert_is_exact(train(sized_battery(price), tree, discount=DISCOUNT), *exact(price))


def test_a_markov_chain_with_its_own_way_in_and_a_whole_size(tmp_path):
    tree = known([{"demand": DEMANDS}] * 3, [[[1, 0]], STICKY, STICKY], repeat_from=1)
    policy = train(sized_battery(5, pyo.Integers), tree, discount=DISCOUNT)
    total, size = exact(5, STICKY, (1, 0))
    assert_is_exact(policy, total, size)
    low, high = policy.sample(400).interval(0.999)
    assert low < total < high
    policy.save(tmp_path / "policy")
    for again in (
        pc.Policy.load(tmp_path / "policy", sized_battery(5, pyo.Integers)),
        pickle.loads(pickle.dumps(policy)),
    ):
        now = again.decide(1, y=9, state={"size": size, "level": 0})
        assert now.values == policy.decide(1, y=9, state={"size": size, "level": 0}).values


def test_two_stages_before_the_cycle_of_which_the_second_has_seen_the_market():
    def stage(b, t):
        b.size, b.demand = pc.State(initial=0, bounds=(0, 20)), pc.Uncertain(default=0)
        b.build, b.short = pc.Decision(bounds=(0, None if t < 2 else 0)), pc.Decision(within=POSITIVE)
        b.grow = pyo.Constraint(expr=b.size.outgoing == b.size.incoming + b.build)
        b.serve = pyo.Constraint(expr=b.size.incoming + b.short >= b.demand)
        b.cost = pyo.Objective(expr=[2, 6, 0][t] * b.build + int(t == 2) * b.short)

    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(3), rule=stage)
    tree = known([{"demand": DEMANDS}] * 3, [[[0.75, 0.25]], np.eye(2), np.eye(2)], repeat_from=2)
    policy = train(m, tree, discount=DISCOUNT)
    assert policy.bound == pytest.approx(2 * 3 + 0.25 * DISCOUNT * 6 * 6, rel=1e-3)
    assert policy.decide(1, y=9, state=policy.decide(0).state).values["build"] == pytest.approx(6)


@pytest.mark.parametrize("forecast", [None, True])
def test_a_series_after_an_investment(forecast, tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=80, freq="12h"), "heat": rng.random(80)})
    table["demand"] = 3 + 5 * table["heat"] + rng.random(80)
    X, Y = pc.read_series(table, time="time", uncertain=["demand"], ahead=["heat"])
    tree = pc.CovariateScenarioTree(pc.KNNWeights(k=5), forecast=forecast).fit_series(X, Y, period=2)
    points = pd.date_range("2024-01-01 12:00", periods=6, freq="12h")
    stages = sized_battery(5, points=points)
    policy = train(stages, tree, discount=DISCOUNT, gap=0.01)
    size = policy.decide(0).values["size"]
    assert list(stages.stage) == [0, "12:00", "00:00"]
    assert 5 < size < 9
    policy.save(tmp_path / "policy")
    frame = pc.Policy.load(tmp_path / "policy", stages).run(X[:9], {"demand": Y["demand"][:9]}).to_frame()
    assert frame["stage_name"].tolist()[:2] == ["00:00", "12:00"]
    assert np.allclose(frame["size"], size)
    assert np.allclose(frame["cost"], frame["grid"] * np.resize([4, 1], 9))


def test_an_opening_level_that_depends_on_the_size():
    m = started(range(1, 7))
    m.size, m.level, m.grid = pyo.Var(bounds=(4, 9)), pyo.Var(range(7), within=POSITIVE), pyo.Var(m.T, within=POSITIVE)
    m.half_full = pyo.Constraint(expr=m.level[0] == 0.5 * m.size)
    m.balance = pyo.Constraint(m.T, rule=lambda m, t: m.level[t] == m.level[t - 1] + m.grid[t] - m.demand[t])
    m.room = pyo.Constraint(range(7), rule=lambda m, t: m.level[t] <= m.size)
    m.cost = pyo.Objective(expr=m.size + sum(m.grid.values()))
    policy = train(convert(m, {"size": "first"}, period=1), coin_flips(1, repeat=True), discount=DISCOUNT)
    assert policy.decide(0).state == pytest.approx({"size": 4, "level": 2})


def test_the_order_of_the_stages():
    order = StageOrder.cycle(5, 2)
    assert order.stage_at(np.arange(9)).tolist() == [0, 1, 2, 3, 4, 2, 3, 4, 2]
    assert (order.all_before(2), order.all_before(3), order.cycling) == ((1, 4), (2,), (2, 3, 4))


def test_bad_cycles_are_refused():
    for start in (-1, 4, 1.5, True):
        with pytest.raises(pc.DataError, match="repeat_from is"):
            coin_flips(3, repeat_from=start)
    other = known([{"demand": DEMANDS}] * 2 + [{"demand": [3, 8]}], [[[0.5, 0.5]]] * 3, repeat_from=1)
    with pytest.raises(pc.DataError, match="must be the same as those that first lead there"):
        train(sized_battery(2), other, discount=DISCOUNT)
    with pytest.raises(pc.DataError, match="add one more entry"):
        train(sized_battery(2), known([{"demand": DEMANDS}] * 2, [[[1, 0]], STICKY], repeat_from=2), discount=DISCOUNT)
    with pytest.raises(pc.ModelError, match="a discount below 1"):
        train(sized_battery(2), coin_flips(3, repeat_from=1), discount=[0.5, 1, 1])

"""With period=, against models that were written as stages, and against the long model itself."""

import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from pyomo_covariate.modeling.layout import read_layout
from tests.support.time_indexed import POSITIVE, coin_flips, convert, extensive_form, solved, started, states, train

PRICES = [1, 3, 2]


def battery(points, first_step="branch"):
    m = started(points)
    m.level, m.grid = pyo.Var(m.T, bounds=(0, 7)), pyo.Var(m.T, within=POSITIVE)

    @m.Constraint(m.T)
    def balance(m, t):
        if t == m.T.first() and first_step != "branch":
            return m.level[t] == 2 if first_step == "condition" else pyo.Constraint.Skip
        return m.level[t] == 0.9 * (2 if t == m.T.first() else m.level[m.T.prev(t)]) + m.grid[t] - m.demand[t]

    m.cost = pyo.Objective(expr=sum(PRICES[k % 3] * m.grid[t] for k, t in enumerate(m.T)))
    return m


def initial(stages):
    return {name: state.initial for name, state in read_layout(stages).stages[0].states.items() if state.initial}


def test_the_cycle_is_the_one_written_by_hand():
    def hour(b, t):
        b.level, b.demand = pc.State(initial=2, bounds=(0, 7)), pc.Uncertain()
        b.grid = pc.Decision(within=POSITIVE)
        b.balance = pyo.Constraint(expr=b.level.outgoing == 0.9 * b.level.incoming + b.grid - b.demand)
        b.cost = pyo.Objective(expr=PRICES[t] * b.grid)

    by_hand = pyo.ConcreteModel()
    by_hand.stage = pc.Stage(range(3), rule=hour)
    stages = convert(battery(range(1, 7)), period=3)
    assert initial(stages) == pytest.approx({"level": 2})
    ours, theirs = (train(m, coin_flips(3, repeat=True), discount=0.9) for m in (stages, by_hand))
    assert np.isclose(ours.bound, theirs.bound, rtol=2e-3)
    decisions = [policy.decide(1, y=9, state={"level": 4}).values["grid"] for policy in (ours, theirs)]
    assert np.isclose(*decisions)


def test_it_says_what_it_drops():
    m = battery(range(9), first_step="condition")
    m.refilled = pyo.Constraint(expr=m.level[8] >= m.level[0])
    m.cost.expr -= m.level[8]
    with pytest.warns(
        pc.CovariateWarning, match=r"dropped 'balance\[0\]', 'refilled', the term of 'cost' in 'level\[8\]'"
    ):
        stages = convert(m, period=3)
    assert "'refilled'" in str(stages)
    assert initial(stages) == {"level": 2}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.grid[5].setub(1), r"does not repeat with period=3: it has the bounds of 'grid\[\d\]'"),
        (lambda m: m.cost.set_value(sum(0.99**t * m.grid[t] for t in m.T)), "the term of 'cost'.*discount="),
        (lambda m: m.add_component("once", pyo.Constraint(expr=m.level[6] >= 1)), "'once' at time 6"),
        (lambda m: m.add_component("budget", pyo.Constraint(expr=sum(m.grid.values()) <= 90)), "'budget'.*OnAverage"),
    ],
)
def test_a_model_that_does_not_repeat_is_refused(change, message):
    change(m := battery(range(12)))
    with pytest.raises(pc.ModelError, match=message):
        convert(m, period=3)


def test_a_wrong_period_and_a_short_model_are_refused():
    with pytest.raises(pc.ModelError, match="does not repeat with period=2"):
        convert(battery(range(12)), period=2)
    with pytest.raises(pc.ModelError, match="too few to show a cycle"):
        convert(battery(range(3)), period=3)


def with_peaks(m, day_of):
    m.peak = pyo.Var(sorted(set(map(day_of, m.T))), within=POSITIVE)
    m.meter = pyo.Constraint(m.T, rule=lambda m, t: m.grid[t] <= m.peak[day_of(t)])
    m.cost.expr += 2 * sum(m.peak.values())
    return m


def test_a_peak_must_be_one_of_each_cycle():
    assert states(convert(with_peaks(battery(range(6)), lambda t: t // 3), {"peak": "last"}, period=3)) == [
        "level",
        "peak_so_far",
    ]
    with pytest.raises(pc.ModelError, match=r"'peak\[0\]' is decided last, but a cycle has no last stage"):
        convert(with_peaks(battery(range(12)), lambda t: 0), {"peak": "last"}, period=3)


@pytest.mark.parametrize(
    ("start", "step", "names"),
    [("06:00", "8h", ["06:00", "14:00", "22:00"]), ("00:00", "4MS", ["Jan", "May", "Sep"]), ("00:00", "D", [0, 1, 2])],
)
def test_dates_name_the_stages(start, step, names):
    points = pd.date_range(f"2024-01-01 {start}", periods=9, freq=step)
    assert list(convert(battery(points), period=3).stage) == names


def test_a_lead_time_starts_with_what_is_on_its_way():
    m = started(range(10))
    m.stock, m.order, m.rush = (pyo.Var(m.T, within=POSITIVE) for _ in range(3))

    @m.Constraint(m.T)
    def balance(m, t):
        arriving = m.order[t - 3] if t >= 3 else [1, 5, 4][t]
        return m.stock[t] == (m.stock[t - 1] if t else 8) + arriving + m.rush[t] - m.demand[t]

    m.cost = pyo.Objective(expr=sum(m.order[t] + 4 * m.rush[t] + 0.5 * m.stock[t] for t in m.T))
    assert initial(convert(m, period=1)) == {"balance": 9, "order_lag1": 5, "order": 4}


def repeating_model(seed, periods, period):
    """Whatever it reads from before its start is a number, and its costs are those of each period's own Vars."""
    rng = np.random.default_rng(seed)
    m = started(range(periods))
    m.x, m.slack = pyo.Var(range(3), m.T, bounds=(0, 6)), pyo.Var(range(3), m.T, within=POSITIVE)
    past = rng.integers(0, 6, (4, 4))

    def at(which, t):
        return int(past[which, t]) if t < 0 else m.x[which, t] if which < 3 else m.demand[t]

    m.rules = pyo.ConstraintList()
    for rule in range(3):
        terms = [(rng.integers(4), rng.integers(4), rng.choice([-1, 1, 2], period)) for _ in range(3)]
        ends = rng.integers(0, 9, period)
        for t in m.T:
            body = sum(int(factors[t % period]) * at(which, t - lag) for which, lag, factors in terms)
            m.rules.add(body + m.x[rule, t] + m.slack[rule, t] >= int(ends[t % period]))
    for start in range(0, periods if period > 1 else 0, period):
        m.rules.add(sum(m.x[0, t] + m.demand[t] for t in range(start, start + period)) <= 10 * period)
    prices = rng.uniform(-1, 3, (3, period))
    m.cost = pyo.Objective(expr=sum(prices[i, t % period] * m.x[i, t] + 5 * m.slack[i, t] for i, t in m.x))
    return m


@pytest.mark.parametrize("seed", range(12))
def test_a_cycle_laid_end_to_end_is_the_long_model(seed):
    period, count = 1 + seed % 3, 18
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cycle = convert(repeating_model(seed, 12, period), period=period)
    m, demands = repeating_model(seed, count, period), np.random.default_rng(seed).uniform(3, 9, count)
    m.demand.store_values(dict(enumerate(demands)))
    line = pyo.ConcreteModel()
    line.stage = pc.Stage(range(count))
    for t in range(count):
        line.stage[t].transfer_attributes_from(cycle.stage[t % period].clone())
    tree = pc.CovariateScenarioTree.from_transitions(
        [{"demand": [d]} for d in demands], [[[1]]] * count, first_stage=True
    )
    assert np.isclose(solved(extensive_form(line, tree)), solved(m))


def test_a_series_runs_through_a_look_ahead_and_a_backtest():
    table = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=75, freq="8h")})
    table["demand"] = np.resize([3.0, 9.0, 5.0], 75)
    X, Y = pc.read_series(table, time="time", uncertain=["demand"], lags={"demand": [0]})
    stages = convert(battery(pd.date_range("2024-01-01 08:00", periods=6, freq="8h")), period=3)
    saa, options = pc.CovariateScenarioTree(pc.SAAWeights()), {"discount": 0.99, "threads": 1, "iteration_limit": 5}
    lookahead = pyo.TransformationFactory("covariate.lookahead")
    policy = lookahead.apply_to(stages, tree=saa.fit_series(X, Y, period=3), horizon=3, **options)
    now = policy.decide("08:00", x=X[-2], y=9, state={"level": 0})
    assert np.allclose(now.plan["level"][:2], [7, 1.3])
    assert np.isclose(now.values["grid"], 16)
    assert "saa" in str(pc.backtest(stages, X, Y, {"saa": saa}, start="2024-01-22", **options))


def test_a_cycle_gives_the_same_model_an_end_value():
    endless = train(convert(battery(range(6)), period=3), coin_flips(3, repeat=True), discount=0.9, iteration_limit=8)
    two = train(convert(battery(range(4))), discount=0.9, end_value=(endless, 0))
    assert two.decide(4, y=3, state={"level": 0}).values["level"] > 3


def test_an_end_value_refuses_a_sum_that_the_last_stage_does_not_finish():
    def shop(periods):
        m = battery(range(periods))
        m.order = pyo.Var(m.T, bounds=(0, 5))
        for t in range(1, periods):
            m.balance[t] = m.level[t] == m.level[t - 1] + m.order[t - 1] + m.grid[t] - m.demand[t]
        return m

    endless = train(convert(shop(9), period=3), coin_flips(3, repeat=True), discount=0.9, iteration_limit=1)
    with pytest.raises(pc.ModelError, match="does not set the State 'balance'"):
        train(convert(shop(3)), discount=0.9, end_value=(endless, 2))


def plant(periods):
    """A size, a commitment with a least up time, and orders that take effect later."""
    m = started(range(periods))
    m.size = pyo.Var(bounds=(0, 20))
    m.on, m.start = pyo.Var(m.T, bounds=(0, 1)), pyo.Var(m.T, bounds=(0, 1))
    m.stock, m.make, m.rush = (pyo.Var(m.T, within=POSITIVE) for _ in range(3))
    m.starts = pyo.Constraint(m.T, rule=lambda m, t: m.start[t] >= m.on[t] - (m.on[t - 1] if t else 0.5))
    m.stays = pyo.Constraint(m.T, rule=lambda m, t: m.on[t] >= sum(m.start[s] for s in (t - 1, t) if s >= 0))
    m.room = pyo.Constraint(m.T, rule=lambda m, t: m.make[t] <= m.size)
    m.runs = pyo.Constraint(m.T, rule=lambda m, t: m.make[t] <= 10 * m.on[t])
    m.balance = pyo.Constraint(
        m.T, rule=lambda m, t: m.stock[t] == (m.stock[t - 1] if t else 1) + m.make[t] + m.rush[t] - m.demand[t]
    )
    costs = (m.make[t] + 6 * m.rush[t] + 0.5 * m.stock[t] + m.on[t] + 2 * m.start[t] for t in m.T)
    m.cost = pyo.Objective(expr=1.5 * m.size + sum(costs))
    return m


@pytest.mark.parametrize("leads", [(1, 0, 0), (1, 1, 1), (0, 1, 0), (2, 2, 2), (1, 2, 1)])
def test_a_stage_before_the_cycle_also_decides_ahead(leads):
    # At this discount, what lies beyond the line's end is worth less than the tolerance.
    decided = dict(zip(["make", "on", "start"], leads, strict=True)) | {"size": "first"}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cycle = convert(plant(9), decided, period=1)
    known = pc.CovariateScenarioTree.from_transitions
    line = extensive_form(convert(plant(25), decided), known([{"demand": [7]}] * 25, [[[1]]] * 25), discount=0.6)
    policy = train(cycle, known([{"demand": [7]}], [[[1]]], repeat=True), discount=0.6)
    assert np.isclose(policy.bound, solved(line), rtol=2e-3)

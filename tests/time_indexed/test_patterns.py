"""Models as people write them, against a copy of the model for each path."""

import datetime
import io
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import time_indexed as measure
from pyomo import dae, gdp

import pyomo_covariate as pc
from tests.support.time_indexed import (
    POSITIVE,
    assert_same_optimum,
    brute_force,
    by_index,
    coin_flips,
    convert,
    extensive_form,
    solved,
    started,
    states,
    train,
)


@pytest.mark.parametrize(("build", "count"), list(zip(measure.MODELS, [2, 2, 2, 9, 5], strict=True)))
def test_the_five_models_meet_their_optima_with_few_states(build, count):
    m, decided = build()
    stages, optimum = convert(m, decided), measure.optimum(build)
    assert len(states(stages)) == count
    assert np.isclose(solved(extensive_form(stages)), optimum)
    assert np.isclose(train(stages).bound, optimum)


def store(m, points):
    """Its level is in `m.level`, and the point before the first has none."""
    m.level, m.grid = pyo.Var(points, bounds=(0, 7)), pyo.Var(points, within=POSITIVE)
    m.balance = pyo.ConstraintList()
    for before, t in zip([None, *points], points, strict=False):
        m.balance.add(m.level[t] == (2 if before is None else m.level[before]) + m.grid[t] - m.demand[t])
    m.cost = pyo.Objective(expr=sum(price * m.grid[t] for price, t in zip([1, 3, 2], points, strict=True)))
    return m


TIMES = {
    "range": range(10, 40, 10),
    "floats": [0.0, 0.25, 0.5],
    "names": ["Oct", "Nov", "Dec"],
    "dates": [datetime.date(2024, 1, day) for day in (1, 2, 3)],
    "pandas": pd.date_range("2024-01-01", periods=3, freq="h"),
    "numpy": np.arange(3),
    "falling": [22, 23, 0],
    "pairs": [(1, 23), (2, 0), (2, 1)],
}


@pytest.mark.parametrize("time", TIMES.values(), ids=TIMES)
def test_any_kind_of_time(time):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(list(time), default=6, mutable=True)
    stages = convert(store(m, list(time)), time=time)
    assert states(stages) == ["level"]
    assert np.isclose(train(stages).bound, brute_force(store(started([1, 2, 3]), [1, 2, 3]), by_index([1, 2, 3])))


def test_results_have_the_users_names(tmp_path):
    m, decided = measure.sized_battery()
    stages = convert(m, decided)
    policy = train(stages)
    first = policy.decide(0)
    assert first.values["size"] == first.state["size"] == pyo.value(stages.stage[0].size)
    second = policy.decide(1, y={"demand": 9}, state={"size": 8, "level": 4})
    assert np.isclose(second.values["level"], 4 + second.values["grid"] - 9)
    frame = policy.sample(3, duals=["balance"]).to_frame()
    assert sorted(frame) == ["cost", "demand", "dual(balance)", "grid", "level", "path", "size", "stage"]
    policy.save(tmp_path / "policy")
    assert pc.Policy.load(tmp_path / "policy", convert(*measure.sized_battery())).decide(0).values == first.values
    assert str(pickle.loads(pickle.dumps(stages.clone()))) == str(stages)


def test_named_times_name_the_stages():
    policy = train(convert(*measure.peak_charge()))
    last = policy.decide("evening", y=9, state={"level": 2, "peak_so_far": 4})
    assert np.allclose([last.values["grid"], last.values["peak"]], 7)


def test_printing_tells_the_states_and_the_timing():
    text = str(convert(*measure.lead_time()))
    assert "balance = stock[t] + order[t-1], for 'balance'" in text
    text = str(convert(*measure.commitment()))
    assert "on[coal] = on[coal,t+1]" in text
    assert "on: 1 period ahead" in text


@pytest.mark.parametrize("build", measure.MODELS)
def test_the_model_is_not_changed(build):
    def printed():
        m.pprint(stream := io.StringIO())
        return stream.getvalue()

    m, decided = build()
    m.spare = pyo.Param(m.T, default=1, mutable=True)
    before = printed()
    train(convert(m, decided), iteration_limit=1)
    assert printed() == before


def test_units_numbered_like_the_periods_and_time_first():
    m = started([1, 2, 3])
    m.G = pyo.RangeSet(3)
    m.size, m.make = pyo.Var(m.G, within=POSITIVE), pyo.Var(m.T, m.G, within=POSITIVE)
    m.most = pyo.Constraint(m.T, m.G, rule=lambda m, t, g: m.make[t, g] <= m.size[g])
    m.serve = pyo.Constraint(m.T, rule=lambda m, t: sum(m.make[t, :]) >= m.demand[t])
    m.cost = pyo.Objective(expr=sum((7 - 2 * g) * m.size[g] + g * sum(m.make[:, g]) for g in m.G))
    with pytest.raises(pc.ModelError, match="'size', which has no time index"):
        convert(m)
    assert_same_optimum(m, convert(m, {"size": "first"}), by_index(m.T, {"size": "first"}, position=0))


def test_a_level_at_the_start_of_each_period():
    m = started(range(3))
    m.level, m.grid = pyo.Var(range(4), bounds=(0, 7)), pyo.Var(m.T, within=POSITIVE)
    m.start = pyo.Constraint(expr=m.level[0] == 2)
    m.balance = pyo.Constraint(m.T, rule=lambda m, t: m.level[t + 1] == m.level[t] + m.grid[t] - m.demand[t])
    m.cost = pyo.Objective(expr=sum((1 + t) * m.grid[t] for t in m.T) - 0.5 * m.level[3])
    stages = convert(m)
    assert len(states(stages)) == 1
    assert_same_optimum(m, stages, by_index(m.T))
    assert {"level", "level_at[3]"} <= train(stages).decide(3, y=3, state={"balance": 1}).values.keys()


def test_a_free_opening_level_that_the_end_must_match():
    m = started([1, 2, 3, 4])
    m.level, m.grid = pyo.Var(range(5), bounds=(0, 9)), pyo.Var(m.T, within=POSITIVE)
    m.balance = pyo.Constraint(m.T, rule=lambda m, t: m.level[t] == m.level[t - 1] + m.grid[t] - m.demand[t])
    m.closed = pyo.Constraint(expr=m.level[4] >= m.level[0])
    m.cost = pyo.Objective(expr=sum((5 - t) * m.grid[t] for t in m.T))
    stages = convert(m)
    assert len(states(stages)) == 2
    assert "level_at[0] = level[0]," in str(stages)
    assert_same_optimum(m, stages, by_index(m.T))


def test_blocks_for_the_periods_and_for_the_sites():
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(3)

    @m.Block(m.T)
    def hour(b, t):
        b.demand, b.grid = pyo.Param(initialize=6, mutable=True), pyo.Var(within=POSITIVE)

    @m.Block(["north", "south"])
    def site(b, name):
        b.level = pyo.Var(m.T, bounds=(0, len(name)))
        b.flow = pyo.Expression(m.T, rule=lambda b, t: (0.9 * b.level[t - 1] if t > 1 else 0) - b.level[t])

    m.grid = pyo.Reference(m.hour[:].grid)
    m.serve = pyo.Constraint(m.T, rule=lambda m, t: m.grid[t] + sum(m.site[:].flow[t]) == m.hour[t].demand)
    m.cost = pyo.Objective(expr=sum(t * t * m.grid[t] for t in m.T))
    stages = convert(m)

    def seen(v):
        return v.index() or v.parent_block().index()

    assert_same_optimum(m, stages, seen, demands=lambda m: list(m.hour[:].demand))
    assert {"hour.grid", "site[north].level"} <= train(stages).decide(1, y=3, state={}).values.keys()


def test_days_and_hours_with_a_peak_for_each_day():
    m = pyo.ConcreteModel()
    m.D, m.H = pyo.RangeSet(2), pyo.RangeSet(2)
    m.demand = pyo.Param(m.D, m.H, initialize=6, mutable=True)
    m.level, m.grid = pyo.Var(m.H, m.D, bounds=(0, 4)), pyo.Var(m.D, m.H, within=POSITIVE)
    m.peak = pyo.Var(m.D)

    @m.Constraint(m.D, m.H)
    def balance(m, d, h):
        before = m.level[1, d] if h == 2 else m.level[2, 1] if d == 2 else 1
        return m.level[h, d] == before + m.grid[d, h] - m.demand[d, h]

    m.meter = pyo.Constraint(m.D, m.H, rule=lambda m, d, h: m.grid[d, h] <= m.peak[d])
    m.cost = pyo.Objective(expr=sum(m.grid.values()) + 2 * m.peak[1] + 3 * m.peak[2])

    def seen(v):
        if v.parent_component().name == "peak":
            return 4
        d, h = v.index()[:: -1 if v.parent_component().name == "level" else 1]
        return 2 * (d - 1) + h

    assert_same_optimum(m, convert(m, {"peak": "last"}, time=m.D * m.H), seen)


def test_two_times_in_one_index():
    m = started([1, 2, 3])
    m.pairs = pyo.Set(initialize=[(s, t) for s in m.T for t in m.T if s <= t])
    m.made = pyo.Var(m.pairs, within=POSITIVE)
    m.serve = pyo.Constraint(m.T, rule=lambda m, t: sum(m.made[:, t]) >= m.demand[t])
    m.cost = pyo.Objective(expr=sum((2 * s + 0.1 * t) * m.made[s, t] for s, t in m.pairs))
    assert_same_optimum(m, convert(m, {"made": lambda s, t: s}), by_index(m.T, position=0))
    assert_same_optimum(m, convert(m, {"made": lambda s, t: t}), by_index(m.T))
    for decided in ({}, {"made": 1}):
        with pytest.raises(pc.ModelError, match=r"'made', with two indices.*lambda s, t: s"):
            convert(m, decided)


def test_costs_by_type_need_no_state():
    m = store(started([1, 2, 3]), [1, 2, 3])
    m.costs, m.total = pyo.Var(["fuel", "wear"], within=POSITIVE), pyo.Var()
    m.fuel = pyo.Constraint(expr=m.costs["fuel"] == m.cost.expr)
    m.wear = pyo.Constraint(expr=10 * m.costs["wear"] == sum(m.level.values()) + 4)
    m.adding = pyo.Constraint(expr=m.total == sum(m.costs.values()))
    m.cost.expr = m.total
    decided = {"costs": "last", "total": "last"}
    stages = convert(m, decided)
    assert states(stages) == ["level"]
    assert_same_optimum(m, stages, by_index(m.T, decided))
    with pytest.warns(pc.CovariateWarning, match="'total' is decided first.*'adding'.*decide it 'last'"):
        convert(m, {"costs": "last", "total": "first"})
    m.costs["wear"].setub(1)
    stages = convert(m, decided)
    assert len(states(stages)) == 2
    assert_same_optimum(m, stages, by_index(m.T, decided))


def test_cumulative_sums_and_earlier_demands_are_one_state():
    m = started(range(1, 5))
    m.make = pyo.Var(m.T, within=POSITIVE)
    m.met = pyo.Constraint(
        m.T, rule=lambda m, t: sum(0.9 ** (t - s) * (m.make[s] - m.demand[s]) for s in range(1, t + 1)) >= 0
    )
    m.cost = pyo.Objective(expr=sum(t * m.make[t] for t in m.T))
    stages = convert(m)
    assert states(stages) == ["met"]
    assert np.isclose(train(stages).bound, brute_force(m, by_index(m.T)))


def test_an_uncertain_price_for_a_bid_made_earlier():
    m = started([1, 2, 3])
    m.bid, m.short = pyo.Var(m.T, bounds=lambda m, t: (0, m.demand[t] + 1)), pyo.Var(m.T, within=POSITIVE)
    m.serve = pyo.Constraint(m.T, rule=lambda m, t: pyo.inequality(m.demand[t], m.bid[t] + m.short[t], 2 * m.demand[t]))
    m.cost = pyo.Objective(expr=sum(pyo.sqrt(m.demand[t]) * (m.bid[t] + 2 * m.short[t]) for t in m.T))
    assert_same_optimum(m, convert(m, {"bid": 2}), by_index(m.T, {"bid": 2}))


def test_a_quadratic_cost_of_change():
    m = started([1, 2, 3])
    m.make = pyo.Var(m.T, bounds=(0, 20))
    m.cost = pyo.Objective(expr=sum((m.make[t] - m.demand[t]) ** 2 for t in m.T))
    m.cost.expr += sum((m.make[t] - m.make[t - 1]) ** 2 for t in (2, 3))
    assert np.isclose(train(convert(m), gap=1e-6).bound, brute_force(m, by_index(m.T)), rtol=1e-5)


def test_a_convex_sum_over_all_periods_stays_convex():
    pytest.importorskip("pyomo_pounce")
    m = started([1, 2])
    m.make = pyo.Var(m.T, bounds=(0, 9))
    m.wear = pyo.Constraint(expr=sum(m.make[t] ** 2 for t in m.T) <= 8)
    m.profit = pyo.Objective(expr=sum(m.make[t] - m.demand[t] for t in m.T), sense=pyo.maximize)
    form = extensive_form(convert(m))
    equalities = [row for row in form.component_data_objects(pyo.Constraint) if row.equality]
    assert all(row.body.polynomial_degree() == 1 for row in equalities)
    pyo.SolverFactory("pounce").solve(form)
    assert np.isclose(pyo.value(form.objective), 4 - 12)


@pytest.mark.parametrize("scheme", ["BACKWARD", "FORWARD", "collocation"])
def test_a_discretised_differential_equation(scheme):
    m = pyo.ConcreteModel()
    m.T = dae.ContinuousSet(bounds=(0, 1))
    m.demand = pyo.Param(m.T, default=6, mutable=True)
    m.heat, m.power = pyo.Var(m.T, bounds=(0, 30)), pyo.Var(m.T, bounds=(0, 60))
    m.rise = dae.DerivativeVar(m.heat)
    m.law = pyo.Constraint(m.T, rule=lambda m, t: m.rise[t] == m.power[t] - m.demand[t] - 0.3 * m.heat[t])
    m.heat[0].fix(1)
    m.energy = dae.Integral(m.T, rule=lambda m, t: (1 + 4 * t) * m.power[t])
    m.cost = pyo.Objective(expr=m.energy)
    with pytest.raises(pc.ModelError, match="discretise"):
        convert(m)
    if scheme == "collocation":
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=2, ncp=2)
    else:
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=3, scheme=scheme)
    assert_same_optimum(m, convert(m), by_index(list(m.T)), demands=lambda m: [m.demand[t] for t in m.T])


def test_disjunctions_for_each_period():
    m = store(started([1, 2, 3]), [1, 2, 3])
    m.grid.setub(20)
    m.idle = gdp.Disjunct(m.T, rule=lambda d, t: d.add_component("none", pyo.Constraint(expr=m.grid[t] <= 0)))
    m.busy = gdp.Disjunct(m.T, rule=lambda d, t: d.add_component("much", pyo.Constraint(expr=m.grid[t] >= 8)))
    m.either = gdp.Disjunction(m.T, rule=lambda m, t: [m.idle[t], m.busy[t]])
    m.level.setub(12)
    with pytest.raises(pc.ModelError, match=r"gdp\.bigm"):
        convert(m)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    stages = convert(m)
    assert_same_optimum(m, stages, lambda v: v.index() or v.parent_block().index())


def test_an_indexed_uncertain_follows_its_other_index():
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(2)
    m.demand = pyo.Param(["b", "a"], m.T, default=0, mutable=True)
    m.buy = pyo.Var(m.T)
    m.serve = pyo.Constraint(m.T, rule=lambda m, t: m.buy[t] >= m.demand["a", t] + 10 * m.demand["b", t])
    m.cost = pyo.Objective(expr=sum(m.buy.values()))
    tree = pc.CovariateScenarioTree.from_transitions([{"demand": [[1, 2]]}] * 2, [[[1.0]]] * 2)
    assert np.isclose(train(convert(m, uncertain=m.demand), tree).bound, 24)


def test_a_capacity_in_many_periods_is_carried_once():
    m = started(range(60))
    m.size, m.short = pyo.Var(["sun", "wind"], bounds=(0, 50)), pyo.Var(m.T, within=POSITIVE)
    shares = np.random.default_rng(0).random((60, 2))
    supply = [sun * m.size["sun"] + wind * m.size["wind"] for sun, wind in shares]
    m.serve = pyo.Constraint(m.T, rule=lambda m, t: supply[t] + m.short[t] >= m.demand[t])
    m.cost = pyo.Objective(expr=20 * sum(m.size.values()) + 2 * sum(m.short.values()))
    stages = convert(m, {"size": "first"})
    assert states(stages) == ["size[sun]", "size[wind]"]
    certain = pc.CovariateScenarioTree.from_transitions([{"demand": [6]}] * 60, [[[1.0]]] * 60)
    assert np.isclose(solved(extensive_form(stages, certain)), solved(m))


def test_a_budget_for_each_month_is_one_state():
    m = started(range(12))
    m.cut = pyo.Var(m.T, bounds=lambda m, t: (0, m.demand[t]))
    m.budget = pyo.Constraint(list("abc"), rule=lambda m, k: sum(m.cut[4 * "abc".index(k) + t] for t in range(4)) <= 20)
    m.gain = pyo.Objective(expr=sum(m.cut.values()), sense=pyo.maximize)
    stages = convert(m)
    assert states(stages) == ["budget"]
    month = np.mean([min(20, 12 + 6 * bin(flips).count("1")) for flips in range(16)])
    assert np.isclose(train(stages, coin_flips(12)).bound, 3 * month)


def test_a_converted_model_can_be_written_and_inspected(tmp_path):
    stages = convert(*measure.sized_battery())
    pc.write_stochoptformat(tmp_path / "battery.sof.json", stages, coin_flips(4))
    assert np.isclose(train(*pc.read_stochoptformat(tmp_path / "battery.sof.json")).bound, 46)
    policy = train(stages)
    given = {"t": 1, "y": 3, "state": {"size": 6, "level": 1}}
    now = policy.decide(**given)
    assert np.isclose(solved(policy.stage_model(**given)), now.cost + now.cost_to_go)


def test_an_earlier_demand_is_a_state_with_its_own_name():
    m = started([1, 2, 3])
    m.make = pyo.Var(m.T, within=POSITIVE)
    m.serve = pyo.Constraint(m.T, rule=lambda m, t: m.make[t] >= (m.demand[t - 1] if t > 1 else 0))
    m.cost = pyo.Objective(expr=sum(m.make.values()))
    frame = train(convert(m)).simulate(None, {"demand": [[3, 9, 3]]}).to_frame()
    assert frame["demand"].tolist()[1:] == [3, 9, 3]
    assert frame["make"].tolist()[1:] == [0, 3, 9]


def test_a_kind_of_start_is_no_second_time():
    m = started(range(1, 5))
    m.start = pyo.Var([(kind, t) for kind in range(2) for t in m.T], bounds=(0, 5))
    m.serve = pyo.Constraint(m.T, rule=lambda m, t: m.start[0, t] + m.start[1, t] >= m.demand[t])
    assert list(convert(m, {"start": 1}).stage[2].start) == [0, 1]

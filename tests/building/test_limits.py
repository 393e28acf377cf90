"""OnAverage, against the extensive form, brute force and closed forms."""

import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from tests.chains.test_repeat_from import sized_battery
from tests.support.saved import DATA
from tests.support.time_indexed import (
    POSITIVE,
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

known = pc.CovariateScenarioTree.from_transitions


def shop(stages, lost_share=0.05, most=None, price=0.0, sense=pyo.minimize, more=lambda b, t: None):
    def day(b, t):
        b.stock, b.demand = pc.State(initial=0, bounds=(0, 50)), pc.Uncertain(default=0)
        b.order, b.lost = pc.Decision(bounds=(0, most)), pc.Decision(bounds=(0, b.demand))
        left = b.stock.incoming - b.demand + b.lost
        b.serve = pyo.Constraint(expr=left >= 0)
        b.refill = pyo.Constraint(expr=b.stock.outgoing == left + b.order)
        b.fill = pc.OnAverage(b.demand - b.lost >= (1 - lost_share) * b.demand)
        b.cost = pyo.Objective(expr=int(sense) * (left + price * b.order), sense=sense)
        more(b, t)

    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(stages), rule=day)
    return m


def on_all_paths(policy, demands, count):
    """The mean cost, and the mean total of each column."""
    paths = np.array(list(itertools.product(demands, repeat=count)))
    simulation = policy.simulate(None, {"demand": paths})
    return simulation.mean, simulation.to_frame().sum() / len(paths)


def test_a_newsvendor_at_a_kink():
    # A stock of 8 loses a twelfth of demand, and each unit between 3 and 9 is as likely to be left as to be sold.
    m = shop(2, lost_share=1 / 12)
    form = extensive_form(m)
    assert np.isclose(solved(form), 2.5)
    assert np.isclose(form.node[0].order.value, 8)
    policy = train(m)
    assert np.allclose([policy.bound, policy.prices["fill"], m.stage[0].order.value], [2.5, 1, 8])
    assert policy.status == "converged"
    assert "OnAverage fill: price 1," in repr(policy)
    decision = policy.decide(1, y=9, state=policy.decide(0).state)
    assert np.allclose([decision.values["lost"], decision.cost, decision.values["fill.excess"]], [1, 0, 0.25])


@pytest.mark.parametrize("seed", range(6))
def test_random_lines_meet_the_extensive_form(seed):
    rng = np.random.default_rng(seed)
    demands, discount = rng.uniform(1, 12, 3), [1, 0.8][seed % 2]

    def with_a_second_limit(b, t):
        if seed > 2:
            b.rush = pyo.Var(within=POSITIVE)
            b.serve.set_value(b.stock.incoming - b.demand + b.lost + b.rush >= 0)
            b.refill.set_value(b.stock.outgoing == b.serve.body + b.order)
            b.cost.expr += int(b.cost.sense) * 1.2 * b.rush
            b.seldom = pc.OnAverage(b.rush <= 0.2)

    sense = [pyo.minimize, pyo.maximize][seed % 3 == 0]
    m = shop(4, rng.uniform(0.02, 0.3), price=rng.uniform(0, 1), sense=sense, more=with_a_second_limit)
    tree = known([{"demand": demands}] * 3, [[[1 / 3] * 3]] * 3)
    optimum, policy = solved(extensive_form(m, tree, discount=discount)), train(m, tree, discount=discount)
    cost, totals = on_all_paths(policy, demands, 3)
    assert np.allclose([policy.bound, cost], optimum, rtol=1e-3)
    assert all(totals[f"{name}.excess"] <= 1e-5 for name in policy.prices)


def test_a_limit_that_holds_anyway_has_no_price():
    policy = train(shop(3, lost_share=0.9))
    assert policy.prices["fill"] < 1e-6
    assert np.isclose(policy.bound, 0)


@pytest.mark.parametrize("tree", [coin_flips(2), coin_flips(1, repeat=True)])
def test_a_limit_that_cannot_be_met(tree):
    with pytest.raises(
        pc.InfeasibleError, match=r"OnAverage 'fill' cannot be met.*over it by (4\.15 in all|1\.7\d* a stage)"
    ):
        train(shop(1 if "repeating" in repr(tree) else 3, most=4), tree, discount=0.9, iteration_limit=6)


@pytest.mark.slow
def test_a_cycle_at_a_kink_saves_and_loads(tmp_path):
    policy = train(shop(1, lost_share=1 / 12), coin_flips(1, repeat=True), discount=0.9)
    assert policy.prices["fill"] == pytest.approx(1, rel=0.03)
    policy.save(tmp_path / "policy")
    loaded = pc.Policy.load(tmp_path / "policy", shop(1, lost_share=1 / 12))
    for each in (policy, loaded, pickle.loads(pickle.dumps(policy))):
        assert each.decide(0, y=9, state={"stock": 8}).values == policy.decide(0, y=9, state={"stock": 8}).values
        assert each.prices == policy.prices
    frame = loaded.sample(400).to_frame().query("step > 3")
    assert frame["lost"].sum() / frame["demand"].sum() == pytest.approx(1 / 12, abs=2e-3)
    assert frame["cost"].mean() == pytest.approx(2.5, abs=0.05)
    with pytest.raises(pc.ModelError, match="different model"):
        pc.Policy.load(tmp_path / "policy", shop(1))


@pytest.mark.parametrize(("chance", "order"), [(0.3, 8), (0.45, 6)])
def test_a_chance_constraint(chance, order):
    def seldom(b, t):
        b.fill.deactivate()
        b.is_short = pyo.Var(within=pyo.Binary)
        b.marks = pyo.Constraint(expr=b.lost <= b.demand * b.is_short)
        b.seldom = pc.OnAverage(b.is_short <= chance * t)

    demands = [2, 4, 6, 8, 10]
    m, tree = shop(2, price=0.1, more=seldom), known([{"demand": demands}], [[[0.2] * 5]])
    form = extensive_form(m, tree)
    optimum, policy = solved(form), train(m, tree)
    assert np.isclose(form.node[0].order.value, order)
    cost, totals = on_all_paths(policy, demands, 1)
    assert totals["seldom.excess"] <= 1e-9
    assert policy.bound - 1e-6 <= optimum == pytest.approx(cost, rel=1e-3)


def time_indexed_shop(periods):
    m = started(range(periods))
    m.left, m.order, m.lost = (pyo.Var(m.T, bounds=(0, 30)) for _ in range(3))

    @m.Constraint(m.T)
    def balance(m, t):
        return m.left[t] == (m.left[t - 1] if t else 0) + m.order[t] + m.lost[t] - m.demand[t]

    m.fill = pc.OnAverage(sum(m.lost.values()) <= sum(m.demand.values()) / 24 + 0.25 * periods)
    m.cost = pyo.Objective(expr=sum(m.left.values()))
    return m


def test_in_a_time_indexed_model():
    m = time_indexed_shop(3)
    stages = convert(m, {"order": 1})
    assert len(states(stages)) == 1
    assert np.isclose(train(stages).bound, brute_force(m, by_index(m.T, {"order": 1})))
    limit = convert(time_indexed_shop(6), {"order": 1}, period=1).stage[0]
    limit.lost.value = 2
    assert np.isclose(limit.fill.uslack(), 6 / 24 + 0.25 - 2)


@pytest.mark.parametrize("in_blocks", [False, True])
def test_a_limit_for_each_period_holds_in_each(in_blocks):
    m = time_indexed_shop(2)
    m.del_component(m.fill)
    m.cost.expr += 2 * m.left[1]
    if in_blocks:
        m.day = pyo.Block(m.T, rule=lambda b, t: b.add_component("fill", pc.OnAverage(m.lost[t] <= 1)))
    else:
        m.fill = pc.OnAverage(m.T, rule=lambda m, t: m.lost[t] <= 1)
    stages, optimum = convert(m, {"order": 1}), brute_force(m, by_index(m.T, {"order": 1}))
    assert np.isclose(solved(extensive_form(stages)), optimum)
    policy = train(stages)
    assert np.isclose(policy.bound, optimum)
    assert np.allclose(list(policy.prices.values()), [1, 3])


def test_a_cycle_keeps_what_a_limit_allows_each_of_its_periods():
    m = time_indexed_shop(7)
    m.each = pc.OnAverage(m.T, rule=lambda m, t: m.lost[t] <= 1 + t % 2)
    m.odd = pc.OnAverage(m.left[1] + m.left[3] + m.left[5] <= 12)
    m.end = pc.OnAverage(m.left[6] >= 5)
    with pytest.warns(pc.CovariateWarning, match="dropped the term of 'end'"):
        stages = convert(m, {"order": 1}, period=2)
    limits = [
        {each.local_name: each.ub for each in stage.component_data_objects(pyo.Constraint) if each.lb is None}
        for stage in stages.stage.values()
    ]
    assert limits == [{"fill": 0.25, "each[0]": 1}, {"fill": 0.25, "each[1]": 2, "odd": 4}]


def test_a_size_counts_in_the_long_run_only_through_each_period():
    m = time_indexed_shop(6)
    m.size, m.held = pyo.Var(bounds=(0, 20)), pyo.Var(m.T)
    m.holds = pyo.Constraint(m.T, rule=lambda m, t: m.held[t] == m.size)
    m.used = pc.OnAverage(sum(m.order.values()) >= 3 * m.size)
    with pytest.raises(pc.ModelError, match="'used' has 'size', which is decided once"):
        convert(m, {"size": "first"}, period=1)
    m.used.set_value(sum(m.order.values()) >= 0.5 * sum(m.held.values()))
    day = convert(m, {"size": "first"}, period=1).stage[1]
    day.order.value, day.held.value = 7, 10
    assert np.isclose(day.used.uslack(), 2)


def test_a_fill_rate_as_a_ratio_is_refused():
    m = time_indexed_shop(3)
    m.ratio = pc.OnAverage(sum(m.lost.values()) / sum(m.demand.values()) <= 0.05)
    with pytest.raises(pc.ModelError, match=r"'ratio' cannot be split.*Multiply a ratio out"):
        convert(m)


@pytest.mark.slow
def test_a_size_that_is_bought_once_for_a_fill_rate():
    m = started(range(6))
    m.size, m.lost = pyo.Var(bounds=(0, 20)), pyo.Var(m.T, within=POSITIVE)
    m.serve = pyo.Constraint(m.T, rule=lambda m, t: m.size + m.lost[t] >= m.demand[t])
    m.fill = pc.OnAverage(sum(m.lost.values()) <= sum(m.demand.values()) / 12)
    m.cost = pyo.Objective(expr=5 * m.size)
    policy = train(convert(m, {"size": "first"}, period=1), coin_flips(1, repeat=True), discount=0.9, iteration_limit=6)
    assert policy.decide(0).values["size"] == pytest.approx(8, abs=0.02)


def test_each_entry_is_a_limit_and_the_extensive_form_has_their_prices():
    def each(b, t):
        b.fill.deactivate()
        b.limits = pc.OnAverage(["tight", "loose"], rule=lambda b, k: b.lost <= len(k) * (k == "loose") + 0.25)

    form = extensive_form(shop(2, more=each))
    form.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(form)
    prices = {name: -form.dual[limit] for name, limit in form.on_average.items()}
    assert prices == pytest.approx({"limits[tight]": 1, "limits[loose]": 0})
    assert train(shop(2, more=each)).prices == pytest.approx(prices)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(("risk", "caution"), [(pc.CVaR(0.5, weight=0.4), 0.4), (pc.WorstCase(), 1)])
def test_under_risk_the_limit_is_still_a_plain_mean(risk, caution, sense):
    lp, losses = pyo.ConcreteModel(), []
    lp.x, lp.rows = pyo.VarList(domain=POSITIVE), pyo.ConstraintList()

    def cost_from(t, stock, demand):
        order, lost, worst = (lp.x.add() for _ in range(3))
        left = stock - demand + lost
        lp.rows.add(left >= 0)
        lost.setub(demand)
        losses.append(0.5**t * (lost - 0.2 * demand))
        later = [cost_from(t + 1, left + order, each) for each in (3, 9) if t < 3]
        for each in later:
            lp.rows.add(worst >= each)
        return left + 0.3 * order + (1 - caution) * sum(later) / 2 + caution * worst

    lp.cost = pyo.Objective(expr=cost_from(0, 0, 0))
    lp.rows.add(sum(losses) <= 0)
    form = extensive_form(shop(4, lost_share=0.2, price=0.3, sense=sense), risk=risk)
    assert np.isclose(int(sense) * solved(form), solved(lp))
    assert np.isclose(form.on_average["fill"].uslack(), 0)


def test_what_would_ignore_a_limit_refuses_it(tmp_path):
    with pytest.raises(pc.ModelError, match="OnAverage 'fill' is met only by"):
        pc.write_stochoptformat(tmp_path / "shop.sof.json", shop(2), coin_flips(1))
    with pytest.raises(pc.ModelError, match="risk= cannot be used with OnAverage 'fill'"):
        train(shop(2), risk=pc.CVaR(0.5))
    with pytest.raises(pc.ModelError, match="'same' is an equality or a range"):
        train(shop(2, more=lambda b, t: b.add_component("same", pc.OnAverage(b.lost == 1))))
    with pytest.raises(pc.ModelError, match="OnAverage takes a relation"):
        pc.OnAverage([1, 2])


def plan(m, tree, **options):
    return pyo.TransformationFactory("covariate.lookahead").apply_to(m, tree=tree, threads=1, **options)


@pytest.mark.slow
def test_a_look_ahead_on_a_known_chain(tmp_path):
    m = shop(1, lost_share=1 / 12)
    policy = plan(m, coin_flips(1, repeat=True), discount=0.9, horizon=2)
    assert policy.prices["fill"] == pytest.approx(1, rel=0.2)
    policy.save(tmp_path / "policy")
    for each in (policy, pc.Policy.load(tmp_path / "policy", m), pickle.loads(pickle.dumps(policy))):
        decisions = [each.decide(0, y=demand, state={"stock": 8}) for demand in (3, 9)]
        assert np.mean([decision.state["stock"] for decision in decisions]) == pytest.approx(8, abs=0.05)
        assert len(decisions[0].plan) == 3


@pytest.mark.slow
def test_a_look_ahead_on_forecasts_meets_the_limit_on_its_data():
    rng = np.random.default_rng(0)
    expected = rng.choice([10.0, 20.0], 41)
    Y, forecasts = {"demand": expected[:-1] + rng.uniform(-5, 5, 40)}, {"demand": expected[1:, None]}
    tree = pc.CovariateScenarioTree(pc.SAAWeights()).fit_series(None, Y, forecasts=forecasts)
    policy = plan(shop(1), tree, discount=0.9, horizon=1, scenarios=8, iteration_limit=2)
    frame = policy.run(None, Y, forecasts=forecasts).to_frame()[4:]
    assert 0.045 < frame["lost"].sum() / frame["demand"].sum() <= 0.05


@pytest.mark.parametrize("name", ["priced", "opened", "returning"])
def test_version_4_still_decides_as_it_did(name):
    """Never write these again."""
    model = shop(2, lost_share=1 / 12) if name == "priced" else sized_battery(9)
    decision = pc.Policy.load(DATA / f"{name}_v4.policy", model).decide(0)
    assert decision.state == pytest.approx({"stock": 8} if name == "priced" else {"size": 3, "level": 0})

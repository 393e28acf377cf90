"""Numbers of very different sizes in one model. Each optimum is worked out by hand, or comes from a clean model."""

from contextlib import nullcontext

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from pyomo_covariate.sddp import approximation
from pyomo_covariate.sddp.finite.passes import Passes
from pyomo_covariate.solvers.dense.solver import DenseSolver
from pyomo_covariate.solvers.lazy_cuts import LazyCutSolver
from pyomo_covariate.solvers.numerics.scaling import Units
from tests.support.extensive_forms import solve_extensive_form
from tests.support.saved import DATA
from tests.support.training import independent, staged, train

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
both_solvers = pytest.mark.parametrize("solver", [None, "highs"])
POSITIVE = pyo.NonNegativeReals
NEEDS = independent("need", [2, 6])  # after a need of 3 at stage 0


def purchases(add_sources):
    """`add_sources(b)` declares `buy`, and returns its cost."""

    def stage(b, t):
        b.need = pc.Uncertain(default=3)
        cost = add_sources(b)
        b.serve = pyo.Constraint(expr=sum(b.buy.values()) == b.need)
        b.cost = pyo.Objective(expr=cost)

    return staged(stage, 2)


def limited(limit, form="row"):
    def add_sources(b):
        b.buy = pc.Decision(range(10), bounds=(0, limit if form == "bound" else None))
        b.unused = pyo.Var(range(10), bounds=(0, limit), within=pyo.Integers if form == "integer" else pyo.Reals)
        if form == "equation":
            b.capacity = pyo.Constraint(range(10), rule=lambda b, i: b.buy[i] + b.unused[i] == limit)
        elif form != "bound":
            b.capacity = pyo.Constraint(range(10), rule=lambda b, i: b.buy[i] <= limit + int(form == "data") * b.need)
        return sum((1 + i) * b.buy[i] + int(form != "equation") * b.unused[i] for i in range(10))

    return purchases(add_sources)


@both_solvers
@pytest.mark.parametrize("form", ["row", "bound", "data", "equation", "integer"])
@pytest.mark.parametrize("limit", [1e9, 1e15])
def test_limits_that_never_bind_change_nothing(limit, form, solver):
    policy = train(limited(limit, form), NEEDS, solver=solver)
    assert (policy.status, policy.bound) == ("converged", pytest.approx(7))
    assert policy.decide(0).values["buy[0]"] == pytest.approx(3)


@pytest.mark.parametrize("form", ["row", "bound"])
def test_such_a_limit_holds_once_new_data_reach_it(form):
    decision = train(limited(1e9, form), NEEDS).decide(1, y=2.5e9, state={})
    assert [decision.values[f"buy[{i}]"] for i in range(4)] == pytest.approx([1e9, 1e9, 5e8, 0])


def test_a_tie_does_not_drift_to_a_far_limit():
    def add_sources(b):
        b.buy = pc.Decision(range(2), bounds=(-1e15, 1e15))
        return 1.1 * sum(b.buy.values())

    assert train(purchases(add_sources), independent("need", [2.3, 6.1])).bound == pytest.approx(1.1 * 7.2, rel=1e-9)


@both_solvers
@pytest.mark.parametrize("limit", [1e8, 1e13])
def test_a_far_limit_that_binds_is_no_ray(limit, solver):
    def stage(b, t):
        b.stock, b.need = pc.State(initial=0, bounds=(0, limit)), pc.Uncertain(default=3)
        b.buy, b.sell = pc.Decision(within=POSITIVE), pc.Decision(within=POSITIVE)
        b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.buy - b.sell - b.need)
        b.cost = pyo.Objective(expr=(1 + 2 * t) * b.buy - 2 * t * b.sell)

    assert train(staged(stage, 2), NEEDS, solver=solver).bound == pytest.approx(11 - limit, rel=1e-6)


def with_fees(big_m, count, means_closed=False):
    def add_sources(b):
        b.buy, b.flag = pc.Decision(range(count), within=POSITIVE), pc.Decision(range(count), within=pyo.Binary)
        is_open = [1 - flag if means_closed else flag for flag in b.flag.values()]
        b.gate = pyo.Constraint(range(count), rule=lambda b, i: b.buy[i] <= big_m * is_open[i])
        return sum((10 + i) * is_open[i] + b.buy[i] for i in range(count))

    return purchases(add_sources)


@pytest.mark.parametrize("means_closed", [False, True])
@pytest.mark.parametrize("count", [1, 10, 30])
@pytest.mark.parametrize("big_m", [1e6, 1e10, 1e15])
def test_a_big_m_gives_nothing_away(big_m, count, means_closed):
    policy = train(with_fees(big_m, count, means_closed), NEEDS)
    assert policy.bound == pytest.approx(27)
    assert policy.decide(1, y=1e-4, state={}).cost == pytest.approx(10.0001)


def test_many_big_ms_on_unbounded_orders_need_no_search():
    def stage(b, t):
        b.need, items = pc.Uncertain(default=3), range(25)
        b.order, b.setup = pc.Decision(items, within=POSITIVE), pc.Decision(items, within=pyo.Binary)
        b.rush = pc.Decision(items, within=POSITIVE)
        b.serve = pyo.Constraint(items, rule=lambda b, i: b.order[i] + b.rush[i] >= b.need)
        b.gate = pyo.Constraint(items, rule=lambda b, i: b.order[i] <= 1e12 * b.setup[i])
        b.cost = pyo.Objective(expr=sum((i + 0.5) * b.setup[i] + b.order[i] + 4 * b.rush[i] for i in items))

    cost = {need: sum(min(i + 0.5 + need, 4 * need) for i in range(25)) for need in (2, 3, 6)}
    assert train(staged(stage, 2), NEEDS).bound == pytest.approx(cost[3] + (cost[2] + cost[6]) / 2)


@pytest.mark.parametrize("big_m", [1e9, 1e15])
def test_a_big_m_on_a_binary_state(big_m):
    def model(big_m):
        def stage(b, t):
            b.open, b.need = pc.State(initial=0, within=pyo.Binary), pc.Uncertain(default=3)
            b.make, b.rush = pc.Decision(within=POSITIVE), pc.Decision(within=POSITIVE)
            b.gate = pyo.Constraint(expr=b.make <= big_m * b.open.incoming)
            b.serve = pyo.Constraint(expr=b.make + b.rush >= b.need)
            b.cost = pyo.Objective(expr=(5 + 6 * t) * b.open.outgoing + b.make + 4 * b.rush)

        return staged(stage, 4)

    tree = independent("need", [2, 6], [1, 9], [1, 2])
    policy = train(model(big_m), tree)
    assert (policy.status, policy.bound) == ("converged", pytest.approx(solve_extensive_form(model(10), tree=tree)))


def test_a_big_m_that_rounds_the_data_beside_it_warns():
    def add_sources(b):
        b.buy, b.flag = pc.Decision([0], within=POSITIVE), pc.Decision(within=pyo.Binary)
        b.gate = pyo.Constraint(expr=b.buy[0] <= 4.3 + 1e14 * (1 - b.flag))
        return b.buy[0] - b.flag

    with pytest.warns(pc.CovariateWarning, match="big-M of 1e.14 in 'gate'"):
        train(purchases(add_sources), NEEDS)


def shop(stages=4):
    def stage(b, t):
        b.stock, b.need = pc.State(initial=0), pc.Uncertain(default=0)
        b.order, b.gap = pc.Decision(bounds=(0, 40)), pc.Decision(within=POSITIVE)
        b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.order - b.need)
        b.over = pyo.Constraint(expr=b.gap >= 0.3 * b.stock.outgoing)
        b.under = pyo.Constraint(expr=b.gap >= -2.7 * b.stock.outgoing)
        b.cost = pyo.Objective(expr=(1.1 + t % 2) * b.order + b.gap)

    return staged(stage, stages)


@both_solvers
@pytest.mark.parametrize("outlier", [1e8, 1e12, -1e15])
def test_an_outlying_path_out_of_reach_changes_nothing(outlier, solver):
    X = np.random.default_rng(1).uniform(10, 30, (12, 3))
    clean = pc.CovariateScenarioTree(pc.KNNWeights(k=3)).fit(X, {"need": 1.3 * X})
    dirty = pc.CovariateScenarioTree(pc.KNNWeights(k=3)).fit([*X, [99] * 3], {"need": [*1.3 * X, [outlier] * 3]})
    policy = train(shop(), dirty, x0=[20], solver=solver)
    assert policy.bound == pytest.approx(solve_extensive_form(shop(), tree=clean, x0=[20]), rel=1e-6)


def plant(penalty, second=None, tie_breaker=0.0):
    """With no penalty, a shortfall is not allowed."""

    def stage(b, t):
        b.stock, b.need = pc.State(initial=0, bounds=(0, 20)), pc.Uncertain(default=0)
        b.make, b.spill = pc.Decision(bounds=(0, 7.7)), pc.Decision(range(5), within=POSITIVE)
        b.short = pc.Decision(bounds=(0, None if penalty else 0))
        b.cheat = pc.Decision(bounds=(0, None if second else 0))
        supply = b.make + b.short + b.cheat - sum(b.spill.values())
        b.balance = pyo.Constraint(expr=b.stock.outgoing == 0.97 * b.stock.incoming + supply - b.need)
        penalties = (penalty or 0) * b.short + (second or 0) * b.cheat + tie_breaker * sum(b.spill.values())
        b.cost = pyo.Objective(expr=(1 + t % 3) * b.make + 0.3 * b.stock.outgoing + penalties)

    return staged(stage, 5)


USUAL = independent("need", *[[2.1, 5.9, 9.3]] * 4)


@both_solvers
@pytest.mark.parametrize("penalty", [1e6, 1e7, 1e8, 1e10, 1e12, 1e15])
def test_a_penalty_that_is_never_paid_acts_as_a_constraint(penalty, solver):
    policy = train(plant(penalty), USUAL, solver=solver)
    assert (policy.status, policy.bound) == ("converged", pytest.approx(solve_extensive_form(plant(None), tree=USUAL)))
    assert policy.decide(4, y=9.7, state={"stock": 0}).cost == pytest.approx(2 * penalty + 2 * 7.7)


def test_the_lower_of_two_such_penalties_is_paid_on_new_data(tmp_path):
    train(plant(1e14, second=1e9), USUAL).save(tmp_path / "plant.policy")
    decision = pc.Policy.load(tmp_path / "plant.policy", plant(1e14, second=1e9)).decide(4, y=9.7, state={"stock": 0})
    assert (decision.values["short"], decision.values["cheat"]) == pytest.approx((0, 2))


@pytest.mark.parametrize("chance, penalty", [(0.5, 1e8), (1e-4, 1e8), (0.5, 1e12), (1e-8, 1e12)])
def test_a_penalty_that_is_paid_counts_in_full(chance, penalty, tmp_path):
    outcomes = [{"need": [5]}] * 3 + [{"need": [5, 40]}]
    tree = pc.CovariateScenarioTree.from_transitions(outcomes, [[[1]]] * 3 + [[[1 - chance, chance]]])
    with pytest.warns(pc.CovariateWarning, match="may lose digits") if penalty > 1e10 else nullcontext():
        policy = train(plant(penalty), tree)
    # The plant runs flat out, and then is short by what it could not store.
    stocks = np.array([7.7 * 0.97**t + 2.7 * (1 - 0.97**t) / 0.03 for t in range(4)])
    making = 7.7 * (1 + 2 + 3 + 1 + 2 * chance) + 0.3 * stocks.sum()
    assert policy.status == "converged"
    assert policy.bound == pytest.approx(making + chance * penalty * (40 - 7.7 - 0.97 * stocks[-1]), rel=2e-6)
    policy.save(tmp_path / "plant.policy")
    assert pc.Policy.load(tmp_path / "plant.policy", plant(penalty)).decide(0) == policy.decide(0)


def test_training_that_goes_on_with_a_higher_penalty_compiles_its_passes_again(monkeypatch):
    compiled, compile_passes = [], Passes.compile
    monkeypatch.setattr(Passes, "compile", lambda passes: compiled.append(passes) or compile_passes(passes))
    train(plant(1e8), independent("need", [5], [5], [5], [5, 40]))
    assert len(set(compiled)) > 1


@pytest.mark.parametrize("options", [{}, {"iteration_limit": 6}])
def test_a_tiny_price_does_not_make_penalties_of_the_real_ones(options):
    policy = train(plant(None, tie_breaker=1e-8), USUAL, **options)
    assert policy.bound == pytest.approx(train(plant(None), USUAL, **options).bound, rel=1e-2 if options else 1e-6)


def use_units(monkeypatch, size):
    def poor_units(program, data, trust):
        plain = Units.unchanged(program)
        return Units(size, size * plain.states, [size * u for u in plain.columns], [size * u for u in plain.rows])

    monkeypatch.setattr(approximation, "find_units", poor_units)


def test_units_far_too_large_still_give_the_right_decision(monkeypatch):
    use_units(monkeypatch, 2.0**36)
    policy = train(limited(1e10), NEEDS)
    assert policy.bound <= 7 + 1e-9 and (policy.status != "converged" or policy.bound == pytest.approx(7))
    assert policy.decide(0).values["buy[0]"] == pytest.approx(3)
    assert policy.simulate(None, {"need": [[2], [5]]}).costs == pytest.approx([5, 8])


def test_an_answer_that_stays_wrong_is_an_error_that_names_the_row(monkeypatch):
    policy = train(limited(100), NEEDS)
    for solver in (DenseSolver, LazyCutSolver):

        def careless(self, batch, solve=solver.solve):
            solutions = solve(self, batch)
            solutions.columns *= 0.999
            return solutions

        monkeypatch.setattr(solver, "solve", careless)
    with pytest.raises(pc.ModelError, match="stage 1: the solver's answer breaks 'serve'"):
        policy.decide(1, y=4, state={})


def resale(b, t):
    b.supply = pc.Uncertain(default=10)
    b.held = pc.State(initial=0, bounds=(0, b.supply))
    b.profit = pyo.Objective(expr=5 * b.held.incoming - 2 * b.held.outgoing, sense=pyo.maximize)


@pytest.mark.parametrize("weights", [pc.SAAWeights(), pc.KNNWeights(k=1)])
def test_the_bounds_in_the_training_data_do_not_cap_decisions_on_new_data(weights):
    tree = pc.CovariateScenarioTree(weights).fit([[0, 0], [1, 1]], {"supply": [[10, 10], [20, 20]]})
    policy = train(staged(resale, 3), tree)
    assert policy.simulate([[1, 1]], {"supply": [[70, 10]]}).mean == pytest.approx(3 * (10 + 70))
    assert policy.decide(0, x=[0], y=90).state["held"] == pytest.approx(90)


def test_a_version_1_file_with_such_a_bound_decides_as_it_did_and_says_so():
    with pytest.warns(pc.CovariateWarning, match="uncertain bound.*train it again"):
        policy = pc.Policy.load(DATA / "floored_v1.policy", staged(resale, 3))
    assert policy.simulate(None, {"supply": [[20, 10]]}).mean == pytest.approx(policy.bound + 15) == 90


@pytest.mark.parametrize("model", [with_fees(1e12, 10), limited(1e15)])
def test_the_marks_are_right_beside_huge_numbers(model):
    Y, marks = {"need": [[2], [6]] * 2}, {"point_forecast": True, "perfect_foresight": True}
    table = pc.cross_validate(model, None, Y, {"SAA": pc.SAAWeights()}, cv=2, **marks)
    assert table["mean"].tolist() == pytest.approx([27 if hasattr(model.stage[0], "gate") else 7] * 3)


def test_basestock_is_right_beside_idle_limits():
    def model(limit):
        def stage(b, t):
            b.stock, b.need = pc.State(initial=0, bounds=(0, limit)), pc.Uncertain(default=0)
            b.order, b.rush = pc.Decision(bounds=(0, limit)), pc.Decision(within=POSITIVE)
            b.idle = pyo.Constraint(range(10), rule=lambda b, i: b.rush <= (limit or 1e3))
            b.serve = pyo.Constraint(expr=b.stock.incoming + b.rush >= b.need)
            b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.rush - b.need + b.order)
            b.cost = pyo.Objective(expr=b.order + 4 * b.rush + 0.1 * b.stock.outgoing)

        return staged(stage, 3)

    tree, basestock = independent("need", [2, 6], [2, 6]), pyo.TransformationFactory("covariate.basestock")
    policy = basestock.apply_to(model(1e13), tree=tree, order=lambda b: b.order, level=lambda b: b.stock.outgoing)
    cost = policy.simulate(None, {"need": [[2, 2], [2, 6], [6, 2], [6, 6]]}).mean
    assert cost == pytest.approx(solve_extensive_form(model(None), tree=tree), rel=0.03)


@pytest.mark.parametrize("form", ["equal", "at least", "positive", "profit"])
@pytest.mark.parametrize("penalty", [1e8, 1e12])
def test_a_penalty_in_the_definition_of_a_cost_variable(penalty, form):
    model, sign = plant(penalty), -1 if form == "profit" else 1
    for b in model.stage.values():
        b.total, terms = pyo.Var(within=POSITIVE if form == "positive" else pyo.Reals), sign * b.cost.expr
        b.adding = pyo.Constraint(expr=b.total >= terms if form == "at least" else b.total == terms)
        b.cost.expr, b.cost.sense = b.total, pyo.maximize if form == "profit" else pyo.minimize
    policy, optimum = train(model, USUAL), solve_extensive_form(plant(None), tree=USUAL)
    assert (policy.status, policy.bound) == ("converged", pytest.approx(sign * optimum))
    decision = policy.decide(4, y=9.7, state={"stock": 0})
    assert [decision.values["total"], decision.cost] == pytest.approx([sign * (2 * penalty + 15.4)] * 2)


@pytest.mark.parametrize("seed", range(6))
def test_a_penalty_that_more_stock_always_avoids_leaves_no_gap(seed):
    def stage(b, t):
        b.stock, b.need = pc.State(initial=0, bounds=(0, None)), pc.Uncertain(default=0)
        b.order, b.rush = pc.Decision(within=POSITIVE), pc.Decision(within=POSITIVE)
        left = b.stock.incoming + b.rush - b.need
        b.serve = pyo.Constraint(expr=left >= 0)
        b.refill = pyo.Constraint(expr=b.stock.outgoing == 0.8 * left + b.order)
        b.cost = pyo.Objective(expr=b.order + 1e9 * b.rush + 0.3 * left)

    rng = np.random.default_rng(seed)
    X = np.linspace(20, 100, 40)[:, None] * rng.normal(1, 0.05, (40, 3))
    tree = pc.CovariateScenarioTree(pc.KNNWeights(k=3)).fit(X, {"need": X * rng.normal(1, 0.12, X.shape)})
    assert train(staged(stage, 4), tree, x0=[60]).status == "converged"

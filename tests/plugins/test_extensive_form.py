import functools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyomo_covariate as pc
from tests.support.extensive_forms import extensive_form, optimum
from tests.support.stages import model_of, printed, shop, shop_with, uniform_tree

TREE = uniform_tree(demand=[1, 2, 3, 4])


def test_newsvendor():
    # The best order is the 2/3 quantile, 3. One demand in four then needs a rush of 1.
    form = extensive_form(model_of(), TREE)
    assert optimum(form) == pytest.approx(3 + 3 / 4)
    assert form.node[0].buy.value == pytest.approx(3) and pyo.value(form.node[0].cost) == pytest.approx(3)
    assert [form.node[n].demand.value for n in form.node] == [0, 1, 2, 3, 4]
    assert form.node[2].stock.incoming.name == "node[2].stock.incoming"
    assert len(list(form.component_data_objects(pyo.Objective, active=True))) == 1


def worst_mean(measure, weights, costs):
    if isinstance(measure, pc.Expectation):
        return weights @ costs
    if isinstance(measure, pc.WorstCase):
        return costs[weights > 0].max()
    order = np.argsort(-costs)
    in_tail = np.diff(np.minimum(np.cumsum(weights[order]), measure.tail), prepend=0)
    return (1 - measure.weight) * weights @ costs + measure.weight * in_tail @ costs[order] / measure.tail


@pytest.mark.parametrize("seed", range(12))
def test_integer_stages_under_nested_risk_equal_a_dynamic_program(seed):
    rng, sign = np.random.default_rng(seed), (-1) ** seed
    demands, prices = rng.integers(0, 4, (3, 3)), rng.uniform(-0.5, 2, (3, 3))
    transitions = [rng.random((count, 3)) * (rng.random((count, 3)) < 0.7) + [0.1, 0, 0] for count in (1, 3, 3)]
    transitions = [rows / rows.sum(axis=1, keepdims=True) for rows in transitions]
    measures = [pc.Expectation(), pc.WorstCase(), pc.CVaR(0.4), pc.CVaR(0.25, 0.5)]
    risk = [measures[i] for i in rng.integers(4, size=3)]

    def rule(b, t):
        b.stock = pc.State(initial=1, bounds=(0, 3), within=pyo.Integers)
        b.demand, b.price = pc.Uncertain(default=1), pc.Uncertain(default=1)
        b.buy, b.opened = pc.Decision(bounds=(0, None)), pyo.Var(within=pyo.Binary)
        b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.buy - b.demand)
        b.setup = pyo.Constraint(expr=b.buy <= 6 * b.opened)
        b.cost = pyo.Objective(expr=sign * (b.price * b.buy + b.opened + 0.2 * b.stock.outgoing), sense=sign)

    @functools.cache
    def best(t, sample, stock):
        demand, price = (demands[t - 1, sample], prices[t - 1, sample]) if t else (1, 1)
        totals = []
        for kept in range(max(stock - demand, 0), 4):
            buy, later = kept - stock + demand, 0
            if t < 3:
                later = worst_mean(risk[t], transitions[t][sample], np.array([best(t + 1, j, kept) for j in range(3)]))
            totals.append(price * buy + (buy > 0) + 0.2 * kept + later)
        return min(totals)

    outcomes = [{"demand": demand, "price": price} for demand, price in zip(demands, prices, strict=True)]
    form = extensive_form(
        model_of(rule, 4), pc.CovariateScenarioTree.from_transitions(outcomes, transitions), risk=risk
    )
    assert optimum(form) == pytest.approx(sign * best(0, 0, 1), rel=2e-4)


def test_learned_weights_follow_x0_and_the_numbering_of_expand():
    X, Y = np.array([[0.0], [1.0], [10.0], [11.0]]), np.array([[1.0], [2.0], [30.0], [40.0]])
    tree = pc.CovariateScenarioTree(pc.KNNWeights(k=2)).fit(X, {"demand": Y})
    form = extensive_form(model_of(), tree, x0=[10.4])
    assert optimum(form) == pytest.approx(40)
    samples = dict(tree.expand([10.4]).nodes(data="sample"))
    assert [form.node[n].demand.value for n in (1, 2)] == [Y[samples[n], 0] for n in (1, 2)]
    with pytest.raises(pc.DataError, match="covariates"):
        extensive_form(model_of(), tree)
    assert len(extensive_form(model_of(), pc.CovariateScenarioTree(pc.SAAWeights()).fit(X, {"demand": Y})).node) == 5


def test_the_model_is_untouched_and_can_be_used_again():
    model = model_of()
    before, attributes = printed(model), set(vars(model))
    assert optimum(extensive_form(model, TREE)) == optimum(extensive_form(model, TREE))
    with pytest.raises(pc.ModelError, match="create_using"):
        pyo.TransformationFactory("covariate.extensive_form").apply_to(model, tree=TREE)
    assert printed(model) == before and set(vars(model)) == attributes


def test_parts_of_the_parent_and_of_other_stages():
    model = pyo.ConcreteModel()
    model.node = pyo.Set(initialize=["north"])  # a name that the extensive form needs
    model.price = pyo.Param(model.node, initialize=1, mutable=True)
    model.fee = pyo.Var(initialize=10)
    model.fee.fix()
    model.plan = pyo.Block()
    model.plan.period = pc.Stage([2025, 2026], rule=shop)
    first = model.plan.period[2025]
    first.penalty = pyo.Param([0], initialize=3, mutable=True)
    model.spent = pyo.Expression([2025, 2026], rule=lambda m, t: m.price["north"] * m.plan.period[t].buy)
    model.bought = pyo.Reference(model.plan.period[:].buy)
    for year, b in model.plan.period.items():
        b.by_node = pyo.Var(model.node)
        b.cost.set_value(model.spent[year] + first.penalty[0] * b.rush + model.fee)
    form = extensive_form(model, TREE)
    assert optimum(form) == pytest.approx(23.75)
    assert list(form.node_) == list(form.node[1].by_node) == ["north"]
    form.price["north"] = 5
    assert optimum(form) == pytest.approx(20 + 3 * 2.5) and model.price["north"].value == 1


def test_choices_between_variables_stay_linear():
    def either(b):
        return pyo.Expression(expr=pyo.Expr_if(b.demand >= 1, b.rush / b.demand, b.buy))

    model = shop_with(
        either=either, cap=lambda b: pyo.Constraint(expr=b.either + pyo.Expr_if(b.demand > 9, b.buy, 0) <= 2)
    )
    assert optimum(extensive_form(model, TREE)) == pytest.approx(2 + 3 * (1 + 2) / 4)


def test_transformed_disjunctions_and_piecewise():
    def rule(b, t):
        shop(b, t)
        b.buy.setub(10)
        b.lot = Disjunction(expr=[[b.buy == 0], [b.buy >= 5]])
        b.paid = pyo.Var()
        b.discount = pyo.Piecewise(
            b.paid, b.buy, pw_pts=[0, 2, 10], f_rule=[0, 4, 8], pw_constr_type="EQ", pw_repn="INC"
        )
        b.cost.set_value(b.paid + 3 * b.rush)

    model = model_of(rule)
    pyo.TransformationFactory("gdp.bigm").apply_to(model)
    assert optimum(extensive_form(model, TREE)) == pytest.approx(5.5)


def test_stages_may_hold_what_does_not_pickle():
    def rule(b, t):
        shop(b, t)
        b.note = (line for line in "abc")
        b.more = pyo.Constraint([1], rule=lambda b, i: b.buy <= 2)
        b.total = pyo.Param([1], default=lambda b, i: 4)

    assert optimum(extensive_form(model_of(rule), TREE)) == pytest.approx(2 + 3 * 3 / 4)


def test_it_is_a_plain_model(tmp_path):
    import highspy

    form = extensive_form(model_of(), TREE, risk=pc.CVaR(0.5, 0.5))
    expected = optimum(form.clone())
    assert optimum(pickle.loads(pickle.dumps(form))) == optimum(form, "appsi_highs") == pytest.approx(expected)
    assert "node[4]" in printed(form)
    for suffix in ("lp", "mps"):
        form.write(str(tmp_path / f"form.{suffix}"), io_options={"symbolic_solver_labels": True})
        highs = highspy.Highs()
        highs.silent()
        highs.readModel(str(tmp_path / f"form.{suffix}"))
        highs.run()
        assert highs.getObjectiveValue() == pytest.approx(expected)


def test_nonconvex_stages_reach_the_nl_writer(tmp_path):
    model = shop_with(odd=lambda b: pyo.Constraint(expr=pyo.sin(b.buy * b.stock.incoming) <= b.demand))
    extensive_form(model, TREE).write(str(tmp_path / "form.nl"))
    assert (tmp_path / "form.nl").read_text().splitlines()[2].split()[0] == "5"  # nonlinear rows


def test_a_long_chain():
    assert optimum(extensive_form(model_of(stages=400), uniform_tree(399, demand=[1]))) == pytest.approx(399)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_nodes": 4}, "5 nodes.*SDDP"),
        ({"max_nodes": "many"}, "max_nodes is 'many'"),
        ({"maxnodes": 9}, "no option 'maxnodes'"),
        ({"risk": pc.Entropic(1)}, "Entropic.*covariate.sddp"),
        ({"risk": [pc.WorstCase()] * 2}, "risk lists 2"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(pc.CovariateError, match=message):
        extensive_form(model_of(), TREE, **options)


def test_a_huge_tree_is_refused_with_its_size():
    with pytest.raises(pc.DataError, match=r"1\.1e40 nodes.*200,000.*SDDP"):
        extensive_form(model_of(stages=41), uniform_tree(40, demand=list(range(10))))


def test_it_checks_the_model_and_the_data():
    model = model_of()
    with pytest.raises(pc.DataError, match="'demand' has no data"):
        extensive_form(model, uniform_tree(need=[1]))
    model.stage[1].cost.set_value(model.stage[0].buy)
    with pytest.raises(pc.ModelError, match="of another stage"):
        extensive_form(model, TREE)

"""Models in which Pyomo, or the user, asks an Uncertain for its number."""

import io
import math
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.contrib.fbbt.fbbt import fbbt
from pyomo.gdp import Disjunct, Disjunction

import pyomo_covariate as pc
from pyomo_covariate.modeling.compile import compile_model
from tests.support.extensive_forms import extensive_form, optimum
from tests.support.stages import model_of, printed, uniform_tree
from tests.support.training import train

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
DEFAULT, NEEDS = 10, [4, 20, 50]
TREE = uniform_tree(need=NEEDS)


def workshop(b, cost, need=None, indexed=False):
    """With `need` as a plain number, it is the model that Pyomo gets right by itself."""
    if need is None:
        b.need = pc.Uncertain(["a"], default=DEFAULT) if indexed else pc.Uncertain(default=DEFAULT)
        need = b.need["a"] if indexed else b.need
    b.stock = pc.State(initial=0, bounds=(0, 0))
    b.make, b.spare = pc.Decision(bounds=(0, 100)), pc.Decision(bounds=(0, 100))
    b.reserve = pyo.Constraint(expr=b.spare >= 0.01 * need)
    b.cost = pyo.Objective(expr=b.spare + cost(b, need))


def built(cost, transformation=None, indexed=False, **options):
    model = model_of(lambda b, t: workshop(b, cost, indexed=indexed))
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(model, **options)
    return model


def known_cost(cost, transformation, need):
    model = pyo.ConcreteModel()
    workshop(model, cost, need)
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(model)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(model))
    return pyo.value(model.cost)


def true_optimum(cost, transformation):
    later = sum(known_cost(cost, transformation, need) for need in NEEDS) / len(NEEDS)
    return known_cost(cost, transformation, DEFAULT) + later


def is_on(disjunction, position):
    return disjunction.disjuncts[position].binary_indicator_var


def fine(b, need):
    b.choice = Disjunction(expr=[[b.make - need >= 0], [b.spare >= 0]])
    return 3 * b.make + 40 * is_on(b.choice, 1)


def market(b, need):
    b.make.setub(need)
    b.choice = Disjunction(expr=[[b.make >= 5], [b.make == 0]])
    return -3 * b.make + 10 * is_on(b.choice, 0)


def coefficient(b, need):
    b.choice = Disjunction(expr=[[(need - 10) * b.make + b.spare <= 60], [b.make / need == 1.5]])
    return -b.make + 30 * is_on(b.choice, 1)


def nested(b, need):
    b.own, b.bought = Disjunct(), Disjunct()
    b.own.shift = Disjunction(expr=[[b.make - need >= 0], [2 * b.make - need >= 0, b.spare >= 9]])
    b.bought.idle = pyo.Constraint(expr=b.make == 0)
    b.choice = Disjunction(expr=[b.own, b.bought])
    return 2 * b.make + 45 * b.bought.binary_indicator_var


def local(b, need):
    b.paid = pyo.Var(bounds=(-need, 0))
    b.choice = Disjunction(expr=[[b.paid + b.make >= 0], [b.spare >= 0]])
    b.LocalVars = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    b.LocalVars[b.choice.disjuncts[0]] = [b.paid]
    return b.paid + 0.5 * b.make + 5 * is_on(b.choice, 0)


def local_fees(b, need):
    b.fee, b.toll = pyo.Var(bounds=(need / 4, 99)), pyo.Var(bounds=(2, 99))
    b.choice = Disjunction(expr=[[b.fee + b.toll - need / 10 >= 0], [b.make - 9 >= 0]])
    b.LocalVars = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    b.LocalVars[b.choice.disjuncts[0]] = [b.fee, b.toll]
    return b.fee + b.toll + b.make


def curve(b, need):
    b.paid = pyo.Var()
    heights = {0: 0, 30: 2 * need, 100: 90}  # convex for a small need only
    b.curve = pyo.Piecewise(
        b.paid, b.make, pw_pts=list(heights), f_rule=lambda _, x: heights[x], pw_constr_type="LB", pw_repn="INC"
    )
    b.make.setlb(50)
    return b.paid


def curves(b, need):
    b.x, b.y = pyo.Var([1, 2], bounds=(1, 3)), pyo.Var([1, 2])
    options = {"pw_pts": [0, 2, 4], "pw_constr_type": "EQ", "pw_repn": "DCC"}
    b.curve = pyo.Piecewise([1, 2], b.y, b.x, f_rule=lambda _, i, x: i * need * (x - 2.5) ** 2, **options)
    return b.y[1] + b.y[2]


def fixed(b, need):
    b.make.fix(need / 2 + 1)
    b.enough = pyo.Constraint(expr=b.make * b.spare >= 30)
    return b.make


def fixed_in_a_disjunct(b, need):
    b.make.fix(need)
    b.choice = Disjunction(expr=[[b.spare >= b.make], [b.make <= 15]])
    return 0


def fixed_again(b, need):
    b.make.fix(need)
    b.make.fix(DEFAULT)
    return b.make


MENDED = [
    *((cost, way) for cost in (fine, market, coefficient, nested) for way in ("gdp.bigm", "gdp.hull")),
    (fixed_in_a_disjunct, "gdp.bigm"),
    (fixed_in_a_disjunct, "gdp.hull"),
    (local, "gdp.hull"),
    (local_fees, "gdp.hull"),
    (curve, None),
    (curves, None),
    (fixed, None),
    (fixed_again, None),
]


@pytest.mark.parametrize(("cost", "transformation"), MENDED)
def test_what_pyomo_froze_follows_the_data(cost, transformation):
    expected = true_optimum(cost, transformation)
    for indexed in (False, True):
        model = built(cost, transformation, indexed)
        before = printed(model)
        form = extensive_form(model, TREE)
        assert printed(model) == before
        assert optimum(form) == pytest.approx(expected)
        policy = train(model, TREE)
        assert policy.bound == pytest.approx(expected)
    unseen = policy.decide(1, y={"need": 65}, state={"stock": 0})
    assert unseen.cost == pytest.approx(known_cost(cost, transformation, 65))


def fine_rule(b, t):
    workshop(b, fine)


def joined(cost, transformation):
    stage = pyo.ConcreteModel()
    workshop(stage, cost, indexed=True)
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(stage)
    return pc.from_stages([stage, stage])


@pytest.mark.parametrize(("cost", "transformation"), [(fine, "gdp.bigm"), (market, "gdp.hull"), (fixed, None)])
def test_copies_remember(cost, transformation):
    model = pickle.loads(pickle.dumps(joined(cost, transformation).clone()))
    assert train(model, TREE).bound == pytest.approx(true_optimum(cost, transformation))


def test_create_using_mends_the_copy_only():
    model = model_of(fine_rule)
    copy = pyo.TransformationFactory("gdp.bigm").create_using(model)
    assert train(copy, TREE).bound == pytest.approx(true_optimum(fine, "gdp.bigm"))
    assert not model.stage[1].need._reads.notes


def test_a_default_that_changes_at_stage_0_is_followed():
    model = built(fine, "gdp.bigm")
    model.stage[0].need = 50
    change = known_cost(fine, "gdp.bigm", 50) - known_cost(fine, "gdp.bigm", DEFAULT)
    assert train(model, TREE).bound == pytest.approx(true_optimum(fine, "gdp.bigm") + change)


def test_the_last_fix_counts():
    def cost(b, need):
        b.other = pc.Uncertain(default=DEFAULT)
        b.make.fix(b.other)
        b.make.fix(need)
        return b.make + b.other

    tree = uniform_tree(need=NEEDS, other=[0, 0, 0])
    assert train(built(cost), tree).bound == pytest.approx(2.01 * DEFAULT + 1.01 * sum(NEEDS) / 3)


def test_a_state_may_be_fixed_at_the_data():
    def rule(b, t):
        b.need, b.last = pc.Uncertain(default=DEFAULT), pc.State(initial=0)
        b.last.outgoing.fix(b.need)
        b.cost = pyo.Objective(expr=b.last.incoming)

    assert train(model_of(rule, 3), uniform_tree(2, need=NEEDS)).bound == pytest.approx(DEFAULT + sum(NEEDS) / 3)


def by_value(b, need):
    return math.sqrt(pyo.value(need)) * b.make


def by_branch(b, need):
    if need.value > 15:
        b.make.setlb(1)
    return b.make


def by_bound(b, need):
    b.make.setub(need)
    return -b.make.ub * b.spare


def by_param(b, need):
    b.price = pyo.Param(initialize=2 * need)
    return -b.price * b.make


def by_mutable_param(b, need):
    b.price = pyo.Param([1, 2], initialize=lambda b, i: i * need, mutable=True)
    return -b.price[1] * b.make


def by_start(b, need):
    b.given = pyo.Var([1, 2], initialize=need)
    b.given[2].fix()
    return b.given[2]


def by_copy(b, need):
    b.make.fix(need)
    b.same = pyo.Var()
    b.same.fix(b.make)
    return b.same


def by_function(b, need):
    b.make.fix(pyo.sqrt(need))
    return b.make


def by_tightening(b, need):
    b.limit = pyo.Constraint(expr=b.make <= need)
    fbbt(b.limit)
    return -b.make


@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize(
    ("cost", "culprit"),
    [
        *((cost, r"test_frozen.py:\d+ reads") for cost in (by_value, by_branch, by_bound)),
        *((cost, "Param 'price'") for cost in (by_param, by_mutable_param)),
        (by_start, "Var 'given'"),
        (by_copy, "Var 'same'"),
        (by_function, "Var 'make'"),
        (by_tightening, "FBBT"),
    ],
)
def test_what_cannot_be_mended_is_named(cost, culprit, indexed):
    with pytest.warns(pc.CovariateWarning, match=f"stage 1: .*{culprit}.* Uncertain 'need'") as caught:
        extensive_form(built(cost, indexed=indexed).clone(), TREE)
    assert len(caught) == 1


def test_a_read_outside_any_rule_counts_once_the_stage_changes():
    model = built(lambda b, need: b.make)
    need = pyo.value(model.stage[1].need)
    compile_model(model, None)
    model.stage[1].make.setlb(need)
    with pytest.warns(pc.CovariateWarning, match="reads the default of Uncertain 'need'"):
        compile_model(model, None)
    with pytest.warns(pc.CovariateWarning, match="reads the default of Uncertain 'need'"):
        compile_model(joined(by_value, None), None)


def test_another_transformation_is_named():
    def cost(b, need):
        b.lots = pyo.Var(within=pyo.Integers, bounds=(0, need))
        return -b.lots

    with pytest.warns(pc.CovariateWarning, match="transformation RelaxIntegerVars has read"):
        compile_model(built(cost, "core.relax_integer_vars"), None)


def test_a_curve_that_cannot_be_redrawn_is_refused():
    def cost(b, need):
        b.paid, b.amount = pyo.Var(), pyo.Var(bounds=(0, None))
        options = {"pw_constr_type": "LB", "unbounded_domain_var": True}
        b.curve = pyo.Piecewise(b.paid, b.amount, pw_pts=[0, 1, 2], f_rule=lambda _, x: need * x * x, **options)
        return b.paid

    with pytest.raises(pc.ModelError, match=r"stage 1: Piecewise 'curve' .* Uncertain 'need'"):
        train(built(cost), TREE)


def test_harmless_reads_are_let_be(tmp_path):
    def start(b):
        return pyo.value(b.need)

    def cost(b, need):
        b.guess = pyo.Var(initialize=need, bounds=(0, 2 * need))
        b.other = pyo.Var(initialize=pyo.value(need), bounds=(0, 1))
        b.ruled = pyo.Var(initialize=start)
        b.zero = pyo.Var(initialize=need)
        b.zero.fix(DEFAULT)
        b.guess.value = 1
        b.level = pc.State(initial=pyo.value(need), bounds=(0, 0))
        print(pyo.value(need), need, b.guess.has_ub())
        assert pyo.value(need) >= 0
        if b.index() == 0:
            b.make.setlb(0 * pyo.value(need))
        return fine(b, need)

    model, expected = built(cost, "gdp.bigm", bigM=1000), true_optimum(fine, "gdp.bigm")
    stage = model.stage[1]
    stage.make.fix(stage.need)
    pyo.SolverFactory("highs").solve(stage)
    stage.make.unfix()
    assert train(model, TREE).bound == pytest.approx(expected)
    model.pprint(io.StringIO())
    model.display(ostream=io.StringIO())
    model.stage[0].cost.deactivate()
    for kind in ("lp", "nl", "mps"):
        model.write(str(tmp_path / f"model.{kind}"))
    model.stage[0].cost.activate()
    seen = [pyo.value(stage.need), stage.need.value, stage.guess.ub]
    assert train(model, TREE).bound == pytest.approx(expected) and seen == [10, 10, 20]


def test_reports_on_a_solution_are_harmless_even_if_the_model_then_changes():
    model = built(lambda b, need: need * b.make)
    train(model, TREE)
    stage = model.stage[1]
    pyo.SolverFactory("highs").solve(stage)
    spent = pyo.value(stage.cost)
    print(pyo.value(stage.need))
    stage.make.setlb(1)
    assert train(model, TREE).bound == pytest.approx(spent + 1.01 * sum(NEEDS) / 3)

import math
import pickle
import pickletools
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import NPV_MaxExpression
from pyomo.gdp import Disjunction

import pyomo_covariate as pc
from pyomo_covariate.modeling.compile import compile_model, linear_form, load_solution
from tests.support.stages import model_of, outcomes_of, printed, shop, shop_with

DEMAND = outcomes_of(demand=[1, 2])

# These stages are the least that shows one thing, so most leave their state loose.
pytestmark = pytest.mark.filterwarnings("ignore:.*is in no constraint or objective")


def arrays_at(stage, y, z):
    """The objective, and the slack of each row on both sides, as the arrays have them."""
    data = stage.evaluate(np.array([y], float))[0]
    products = z[stage.quadratic_first] * z[stage.quadratic_second]
    objective = stage.offset.at(data)[0] + stage.cost.at(data) @ z + stage.quadratic.at(data) @ products
    body = np.bincount(stage.matrix_rows, stage.matrix.at(data) * z[stage.matrix_columns], len(stage.row_names))
    return objective, body - stage.row_lower.at(data), stage.row_upper.at(data) - body


def random_parameter(rng, b, depth):
    if depth == 0:
        return rng.choice([b.y[0], b.y[1], b.y[2], b.known, 2.5, -1, 0])
    one, two = random_parameter(rng, b, depth - 1), random_parameter(rng, b, depth - 1)
    return rng.choice(
        [
            one + two,
            one - two,
            one * two,
            one / (1 + two**2),
            abs(one) ** 0.5,
            (1 + abs(one)) ** pyo.cos(two),
            pyo.exp(pyo.sin(one)) + pyo.log(1 + abs(two)) + pyo.atan(one),
            pyo.floor(b.y[0]) * one,
            NPV_MaxExpression((b.y[1], two)),
            pyo.Expr_if(b.y[2] >= 0.3, one, two),
            pyo.Expr_if(pyo.inequality(-1, b.y[0], 0.5), one, two),
        ]
    )


def random_linear(rng, b, depth):
    if depth == 0:
        return rng.choice([*b.x.values(), b.s.incoming, b.pinned, b.y[0]])
    one, two, factor = random_linear(rng, b, depth - 1), random_linear(rng, b, depth - 1), random_parameter(rng, b, 2)
    choice = pyo.Expr_if(b.y[1] < 0, one, two)
    return rng.choice([one - two, factor * one + two, -(one + factor), b.pinned * one, one / (1 + factor**2), choice])


@pytest.mark.parametrize("seed", range(40))
def test_arrays_agree_with_pyomo_at_random_points(seed):
    rng = random.Random(seed)
    sense = rng.choice([pyo.minimize, pyo.maximize])

    def rule(b, t):
        b.s, b.y, b.x = pc.State(initial=0), pc.Uncertain(range(3), default=0), pyo.Var(range(3))
        b.known, b.pinned = pyo.Param(initialize=1.5, mutable=True), pyo.Var()
        b.pinned.fix(-2)
        b.x[0].bounds = b.y[0] - 3, 4 * pyo.exp(b.y[1]) / b.known
        b.x[0].domain = pyo.NonNegativeReals
        b.named = pyo.Expression(expr=random_linear(rng, b, 2) + b.x[1])
        b.rows = pyo.ConstraintList()
        b.rows.add(b.named <= random_linear(rng, b, 3))
        b.rows.add(random_parameter(rng, b, 2) == b.x[2] + random_linear(rng, b, 3))
        b.rows.add((random_parameter(rng, b, 1) - b.y[0] ** 2, b.named + b.x[0], b.y[1] + 9))
        b.cost = pyo.Objective(expr=random_linear(rng, b, 3) + int(sense) * b.named**2, sense=sense)

    model = model_of(rule)
    points = np.random.default_rng(seed).normal(size=(3, 3))
    program = compile_model(model, outcomes_of(y=points))
    stage, b = pickle.loads(pickle.dumps(program.stages[1])), model.stage[1]
    for y in points:
        z = np.random.default_rng(seed).normal(size=len(stage.column_names))
        b.y.store_values(dict(enumerate(y.tolist())))
        load_solution(model, 1, dict(zip(stage.column_names, z, strict=True)))
        objective, above, below = arrays_at(stage, y, z)
        assert program.sign * objective == pytest.approx(pyo.value(b.cost))
        assert above == pytest.approx([row.lslack() for row in b.rows.values()])
        assert below == pytest.approx([row.uslack() for row in b.rows.values()])
        data, column = stage.evaluate(y[None])[0], stage.column_names.index("x[0]")
        assert (stage.lower.at(data)[column], stage.upper.at(data)[column]) == pytest.approx(b.x[0].bounds)


def test_a_program_holds_no_pyomo_object_and_leaves_the_model():
    model = shop_with(more=lambda b: pyo.Constraint(expr=pyo.exp(b.demand) * b.buy <= 9))
    before = printed(model)
    pickled = pickle.dumps(compile_model(model, DEMAND))
    assert not any(str(word).startswith("pyomo.") for _, word, _ in pickletools.genops(pickled))
    assert printed(model) == before


def test_names_and_kinds_of_columns():
    def rule(b, t):
        b.stored = pc.State(["SE", "N"] if t == 0 else ["N", "SE"], initial={"SE": 1, "N": 2})
        b.hydro = pc.Decision([0], within=pyo.Binary)
        b.plant = pyo.Block(["a b"])
        b.plant["a b"].flow = pyo.Var([(1, "x")], within=pyo.RangeSet(2, 5))
        b.alias = pyo.Reference(b.stored[:].outgoing)

    program = compile_model(model_of(rule), None)
    stage = program.stages[1]
    assert program.state_names == ("stored[SE]", "stored[N]")
    assert [stage.column_names[j] for j in stage.incoming] == ["stored[SE].incoming", "stored[N].incoming"]
    assert stage.column_names[4:] == ("hydro[0]", "plant[a b].flow[1,x]")
    assert stage.is_decision.tolist() == [False] * 4 + [True, False]
    assert stage.integer.tolist() == [False] * 4 + [True, True]
    assert (stage.lower.base[4:].tolist(), stage.upper.base[4:].tolist()) == ([0, 2], [1, 5])


def test_a_fixed_var_is_a_column_and_a_constant():
    model = shop_with(size=lambda b: pyo.Var(), more=lambda b: pyo.Constraint(expr=b.size * b.buy <= 9))
    model.stage[:].size.fix(3)
    stage = compile_model(model, DEMAND).stages[1]
    assert stage.lower.base[-1] == stage.upper.base[-1] == stage.matrix.base[-1] == 3


def test_bounds_on_incoming_become_a_row():
    model = model_of()
    model.stage[1].stock.incoming.setub(model.stage[1].demand + 1)
    stage = compile_model(model, DEMAND).stages[1]
    assert stage.upper.base[stage.incoming] == math.inf and not len(stage.upper.where)
    assert stage.row_names[-1] == "bounds of stock.incoming"
    assert stage.row_upper.at(stage.evaluate(np.array([[4.0]])))[0, -1] == 5


def test_what_is_deactivated_is_left_out():
    model = shop_with(part=lambda b: pyo.Block(), other=lambda b: pyo.Objective(expr=b.buy**3))
    for b in model.stage.values():
        b.part.rule_out = pyo.Constraint(expr=b.buy**3 <= 1)
        for component in (b.part, b.other, b.serve):
            component.deactivate()
    assert compile_model(model, DEMAND).stages[1].row_names == ("balance",)


def test_a_deep_expression_compiles():
    def nested(b):
        total = b.buy
        for _ in range(3000):
            total = 1.001 * (total + b.demand)
        return pyo.Constraint(expr=total <= 1)

    stage = compile_model(shop_with(deep=nested), DEMAND).stages[1]
    assert stage.matrix.base[-1] == pytest.approx(1.001**3000)


def test_sub_blocks_take_data_by_full_name_and_else_by_their_own():
    def rule(b, t):
        b.site = pyo.Block([1, 2, 3])
        for i, site in b.site.items():
            site.wind = pc.Uncertain(default=i)
            site.made = pyo.Var(bounds=(0, site.wind))

    first, second = compile_model(model_of(rule), outcomes_of(**{"wind": [7], "site[2].wind": [8]})).stages
    assert second.uncertain == {"wind": 1, "site[2].wind": 1}
    assert second.upper.at(second.evaluate(np.array([[7.0, 8.0]]))).tolist() == [[7, 8, 7]]
    assert first.upper.at(first.evaluate(first.default[None])).tolist() == [[1, 2, 3]]


def test_an_uncertain_may_be_absent_from_some_stages():
    def rule(b, t):
        shop(b, t)
        if t == 2:
            b.price = pc.Uncertain()
            b.cost.expr += b.price * b.buy

    program = compile_model(model_of(rule, 3), outcomes_of(2, demand=[1], price=[2]))
    assert [list(stage.uncertain) for stage in program.stages] == [["demand"], ["demand"], ["demand", "price"]]


def test_a_baked_in_uncertain_earns_a_warning():
    model = shop_with(price=lambda b: pc.Uncertain(default=2), cost=lambda b: pyo.Objective(expr=b.price() * b.buy))
    with pytest.warns(pc.CovariateWarning) as caught:
        compile_model(model, outcomes_of(demand=[1], price=[2]))
    assert "no stage uses Uncertain 'price'" in str(caught[-1].message)


@pytest.mark.parametrize(
    "term",
    [
        lambda b: b.buy / (b.demand - 2),
        lambda b: pyo.log(1.5 - b.demand) * b.buy,
        lambda b: (1.5 - b.demand) ** 0.5 + b.buy,
        lambda b: pyo.exp(-1 / (b.demand - 2)) * b.buy,
        lambda b: pyo.Expr_if(pyo.sqrt(1 - b.demand) >= 0, 1, 2) * b.buy,
        lambda b: pyo.sqrt(1 - b.demand) * b.buy**4,
    ],
)
def test_an_undefined_formula_names_stage_sample_and_component(term):
    model = shop_with(odd=lambda b: pyo.Constraint(expr=term(b) <= 1))
    with pytest.raises(pc.DataError, match=r"stage 1, sample 1: Constraint 'odd' .* demand = 2"):
        compile_model(model, DEMAND, allow_nonlinear=True)


def test_a_guarded_formula_is_defined():
    model = shop_with(odd=lambda b: pyo.Constraint(expr=pyo.Expr_if(b.demand > 0, b.buy / b.demand, b.buy) <= 1))
    stage = compile_model(model, DEMAND).stages[1]
    assert stage.matrix.at(stage.evaluate(np.array([[0.0], [4.0]])))[:, -1].tolist() == [1, 0.25]


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        (outcomes_of(Demand=[1]), "stage 1: Uncertain 'demand' has no data; Y has 'Demand'"),
        (outcomes_of(demand=[1], price=[1]), "Y has 'price', but no Uncertain"),
        (outcomes_of(demand=[[1, 2]]), "stage 1: Uncertain 'demand' has size 1, but .* 2"),
        (outcomes_of(3, demand=[1]), "2 stages.* horizon is 3"),
    ],
)
def test_data_that_does_not_fit_is_refused(outcomes, message):
    with pytest.raises(pc.DataError, match=message):
        compile_model(model_of(), outcomes)


def add(block, **components):
    for name, component in components.items():
        block.add_component(name, component)


BAD_MODELS = {
    r"stage 0: State 'cash' is missing, though stage 1": lambda m, a, b: (
        add(b, cash=pc.State(initial=0)),
        add(b, spend=pyo.Constraint(expr=b.buy <= b.cash.incoming)),
    ),
    r"stage 0: State 'stock' has no initial": lambda m, a, b: setattr(a.stock, "initial", None),
    r"initial value of State 'stock' holds nan": lambda m, a, b: setattr(a.stock, "initial", math.nan),
    r"initial value of State 'stock' must be a number": lambda m, a, b: setattr(a.stock, "initial", a.buy + 1),
    r"stage 0: Uncertain 'demand' needs a finite default": lambda m, a, b: a.demand.set_value(math.inf),
    r"stage 1: Objective 'cost' maximises, but stage 0": lambda m, a, b: b.cost.set_sense(pyo.maximize),
    r"'cost' and 'more' are both active": lambda m, a, b: add(b, more=pyo.Objective(expr=b.buy)),
    r"stage 1: Constraint 'c' uses Var 'stage\[0\].buy' of another": lambda m, a, b: add(
        b, c=pyo.Constraint(expr=2 * a.buy <= b.buy)
    ),
    r"Uncertain 'stage\[0\].demand' of another stage": lambda m, a, b: b.buy.setub(a.demand),
    r"Var 'free', which is outside this stage": lambda m, a, b: (add(m, free=pyo.Var()), b.cost.set_value(m.free)),
    r"Constraint 'total' is outside the stages": lambda m, a, b: add(m, total=pyo.Constraint(expr=a.buy <= 1)),
    r"Objective 'total' is outside the stages": lambda m, a, b: add(m, total=pyo.Objective(expr=a.buy)),
    r"Uncertain 'price' is outside the stages": lambda m, a, b: add(m, price=pc.Uncertain()),
    r"more than one Stage": lambda m, a, b: add(m, again=pc.Stage([1, 2])),
    r"Stage inside a stage": lambda m, a, b: add(b, inner=pc.Stage([1, 2])),
    r"no Stage": lambda m, a, b: m.del_component("stage"),
    r"stage 1 is deactivated": lambda m, a, b: b.deactivate(),
    r"stage 1: Disjunction 'd'.*gdp.bigm": lambda m, a, b: add(b, d=Disjunction(expr=[[b.buy <= 1], [b.buy >= 2]])),
    r"SOSConstraint 's'.*binary": lambda m, a, b: (
        add(b, v=pyo.Var([1, 2])),
        add(b, s=pyo.SOSConstraint(var=b.v, sos=1)),
    ),
    r"LogicalConstraint 'l'": lambda m, a, b: (add(b, v=pyo.BooleanVar()), add(b, l=pyo.LogicalConstraint(expr=~b.v))),
    r"Var 'lot' has the domain": lambda m, a, b: add(b, lot=pyo.Var(within=[0, 50, 70])),
    r"Var 'even' has the domain": lambda m, a, b: add(b, even=pyo.Var(within=pyo.RangeSet(0, 8, 2))),
    r"'stock.incoming' is fixed": lambda m, a, b: a.stock.incoming.fix(1),
    r"'stock.incoming' is integer": lambda m, a, b: setattr(a.stock.incoming, "domain", pyo.Binary),
    r"Var 'buy' is fixed at None": lambda m, a, b: b.buy.fix(),
    r"a bound of Var 'buy' holds nan": lambda m, a, b: b.buy.setub(math.nan),
    r"Objective 'cost' holds inf": lambda m, a, b: b.cost.set_value(math.inf * b.buy),
    r"'stage\[1\].p', whose value is None": lambda m, a, b: (add(b, p=pyo.Param(mutable=True)), b.buy.setub(b.p)),
    r"an end of Constraint 'c' must be a number": lambda m, a, b: add(
        b, c=pyo.Constraint(expr=pyo.inequality(b.rush, b.buy, 4))
    ),
    r"Constraint 'c' is nonlinear.*solver=.*extensive form": lambda m, a, b: add(
        b, c=pyo.Constraint(expr=b.buy**2 <= 1)
    ),
    r"Objective 'cost' is nonlinear": lambda m, a, b: b.cost.set_value(abs(b.buy)),
    r"stage 1: Objective 'cost' is not convex.*extensive form": lambda m, a, b: b.cost.set_value(
        b.buy**2 + b.stock.incoming * b.buy
    ),
    r"not convex in '(buy|rush)'": lambda m, a, b: b.cost.set_value(
        1e9 * b.buy**2 + 2.01 * b.buy * b.rush + 1e-9 * b.rush**2
    ),
    r"stage 1, sample 1: .* not convex": lambda m, a, b: b.cost.set_value((1.5 - b.demand) * b.buy**2),
    r"is not concave": lambda m, a, b: (
        a.cost.deactivate(),
        b.cost.set_value(b.buy**2),
        b.cost.set_sense(pyo.maximize),
    ),
}


@pytest.mark.parametrize("message", BAD_MODELS)
def test_a_bad_model_is_refused_by_name(message):
    model = model_of()
    BAD_MODELS[message](model, *model.stage.values())
    with pytest.raises(pc.ModelError, match=message):
        compile_model(model, DEMAND)


def test_stage_0_needs_a_default_only_where_it_uses_it():
    model = shop_with(price=lambda b: pc.Uncertain(), cost=lambda b: pyo.Objective(expr=b.price * b.buy))
    outcomes = outcomes_of(demand=[1], price=[2])
    with pytest.raises(pc.ModelError, match="stage 0: Uncertain 'price' needs a finite default"):
        compile_model(model, outcomes)
    model.stage[0].cost.deactivate()
    assert compile_model(model, outcomes).stages[0].default.tolist() == [0, 0]


def test_stages_must_be_two_or_more_and_in_order():
    with pytest.raises(pc.ModelError, match="at least two"):
        compile_model(model_of(stages=1), None)
    model = pyo.ConcreteModel()
    model.stage = pc.Stage(pyo.Set(initialize=["a", "b"], ordered=False), rule=shop)
    with pytest.raises(pc.ModelError, match="no order"):
        compile_model(model, None)


def test_nonlinear_components_are_listed_and_left_out(recwarn):
    model = shop_with(
        cost=lambda b: pyo.Objective(expr=pyo.exp(b.buy / 100) + b.rush + b.stock.incoming**3),
        ball=lambda b: pyo.Constraint(expr=b.buy**2 + b.demand * b.rush**2 <= 9),
        root=lambda b: pyo.Constraint(expr=pyo.sqrt(b.buy) >= b.rush),
    )
    stage = compile_model(model, DEMAND, allow_nonlinear=True).stages[1]
    assert stage.nonlinear == ("ball", "root", "cost") and stage.nonlinear_objective == "cost"
    assert stage.row_names == ("serve", "balance") and not stage.cost.base.any()
    assert not recwarn


@pytest.mark.parametrize(
    "make",
    [
        lambda b: pyo.Constraint(expr=b.buy**2 == b.rush),
        lambda b: pyo.Constraint(expr=b.buy * b.stock.incoming <= 1),
        lambda b: pyo.Objective(expr=100 * b.rush**4 + pyo.sqrt(b.buy)),
    ],
)
def test_a_nonconvex_term_earns_a_warning(make):
    with pytest.warns(pc.CovariateWarning, match="'cost' is not convex"):
        compile_model(shop_with(cost=make), DEMAND, allow_nonlinear=True)


def test_load_solution_is_quiet_and_spares_fixed_vars(caplog):
    model = model_of()
    model.stage[0].rush.fix(2)
    load_solution(model, 0, {"buy": -1e-12, "rush": 5.0, "stock.outgoing": 3.0, "added later": 1.0})
    b = model.stage[0]
    assert (b.buy.value, b.rush.value, b.stock.outgoing.value, model.stage[1].buy.value) == (-1e-12, 2, 3, None)
    assert not caplog.records


def test_linear_form():
    model = model_of()
    stage = compile_model(model, DEMAND).stages[1]
    assert linear_form(model, 1, stage, lambda b: b.buy) == ({2: 1}, 0)
    assert linear_form(model, 1, stage, lambda b: 2 * (b.stock.outgoing - b.rush + 1)) == ({1: 2, 3: -2}, 2)


@pytest.mark.parametrize(
    "function",
    [
        lambda b: b.buy - b.demand,
        lambda b: b.buy**2,
        lambda b: b.missing,
        lambda b: b.stock,
        lambda b: b.serve,
        lambda b: b.buy <= 1,
        lambda b: "buy",
        lambda b: None,
        lambda b: b.model().stage[0].buy,
        "buy",
    ],
)
def test_linear_form_refuses_all_else(function):
    model = model_of()
    with pytest.raises(pc.ModelError, match="stage 1"):
        linear_form(model, 1, compile_model(model, DEMAND).stages[1], function)

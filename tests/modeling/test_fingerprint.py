import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import NPV_MaxExpression

import pyomo_covariate as pc
from pyomo_covariate.files.version_1 import probed_fingerprint
from pyomo_covariate.modeling.compile import compile_model
from pyomo_covariate.modeling.compile.checked import check_model
from tests.support.stages import model_of, outcomes_of, shop_with


def fingerprints(model, outcomes=None):
    return [stage.fingerprint for stage in compile_model(model, outcomes, allow_nonlinear=True).stages]


def with_row(make):
    return fingerprints(shop_with(row=lambda b: pyo.Constraint(expr=make(b))))[1]


def test_it_never_changes():
    """Saved policies hold these hashes: if this fails, mend the code and not the test."""
    model = shop_with(
        row=lambda b: pyo.Constraint(expr=pyo.Expr_if(b.demand >= 3, 2, pyo.sin(b.demand)) * b.buy <= 1 / 3),
        ball=lambda b: pyo.Constraint(expr=b.buy**2 + b.rush**4 <= 9),
    )
    assert fingerprints(model) == [
        "c7f216cce326151fd1f0ac01152c47c7c2d575183feb038c4f9177294188ac35",
        "eff5f641641496e44ef09cc9751f982aa8c89e564cfa4163ef089811d3e3552a",
    ]
    assert [probed_fingerprint(check_model(model, None), t) for t in range(2)] == [
        "1d740e551376069df10d1aac3490042fae5b442728646703968e96a013fb1ac2",
        "9b288c0b6aa1bb7d807594ef6c2d404c2ccfbae3ced24bae493ca431ec37ee2b",
    ]


def test_it_ignores_order_and_form():
    def shuffled(b, t):
        b.rush = pyo.Var(bounds=(0, None))
        b.buy = pyo.Var(within=pyo.NonNegativeReals)
        b.demand = pc.Uncertain(default=0)
        b.stock = pc.State(initial=0.0, within=pyo.NonNegativeReals)
        b.second = pyo.Constraint(expr=b.buy + b.rush + b.stock.incoming == b.demand + b.stock.outgoing)
        b.first = pyo.Constraint(expr=b.demand - b.rush <= b.stock.incoming)
        b.spent = pyo.Objective(expr=(0.1 + 0.2) * 10 * b.rush + b.buy)

    assert fingerprints(model_of(shuffled)) == fingerprints(model_of(), outcomes_of(demand=[1, 2]))


def test_it_ignores_the_shape_of_a_formula():
    assert with_row(lambda b: b.buy <= (b.demand + 1) ** 2) == with_row(
        lambda b: b.buy - 2 * b.demand <= b.demand * b.demand + 1
    )


def test_it_ignores_order_and_sides_within_a_branch():
    def one(b):
        return b.buy <= pyo.Expr_if(b.demand + 1 == 3, NPV_MaxExpression((b.demand, 5)), 2) + pyo.exp(b.demand + 1)

    def other(b):
        return pyo.exp(1 + b.demand) >= b.buy - pyo.Expr_if(2 - b.demand == 0, NPV_MaxExpression((5, b.demand)), 2)

    assert with_row(one) == with_row(other)


def test_it_tells_external_functions_and_their_arguments_apart():
    def with_call(name, arguments):
        model = shop_with(f=lambda b: pyo.ExternalFunction(library="none.so", function=name))
        model.stage[1].row = pyo.Constraint(expr=model.stage[1].f(*arguments(model.stage[1])) <= 1)
        return fingerprints(model)[1]

    calls = [("f", lambda b: (b.buy, b.rush)), ("g", lambda b: (b.buy, b.rush)), ("f", lambda b: (b.buy + 2 * b.rush,))]
    assert len({with_call(*call) for call in calls}) == len(calls)


def test_it_tells_different_problems_apart():
    rows = [
        lambda b: b.buy <= 1,
        lambda b: b.buy >= 1,
        lambda b: b.buy == 1,
        lambda b: b.rush <= 1,
        lambda b: b.buy <= 1 + 1e-9,
        lambda b: b.buy <= b.demand,
        lambda b: b.buy <= abs(b.demand),
        lambda b: b.buy <= pyo.Expr_if(b.demand >= 500, 1, 2),
        lambda b: b.buy <= pyo.Expr_if(b.demand >= 501, 1, 2),
        *(lambda b, price=price: b.buy <= pyo.Expr_if(b.demand == 1, price, 2) for price in (3, 4)),
        *(lambda b, i=i: b.buy <= pyo.Expr_if(pyo.inequality(7, b.demand, 7.1), i * b.demand, 2) for i in (3, 4)),
        *(lambda b, top=top: b.buy <= NPV_MaxExpression((b.demand, top * (b.demand - 1e7))) for top in (2, 3)),
        *(lambda b, far=far: b.buy <= abs(abs(b.demand - far) - far) for far in (1e7, 2e7)),
        *(lambda b, size=size: b.buy <= pyo.floor(abs(b.demand) / size) for size in (1e7, 2e7)),
        *(lambda b, least=least: b.buy <= pyo.sqrt(b.demand - least) for least in (-1e14, -1e14 - 1e3)),
        lambda b: b.buy <= pyo.Expr_if(b.demand > 500, 1, 2),
        lambda b: b.buy <= pyo.Expr_if(b.demand <= 500, 1, 2),
        lambda b: b.buy**4 <= 1,
        lambda b: b.buy**6 <= 1,
        lambda b: b.rush**4 <= 1,
    ]
    assert len(set(map(with_row, rows))) == len(rows)


@pytest.mark.parametrize("change", [lambda b: b.demand.set_value(1), lambda b: setattr(b.stock, "initial", 1)])
def test_the_start_counts_only_at_stage_0(change):
    model = model_of()
    before = fingerprints(model)
    for b in model.stage.values():
        change(b)
    assert [old == new for old, new in zip(before, fingerprints(model), strict=True)] == [False, True]


def test_stages_that_share_text_have_the_fingerprints_that_they_would_have_alone():
    def rule(changes, b, t):
        numbers = {"limit": 5, "factor": 2, "end": 3, "price": 1, "share": 1} | changes[t]
        b.stock, b.need = pc.State(initial=0), pc.Uncertain(default=1)
        for name in numbers.get("names", "xy"):
            b.add_component(name, pyo.Var(bounds=(0, numbers["limit"])))
        b.certain = pyo.Constraint(expr=b.x + numbers["factor"] * b.y <= numbers["end"])
        b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + numbers["share"] * b.need * b.x)
        b.cost = pyo.Objective(expr=numbers["price"] * b.x + b.y)

    def of(changes):
        model = pyo.ConcreteModel()
        model.stage = pc.Stage(range(len(changes)), rule=lambda b, t: rule(changes, b, t))
        return fingerprints(model)

    changes = [{}, *({name: 7} for name in ("limit", "factor", "end", "price", "share")), {"names": "yx", "factor": 1}]
    changes += [{"names": "yx"}, {}]
    together = of([{}, *changes])[1:]
    assert together == [of([{"names": "xyz"}, change])[1] for change in changes]
    assert len(set(together)) == len(changes) - 2


def test_equal_indices_of_other_types_keep_their_own_names():
    indices = [[(1, 2)], [(1.0, 2)], [(1, 2)], [1], [1.0], ["1"]]

    def rule(b, t):
        b.stock, b.x = pc.State(initial=0), pyo.Var(indices[t])

    model = pyo.ConcreteModel()
    model.stage = pc.Stage(range(len(indices)), rule=rule)
    for block, stage in zip(model.stage.values(), compile_model(model, None).stages, strict=True):
        assert stage.column_names[-1] == next(iter(block.x.values())).local_name

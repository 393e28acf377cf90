import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from pyomo_covariate.modeling.compile import compile_model
from tests.modeling.stages import model_of, outcomes_of, shop_with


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

import pytest

import pyomo_covariate as pc
from tests.support.basestock_shop import BASESTOCK, LEVER, knn, paths, shop
from tests.support.training import train


def test_it_claims_nothing_and_without_one_start_loads_nothing():
    model = shop()
    policy = BASESTOCK.apply_to(model, tree=knn(), **LEVER)
    assert (policy.bound, policy.gap, policy.status) == (None, None, "heuristic")
    assert "claims no bound" in repr(policy)
    assert model.stage[0].order.value is None
    for ask in (
        lambda: policy.bound_at([0.5]),
        lambda: policy.marginal_values(0, [0.5], {"stock": 0, "arriving": 0}),
        lambda: policy.simulate(*paths(2), duals=["balance"]),
    ):
        with pytest.raises(pc.ModelError, match="heuristic"):
            ask()


def test_only_basestock_has_targets():
    with pytest.raises(pc.ModelError, match="basestock"):
        train(shop(), knn(), iteration_limit=1).target(0, [0.5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": None}, "needs order= and level="),
        ({"order": "order"}, "give a function"),
        ({"levle": 1}, "did you mean 'level'"),
        ({"order": lambda b: b.advance}, "stage 0: .* failed"),
        ({"order": lambda b: 2 * b.order}, "give one Var"),
        ({"order": lambda b: 0}, "give the Var to set"),
        ({"order": lambda b: b.stock.incoming}, "cannot set"),
        ({"level": lambda b: b.stock.incoming}, "no decision changes level"),
        ({"level": lambda b: b.order**2}, "linear expression"),
        ({"level": lambda b: b.stock.outgoing}, "raises the level at no stage"),
        ({"level": lambda b: -b.order}, "raises the level at no stage"),
    ],
)
def test_what_does_not_fit_is_refused(options, message):
    with pytest.raises(pc.ModelError, match=message):
        BASESTOCK.apply_to(shop(), tree=knn(), **(LEVER | options))

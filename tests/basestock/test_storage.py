import json

import numpy as np
import pytest

import pyomo_covariate as pc
from pyomo_covariate.files.basestock_rules import dump_rule, load_rule
from tests.support.basestock_shop import BASESTOCK, LEVER, knn, paths, shop


@pytest.fixture(scope="module")
def policy():
    return BASESTOCK.apply_to(shop(setup=3), tree=knn(), **LEVER)


def test_a_loaded_policy_decides_alike(policy, tmp_path):
    policy.save(tmp_path / "shop.policy")
    loaded, test = pc.Policy.load(tmp_path / "shop.policy", shop(setup=3)), paths(30, seed=1)
    assert loaded.simulate(*test).to_frame().equals(policy.simulate(*test).to_frame())
    assert loaded.decide(0, x=[0.3]) == policy.decide(0, x=[0.3])


@pytest.mark.parametrize("field", ["order", "level", "constant"])
@pytest.mark.parametrize("value", ["gone", [], {}, True, np.nan, 10**400, {"order": "1"}, {"gone": 1}, {"order": 0}])
def test_a_damaged_description_is_refused(policy, field, value):
    meta, arrays = dump_rule(policy._rule)
    meta["stages"][1][field] = value
    with pytest.raises(pc.DataError, match=r"damaged.*stage 1"):
        load_rule(policy._problem, json.loads(json.dumps(meta)), arrays)


def test_damaged_arrays_are_refused(policy):
    meta, arrays = dump_rule(policy._rule)
    for name, array in arrays.items():
        for damaged in (None, array[:-1], array[..., None], np.full(array.shape, np.nan), array.astype(str)):
            with pytest.raises(pc.DataError, match="damaged"):
                load_rule(policy._problem, meta, arrays | {name: damaged})
    for damaged in (None, {"stages": meta["stages"][1:]}, {"stages": [1, 2, 3]}):
        with pytest.raises(pc.DataError, match="damaged"):
            load_rule(policy._problem, damaged, arrays)

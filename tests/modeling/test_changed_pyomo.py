"""A later Pyomo may rename what is private. A name that is changed on either side stands for that."""

import pickle
import re
from itertools import count
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.core.base.piecewise import Piecewise
from pyomo.core.base.var import VarData
from pyomo.gdp.plugins.bigm_mixin import _BigM_MixIn

import pyomo_covariate as pc
from pyomo_covariate.modeling import pyomo_internals
from pyomo_covariate.modeling.frozen_defaults import disjunctions, mending, reads, self_check
from tests.modeling.test_frozen import DEFAULT, NEEDS, TREE, built, curve, fine, fixed, market, true_optimum
from tests.support.extensive_forms import extensive_form, optimum
from tests.support.stages import uniform_tree
from tests.support.training import staged, train

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")


def renamed(code, name):
    def each(parts):
        return tuple(f"{part}_2" if part == name else part for part in parts)

    parts = {key: each(getattr(code, key)) for key in ("co_names", "co_varnames", "co_consts")}
    return code.replace(co_name=each([code.co_name])[0], **parts)


@pytest.fixture
def rename(monkeypatch):
    self_check._fault.cache_clear()
    yield lambda function, name: monkeypatch.setattr(function, "__code__", renamed(function.__code__, name))
    self_check._fault.cache_clear()


def plain(b, need):
    return need * b.make


IN_SOME_MODELS = [
    (VarData.set_value, "val", fixed, None),
    (Piecewise.add, "_self_xvar", curve, None),
    (reads._by_pyomo, "_characterize_function", curve, None),
    (mending._redo_piecewise, "_bound_type", curve, None),
    (_BigM_MixIn._estimate_M, "_estimate_M", fine, "gdp.bigm"),
    (disjunctions.Disjunctions.redo_big_m, "bigm_src", fine, "gdp.bigm"),
    (disjunctions._records, "_private_data", fine, "gdp.bigm"),
    (disjunctions._transformed, "pyomo.gdp", market, "gdp.hull"),
    (reads._by_transformation, "pyomo.gdp.plugins.hull", market, "gdp.hull"),
]


@pytest.mark.parametrize(("function", "name", "cost", "transformation"), IN_SOME_MODELS)
def test_only_a_model_that_needs_the_renamed_part_is_refused(rename, function, name, cost, transformation):
    rename(function, name)
    model = built(cost, transformation)
    for route in (train, extensive_form):
        with pytest.raises(pc.ModelError, match=r"Pyomo \S+ has changed internals"):
            route(model, TREE)
    assert optimum(extensive_form(built(plain), TREE)) == pytest.approx(true_optimum(plain, None))


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (pyomo_internals.written_bounds, "_ub"),
        (pyomo_internals.write_bounds, "_lb"),
        (pyomo_internals.write_value, "_value"),
        (pyomo_internals.attach, "_component"),
        (VarData.set_value, "set_value"),
    ],
)
def test_every_model_is_refused_if_any_could_come_out_wrong(rename, function, name):
    rename(function, name)
    with pytest.raises(pc.ModelError, match="has changed internals"):
        extensive_form(built(plain), TREE)


def test_private_attributes_of_pyomo_stay_behind_the_fence():
    package, private = Path(pc.__file__).parent, r"\._(lb|ub|value|component|private_data|rule_init)\b|f_locals"
    users = [path for path in package.rglob("*.py") if re.search(rf"(?<!self)({private})", path.read_text("utf-8"))]
    assert {path.name for path in users if path.parent.name != "frozen_defaults"} == {"pyomo_internals.py"}


def two_uncertains(b, t):
    b.need, b.other = pc.Uncertain(default=DEFAULT), pc.Uncertain(default=DEFAULT)
    b.stock, b.make = pc.State(initial=0, bounds=(0, 0)), pyo.Var()
    b.make.fix(b.other)
    b.cost = pyo.Objective(expr=b.make + b.other)


def test_the_last_fix_counts_also_in_a_model_from_another_process(monkeypatch):
    model = staged(two_uncertains, 2)
    stored = pickle.dumps(model)
    monkeypatch.setattr(reads, "_turns", count())
    model = pickle.loads(stored)
    model.stage[1].make.fix(model.stage[1].need)
    tree = uniform_tree(need=NEEDS, other=[0, 0, 0])
    assert optimum(extensive_form(model, tree)) == pytest.approx(2 * DEFAULT + sum(NEEDS) / 3)

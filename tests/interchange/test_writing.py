import gzip
import json

import numpy as np
import pyomo.environ as pyo
import pytest
from benchmarks.soak import solve_extensive_form
from random_models import build_model, random_stage, random_trees, with_switches

import pyomo_covariate as pc
from pyomo_covariate.interchange.limits import LIMITS
from tests.interchange.documents import graph, stored, value_by_recursion
from tests.interchange.test_stochopt import CYCLIC
from tests.modeling.stages import printed, shop_with, uniform_tree
from tests.small_models import bakery, short_inventory, train


def random_case(seed):
    """A model, and the options of its extensive form."""
    rng = np.random.default_rng(seed)
    states, horizon = rng.integers(1, 3), rng.integers(1, 4)
    stages = [random_stage(rng, states, has_recourse=True) for _ in range(horizon + 1)]
    if seed % 4 == 1:
        stages[0] = with_switches(rng, stages[0], states)
    model, _ = build_model(stages, rng.integers(0, 3, states), rng.choice([pyo.minimize, pyo.maximize]))
    make_tree, starts = random_trees(rng, horizon, forecast=seed % 4 == 2)
    discount = rng.uniform(0.5, 1, horizon).tolist() if seed % 3 == 0 else None
    return model, {"tree": make_tree(), "x0": starts[0], "discount": discount}


@pytest.mark.parametrize("seed", range(24))
def test_a_random_model_reads_back_to_the_same_optimum(tmp_path, seed):
    model, options = random_case(seed)
    pc.write_stochoptformat(tmp_path / "file.gz", model, **options)
    copy, tree = pc.read_stochoptformat(tmp_path / "file.gz")
    optimum = solve_extensive_form(model, **options)
    assert solve_extensive_form(copy, tree=tree) == pytest.approx(optimum, rel=1e-6, abs=1e-6)
    if not isinstance(optimum, str) and seed % 4 != 1:
        assert train(copy, tree).bound == pytest.approx(optimum, rel=1e-5, abs=1e-5)


def test_without_x0_the_root_leads_to_every_start(tmp_path):
    model, tree, _, _ = short_inventory(paths=6)
    before = printed(model)
    pc.write_stochoptformat(tmp_path / "file", model, tree)
    assert printed(model) == before
    assert train(*pc.read_stochoptformat(tmp_path / "file")).bound == pytest.approx(train(model, tree).bound, rel=1e-5)


@pytest.mark.parametrize("kind", CYCLIC)
def test_a_cycle_and_its_discount_are_written(tmp_path, kind):
    document = graph(*CYCLIC[kind], seed=3)
    pc.write_stochoptformat(tmp_path / "file", *pc.read_stochoptformat(stored(tmp_path, document)))
    policy = train(*pc.read_stochoptformat(tmp_path / "file"))
    assert policy.bound == pytest.approx(value_by_recursion(document), rel=2e-3)


def test_independent_outcomes_are_one_node_for_each_stage(tmp_path):
    pc.write_stochoptformat(tmp_path / "file.gz", *bakery(8))
    nodes = json.loads(gzip.decompress((tmp_path / "file.gz").read_bytes()))["nodes"]
    assert [len(node["realizations"]) for node in nodes.values()] == [1, 2, 2, 2]


def test_a_quadratic_objective_keeps_its_factors(tmp_path):
    model = shop_with(cost=lambda b: pyo.Objective(expr=b.buy**2 + b.buy * b.rush + 3 * b.rush**2))
    tree = uniform_tree(demand=[2, 5])
    pc.write_stochoptformat(tmp_path / "file", model, tree)
    assert train(*pc.read_stochoptformat(tmp_path / "file")).bound == pytest.approx(train(model, tree).bound, rel=1e-4)


def having(**kinds):
    return {"type": "object", "required": list(kinds), "properties": kinds}


def subproblem_schema():
    """The published schema refers to MathOptFormat's by address. This stands in for the part of it that we write."""
    number, text = {"type": "number"}, {"type": "string"}
    terms = {"type": "array", "items": having(coefficient=number, variable=text)}
    products = {"type": "array", "items": having(coefficient=number, variable_1=text, variable_2=text)}
    functions = {
        "Variable": {"name": text},
        "ScalarAffineFunction": {"constant": number, "terms": terms},
        "ScalarQuadraticFunction": {"constant": number, "affine_terms": terms, "quadratic_terms": products},
    }
    sets = {"LessThan": {"upper": number}, "GreaterThan": {"lower": number}, "EqualTo": {"value": number}}
    function, domain = (
        {"oneOf": [having(type={"const": kind}, **keys) for kind, keys in kinds.items()]}
        for kinds in (functions, sets | {"Integer": {}, "ZeroOne": {}})
    )
    return having(
        version={"const": {"major": 1, "minor": 2}},
        variables={"type": "array", "uniqueItems": True, "items": having(name=text)},
        objective=having(sense={"enum": ["min", "max"]}, function=function),
        constraints={"type": "array", "uniqueItems": True, "items": having(function=function, set=domain)},
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_written_file_fits_the_published_schema(tmp_path, shared, seed):
    jsonschema = pytest.importorskip("jsonschema")
    schema = json.loads((shared / "data/stochoptformat/sof-1.schema.json").read_text())
    schema["properties"]["subproblems"]["additionalProperties"]["properties"]["subproblem"] = subproblem_schema()
    assert "$ref" not in json.dumps(schema)  # so nothing is fetched
    model, options = random_case(seed)
    pc.write_stochoptformat(tmp_path / "file", model, **options)
    jsonschema.Draft7Validator(schema).validate(json.loads((tmp_path / "file").read_text()))


def test_a_failure_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "file"
    path.write_text("old")
    curved = shop_with(curve=lambda b: pyo.Constraint(expr=pyo.exp(b.buy) <= 9))
    with pytest.raises(pc.ModelError, match="stage 0: 'curve' is nonlinear"):
        pc.write_stochoptformat(path, curved, uniform_tree(demand=[1]))
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="was left as it was"):
        pc.write_stochoptformat(path, *bakery(8))
    monkeypatch.setitem(LIMITS, "bytes", 100)
    with pytest.raises(pc.DataError, match="was not written"):
        pc.write_stochoptformat(path, *bakery(8))
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"

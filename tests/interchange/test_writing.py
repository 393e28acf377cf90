import gzip
import json

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from random_models import build_model, random_stage, random_trees, with_switches

import pyomo_covariate as pc
from pyomo_covariate.interchange.documents import LIMITS
from pyomo_covariate.tree import discount_of
from tests.interchange.test_stochopt import CYCLIC
from tests.modeling.test_linking import TREE, depots
from tests.support.documents import graph, stored, value_by_recursion
from tests.support.endless_shop import Shop, learned_tree, series
from tests.support.extensive_forms import solve_extensive_form
from tests.support.small_models import bakery, short_inventory
from tests.support.stages import model_of, printed, shop_with, uniform_tree
from tests.support.training import train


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


@pytest.mark.filterwarnings("ignore:your forecast")
@pytest.mark.parametrize("seed", range(12))
def test_a_random_model_reads_back_to_the_same_optimum(tmp_path, seed):
    model, options = random_case(seed)
    pc.write_stochoptformat(tmp_path / "file.gz", model, **options)
    copy, tree = pc.read_stochoptformat(tmp_path / "file.gz")
    optimum = solve_extensive_form(model, **options)
    is_solved = not isinstance(optimum, str)
    assert solve_extensive_form(copy, tree=tree) == (pytest.approx(optimum, abs=1e-6) if is_solved else optimum)
    if is_solved and seed % 4 != 1:
        assert train(copy, tree).bound == pytest.approx(optimum, rel=1e-5, abs=1e-5)


def test_without_x0_the_root_leads_to_every_start(tmp_path):
    model, tree, _, _ = short_inventory(paths=6)
    before = printed(model)
    pc.write_stochoptformat(tmp_path / "file", model, tree)
    assert printed(model) == before
    assert train(*pc.read_stochoptformat(tmp_path / "file")).bound == pytest.approx(train(model, tree).bound, rel=1e-5)


def read_back(folder, model, tree, **options):
    pc.write_stochoptformat(folder / "file", model, tree, **options)
    return pc.read_stochoptformat(folder / "file")


def either_or(b):
    b.buy.setub(9)
    return Disjunction(expr=[[b.buy == 0], [b.buy >= 1 + b.demand]])


WAYS_TO_WRITE = {
    "a branch": {"cost": lambda b: pyo.Objective(expr=b.buy + pyo.Expr_if(b.demand >= 3, 9, 0.5) * b.rush)},
    "a function": {"cost": lambda b: pyo.Objective(expr=b.buy + pyo.exp(b.demand / 3) * b.rush + b.demand**2)},
    "a range": {"band": lambda b: pyo.Constraint(expr=(b.demand / 4, b.buy, 1 + b.demand / 2))},
    "an indexed name": {"rush (2)": lambda b: pyo.Var(["a b", 'c"'], bounds=(1, 2))},
    "a disjunction": {"choice": either_or},
}


@pytest.mark.parametrize("way", WAYS_TO_WRITE)
def test_what_a_stage_may_hold_is_written(tmp_path, way):
    model, tree = shop_with(**WAYS_TO_WRITE[way]), uniform_tree(demand=[2, 5])
    pyo.TransformationFactory("gdp.bigm").apply_to(model, bigM=20)
    copy, chain = read_back(tmp_path, model, tree)
    assert solve_extensive_form(copy, tree=chain) == pytest.approx(solve_extensive_form(model, tree=tree))


def test_a_state_in_some_stages_is_written(tmp_path):
    model = depots([range(2), range(2, 5)], [2, 5])
    assert train(*read_back(tmp_path, model, TREE)).bound == pytest.approx(solve_extensive_form(model, tree=TREE))


@pytest.mark.parametrize("options", [{}, {"static": True}, {"forecast": True}], ids=str)
def test_data_at_stage_0_is_written(tmp_path, options):
    X, Y = series(np.random.default_rng(0), 18)
    tree = pc.CovariateScenarioTree(pc.KNNWeights(k=2), **options)
    tree.fit(X.reshape(6, 3)[:, :2], {"demand": Y["demand"].reshape(6, 3)})
    model = Shop([1, 3, 2]).model()
    assert train(*read_back(tmp_path, model, tree)).bound == pytest.approx(solve_extensive_form(model, tree=tree))
    with pytest.raises(pc.ModelError, match="default"):
        pc.write_stochoptformat(tmp_path / "file", model, tree, x0=[0.5])


@pytest.mark.parametrize("period", [1, 3])
def test_a_learned_tree_that_repeats_is_written(tmp_path, period):
    rng = np.random.default_rng(period)
    shop, tree = Shop.drawn(rng, period), learned_tree(rng, period, rows=30)
    policy = train(*read_back(tmp_path, shop.model(), tree, discount=0.8))
    assert policy.bound == pytest.approx(shop.optimum(tree, 0.8), rel=2e-3)


def test_a_forecast_that_repeats_is_written(tmp_path):
    tree = pc.CovariateScenarioTree(pc.KNNWeights(k=2), forecast=True).fit_series(*series(np.random.default_rng(0), 14))
    model = model_of(stages=1)
    policy = train(*read_back(tmp_path, model, tree, discount=0.5))
    assert policy.bound == pytest.approx(train(model, tree, discount=0.5).bound, rel=3e-3)


@pytest.mark.parametrize("kind", ["markovian cycle", "lead-in"])
def test_a_cycle_and_its_discount_are_written(tmp_path, kind):
    document = graph(*CYCLIC[kind], seed=3)
    pc.write_stochoptformat(tmp_path / "file", *pc.read_stochoptformat(stored(tmp_path, document)))
    policy = train(*pc.read_stochoptformat(tmp_path / "file"))
    assert policy.bound == pytest.approx(value_by_recursion(document), rel=2e-3)


@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize("lack", [1e-5, 1e-6, 5e-7, 1e-7, 1e-9])
def test_a_discount_near_1_is_read_back(tmp_path, lack, repeats):
    outcomes, moves = [{"demand": [1, 3]}] * 2, [[1 / 3, 2 / 3], [2 / 3, 1 / 3]]
    tree = pc.CovariateScenarioTree.from_transitions(outcomes, [moves if repeats else moves[0], moves], repeat=repeats)
    _, read = read_back(tmp_path, model_of(stages=3 - repeats), tree, discount=1 - lack)
    assert 1 - discount_of(read, None) == pytest.approx(lack, rel=1e-4)


def test_no_list_of_validation_scenarios_is_written(tmp_path):
    """SDDP.jl 1.14 fails on an empty one."""
    pc.write_stochoptformat(tmp_path / "file", *bakery(8))
    assert set(json.loads((tmp_path / "file").read_text())) == {"version", "root", "nodes", "subproblems"}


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

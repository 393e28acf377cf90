import gzip
import json
import warnings
from contextlib import nullcontext, suppress

import numpy as np
import pytest

import pyomo_covariate as pc
from pyomo_covariate.interchange.documents import LIMITS
from tests.support.documents import affine, bounded, graph, shop, stored, value_by_recursion
from tests.support.extensive_forms import solve_extensive_form
from tests.support.pages import ROOT
from tests.support.training import train

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
LINE = {"a": 1}, {"a": {"b": 1}, "b": {"c": 1}, "c": {}}
FINITE = {
    "linear": LINE,
    "discounted": ({"a": 1}, {"a": {"b": 0.9}, "b": {"c": 0.5}, "c": {}}),
    "markovian": ({"a": 0.3, "b": 0.7}, {"a": {"c": 0.2, "d": 0.8}, "b": {"d": 1}, "c": {}, "d": {}}),
    "unreachable": ({"a": 1, "z": 0}, {"z": {"z": 1}, "b": {}, "a": {"b": 1}}),
}
CYCLIC = {
    "loop": ({"a": 1}, {"a": {"a": 0.8}}),
    "cycle": ({"a": 1}, {"a": {"b": 1}, "b": {"c": 1}, "c": {"a": 0.7}}),
    "markovian cycle": ({"a": 1}, {"a": {"a": 0.6, "b": 0.2}, "b": {"a": 0.1, "b": 0.7}}),
    "lead-in": ({"a": 1}, {"a": {"b": 0.8}, "b": {"c": 1}, "c": {"b": 0.8}}),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", FINITE)
def test_a_finite_graph_has_the_value_of_a_recursion(tmp_path, kind, seed):
    document = graph(*FINITE[kind], seed)
    model, tree = pc.read_stochoptformat(stored(tmp_path, document))
    assert solve_extensive_form(model, tree=tree) == pytest.approx(value_by_recursion(document))
    assert train(model, tree).bound == pytest.approx(value_by_recursion(document), rel=1e-5)


@pytest.mark.parametrize("kind", CYCLIC)
def test_a_cycle_has_the_value_of_a_recursion(tmp_path, kind):
    document = graph(*CYCLIC[kind], seed=3)
    policy = train(*pc.read_stochoptformat(stored(tmp_path, document)))
    assert policy.bound == pytest.approx(value_by_recursion(document), rel=2e-3)


def test_a_lead_in_with_another_discount_weighs_the_costs_and_says_so(tmp_path):
    document = graph({"a": 1}, {"a": {"b": 1}, "b": {"b": 0.8}})
    with pytest.warns(pc.CovariateWarning, match="node 'b' has another discount") as caught:
        model, tree = pc.read_stochoptformat(stored(tmp_path, document))
    assert caught[0].filename == __file__
    assert train(model, tree).bound == pytest.approx(value_by_recursion(document), rel=2e-3)


def test_a_policy_takes_the_names_of_the_file(tmp_path):
    policy = train(*pc.read_stochoptformat(stored(tmp_path, graph(*LINE))))
    decision = policy.decide(2, y={"need": 5, "fee": 7}, state={"stock": 2})
    assert decision.values["rush"] == pytest.approx(3) and decision.cost == pytest.approx(21)


def test_x_is_a_node_s_position_and_what_differs_between_nodes_is_uncertain(tmp_path):
    document = graph({"a": 1}, {"a": {"c": 0.5, "b": 0.5}, "b": {"d": 1}, "c": {"e": 1}, "d": {}, "e": {}})
    for name, price, need in (("b", 1, 0), ("c", 2, 0), ("d", 1, 1), ("e", 1, 3)):
        document["subproblems"][name] = shop(price)
        document["nodes"][name]["realizations"] = [{"probability": 1, "support": {"need": need, "fee": 9}}]
    policy = train(*pc.read_stochoptformat(stored(tmp_path, document)))
    decisions = [policy.decide(1, x, {"need": 0, "fee": 9, "by_node[0]": 1 + x}, {"stock": 0}) for x in (0, 1)]
    assert [decision.cost for decision in decisions] == pytest.approx([1 * 1, 2 * 3])
    document["subproblems"]["c"]["subproblem"]["constraints"].append(bounded("buy", "Integer"))
    with pytest.raises(pc.DataError, match="'buy' is an integer in only one of the nodes 'b' and 'c'"):
        pc.read_stochoptformat(stored(tmp_path, document))


def test_version_0_1_is_read(tmp_path):
    document = graph(*FINITE["markovian"])
    sources = {"root": document["root"], **document["nodes"]}
    old = {
        "version": {"major": 0, "minor": 1},
        "root": {"name": "root", "state_variables": {"stock": {"initial_value": 1}}},
        "nodes": {
            name: document["subproblems"][name] | {"realizations": node["realizations"]}
            for name, node in document["nodes"].items()
        },
        "edges": [{"from": a, "to": b, "probability": p} for a in sources for b, p in sources[a]["successors"].items()],
    }
    assert train(*pc.read_stochoptformat(stored(tmp_path, old))).bound == pytest.approx(value_by_recursion(document))


@pytest.mark.parametrize("name", ["name", "_data", "stock", "stock.incoming", "constraints", "a\nb", "", "x[1]"])
def test_any_name_will_do(tmp_path, name):
    document = graph(*LINE)
    renamed = json.loads(json.dumps(document).replace('"buy"', json.dumps(name)))
    assert train(*pc.read_stochoptformat(stored(tmp_path, renamed))).bound == pytest.approx(
        value_by_recursion(document)
    )


@pytest.mark.parametrize(
    ("name", "optimum", "options"),
    [
        ("news_vendor.sof.json", 5, {}),
        ("electric.sof.json", 381.8533, {}),
        ("sldp_example_two_2.sof.json.gz", -57, {"binarize": {"x[1]": 1, "x[2]": 1}}),
    ],
)
def test_published_files_give_their_optima(shared, name, optimum, options):
    model, tree = pc.read_stochoptformat(shared / "data/stochoptformat" / name)
    assert solve_extensive_form(model, tree=tree) == pytest.approx(optimum)
    assert train(model, tree, **options).bound == pytest.approx(optimum)


def test_generation_expansion_has_the_value_of_a_recursion_over_the_units_built(shared):
    path = shared / "data/stochoptformat/generation_expansion.sof.json.gz"
    nodes, built, ahead = json.loads(gzip.decompress(path.read_bytes()))["nodes"], np.arange(6), np.zeros(6)
    for name in "54321":
        model = nodes[name]["subproblem"]
        terms = model["objective"]["function"]["terms"]
        fixed = {own["function"].get("name"): own["set"].get("value") for own in model["constraints"]}
        price = {term["variable"]: term["coefficient"] for term in terms}
        values = np.zeros(6)
        for draw in nodes[name]["realizations"]:
            served = np.minimum(built, demand := (fixed | draw["support"])["demand"])
            total = price["generation"] * served + price["unmet"] * (demand - served) + ahead
            building = price["invested[1]_out"] * built
            values += draw["probability"] * (np.minimum.accumulate((total + building)[::-1])[::-1] - building)
        ahead = values
    assert train(*pc.read_stochoptformat(path)).bound == pytest.approx(ahead[0])


@pytest.mark.parametrize(
    ("starts", "edges", "message"),
    [
        ({"a": 1}, {"a": {"b": 0.5, "c": 0.5}, "b": {"c": 1}, "c": {}}, "node 'c' has no successor|skips a stage"),
        ({"a": 1}, {"a": {"b": 0.5, "c": 0.5}, "b": {"d": 1}, "c": {}, "d": {}}, "node 'c' has no successor"),
        ({"a": 1}, {"a": {"b": 1}, "b": {"a": 0.4, "c": 0.4}, "c": {"a": 0.8}}, "'c' to 'a' .* second cycle"),
        ({"a": 1}, {"a": {"a": 1}}, "no discount"),
        ({"a": 1}, {"a": {}}, "single stage"),
        ({}, {"a": {}}, "no node follows the root"),
        ({"a": 1}, {"a": {"typo": 1}}, "'typo', which is not among the nodes"),
        ({"a": 1}, {"a": {"b": 0.7, "c": 0.7}, "b": {}, "c": {}}, "leave node 'a' sum to 1.4"),
        ({"a": 0.5, "b": 0.5}, {"a": {"c": 1}, "b": {"c": 0.5}, "c": {}}, "discounted differently"),
    ],
)
def test_other_graphs_are_refused_by_name(tmp_path, starts, edges, message):
    with pytest.raises(pc.DataError, match=rf"model\.sof\.json: .*({message})"):
        pc.read_stochoptformat(stored(tmp_path, graph(starts, edges)))


SQUARE = {"coefficient": 1, "variable_1": "buy", "variable_2": "buy"}
PRODUCT = {"type": "ScalarQuadraticFunction", "affine_terms": [], "quadratic_terms": [SQUARE], "constant": 0}
BELOW = {"type": "LessThan", "upper": 1}


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (bounded("buy", "Semicontinuous", lower=1, upper=2), "the set 'Semicontinuous' is not read"),
        ({"function": {"type": "VectorOfVariables", "variables": ["buy"]}, "set": {"type": "SOS1"}}, "'SOS1'"),
        ({"function": {"type": "ScalarNonlinearFunction"}, "set": BELOW}, "'ScalarNonlinearFunction'"),
        ({"function": PRODUCT, "set": BELOW}, "multiplies 'buy' by 'buy'"),
        ({"function": affine(typo=1), "set": BELOW}, "'typo' is not among"),
        ({"function": affine(buy="1"), "set": BELOW}, "must be a number"),
        ({"function": affine(buy=float("nan")), "set": BELOW}, "must be finite"),
        (bounded("had", "Integer"), "only a control variable"),
    ],
)
def test_other_constraints_are_refused_by_name(tmp_path, constraint, message):
    document = graph(*LINE)
    document["subproblems"]["b"]["subproblem"]["constraints"].append({"name": "odd", **constraint})
    with pytest.raises(pc.DataError, match=f"node 'b': constraint 'odd': .*{message}"):
        pc.read_stochoptformat(stored(tmp_path, document))


def test_vector_constraints_are_read(tmp_path):
    document = graph(*LINE)
    expected = value_by_recursion(document)
    rows = {"type": "VectorAffineFunction", "constants": [0], "terms": []}
    rows["terms"].append({"output_index": 1, "scalar_term": {"variable": "left", "coefficient": -1}})
    for own in document["subproblems"].values():
        own["subproblem"]["constraints"][3:] = [
            {"function": {"type": "VectorOfVariables", "variables": ["buy", "rush"]}, "set": {"type": "Nonnegatives"}},
            {"function": rows, "set": {"type": "Nonpositives"}},
        ]
    assert train(*pc.read_stochoptformat(stored(tmp_path, document))).bound == pytest.approx(expected)


def subproblems(document):
    return [own["subproblem"] for own in document["subproblems"].values()]


def value_read(folder, document):
    model, tree = pc.read_stochoptformat(stored(folder, document))
    return solve_extensive_form(model, tree=tree)


@pytest.mark.parametrize("minor", [2, 3])
def test_versions_0_2_and_0_3_are_read(tmp_path, minor):
    document = graph(*LINE)
    root = document["root"] | {"state_variables": {"stock": {"initial_value": 1} if minor == 2 else 1}}
    old = document | {"version": {"major": 0, "minor": minor}, "root": root}
    assert value_read(tmp_path, old) == pytest.approx(value_by_recursion(document))


def test_an_outgoing_state_may_be_random_or_the_incoming_one(tmp_path):
    document = graph(*LINE)
    expected = value_by_recursion(document)
    document["root"]["state_variables"] |= {"last need": 0, "rent": 7}
    for own in document["subproblems"].values():
        own["state_variables"] |= {"last need": {"in": "old", "out": "need"}, "rent": {"in": "rent", "out": "rent"}}
        own["subproblem"]["variables"] += [{"name": "old"}, {"name": "rent"}]
        own["subproblem"]["objective"]["function"]["affine_terms"] += affine(old=2, rent=1)["terms"]
    draws = [draw for name in "ab" for draw in document["nodes"][name]["realizations"]]
    needs = sum(draw["probability"] * draw["support"]["need"] for draw in draws)
    assert value_read(tmp_path, document) == pytest.approx(expected + 2 * needs + 3 * 7)


def product(first, second, coefficient=1):
    return {"variable_1": first, "variable_2": second, "coefficient": coefficient}


def call(operator, *arguments):
    return {"type": operator, "args": list(arguments)}


@pytest.mark.parametrize("kind", ["Parameter", "EqualTo"])
def test_a_variable_with_one_value_may_be_a_coefficient(tmp_path, kind):
    document = graph(*LINE)
    expected = value_by_recursion(document)
    for model in subproblems(document):
        model["variables"].append({"name": "two"})
        model["constraints"].append(bounded("two", kind, value=2))
        refill = {"affine_terms": affine(left=2, has=-2)["terms"], "quadratic_terms": [product("buy", "two")]}
        model["constraints"][1]["function"] = PRODUCT | refill
        cost = model["objective"]["function"]
        cost["affine_terms"].pop()
        cost["quadratic_terms"] += [product("two", "left", 0.125), product("two", "two", 5)]
    assert value_read(tmp_path, document) == pytest.approx(expected + 3 * 5 * 2**2 / 2)


def test_a_parameter_that_is_random_takes_its_realizations_also_in_a_nonlinear_function(tmp_path):
    document = graph(*LINE)
    expected = value_by_recursion(document)
    for model in subproblems(document):
        model["variables"].append({"name": "two"})
        model["constraints"] += [bounded("two", "Parameter", value=2), bounded("fee", "Parameter", value=0)]
        price = model["objective"]["function"]["affine_terms"][0]["coefficient"]
        nodes = [call("/", call("*", "two", "fee", "rush"), 2), call("/", "left", call("^", "two", 2))]
        root = call("-", call("+", *({"type": "node", "index": i} for i in (1, 2))), call("*", -price, "buy"))
        model["objective"]["function"] = {"type": "ScalarNonlinearFunction", "root": root, "node_list": nodes}
    assert value_read(tmp_path, document) == pytest.approx(expected)


def vector(constants, *terms, products=()):
    """Each term comes with its row, from 1."""
    listed = [[{"output_index": row, "scalar_term": term} for row, term in own] for own in (terms, products)]
    keys = ("affine_terms", "quadratic_terms")
    return {"type": "VectorQuadraticFunction", "constants": constants} | dict(zip(keys, listed, strict=True))


BUY, LEFT = affine(buy=1, left=1)["terms"]
ALIKE = {  # a vector constraint, and the upper limits of functions that say the same
    "box": (
        {"type": "VectorOfVariables", "variables": ["rush", "buy"]},
        {"type": "HyperRectangle", "lower": [0, 0], "upper": [float("inf"), 0.5]},
        [(affine(buy=1), 0.5)],
    ),
    "random coefficient": (
        vector([0, -3], products=[(2, product("buy", "fee"))]),
        {"type": "Nonpositives"},
        [(PRODUCT | {"quadratic_terms": [product("buy", "fee")]}, 3)],
    ),
    "sum of sizes": (vector([1, 0, 0], (2, BUY), (3, LEFT)), {"type": "NormOneCone"}, [(affine(buy=1, left=1), 1)]),
    "largest size": (
        vector([1, 0], (2, BUY | {"coefficient": -2})),
        {"type": "NormInfinityCone"},
        [(affine(buy=2), 1)],
    ),
}


@pytest.mark.parametrize("kind", ALIKE)
def test_a_vector_constraint_is_the_same_as_its_scalar_ones(tmp_path, kind):
    function, within, limits = ALIKE[kind]
    joined, apart, free = (graph(*LINE, seed=1) for _ in range(3))
    subproblems(joined)[0]["constraints"].append({"function": function, "set": within})
    subproblems(apart)[0]["constraints"] += [{"function": own, "set": BELOW | {"upper": end}} for own, end in limits]
    assert value_read(tmp_path, joined) == pytest.approx(value_read(tmp_path, apart))
    assert value_read(tmp_path, joined) > value_by_recursion(free) + 1e-3


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ([call("exp", "buy")], "'exp' is not read"),
        ([call("/", "buy", "fee")], "'/' is not read"),
        ([call("*", "buy", "rush")], "multiplies 'buy' by 'rush'"),
        ([{"type": "node", "index": 1}], "in a circle"),
        ([call("*", *[{"type": "node", "index": i + 2}] * 2) for i in range(60)] + ["buy"], "which is the limit"),
    ],
)
def test_a_function_that_is_not_linear_is_refused(tmp_path, nodes, message):
    document = graph(*LINE)
    function = {"type": "ScalarNonlinearFunction", "root": {"type": "node", "index": 1}, "node_list": nodes}
    subproblems(document)[1]["constraints"].append({"function": function, "set": BELOW})
    with pytest.raises(pc.DataError, match=message):
        pc.read_stochoptformat(stored(tmp_path, document))


def test_rounded_probabilities_are_no_discount(tmp_path):
    thirds = dict.fromkeys("abc", 0.3333333)
    with pytest.raises(pc.DataError, match="no discount"):
        pc.read_stochoptformat(stored(tmp_path, graph({"a": 1}, dict.fromkeys("abc", thirds))))


def test_a_quadratic_objective_is_half_of_its_diagonal(tmp_path):
    document = graph({"a": 1}, {"a": {"b": 1}, "b": {}})
    document["nodes"]["a"]["realizations"] = [{"probability": 1, "support": {"need": 1, "fee": 0}}]
    document["subproblems"]["b"]["subproblem"]["objective"] = {"sense": "feasibility"}
    cost = {**PRODUCT, "affine_terms": affine(buy=-2)["terms"]}
    document["subproblems"]["a"]["subproblem"]["objective"]["function"] = cost
    assert train(*pc.read_stochoptformat(stored(tmp_path, document))).bound == pytest.approx(2**2 / 2 - 2 * 2, rel=1e-4)


@pytest.mark.parametrize("lowest", [0, 100])
def test_a_bound_on_a_random_variable_holds(tmp_path, lowest):
    document = graph(*LINE)
    document["subproblems"]["b"]["subproblem"]["constraints"].append(bounded("need", "GreaterThan", lower=lowest))
    model, tree = pc.read_stochoptformat(stored(tmp_path, document))
    with pytest.raises(pc.InfeasibleError) if lowest else nullcontext():
        assert train(model, tree).bound == pytest.approx(value_by_recursion(document))


def parts(value):
    for key in list(value) if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from parts(value[key])


def test_no_damaged_part_gives_another_kind_of_error(tmp_path):
    document, refused = graph({"a": 1}, {"a": {"a": 0.5}}), 0
    for parent, key in list(parts(document)):
        kept = parent[key]
        for parent[key] in (None, [[]], "?", -1e308):
            try:
                pc.read_stochoptformat(stored(tmp_path, document))
            except pc.DataError:
                refused += 1
        parent[key] = kept
    assert refused > 300


TEXT = json.dumps(graph(*LINE))


@pytest.mark.parametrize("content", [gzip.compress(TEXT.encode()), TEXT.encode("utf-8-sig"), TEXT.encode("utf-16")])
def test_packing_and_encoding_are_told_from_the_content(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    assert len(pc.read_stochoptformat(tmp_path / "file")[0].stage) == 3


BAD_FILES = {
    "not JSON at line 1": TEXT[:-5].encode(),
    "damaged or cut short": gzip.compress(TEXT.encode())[:-20],
    "zip archive": b"PK\x03\x04",
    "32 levels of nesting": b"[" * 100_000,
    "'a' stands twice": b'{"a": 1, "a": 2}',
    "use read_mspformat": b'{"variables": []}',
    "version 2.0": b'{"root": {}, "version": {"major": 2, "minor": 0}}',
    "'succesors' is unknown": TEXT.replace('"successors": {"c"', '"succesors": {"c"').encode(),
    "no value for the random variable 'fee'": TEXT.replace('"fee": ', '"tip": ').encode(),
    "minimises, but 'a' maximises": TEXT.replace('"min"', '"max"', 1).encode(),
}


@pytest.mark.parametrize("message", BAD_FILES)
def test_a_bad_file_is_refused(tmp_path, message):
    (tmp_path / "file").write_bytes(BAD_FILES[message])
    with pytest.raises(pc.DataError, match=message):
        pc.read_stochoptformat(tmp_path / "file")


def test_a_missing_file_is_an_os_error_too(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        pc.read_stochoptformat(tmp_path / "absent")


@pytest.mark.parametrize("what", [what for what in LIMITS if what != "steps in a formula"])
def test_each_limit_holds(tmp_path, monkeypatch, what):
    (tmp_path / "file").write_bytes(gzip.compress(TEXT.encode()))
    monkeypatch.setitem(LIMITS, what, len(TEXT) - 1 if what == "bytes" else 1)
    with pytest.raises(pc.DataError, match=f"{what}, which is the limit"):
        pc.read_stochoptformat(tmp_path / "file")


def test_the_guide_states_each_limit():
    guide = (ROOT / "docs/guides/formats.md").read_text(encoding="utf-8")
    assert all(f"| {most:,} | {what}" in guide for what, most in LIMITS.items())


@pytest.mark.parametrize("seed", range(6))
def test_any_graph_is_refused_or_has_the_value_of_a_recursion(tmp_path, seed):
    warnings.filterwarnings("ignore", "the way to node")
    rng, names = np.random.default_rng(seed), list("abcd")

    def successors(total):
        targets = rng.choice(names, rng.integers(1, 3), replace=False).tolist()
        return dict(zip(targets, total * rng.dirichlet(np.ones(len(targets))), strict=True))

    while True:
        edges = {name: successors(rng.choice([1, 0.6, 0.6])) if rng.random() < 0.8 else {} for name in names}
        document = graph(successors(rng.choice([1, 1, 0.5])), edges, seed)
        with suppress(pc.DataError):
            model, tree = pc.read_stochoptformat(stored(tmp_path, document))
            break
    assert train(model, tree).bound == pytest.approx(value_by_recursion(document), rel=2e-3)

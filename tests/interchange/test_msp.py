import pytest

import pyomo_covariate as pc
from tests.support.documents import stored
from tests.support.extensive_forms import solve_extensive_form
from tests.support.training import train


def variable(name, stage, obj, ub="inf", kind="CONTINUOUS"):
    return {"name": name, "stage": stage, "obj": obj, "lb": [0], "ub": [ub], "type": kind}


def term(name, stage, coefficient):
    return {"name": name, "stage": stage, "coefficient": [coefficient]}


def farm():
    """Plant whole fields at 5 each, and sell what grows, up to the demand, at 2 * (price + 1)."""
    revenue = [{"ADD": "price"}, {"ADD": 1}, {"MUL": 2}]
    problem = {
        "maximize": True,
        "variables": [variable("fields", 0, [-5], 9, "INTEGER"), variable("sold", 1, revenue, "demand")],
        "constraints": [{"type": "GEQ", "lhs": [term("fields", 0, "crop"), term("sold", 1, -1)], "rhs": [0]}],
    }
    lattice = {
        "now": {"stage": 0, "state": {}, "successors": {"dry": 0.25, "wet": 0.75}},
        "dry": {"stage": 1, "state": {"crop": 1, "price": 3, "demand": 7}, "successors": {}},
        "wet": {"stage": 1, "state": {"crop": 2, "price": 1, "demand": 5}, "successors": {}},
    }
    return problem, lattice


def read(folder, problem, lattice):
    return pc.read_mspformat(stored(folder, problem, "problem.json"), stored(folder, lattice, "lattice.json"))


@pytest.mark.parametrize("discount", [1, 0.9])
def test_formulas_fill_prices_bounds_and_coefficients(tmp_path, discount):
    problem, lattice = farm()
    lattice["now"]["successors"] = {"dry": 0.25 * discount, "wet": 0.75 * discount}
    model, tree = read(tmp_path, problem, lattice)
    best = max(-5 * n + discount * (0.25 * 8 * min(n, 7) + 0.75 * 4 * min(2 * n, 5)) for n in range(10))
    assert solve_extensive_form(model, tree=tree) == pytest.approx(best)
    assert train(model, tree).bound == pytest.approx(best)


@pytest.mark.parametrize(("name", "optimum"), [("electric", 381.8533), ("hydro_thermal", 8333.3333)])
def test_published_files_give_their_optima(shared, name, optimum):
    files = [shared / f"data/msplib/{name}.{part}.json" for part in ("problem", "lattice")]
    assert train(*pc.read_mspformat(*files)).bound == pytest.approx(optimum)


def test_a_missing_value_warns(tmp_path):
    problem, lattice = farm()
    del lattice["wet"]["state"]["crop"]
    with pytest.warns(pc.CovariateWarning, match="node 'wet' has no value for 'crop'"):
        read(tmp_path, problem, lattice)


def reach_back(problem, _):
    problem["variables"].append(variable("late", 2, [1]))
    problem["constraints"][0]["lhs"].append(term("late", 2, 1))


FAULTS = {
    r"problem\.json: constraint 1: it links stage 2 with 'fields' of stage 0": reach_back,
    "the type 'SEMI' is not read": lambda p, _: p["variables"][0].update(type="SEMI"),
    "the step 'POW'": lambda p, _: p["variables"][1]["obj"].append({"POW": 2}),
    "16 steps in a formula": lambda p, _: p["variables"][1]["obj"].extend([{"ADD": 1}] * 20),
    "10,000 stages": lambda p, _: p["variables"][1].update(stage=1e12),
    "stage 0 has 'fields' twice": lambda p, _: p["variables"].append(variable("fields", 0, [1])),
    r"lattice\.json: node 'dry': it is in stage 2": lambda _, nodes: nodes["dry"].update(stage=2),
    "each edge must lead to the next stage": lambda _, nodes: nodes["dry"].update(successors={"now": 0.5}),
    "'now' of stage 0 has no successor": lambda _, nodes: nodes["now"].update(successors={}),
    "no stage 0": lambda _, nodes: nodes.pop("now"),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(tmp_path, message):
    problem, lattice = farm()
    FAULTS[message](problem, lattice)
    with pytest.raises(pc.DataError, match=message):
        read(tmp_path, problem, lattice)


def test_swapped_files_are_refused(tmp_path):
    with pytest.raises(pc.DataError, match="Give the lattice second"):
        read(tmp_path, *reversed(farm()))

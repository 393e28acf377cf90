"""Small files written by hand, and their values worked out without the package."""

import json
from functools import cache

import numpy as np


def affine(constant=0, **coefficients):
    terms = [{"variable": name, "coefficient": value} for name, value in coefficients.items()]
    return {"type": "ScalarAffineFunction", "terms": terms, "constant": constant}


def bounded(name, kind, **ends):
    return {"function": {"type": "Variable", "name": name}, "set": {"type": kind, **ends}}


def shop(price=1, room=3):
    """Whole units are bought at `price` for later, or rushed at the random `fee`."""
    cost = {
        "type": "ScalarQuadraticFunction",
        "affine_terms": affine(buy=price, left=0.25)["terms"],
        "quadratic_terms": [{"coefficient": 1, "variable_1": "fee", "variable_2": "rush"}],
        "constant": 0,
    }
    zero = {"type": "EqualTo", "value": 0}
    return {
        "state_variables": {"stock": {"in": "had", "out": "has"}},
        "random_variables": ["need", "fee"],
        "subproblem": {
            "version": {"major": 1, "minor": 2},
            "variables": [{"name": name} for name in ("had", "has", "buy", "rush", "left", "need", "fee")],
            "objective": {"sense": "min", "function": cost},
            "constraints": [
                {"name": "serve", "function": affine(had=1, rush=1, need=-1, left=-1), "set": zero},
                {"name": "refill", "function": affine(left=1, buy=1, has=-1), "set": zero},
                bounded("has", "Interval", lower=0, upper=room),
                *(bounded(name, "GreaterThan", lower=0) for name in ("buy", "rush", "left")),
            ],
        },
    }


def graph(starts, edges, seed=0):
    """`edges` has each node's successors. Every node gets its own price, room and noise."""
    rng, nodes, subproblems = np.random.default_rng(seed), {}, {}
    for name, successors in edges.items():
        subproblems[name] = shop(int(rng.integers(1, 4)), int(rng.integers(3, 5)))
        draws = [
            {"probability": p, "support": {"need": int(rng.integers(4)), "fee": int(rng.integers(4, 9))}}
            for p in rng.dirichlet(np.ones(rng.integers(1, 4)))
        ]
        nodes[name] = {"subproblem": name, "realizations": draws, "successors": successors}
    root = {"state_variables": {"stock": 1}, "successors": starts}
    return {"version": {"major": 1, "minor": 0}, "root": root, "nodes": nodes, "subproblems": subproblems}


def value_by_recursion(document, depth=150):
    """Of a `graph`, whose optimal stocks are whole numbers."""

    def ahead(successors, stock, depth):
        return sum(p * value(name, stock, depth - 1) for name, p in successors.items()) if depth else 0

    @cache
    def value(name, stock, depth):
        node, model = document["nodes"][name], document["subproblems"][name]["subproblem"]
        price = model["objective"]["function"]["affine_terms"][0]["coefficient"]
        room, total = model["constraints"][2]["set"]["upper"], 0
        later = [ahead(node["successors"], has, depth) for has in range(room + 1)]
        for draw in node["realizations"]:
            need, fee = draw["support"]["need"], draw["support"]["fee"]
            left, rush = max(stock - need, 0), max(need - stock, 0)
            plans = (price * (has - left) + later[has] for has in range(left, room + 1))
            total += draw["probability"] * (fee * rush + 0.25 * left + min(plans, default=1e9))
        return total

    return ahead(document["root"]["successors"], 1, depth)


def stored(folder, document, name="model.sof.json"):
    (folder / name).write_text(json.dumps(document))
    return folder / name

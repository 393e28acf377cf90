"""Reading StochOptFormat, the file format of SDDP.jl."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

from pyomo_covariate.checks import located
from pyomo_covariate.errors import DataError
from pyomo_covariate.files.atomic import read_path
from pyomo_covariate.interchange.assembly import assemble
from pyomo_covariate.interchange.documents import checked, in_file, load, member, numbers, require_within, shown
from pyomo_covariate.interchange.layers import SUM_TOLERANCE
from pyomo_covariate.interchange.mathopt import read_subproblem
from pyomo_covariate.interchange.policy_graph import (
    INCOMING,
    OUTGOING,
    RANDOM,
    Node,
    PolicyGraph,
    Realization,
    Subproblem,
    Symbol,
)
from pyomo_covariate.tree import CovariateScenarioTree


class _Stated(NamedTuple):
    subproblem: Subproblem
    sense: str
    random: set[str]


def read_stochoptformat(path: str | os.PathLike[str]) -> tuple[Any, CovariateScenarioTree]:
    """Read a StochOptFormat file of version 1.0, or 0.1 to 0.3, such as SDDP.jl writes.

    Args:
        path: The JSON file, plain or gzipped.

    Returns:
        A `ConcreteModel` with the Stage `stage`, and the tree of a known chain. The tree keeps the file's discount,
        which the transformations use unless they get `discount=`.

    Raises:
        DataError: If the file is malformed, is over a limit, or has a graph or a constraint that is not read.
    """
    file = read_path(path)
    with in_file(file):
        document = load(file)
        if "root" not in document:
            raise DataError("'root' is missing, so it is not StochOptFormat. For MSPFormat, use read_mspformat")
        version = member(document, "version", dict)
        major, minor = member(version, "major", float), member(version, "minor", float)
        if (major, minor) not in ((1, 0), (0, 1), (0, 2), (0, 3)):
            raise DataError(f"it is in version {major:g}.{minor:g} of StochOptFormat; only 0.1 to 0.3 and 1.0 are read")
        return assemble(_read_graph(document if major else _as_version_1(document)))


def _as_version_1(document: dict[str, Any]) -> dict[str, Any]:
    """Up to 0.2 an initial value is in an object. In 0.1 each node holds its subproblem, and the edges are one list."""
    root, old = member(document, "root", dict), member(document, "nodes", dict)
    states = member(root, "state_variables", dict)
    initial = {name: member(own, "initial_value", float) if type(own) is dict else own for name, own in states.items()}
    if "subproblems" in document:
        return document | {"root": root | {"state_variables": initial}}
    if (root_name := member(root, "name", str)) in old:
        raise DataError(f"the root and a node are both named {shown(root_name)}; rename one")
    successors: dict[str, dict[str, float]] = {name: {} for name in (root_name, *old)}
    for edge in member(document, "edges", list):
        source, target = member(edge, "from", str), member(edge, "to", str)
        if source not in successors:
            raise DataError(f"an edge leaves {shown(source)}, which is not among the nodes")
        if target in successors[source]:
            raise DataError(f"the edge from {shown(source)} to {shown(target)} stands twice; keep one")
        successors[source][target] = member(edge, "probability", float)
    nodes = {
        name: {
            "subproblem": name,
            "realizations": member(node, "realizations", list, []),
            "successors": successors[name],
        }
        for name, node in old.items()
    }
    return {
        "root": {"state_variables": initial, "successors": successors[root_name]},
        "nodes": nodes,
        "subproblems": old,
    }


def _read_graph(document: dict[str, Any]) -> PolicyGraph:
    root, given = member(document, "root", dict), member(document, "subproblems", dict)
    with located("the root"):
        initial, starts = numbers(root, "state_variables"), numbers(root, "successors")
    stated: dict[str, _Stated] = {}
    nodes, size = {}, 0
    for name, node in member(document, "nodes", dict).items():
        with located(f"node {shown(name)}"):
            _refuse_unknown_keys(node, ("subproblem", "realizations", "successors"))
            if (key := member(node, "subproblem", str)) not in given:
                raise DataError(f"its subproblem {shown(key)} is not in the file")
            if key not in stated:
                stated[key] = _read_stated(given[key], initial)
                size += stated[key].subproblem.size()
                require_within("variables, constraints and terms", size)
            realizations = _read_realizations(member(node, "realizations", list, []), stated[key].random)
            nodes[name] = Node(stated[key].subproblem, realizations, numbers(node, "successors", {}))
    senses = {own.sense: key for key, own in stated.items() if own.subproblem.objective}
    if len(senses) > 1:
        raise DataError(
            f"subproblem {shown(senses['min'])} minimises, but {shown(senses['max'])} maximises; give all one sense"
        )
    return PolicyGraph(initial, starts, nodes, maximizes="max" in senses)


def _refuse_unknown_keys(node: Any, known: tuple[str, ...]) -> None:
    """A misspelt optional key would otherwise end the graph early, in silence."""
    for key in checked(node, dict, "it"):
        if key not in known:
            raise DataError(f"the key {shown(key)} is unknown; a node has only {', '.join(map(repr, known))}")


def _read_stated(given: Any, initial: dict[str, float]) -> _Stated:
    states = member(given, "state_variables", dict)
    if odd := states.keys() ^ initial.keys():
        raise DataError(f"the state {shown(min(odd))} must be both in the root and in every subproblem")
    random = [checked(name, str, "a random variable") for name in member(given, "random_variables", list, [])]
    pairs = [(name, Symbol(RANDOM, name)) for name in dict.fromkeys(random)]
    for end, kind in (("in", INCOMING), ("out", OUTGOING)):
        pairs += [(member(ends, end, str), Symbol(kind, name)) for name, ends in states.items()]
    roles: dict[str, list[Symbol]] = {}
    for name, symbol in pairs:
        if name in roles and symbol.kind != OUTGOING:
            raise DataError(
                f"the variable {shown(name)} has two roles as an incoming state or a random variable; give it one"
            )
        roles.setdefault(name, []).append(symbol)
    return _Stated(*read_subproblem(member(given, "subproblem", dict), roles), set(random))


def _read_realizations(given: list[Any], random: set[str]) -> list[Realization]:
    realizations = []
    for position, realization in enumerate(given or [{"probability": 1.0, "support": {}}], start=1):
        probability, values = member(realization, "probability", float), numbers(realization, "support")
        if not 0 <= probability <= 1 + SUM_TOLERANCE:
            raise DataError(f"realization {position} has the probability {probability:g}, which is not from 0 to 1")
        if values.keys() != random:
            name = min(values.keys() ^ random)
            fault = "has no value for the random variable" if name in random else "has a value for the unlisted"
            raise DataError(f"realization {position} {fault} {shown(name)}")
        realizations.append(Realization(probability, values))
    total = sum(realization.probability for realization in realizations)
    if abs(total - 1) > SUM_TOLERANCE:
        raise DataError(f"the probabilities of its realizations sum to {total:.9g}, but must sum to 1")
    return [Realization(probability / total, values) for probability, values in realizations if probability]

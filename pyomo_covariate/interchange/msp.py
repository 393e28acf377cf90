"""Reading MSPFormat, in which MSPLib is published: a problem over all stages, and a lattice of its data."""

from __future__ import annotations

import os
from typing import Any

from pyomo_covariate.errors import DataError, warn
from pyomo_covariate.files.atomic import read_path
from pyomo_covariate.interchange.assembly import assemble
from pyomo_covariate.interchange.documents import in_file, load, member, numbers, shown
from pyomo_covariate.interchange.msp_problem import read_problem, stage_of
from pyomo_covariate.interchange.policy_graph import Node, PolicyGraph, Realization, Subproblem
from pyomo_covariate.tree import CovariateScenarioTree
from pyomo_covariate.weights.checks import located


def read_mspformat(
    problem: str | os.PathLike[str], lattice: str | os.PathLike[str]
) -> tuple[Any, CovariateScenarioTree]:
    """Read a pair of MSPFormat files, such as those of MSPLib.

    A variable that the next stage uses becomes a State. The lattice's nodes of stage 0 are equally likely.

    Args:
        problem: The `.problem.json` file, plain or gzipped.
        lattice: The `.lattice.json` file, plain or gzipped.

    Returns:
        A `ConcreteModel` with the Stage `stage`, and the tree of a known chain.

    Raises:
        DataError: If a file is malformed or over a limit, or a constraint reaches back more than one stage.
    """
    problem_file, lattice_file = read_path(problem), read_path(lattice)
    with in_file(problem_file):
        document = load(problem_file)
        if "variables" not in document:
            raise DataError("'variables' is missing, so it is not an MSPFormat problem. Give the lattice second")
        subproblems, states = read_problem(document)
        maximizes = member(document, "maximize", bool)
    with in_file(lattice_file):
        nodes = _read_lattice(load(lattice_file), subproblems)
    first = [name for name, node in nodes.items() if node.subproblem is subproblems[0]]
    graph = PolicyGraph(dict.fromkeys(states, 0.0), {name: 1 / len(first) for name in first}, nodes, maximizes)
    with in_file(f"{problem_file} with {lattice_file}"):
        return assemble(graph)


def _read_lattice(lattice: dict[str, Any], subproblems: list[Subproblem]) -> dict[str, Node]:
    needed, last = [{symbol.name for symbol in subproblem.data()} for subproblem in subproblems], len(subproblems) - 1
    nodes, stages, gaps = {}, {}, []
    for name, node in lattice.items():
        with located(f"node {shown(name)}"):
            t, values = stage_of(node), numbers(node, "state")
            if t > last:
                raise DataError(f"it is in stage {t}, but the problem ends with stage {last}")
            if missing := needed[t] - values.keys():
                gaps.append(f"node {shown(name)} has no value for {shown(min(missing))}, which stage {t} uses")
            nodes[name], stages[name] = Node(subproblems[t], [Realization(1.0, values)], numbers(node, "successors")), t
    for name, node in nodes.items():
        t = stages[name]
        if t < last and not any(node.successors.values()):
            raise DataError(
                f"node {shown(name)} of stage {t} has no successor, but the problem goes on to stage {last}"
            )
        for target in node.successors:
            if stages.get(target, t + 1) != t + 1:
                raise DataError(
                    f"node {shown(name)} of stage {t} leads to {shown(target)} of stage {stages[target]}; "
                    "in a lattice, each edge must lead to the next stage"
                )
    if gaps:
        warn(f"{gaps[0]}. Such values are taken as 0, as SDDP.jl does")
    return nodes

"""Reading MSPFormat, in which MSPLib is published: a problem over all stages, and a lattice of its data."""

from __future__ import annotations

import os
from typing import Any

from pyomo_covariate.checks import located
from pyomo_covariate.errors import DataError, warn
from pyomo_covariate.files.atomic import read_path
from pyomo_covariate.interchange.assembly import assemble
from pyomo_covariate.interchange.documents import checked, in_file, load, member, numbers, require_within, shown
from pyomo_covariate.interchange.policy_graph import (
    AT_LEAST,
    AT_MOST,
    EQUAL,
    INCOMING,
    OUTGOING,
    RANDOM,
    VARIABLE,
    Domain,
    Node,
    PolicyGraph,
    Polynomial,
    Realization,
    Subproblem,
    Symbol,
    add_term,
    plus,
    times,
)
from pyomo_covariate.tree import CovariateScenarioTree

_RELATIONS = {"GEQ": AT_LEAST, "LEQ": AT_MOST, "EQ": EQUAL}
_DOMAINS = {"CONTINUOUS": Domain(), "INTEGER": Domain(integer=True), "BINARY": Domain(0.0, 1.0, integer=True)}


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


def stage_of(part: Any) -> int:
    stage = member(part, "stage", float)
    if stage < 0 or not stage.is_integer():
        raise DataError(f"'stage' is {stage:g}, but must be a whole number from 0")
    require_within("stages", int(stage) + 1)
    return int(stage)


def read_problem(document: dict[str, Any]) -> tuple[list[Subproblem], list[str]]:
    """With the names of the states: the variables that a constraint of the next stage uses."""
    variables, constraints = member(document, "variables", list), member(document, "constraints", list)
    require_within("variables, constraints and terms", len(variables) + len(constraints))
    declared: dict[tuple[str, int], Any] = {}
    for position, variable in enumerate(variables, start=1):
        with located(f"variable {position}"):
            name, t = member(variable, "name", str), stage_of(variable)
            if declared.setdefault((name, t), variable) is not variable:
                raise DataError(f"stage {t} has {shown(name)} twice; keep one")
    states: set[str] = set()
    stages = []
    for position, constraint in enumerate(constraints, start=1):
        with located(f"constraint {position}"):
            stages.append(_stage_of_constraint(constraint, declared, states))

    reader = _Reader(1 + max((t for _, t in declared), default=0), states)
    for (name, t), variable in declared.items():
        with located(f"variable {shown(name)} of stage {t}"):
            reader.add_variable(name, t, variable)
    for position, (constraint, t) in enumerate(zip(constraints, stages, strict=True), start=1):
        with located(f"constraint {position}"):
            reader.add_constraint(member(constraint, "name", str, "") or f"#{position}", t, constraint)
    return reader.subproblems, list(dict.fromkeys(name for name, _ in declared if name in states))


def _stage_of_constraint(constraint: Any, declared: dict[tuple[str, int], Any], states: set[str]) -> int:
    """That of its latest variable. The earlier ones are added to `states`."""
    used = [(member(term, "name", str), stage_of(term)) for term in member(constraint, "lhs", list)]
    if not used:
        raise DataError("it has no variable, so it belongs to no stage; remove it")
    latest = max(t for _, t in used)
    for name, t in used:
        if (name, t) not in declared:
            raise DataError(f"{shown(name)} of stage {t} is not among the variables")
        if t < latest - 1:
            raise DataError(
                f"it links stage {latest} with {shown(name)} of stage {t}; only the stage before is read, "
                "so carry the value through a variable of each stage between"
            )
        if t < latest:
            states.add(name)
    return latest


class _Reader:
    def __init__(self, stages: int, states: set[str]) -> None:
        self.subproblems = [Subproblem() for _ in range(stages)]
        self._states, self._terms = states, 0

    def add_variable(self, name: str, t: int, variable: Any) -> None:
        subproblem, symbol = self.subproblems[t], self._own(name)
        domain = _chosen(variable, _DOMAINS)
        for key, side, relation, infinity in (("lb", "lower", AT_LEAST, "-inf"), ("ub", "upper", AT_MOST, "inf")):
            if member(variable, key, list) in ([infinity], [float(infinity)]):
                continue
            bound = self._formula(variable[key])
            if any(bound):  # a product of random values
                subproblem.add_row(f"the {side} bound of {name}", relation, plus({(symbol,): 1.0}, bound, -1.0))
            else:
                end = bound.get((), 0.0)
                domain = domain.within(Domain(lower=end) if side == "lower" else Domain(upper=end))
        subproblem.domains[symbol] = domain
        self._add_product(subproblem.objective, symbol, member(variable, "obj", list))

    def add_constraint(self, name: str, t: int, constraint: Any) -> None:
        body = plus({}, self._formula(member(constraint, "rhs", list)), -1.0)
        for term in constraint["lhs"]:
            symbol = self._own(term["name"]) if term["stage"] == t else Symbol(INCOMING, term["name"])
            self._add_product(body, symbol, member(term, "coefficient", list))
        self.subproblems[t].add_row(name, _chosen(constraint, _RELATIONS), body)

    def _own(self, name: str) -> Symbol:
        return Symbol(OUTGOING if name in self._states else VARIABLE, name)

    def _add_product(self, total: Polynomial, symbol: Symbol, formula: list[Any]) -> None:
        for product, coefficient in self._formula(formula).items():
            add_term(total, (*product, symbol), coefficient)

    def _formula(self, given: Any) -> Polynomial:
        found = self._expanded(given)
        self._terms += len(found)
        require_within("variables, constraints and terms", self._terms)
        return found

    def _expanded(self, given: Any) -> Polynomial:
        """A number, a name in the lattice, a list of one of those, or a list of steps that add or multiply."""
        if type(given) is str and given not in ("inf", "-inf"):
            return {(Symbol(RANDOM, given),): 1.0}
        if type(given) is not list:
            return plus({}, {(): checked(given, float, "a value")})
        if len(given) == 1 and type(given[0]) is not dict:
            return self._expanded(given[0])
        if not given:
            raise DataError("a formula is empty")
        require_within("steps in a formula", len(given))
        total: Polynomial | None = None
        for step in given:
            if type(step) is not dict or list(step) not in (["ADD"], ["MUL"]):
                what = shown(", ".join(step)) if type(step) is dict else shown(step)
                raise DataError(f"a formula has the step {what}; only 'ADD' and 'MUL' are read, one at a time")
            [(operation, operand)] = step.items()
            value = self._expanded(operand)
            total = value if total is None else (plus if operation == "ADD" else times)(total, value)
            require_within("steps in a formula", max([len(total), *map(len, total)]))
        return total or {}


def _chosen(part: Any, choices: dict[str, Any]) -> Any:
    if (kind := member(part, "type", str)) not in choices:
        raise DataError(f"the type {shown(kind)} is not read; only {', '.join(map(repr, choices))} are")
    return choices[kind]

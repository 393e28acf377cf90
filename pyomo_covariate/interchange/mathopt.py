"""Reading a subproblem in MathOptFormat, where states and random values are variables like any other."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from pyomo_covariate.errors import DataError
from pyomo_covariate.interchange.documents import checked, member, shown
from pyomo_covariate.interchange.limits import require_within
from pyomo_covariate.interchange.policy_graph import (
    AT_LEAST,
    AT_MOST,
    EQUAL,
    OUTGOING,
    VARIABLE,
    Domain,
    Polynomial,
    Subproblem,
    Symbol,
    add_term,
    plus,
)
from pyomo_covariate.weights.checks import located

_PLAIN_SETS = {
    "Integer": Domain(integer=True),
    "ZeroOne": Domain(0.0, 1.0, integer=True),
    "Nonnegatives": Domain(lower=0.0),
    "Nonpositives": Domain(upper=0.0),
    "Zeros": Domain(0.0, 0.0),
    "Reals": Domain(),
}
_ENDS = {  # the keys of a set's lower and upper end
    "GreaterThan": ("lower", None),
    "LessThan": (None, "upper"),
    "Interval": ("lower", "upper"),
    "EqualTo": ("value", "value"),
    "Parameter": ("value", "value"),
}
_OF_VARIABLES = ("Variable", "SingleVariable", "VectorOfVariables")


def read_subproblem(model: dict[str, Any], roles: Mapping[str, Symbol]) -> tuple[Subproblem, str]:
    """With its sense. `roles` has the variables that stand for states and for random values."""
    if (major := member(member(model, "version", dict), "major", float)) not in (0, 1):
        raise DataError(f"it is in version {major:g} of MathOptFormat; only versions 0 and 1 are read")
    variables, constraints = member(model, "variables", list), member(model, "constraints", list)
    require_within("variables, constraints and terms", len(variables) + len(constraints))
    symbols: dict[str, Symbol] = {}
    for variable in variables:
        if (name := member(variable, "name", str)) in symbols:
            raise DataError(f"two variables are named {shown(name)}; give each a name of its own")
        symbols[name] = roles.get(name, Symbol(VARIABLE, name))
    for name in roles:
        _symbol(name, symbols)

    subproblem = Subproblem({symbol: Domain() for symbol in symbols.values() if symbol.kind in (VARIABLE, OUTGOING)})
    for position, constraint in enumerate(constraints, start=1):
        name = member(constraint, "name", str, "")
        with located(f"constraint {shown(name or position)}"):
            _add_constraint(subproblem, name or f"#{position}", constraint, symbols)
    with located("the objective"):
        objective = member(model, "objective", dict)
        if (sense := member(objective, "sense", str)) not in ("min", "max", "feasibility"):
            raise DataError(f"the sense is {shown(sense)}, but must be 'min', 'max' or 'feasibility'")
        if sense != "feasibility":
            subproblem.objective = _scalar_function(member(objective, "function", dict), symbols)
    return subproblem, sense


def _add_constraint(subproblem: Subproblem, name: str, constraint: Any, symbols: Mapping[str, Symbol]) -> None:
    function, domain = member(constraint, "function", dict), _domain(member(constraint, "set", dict))
    is_vector = _type(function).startswith("Vector")
    bodies = _vector_function(function, symbols) if is_vector else [_scalar_function(function, symbols)]
    for position, body in enumerate(bodies, start=1):
        for product in body:
            if sum(not symbol.is_data for symbol in product) > 1:
                first, second = (shown(symbol.name) for symbol in product)
                raise DataError(f"it multiplies {first} by {second}; quadratic constraints are not read")
        symbol = next(iter(body))[0] if _type(function) in _OF_VARIABLES else None
        if symbol is not None and symbol in subproblem.domains:
            subproblem.domains[symbol] = subproblem.domains[symbol].within(domain)
        elif domain.integer:
            raise DataError("only a control variable or an outgoing state can be in the set Integer or ZeroOne")
        else:
            _add_rows(subproblem, f"{name}[{position}]" if is_vector else name, body, domain)


def _add_rows(subproblem: Subproblem, name: str, body: Polynomial, domain: Domain) -> None:
    ends = {EQUAL: domain.lower} if domain.lower == domain.upper else {AT_LEAST: domain.lower, AT_MOST: domain.upper}
    for relation, end in ends.items():
        if math.isfinite(end):
            subproblem.add_row(name, relation, plus(body, {(): -end}))


def _type(part: dict[str, Any]) -> str:
    return member(part, "head" if "head" in part else "type", str)  # version 0.4 says "head"


def _domain(given: dict[str, Any]) -> Domain:
    kind = _type(given)
    if kind in _PLAIN_SETS:
        return _PLAIN_SETS[kind]
    if kind not in _ENDS:
        raise DataError(f"the set {shown(kind)} is not read; state it with linear constraints and integer variables")
    lower, upper = (
        infinity if key is None or given.get(key) == infinity else member(given, key, float)
        for key, infinity in zip(_ENDS[kind], (-math.inf, math.inf), strict=True)
    )
    return Domain(lower, upper)


def _symbol(name: Any, symbols: Mapping[str, Symbol]) -> Symbol:
    if checked(name, str, "a variable's name") not in symbols:
        raise DataError(f"{shown(name)} is not among the subproblem's variables")
    return symbols[name]


def _add_affine(body: Polynomial, term: Any, symbols: Mapping[str, Symbol]) -> None:
    add_term(body, (_symbol(member(term, "variable", str), symbols),), member(term, "coefficient", float))


def _scalar_function(function: dict[str, Any], symbols: Mapping[str, Symbol]) -> Polynomial:
    kind = _type(function)
    if kind in ("Variable", "SingleVariable"):
        return {(_symbol(member(function, "name" if kind == "Variable" else "variable", str), symbols),): 1.0}
    if kind not in ("ScalarAffineFunction", "ScalarQuadraticFunction"):
        raise DataError(f"a function of type {shown(kind)} is not read here; only affine and quadratic ones are")
    is_quadratic = kind == "ScalarQuadraticFunction"
    body = plus({}, {(): member(function, "constant", float)})
    for term in member(function, "affine_terms" if is_quadratic else "terms", list):
        _add_affine(body, term, symbols)
    for term in member(function, "quadratic_terms", list) if is_quadratic else ():
        first, second = (_symbol(member(term, key, str), symbols) for key in ("variable_1", "variable_2"))
        # The function is x'Qx / 2, and a term off the diagonal stands for its mirror image too.
        add_term(body, (first, second), member(term, "coefficient", float) / (2 if first == second else 1))
    return body


def _vector_function(function: dict[str, Any], symbols: Mapping[str, Symbol]) -> list[Polynomial]:
    kind = _type(function)
    if kind not in ("VectorOfVariables", "VectorAffineFunction"):
        raise DataError(f"a function of type {shown(kind)} is not read; state it as scalar constraints")
    entries = member(function, "variables" if kind == "VectorOfVariables" else "constants", list)
    require_within("variables, constraints and terms", len(entries))
    if kind == "VectorOfVariables":
        return [{(_symbol(name, symbols),): 1.0} for name in entries]
    bodies = [plus({}, {(): checked(constant, float, "a constant")}) for constant in entries]
    for term in member(function, "terms", list):
        row = member(term, "output_index", float)
        if not (row.is_integer() and 1 <= row <= len(bodies)):
            raise DataError(f"'output_index' is {row:g}, but must be a whole number from 1 to {len(bodies)}")
        _add_affine(bodies[int(row) - 1], member(term, "scalar_term", dict), symbols)
    return bodies

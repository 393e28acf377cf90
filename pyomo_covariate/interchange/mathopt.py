"""Reading a subproblem in MathOptFormat, where states and random values are variables like any other."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo_covariate.checks import located
from pyomo_covariate.errors import DataError
from pyomo_covariate.interchange.documents import checked, member, require_within, shown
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
    times,
)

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
_NORMS = {"NormOneCone": 1.0, "NormInfinityCone": math.inf}  # the cones that are polyhedra
_SIZE = "variables, constraints and terms"


def read_subproblem(model: dict[str, Any], roles: Mapping[str, Sequence[Symbol]]) -> tuple[Subproblem, str]:
    """With its sense.

    `roles` has the variables that stand for states and for random values. A variable's roles after its first are
    outgoing states, which a row makes equal to the first.
    """
    if (major := member(member(model, "version", dict), "major", float)) not in (0, 1):
        raise DataError(f"it is in version {major:g} of MathOptFormat; only versions 0 and 1 are read")
    variables, constraints = member(model, "variables", list), member(model, "constraints", list)
    require_within("variables, constraints and terms", len(variables) + len(constraints))
    all_roles: dict[str, Sequence[Symbol]] = {}
    for variable in variables:
        if (name := member(variable, "name", str)) in all_roles:
            raise DataError(f"two variables are named {shown(name)}; give each a name of its own")
        all_roles[name] = roles.get(name, [Symbol(VARIABLE, name)])
    decided = {name: [each for each in own if each.kind in (VARIABLE, OUTGOING)] for name, own in all_roles.items()}
    subproblem = Subproblem({symbol: Domain() for own in decided.values() for symbol in own})
    fixed: dict[Symbol, float] = {}
    functions = Functions({name: own[0] for name, own in all_roles.items()}, fixed)
    for name, (first, *others) in roles.items():
        functions.symbol(name)
        for other in others:
            subproblem.add_row(f"the outgoing {other.name}", EQUAL, {(other,): 1.0, (first,): -1.0})

    named = []
    for position, constraint in enumerate(constraints, start=1):
        name = member(constraint, "name", str, "")
        with located(place := f"constraint {shown(name or position)}"):
            function, within = member(constraint, "function", dict), member(constraint, "set", dict)
            if type_of(within) in ("Parameter", "EqualTo"):
                symbols = list(map(functions.symbol, variables_of(function)))
                fixed |= {symbol: member(within, "value", float) for symbol in symbols if symbol in subproblem.domains}
                if type_of(within) == "Parameter" and symbols and symbols[0] not in fixed:
                    continue  # its value only holds the place of a realization or of an incoming state
        named.append((place, name or f"#{position}", function, within))
    for place, name, function, within in named:
        with located(place):
            bodies = [_of_degree(1, body) for body in functions.read(function)]
            _add_constraint(subproblem, name, function, bodies, within, decided)
    with located("the objective"):
        objective = member(model, "objective", dict)
        if (sense := member(objective, "sense", str)) not in ("min", "max", "feasibility"):
            raise DataError(f"the sense is {shown(sense)}, but must be 'min', 'max' or 'feasibility'")
        if sense != "feasibility":
            if len(bodies := functions.read(member(objective, "function", dict))) != 1:
                raise DataError(f"it has {len(bodies)} outputs; weigh them into one")
            subproblem.objective = _of_degree(2, bodies[0])
    return subproblem, sense


def _of_degree(most: int, body: Polynomial) -> Polynomial:
    for product in body:
        if len(names := [shown(symbol.name) for symbol in product if not symbol.is_data]) > most:
            raise DataError(f"it multiplies {' by '.join(names)}; only linear constraints and quadratic costs are read")
    return body


def _add_constraint(
    subproblem: Subproblem,
    name: str,
    function: dict[str, Any],
    bodies: list[Polynomial],
    within: dict[str, Any],
    decided: Mapping[str, list[Symbol]],
) -> None:
    kind, is_vector = type_of(within), type_of(function).startswith("Vector")
    if (norm := within.get("p") if kind == "NormCone" else _NORMS.get(kind)) in _NORMS.values() and bodies:
        _limit_norm(subproblem, name, bodies[0], bodies[1:], is_sum=norm == 1)
        return
    variables = variables_of(function)
    for i, (body, domain) in enumerate(zip(bodies, _domains(within, len(bodies)), strict=True)):
        if variables and decided[variables[i]]:
            for symbol in decided[variables[i]]:
                subproblem.domains[symbol] = subproblem.domains[symbol].within(domain)
        elif domain.integer:
            raise DataError("only a control variable or an outgoing state can be in the set Integer or ZeroOne")
        else:
            _add_rows(subproblem, f"{name}[{i + 1}]" if is_vector else name, body, domain)


def _limit_norm(subproblem: Subproblem, name: str, limit: Polynomial, entries: list[Polynomial], is_sum: bool) -> None:
    """The sum of the entries' absolute values, or else the largest, is at most the limit."""
    left = dict(limit)
    for position, entry in enumerate(entries, start=2):
        size = limit
        if is_sum:
            symbol = Symbol(VARIABLE, f"size of {name}[{position}]")
            while symbol in subproblem.domains:
                symbol = Symbol(VARIABLE, f"{symbol.name} #{len(subproblem.domains)}")
            subproblem.domains[symbol], size, left[symbol,] = Domain(lower=0.0), {(symbol,): 1.0}, -1.0
        require_within("variables, constraints and terms", position * len(size))
        for sign in (1, -1):
            subproblem.add_row(f"{name}[{position}]", AT_LEAST, plus(size, entry, sign))
    subproblem.add_row(f"{name}[1]", AT_LEAST, left)


def _add_rows(subproblem: Subproblem, name: str, body: Polynomial, domain: Domain) -> None:
    ends = {EQUAL: domain.lower} if domain.lower == domain.upper else {AT_LEAST: domain.lower, AT_MOST: domain.upper}
    for relation, end in ends.items():
        if math.isfinite(end):
            subproblem.add_row(name, relation, plus(body, {(): -end}))


def _domains(given: dict[str, Any], count: int) -> list[Domain]:
    """One for each output."""
    kind = type_of(given)
    if kind == "HyperRectangle":
        lower, upper = member(given, "lower", list), member(given, "upper", list)
        if not len(lower) == len(upper) == count:
            raise DataError(f"it has {count} outputs, but its set has {len(lower)} lower and {len(upper)} upper ends")
        return [_between({"lower": a, "upper": b}, "Interval") for a, b in zip(lower, upper, strict=True)]
    if kind not in _PLAIN_SETS and kind not in _ENDS:
        raise DataError(f"the set {shown(kind)} is not read; state it with linear constraints and integer variables")
    return [_PLAIN_SETS[kind] if kind in _PLAIN_SETS else _between(given, kind)] * count


def _between(given: dict[str, Any], kind: str) -> Domain:
    lower, upper = (
        infinity if key is None or given.get(key) == infinity else member(given, key, float)
        for key, infinity in zip(_ENDS[kind], (-math.inf, math.inf), strict=True)
    )
    return Domain(lower, upper)


def type_of(part: dict[str, Any]) -> str:
    return member(part, "head" if "head" in part else "type", str)  # version 0.4 says "head"


def variables_of(function: dict[str, Any]) -> list[str]:
    """Their names, if the function is nothing but one variable or a list of them."""
    kind = type_of(function)
    if kind == "VectorOfVariables":
        return [checked(name, str, "a variable's name") for name in member(function, "variables", list)]
    keys = {"Variable": "name", "SingleVariable": "variable"}
    return [member(function, keys[kind], str)] if kind in keys else []


class Functions:
    """Of one subproblem. A variable with a `fixed` value is that number wherever it would make a term nonlinear."""

    def __init__(self, symbols: Mapping[str, Symbol], fixed: Mapping[Symbol, float]) -> None:
        self._symbols, self._fixed = symbols, fixed
        self._work = 0

    def symbol(self, name: str) -> Symbol:
        if name not in self._symbols:
            raise DataError(f"{shown(name)} is not among the subproblem's variables")
        return self._symbols[name]

    def read(self, function: dict[str, Any]) -> list[Polynomial]:
        """One for each output."""
        kind = type_of(function)
        if kind in ("Variable", "SingleVariable", "VectorOfVariables"):
            require_within(_SIZE, len(names := variables_of(function)))
            return [{(self.symbol(name),): 1.0} for name in names]
        if kind in ("ScalarNonlinearFunction", "VectorNonlinearFunction"):
            with located(f"its {shown(kind)}"):
                return self._read_graph(function)
        if kind in ("ScalarAffineFunction", "VectorAffineFunction"):
            variables = {"terms": ["variable"]}
        elif kind in ("ScalarQuadraticFunction", "VectorQuadraticFunction"):
            variables = {"affine_terms": ["variable"], "quadratic_terms": ["variable_1", "variable_2"]}
        else:
            raise DataError(f"a function of type {shown(kind)} is not read; only affine and quadratic ones are")
        is_vector = kind.startswith("Vector")
        constants = member(function, "constants", list) if is_vector else [member(function, "constant", float)]
        require_within(_SIZE, len(constants))
        bodies = [plus({}, {(): checked(constant, float, "a constant")}) for constant in constants]
        for terms, keys in variables.items():
            for term in member(function, terms, list):
                row = _position(term, "output_index", len(bodies)) if is_vector else 0
                self._add_term(bodies[row], member(term, "scalar_term", dict) if is_vector else term, keys)
        return bodies

    def _add_term(self, body: Polynomial, term: Any, keys: list[str]) -> None:
        product = [self.symbol(member(term, key, str)) for key in keys]
        # A quadratic function is x'Qx / 2, and a term off the diagonal stands for its mirror image too.
        coefficient = member(term, "coefficient", float) / product.count(product[0])
        if sum(not symbol.is_data for symbol in product) > 1:
            coefficient *= math.prod(self._fixed.get(symbol, 1.0) for symbol in product)
            product = [symbol for symbol in product if symbol not in self._fixed]
        add_term(body, tuple(product), coefficient)

    def _read_graph(self, function: dict[str, Any]) -> list[Polynomial]:
        """JuMP calls any product of three nonlinear, though it is linear if two are parameters or random."""
        nodes = member(function, "node_list", list)
        known: dict[int, Polynomial] = {}

        def expand(node: Any) -> Polynomial:
            kind = type_of(node) if isinstance(node, dict) else "variable" if isinstance(node, str) else "real"
            if kind == "node":
                if (position := _position(node, "index", len(nodes))) not in known:
                    known[position] = expand(nodes[position])
                return known[position]
            if kind == "real":
                number = member(node, "value", float) if isinstance(node, dict) else checked(node, float, "a term")
                return plus({}, {(): number})
            if kind == "variable":
                symbol = self.symbol(node if isinstance(node, str) else member(node, "name", str))
                return expand(self._fixed[symbol]) if symbol in self._fixed else {(symbol,): 1.0}
            return self._apply(kind, [expand(argument) for argument in member(node, "args", list)])

        is_vector = type_of(function).startswith("Vector")
        try:
            return list(map(expand, member(function, "rows", list) if is_vector else [function.get("root")]))
        except RecursionError:
            raise DataError("its nodes refer to each other in a circle, or are nested too deeply") from None

    def _apply(self, operator: str, arguments: list[Polynomial]) -> Polynomial:
        by_number = len(arguments) == 2 and not any(arguments[1])
        number = arguments[1].get((), 0.0) if by_number else math.nan
        if operator == "/" and by_number and number:
            operator, arguments = "*", [arguments[0], {(): 1 / number}]
        elif operator == "^" and number in range(5):
            operator, arguments = "*", arguments[:1] * int(number)
        if operator not in ("+", "-", "*"):
            raise DataError(f"{shown(operator)} is not read there; state it with linear constraints")
        total: Polynomial = {(): 1.0} if operator == "*" else {}
        for position, argument in enumerate(arguments):
            # Nodes can be shared, so a few of them can stand for very many terms.
            self._work += len(argument) * (len(total) if operator == "*" else 1)
            require_within(_SIZE, self._work)
            if operator == "*":
                total = times(total, argument)
                require_within("steps in a formula", max(map(len, total), default=0))
                continue
            sign = -1 if operator == "-" and (position or len(arguments) == 1) else 1
            for product, coefficient in argument.items():
                add_term(total, product, sign * coefficient)
        return total


def _position(parent: Any, key: str, count: int) -> int:
    """From 0, where the file counts from 1."""
    number = member(parent, key, float)
    if not (number.is_integer() and 1 <= number <= count):
        raise DataError(f"{shown(key)} is {number:g}, but must be a whole number from 1 to {count}")
    return int(number) - 1

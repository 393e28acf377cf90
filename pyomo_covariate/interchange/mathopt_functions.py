"""Reading the functions of MathOptFormat as polynomials."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from pyomo_covariate.errors import DataError
from pyomo_covariate.interchange.documents import checked, member, shown
from pyomo_covariate.interchange.limits import require_within
from pyomo_covariate.interchange.policy_graph import Polynomial, Symbol, add_term, plus, times
from pyomo_covariate.weights.checks import located

_SIZE = "variables, constraints and terms"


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

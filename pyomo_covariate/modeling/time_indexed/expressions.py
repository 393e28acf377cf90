"""Between Pyomo's expressions and linear forms."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import (
    DivisionExpression,
    Expr_ifExpression,
    NegationExpression,
    PowExpression,
    ProductExpression,
    StreamBasedExpressionVisitor,
    SumExpression,
)

from pyomo_covariate.errors import ModelError
from pyomo_covariate.modeling.time_indexed.flat import Atom, Datum, Form, Term, forms_in

_OPERATORS = (
    (ProductExpression, operator.mul),
    (DivisionExpression, operator.truediv),
    (PowExpression, operator.pow),
)


class FormReader(StreamBasedExpressionVisitor):
    """`atom_of` gives the atom of a Var's or a Param's entry, or None for one that is a plain number."""

    def __init__(self, atom_of: Callable[[Any], Atom | None]) -> None:
        super().__init__()
        self._atom_of = atom_of
        self._named: dict[int, Form] = {}

    def read(self, expression: Any) -> Form:
        form = Form().add(self.walk_expression(expression))
        if not all(map(math.isfinite, form.terms.values())) or math.isnan(form.constant):
            raise ModelError("holds NaN or an infinite factor; look among its parameters")
        return form

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, parent: Any, node: Any, position: int) -> tuple[bool, Any]:
        if isinstance(node, str):
            return False, node
        if type(node) in native_types or not hasattr(node, "is_expression_type"):
            return False, Form({}, float(node))
        if node.is_expression_type():
            return id(node) not in self._named, self._named.get(id(node))
        if (atom := self._atom_of(node)) is not None:
            return False, Form({atom: 1.0})
        if (number := node(exception=False)) is None:
            raise ModelError(f"uses '{node.name}', which has no value; give it one")
        return False, Form({}, float(number))

    def exitNode(self, node: Any, arguments: list[Any]) -> Form:
        if node.is_named_expression_type():
            return self._named.setdefault(id(node), arguments[0])
        if isinstance(node, SumExpression):
            total = Form()
            for argument in arguments:
                total.add(argument)
            return total
        if isinstance(node, NegationExpression):
            return Form().add(arguments[0], -1.0)
        if (linear := _if_linear(node, arguments)) is not None:
            return linear
        arguments = [each.with_fixed_as_numbers() if isinstance(each, Form) else each for each in arguments]
        if (linear := _if_linear(node, arguments)) is not None:
            return linear
        if stages := [each.stage for each in arguments if isinstance(each, Form) and each.terms]:
            return Form({Term(stage=max(stages), node=node, arguments=arguments): 1.0})
        return Form({}, float(node()))


def _if_linear(node: Any, arguments: list[Any]) -> Form | None:
    if isinstance(node, ProductExpression):
        for number, other in (arguments, arguments[::-1]):
            if not number.terms:
                return Form().add(other, number.constant)
    elif isinstance(node, DivisionExpression) and not arguments[1].terms:
        if not arguments[1].constant:
            raise ModelError("divides by zero; look among its parameters")
        return Form().add(arguments[0], 1 / arguments[1].constant)
    elif isinstance(node, PowExpression) and not arguments[1].terms and arguments[1].constant == 1:
        return arguments[0]
    elif isinstance(node, Expr_ifExpression) and not arguments[0].terms:
        return arguments[1 if arguments[0].constant else 2]
    return None


def applied(term: Term, arguments: list[Any]) -> Any:
    """The term's operation on other Pyomo expressions."""
    for kind, operation in _OPERATORS:
        if isinstance(term.node, kind):
            return operation(*arguments)
    return term.node.create_node_with_local_data(tuple(arguments))


def degree(atom: Atom, states_before: int = 0) -> int:
    """0, 1, or more if it is not linear. An uncertain value from before that stage is a state, and so a variable."""
    if isinstance(atom, Datum):
        return int(atom.stage < states_before)
    if not isinstance(atom, Term):
        return 1
    degrees = [max((degree(part, states_before) for part in form.terms), default=0) for form in forms_in(atom)]
    if isinstance(atom.node, ProductExpression):
        return sum(degrees)
    if isinstance(atom.node, DivisionExpression) and not degrees[1]:
        return degrees[0]
    if isinstance(atom.node, Expr_ifExpression) and not degrees[0]:
        return max(degrees)
    return 2 * any(degrees)

"""The least and the greatest value of an expression over its Vars' bounds, as expressions of the Uncertains."""

from __future__ import annotations

import math
from typing import Any

from pyomo.core.expr import numeric_expr as nodes

from pyomo_covariate.modeling.reads import has_variables

Range = tuple[Any, Any]
_RISING = ("exp", "log", "log10", "sqrt", "atan", "tanh", "sinh", "asinh", "ceil", "floor")


class NoRangeError(Exception):
    """A Var has no bound, or the range of a function is unknown."""


def range_of(expression: Any) -> Range:
    if not has_variables(expression):
        return expression, expression
    if expression.is_variable_type():
        return _bounds(expression)
    if expression.is_named_expression_type():
        return range_of(expression.expr)
    if isinstance(expression, nodes.Expr_ifExpression):
        lows, highs = zip(*map(range_of, expression.args[1:]), strict=True)
        return least(*lows), greatest(*highs)
    parts = [range_of(argument) for argument in expression.args]
    if isinstance(expression, nodes.SumExpression):
        return sum(low for low, _ in parts), sum(high for _, high in parts)
    if isinstance(expression, nodes.ProductExpression):
        return _product(*parts)
    if isinstance(expression, nodes.DivisionExpression) and not has_variables(expression.arg(1)):
        inverse = 1 / expression.arg(1)
        return _product(parts[0], (inverse, inverse))
    low, high = parts[0]
    if isinstance(expression, nodes.NegationExpression):
        return -high, -low
    if isinstance(expression, nodes.AbsExpression):
        return 0, greatest(-low, high)
    if isinstance(expression, nodes.PowExpression) and _is_number(power := expression.arg(1)) and power > 0:
        return 0 if power % 2 == 0 else low**power, greatest(low**power, high**power)
    if isinstance(expression, nodes.UnaryFunctionExpression) and expression.getname() in _RISING:
        return expression.create_node_with_local_data((low,)), expression.create_node_with_local_data((high,))
    if isinstance(expression, nodes.UnaryFunctionExpression) and expression.getname() in ("sin", "cos"):
        return -1, 1
    raise NoRangeError(f"the range of {expression!s:.80} is unknown")


def least(*values: Any) -> Any:
    return min(values) if all(map(_is_number, values)) else nodes.NPV_MinExpression(values)


def greatest(*values: Any) -> Any:
    return max(values) if all(map(_is_number, values)) else nodes.NPV_MaxExpression(values)


def _bounds(variable: Any) -> Range:
    if variable.fixed:
        return variable.value, variable.value
    ends = []
    for tighter, *given in zip((greatest, least), (variable._lb, variable._ub), variable.domain.bounds(), strict=True):
        finite = [end for end in given if end is not None and not (_is_number(end) and math.isinf(end))]
        if not finite:
            raise NoRangeError(f"Var '{variable.name}' lacks a bound")
        ends.append(tighter(*finite) if len(finite) > 1 else finite[0])
    return ends[0], ends[1]


def _product(left: Range, right: Range) -> Range:
    for (factor, same), (low, high) in ((left, right), (right, left)):
        if factor is same and _is_number(factor):
            return (factor * low, factor * high) if factor >= 0 else (factor * high, factor * low)
    corners = [a * b for a in left for b in right]
    return least(*corners), greatest(*corners)


def _is_number(value: Any) -> bool:
    return not hasattr(value, "is_expression_type")

"""Write again, with the Uncertains left in, what `gdp.bigm` and `gdp.hull` wrote with their defaults."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import Constraint, ConstraintList, Suffix, VarList
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.visitor import identify_mutable_parameters, replace_expressions
from pyomo.gdp import Disjunction

from pyomo_covariate.modeling.components import Uncertain
from pyomo_covariate.modeling.frozen_defaults.reads import has_variables, variables_in
from pyomo_covariate.modeling.layout import walk
from pyomo_covariate.modeling.pyomo_internals import write_bounds, written_bounds

Range = tuple[Any, Any]
_RISING = ("exp", "log", "log10", "sqrt", "atan", "tanh", "sinh", "asinh", "ceil", "floor")


class Disjunctions:
    """The transformed disjunctions of one stage."""

    def __init__(self, stage: Any) -> None:
        parts = [part for _, part, _ in walk(stage)]
        declared = [entry for part in parts if part.ctype is Disjunction for entry in part.values()]
        done = [disjunction for disjunction in declared if disjunction.algebraic_constraint is not None]
        self._owners = ComponentMap((disjunct, owner) for owner in done for disjunct in owner.disjuncts)
        self._hulls = [owner for owner in done if hasattr(_written_on(owner), "disaggregationConstraints")]

    def redo_big_m(self) -> None:
        """Wherever Pyomo chose the M, and it hangs on an Uncertain."""
        # An inner disjunct comes first, since an outer one may have relaxed its rows again.
        for disjunct in sorted(self._owners, key=lambda disjunct: -len(list(_blocks_above(disjunct)))):
            record = _records(disjunct).get("pyomo.gdp.plugins.bigm")
            if record is None:
                continue
            for source, rows in _transformed(disjunct):
                is_estimated = any(m is not None and given is None for m, given, _ in record.bigm_src[source])
                if is_estimated and _moves_with_data(source):
                    for row, relation in zip(rows, self._relaxed(source, disjunct), strict=True):
                        row.set_value(relation)

    def redo_hull(self) -> None:
        old_blocks = ComponentSet(map(_written_on, self._hulls))
        roots = ComponentMap((owner, self._outermost(owner)) for owner in self._hulls)
        for root in roots.values():
            if _written_on(root) not in old_blocks:
                raise NoRangeError(f"Disjunction '{root.name}' holds a hull, but another method transformed it")
        for block in old_blocks:
            for _, part, _ in walk(block):
                if part.ctype is Constraint:
                    part.deactivate()
            block.rows, block.shares = ConstraintList(), VarList()
        for owner, root in roots.items():
            self._write_hull(owner, _written_on(root), old_blocks)

    def _relaxed(self, source: Any, disjunct: Any) -> Iterator[Any]:
        low, high = range_of(source.body)
        is_off = 0
        while disjunct is not None:
            is_off += 1 - disjunct.binary_indicator_var
            disjunct = self._parent(self._owners[disjunct])
        # An M of the wrong sign would bind where two nested disjuncts are both off.
        if source.lower is not None:
            yield source.body - source.lower - least(0, low - source.lower) * is_off >= 0
        if source.upper is not None:
            yield source.body - source.upper - greatest(0, high - source.upper) * is_off <= 0

    def _write_hull(self, owner: Any, block: Any, old_blocks: ComponentSet) -> None:
        """Each Var is the sum of a share for each disjunct that uses it, and one for all other cases."""
        parent = self._parent(owner)
        chosen = sum(disjunct.binary_indicator_var for disjunct in owner.disjuncts)
        block.rows.add(chosen == (1 if parent is None else parent.binary_indicator_var))
        shares = ComponentMap()  # for each Var, its disjuncts and its share in each
        for disjunct in owner.disjuncts:
            is_on, own = disjunct.binary_indicator_var, {}
            for source, _ in _transformed(disjunct):
                if any(above in old_blocks for above in _blocks_above(source)):
                    continue
                if source.body.polynomial_degree() not in (0, 1):
                    for relation in self._relaxed(source, disjunct):
                        block.rows.add(relation)
                    continue
                for variable in variables_in(source.body):
                    if not variable.fixed and id(variable) not in own:
                        own[id(variable)] = _share(block, variable, is_on)
                        shares.setdefault(variable, []).append((disjunct, own[id(variable)]))
                constant = replace_expressions(source.body, dict.fromkeys(own, 0))
                terms = replace_expressions(source.body, own) - constant
                if source.lower is not None:
                    block.rows.add(terms + (constant - source.lower) * is_on >= 0)
                if source.upper is not None:
                    block.rows.add(terms + (constant - source.upper) * is_on <= 0)
        for variable, parts in shares.items():
            total = sum(share for _, share in parts)
            is_everywhere = parent is None and len(parts) == len(owner.disjuncts)
            if not is_everywhere and not any(_is_local(variable, disjunct) for disjunct, _ in parts):
                total += _share(block, variable, 1 - sum(disjunct.binary_indicator_var for disjunct, _ in parts))
            block.rows.add(variable == total)
            if len(parts) == 1 and _is_local(variable, parts[0][0]):
                _free_local(block, variable, parts[0][0])

    def _parent(self, owner: Any) -> Any:
        """The disjunct that a disjunction is nested in, if any."""
        return next((block for block in _blocks_above(owner) if block in self._owners), None)

    def _outermost(self, owner: Any) -> Any:
        parent = self._parent(owner)
        return owner if parent is None else self._outermost(self._owners[parent])


def _share(block: Any, variable: Any, is_on: Any) -> Any:
    share, (low, high) = block.shares.add(), range_of(variable)
    write_bounds(share, least(0, low), greatest(0, high))
    block.rows.add(share - low * is_on >= 0)
    block.rows.add(share - high * is_on <= 0)
    return share


def _free_local(block: Any, variable: Any, disjunct: Any) -> None:
    """Outside its disjunct the Var is 0, whatever its bounds. Pyomo has moved those that are numbers to rows."""
    if _has_uncertain(*written_bounds(variable)):
        low, high = range_of(variable)
        write_bounds(variable, least(0, low), greatest(0, high))
        return
    for name, part, _ in walk(disjunct.transformation_block):
        for row in part.values() if part.ctype is Constraint and "_bounds" in name else ():
            if any(used is variable for used in variables_in(row.expr)):
                block.rows.add(row.expr)


def _moves_with_data(constraint: Any) -> bool:
    bounds = [bound for variable in variables_in(constraint.body) for bound in written_bounds(variable)]
    return _has_uncertain(constraint.expr, *bounds)


def _has_uncertain(*expressions: Any) -> bool:
    return any(
        isinstance(parameter.parent_component(), Uncertain)
        for expression in expressions
        if hasattr(expression, "is_expression_type")
        for parameter in identify_mutable_parameters(expression)
    )


def _written_on(disjunction: Any) -> Any:
    return disjunction.algebraic_constraint.parent_block()


def _transformed(disjunct: Any) -> list[tuple[Any, list[Any]]]:
    """Each constraint that the disjunct had, and what became of it. Pyomo's getter logs an error for the others."""
    record = _records(disjunct).get("pyomo.gdp")
    return [] if record is None else list(record.transformed_constraints.items())


def _records(disjunct: Any) -> dict[str, Any]:
    """What each of Pyomo's modules has noted while transforming the disjunct."""
    return getattr(disjunct.transformation_block, "_private_data", None) or {}


def _is_local(variable: Any, disjunct: Any) -> bool:
    """`gdp.hull` makes such a Var 0 outside its disjunct."""
    suffixes = (block.component("LocalVars") for block in (disjunct, *_blocks_above(disjunct)))
    return any(
        variable is named for found in suffixes if isinstance(found, Suffix) for named in found.get(disjunct, ())
    )


def _blocks_above(component: Any) -> Iterator[Any]:
    while (component := component.parent_block()) is not None:
        yield component


class NoRangeError(Exception):
    """A Var has no bound, or the range of a function is unknown."""


def range_of(expression: Any) -> Range:
    """Its least and greatest value over its Vars' bounds, as expressions of the Uncertains."""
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
    for tighter, *given in zip((greatest, least), written_bounds(variable), variable.domain.bounds(), strict=True):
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

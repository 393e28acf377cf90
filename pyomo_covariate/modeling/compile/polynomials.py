"""Expand a Pyomo expression in a stage's columns, keeping uncertain values symbolic.

Pyomo's own expansions replace mutable Params by their values, or drop terms whose value is now zero.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import logical_expr, numeric_expr, relational_expr

from pyomo_covariate.errors import ModelError
from pyomo_covariate.modeling.compile.formulas import OPERATIONS, Coefficient, Formula, Tape
from pyomo_covariate.modeling.components import Uncertain
from pyomo_covariate.modeling.layout import StageLayout, entries, stage_of

# From a product of columns, (), (i,) or (i, j) with i >= j, to its coefficient, which is never 0.
Polynomial = dict[tuple[int, ...], Coefficient]
# The key of all that is beyond degree 2. Its formula reads columns too.
NONLINEAR = (-1, -1, -1)


def degree(polynomial: Polynomial) -> int:
    """0, 1, 2, or 3 for anything else."""
    return max(map(len, polynomial), default=0)


def scaled(polynomial: Polynomial, factor: Coefficient) -> Polynomial:
    return {} if factor == 0 else {key: value * factor for key, value in polynomial.items()}


def _constant(value: Coefficient) -> Polynomial:
    return {} if value == 0 else {(): value}


def _add_term(total: Polynomial, key: tuple[int, ...], value: Coefficient) -> None:
    total[key] = value = total[key] + value if key in total else value
    if value == 0:
        del total[key]


def _sum(polynomials: list[Polynomial]) -> Polynomial:
    total: Polynomial = {}
    for polynomial in polynomials:
        if total.keys().isdisjoint(polynomial) and 0.0 not in polynomial.values():  # a product may underflow
            total.update(polynomial)
        else:
            for key, value in polynomial.items():
                _add_term(total, key, value)
    return total


class Expander:
    """Expands the expressions of one stage. Fixed Vars and Params that are not Uncertain become numbers."""

    def __init__(self, stage: StageLayout) -> None:
        self.tape = Tape()
        self.columns = {id(variable): column for column, variable in enumerate(stage.variables.values())}
        self.entries = [entry for name, component in stage.uncertain.items() for entry in entries(name, component)]
        self.used_entries: set[int] = set()
        self._entry_of = {id(entry): position for position, (_, entry) in enumerate(self.entries)}
        self._stage = stage
        self._owner = ""

    def expand(self, expression: Any, owner: str) -> Polynomial:
        """`owner` is how errors name the place of the expression: "Constraint 'balance'"."""
        self._owner = owner
        # A loop, since an expression may be deeper than Python's stack. Pyomo's visitor is much slower.
        above: list[tuple[Any, Iterator[Any], list[Polynomial]]] = []
        parent, children, expanded = None, iter([expression]), list[Polynomial]()
        while True:
            for node in children:
                if (polynomial := self._at_once(node)) is None:
                    above.append((parent, children, expanded))
                    parent, children, expanded = node, iter(node.args), []
                    break
                expanded.append(polynomial)
            else:
                if not above:
                    return expanded[0]
                polynomial = self._combined(parent, expanded)
                parent, children, expanded = above.pop()
                expanded.append(polynomial)

    def _at_once(self, node: Any) -> Polynomial | None:
        """None if the node's arguments must be expanded first."""
        kind = type(node)
        if kind is float or kind is int:
            return _constant(float(node))
        if kind is numeric_expr.LinearExpression:
            return self._linear(node.args)
        if kind in native_types or not hasattr(node, "is_expression_type"):
            return self._number(node, f"the value {node!r}")
        return None if node.is_expression_type() else self._leaf(node)

    def _combined(self, node: Any, arguments: list[Polynomial]) -> Polynomial:
        if isinstance(node, numeric_expr.SumExpression):
            return _sum(arguments)
        if isinstance(node, numeric_expr.ProductExpression):
            return self._product(*arguments)
        if isinstance(node, numeric_expr.NegationExpression):
            return scaled(arguments[0], -1.0)
        if node.is_named_expression_type():
            return arguments[0]
        if isinstance(node, numeric_expr.DivisionExpression) and degree(arguments[1]) == 0:
            return self._product(arguments[0], self._apply("divide", _constant(1.0), arguments[1]))
        if isinstance(node, numeric_expr.PowExpression) and arguments[1] == {(): 1.0}:
            return arguments[0]
        if isinstance(node, numeric_expr.PowExpression) and arguments[1] == {(): 2.0}:
            return self._product(arguments[0], arguments[0])
        if isinstance(node, numeric_expr.PowExpression) and not arguments[1]:
            return _constant(1.0)
        if isinstance(node, numeric_expr.Expr_ifExpression):
            return self._choice(*arguments)
        return self._function(node, arguments)

    def _linear(self, terms: list[Any]) -> Polynomial:
        """Most terms are a number times a free column, and are spared the general walk."""
        total: Polynomial = {}
        for term in terms:
            factor, variable = term.args if type(term) is numeric_expr.MonomialTermExpression else (1.0, term)
            column = self.columns.get(id(variable))
            if column is not None and isinstance(factor, (int, float)) and not variable.fixed:
                _add_term(total, (column,), float(factor))
            else:
                for key, value in self.expand(term, self._owner).items():
                    _add_term(total, key, value)
        return total

    def _leaf(self, leaf: Any) -> Polynomial:
        if leaf.is_variable_type() and not leaf.fixed:
            if id(leaf) not in self.columns:
                raise self._foreign_variable(leaf)
            return {(self.columns[id(leaf)],): 1.0}
        if id(leaf) in self._entry_of:
            self.used_entries.add(self._entry_of[id(leaf)])
            return {(): self.tape.record("uncertain", self._entry_of[id(leaf)])}
        if leaf.is_parameter_type() and isinstance(leaf.parent_component(), Uncertain):
            raise self._error(f"uses Uncertain '{leaf.name}' of another stage; carry its value forward in a State")
        if leaf.is_indexed() or not (leaf.is_numeric_type() or leaf.is_logical_type()):
            raise self._error(f"uses '{leaf.name}', which is no single Var or Param; pick one of its parts")
        return self._number(leaf(exception=False), leaf)

    def _number(self, value: Any, source: Any) -> Polynomial:
        try:
            return _constant(float(value))
        except (TypeError, ValueError):
            what = source if isinstance(source, str) else f"'{source.name}', whose value is {value!r}"
            raise self._error(f"uses {what}; give it a number") from None

    def _product(self, left: Polynomial, right: Polynomial) -> Polynomial:
        if left.keys() <= {()}:
            return scaled(right, left.get((), 0.0))
        if right.keys() <= {()}:
            return scaled(left, right.get((), 0.0))
        if degree(left) + degree(right) > 2:
            return self._apply("multiply", left, right)
        total: Polynomial = {}
        for left_key, left_value in left.items():
            for right_key, right_value in right.items():
                _add_term(total, tuple(sorted(left_key + right_key, reverse=True)), left_value * right_value)
        return total

    def _choice(self, test: Polynomial, then: Polynomial, otherwise: Polynomial) -> Polynomial:
        if degree(test) > 0:
            return self._apply("if", test, then, otherwise)
        chosen = {
            key: self.tape.apply("if", test.get((), 0.0), then.get(key, 0.0), otherwise.get(key, 0.0))
            for key in {**then, **otherwise}
        }
        return {key: value for key, value in chosen.items() if value != 0}

    def _function(self, node: Any, arguments: list[Polynomial]) -> Polynomial:
        if isinstance(node, relational_expr.RangedExpression):
            low, high = ("<" if strict else "<=" for strict in node.strict)
            return self._apply("min", self._apply(low, *arguments[:2]), self._apply(high, *arguments[1:]))
        if isinstance(node, relational_expr.InequalityExpression):
            return self._apply("<" if node.strict else "<=", *arguments)
        if isinstance(node, logical_expr.NotExpression):
            return self._apply("==", arguments[0], {})
        for kind, operation in _OPERATION_OF.items():
            if isinstance(node, kind):
                return self._apply(operation, *arguments)
        if isinstance(node, numeric_expr.UnaryFunctionExpression) and node.getname() in OPERATIONS:
            return self._apply(node.getname(), *arguments)
        formulas = [self.as_formula(argument) for argument in arguments]
        if not any(isinstance(formula, Formula) for formula in formulas):
            return self._number(node(), f"the function {node.getname()}")
        if not any(map(degree, arguments)):
            raise self._error(f"passes an Uncertain to {node.getname()}; apply that function to the data instead")
        # An external function, say. Its code is out of reach, so its names stand for it.
        name = f"{node.getname()} {getattr(getattr(node, '_fcn', None), '_function', '')}"
        return {NONLINEAR: self.tape.apply("call", self.tape.record("name", name), *formulas)}

    def _apply(self, operation: str, *arguments: Polynomial) -> Polynomial:
        result = self.tape.apply(operation, *map(self.as_formula, arguments))
        return {NONLINEAR: result} if any(map(degree, arguments)) else _constant(result)

    def as_formula(self, polynomial: Polynomial) -> Coefficient:
        total: Coefficient = 0.0
        for key, value in polynomial.items():
            for column in key if key != NONLINEAR else ():
                value = value * self.tape.record("column", column)
            total = total + value
        return total

    def _foreign_variable(self, variable: Any) -> ModelError:
        block = stage_of(variable)
        if block is self._stage.block:
            return self._error(f"uses '{variable.name}', which is not a plain Var; transform the model first")
        if block is not None:
            return self._error(f"uses Var '{variable.name}' of another stage; pass its value on through a State")
        return self._error(
            f"uses Var '{variable.name}', which is outside this stage; fix it, or declare it in a stage and pass it "
            "on through a State"
        )

    def _error(self, problem: str) -> ModelError:
        return ModelError(f"{self._stage.label}: {self._owner} {problem}")


_OPERATION_OF = {
    numeric_expr.DivisionExpression: "divide",
    numeric_expr.PowExpression: "pow",
    numeric_expr.MaxExpression: "max",
    numeric_expr.MinExpression: "min",
    relational_expr.EqualityExpression: "==",
    relational_expr.NotEqualExpression: "!=",
    logical_expr.AndExpression: "min",
    logical_expr.OrExpression: "max",
}

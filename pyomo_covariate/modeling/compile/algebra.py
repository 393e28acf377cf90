"""A stage as checked polynomials: the step between its Pyomo components and its arrays."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from pyomo.core.expr.relational_expr import InequalityExpression, RangedExpression

from pyomo_covariate.errors import ModelError
from pyomo_covariate.modeling.compile.formulas import Coefficient, Formula
from pyomo_covariate.modeling.compile.polynomials import Expander, Polynomial, degree
from pyomo_covariate.modeling.layout import StageLayout
from pyomo_covariate.modeling.pyomo_internals import written_bounds


class Column(NamedTuple):
    name: str
    lower: Coefficient
    upper: Coefficient
    integer: bool


class Row(NamedTuple):
    name: str
    lower: Coefficient
    upper: Coefficient
    body: Polynomial  # with no constant term


class StageAlgebra:
    """The columns, rows and objective of one stage. The objective has the user's own sign."""

    def __init__(self, stage: StageLayout) -> None:
        self.layout = stage
        self.expander = Expander(stage)
        self.owners: dict[int, str] = {}  # the step of each formula, and the first component that holds it
        self._intervals: dict[int, tuple[float, float, bool]] = {}
        self._outgoing = {id(state.outgoing) for state in stage.states.values()}
        self.columns = [self._column(name, variable) for name, variable in stage.variables.items()]
        self.excesses: list[tuple[str, int]] = []
        self.rows = [
            (self._excess if name in stage.averages else self._row)(name, constraint)
            for name, constraint in stage.constraints.items()
        ]
        for name, state in stage.states.items():
            self._free_incoming(name, state.incoming)
        self.objective: Polynomial = {}
        for name, objective in stage.objectives.items():
            self.objective = self._expand(objective.expr, f"Objective '{name}'")

    def initial_state(self, name: str) -> Coefficient:
        initial = self.layout.states[name].initial
        if initial is None:
            raise ModelError(f"{self.layout.label}: State '{name}' has no initial value; pass initial= to it")
        return self._parameter(initial, math.nan, f"the initial value of State '{name}'")

    def _column(self, name: str, variable: Any) -> Column:
        lower: Coefficient
        upper: Coefficient
        lower, upper, integer = self._interval(name, variable.domain)
        if variable.fixed:
            if variable.value is None or not math.isfinite(variable.value):
                raise ModelError(f"{self.layout.label}: Var '{name}' is fixed at {variable.value}; fix it at a number")
            value = float(variable.value)
            # Fixed integers alone should not make a stage a MIP, but a binary state stays binary in every stage.
            return Column(name, value, value, integer and value.is_integer() and id(variable) in self._outgoing)
        low, high = written_bounds(variable)
        if low is not None:
            lower = self._tighter(max, lower, low, -math.inf, name)
        if high is not None:
            upper = self._tighter(min, upper, high, math.inf, name)
        return Column(name, lower, upper, integer)

    def _tighter(self, pick: Any, of_domain: float, bound: Any, unbounded: float, name: str) -> Coefficient:
        if isinstance(bound, (int, float)) and math.isfinite(bound):
            return float(pick(of_domain, bound))
        value = self._parameter(bound, unbounded, f"a bound of Var '{name}'")
        if of_domain == unbounded:
            return value
        return self._checked(self.expander.tape.apply(pick.__name__, of_domain, value), f"a bound of Var '{name}'")

    def _interval(self, name: str, domain: Any) -> tuple[float, float, bool]:
        if id(domain) not in self._intervals:
            lower, upper, step = domain.get_interval() or (None, None, None)
            whole = step == 1 and all(end is None or float(end).is_integer() for end in (lower, upper))
            if step != 0 and not whole:
                raise ModelError(
                    f"{self.layout.label}: Var '{name}' has the domain {domain}, which is no interval of reals or "
                    "integers; choose among its values with binary variables"
                )
            ends = -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)
            self._intervals[id(domain)] = *ends, whole
        return self._intervals[id(domain)]

    def _row(self, name: str, constraint: Any) -> Row:
        owner = f"Constraint '{name}'"
        # For a range, Pyomo would evaluate the test of an Expr_if, which fails if its Uncertain has no default.
        is_range = isinstance(constraint.expr, RangedExpression)
        lower, expression, upper = constraint.expr.args if is_range else constraint.to_bounded_expression()
        body = self._expand(expression, owner)
        shift = body.pop((), 0.0) * -1.0
        end = f"an end of {owner}" if is_range else owner
        ends = self._parameter(lower, -math.inf, end, shift), self._parameter(upper, math.inf, end, shift)
        return Row(name, *ends, body)

    def _excess(self, name: str, constraint: Any) -> Row:
        """An OnAverage limits nothing within its stage. It defines a column, on which training puts a price."""
        owner = f"OnAverage '{name}'"
        if not isinstance(constraint.expr, InequalityExpression):
            raise ModelError(f"{self.layout.label}: {owner} is an equality or a range; give it one <= or >=")
        body = self._expand(constraint.expr.arg(0) - constraint.expr.arg(1), owner)
        end = self._checked(body.pop((), 0.0) * -1.0, owner)
        self.excesses.append((name, len(self.columns)))
        self.columns.append(Column(f"{name}.excess", -math.inf, math.inf, False))
        return Row(name, end, end, body | {(len(self.columns) - 1,): -1.0})

    def _free_incoming(self, name: str, variable: Any) -> None:
        """Move the bounds of an incoming column to a row, since solvers set that column's bounds to the state."""
        position = self.expander.columns[id(variable)]
        column = self.columns[position]
        if variable.fixed or column.integer:
            problem = "is fixed; unfix it, and use initial=" if variable.fixed else "is integer; pass within="
            raise ModelError(f"{self.layout.label}: '{column.name}' {problem} on State '{name}' instead")
        if (column.lower, column.upper) != (-math.inf, math.inf):
            self.rows.append(Row(f"bounds of {column.name}", column.lower, column.upper, {(position,): 1.0}))
            self.columns[position] = Column(column.name, -math.inf, math.inf, False)

    def _expand(self, expression: Any, owner: str) -> Polynomial:
        polynomial = self.expander.expand(expression, owner)
        for value in polynomial.values():
            if isinstance(value, Formula) or not math.isfinite(value):
                self._checked(value, owner)
        return polynomial

    def _parameter(self, expression: Any, unbounded: float, owner: str, shift: Coefficient = 0.0) -> Coefficient:
        """An expression with no columns, plus `shift`. It may be infinite only if it equals `unbounded`."""
        polynomial: Polynomial = {(): unbounded} if expression is None else self.expander.expand(expression, owner)
        if degree(polynomial) > 0:
            raise ModelError(f"{self.layout.label}: {owner} must be a number or an expression of parameters")
        value = polynomial.get((), 0.0)
        return value if value == unbounded else self._checked(value + shift, owner)

    def _checked(self, value: Coefficient, owner: str) -> Coefficient:
        number = value.factor if isinstance(value, Formula) else value
        if not math.isfinite(number):
            raise ModelError(
                f"{self.layout.label}: {owner} holds {number}; look for NaN, infinity or a division by zero "
                "among its parameters"
            )
        if isinstance(value, Formula):
            self.owners.setdefault(value.step, owner)
        return value

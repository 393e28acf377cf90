"""A compiled stage as a subproblem of StochOptFormat. Each formula of the data that varies is a random variable."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import Coefficients, StageProgram
from pyomo_covariate.errors import ModelError

Value = tuple[float, int | None]  # a number, and the formula that it multiplies, if any
Term = tuple[float, tuple[str, ...]]  # a coefficient, and up to two variables
_SETS = {"lower": "GreaterThan", "upper": "LessThan", "value": "EqualTo"}


class StageWriter:
    def __init__(self, stage: StageProgram, data: FloatArray) -> None:
        """`data` has the formulas' values, a row for each outcome."""
        self._stage, self._data = stage, data
        self._varies = (data != data[0]).any(axis=0)
        self._variable_names, self._constraint_names = _UniqueNames(), _UniqueNames()
        self._columns = [self._variable_names.claim(name) for name in stage.column_names]
        self._labels = _formula_labels(stage)
        self._shared: dict[int, str] = {}
        self._random: dict[str, int] = {}  # the formula of each random variable

    def subproblem(self, state_names: Sequence[str], sign: float) -> dict[str, Any]:
        stage, columns = self._stage, self._columns
        objective = {"sense": "min" if sign > 0 else "max", "function": _function(list(self._costs(sign)))}
        constraints = [*self._rows(), *self._domains()]
        ends = zip(state_names, stage.incoming, stage.outgoing, strict=True)
        return {
            "state_variables": {name: {"in": columns[i], "out": columns[j]} for name, i, j in ends},
            "random_variables": list(self._random),
            "subproblem": {
                "version": {"major": 1, "minor": 2},
                "variables": [{"name": name} for name in (*columns, *self._random)],
                "objective": objective,
                "constraints": constraints,
            },
        }

    def support(self, outcome: int) -> dict[str, float]:
        """Call `subproblem` first."""
        return {name: float(self._data[outcome, formula]) for name, formula in self._random.items()}

    def _values(self, coefficients: Coefficients) -> list[Value]:
        values: list[Value] = [(number, None) for number in coefficients.at(self._data[0]).tolist()]
        for place, formula, factor in zip(coefficients.where, coefficients.source, coefficients.factor, strict=True):
            if self._varies[formula]:
                values[place] = float(factor), int(formula)
        return values

    def _term(self, value: Value, owner: str, *columns: str, factor: float = 1.0, apart: bool = False) -> Term:
        """With `apart`, no term before has the same random variable."""
        number, formula = value
        if formula is None:
            return factor * number, columns
        if apart or formula not in self._shared:
            label = owner if formula in self._shared else self._labels.get(formula, owner)
            self._shared[formula] = self._variable_names.claim(label)
            self._random[self._shared[formula]] = formula
        return factor * number, (self._shared[formula], *columns)

    def _costs(self, sign: float) -> Iterator[Term]:
        stage, columns = self._stage, self._columns
        for name, price in zip(columns, self._values(stage.cost), strict=True):
            # SDDP.jl keeps only one product for each random variable of an objective.
            yield self._term(price, f"price of {name}", name, factor=sign, apart=True)
        yield self._term(self._values(stage.offset)[0], "constant cost", factor=sign)
        for i, j, (number, formula) in zip(
            stage.quadratic_first, stage.quadratic_second, self._values(stage.quadratic), strict=True
        ):
            if formula is not None:
                raise ModelError(
                    f"{stage.label}: the objective multiplies '{columns[i]}' and '{columns[j]}' by an uncertain value; "
                    "StochOptFormat's quadratic functions cannot hold a product of three"
                )
            yield sign * number * (2 if i == j else 1), (columns[i], columns[j])  # the function is x'Qx / 2

    def _rows(self) -> Iterator[dict[str, Any]]:
        stage = self._stage
        bodies: list[list[Term]] = [[] for _ in stage.row_names]
        for row, column, value in zip(stage.matrix_rows, stage.matrix_columns, self._values(stage.matrix), strict=True):
            name = self._columns[column]
            bodies[row].append(self._term(value, f"coefficient of {name} in {stage.row_names[row]}", name))
        for name, body, lower, upper in zip(
            stage.row_names, bodies, self._values(stage.row_lower), self._values(stage.row_upper), strict=True
        ):
            for side, end in _finite_ends(lower, upper):
                yield self._constraint(name, body, side, end)

    def _domains(self) -> Iterator[dict[str, Any]]:
        stage = self._stage
        for name, lower, upper, is_integer in zip(
            self._columns, self._values(stage.lower), self._values(stage.upper), stage.integer, strict=True
        ):
            variable = {"type": "Variable", "name": name}
            for side, (number, formula) in _finite_ends(lower, upper):
                if formula is None:
                    yield {"function": variable, "set": {"type": _SETS[side], side: number}}
                else:
                    yield self._constraint(f"{side} bound of {name}", [(1.0, (name,))], side, (number, formula))
            if is_integer:
                is_binary = (lower, upper) == ((0, None), (1, None))
                yield {"function": variable, "set": {"type": "ZeroOne" if is_binary else "Integer"}}

    def _constraint(self, name: str, body: list[Term], side: str, end: Value) -> dict[str, Any]:
        """MathOptInterface wants a constraint's constant in its set."""
        number, formula = end
        if formula is not None:
            body, number = [*body, self._term(end, f"limit of {name}", factor=-1.0)], 0.0
        domain = {"type": _SETS[side], side: number + 0.0}
        return {"name": self._constraint_names.claim(name), "function": _function(body), "set": domain}


class _UniqueNames:
    def __init__(self) -> None:
        self._uses: Counter[str] = Counter()

    def claim(self, wanted: str) -> str:
        name = wanted
        while self._uses[name]:
            self._uses[wanted] += 1
            name = f"{wanted} ({self._uses[wanted]})"
        self._uses[name] = 1
        return name


def _formula_labels(stage: StageProgram) -> dict[int, str]:
    """A formula that is just one Uncertain has its name."""
    parts = stage.linear_parts()
    is_plain = parts.is_linear & (parts.intercepts == 0) & np.isinf(parts.floors) & np.isinf(parts.caps)
    is_plain &= (np.count_nonzero(parts.slopes, axis=1) == 1) & (parts.slopes.sum(axis=1) == 1)
    return {int(formula): stage.uncertain_names[parts.slopes[formula].argmax()] for formula in np.flatnonzero(is_plain)}


def _finite_ends(lower: Value, upper: Value) -> list[tuple[str, Value]]:
    ends = [("value", lower)] if lower == upper else [("lower", lower), ("upper", upper)]
    return [(side, end) for side, end in ends if np.isfinite(end[0])]


def _function(terms: list[Term]) -> dict[str, Any]:
    constant = sum((number for number, names in terms if not names), 0.0)
    affine = [{"coefficient": number, "variable": names[0]} for number, names in terms if number and len(names) == 1]
    quadratic = [
        {"coefficient": number, "variable_1": names[0], "variable_2": names[1]}
        for number, names in terms
        if number and len(names) == 2
    ]
    if not quadratic:
        return {"type": "ScalarAffineFunction", "terms": affine, "constant": constant}
    return {
        "type": "ScalarQuadraticFunction",
        "affine_terms": affine,
        "quadratic_terms": quadratic,
        "constant": constant,
    }

"""Expressions of uncertain values, detached from Pyomo and evaluated for all samples at once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import LinearParts
from pyomo_covariate.errors import DataError

# An operation and the earlier steps that it reads; or one of the `LEAVES`, and a value, text or position.
Step = tuple[str, Any]
CONSTANTS = ("number", "name")
LEAVES = (*CONSTANTS, "uncertain", "column")


def _without_poles(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give NaN for infinity, which a later step could turn back into a number: 1 / (1 / 0)."""
    return lambda *arguments: np.where(np.isinf(result := function(*arguments)), np.nan, result)


def _truth(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give 1 or 0, and NaN for a test of NaN, which NumPy would call false."""
    return lambda left, right: np.where(np.isnan(left) | np.isnan(right), np.nan, function(left, right))


OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "multiply": np.multiply,
    "divide": _without_poles(np.divide),
    "pow": _without_poles(np.power),
    "abs": np.abs,
    "max": lambda *arguments: reduce(np.maximum, arguments),
    "min": lambda *arguments: reduce(np.minimum, arguments),
    "if": lambda test, then, otherwise: np.where(np.isnan(test), np.nan, np.where(test != 0, then, otherwise)),
    # A stand-in for an external function, which only the fingerprint of version 1 and the test of convexity run.
    "call": lambda _, *arguments: sum(value * (position + 1.0) for position, value in enumerate(arguments)),
    "<": _truth(np.less),
    "<=": _truth(np.less_equal),
    "==": _truth(np.equal),
    "!=": _truth(np.not_equal),
    **{name: _without_poles(getattr(np, name)) for name in ("exp", "log", "log10", "sqrt", "ceil", "floor")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": _without_poles(getattr(np, f"arc{name}")) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}


class Tape:
    """The steps of a stage's formulas, each after those it reads. Equal steps stand once."""

    def __init__(self) -> None:
        self._positions: dict[Step, int] = {}

    @property
    def steps(self) -> list[Step]:
        return list(self._positions)

    def record(self, operation: str, operands: Any) -> Formula:
        return Formula(self, self._positions.setdefault((operation, operands), len(self._positions)), 1.0)

    def apply(self, operation: str, *arguments: Coefficient) -> Coefficient:
        """A number if all arguments are numbers, and else a formula."""
        if any(isinstance(argument, Formula) for argument in arguments):
            return self.record(operation, tuple(map(self._position, arguments)))
        with np.errstate(all="ignore"):
            return float(OPERATIONS[operation](*arguments))

    def _position(self, value: Coefficient) -> int:
        if not isinstance(value, Formula):
            return self.record("number", value).step
        if value.factor == 1:
            return value.step
        return self.record("multiply", (self._position(value.factor), value.step)).step


@dataclass(frozen=True, slots=True, eq=False)
class Formula:
    """`factor` times a step of the tape. It adds and multiplies like a float."""

    tape: Tape
    step: int
    factor: float

    def __add__(self, other: Coefficient) -> Coefficient:
        if isinstance(other, Formula) and other.step == self.step:
            return Formula(self.tape, self.step, 1.0) * (self.factor + other.factor)
        return self if other == 0 else self.tape.apply("add", self, other)

    def __mul__(self, other: Coefficient) -> Coefficient:
        if isinstance(other, Formula):
            return self.tape.record("multiply", (self.step, other.step)) * (self.factor * other.factor)
        return Formula(self.tape, self.step, self.factor * other) if other else 0.0

    __radd__ = __add__
    __rmul__ = __mul__


Coefficient = float | Formula


def steps_behind(steps: Sequence[Step], results: Iterable[int]) -> dict[int, Step]:
    """The steps that the results need, in order."""
    needed = set(results)
    for position in reversed(range(len(steps))):
        operation, operands = steps[position]
        if position in needed and operation not in LEAVES:
            needed.update(operands)
    return {position: steps[position] for position in sorted(needed)}


def run(steps: dict[int, Step], leaf: Callable[[str, int], FloatArray]) -> dict[int, Any]:
    """The value of each step, given the values of an "uncertain" entry or a "column" by position."""
    values: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for position, (operation, operands) in steps.items():
            if operation in CONSTANTS:
                values[position] = operands
            elif operation in LEAVES:
                values[position] = leaf(operation, operands)
            else:
                values[position] = OPERATIONS[operation](*(values[operand] for operand in operands))
    return values


@dataclass(frozen=True)
class Evaluator:
    """`StageProgram.evaluate`: from rows of uncertain values to rows of formula values."""

    label: str
    steps: dict[int, Step]
    owners: dict[int, str]  # the step of each formula, in order, and a component that holds it
    place_in_y: dict[int, int]  # for each uncertain entry that has data
    entry_names: tuple[str, ...]

    def __call__(self, y: FloatArray) -> FloatArray:
        y = np.asarray(y, float)
        values = run(self.steps, lambda _, entry: y[:, self.place_in_y[entry]])
        data = np.empty((len(y), len(self.owners)))
        for formula, step in enumerate(self.owners):
            data[:, formula] = values[step]
        if not np.isfinite(data).all():
            row, formula = np.argwhere(~np.isfinite(data))[0]
            raise self._undefined(list(self.owners)[formula], int(row), y[row])
        return data

    def linear_parts(self, size: int) -> LinearParts:
        lines: dict[int, FloatArray] = {}  # the slopes of a step, and then its intercept
        for position, (operation, operands) in self.steps.items():
            if operation == "number":
                lines[position] = np.append(np.zeros(size), operands)
            elif operation == "uncertain":
                lines[position] = np.eye(1, size + 1, self.place_in_y[operands])[0]
            elif operation in ("add", "multiply") and all(operand in lines for operand in operands):
                left, right = sorted((lines[operand] for operand in operands), key=lambda line: line[:-1].any())
                if operation == "add" or not left[:-1].any():
                    lines[position] = left + right if operation == "add" else left[-1] * right
        parts = LinearParts.none(len(self.owners), size)
        for formula, step in enumerate(self.owners):
            operation, operands = self.steps[step]
            if operation in ("max", "min") and len(operands) == 2 and self.steps[operands[0]][0] == "number":
                (parts.floors if operation == "max" else parts.caps)[formula] = self.steps[operands[0]][1]
                step = operands[1]  # a bound within a domain
            if step in lines:
                parts.is_linear[formula] = True
                parts.slopes[formula], parts.intercepts[formula] = lines[step][:-1], lines[step][-1]
        return parts

    def _undefined(self, step: int, row: int, y: FloatArray) -> DataError:
        steps = [self.steps.get(position, ("number", 0.0)) for position in range(step + 1)]
        inputs = [entry for kind, entry in steps_behind(steps, [step]).values() if kind == "uncertain"]
        shown = ", ".join(f"{self.entry_names[entry]} = {y[self.place_in_y[entry]]:g}" for entry in inputs[:5])
        return DataError(
            f"{self.label}, sample {row}: {self.owners[step]} has no finite value at {shown}; "
            "look for a division by zero, or a log or root of a negative number"
        )

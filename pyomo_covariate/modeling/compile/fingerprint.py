"""A hash of the problem that a stage states.

Saved policies hold it, so any change to what this file computes makes them unreadable. It ignores the order of
declarations and terms, the names of constraints, and the side on which a term stands.
"""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

from pyomo_covariate.modeling.compile.algebra import Column, Row, StageAlgebra
from pyomo_covariate.modeling.compile.checked import CheckedModel
from pyomo_covariate.modeling.compile.formulas import LEAVES, Coefficient, Formula, Step, steps_behind
from pyomo_covariate.modeling.compile.polynomials import NONLINEAR, Polynomial
from pyomo_covariate.modeling.layout import entries

Form = dict[tuple[str, ...], float]  # from a sorted product of atoms to its coefficient
_MOST_TERMS, _HIGHEST_DEGREE = 64, 16  # a larger product of two sums, or a higher one, stays an atom


def fingerprints(checked: CheckedModel) -> list[str]:
    texts: dict[tuple[str, ...], _Texts] = {}  # by the names of the columns
    digests = []
    for t, stage in enumerate(checked.stages):
        known = texts.setdefault(tuple(column.name for column in stage.algebra.columns), _Texts())
        digests.append(_StructureWriter(stage.algebra, known).digest(checked, t))
    return digests


class _Sum(NamedTuple):
    terms: list[tuple[str, Coefficient]]
    texts: dict[tuple[float, int | None], str]  # by sign and number of terms


@dataclass(frozen=True)
class _Texts:
    """What was written for stages with the same columns. A formula equals only itself, so it is never shared."""

    columns: dict[Column, str] = field(default_factory=dict)
    sums: dict[tuple[Any, ...], _Sum] = field(default_factory=dict)


class StageWriter(ABC):
    """A stage as text. The versions of the file format differ in how they write a formula."""

    def __init__(self, stage: StageAlgebra, known: _Texts | None = None) -> None:
        self._stage, self._known = stage, known or _Texts()
        self._names = [column.name for column in stage.columns]
        # An entry goes by its position too, since that decides which data it gets.
        self._inputs = [
            f"{entry_name} {position}"
            for name, component in stage.layout.uncertain.items()
            for position, (entry_name, _) in enumerate(entries(name, component))
        ]
        self._steps = steps_behind(stage.expander.tape.steps, stage.owners)

    def digest(self, checked: CheckedModel, t: int) -> str:
        stage = self._stage
        sections = [
            [self._number(checked.layout.sign)],
            sorted(checked.layout.state_names),
            sorted(map(self._column, stage.columns)),
            sorted(map(self._row, stage.rows)),
            [self._total(self._sum(stage.objective))],
            sorted(self._remarks()),
            sorted(f"{name}|{self._number(value)}" for name, value in (self._given(checked) if t == 0 else ())),
        ]
        return hashlib.sha256("\n\n".join(map("\n".join, sections)).encode()).hexdigest()

    @abstractmethod
    def _formula(self, step: int, factor: float) -> str: ...

    def _remarks(self) -> Iterable[str]:
        return ()

    def _leaf_name(self, kind: str, position: int) -> str:
        return (self._names if kind == "column" else self._inputs)[position]

    def _given(self, checked: CheckedModel) -> list[tuple[str, float]]:
        """The numbers that only stage 0 has: the initial state and the defaults that it uses."""
        expander = checked.stages[0].algebra.expander
        defaults = [expander.entries[position] for position in expander.used_entries if not checked.has_first_data]
        initial = zip(checked.layout.state_names, checked.initial.tolist(), strict=True)
        return [*initial, *((name, float(entry.value)) for name, entry in defaults)]

    def _number(self, value: Coefficient, sign: float = 1.0) -> str:
        return self._formula(value.step, value.factor * sign) if isinstance(value, Formula) else rounded(value * sign)

    def _column(self, column: Column) -> str:
        if (text := self._known.columns.get(column)) is None:
            name, lower, upper, integer = column
            text = self._known.columns[column] = f"{name}|{self._number(lower)}|{self._number(upper)}|{integer:d}"
        return text

    def _sum(self, polynomial: Polynomial) -> _Sum:
        key = (*polynomial, *polynomial.values())
        if (found := self._known.sums.get(key)) is None:
            terms = sorted(zip(map(self._monomial, polynomial), polynomial.values(), strict=True), key=itemgetter(0))
            found = self._known.sums[key] = _Sum(terms, {})
        return found

    def _total(self, total: _Sum, sign: float = 1.0, count: int | None = None) -> str:
        if (sign, count) not in total.texts:
            texts = [f"{name}:{self._number(value, sign)}" for name, value in total.terms[:count]]
            total.texts[sign, count] = ";".join(texts)
        return total.texts[sign, count]

    def _row(self, row: Row) -> str:
        """The same text for a row and for its negative."""
        body = self._sum(row.body)
        ends = {
            sign: f"|{self._number(lower, sign)}|{self._number(upper, sign)}"
            for sign, lower, upper in ((1.0, row.lower, row.upper), (-1.0, row.upper, row.lower))
        }
        chosen = min(ends, key=lambda sign: self._total(body, sign, 1) + ends[sign])
        return self._total(body, chosen) + ends[chosen]

    def _monomial(self, key: tuple[int, ...]) -> str:
        if len(key) == 1:
            return self._names[key[0]]
        return "nonlinear()" if key == NONLINEAR else "*".join(sorted(self._names[column] for column in key))


class _StructureWriter(StageWriter):
    def __init__(self, stage: StageAlgebra, known: _Texts) -> None:
        super().__init__(stage, known)
        self._forms = normal_forms(self._steps, stage.owners, self._leaf_name)

    def _formula(self, step: int, factor: float) -> str:
        return written(self._forms[step], factor)


@lru_cache(maxsize=4096)
def rounded(value: float) -> str:
    return f"{value + 0.0:.12g}"  # adding 0 turns -0 into 0


def written(form: Form, factor: float = 1.0) -> str:
    if form.keys() <= {()}:
        return rounded(form.get((), 0.0) * factor)
    return "+".join(["*".join([rounded(value * factor), *atoms]) for atoms, value in sorted(form.items())])


def normal_forms(steps: dict[int, Step], results: Iterable[int], name: Callable[[str, int], str]) -> dict[int, Form]:
    """The form of each result, whose text differs whenever its values can.

    Sums and products are multiplied out and sorted. Any other operation is an atom, named by a hash of its arguments.
    `name` names an "uncertain" entry or a "column" by position.
    """
    uses = Counter(list(results))
    uses.update(operand for operation, operands in steps.values() if operation not in LEAVES for operand in operands)
    forms: dict[int, Form] = {}
    for position, (operation, operands) in steps.items():
        if operation == "number":
            forms[position] = {(): operands} if operands else {}
        elif operation == "name":
            forms[position] = {(f"name({operands!r})",): 1.0}
        elif operation in LEAVES:
            forms[position] = {(f"{operation}({name(operation, operands)!r})",): 1.0}
        elif operation == "add":
            left, right = operands
            # A long sum grows in place, or it would take quadratic time.
            forms[position] = _add_to(forms.pop(left) if uses[left] == 1 else dict(forms[left]), forms[right])
        else:
            forms[position] = _applied(operation, [forms[operand] for operand in operands])
    return forms


def _applied(operation: str, arguments: list[Form]) -> Form:
    if operation == "multiply":
        return _product(*arguments)
    if operation in ("<", "<=", "==", "!="):
        margin = _add_to(dict(arguments[0]), arguments[1], -1.0)
        signs = (1.0, -1.0) if operation in ("==", "!=") else (1.0,)
        return _atom(operation, [min(written(margin, sign) for sign in signs)])
    texts = list(map(written, arguments))
    return _atom(operation, sorted(texts) if operation in ("max", "min") else texts)


def _add_to(total: Form, terms: Form, factor: float = 1.0) -> Form:
    for atoms, value in terms.items():
        total[atoms] = total.get(atoms, 0.0) + value * factor
        if total[atoms] == 0:
            del total[atoms]
    return total


def _product(left: Form, right: Form) -> Form:
    is_long = min(len(left), len(right)) > 1 and len(left) * len(right) > _MOST_TERMS
    degrees = [max(map(len, form), default=0) for form in (left, right)]
    if is_long or (min(degrees) > 0 and sum(degrees) > _HIGHEST_DEGREE):
        return _atom("multiply", sorted([written(left), written(right)]))
    total: Form = {}
    for atoms, value in left.items():
        _add_to(total, {tuple(sorted(atoms + others)): other for others, other in right.items()}, value)
    return total


def _atom(operation: str, texts: list[str]) -> Form:
    return {(hashlib.sha256("\n".join([operation, *texts]).encode()).hexdigest(),): 1.0}

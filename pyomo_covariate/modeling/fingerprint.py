"""A hash of the problem that a stage states.

Saved policies hold it, so any change to what this file computes makes them unreadable. It ignores the order of
declarations and terms, the names of constraints, and the side on which a term stands.
"""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from operator import itemgetter

from pyomo_covariate.modeling.algebra import Row, StageAlgebra
from pyomo_covariate.modeling.checked import CheckedModel
from pyomo_covariate.modeling.formulas import Coefficient, Formula, steps_behind
from pyomo_covariate.modeling.layout import entries
from pyomo_covariate.modeling.normal_form import normal_forms, rounded, written
from pyomo_covariate.modeling.polynomials import NONLINEAR, Polynomial


def fingerprint(checked: CheckedModel, t: int) -> str:
    return _StructureWriter(checked.stages[t].algebra).digest(checked, t)


class Writer(ABC):
    """A stage as text. The versions of the file format differ in how they write a formula."""

    def __init__(self, stage: StageAlgebra) -> None:
        self._stage = stage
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
            sorted(
                f"{name}|{self._number(lower)}|{self._number(upper)}|{integer:d}"
                for name, lower, upper, integer in stage.columns
            ),
            sorted(map(self._row, stage.rows)),
            [self._total(self._terms(stage.objective))],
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

    def _terms(self, polynomial: Polynomial) -> list[tuple[str, Coefficient]]:
        return sorted(zip(map(self._monomial, polynomial), polynomial.values(), strict=True), key=itemgetter(0))

    def _total(self, terms: list[tuple[str, Coefficient]], sign: float = 1.0) -> str:
        return ";".join([f"{name}:{self._number(value, sign)}" for name, value in terms])

    def _row(self, row: Row) -> str:
        """The same text for a row and for its negative."""
        terms = self._terms(row.body)
        ends = {1.0: (row.lower, row.upper), -1.0: (row.upper, row.lower)}

        def text(sign: float, count: int | None = None) -> str:
            return "|".join([self._total(terms[:count], sign), *(self._number(end, sign) for end in ends[sign])])

        return text(min(ends, key=lambda sign: text(sign, 1)))

    def _monomial(self, key: tuple[int, ...]) -> str:
        if len(key) == 1:
            return self._names[key[0]]
        return "nonlinear()" if key == NONLINEAR else "*".join(sorted(self._names[column] for column in key))


class _StructureWriter(Writer):
    def __init__(self, stage: StageAlgebra) -> None:
        super().__init__(stage)
        self._forms = normal_forms(self._steps, stage.owners, self._leaf_name)

    def _formula(self, step: int, factor: float) -> str:
        return written(self._forms[step], factor)

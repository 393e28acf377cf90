"""A hash of the problem that a stage states.

Saved policies hold it, so any change to what this file computes makes them unreadable. It ignores the order of
declarations and terms, the names of constraints, the side on which a term stands, and the shape of formulas.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from functools import lru_cache
from operator import itemgetter

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.modeling.algebra import Row, StageAlgebra
from pyomo_covariate.modeling.formulas import Coefficient, Formula, run, steps_behind
from pyomo_covariate.modeling.layout import entries
from pyomo_covariate.modeling.polynomials import NONLINEAR, Polynomial

_PROBE_SCALES = np.array([0.01, 0.5, 3.0, 40.0, 1e3, 1e6, -0.5, -40.0])
_COMPARISONS = ("<", "<=", "==", "!=")


@lru_cache(maxsize=4096)
def _probes(name: str) -> FloatArray:
    """Fixed values for a named quantity, from 1 to 2 times each scale."""
    digest = hashlib.sha256(name.encode()).digest()
    return _PROBE_SCALES * (1 + np.frombuffer(digest, ">u4") / 2.0**32)


@lru_cache(maxsize=4096)
def _rounded(value: float) -> str:
    return f"{value + 0.0:.12g}"  # adding 0 turns -0 into 0


def _probed(values: FloatArray) -> str:
    # Fewer digits than plain numbers get, because exp and log differ in their last bits between machines.
    return ",".join(f"{value + 0.0:.9g}" for value in values.tolist())


class _Writer:
    def __init__(self, stage: StageAlgebra) -> None:
        self._names = [column.name for column in stage.columns]
        # An entry goes by its position too, since that decides which data it gets.
        inputs = [
            f"{entry_name} {position}"
            for name, component in stage.layout.uncertain.items()
            for position, (entry_name, _) in enumerate(entries(name, component))
        ]
        self._steps = steps_behind(stage.expander.tape.steps, stage.owners)
        self._values = run(self._steps, lambda kind, at: _probes((self._names if kind == "column" else inputs)[at]))

    def number(self, value: Coefficient, sign: float = 1.0) -> str:
        if isinstance(value, Formula):
            with np.errstate(all="ignore"):
                return _probed(self._values[value.step] * (value.factor * sign))
        return _rounded(value * sign)

    def terms(self, polynomial: Polynomial) -> list[tuple[str, Coefficient]]:
        return sorted(zip(map(self._monomial, polynomial), polynomial.values(), strict=True), key=itemgetter(0))

    def total(self, terms: list[tuple[str, Coefficient]], sign: float = 1.0) -> str:
        return ";".join([f"{name}:{self.number(value, sign)}" for name, value in terms])

    def row(self, row: Row) -> str:
        """The same text for a row and for its negative."""
        terms = self.terms(row.body)
        ends = {1.0: (row.lower, row.upper), -1.0: (row.upper, row.lower)}

        def text(sign: float, count: int | None = None) -> str:
            return "|".join([self.total(terms[:count], sign), *(self.number(end, sign) for end in ends[sign])])

        return text(min(ends, key=lambda sign: text(sign, 1)))

    def thresholds(self) -> Iterable[str]:
        """The margin of each comparison: the probes alone would not tell `y >= 50` from `y >= 51`."""
        with np.errstate(all="ignore"):
            return {
                _probed(np.abs(self._values[operands[0]] - self._values[operands[1]]))
                for operation, operands in self._steps.values()
                if operation in _COMPARISONS
            }

    def _monomial(self, key: tuple[int, ...]) -> str:
        if len(key) == 1:
            return self._names[key[0]]
        return "nonlinear()" if key == NONLINEAR else "*".join(sorted(self._names[column] for column in key))


def fingerprint(
    stage: StageAlgebra, sign: float, state_names: Sequence[str], given: Iterable[tuple[str, float]]
) -> str:
    """`given` names the numbers that only stage 0 has: the initial state and the defaults that it uses."""
    writer = _Writer(stage)
    sections = [
        [writer.number(sign)],
        sorted(state_names),
        sorted(
            f"{name}|{writer.number(lower)}|{writer.number(upper)}|{integer:d}"
            for name, lower, upper, integer in stage.columns
        ),
        sorted(map(writer.row, stage.rows)),
        [writer.total(writer.terms(stage.objective))],
        sorted(writer.thresholds()),
        sorted(f"{name}|{writer.number(value)}" for name, value in given),
    ]
    return hashlib.sha256("\n\n".join(map("\n".join, sections)).encode()).hexdigest()

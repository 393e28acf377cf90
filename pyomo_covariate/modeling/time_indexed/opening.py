"""The state in which a cycle starts, read from how the model's first periods differ from the pattern.

A first-step branch such as `stock[t - 1] if t > 1 else 8` is the pattern's constraint with a number in the place of
what came before. Setting the two equal gives an equation for those earlier values.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from math import inf
from typing import NamedTuple

from pyomo_covariate.modeling.time_indexed.cycle import Cycle, Fact, are_close, key_of, shape_of
from pyomo_covariate.modeling.time_indexed.flat import (
    Atom,
    Entry,
    FlatModel,
    Form,
    Path,
    Row,
    Variable,
    atoms_in,
    is_first,
    is_fixed,
)


class _Parts(NamedTuple):
    """A row, scaled so that the first of its later terms has the factor 1."""

    series: Path
    shape: Hashable
    factors: tuple[float, ...]
    earlier: Form  # from before the first point, and the "first" Vars
    ends: tuple[float, ...]


class Opening:
    """The values of the atoms from before the first time point, each a number or a form in the `chosen` Vars.

    Those are what a stage before the cycle decides, if there is one.
    """

    def __init__(self, flat: FlatModel, cycle: Cycle, chosen: Sequence[Variable]) -> None:
        self._chosen = set[Atom](chosen)
        self._values: dict[Hashable, Form] = {key_of(v): Form({v: 1.0}) for v in chosen if not is_first(v)}
        self._starting = {key_of(entry): entry.value for entry in flat.variables if entry.stage <= 1}
        self._pinned: dict[Hashable, float] = {}  # by series: a value that the model gives it at its start
        self.assumed: set[Hashable] = set()
        self.rows: list[Row] = []  # that limit the chosen Vars
        self.dropped: list[Fact] = []
        for variable in flat.variables:
            if variable.is_fixed and _is_earlier(variable):
                self._values[key_of(variable)] = Form({}, variable.lower)
        pattern = [_parts(row) for row in cycle.flat.rows if 0 < row.form.stage <= cycle.head]
        equations = []
        for stage, fact in cycle.odd:
            row = _as_row(fact) if stage <= cycle.head else None
            if row is not None and self._limits_chosen(row):
                continue
            if row is not None and len(row.form.terms) == 1 and row.lower == row.upper:
                ((atom, factor),) = row.form.terms.items()
                if isinstance(atom, Entry):
                    self._pinned[atom.place.series] = (row.lower - row.form.constant) / factor
            if row is not None and (equation := _equation(row, pattern)):
                equations.append((equation, fact))
            elif stage or (row is not None and not any(map(is_first, row.form.terms))):
                self.dropped.append(fact)
        self._solve(equations)
        kept = [row for row in flat.rows if self._limits_chosen(row)]
        self.dropped = [fact for fact in self.dropped if fact.subject not in kept]
        for row in kept:
            form = self.with_values(row.form)
            self.rows += [Row(row.place, form, row.lower, row.upper)] * bool(form.terms)

    def with_values(self, form: Form) -> Form:
        total = Form({}, form.constant)
        for atom, factor in form.terms.items():
            total.add(Form({atom: 1.0}) if self._stays(atom) else self.value_of(atom), factor)
        return total

    def of_chosen_alone(self, form: Form) -> dict[Atom, float]:
        return {atom: factor for atom, factor in form.terms.items() if self._stays(atom)}

    def value_of(self, atom: Atom) -> Form:
        """Where the model does not say, that is what the Var holds now, or what it was a period before, or 0."""
        key = key_of(atom)
        if key not in self._values:
            self.assumed.add(key)
            options: list[float | None] = [0.0]
            if isinstance(atom, Entry):
                before = self._values.get(key_of(atom, 1))
                held = None if before is None or before.terms else before.constant
                own = self._starting.get(key) if isinstance(atom, Variable) else atom.value
                options = [self._pinned.get(atom.place.series), own, held, 0.0]
            self._values[key] = _within_bounds(atom, next(value for value in options if value is not None))
        return self._values[key]

    def _stays(self, atom: Atom) -> bool:
        entries = (each for each in atoms_in([Form({atom: 1.0})]) if isinstance(each, Entry))
        return not _is_earlier(atom) or self._chosen.issuperset(entries)

    def _limits_chosen(self, row: Row) -> bool:
        return (
            row.form.stage <= 0 and not self._chosen.isdisjoint(atoms_in([row.form])) and not self._unknowns(row.form)
        )

    def _unknowns(self, form: Form) -> list[Atom]:
        return [atom for atom in form.terms if not self._stays(atom) and key_of(atom) not in self._values]

    def _solve(self, equations: list[tuple[Form, Fact]]) -> None:
        """Each by its latest unknown. Those that remain were left out of the first steps, which means 0."""
        atoms: dict[Hashable, Atom] = {}  # the model and the copies each have an atom for one value
        solved: dict[Atom, Form] = {}
        for written, fact in equations:
            equation = Form({}, written.constant)
            for atom, factor in written.terms.items():
                known = self._values.get(key := key_of(atom))
                equation.add(known or Form({atoms.setdefault(key, atom): 1.0}), factor)
            for atom, value in solved.items():
                if atom in equation.terms:
                    equation.add(value, equation.terms.pop(atom))
            if unknowns := self._unknowns(equation):
                latest = max(unknowns, key=lambda atom: (isinstance(atom, Variable), atom.stage))
                factor = equation.terms.pop(latest)
                solved[latest] = Form().add(equation, -1 / factor)
            elif equation.terms or abs(equation.constant) > 1e-7:
                self.dropped.append(fact)
        for atom, value in reversed(solved.items()):
            self._values.update((key_of(other), _within_bounds(other, 0.0)) for other in self._unknowns(value))
            self._values[key_of(atom)] = self.with_values(value)


def _is_earlier(atom: Atom) -> bool:
    return atom.stage <= 0 and not is_first(atom) and (isinstance(atom, Entry) or not _holds_only_first(atom))


def _holds_only_first(atom: Atom) -> bool:
    forms = [each for each in getattr(atom, "arguments", ()) if isinstance(each, Form)]
    return not any(_is_earlier(part) for form in forms for part in form.terms)


def _within_bounds(atom: Atom, value: float) -> Form:
    return Form({}, min(max(float(round(value) if atom.is_integer else value), atom.lower), atom.upper))


def _as_row(fact: Fact) -> Row | None:
    subject = fact.subject
    if isinstance(subject, Variable) and is_fixed(subject) and subject.stage > 0:
        return Row(subject.place, Form({subject: 1.0}), subject.lower, subject.lower)
    return subject if isinstance(subject, Row) else None


def _parts(row: Row) -> _Parts:
    shape, (*factors, _) = shape_of(Form({atom: f for atom, f in row.form.terms.items() if atom.stage > 0}), 0)
    scale = 1 / factors[0] if factors else 1.0
    earlier = Form().add(Form({atom: f for atom, f in row.form.terms.items() if atom.stage <= 0}), scale)
    ends = sorted(scale * (end - row.form.constant) for end in (row.lower, row.upper))
    return _Parts(row.place.series, shape, tuple(scale * factor for factor in factors), earlier, tuple(ends))


def _equation(row: Row, pattern: list[_Parts]) -> Form | None:
    """A form that is 0 if the row says the same as one of the pattern's, which is then taken from the list."""
    own = _parts(row)
    if not own.factors:
        is_condition = row.lower == row.upper and any(map(_is_earlier, row.form.terms))
        return Form(own.earlier.terms, -own.ends[0]) if is_condition else None
    alike = [i for i, other in enumerate(pattern) if other.shape == own.shape]
    for i in sorted(alike, key=lambda i: pattern[i].series != own.series):
        other = pattern[i]
        if not are_close(own.factors, other.factors) or not any(map(_is_earlier, other.earlier.terms)):
            continue
        ends = list(zip(own.ends, other.ends, strict=True))
        shifts = [ours - theirs for ours, theirs in ends if abs(ours) < inf or ours != theirs]
        if shifts and abs(shifts[0]) < inf and are_close(shifts, shifts[:1] * len(shifts)):
            del pattern[i]
            return Form({}, shifts[0]).add(other.earlier).add(own.earlier, -1.0)
    return None

"""What each stage must pass on.

A form that a later stage completes needs only the sum of its terms so far. The states after a stage are a basis of
all such sums, so no linear choice has fewer. Single atoms are preferred, since they keep their name and their domain.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from pyomo_covariate.modeling.time_indexed.flat import (
    Atom,
    Datum,
    Entry,
    FlatModel,
    Form,
    PartialSum,
    Place,
    Row,
    Term,
    add_terms,
    atoms_in,
    forms_in,
    narrowed,
    range_of,
)

_CROWD = 16  # an atom in more open forms than this is carried for them without another look


class Need(NamedTuple):
    """One of the forms for which an atom is carried."""

    origin: Place
    due: int
    factor: float | None = None  # from the atom to that form's partial sum, if the two are the same
    lower: float = -inf  # of that sum
    upper: float = inf


@dataclass
class Split:
    carried: dict[int, dict[Atom, Need]]  # by the stage that passes them on
    local: dict[Form, dict[Atom, float]]  # the forms that span stages, over what their last stage has at hand


class _OpenForm:
    """A form of which some terms are known. `known` is their sum, over the atoms that are carried."""

    def __init__(self, row: Row, due: int) -> None:
        self.row, self.due, self.known = row, due, dict[Atom, float]()
        by_stage: dict[int, dict[Atom, float]] = defaultdict(dict)
        for atom, factor in row.form.terms.items():
            by_stage[atom.stage][atom] = factor
        # From the last stage back: its terms, and the range that they and all later ones leave to the earlier ones.
        self._coming = []
        lower, upper = row.lower - row.form.constant, row.upper - row.form.constant
        for stage in sorted(by_stage, reverse=True):
            least, most = range_of(by_stage[stage])
            lower, upper = lower - most, upper - least
            self._coming.append((stage, by_stage[stage], lower, upper))
        earliest = self._coming[-1][1]
        leading = next((atom for atom in earliest if not isinstance(atom, Datum)), next(iter(earliest)))
        self.sign = 1.0 if earliest[leading] > 0 else -1.0

    @property
    def next_stage(self) -> int:
        return self._coming[-1][0] if self._coming else self.due

    def take_terms_of(self, stage: int) -> None:
        if self._coming and self.next_stage == stage:
            self.known.update(self._coming.pop()[1])

    def room_for(self, terms: dict[Atom, float]) -> list[float]:
        """The range of `sign` times some known terms, outside which the form's limits cannot be met."""
        lower, upper = self._coming[-1][2:] if self._coming else (-inf, inf)
        least, most = range_of({atom: factor for atom, factor in self.known.items() if atom not in terms})
        return sorted([self.sign * (lower - most), self.sign * (upper - least)])


def find_states(flat: FlatModel, stages: range, unsummed: Collection[Hashable] = ()) -> Split:
    """Atoms are not added up if all have their `lag_of` in `unsummed`."""
    waking: dict[int, list[_OpenForm]] = defaultdict(list)
    for row, due in _forms_with_stages(flat):
        if any(atom.stage < due for atom in row.form.terms):
            form = _OpenForm(row, due)
            waking[form.next_stage].append(form)
    split, awake = Split({}, {}), list[_OpenForm]()
    held: dict[Atom, tuple[int, Need]] = {}  # for forms that are set aside, until the last of them wakes
    for stage in stages:
        awake += waking.pop(stage, ())
        for form in awake:
            form.take_terms_of(stage)
        split.local.update((form.row.form, form.known) for form in awake if form.due == stage)
        awake = [form for form in awake if form.due > stage]
        held = {atom: pair for atom, pair in held.items() if pair[0] > stage}
        _sum_up(awake, set(held), stage, unsummed)
        uses = Counter(atom for form in awake for atom in form.known)
        split.carried[stage] = _needs(awake, uses, held)
        # A capacity stands in a form of every period. Looking at them all in each stage would take quadratic time.
        crowded = {form for form in awake if all(uses[atom] > _CROWD for atom in form.known)}
        for form in (form for form in awake if form in crowded):
            waking[form.next_stage].append(form)
            for atom in form.known:
                if atom not in held or held[atom][0] < form.next_stage:
                    held[atom] = form.next_stage, Need(form.row.place, form.due)
        awake = [form for form in awake if form not in crowded]
    return split


def lag_of(atom: Atom, stage: int) -> Hashable:
    return (atom.place.series, stage - atom.stage) if isinstance(atom, Entry) else atom


def _forms_with_stages(flat: FlatModel) -> Iterator[tuple[Row, int]]:
    """The constraints, and the arguments of terms, each with the stage that needs its value."""
    yield from ((row, row.form.stage) for row in flat.rows)
    seen = set()
    for row in (*flat.rows, *flat.totals):
        for term in atoms_in([row.form]):
            if isinstance(term, Term) and term not in seen:
                seen.add(term)
                yield from ((Row(row.place, form), term.stage) for form in forms_in(term))


def _needs(forms: list[_OpenForm], uses: Counter[Atom], held: dict[Atom, tuple[int, Need]]) -> dict[Atom, Need]:
    needs = {atom: need for atom, (_, need) in held.items()}
    for form in forms:
        for atom, factor in form.known.items():
            if atom not in needs:
                needs[atom] = Need(form.row.place, form.due)
                if uses[atom] == 1 and sum(uses[other] == 1 and other not in held for other in form.known) == 1:
                    needs[atom] = Need(form.row.place, form.due, form.sign * factor, *form.room_for({atom: factor}))
    return needs


def _sum_up(forms: list[_OpenForm], singles: set[Atom], stage: int, unsummed: Collection[Hashable]) -> None:
    """Rewrite what is known of the forms over as few atoms as there can be."""
    rests = _without_singles(forms, singles)
    for group in _connected(rests):
        group.sort(key=lambda form: (len(rests[form]), form.due))
        combinations = _in_terms_of_basis(group, rests)
        basis = [form for form in group if form in combinations[form]]
        atoms = {atom for form in group for atom in rests[form]}
        if len(basis) == len(atoms) or all(lag_of(atom, stage) in unsummed for atom in atoms):
            continue
        sums = {form: _partial_sum(form, rests[form], stage) for form in basis}
        for form in group:
            form.known = {atom: factor for atom, factor in form.known.items() if atom not in rests[form]}
            form.known.update((sums[other], other.sign * factor) for other, factor in combinations[form].items())


def _without_singles(forms: list[_OpenForm], singles: set[Atom]) -> dict[_OpenForm, dict[Atom, float]]:
    """An atom that is all that a form still needs must be carried, and may then leave the other forms."""
    rests = {form: {atom: f for atom, f in form.known.items() if atom not in singles} for form in forms}
    forms_of = defaultdict(list)
    for form, rest in rests.items():
        for atom in rest:
            forms_of[atom].append(form)
    pending = [rest for rest in rests.values() if len(rest) == 1]
    for rest in pending:
        for atom in list(rest):
            for form in forms_of[atom]:
                del rests[form][atom]
                if len(rests[form]) == 1:
                    pending.append(rests[form])
    return {form: rest for form, rest in rests.items() if rest}


def _connected(rests: dict[_OpenForm, dict[Atom, float]]) -> Iterator[list[_OpenForm]]:
    forms_of, seen = defaultdict(list), set()
    for form, rest in rests.items():
        for atom in rest:
            forms_of[atom].append(form)
    for start in rests:
        group = [] if start in seen else [start]
        seen.add(start)
        for form in group:
            found = [other for atom in rests[form] for other in forms_of.pop(atom, ()) if other not in seen]
            group += dict.fromkeys(found)
            seen.update(found)
        if group:
            yield group


def _in_terms_of_basis(
    group: list[_OpenForm], rests: dict[_OpenForm, dict[Atom, float]]
) -> dict[_OpenForm, dict[_OpenForm, float]]:
    """By Gaussian elimination. A form joins the basis unless earlier ones add up to it."""
    pivots: list[tuple[Atom, dict[Atom, float], dict[_OpenForm, float]]] = []
    combinations = {}
    for form in group:
        left, combination = dict(rests[form]), dict[_OpenForm, float]()
        for pivot, terms, made_of in pivots:
            if pivot in left:
                factor = left[pivot] / terms[pivot]
                add_terms(left, terms, -factor)
                add_terms(combination, made_of, factor)
        if left:
            made_of = {form: 1.0} | {other: -factor for other, factor in combination.items()}
            pivots.append((max(left, key=lambda atom: abs(left[atom])), left, made_of))
        combinations[form] = {form: 1.0} if left else combination
    return combinations


def _partial_sum(form: _OpenForm, rest: dict[Atom, float], stage: int) -> PartialSum:
    """Its bounds let a stage see at once that a budget is spent, where training would have to learn that."""
    terms = {atom: form.sign * factor for atom, factor in rest.items()}
    least, most = narrowed(range_of(terms), form.room_for(rest))
    is_integer = all(atom.is_integer and factor.is_integer() for atom, factor in terms.items())
    return PartialSum(
        stage=stage, lower=least, upper=most, is_integer=is_integer, terms=terms, origin=form.row.place, due=form.due
    )

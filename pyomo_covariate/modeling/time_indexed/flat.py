"""A time-indexed model as linear forms over atoms, each of which is known from some stage on."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple

from pyomo_covariate.modeling.layout import subscript

# The name and the index of each block on the way to a component's entry, and then its own.
Path = tuple[tuple[str, tuple[Any, ...]], ...]


def text_of(path: Path) -> str:
    return ".".join(name + (subscript(index) if index else "") for name, index in path)


def family_of(path: Path) -> str:
    """The name that all entries of a component share, in all entries of its blocks."""
    return ".".join(name for name, _ in path)


def renamed(path: Path, suffix: str, more_index: tuple[Any, ...] = ()) -> Path:
    name, index = path[-1]
    return (*path[:-1], (name + suffix, index + more_index))


class Place(NamedTuple):
    """Where an entry stands in the user's model."""

    written: Path
    series: Path  # without the time
    time: int | None = None  # from 1; 0 or less before the first point
    step: int | None = None  # which step of the path holds the time
    is_on_point: bool = True  # not between two points, and with only one time

    def dated(self, beside_series: bool) -> Path:
        """With the time. A component cannot have entries both with and without it, so its name may need a suffix."""
        if self.step is None or (self.step == len(self.written) - 1 and not beside_series):
            return self.written
        return (*renamed(self.written[: self.step + 1], "_at"), *self.written[self.step + 1 :])


@dataclass(eq=False, kw_only=True, slots=True)
class Atom:
    stage: int
    lower: float = -inf
    upper: float = inf
    is_integer: bool = False


@dataclass(eq=False, kw_only=True, slots=True)
class Entry(Atom):
    place: Place
    path: Path  # its name in its stage
    value: float | None = None

    @property
    def time(self) -> int:
        return self.stage if self.place.time is None else self.place.time


@dataclass(eq=False, kw_only=True, slots=True)
class Datum(Entry):
    """An entry of an uncertain Param."""


@dataclass(eq=False, kw_only=True, slots=True)
class Variable(Entry):
    kind: str  # "timed", "first", "last", or "helper" for one that the user did not write
    domain: Any
    is_fixed: bool = False  # then `lower` and `upper` are its value
    bounds_if_free: tuple[float, float] = (-inf, inf)
    uncertain_bounds: tuple[Form | None, Form | None] = (None, None)


@dataclass(eq=False, kw_only=True, slots=True)
class Term(Atom):
    """A product, or any other function, of linear forms. It belongs to the latest stage among them."""

    node: Any  # the user's expression, for its operation only
    arguments: list[Any]  # a Form each, or the text that an external function takes


@dataclass(eq=False, kw_only=True, slots=True)
class PartialSum(Atom):
    """What earlier stages have added to a form that a later one completes."""

    terms: dict[Atom, float]  # over the states that enter its stage, and that stage's own atoms
    origin: Place
    due: int  # the stage that completes the form


@dataclass(eq=False, slots=True)
class Form:
    terms: dict[Atom, float] = field(default_factory=dict)
    constant: float = 0.0

    @property
    def stage(self) -> int:
        return max((atom.stage for atom in self.terms), default=0)

    def add(self, other: Form, factor: float = 1.0) -> Form:
        add_terms(self.terms, other.terms, factor)
        self.constant += factor * other.constant
        return self

    def with_fixed_as_numbers(self) -> Form:
        fixed = {atom: atom.lower for atom in self.terms if is_fixed(atom)}
        free = {atom: factor for atom, factor in self.terms.items() if atom not in fixed}
        return Form(free, self.constant + sum(self.terms[atom] * value for atom, value in fixed.items()))


@dataclass(eq=False, slots=True)
class Row:
    place: Place
    form: Form
    lower: float = -inf
    upper: float = inf


@dataclass
class FlatModel:
    variables: list[Variable]
    data: list[Datum]
    rows: list[Row]
    objective: Row
    sense: Any
    averages: list[Row]  # the OnAverage components; each is at most 0

    @property
    def totals(self) -> list[Row]:
        """What is added up over the stages, and so needs no state."""
        return [self.objective, *self.averages]


def is_fixed(atom: Atom) -> bool:
    return isinstance(atom, Variable) and atom.is_fixed


def is_first(atom: Atom) -> bool:
    return isinstance(atom, Variable) and atom.kind == "first"


def add_terms(total: dict[Any, float], terms: Mapping[Any, float], factor: float = 1.0) -> None:
    """A sum that is only rounding counts as 0."""
    for key, value in terms.items():
        change = factor * value
        total[key] = result = total.get(key, 0.0) + change
        if abs(result) <= 1e-12 * abs(change) < inf:
            del total[key]


def range_of(terms: Mapping[Atom, float]) -> tuple[float, float]:
    least = sum(factor * (atom.lower if factor > 0 else atom.upper) for atom, factor in terms.items())
    return least, sum(factor * (atom.upper if factor > 0 else atom.lower) for atom, factor in terms.items())


def narrowed(own: Sequence[float], wanted: Sequence[float]) -> tuple[float, float]:
    """Where the two ranges do not meet, the constraint should be the one to show that."""
    lower, upper = max(own[0], wanted[0]), min(own[1], wanted[1])
    return (lower, upper) if lower <= upper else (own[0], own[1])


def forms_in(term: Term) -> list[Form]:
    return [argument for argument in term.arguments if isinstance(argument, Form)]


def atoms_in(forms: Iterable[Form]) -> Iterator[Atom]:
    """Also those inside terms."""
    for form in forms:
        for atom in form.terms:
            yield atom
            if isinstance(atom, Term):
                yield from atoms_in(forms_in(atom))


def expanded(atom: Atom) -> dict[Atom, float]:
    """With every partial sum written out. The latest atoms come first."""
    total, sums = dict[Atom, float](), dict[Atom, float]()
    (sums if isinstance(atom, PartialSum) else total)[atom] = 1.0
    while sums:
        latest = max(sums, key=lambda each: each.stage)
        factor = sums.pop(latest)
        for part, value in latest.terms.items() if isinstance(latest, PartialSum) else ():
            add_terms(sums if isinstance(part, PartialSum) else total, {part: value}, factor)
    return dict(sorted(total.items(), key=lambda item: -item[0].stage))

"""The inside of a long model as one cycle.

The stages of one period are a pattern that the others must repeat. Copies of it are laid end to end, to well before
and after the first period, so that its states are those of a model with no ends.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pyomo_covariate.errors import ModelError
from pyomo_covariate.modeling.time_indexed.flat import (
    Atom,
    Entry,
    FlatModel,
    Form,
    Path,
    Row,
    Term,
    Variable,
    atoms_in,
    is_first,
    renamed,
    text_of,
)
from pyomo_covariate.modeling.time_indexed.writing import StagePlan, plans_of


class Fact(NamedTuple):
    """One thing that a stage states, in a form that is the same a period later."""

    shape: Hashable
    numbers: tuple[float, ...]
    subject: Any  # a Row, a Variable for its bounds, or a total and an atom for that atom's share

    def describe(self) -> str:
        if isinstance(self.subject, Row):
            return f"'{text_of(self.subject.place.written)}'"
        if isinstance(self.subject, Variable):
            return f"the {'fixing' if self.subject.is_fixed else 'bounds'} of {_label(self.subject)}"
        total, atom = self.subject
        return f"the term of '{text_of(total.place.written)}' in {_label(atom)}"


@dataclass
class Cycle:
    flat: FlatModel  # the copies; stage 1 is the first time point, and the "first" Vars are at the start of `stages`
    stages: range
    odd: list[tuple[int, Fact]]  # what the model's first and last stages state and the pattern does not
    head: int  # the last stage that can depend on what came before the first point


def find_cycle(flat: FlatModel, points: Sequence[Any], period: int) -> Cycle:
    last = len(points)
    plans = plans_of(flat, range(last + 1))
    facts = {stage: list(_facts(plan, stage)) for stage, plan in plans.items()}
    repeated = [
        stage for stage in range(1, last - period + 1) if not any(_differences(facts[stage], facts[stage + period]))
    ]
    if not repeated:
        raise _refusal(facts, points, period, (last - period + 1) // 2)
    runs = Counter(stage - i for i, stage in enumerate(repeated))
    key, length = runs.most_common(1)[0]
    start = next(stage for i, stage in enumerate(repeated) if stage - i == key)
    pattern, end = {stage: plans[stage] for stage in range(start, start + period)}, start + length + period - 1
    reaches = {stage: _reach(plan, stage) for stage, plan in pattern.items()}
    reach = max(reaches.values())
    lead = max([0, *(entry.time - stage for stage, plan in pattern.items() for entry in plan.variables)])

    def like(stage: int) -> int:
        return start + (stage - start) % period

    head = max(stage for stage in range(1, reach + 2) if stage == 1 or stage - reaches[like(stage)] < 1)
    tail = min([last, *(stage - reaches[like(stage)] + 1 for stage in range(last + 1, last + reach + 1))]) - lead
    if start - 1 > head or end + 1 < tail:
        raise _refusal(facts, points, period, start - 1 if start - 1 > head else end + 1 - period)
    edges = (*range(start), *range(end + 1, last + 1))
    odd = [(stage, fact) for stage in edges for fact in _differences(facts[stage], facts[like(stage)])[0]]
    for _, fact in odd:
        if isinstance(fact.subject, Row) and len(_stages_in([fact.subject.form])) > max(reach + 2, last / 2):
            raise ModelError(
                f"with period=, {fact.describe()} cannot be kept, as it spans most of the periods. State it for "
                "each cycle, make it an OnAverage, or deactivate it"
            )
    margin = period * math.ceil((2 * reach + 2) / period)
    stages = range(-margin, 2 * period + margin + 1)
    return Cycle(_Copier(flat, pattern, stages).copies(), stages, odd, head)


def key_of(atom: Atom, stage: int = 0) -> Hashable:
    """The same for atoms that stand in the same place, seen from their own `stage`."""
    if isinstance(atom, Term):
        forms = [_rounded(*shape_of(each, stage)) if isinstance(each, Form) else each for each in atom.arguments]
        return atom.node.getname(), *forms
    assert isinstance(atom, Entry)
    return (atom.path,) if is_first(atom) else (atom.place.series, atom.time - stage)


def shape_of(form: Form, stage: int) -> tuple[Hashable, tuple[float, ...]]:
    """Its atoms in a fixed order; and their factors, and then its constant. A sine's 1e-16 stands for 0."""
    terms = [(key_of(atom, stage), factor) for atom, factor in form.terms.items() if abs(factor) > 1e-12]
    terms.sort(key=lambda item: repr(item[0]))
    return tuple(key for key, _ in terms), (*(factor for _, factor in terms), form.constant)


def _rounded(shape: Hashable, numbers: Sequence[float]) -> Hashable:
    return shape, tuple(float(f"{round(number, 11):.9g}") for number in numbers)


def _facts(plan: StagePlan, stage: int) -> Iterator[Fact]:
    for row in plan.rows:
        shape, (*factors, constant) = shape_of(row.form, stage)
        yield Fact(shape, (*factors, row.lower - constant, row.upper - constant), row)
    for variable in plan.variables:
        bounds = [form and _rounded(*shape_of(form, stage)) for form in variable.uncertain_bounds]
        shape = "bounds", key_of(variable, stage), variable.is_integer, variable.is_fixed, *bounds
        yield Fact(shape, (variable.lower, variable.upper), variable)
    for total, share in plan.shares.items():
        for atom, factor in share.terms.items():
            if abs(factor) > 1e-12:
                yield Fact((total, key_of(atom, stage)), (factor,), (total, atom))


def _differences(ours: Sequence[Fact], theirs: Sequence[Fact]) -> tuple[list[Fact], list[Fact]]:
    """What only the first has, and what only the second has."""
    unmatched: dict[Hashable, list[Fact]] = {}
    for fact in theirs:
        unmatched.setdefault(fact.shape, []).append(fact)
    own = []
    for fact in ours:
        candidates = unmatched.get(fact.shape, [])
        twin = next((i for i, other in enumerate(candidates) if are_close(fact.numbers, other.numbers)), None)
        if twin is None:
            own.append(fact)
        else:
            del candidates[twin]
    return own, [fact for facts in unmatched.values() for fact in facts]


def are_close(ours: Sequence[float], theirs: Sequence[float]) -> bool:
    return ours == theirs or all(
        math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-11) for a, b in zip(ours, theirs, strict=True)
    )


def _refusal(facts: dict[int, list[Fact]], points: Sequence[Any], period: int, stage: int) -> ModelError:
    longer = f"Build it over at least {max(2 * period, 4)} periods, and three times its longest lag"
    if len(points) <= period:
        return ModelError(f"the model has {len(points)} periods, too few to show a cycle of {period}. {longer}")
    ours, theirs = _differences(facts[stage], facts[stage + period])
    fact, here, there = (ours[0], stage, stage + period) if ours else (theirs[0], stage + period, stage)
    return ModelError(
        f"the model does not repeat with period={period}: it has {fact.describe()} at time {points[here - 1]!r}, and "
        f"not the same at time {points[there - 1]!r}. Name a Param that varies in uncertain=, leave discounting to "
        f"training's discount=, or give another period. If only its ends differ, {longer.lower()}"
    )


def _stages_in(forms: Sequence[Form]) -> set[int]:
    return {atom.stage for atom in atoms_in(forms) if not is_first(atom)}


def _reach(plan: StagePlan, stage: int) -> int:
    """How many stages back it looks."""
    return stage - min(_stages_in([*(row.form for row in plan.rows), *plan.shares.values()]), default=stage)


def _label(atom: Atom) -> str:
    return f"'{text_of(atom.place.written)}'" if isinstance(atom, Entry) else f"{getattr(atom, 'node', '')!s:.60}"


class _Copier:
    def __init__(self, flat: FlatModel, pattern: dict[int, StagePlan], stages: range) -> None:
        self._flat, self._pattern, self._stages, self._period = flat, pattern, stages, len(pattern)
        self._originals = {
            (entry.place.series, entry.time % self._period): entry
            for plan in pattern.values()
            for entry in (*plan.variables, *plan.data)
        }
        self._copies: dict[Hashable, Any] = {}

    def copies(self) -> FlatModel:
        flat, start = self._flat, min(self._pattern)
        totals = {total: replace(total, form=Form({}, total.form.constant)) for total in flat.totals}
        variables, data, rows = [self._atom(v, 0) for v in flat.variables if is_first(v)], [], []
        for stage in self._stages[1:]:
            shift = stage - start - (stage - start) % self._period
            plan = self._pattern[stage - shift]
            if stage - _reach(plan, stage - shift) <= self._stages[0]:
                continue
            variables += [self._atom(variable, shift) for variable in plan.variables]
            data += [self._atom(datum, shift) for datum in plan.data]
            rows += [replace(row, form=self._form(row.form, shift)) for row in plan.rows]
            for total, share in plan.shares.items():
                totals[total].form.add(self._form(share, shift))
        objective, *averages = totals.values()
        return FlatModel(variables, data, rows, objective, flat.sense, averages)

    def _form(self, form: Form, shift: int) -> Form:
        return Form({self._atom(atom, shift): factor for atom, factor in form.terms.items()}, form.constant)

    def _atom(self, atom: Atom, shift: int) -> Any:
        if is_first(atom):
            atom.stage = self._stages[0]
            return atom
        key = (atom, shift) if isinstance(atom, Term) else key_of(atom, -shift)
        if key not in self._copies:
            self._copies[key] = self._term(atom, shift) if isinstance(atom, Term) else self._entry(atom, shift)
        return self._copies[key]

    def _term(self, term: Term, shift: int) -> Term:
        arguments = [self._form(each, shift) if isinstance(each, Form) else each for each in term.arguments]
        stage = max(each.stage for each in arguments if isinstance(each, Form) and each.terms)
        return replace(term, stage=stage, arguments=arguments)

    def _entry(self, entry: Any, shift: int) -> Entry:
        """Like the pattern's own, since one from before the pattern may have other bounds."""
        time = entry.time + shift
        original = self._originals.get((entry.place.series, time % self._period))
        if original is None:
            raise ModelError(f"the model does not repeat: no later period has the like of {_label(entry)}")
        shift, place = time - original.time, original.place
        path: Path = place.series
        if original.path != path and place.time is not None:  # a time means nothing in a cycle
            path = renamed(path, "_ahead", (original.time - original.stage,))
        copy = replace(original, stage=original.stage + shift, place=place._replace(time=time), path=path)
        if isinstance(copy, Variable):
            lower, upper = (form and self._form(form, shift) for form in copy.uncertain_bounds)
            copy.uncertain_bounds = lower, upper
        return copy

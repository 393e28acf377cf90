"""Readings of the model that would convert without a fault, and then solve another problem than the user's."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import permutations
from typing import Any

from pyomo_covariate.errors import ModelError, warn
from pyomo_covariate.modeling.time_indexed.flat import (
    Datum,
    Entry,
    FlatModel,
    Form,
    Term,
    atoms_in,
    family_of,
    forms_in,
    is_first,
    text_of,
)


def refuse_unused_data(flat: FlatModel) -> None:
    bounds = [form for variable in flat.variables for form in variable.uncertain_bounds if form]
    atoms = atoms_in([*bounds, *(row.form for row in (*flat.rows, *flat.totals))])
    used = {family_of(path) for path in {atom.path for atom in atoms if isinstance(atom, Datum)}}
    for name in dict.fromkeys(map(family_of, dict.fromkeys(datum.path for datum in flat.data))):
        if name not in used:
            raise ModelError(
                f"the uncertain Param '{name}' is in no active constraint, bound or objective. If a rule reads it with "
                "value(), or another Param is made from it, put the Param itself in the expression"
            )


def refuse_false_times(flat: FlatModel, index_of: Mapping[Entry, Hashable]) -> None:
    """Units may be numbered like the periods. Such an index is the time only if it moves in step with one that is.

    `index_of` has the entries whose time was told by its numbers alone, each with the index that holds them.
    """
    if not index_of:
        return
    met: dict[tuple[Hashable, ...], set[tuple[int, int]]] = defaultdict(set)
    for name, forms in _statements(flat):
        latest: dict[Hashable, int] = {}
        for entry in _timed_entries(forms):
            index = index_of.get(entry)
            latest[index] = max(entry.time, latest.get(index, entry.time))
        for one, other in permutations(latest, 2):
            met[one, other, name].add((latest[one], latest[other]))
    in_step = defaultdict(list)
    for (one, other, _), pairs in met.items():
        if len({a - b for a, b in pairs}) < min(len(set(times)) for times in zip(*pairs, strict=True)):
            in_step[one].append(other)
    times: list[Hashable] = [None]
    for index in times:
        times += in_step.pop(index, ())
    for entry in (entry for entry, index in index_of.items() if index not in times):
        name = family_of(entry.place.written)
        raise ModelError(
            f"Var '{name}' has an index that is numbered like the time, and the constraints do not show that it is. If "
            f"it is, give decided={{{name!r}: 0}}. If it counts something else, such as units, give 'first' or 'last'"
        )


def warn_of_disorder(flat: FlatModel, points: Sequence[Any]) -> None:
    """A Set keeps the order of its data. Hours past midnight do not rise either, but the constraints follow them."""
    try:
        rising = sorted(range(1, len(points) + 1), key=lambda period: _sort_key(points[period - 1]))
    except TypeError:
        return
    if rising == sorted(rising):
        return
    rank, as_given, if_sorted = {period: k for k, period in enumerate(rising)}, 0, 0
    for row in flat.rows:
        if periods := [entry.time for entry in _timed_entries([row.form]) if entry.time in rank]:
            as_given += max(periods) - min(periods)
            if_sorted += max(map(rank.__getitem__, periods)) - min(map(rank.__getitem__, periods))
    if if_sorted < as_given or (as_given and rising == sorted(rising, reverse=True)):
        warn(
            f"time= does not rise, and the stages follow it as it is: {list(points)!s:.80}. If that is not the order "
            f"in which things happen, give the points from {points[rising[0] - 1]!r} to {points[rising[-1] - 1]!r}"
        )


def warn_of_totals_decided_first(flat: FlatModel) -> None:
    """Such a cost would have to come out the same on every path."""
    uses = Counter(atom for row in flat.rows for atom in row.form.terms if is_first(atom))
    for row in (row for row in flat.rows if row.lower == row.upper and row.form.stage > 0):
        for atom in row.form.terms:
            if isinstance(atom, Entry) and uses[atom] == 1 and abs(flat.objective.form.terms.get(atom, 0)) == 1:
                warn(
                    f"'{text_of(atom.place.written)}' is decided first, so what '{text_of(row.place.written)}' adds up "
                    "must come out the same whatever happens. If it only names a cost, decide it 'last'"
                )
                return


def warn_of_big_m(flat: FlatModel) -> None:
    for row in flat.rows:
        if any(name.startswith("_pyomo_gdp_") for name, _ in row.place.written):
            for atom in atoms_in([row.form]):
                if isinstance(atom, Datum):
                    warn(
                        f"a disjunction holds the uncertain '{text_of(atom.place.written)}', and an M that Pyomo chose "
                        "suits only that Param's present value. Pass gdp.bigm a bigM= that covers all data"
                    )
                    return


def _statements(flat: FlatModel) -> Iterator[tuple[Hashable, list[Form]]]:
    """All that ties entries to each other, each under the name of its kind."""
    for row in flat.rows:
        yield family_of(row.place.written), [row.form]
    for total in flat.totals:
        yield from ((total, forms_in(atom)) for atom in total.form.terms if isinstance(atom, Term))
    for variable in flat.variables:
        yield from ((None, [Form({variable: 1.0}), bound]) for bound in variable.uncertain_bounds if bound)


def _timed_entries(forms: list[Form]) -> Iterator[Entry]:
    for atom in atoms_in(forms):
        if isinstance(atom, Entry) and atom.place.time is not None and not is_first(atom):
            yield atom


def _sort_key(point: Any) -> Any:
    """Names such as "t2" and "t10" go by their numbers. Other names have no order, which is a `TypeError`."""
    if isinstance(point, tuple):
        return tuple(map(_sort_key, point))
    if not isinstance(point, str):
        return point
    return [int(digits) for digits in re.findall(r"\d+", point)] or None

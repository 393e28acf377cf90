"""The names of the states. Training pays for each name in every stage, so they are used again wherever they can be."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from pyomo_covariate.modeling.time_indexed.flat import (
    Atom,
    Entry,
    PartialSum,
    Path,
    Place,
    family_of,
    is_first,
    renamed,
)
from pyomo_covariate.modeling.time_indexed.states import Need


class Carried(NamedTuple):
    """An atom that a stage passes on. The state is `scale` times the atom."""

    stage: int
    atom: Atom
    need: Need
    scale: float = 1.0

    @property
    def origin(self) -> Place:
        return self.atom.origin if isinstance(self.atom, PartialSum) else self.need.origin


Naming = dict[Carried, Path]
Scheme = Callable[[Carried], Path]


def name_states(
    carried: Mapping[int, dict[Atom, Need]], taken: Collection[str], repeats: bool
) -> dict[int, dict[Path, Carried]]:
    """By stage. A state has a Var's or a Param's name only where it equals that; `taken` are the user's names."""
    sums, entries = defaultdict(list), defaultdict(list)
    for stage, needs in carried.items():
        for atom, need in needs.items():
            each = Carried(stage, atom, need)
            if isinstance(atom, Entry):
                entries[family_of(atom.place.series)].append(each)
            else:
                sums[family_of(each.origin.series)].append(each)
    of_sums = {family: _name_sums(own, taken) for family, own in sums.items()}
    namings = []
    for own in entries.values():
        naming, family = _name_entries(own, taken, repeats), family_of(own[0].origin.series)
        # A sum begins with one term, which should not have a state of its own.
        if family in sums and all(each.need.factor and family_of(each.origin.series) == family for each in own):
            joined = sums[family] + [each._replace(scale=each.need.factor or 1.0) for each in own]
            if _count(together := _name_sums(joined, taken)) < _count(of_sums[family]) + _count(naming):
                sums[family], of_sums[family] = joined, together
                continue
        namings.append(naming)
    named: dict[int, dict[Path, Carried]] = {stage: {} for stage in carried}
    for naming in (*namings, *of_sums.values()):
        for each, path in naming.items():
            named[each.stage][path] = each
    return named


def _name_sums(group: Sequence[Carried], taken: Collection[str]) -> Naming:
    """After the constraint that needs them."""

    def by_wait(each: Carried) -> Path:
        wait = (each.atom.due if isinstance(each.atom, PartialSum) else each.need.due) - each.stage
        return _unused(each.origin.series, f"_in{wait}", taken) if wait > 1 else each.origin.series

    options = [_by(lambda each: each.origin.series, group), _by(by_wait, group)]
    return _fewest([*options, _numbered(group, _bare(group[0].origin.series))])


def _name_entries(group: Sequence[Carried], taken: Collection[str], repeats: bool) -> Naming:
    def entry(each: Carried) -> Entry:
        assert isinstance(each.atom, Entry)
        return each.atom

    def by_age(each: Carried) -> Path:
        own = entry(each)
        if own.path != own.place.series and has_times_in_names:
            return _unused(own.place.series, "_for", taken, (own.time - each.stage,))
        lag = each.stage - (own.stage if own.path == own.place.series else own.time - lead)
        return _unused(own.place.series, f"_lag{lag}", taken) if lag or own.path != own.place.series else own.path

    def by_date(each: Carried) -> Path:
        own = entry(each)
        return own.place.dated(True) if own.path == own.place.series else own.path

    def by_date_once_old(each: Carried) -> Path:
        return entry(each).path if entry(each).stage == each.stage else by_date(each)

    if is_first(group[0].atom):
        return _by(lambda each: entry(each).path, group)
    regular = [own for own in map(entry, group) if own.path == own.place.series]
    has_times_in_names, lead = not regular, regular[0].time - regular[0].stage if regular else 0
    options = [_by(by_age, group)]
    if not repeats and entry(group[0]).place.step is not None:
        options += [_by(by_date_once_old, group), _by(by_date, group)]
    elif not repeats and not regular:
        options.insert(0, _by(by_date, group))
    return _fewest([*options, _numbered(group, _unused(_bare(entry(group[0]).place.series), "_kept", taken))])


def _by(scheme: Scheme, group: Sequence[Carried]) -> Naming:
    return {each: scheme(each) for each in group}


def _numbered(group: Sequence[Carried], path: Path) -> Naming:
    counts: Counter[int] = Counter()
    numbers = {}
    for each in group:
        numbers[each] = counts[each.stage]
        counts[each.stage] += 1
    is_alone = max(counts.values()) == 1
    return {each: path if is_alone else renamed(path, "", (number,)) for each, number in numbers.items()}


def _fewest(options: Sequence[Naming]) -> Naming:
    """Of those in which no two states of a stage share a name."""
    valid = [naming for naming in options if len({(each.stage, path) for each, path in naming.items()}) == len(naming)]
    return min(valid, key=_count)


def _count(naming: Naming) -> int:
    return len(set(naming.values()))


def _bare(path: Path) -> Path:
    return (("_".join(name for name, _ in path), ()),)


def _unused(path: Path, suffix: str, taken: Collection[str], more_index: tuple[int, ...] = ()) -> Path:
    path = renamed(path, suffix, more_index)
    while family_of(path) in taken:
        path = renamed(path, "_")
    return path

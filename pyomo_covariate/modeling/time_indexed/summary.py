"""What printing a converted model says."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pyomo_covariate.modeling.time_indexed.flat import (
    Atom,
    Entry,
    Path,
    Variable,
    expanded,
    family_of,
    is_first,
    text_of,
)
from pyomo_covariate.modeling.time_indexed.state_names import Carried
from pyomo_covariate.modeling.time_indexed.writing import StagePlan
from pyomo_covariate.notebook import shortened

_MOST_TERMS, _MOST_ENTRIES = 4, 3


def state_lines(plans: Sequence[StagePlan], initial: Mapping[Path, str]) -> list[str]:
    """What each state is after the period t, at a stage in the middle of those that have it."""
    uses: dict[Path, list[Carried]] = defaultdict(list)
    for plan in plans:
        for path, each in plan.outgoing.items():
            uses[path].append(each)
    families = defaultdict(list)
    for path in uses:
        families[family_of(path)].append(path)
    lines = [f"{len(uses)} state{'s' * (len(uses) != 1)}" + ", after period t:" * bool(uses)]
    for name, paths in families.items():
        for path in paths[: _MOST_ENTRIES - (len(paths) > _MOST_ENTRIES)]:
            each = uses[path][len(uses[path]) // 2]
            start = f"; starts at {initial[path]}" if path in initial else ""
            lines.append(
                f"  {text_of(path)} = {_formula(each, path)}, for '{family_of(each.need.origin.series)}'{start}"
            )
        if len(paths) > _MOST_ENTRIES:
            lines.append(f"  and {len(paths) - _MOST_ENTRIES + 1:,} more of {name}")
    return lines


def timing_lines(plans: Sequence[StagePlan], decided: Mapping[str, Any], substituted: Sequence[Variable]) -> list[str]:
    stages: dict[str, dict[int, None]] = defaultdict(dict)
    for t, plan in enumerate(plans):
        for variable in plan.variables:
            if variable.kind != "helper":
                stages[family_of(variable.place.written)][t] = None
    by_timing = defaultdict(list)
    for name, own in stages.items():
        by_timing[_timing(decided.get(name, 0), list(own))].append(name)
    for name in dict.fromkeys(family_of(variable.place.written) for variable in substituted):
        by_timing["in no stage, as each pays its own part of the sum that defines it"].append(name)
    return ["Decided:", *(f"  {', '.join(names)}: {timing}" for timing, names in by_timing.items())]


def _timing(when: Any, stages: list[int]) -> str:
    at = f"at stage{'s' * (len(stages) > 1)} {shortened(stages)}"
    if callable(when):
        return f"when your function says, {at}"
    if when == "first":
        return "first, at stage 0, before anything is seen"
    if when == "last":
        return f"last, {at}, once all that it depends on is seen"
    return f"{when} period{'s' * (when > 1)} ahead" if when else "once their own period's data are seen"


def _formula(each: Carried, path: Path) -> str:
    if isinstance(each.atom, Entry) and path == each.atom.place.dated(True):  # the same entry in every stage
        return text_of(each.atom.place.written)
    terms = list(expanded(each.atom).items())
    text = " ".join(_signed(each.scale * factor, _name(atom, each.stage)) for atom, factor in terms[:_MOST_TERMS])
    return text.removeprefix("+ ") + " + ..." * (len(terms) > _MOST_TERMS)


def _signed(factor: float, name: str) -> str:
    return f"{'+' if factor > 0 else '-'} {f'{abs(factor):.4g} ' * (abs(factor) != 1)}{name}"


def _name(atom: Atom, stage: int) -> str:
    if not isinstance(atom, Entry):
        return f"({getattr(atom, 'node', '')!s:.40})"
    if is_first(atom) or atom.place.time is None:
        return text_of(atom.place.written)
    time, series = f"t{atom.time - stage:+}".removesuffix("+0"), text_of(atom.place.series)
    return f"{series[:-1]},{time}]" if atom.place.series[-1][1] else f"{series}[{time}]"


def listed(texts: Sequence[str]) -> Iterator[str]:
    yield from texts[:8]
    if len(texts) > 8:
        yield f"and {len(texts) - 8:,} more"

"""Whether the labels of an array's stages or columns agree with some names, reorder them, or contradict them.

Labels that have nothing to do with the names leave the array to go by position. Where both readings make sense, it
goes by position with a warning.
"""

import re
from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import NamedTuple

from pyomo_covariate.data.covariates import fold
from pyomo_covariate.data.time.calendar import moment_named, spans_as_times

_NUMBER = re.compile(r"-?\d+(\.\d+)?")


class Match(NamedTuple):
    order: tuple[int, ...] | None = None  # the position of each name's label, unless all are in place
    is_doubtful: bool = False
    is_wrong: bool = False


AGREES, DOUBTFUL, WRONG = Match(), Match(is_doubtful=True), Match(is_wrong=True)


class _Meaning(NamedTuple):
    """Such as ("month", (9,)) for "Oct", ("week", (3,)) for "Week 3", and ("", (3,)) for "03"."""

    kind: str
    place: tuple[float, ...]
    is_calendar: bool = False


def match_model_stages(labels: Sequence[str], stages: Sequence[str], *, is_x: bool, in_time_order: bool) -> Match:
    """`X` covers the stages from the first on, and `Y` those up to the last."""
    if readings := spans_as_times(stages) if not spans_as_times(labels) else []:
        matches = [match_model_stages(labels, times, is_x=is_x, in_time_order=in_time_order) for times in readings]
        return AGREES if AGREES in matches else DOUBTFUL
    given, every = _meanings(labels), _meanings(stages)
    own, other = slice(len(given)), slice(-len(given), None)
    if not is_x:
        own, other = other, own
    if _count_up(every):
        if _count_up(given) or not set(given) <= set(every):
            return AGREES
        if in_time_order:  # the model's numbers may be mere positions in a day from 6:00, say
            return DOUBTFUL
    elif _count_up(given) and not set(given) <= set(every):
        # 1 to 12 may be the months, or positions in a year that starts in October.
        are_months = len(every) == 12 and labels == [str(month) for month in range(1, 13)][own]
        return DOUBTFUL if are_months and _compare(_on_calendar(given, every), every[own]) != AGREES else AGREES
    elif labels == [str(t) for t in range(len(stages))][own] and "0" not in stages and set(given) != set(every[own]):
        return AGREES  # positions, whose 0 went with the first stage
    given, every = _on_calendar(given, every), _on_calendar(every, given)
    if given == every[other] != every[own]:  # a forecast may bear the name of its target, and an outcome of its cause
        return AGREES if is_x else WRONG if in_time_order else DOUBTFUL
    if is_x and (by_target := _by_name(given, every[other])) and not _by_name(given, every[own]):
        return WRONG if in_time_order else by_target
    match = _compare(given, every[own], every)
    return WRONG if match.is_doubtful else match


def match_stages(labels: Sequence[str], earlier: Sequence[str]) -> Match:
    """Against the labels of other data."""
    given, known = _meanings(labels), _meanings(earlier)
    return AGREES if _count_up(given) and _count_up(known) else _compare(given, known)


def match_columns(labels: Sequence[str], names: Sequence[str], quantity: str, *, must_name: bool = False) -> Match:
    """The column "Inflow_North" of the quantity "inflow" is the name "north"."""
    given, known = [_words(label) for label in labels], [_words(name) for name in names]
    bare = [tuple(word for word in words if word not in _words(quantity)) for words in given]
    if match := _by_name(labels, names) or _by_name(given, known) or _by_name(bare, known):
        return match
    if must_name:
        return WRONG
    is_numbered = all(_NUMBER.fullmatch(name) for name in names)
    if not is_numbered and any(own != theirs and own in known for own, theirs in zip(given, known, strict=True)):
        return WRONG
    # "from south" may well be meant for "north", so a name within a label is only a hint.
    hints = [[name for name in known if set(name) <= set(words)] for words in given]
    hinted = _by_name([max(found, key=len, default=()) for found in hints], known)
    return DOUBTFUL if hinted and hinted.order else AGREES


def _compare(given: list[_Meaning], wanted: list[_Meaning], others: Sequence[_Meaning] = ()) -> Match:
    """Labels from another part of the calendar altogether are doubtful."""
    if match := _by_name(given, wanted):
        return match
    differing = [(own, theirs) for own, theirs in zip(given, wanted, strict=True) if own != theirs]
    if any(own in wanted or own in others for own, _ in differing):
        return WRONG
    return DOUBTFUL if any(own.is_calendar and own.kind == theirs.kind for own, theirs in differing) else AGREES


def _by_name(given: Sequence[Hashable], wanted: Sequence[Hashable]) -> Match | None:
    if list(given) == list(wanted):
        return AGREES if len(set(given)) == len(given) else None
    position = {name: i for i, name in enumerate(given)}
    if len(position) < len(given) or set(position) != set(wanted):
        return None
    return Match(tuple(position[name] for name in wanted))


def _meanings(labels: Sequence[str]) -> list[_Meaning]:
    meanings = []
    for text in map(fold, labels):
        if moment := moment_named(text):
            meanings.append(_Meaning(" ".join(moment), tuple(moment.values()), is_calendar=True))
        elif _NUMBER.fullmatch(text):
            meanings.append(_Meaning("", (float(text),)))
        else:
            words = _words(text)
            kind = " ".join(word for word in words if not word.isdecimal())
            meanings.append(_Meaning(kind, tuple(float(word) for word in words if word.isdecimal())))
    return meanings


def _words(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"\d+|[^\W\d_]+", fold(text))) or (text,)


def _count_up(meanings: Sequence[_Meaning]) -> bool:
    """Rising numbers, as in "week 1", "week 2", tell an order and no more: one counts from 0, another from 1."""
    are_numbered = all(each.place and not each.is_calendar for each in meanings)
    return are_numbered and all(a.kind == b.kind and a.place < b.place for a, b in pairwise(meanings))


def _on_calendar(numbers: list[_Meaning], names: list[_Meaning]) -> list[_Meaning]:
    """Plain numbers as months or as hours, if that is what the names are."""
    kind = names[0].kind
    if any(each.kind for each in numbers) or kind not in ("month", "minute") or not names[0].is_calendar:
        return numbers
    places = [each.place[0] - 1 if kind == "month" else each.place[0] % 24 * 60 for each in numbers]
    return [_Meaning(kind, (place,), is_calendar=True) for place in places]

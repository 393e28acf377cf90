"""Matching the outcomes, probabilities and noise of a known chain by their pandas labels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_covariate.data.covariates import name_as_text
from pyomo_covariate.errors import warn


class _Axis(NamedTuple):
    """An axis of `holder[key]` that runs over the outcomes."""

    holder: Any
    key: Any
    number: int
    title: str

    @property
    def index(self) -> Any:
        given = self.holder[self.key]
        return given.axes[self.number] if hasattr(given, "iloc") else None

    def labels(self) -> list[str] | None:
        """The numbers that pandas gives by default are none."""
        index = self.index
        if index is None or len(index) < 2 or (hasattr(index, "step") and list(index) == list(range(len(index)))):
            return None
        return _texts(index)


def states_in_order(outcomes: Any, transitions: Any, repeats: bool) -> tuple[list[Any], list[Any]]:
    """Copies in which each entry's values, the columns that lead to it and the rows that leave it have one order."""
    outcomes = [dict(named) if isinstance(named, Mapping) else named for named in outcomes]
    matrices = [list(matrix) if isinstance(matrix, list | tuple) else matrix for matrix in transitions]
    for t, named in enumerate(outcomes):
        others = list(_columns(matrices, t))
        after = (t + 1) % len(matrices)
        if (after or repeats) and getattr(matrices[after], "ndim", 2) == 2:
            others.append(_Axis(matrices, after, 0, f"the rows of transitions[{after}]"))
        _align(_values(named, f"outcomes[{t}]"), others)
    return outcomes, matrices


def noise_in_order(named: Mapping[str, Any], probabilities: Any, title: str) -> tuple[dict[str, Any], Any]:
    values, shares = dict(named), [probabilities]
    _align(_values(values, title), [] if probabilities is None else list(_columns(shares, 0, title)))
    return values, shares[0]


def _values(named: Any, title: str) -> list[_Axis]:
    return [_Axis(named, name, 0, f"{title}[{name!r}]") for name in named] if isinstance(named, dict) else []


def _columns(matrices: list[Any], t: int, noise: str | None = None) -> Iterator[_Axis]:
    matrix, title = matrices[t], f"the probabilities of {noise}" if noise else f"the columns of transitions[{t}]"
    if isinstance(matrix, list) and not noise and any(hasattr(row, "iloc") for row in matrix):
        yield from (_Axis(matrix, i, -1, f"row {i} of transitions[{t}]") for i in range(len(matrix)))
    else:
        yield _Axis(matrices, t, -1, title)


def _align(values: Sequence[_Axis], others: Sequence[_Axis]) -> None:
    """Give all axes with the same labels the order of the first. What has no labels is taken to follow the values."""
    labelled = [(axis, labels) for axis in (*values, *others) if (labels := axis.labels())]
    if not labelled:
        return
    (leader, wanted), doubts = labelled[0], []
    is_from_values = any(leader is axis for axis in values)
    has_bare = len(labelled) < len(values) + len(others)
    for position, (axis, labels) in enumerate(labelled):
        same = (pair for pair in labelled[: position + 1] if sorted(pair[1]) == sorted(labels))
        first, order = next(same)
        if order != labels and len(set(labels)) == len(labels):
            place = {label: i for i, label in enumerate(labels)}
            given = axis.holder[axis.key]
            axis.holder[axis.key] = given.take([place[label] for label in order], axis=axis.number % given.ndim)
            values_disagree = any(axis is own for own in values)
            if values and (first is not leader or not is_from_values or (values_disagree and has_bare)):
                doubts.append(
                    f"{first.title} and {axis.title} have the same labels in two orders. What lacks those labels is "
                    f"taken to be in the first, {order[:8]}"
                )
        elif _clash(labels, wanted):
            doubts.append(_by_position(axis, labels, leader.title, wanted))
    # Labels may also be the values themselves, or the positions that pandas gave by default.
    for bare in (axis for axis in (*values, *others) if not axis.labels()):
        given = bare.holder[bare.key]
        hints = [] if bare.index is None else [bare.index]
        if not is_from_values and any(bare is axis for axis in values) and np.iterable(given):
            hints.append(given)
        for hint in map(_texts, hints):
            if hint != wanted and sorted(hint) == sorted(wanted):
                doubts.append(_by_position(leader, wanted, bare.title, hint))
    if doubts:
        warn(f"{doubts[0]}. To match by label, give the values and the probabilities one index of names")


def _clash(labels: list[str], wanted: list[str]) -> bool:
    """Whether a label of both stands in two places. Another length is left to the checks of shape."""
    known = set(wanted)
    return len(labels) == len(wanted) and any(a != b and a in known for a, b in zip(labels, wanted, strict=True))


def _by_position(axis: _Axis, labels: list[str], other: str, theirs: list[str]) -> str:
    return f"the labels {labels[:8]} of {axis.title} are paired by position with {theirs[:8]} of {other}"


def _texts(labels: Any) -> list[str]:
    """A table from a CSV file has numbers in its index and text in its header."""
    return [name_as_text(label).strip() for label in labels]

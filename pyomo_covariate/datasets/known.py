"""The outcomes, transition matrices and noise of a Markov chain that the user knows, matched by their pandas labels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, issparse

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.checks import as_floats, as_table, located
from pyomo_covariate.core.markov_chain import Outcomes
from pyomo_covariate.core.names import Names
from pyomo_covariate.data.covariates import name_as_text
from pyomo_covariate.datasets.alignment import ArrayLabels, align_columns
from pyomo_covariate.datasets.arrays import require_names
from pyomo_covariate.errors import DataError, warn
from pyomo_covariate.weights.rows import as_distributions


class StageOutcomes(NamedTuple):
    """A stage's outcomes, one for each pair of a Markov state and a value of its noise.

    Outcome `i` is in state `i`, for as many as there are states. So a state's index also names an outcome.
    """

    outcomes: Outcomes
    state_of: IntArray
    shares: FloatArray  # of each pair, given its state
    tables: list[tuple[ArrayLabels, Any]]  # the labels of each table that the user gave, and the outcomes that it fills

    def reached_by(self, rows: csr_array) -> csr_array:
        """From probabilities of the states to those of the pairs."""
        count = len(self.state_of)
        if count == rows.shape[1]:
            return rows
        reached = csr_array(rows @ csr_array((self.shares, (self.state_of, np.arange(count)))))
        reached.eliminate_zeros()
        return reached.sorted_indices()

    def aligned(self, names: Names) -> StageOutcomes:
        outcomes = {name: values.copy() for name, values in self.outcomes.items()}
        for labels, rows in self.tables:
            values = outcomes[str(labels.name)]
            values[rows] = align_columns(labels, names).pick_columns(values[rows])
        return self._replace(outcomes=outcomes)


@dataclass(frozen=True)
class KnownData:
    """The checked arguments of `from_transitions`. `matrices[t]` leads to the Markov states of `stages[t]`."""

    stages: list[StageOutcomes]
    matrices: list[csr_array]
    repeats: bool
    has_first: bool
    repeat_from: int = 0

    @property
    def arrays(self) -> list[ArrayLabels]:
        return [labels for stage in self.stages for labels, _ in stage.tables]

    def aligned(self, names: Names) -> KnownData:
        """With its columns in the order of a model's indexes."""
        return replace(self, stages=[stage.aligned(names) for stage in self.stages])


def read_known(
    outcomes: Any, transitions: Any, repeats: bool, has_first: bool, noise: Any, repeat_from: Any = None
) -> KnownData:
    if repeat_from is not None and (isinstance(repeat_from, bool) or not isinstance(repeat_from, Integral)):
        raise DataError(f"repeat_from is {repeat_from!r:.80}; give the position of the stage at which the cycle begins")
    if repeat_from:
        return _with_return(read_known(outcomes, transitions, False, has_first, noise), int(repeat_from))
    repeats = repeats or repeat_from is not None
    if repeats and has_first:
        raise DataError("in a chain that repeats, the last outcomes fill stage 0 already; leave first_stage out")
    which = "each stage" if repeats or has_first else "each stage after stage 0"
    for label, given in (("outcomes", outcomes), ("transitions", transitions)):
        if isinstance(given, Mapping | str) or not hasattr(given, "__len__") or getattr(given, "ndim", 1) in (0, 2):
            raise DataError(f"{label} must be a list with one entry for {which}")
    if len(outcomes) != len(transitions) or len(outcomes) < 1 + has_first:
        raise DataError(
            f"there are {len(outcomes)} outcomes and {len(transitions)} transitions; both need one entry for {which}"
        )
    noise = [None] * len(outcomes) if noise is None else noise
    if not isinstance(noise, list | tuple) or len(noise) != len(outcomes):
        raise DataError(f"noise must be a list with one entry for {which}, as outcomes is. Use None for no noise")
    stages = [(t + 1 - has_first) % (len(outcomes) + (not repeats)) for t in range(len(outcomes))]
    outcomes, transitions = _states_in_order(outcomes, transitions, repeats)
    pairs, matrices = [], []
    for t, (stage, named, matrix) in enumerate(zip(stages, outcomes, transitions, strict=True)):
        with located(f"stage {stage}"):
            require_names(named, f"outcomes[{t}]")
            table = {name: as_table(values, f"outcomes[{t}][{name!r}]", "outcome") for name, values in named.items()}
            matrix = matrix if issparse(matrix) else np.atleast_2d(as_floats(matrix, f"transitions[{t}]"))
            rows = as_distributions(matrix, (matrix.shape[0], None), f"transitions[{t}]")
            for name, values in table.items():
                if len(values) != rows.shape[1]:
                    raise DataError(
                        f"{name!r} has {len(values)} outcomes, but transitions[{t}] has {rows.shape[1]} columns"
                    )
            own = _pair_with_noise(table, rows.shape[1], noise[t], f"noise[{t}]")
        pairs.append(own._replace(tables=[*_labels(named, slice(None)), *own.tables]))
        matrices.append(rows)
    for t, rows in enumerate(matrices):
        nodes = matrices[t - 1].shape[1] if t or repeats else 1
        if rows.shape[0] not in (1, nodes):
            raise DataError(
                f"stage {stages[t]}: transitions[{t}] has shape {rows.shape}, but needs {nodes} rows"
                + ", or one for all" * (nodes > 1)
            )
    return KnownData(pairs, matrices, repeats, has_first)


def _with_return(line: KnownData, repeat_from: int) -> KnownData:
    last = len(line.stages) - line.has_first
    if not 0 < repeat_from <= last:
        raise DataError(f"repeat_from is {repeat_from}; give a stage from 0 to {last}")
    return replace(line, repeats=True, repeat_from=repeat_from)


def _pair_with_noise(states: Outcomes, count: int, noise: Any, label: str) -> StageOutcomes:
    """`noise` is one distribution for all `count` states, or a list with one for each."""
    if _is_distribution(noise):
        own = [_read_distribution(noise, label)] * count
    elif isinstance(noise, list | tuple) and len(noise) == count and all(map(_is_distribution, noise)):
        own = [_read_distribution(given, f"{label}[{i}]") for i, given in enumerate(noise)]
    else:
        raise DataError(
            f"{label} must be a dict of equally likely values, a pair of such a dict and their probabilities, or a "
            f"list with one of those for each of the {count} Markov states"
        )
    sizes = [{name: values.shape[1] for name, values in table.items()} for table, _ in own]
    for i, size in enumerate(sizes):
        if size != sizes[0]:
            raise DataError(f"{label}[{i}] has the names and sizes {size}, but {label}[0] has {sizes[0]}")
    if both := states.keys() & sizes[0].keys():
        raise DataError(f"{min(both)!r} is both in the outcomes and in {label}; give each an Uncertain of its own")

    counts = [len(shares) for _, shares in own]
    order = np.argsort(np.concatenate(list(map(np.arange, counts))), kind="stable")
    state_of = np.repeat(np.arange(count), counts)[order]
    outcomes = {name: values[state_of] for name, values in states.items()}
    outcomes |= {name: np.vstack([table[name] for table, _ in own])[order] for name in sizes[0]}
    filled = (
        [(noise, slice(None))] if _is_distribution(noise) else [(each, state_of == i) for i, each in enumerate(noise)]
    )
    tables = [table for each, rows in filled for table in _labels(_parts(each)[0], rows)]
    return StageOutcomes(outcomes, state_of, np.concatenate([shares for _, shares in own])[order], tables)


def _labels(named: Mapping[str, Any], rows: Any) -> list[tuple[ArrayLabels, Any]]:
    return [(ArrayLabels.of(values, name, ndim=2), rows) for name, values in named.items()]


def _is_distribution(given: Any) -> bool:
    if given is None or isinstance(given, Mapping):
        return True
    is_pair = isinstance(given, Sequence) and len(given) == 2 and isinstance(given[0], Mapping)
    return is_pair and not _is_distribution(given[1])


def _parts(distribution: Any) -> Sequence[Any]:
    """Its values by name, and their probabilities if it has any."""
    return distribution if isinstance(distribution, Sequence) else (distribution or {}, None)


def _read_distribution(given: Any, label: str) -> tuple[Outcomes, FloatArray]:
    named, probabilities = _parts(given)
    require_names(named, label)
    named, probabilities = _noise_in_order(named, probabilities, label)
    table = {name: as_table(values, f"{label}[{name!r}]", "value") for name, values in named.items()}
    if probabilities is None:
        count = len(next(iter(table.values()))) if table else 1
        shares = np.ones(count) / count
    else:
        what = f"the probabilities of {label}"
        shares = as_distributions(as_floats(probabilities, what), (1, None), what).toarray()[0]
    for name, values in table.items():
        if len(values) != len(shares) or not len(values):
            raise DataError(f"{label}[{name!r}] has {len(values)} values, but needs {len(shares) or 'some'}")
    return table, shares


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


def _states_in_order(outcomes: Any, transitions: Any, repeats: bool) -> tuple[list[Any], list[Any]]:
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


def _noise_in_order(named: Mapping[str, Any], probabilities: Any, title: str) -> tuple[dict[str, Any], Any]:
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

"""A Markov chain that the user knows. Its only covariate is the index of the current Markov state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, issparse

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.checks import as_floats, as_table, located
from pyomo_covariate.core.markov_chain import Motion, Outcomes, Transitions
from pyomo_covariate.core.names import Names
from pyomo_covariate.datasets.alignment import as_in_training
from pyomo_covariate.datasets.markov_states import noise_in_order, states_in_order
from pyomo_covariate.datasets.paths import as_matrix, check_stage, require_names, split_covariates, split_like
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.rows import as_distributions, distinct_rows, share_equal_rows


@dataclass(frozen=True, eq=False)
class KnownChain:
    outcomes: Sequence[Outcomes]
    steps: Sequence[Transitions]
    static: bool = False
    motions: Sequence[Motion] = ()
    repeats: bool = False
    first: Outcomes | None = None
    first_shares: FloatArray | None = None
    markov_states: Sequence[int] = ()  # how many each step leaves, if noise makes them fewer than the outcomes
    labels: Names = field(default_factory=Names)

    def is_constant(self, t: int) -> bool:
        return self.steps[t].rows.shape[0] == 1

    def transitions(self, t: int) -> Transitions:
        return self.steps[t]

    def transitions_at(self, t: int, covariates: FloatArray) -> Transitions:
        step = self.steps[t]
        used, row_of = np.unique(step.row_of[covariates[:, 0].astype(np.int64)], return_inverse=True)
        return Transitions(step.rows[used], row_of)

    def read_covariates(self, t: int, x: Any, y: Outcomes | None = None) -> FloatArray:
        check_stage(t, len(self.outcomes))
        with located(f"stage {t}"):
            if self.is_constant(t):
                return np.zeros((1, 1))
            return self._recognize(t, y, 1) if x is None else self._indices(t, as_floats(x, "x").reshape(1, -1))

    def read_paths(self, X: Any, Y: Any) -> tuple[list[FloatArray], list[Outcomes], Outcomes | None]:
        X, Y = as_in_training(X, Y, self.labels)
        n_paths, outcomes, first = split_like(Y, self)
        given = [None] * len(outcomes) if X is None else split_covariates(X, n_paths, len(outcomes))
        seen = [first, *outcomes]
        return [self.nodes_of(t, x, seen[t], n_paths) for t, x in enumerate(given)], outcomes, first

    def nodes_of(self, t: int, x: FloatArray | None, y: Outcomes | None, count: int) -> FloatArray:
        """As covariates: from the indices `x` if there are any, and else from the outcomes."""
        with located(f"stage {t}"):
            if self.is_constant(t):
                return np.zeros((count, 1))
            return self._recognize(t, y, count) if x is None else self._indices(t, np.array(x))

    def is_far(self, t: int, covariates: FloatArray) -> BoolArray:
        return np.zeros(len(covariates), dtype=bool)

    def _count_states(self, t: int) -> int:
        return self.markov_states[t] if self.markov_states else len(self.steps[t].row_of)

    def _indices(self, t: int, given: FloatArray) -> FloatArray:
        n_nodes = self._count_states(t)
        valid = np.isin(given, np.arange(n_nodes)).all(axis=1) & (given.shape[1] == 1)
        if not valid.all():
            path = int(valid.argmin())
            where = f" in path {path}" if len(given) > 1 else ""
            raise DataError(
                f"x is {given[path].tolist()}{where}, but in a known chain it is the index of the current outcome: "
                f"one whole number from 0 to {n_nodes - 1}"
            )
        return given

    def _recognize(self, t: int, y: Outcomes | None, n_paths: int) -> FloatArray:
        """The node of each path, told by its outcome. Equal outcomes are told apart only if their futures differ."""
        known, row_of = self.outcomes[t - 1] if t else self.first, self.steps[t].row_of
        advice = f"give x, the index of the current outcome (0 to {self._count_states(t) - 1})"
        if not known or y is None or any(np.size(y.get(name, ())) != n_paths * known[name].shape[1] for name in known):
            raise DataError(f"the transitions depend on the current outcome; {advice}")
        table = as_matrix(known)
        seen, position = distinct_rows(as_matrix({name: np.reshape(y[name], (n_paths, -1)) for name in known}))
        first, group = np.unique(row_of, return_index=True, return_inverse=True)[1:]
        is_noise = (table != table[first[group]]).any(axis=0)  # it varies within a state, so any value may come
        nodes = np.empty((len(seen), 1))
        for i, values in enumerate(seen):
            matches = np.flatnonzero((table == values).all(axis=1))
            if not matches.size:
                is_close = np.isclose(values, table, rtol=1e-9, atol=0)
                matches = np.flatnonzero(is_close.all(axis=1))
                if not matches.size and not is_noise.all():
                    matches = np.flatnonzero((is_close | is_noise).all(axis=1))
            if len(set(row_of[matches])) != 1:
                where = f" in path {np.argmax(position == i)}" if n_paths > 1 else ""
                fit = f"the outcomes {matches.tolist()}, whose transitions differ" if matches.size else "no outcome"
                raise DataError(f"y = {values.tolist()}{where} matches {fit}; {advice}")
            nodes[i] = matches[0]
        return nodes[position]


def known_chain(
    outcomes: Any,
    transitions: Any,
    repeats: bool = False,
    has_first: bool = False,
    noise: Any = None,
    starts: FloatArray | None = None,
) -> KnownChain:
    """Check and copy a user's outcomes, transition matrices and noise.

    `starts` has the probabilities of the states in which a repeating chain starts, unless they are equal.
    """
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
    outcomes, transitions = states_in_order(outcomes, transitions, repeats)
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
            pairs.append(pair_with_noise(table, rows.shape[1], noise[t], f"noise[{t}]"))
        matrices.append(rows)

    steps, counts = [], []
    for t, rows in enumerate(matrices):
        nodes = matrices[t - 1].shape[1] if t or repeats else 1
        if rows.shape[0] not in (1, nodes):
            raise DataError(
                f"stage {stages[t]}: transitions[{t}] has shape {rows.shape}, but needs {nodes} rows"
                + ", or one for all" * (nodes > 1)
            )
        steps.append(_step(pairs[t].reached_by(rows), pairs[t - 1] if t or repeats else None))
        counts.append(nodes)
    tables = [own.outcomes for own in pairs]
    if has_first:
        shares = steps[0].rows.toarray()[0]
        return KnownChain(tables[1:], steps[1:], first=tables[0], first_shares=shares, markov_states=counts[1:])
    if repeats:
        shares = pairs[-1].shares * (1 / counts[0] if starts is None else starts[pairs[-1].state_of])
        return KnownChain(tables, steps, repeats=True, first=tables[-1], first_shares=shares, markov_states=counts)
    return KnownChain(tables, steps, markov_states=counts)


def _step(rows: csr_array, before: Pairs | None) -> Transitions:
    state_of = np.zeros(1, np.int64) if before is None else before.state_of
    shared = share_equal_rows(rows)
    if shared.rows.shape[0] == 1:
        return Transitions(shared.rows, np.zeros_like(state_of))
    # With noise, each state keeps a row of its own, since that is how `_recognize` tells noise from state.
    return shared if len(state_of) == rows.shape[0] else Transitions(rows, state_of)


class Pairs(NamedTuple):
    """Outcome `i` is in state `i`, for as many as there are states. So a state's index also names an outcome."""

    outcomes: Outcomes
    state_of: IntArray
    shares: FloatArray  # of each pair, given its state

    def reached_by(self, rows: csr_array) -> csr_array:
        """From probabilities of the states to those of the pairs."""
        count = len(self.state_of)
        if count == rows.shape[1]:
            return rows
        reached = csr_array(rows @ csr_array((self.shares, (self.state_of, np.arange(count)))))
        reached.eliminate_zeros()
        return reached.sorted_indices()


def pair_with_noise(states: Outcomes, count: int, noise: Any, label: str) -> Pairs:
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
    return Pairs(outcomes, state_of, np.concatenate([shares for _, shares in own])[order])


def flat_names(given: Any) -> set[str]:
    """The names whose values have no axis for an index, in the dicts among nested lists."""
    if isinstance(given, Mapping):
        return {name for name, values in given.items() if np.ndim(values) == 1}
    return set().union(*map(flat_names, given)) if isinstance(given, list | tuple) else set()


def _is_distribution(given: Any) -> bool:
    if given is None or isinstance(given, Mapping):
        return True
    is_pair = isinstance(given, Sequence) and len(given) == 2 and isinstance(given[0], Mapping)
    return is_pair and not _is_distribution(given[1])


def _read_distribution(given: Any, label: str) -> tuple[Outcomes, FloatArray]:
    if given is None:
        return {}, np.ones(1)
    named, probabilities = (given, None) if isinstance(given, Mapping) else given
    require_names(named, label)
    named, probabilities = noise_in_order(named, probabilities, label)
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

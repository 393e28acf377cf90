"""A Markov chain that the user knows. Its only covariate is the index of the current Markov state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import as_floats, located
from pyomo_covariate.core.markov_chain import Chain, Outcomes, Transitions
from pyomo_covariate.datasets.arrays import as_matrix, check_stage
from pyomo_covariate.datasets.known import KnownData, StageOutcomes
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.rows import distinct_rows, share_equal_rows


@dataclass(frozen=True, eq=False)
class KnownChain(Chain):
    """Its transitions are given matrices. A node is told by the index of its Markov state, or else by its outcome."""

    steps: Sequence[Transitions]
    markov_states: Sequence[int] = ()  # how many each step leaves, if noise makes them fewer than the outcomes

    def is_constant(self, t: int) -> bool:
        return self.steps[t].rows.shape[0] == 1

    def transitions(self, t: int) -> Transitions:
        return self.steps[t]

    def transitions_at(self, t: int, covariates: FloatArray) -> Transitions:
        step = self.steps[t]
        used, row_of = np.unique(step.row_of[covariates[:, 0].astype(np.int64)], return_inverse=True)
        return Transitions(step.rows[used], row_of)

    def read_covariates(self, t: int, x: Any, y: Outcomes | None = None) -> FloatArray:
        is_ignored = self.is_constant(check_stage(t, len(self.outcomes))) or x is None
        return self.match_covariates(t, None if is_ignored else as_floats(x, f"stage {t}: x").reshape(1, -1), y, 1)

    def match_covariates(self, t: int, x: FloatArray | None, y: Outcomes | None, count: int) -> FloatArray:
        with located(f"stage {t}"):
            if self.is_constant(t):
                return np.zeros((count, 1))
            return self._recognize(t, y, count) if x is None or not x.size else self._indices(t, np.array(x))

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


def known_chain(data: KnownData, starts: FloatArray | None = None) -> KnownChain:
    """`starts` has the probabilities of the states in which a repeating chain starts, unless they are equal."""
    if data.repeat_from:
        return replace(
            known_chain(replace(data, repeats=False, repeat_from=0)), repeats=True, repeat_from=data.repeat_from
        )
    steps, counts = [], []
    for t, (stage, rows) in enumerate(zip(data.stages, data.matrices, strict=True)):
        before = data.stages[t - 1] if t or data.repeats else None
        steps.append(_step(stage.reached_by(rows), before))
        counts.append(1 if before is None else data.matrices[t - 1].shape[1])
    tables, last = [stage.outcomes for stage in data.stages], data.stages[-1]
    if data.has_first:
        shares = steps[0].rows.toarray()[0]
        return KnownChain(tables[1:], steps[1:], first=tables[0], first_shares=shares, markov_states=counts[1:])
    if data.repeats:
        shares = last.shares * (1 / counts[0] if starts is None else starts[last.state_of])
        return KnownChain(tables, steps, repeats=True, first=tables[-1], first_shares=shares, markov_states=counts)
    return KnownChain(tables, steps, markov_states=counts)


def closed(chain: KnownChain, stages: int) -> KnownChain:
    """For a model with so many stages. With no entry for the way back, the one that leads into the cycle serves."""
    entry, steps, counts = chain.repeat_from - 1, chain.steps, chain.markov_states
    if stages == len(steps) + 1:
        if not chain.is_constant(entry):
            raise DataError(
                f"the probabilities that lead to stage {entry + 1} depend on the stage before, so add one more entry "
                "to outcomes and transitions, for the way back from the last stage"
            )
        back = Transitions(steps[entry].rows, np.zeros(steps[-1].rows.shape[1], np.int64))
        outcomes, counts = [*chain.outcomes, chain.outcomes[entry]], [*counts, len(back.row_of)]
        return replace(chain, outcomes=outcomes, steps=[*steps, back], markov_states=counts)
    if stages == len(steps) and not returns_alike(chain):
        raise DataError(
            f"with repeat_from={chain.repeat_from} and {stages} stages, the last outcomes lead back to stage "
            f"{entry + 1}, so they and their noise must be the same as those that first lead there"
        )
    return chain


def returns_alike(chain: KnownChain) -> bool:
    entry = chain.repeat_from - 1
    if entry + 1 >= len(chain.steps) or chain.steps[entry].rows.shape[1] != chain.steps[-1].rows.shape[1]:
        return False
    first, again = chain.outcomes[entry], chain.outcomes[-1]
    return first.keys() == again.keys() and all(np.array_equal(first[name], again[name]) for name in first)


def _step(rows: csr_array, before: StageOutcomes | None) -> Transitions:
    state_of = np.zeros(1, np.int64) if before is None else before.state_of
    shared = share_equal_rows(rows)
    if shared.rows.shape[0] == 1:
        return Transitions(shared.rows, np.zeros_like(state_of))
    # With noise, each state keeps a row of its own, since that is how `_recognize` tells noise from state.
    return shared if len(state_of) == rows.shape[0] else Transitions(rows, state_of)

"""A Markov chain that the user knows. Its only covariate is the index of the current outcome."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import issparse

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.chains.paths import as_matrix, check_stage, require_names, split_covariates, split_like
from pyomo_covariate.core.markov_chain import Motion, Outcomes, Transitions
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.checks import as_floats, as_table, located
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
        n_paths, outcomes, first = split_like(Y, self)
        given = None if X is None else split_covariates(X, n_paths, len(outcomes))
        nodes = []
        for t in range(len(outcomes)):
            with located(f"stage {t}"):
                if self.is_constant(t):
                    nodes.append(np.zeros((n_paths, 1)))
                elif given is None:
                    nodes.append(self._recognize(t, outcomes[t - 1] if t else first, n_paths))
                else:
                    nodes.append(self._indices(t, np.array(given[t])))
        return nodes, outcomes, first

    def is_far(self, t: int, covariates: FloatArray) -> BoolArray:
        return np.zeros(len(covariates), dtype=bool)

    def _indices(self, t: int, given: FloatArray) -> FloatArray:
        n_nodes = len(self.steps[t].row_of)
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
        advice = f"give x, the index of the current outcome (0 to {len(row_of) - 1})"
        if not known or y is None or any(np.size(y.get(name, ())) != n_paths * known[name].shape[1] for name in known):
            raise DataError(f"the transitions depend on the current outcome; {advice}")
        table = as_matrix(known)
        seen, position = distinct_rows(as_matrix({name: np.reshape(y[name], (n_paths, -1)) for name in known}))
        nodes = np.empty((len(seen), 1))
        for i, values in enumerate(seen):
            matches = np.flatnonzero((table == values).all(axis=1))
            if not matches.size:
                matches = np.flatnonzero(np.isclose(values, table, rtol=1e-9, atol=0).all(axis=1))
            if len(set(row_of[matches])) != 1:
                where = f" in path {np.argmax(position == i)}" if n_paths > 1 else ""
                fit = f"the outcomes {matches.tolist()}, whose transitions differ" if matches.size else "no outcome"
                raise DataError(f"y = {values.tolist()}{where} matches {fit}; {advice}")
            nodes[i] = matches[0]
        return nodes[position]


def known_chain(outcomes: Any, transitions: Any, repeats: bool = False, has_first: bool = False) -> KnownChain:
    """Check and copy a user's outcomes and transition matrices."""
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
    stages = [(t + 1 - has_first) % (len(outcomes) + (not repeats)) for t in range(len(outcomes))]
    tables, matrices = [], []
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
        tables.append(table)
        matrices.append(rows)

    steps = []
    for t, rows in enumerate(matrices):
        nodes = matrices[t - 1].shape[1] if t or repeats else 1
        if rows.shape[0] not in (1, nodes):
            raise DataError(
                f"stage {stages[t]}: transitions[{t}] has shape {rows.shape}, but needs {nodes} rows"
                + ", or one for all" * (nodes > 1)
            )
        steps.append(Transitions(rows, np.zeros(nodes, np.int64)) if rows.shape[0] == 1 else share_equal_rows(rows))
    if has_first:
        return KnownChain(tables[1:], steps[1:], first=tables[0], first_shares=matrices[0].toarray()[0])
    return KnownChain(tables, steps, repeats=repeats, first=tables[-1] if repeats else None)

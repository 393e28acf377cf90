"""A Markov chain that the user knows. Its only covariate is the index of the current outcome."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.chains.paths import as_matrix, check_stage, require_names, split_covariates, split_outcomes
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

    def read_paths(self, X: Any, Y: Any) -> tuple[list[FloatArray], list[Outcomes]]:
        n_paths, outcomes = split_outcomes(Y, like=self.outcomes)
        given = None if X is None else split_covariates(X, n_paths, len(outcomes))
        nodes = []
        for t in range(len(outcomes)):
            with located(f"stage {t}"):
                if self.is_constant(t):
                    nodes.append(np.zeros((n_paths, 1)))
                elif given is None:
                    nodes.append(self._recognize(t, outcomes[t - 1], n_paths))
                else:
                    nodes.append(self._indices(t, np.array(given[t])))
        return nodes, outcomes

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
        known, row_of = self.outcomes[t - 1], self.steps[t].row_of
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


def known_chain(outcomes: Any, transitions: Any) -> KnownChain:
    """Check and copy a user's outcomes and transition matrices."""
    for label, given in (("outcomes", outcomes), ("transitions", transitions)):
        if isinstance(given, Mapping | str) or not hasattr(given, "__len__") or getattr(given, "ndim", 1) in (0, 2):
            raise DataError(f"{label} must be a list with one entry for each stage after stage 0")
    if len(outcomes) != len(transitions) or not len(outcomes):
        raise DataError(
            f"there are {len(outcomes)} outcomes and {len(transitions)} transitions; "
            "both need one entry for each stage after stage 0"
        )
    tables, steps, n_nodes = [], [], 1
    for t, (named, matrix) in enumerate(zip(outcomes, transitions, strict=True)):
        with located(f"stage {t + 1}"):
            require_names(named, f"outcomes[{t}]")
            table = {name: as_table(values, f"outcomes[{t}][{name!r}]", "outcome") for name, values in named.items()}
            rows = as_distributions(matrix, (n_nodes, None), f"transitions[{t}]")
            n_nodes = rows.shape[1]
            for name, values in table.items():
                if len(values) != n_nodes:
                    raise DataError(f"{name!r} has {len(values)} outcomes, but transitions[{t}] has {n_nodes} columns")
        tables.append(table)
        steps.append(share_equal_rows(rows))
    return KnownChain(tables, steps)

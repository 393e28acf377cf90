"""Independent noise within the states of a known chain. Each pair of a state and its noise becomes an outcome."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.chains.known_labels import noise_in_order
from pyomo_covariate.chains.paths import require_names
from pyomo_covariate.core.markov_chain import Outcomes
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.checks import as_floats, as_table
from pyomo_covariate.weights.rows import as_distributions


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

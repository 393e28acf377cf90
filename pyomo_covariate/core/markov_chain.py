"""What the solvers see of a fitted scenario tree: a Markov chain over samples."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.names import Names

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Outcomes = Mapping[str, FloatArray]  # each Uncertain's name, to shape (samples, size)
Entry = tuple[str, int]  # an Uncertain's name in the data, and a position in it


@dataclass(frozen=True)
class Transitions:
    """The weights of the next stage's samples, for many nodes. Node `i` has the weights `rows[row_of[i]]`.

    Nodes may share a row, so that SAA needs one row and not N. Rows have sorted indices, only positive
    entries, and sum to 1.
    """

    rows: csr_array
    row_of: IntArray
    forecasts: FloatArray | None = None  # by node, of the entries that follow their forecast

    def only(self, nodes: IntArray) -> Transitions:
        return Transitions(self.rows, self.row_of[nodes], None if self.forecasts is None else self.forecasts[nodes])

    def of_one(self, node: int) -> Transitions:
        """With no other row, so that it is quick to pack."""
        rows, row = self.rows, self.row_of[node]
        span = slice(*rows.indptr[row : row + 2])
        own = type(rows)((rows.data[span], rows.indices[span], [0, span.stop - span.start]), (1, rows.shape[1]))
        return Transitions(own, np.zeros(1, np.int64), None if self.forecasts is None else self.forecasts[[node]])

    def distinct(self) -> tuple[IntArray, IntArray]:
        """The first of each set of nodes that face the same future, and the sizes of the sets."""
        if self.forecasts is None:
            return np.unique(self.row_of, return_index=True, return_counts=True)[1:]
        return np.unique(np.column_stack([self.row_of, self.forecasts]), True, False, True, axis=0)[1:]


@dataclass(frozen=True)
class Motion:
    """How the samples of a stage move with `u`, the forecast that the node before hands on.

    Sample `j` has the values `base[j] + slope[j] * u`, and hands on the forecast `next_base[j] + next_slope[j] * u`.
    Both are linear in `u`, which keeps the cost-to-go convex in it. Each array has a column for each entry.
    """

    entries: tuple[Entry, ...]
    base: FloatArray
    slope: FloatArray
    next_base: FloatArray
    next_slope: FloatArray
    seen: FloatArray  # three rows: the least, the mean and the greatest `u` in the data

    @property
    def usual(self) -> FloatArray:
        return self.seen[1]

    def beyond(self, stretches: FloatArray) -> FloatArray:
        """Forecasts that many times as far from the mean as any in the data, upward or downward."""
        least, mean, greatest = self.seen
        far = mean + stretches * np.where(stretches > 0, greatest - mean, mean - least)
        return np.where(least > 0, np.maximum(far, least / 2), far)

    def moved(self, outcomes: Outcomes, samples: IntArray, forecasts: FloatArray) -> Outcomes:
        own = {name: values[samples] for name, values in outcomes.items()}
        return with_columns(own, self.entries, self.base[samples] + self.slope[samples] * forecasts)

    def handed_on(self, samples: IntArray, forecasts: FloatArray) -> FloatArray:
        return self.next_base[samples] + self.next_slope[samples] * forecasts


@dataclass(frozen=True, eq=False)
class Chain(ABC):
    """The Markov chain behind a tree: each stage's samples, and the probabilities of stepping from one to the next.

    It also gives the probabilities at covariates that no sample has, which is how a policy decides on new data. It
    never changes once built, so a policy can keep it while the user fits the tree again.
    """

    outcomes: Sequence[Outcomes]  # `outcomes[t]` has the samples of stage `t + 1`; in a cycle, the last fill its start
    _: KW_ONLY
    repeats: bool = False
    repeat_from: int = 0  # the stage that follows the last, which `outcomes[repeat_from - 1]` fills alike
    first: Outcomes | None = None  # the outcomes of stage 0, one for each start, if it has data
    first_shares: FloatArray | None = None  # the probabilities of the starts, unless they are equal
    covariates: Sequence[FloatArray] = ()  # of each stage's nodes, if the chain was learned
    static: bool = False  # whether stage 0's covariates stand for those of every stage
    motions: Sequence[Motion] = ()  # one for each of `outcomes`, or none if nothing follows a forecast
    labels: Names = field(default_factory=Names)  # of the training data, and of a model once the chain has met one
    calendar: Sequence[dict[str, int]] | None = None  # of a series with times: what each stage's rows have in common
    spacing: Any = None  # likewise: the `Spacing` that counts from a time to its stage

    @abstractmethod
    def is_constant(self, t: int) -> bool:
        """Whether the weights that leave stage `t` are the same for all covariates, unseen ones too."""

    @abstractmethod
    def transitions(self, t: int) -> Transitions:
        """From each sample of stage `t`, with no forecasts; at stage 0, from each start in the data."""

    @abstractmethod
    def transitions_at(self, t: int, covariates: FloatArray) -> Transitions:
        """From each row of covariates, as `read_covariates` or `match_covariates` gave them."""

    @abstractmethod
    def read_covariates(self, t: int, x: Any, y: Outcomes | None = None) -> FloatArray:
        """Check what a user gave as stage `t`'s `x`, and return it with shape (1, d).

        `x` may be None where the weights do not need it, or where `y` tells the node of a known chain.
        """

    @abstractmethod
    def match_covariates(self, t: int, x: FloatArray | None, y: Outcomes | None, count: int) -> FloatArray:
        """The same for a table of `count` rows from a checked data set."""

    def is_far(self, t: int, covariates: FloatArray) -> BoolArray:
        """Which rows lie far outside the training data."""
        return np.zeros(len(covariates), dtype=bool)

    def limit_met(self, t: int, covariates: FloatArray) -> str | None:
        """How the scenarios at some of these covariates fall notably short of following their forecast, if they do."""
        return None

    def names(self, role: str) -> list[str]:
        """The uncertain values that treat their forecast in this way, for messages."""
        return []


def step_to(
    chain: Chain, t: int, samples: IntArray, forecasts: FloatArray | None
) -> tuple[Outcomes, FloatArray | None]:
    """The outcomes of some samples of the stage after `t`, given their parents' forecasts, and their own forecasts."""
    if forecasts is None:
        return {name: values[samples] for name, values in chain.outcomes[t].items()}, None
    motion = chain.motions[t]
    return motion.moved(chain.outcomes[t], samples, forecasts), motion.handed_on(samples, forecasts)


def later_outcomes(chain: Chain) -> Sequence[Outcomes]:
    """Those of the stages after stage 0."""
    return chain.outcomes[:-1] if chain.repeats else chain.outcomes


def with_columns(outcomes: Outcomes, entries: Sequence[Entry], values: FloatArray) -> Outcomes:
    """A copy in which the entries have these values, a column each."""
    changed = {name: table.copy() for name, table in outcomes.items()}
    for (name, position), column in zip(entries, values.T, strict=True):
        changed[name][:, position] = column
    return changed

"""What the solvers see of a fitted scenario tree: a Markov chain over samples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Outcomes = Mapping[str, FloatArray]  # each Uncertain's name, to shape (samples, size)


@dataclass(frozen=True)
class Transitions:
    """The weights of the next stage's samples, for many nodes. Node `i` has the weights `rows[row_of[i]]`.

    Nodes may share a row, so that SAA needs one row and not N. Rows have sorted indices, only positive
    entries, and sum to 1.
    """

    rows: csr_array
    row_of: IntArray


class Chain(Protocol):
    """It never changes once built, so a policy can keep it while the user fits the tree again."""

    @property
    def outcomes(self) -> Sequence[Outcomes]:
        """`outcomes[t]` holds the samples of stage `t + 1`. Its length is the horizon T."""

    @property
    def static(self) -> bool:
        """Whether stage 0's covariates stand for those of every stage."""

    def is_constant(self, t: int) -> bool:
        """Whether the weights that leave stage `t` are the same for all covariates, unseen ones too."""

    def transitions(self, t: int) -> Transitions:
        """From each sample of stage `t`; at stage 0, from each start in the data."""

    def transitions_at(self, t: int, covariates: FloatArray) -> Transitions:
        """From each row of covariates, as `read_covariates` or `read_paths` gave them."""

    def read_covariates(self, t: int, x: Any, y: Outcomes | None = None) -> FloatArray:
        """Check what a user gave as stage `t`'s `x`, and return it with shape (1, d).

        `x` may be None where the weights do not need it, or where `y` tells the node of a known chain.
        """

    def read_paths(self, X: Any, Y: Any) -> tuple[list[FloatArray], list[Outcomes]]:
        """Check a user's paths, and return T covariate arrays (n, d) and the T outcomes that follow them."""

    def is_far(self, t: int, covariates: FloatArray) -> BoolArray:
        """Which rows lie far outside the training data."""

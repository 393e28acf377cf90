"""What a `Policy` needs of the method that trained it. All numbers are in the user's units, as a minimisation."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.core.workers import Workers


@dataclass(frozen=True)
class Situations:
    """Many situations at one stage. Row `i` of each array belongs to situation `i`."""

    t: int
    y: FloatArray
    states: FloatArray  # incoming
    transitions: Transitions | None  # None at the last stage
    covariates: FloatArray | None = None  # likewise, and on a path that was drawn from the tree
    # The user's, by name: (situations, 1 + H, size), where lead 0 is what the stage before said of this one.
    forecasts: Mapping[str, FloatArray] = field(default_factory=dict)

    def only(self, rows: IntArray) -> Situations:
        transitions, covariates = self.transitions, None if self.covariates is None else self.covariates[rows]
        if transitions is not None:
            transitions = transitions.of_one(rows[0]) if len(rows) == 1 else transitions.only(rows)
        said = {name: values[rows] for name, values in self.forecasts.items()}
        return Situations(self.t, self.y[rows], self.states[rows], transitions, covariates, said)

    def one_by_one(self) -> Iterator[Situations]:
        return map(self.only, np.arange(len(self.y))[:, None])


@dataclass(frozen=True)
class Choices:
    """By situation. The numbers of an infeasible one are NaN."""

    feasible: BoolArray
    cost: FloatArray
    cost_to_go: FloatArray
    outgoing: FloatArray
    columns: FloatArray  # those of the stage's program


class DecisionRule(Protocol):
    """Its answers depend on the situation alone, not on earlier calls."""

    @property
    def method(self) -> str:
        """As in the name of the transformation: "sddp"."""

    def choose(self, situations: Situations, workers: Workers) -> Choices: ...

    def explain(self, situations: Situations, which: int) -> str:
        """Why that situation is infeasible: "no decision satisfies 'balance' and ..."."""

    def bound(self, situations: Situations) -> FloatArray:
        """A proven bound on each situation's cost plus cost-to-go. A rule that proves none raises `ModelError`."""

    def cost_to_go(self, t: int, transitions: Any, states: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Its value and slope at each outgoing state of stage `t`, for one node. It is inf where infeasible.

        `transitions` is None only at a last stage that has an end value.
        """

    def duals(self, situations: Situations, rows: Sequence[int], workers: Workers) -> FloatArray:
        """How cost plus cost-to-go grows with the right-hand side of each row, by situation."""

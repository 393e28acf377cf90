"""A repeating chain with one more stage in front, which is passed once and sees no data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.core.markov_chain import Chain, Outcomes, Transitions


@dataclass(frozen=True, eq=False)
class OpenedChain(Chain):
    """Stage `t + 1` is stage `t` of `cycle`. Stage 0 leads to the cycle's starts, each with its share."""

    cycle: Chain

    @classmethod
    def of(cls, cycle: Chain) -> OpenedChain:
        outcomes, motions = [cycle.outcomes[-1], *cycle.outcomes], [*cycle.motions[-1:], *cycle.motions]
        return cls(outcomes, cycle, repeats=True, repeat_from=1, motions=motions, labels=cycle.labels)

    def is_constant(self, t: int) -> bool:
        return t == 0 or self.cycle.is_constant(t - 1)

    def transitions(self, t: int) -> Transitions:
        if t:
            return replace(self.cycle.transitions(t - 1), forecasts=None)
        shares = self.cycle.first_shares
        shares = np.ones(len(self.cycle.transitions(0).row_of)) if shares is None else shares
        forecasts = self.motions[0].usual[None] if self.motions else None
        return Transitions(csr_array(shares[None] / shares.sum()), np.zeros(1, np.int64), forecasts)

    def transitions_at(self, t: int, covariates: FloatArray) -> Transitions:
        if t:
            return self.cycle.transitions_at(t - 1, covariates)
        return self.transitions(0).only(np.zeros(len(covariates), np.int64))

    def read_covariates(self, t: int, x: Any, y: Outcomes | None = None) -> FloatArray:
        return self.cycle.read_covariates(t - 1, x, y) if t else np.zeros((1, 1))

    def match_covariates(self, t: int, x: FloatArray | None, y: Outcomes | None, count: int) -> FloatArray:
        return self.cycle.match_covariates(t - 1, x, y, count) if t else np.zeros((count, 1))

    def is_far(self, t: int, covariates: FloatArray) -> BoolArray:
        return self.cycle.is_far(t - 1, covariates) if t else super().is_far(t, covariates)

    def limit_met(self, t: int, covariates: FloatArray) -> str | None:
        return self.cycle.limit_met(t - 1, covariates) if t else None

    def names(self, role: str) -> list[str]:
        return self.cycle.names(role)


def cycle_of(chain: Chain) -> Chain:
    """Without the stages that are passed once. It serves to read a series, and not to weigh its rows."""
    if isinstance(chain, OpenedChain):
        return chain.cycle
    return replace(chain, outcomes=chain.outcomes[chain.repeat_from :], repeat_from=0) if chain.repeat_from else chain


def cycle_names(names: Any, repeat_from: int) -> tuple[Any, ...]:
    """The names of the cycle's own stages. Positions count from 0 again."""
    are_positions = list(names) == list(range(len(names)))
    return tuple(names[: len(names) - repeat_from] if are_positions else names[repeat_from:])

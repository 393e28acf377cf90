"""Deciding by the cuts with a small change that makes up for what they miss. No cut and no bound sees it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.sddp.approximation import Approximation
from pyomo_covariate.solvers.base import UNBOUNDED, Batch, Solutions
from pyomo_covariate.solvers.stage import StageModel

_TIE_SHARE = 1e-6  # of a state's usual slope
_ONE_SIDED = 0.9


class Adjustment(NamedTuple):
    """A stage then minimises its cost, plus `multiplier` times the cost-to-go, plus `tie_break` times its state.

    Convex cuts miss what rounding costs in later stages, so a policy that believes them provides too little for those
    stages. Earlier releases saved a multiplier above 1 to make up for part of that.

    Where the cuts are flat, spilling free water looks as good as keeping it. Each spill leads to a state that the cuts
    underrate, and with many states there are too many of those to cut them all. Tiny prices break such ties.
    """

    multiplier: float = 1.0
    tie_break: FloatArray | None = None

    def applied_to(self, approximation: Approximation) -> Sequence[StageModel]:
        """The stages that decide. Their values and slopes bound nothing, unless nothing is adjusted."""
        if self.multiplier == 1 and self.tie_break is None:
            return approximation.stages
        at_end = self._replace(tie_break=None)
        return [
            _AdjustedStage(stage, at_end if approximation.order.is_last(t) else self)
            for t, stage in enumerate(approximation.stages)
        ]


class _AdjustedStage(StageModel):
    def __init__(self, stage: StageModel, adjustment: Adjustment) -> None:
        program, self._plain, (self._multiplier, prices) = stage.program, stage, adjustment
        # A state whose own price is uncertain has no ties to break.
        self._prices = (0.0 if prices is None else prices) * ~np.isin(program.outgoing, program.cost.where)
        costs = {name: getattr(program, name).times(1 / self._multiplier) for name in ("cost", "offset", "quadratic")}
        costs["cost"].base[program.outgoing] += self._prices
        super().__init__(replace(program, **costs), stage.cost_to_go, stage.choice)

    def solve(self, batch: Batch) -> Solutions:
        solutions = super().solve(batch)
        paid = (solutions.outgoing * self._prices).sum(axis=1)
        solutions.cost, solutions.value = (solutions.cost - paid) * self._multiplier, solutions.value - paid
        if self._prices.any() and (is_free_ray := solutions.status == UNBOUNDED).any():
            solutions.overwrite(is_free_ray, self._plain.solve(batch.only(is_free_ray)))
        return solutions


def find_tie_break(approximation: Approximation) -> FloatArray | None:
    """If more of a state has only ever helped, a decision may as well keep more of it."""
    slopes = np.vstack([approximation.stages[t].cost_to_go.optimality.export()[2] for t in approximation.order.leading])
    is_sloped = np.abs(slopes) > 1e-9
    signs, counts = (np.sign(slopes) * is_sloped).sum(axis=0), is_sloped.sum(axis=0)
    prices = np.zeros(slopes.shape[1])
    for state in np.flatnonzero(np.abs(signs) > _ONE_SIDED * counts):
        prices[state] = _TIE_SHARE * np.sign(signs[state]) * np.median(np.abs(slopes[is_sloped[:, state], state]))
    return prices if prices.any() else None

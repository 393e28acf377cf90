"""Units in which a model's numbers are near 1, so that one set of tolerances fits every model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import MultistageProgram, StageProgram
from pyomo_covariate.solvers.magnitudes.fitting import fit_quantities, typical

WIDEST_RANGE = 1e10
_USUAL_SPREAD = 2.0**13  # of the prices that count as usual, above the lowest
_PENALTY = 2.0**17  # times the usual price; steeper cuts lose the digits that the usual prices need
_WORTH_EASING = 2.0**4
_FARTHEST_MOVE = 2.0**7


@dataclass(frozen=True)
class Units:
    """A user's number is ours times its unit. All are powers of 2, so nothing is lost either way."""

    cost: float
    states: FloatArray
    columns: Sequence[FloatArray]  # by stage
    rows: Sequence[FloatArray]
    highest_price: float = np.inf  # in these units; a higher one is taken for a penalty that is never paid

    @classmethod
    def unchanged(cls, program: MultistageProgram) -> Units:
        columns = [np.ones(len(stage.column_names)) for stage in program.stages]
        return cls(1.0, np.ones(len(program.initial)), columns, [np.ones(len(s.row_names)) for s in program.stages])

    def scale(self, t: int, stage: StageProgram) -> StageProgram:
        columns, rows = self.columns[t], self.rows[t]
        return replace(
            stage,
            cost=stage.cost.times(columns / self.cost),
            offset=stage.offset.times(1 / self.cost),
            lower=stage.lower.times(1 / columns),
            upper=stage.upper.times(1 / columns),
            row_lower=stage.row_lower.times(1 / rows),
            row_upper=stage.row_upper.times(1 / rows),
            matrix=stage.matrix.times(columns[stage.matrix_columns] / rows[stage.matrix_rows]),
            quadratic=stage.quadratic.times(
                columns[stage.quadratic_first] * columns[stage.quadratic_second] / self.cost
            ),
        )


@dataclass(frozen=True)
class Trust:
    """By how many powers of 2 more than usual a large number is taken to matter. Training raises it where one does."""

    limits: int = 0
    prices: int = 0


EVERY_PRICE = Trust(prices=500)


def find_units(program: MultistageProgram, data: Sequence[FloatArray], trust: Trust = EVERY_PRICE) -> Units:
    states, columns, rows = fit_quantities(program, data, trust.limits)
    linear, curved = [], []
    for stage, samples, unit in zip(program.stages, data, columns, strict=True):
        linear.append(typical(stage.cost, samples) * unit)
        curved.append(typical(stage.quadratic, samples) * unit[stage.quadratic_first] ** 2)
    prices = np.abs(np.concatenate(linear + curved))
    prices = prices[prices > 0]
    if not len(prices):
        return Units(1.0, states, columns, rows)
    usual = np.median(prices[prices <= _USUAL_SPREAD * prices.min()])
    usual = max(usual, -np.concatenate(linear).min() / _USUAL_SPREAD)  # a price that earns is no penalty
    ceiling = _moved_into_gap(_PENALTY * usual, prices) * 2.0**trust.prices
    cost = _cost_unit(prices[prices <= ceiling])
    is_worth_easing = prices.max() > _WORTH_EASING * ceiling
    return Units(cost, states, columns, rows, float(ceiling / cost) if is_worth_easing else np.inf)


def _moved_into_gap(ceiling: float, prices: FloatArray) -> float:
    """Where the prices run on through the ceiling, the cheapest only break ties, and the dearer are no penalties."""
    near = np.unique(prices[prices > ceiling / _WORTH_EASING])
    if not len(near) or near[0] > ceiling:
        return ceiling
    last = near[np.argmax(np.append(near[1:] > _WORTH_EASING * near[:-1], True))]
    return float(np.clip(last, ceiling, _FARTHEST_MOVE * ceiling))


def _cost_unit(prices: FloatArray) -> float:
    """The median price, unless that is a penalty next to which the real prices would drown in the tolerances."""
    middle = np.sqrt(max(prices.min(), prices.max() / WIDEST_RANGE) * prices.max())
    return float(2 ** np.round(np.log2(min(np.median(prices), max(middle, 1e3 * prices.min())))))

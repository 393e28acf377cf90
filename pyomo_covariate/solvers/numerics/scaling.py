"""Units in which a model's numbers are near 1, so that one set of tolerances fits every model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import MultistageProgram, StageProgram
from pyomo_covariate.solvers.base import OPTIMAL, Engine, EngineResult
from pyomo_covariate.solvers.numerics.scaling_fit import fit_quantities, typical

WIDEST_RANGE = 1e10
_USUAL_SPREAD = 2.0**13  # of the prices that count as usual, above the lowest
_PENALTY = 2.0**17  # times the usual price; steeper cuts lose the digits that the usual prices need
_WORTH_CAPPING = 2.0**4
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
class Thresholds:
    """By how many powers of 2 more than usual a large number is taken to matter. Training raises it where one does."""

    limits: int = 0
    prices: int = 0


EVERY_PRICE = Thresholds(prices=500)


def find_units(program: MultistageProgram, data: Sequence[FloatArray], thresholds: Thresholds = EVERY_PRICE) -> Units:
    states, columns, rows = fit_quantities(program, data, thresholds.limits)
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
    ceiling = _moved_into_gap(_PENALTY * usual, prices) * 2.0**thresholds.prices
    cost = _cost_unit(prices[prices <= ceiling])
    is_worth_capping = prices.max() > _WORTH_CAPPING * ceiling
    return Units(cost, states, columns, rows, float(ceiling / cost) if is_worth_capping else np.inf)


def _moved_into_gap(ceiling: float, prices: FloatArray) -> float:
    """Where the prices run on through the ceiling, the cheapest only break ties, and the dearer are no penalties."""
    near = np.unique(prices[prices > ceiling / _WORTH_CAPPING])
    if not len(near) or near[0] > ceiling:
        return ceiling
    last = near[np.argmax(np.append(near[1:] > _WORTH_CAPPING * near[:-1], True))]
    return float(np.clip(last, ceiling, _FARTHEST_MOVE * ceiling))


def _cost_unit(prices: FloatArray) -> float:
    """The median price, unless that is a penalty next to which the real prices would drown in the tolerances."""
    middle = np.sqrt(max(prices.min(), prices.max() / WIDEST_RANGE) * prices.max())
    return float(2 ** np.round(np.log2(min(np.median(prices), max(middle, 1e3 * prices.min())))))


class RescaledEngine(Engine):
    def __init__(
        self, program: StageProgram, make_engine: Callable[[StageProgram], Engine], quantity: float, price: float
    ) -> None:
        """Every row and continuous column gets the unit `quantity`, and the objective `quantity * price`."""
        self._program, self._quantity, self._cost = program, quantity, quantity * price
        self._columns = np.where(program.integer, 1.0, quantity)
        rows = np.full(len(program.row_names), quantity)
        units = Units(self._cost, self._columns[program.outgoing], [self._columns], [rows])
        self._engine = make_engine(units.scale(0, program))
        self.effort = self._engine.effort

    def load(self, y: FloatArray, data: FloatArray) -> None:
        self._engine.load(y, data)

    def set_state(self, state: FloatArray) -> None:
        self._engine.set_state(state / self._quantity)

    def bound_cost_to_go(self, lower: float) -> None:
        self._engine.bound_cost_to_go(lower / self._cost)

    def set_box(self, radius: float) -> None:
        self._engine.set_box(
            radius / min(self._quantity, 1.0) if self._program.integer.any() else radius / self._quantity
        )

    def add_cut(self, cut: FloatArray, optimality: bool) -> None:
        in_units = cut * np.append(1.0, self._columns[self._program.outgoing])
        self._engine.add_cut(in_units / (self._cost if optimality else self._quantity), optimality)

    def run(self, should_stop: Callable[[], bool] = bool) -> EngineResult:
        run = self._engine.run(should_stop)
        if run.status != OPTIMAL:
            return run
        bound, objective, cost_to_go = (self._cost * value for value in (run.bound, run.objective, run.cost_to_go))
        slope = run.slope * self._cost / self._quantity
        return EngineResult(OPTIMAL, bound, objective, cost_to_go, run.columns * self._columns, slope)

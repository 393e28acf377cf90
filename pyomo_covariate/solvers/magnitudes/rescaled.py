"""An engine that works in other units than those it is spoken to in, for a second try at one task."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.solvers.base import OPTIMAL, Engine, Run
from pyomo_covariate.solvers.magnitudes.units import Units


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

    def run(self, should_stop: Callable[[], bool] = bool) -> Run:
        run = self._engine.run(should_stop)
        if run.status != OPTIMAL:
            return run
        bound, objective, cost_to_go = (self._cost * value for value in (run.bound, run.objective, run.cost_to_go))
        slope = run.slope * self._cost / self._quantity
        return Run(OPTIMAL, bound, objective, cost_to_go, run.columns * self._columns, slope)

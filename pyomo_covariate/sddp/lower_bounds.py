"""What the variables' bounds alone say of the states, and a first lower bound on the cost-to-go."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.stage_order import StageOrder

_LOWEST_USEFUL_FLOOR = -1e7

Box = tuple[FloatArray, FloatArray]


def incoming_boxes(
    stages: Sequence[StageProgram],
    data: Sequence[FloatArray],
    order: StageOrder,
    initial: FloatArray,
    from_data: BoolArray | bool,
) -> list[Box]:
    """By stage, the least and the greatest incoming state.

    A bound that depends on an Uncertain counts only for the states `from_data`, since new data can put it anywhere.
    """
    boxes = [(initial, initial)] * len(stages)
    for t in order.leading:
        stage = stages[t]
        lowest, highest = stage.lower.extremes(data[t])[0], stage.upper.extremes(data[t])[1]
        is_open = [np.isin(stage.outgoing, end.where) & np.logical_not(from_data) for end in (stage.lower, stage.upper)]
        low = np.where(is_open[0], -np.inf, lowest[stage.outgoing])
        high, after = np.where(is_open[1], np.inf, highest[stage.outgoing]), order.after(t)
        if 0 < after <= t:  # a stage before the cycle leads there too
            low, high = np.minimum(low, boxes[after][0]), np.maximum(high, boxes[after][1])
        boxes[after] = low, high
    return boxes


def cost_floors(
    stages: Sequence[StageProgram],
    data: Sequence[FloatArray],
    problem: Problem,
    boxes: Sequence[Box],
    last: float = 0.0,
) -> list[float]:
    """By stage, a lower bound on the cost-to-go, given that of the `last` stage. A cycle gets its own later."""
    order = problem.order
    if order.repeats:
        return [-np.inf] * len(stages)
    floors = [last] * len(stages)
    for t in reversed(order.leading):
        after = order.after(t)
        floor = problem.discounts[t] * (floors[after] + _least_cost(stages[after], data[after], *boxes[after]))
        floors[t] = floor if floor > _LOWEST_USEFUL_FLOOR else -np.inf
    return floors


def _least_cost(stage: StageProgram, data: FloatArray, lowest: FloatArray, highest: FloatArray) -> float:
    """A lower bound on the stage's cost from the columns' bounds alone. A convex quadratic part is never negative."""
    if stage.nonlinear_objective:
        return -np.inf
    lower, upper = stage.lower.extremes(data)[0], stage.upper.extremes(data)[1]
    lower[stage.incoming], upper[stage.incoming] = lowest, highest
    products = [cost * np.where(cost == 0, 0.0, end) for cost in stage.cost.extremes(data) for end in (lower, upper)]
    return float(np.min(products, axis=0).sum() + stage.offset.extremes(data)[0][0])

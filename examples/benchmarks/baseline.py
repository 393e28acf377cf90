"""Running the yardstick, on its own two instances or on any linear `Case`."""

import time
from typing import NamedTuple
from unittest import mock

import numpy as np
import yardstick

from pyomo_covariate.modeling.compile import compile_model


class Run(NamedTuple):
    curve: np.ndarray  # (seconds, bound) after every iteration, up to the first past the time allowed
    nodes: list  # by stage and sample


def run_yardstick(name, case, seconds):
    curve, nodes = [], {}
    is_own = hasattr(yardstick, name)
    instance = getattr(yardstick, name)() if is_own else _instance(case)

    class Node(yardstick.Node):
        """Records the bound, and gives each sample an LP of its own, so that `y` may stand anywhere in it."""

        def __init__(self, stage, y, states):
            self.is_root = stage is instance.stages[0]
            nodes.setdefault(id(stage), []).append(self)
            super().__init__(*((stage, y) if is_own else (_stage_lp(stage, y), np.zeros(0))), states)

        def solve(self, state):
            answer = super().solve(state)
            if self.is_root:
                curve.append((time.perf_counter() - started, answer[0]))
            return answer

    with mock.patch.object(yardstick, "Node", Node):
        started = time.perf_counter()
        yardstick.train(instance, seconds)
    return Run(np.array(curve), list(nodes.values()))


def _instance(case):
    program, (Y,) = compile_model(case.model, None), case.Y.values()
    first = program.stages[0]
    return yardstick.Instance(list(program.stages), program.initial, first.default, case.x0, case.X, Y, case.k)


def _stage_lp(stage, y):
    """The yardstick wants equalities, with the incoming and then the outgoing states first."""
    data = stage.evaluate(y[None])[0]
    states = np.concatenate([stage.incoming, stage.outgoing])
    order = np.concatenate([states, np.setdiff1d(np.arange(len(stage.column_names)), states)])
    matrix = np.zeros((len(stage.row_names), len(order)))
    matrix[stage.matrix_rows, stage.matrix_columns] = stage.matrix.at(data)
    low, high = stage.row_lower.at(data), stage.row_upper.at(data)
    ranged = low < high
    return yardstick.StageLP(
        np.hstack([matrix[:, order], -np.eye(len(low))[:, ranged]]),
        np.where(ranged, 0.0, low),
        np.append(stage.cost.at(data)[order], np.zeros(ranged.sum())),
        np.append(stage.lower.at(data)[order], low[ranged]),
        np.append(stage.upper.at(data)[order], high[ranged]),
    )

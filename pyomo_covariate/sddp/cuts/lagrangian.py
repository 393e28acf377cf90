"""The Lagrangian dual of a stage's incoming state, by a level bundle method on many bundles at once.

`planes[i, k]` is plane `k` of bundle `i`: its height over the best value at the best prices, then its gradient.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import Coefficients, StageProgram
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.sddp.cuts.subproblem import LagrangianSubproblem
from pyomo_covariate.solvers.base import OPTIMAL, Batch, Nodes, StageSolver
from pyomo_covariate.solvers.selection import SolverChoice

_MOST_STEPS = 60
_MOST_RETREATS = 4
_MASTER_EFFORT = 500
_TOLERANCE = 1e-8
_SHORT_SHARE = 0.1  # of the gain so far
_LEVEL = 0.7  # of the way from the best value so far to the model's highest


def solve_duals(
    stage: LagrangianSubproblem, batch: Batch, values: FloatArray, slopes: FloatArray, ceilings: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Improve valid cuts, all tasks in step. No dual passes its `ceiling`, the stage's cost at the trial state.

    Each task keeps planes over its dual function. Its next prices are the nearest to its best at which all planes
    reach a level.
    """
    known = np.full(len(values), -np.inf) if batch.known is None else batch.known
    best, best_prices, prices = values.copy(), slopes.copy(), slopes.copy()
    negligible, retreats = _TOLERANCE * (1 + np.abs(ceilings)), np.zeros(len(values), np.int64)
    active = np.flatnonzero(ceilings - np.maximum(values, known) > negligible)
    planes = np.zeros((len(active), 0, 1 + slopes.shape[1]))  # by active task and step: a constant, then a gradient
    for step in range(1, _MOST_STEPS + 1):
        if not len(active):
            break
        point = stage.solve(batch.only(active), prices[active])
        better = active[point.value > best[active]]
        best[better], best_prices[better] = point.value[point.value > best[active]], prices[better]
        newest = np.column_stack([point.attained - (point.gradient * prices[active]).sum(axis=1), point.gradient])
        is_outside = np.isnan(point.value)  # of the dual's domain, which only an unbounded state makes possible
        newest[is_outside] = planes[is_outside, -1] if step > 1 else 0.0
        planes = np.concatenate([planes, newest[:, None]], axis=1)
        retreats[active] += is_outside

        centred = planes.copy()
        centred[:, :, 0] += np.einsum("tps,ts->tp", planes[:, :, 1:], best_prices[active]) - best[active, None]
        gaps = highest_rise(centred, (ceilings - best)[active], batch.workers)
        gains = (best - values)[active]
        # A cut that cannot be tight is not worth its last digits.
        is_short = best[active] + gaps < (ceilings - negligible)[active]
        enough = np.maximum(negligible[active], is_short * _SHORT_SHARE * (best - np.maximum(values, known))[active])
        goes_on = (gaps > enough) & (best[active] + gaps > (known + negligible)[active])
        goes_on &= ~is_outside | ((step > 1) & (retreats[active] < _MOST_RETREATS))
        # The model is polyhedral, so once it is nearly right its top is the optimum, and aiming there ends the search.
        rises = np.where((gaps < gains) | (step % 3 == 0), gaps, _LEVEL * gaps) - 0.1 * negligible[active]
        moves, is_moved = (prices - best_prices)[active] / 2, goes_on & ~is_outside
        moves[is_moved] = shortest_moves(centred[is_moved], rises[is_moved], batch.workers)
        prices[active] = best_prices[active] + moves
        goes_on &= np.abs(prices[active]).max(axis=1, initial=0.0) < 1e7 * (1 + np.abs(ceilings[active]))
        stage.charge(_MASTER_EFFORT + len(active) * step)
        active, planes = active[goes_on], planes[goes_on]
    return best, best_prices


def highest_rise(planes: FloatArray, limits: FloatArray, workers: Workers) -> FloatArray:
    """How far over the best value all planes reach at some prices, up to the limit. NaN if the solver fails."""
    return _solve(planes, limits, workers, must_reach=False)[:, -1]


def shortest_moves(planes: FloatArray, rises: FloatArray, workers: Workers) -> FloatArray:
    """The least change of prices, in the 1-norm, at which all planes reach the rise. NaN if the solver fails."""
    up, down = np.hsplit(_solve(planes, rises, workers, must_reach=True)[:, :-1], 2)
    return up - down


def _solve(planes: FloatArray, rises: FloatArray, workers: Workers, must_reach: bool) -> FloatArray:
    count, size, width = planes.shape
    if not count:
        return np.zeros((0, 2 * width - 1))
    padded = -(-size // 4) * 4  # with repeats, so that few programs serve all steps
    data = np.column_stack([planes[:, np.arange(padded) % size].reshape(count, -1), rises])
    nodes = Nodes(data, data, PackedTransitions.to_one(count))
    batch = Batch(nodes, np.arange(count), np.zeros((count, 0)), workers, with_columns=True)
    found = _master(padded, width - 1, must_reach).solve(batch)
    return np.where((found.status == OPTIMAL)[:, None], found.columns, np.nan)


@lru_cache(maxsize=64)
def _master(planes: int, prices: int, must_reach: bool) -> StageSolver:
    """The columns are how far each price goes up, how far it goes down, and the rise."""
    count, none = 2 * prices + 1, np.zeros(0, np.int64)
    sources = np.arange(planes * (1 + prices)).reshape(planes, -1)
    rows, columns = np.divmod(np.arange(planes * count), count)
    is_move = columns < count - 1
    gradients = np.tile(sources[:, 1:], 2).ravel()
    signs = np.where(columns[is_move] < prices, -1.0, 1.0)
    is_rise = np.arange(count) == count - 1

    def bounds(of_moves: float) -> Coefficients:
        return Coefficients(
            np.where(is_rise, 0.0, of_moves), np.array([count - 1]), np.array([sources.size]), np.ones(1)
        )

    program = StageProgram(
        label="the Lagrangian dual",
        column_names=("",) * count,
        row_names=("",) * planes,
        incoming=none,
        outgoing=none,
        integer=np.zeros(count, bool),
        is_decision=np.zeros(count, bool),
        cost=Coefficients(np.where(is_rise, 0.0, 1.0) if must_reach else np.where(is_rise, -1.0, 0.0)),
        offset=Coefficients(np.zeros(1)),
        lower=bounds(0.0) if must_reach else Coefficients(np.where(is_rise, -np.inf, 0.0)),
        upper=bounds(np.inf),
        row_lower=Coefficients(np.full(planes, -np.inf)),
        row_upper=Coefficients(np.zeros(planes), np.arange(planes), sources[:, 0].copy(), np.ones(planes)),
        matrix=Coefficients(np.where(is_move, 0.0, 1.0), np.flatnonzero(is_move), gradients, signs),
        matrix_rows=rows,
        matrix_columns=columns,
        quadratic=Coefficients(np.zeros(0)),
        quadratic_first=none,
        quadratic_second=none,
        uncertain={},
        default=np.zeros(0),
        evaluate=np.asarray,
        fingerprint="",
    )
    return SolverChoice().make(program, CostToGo.empty(1, 0, 0.0))

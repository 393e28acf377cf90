"""The Lagrangian dual of a stage's incoming state, by a level bundle method."""

from __future__ import annotations

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.sddp.integer.bundle import highest_rise, shortest_moves
from pyomo_covariate.sddp.priced import PricedStage
from pyomo_covariate.solvers.base import Batch

_MOST_STEPS = 60
_MOST_RETREATS = 4
_MASTER_EFFORT = 500
_TOLERANCE = 1e-8
_SHORT_SHARE = 0.1  # of the gain so far
_LEVEL = 0.7  # of the way from the best value so far to the model's highest


def solve_duals(
    stage: PricedStage, batch: Batch, values: FloatArray, slopes: FloatArray, ceilings: FloatArray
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

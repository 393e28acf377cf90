"""Taking out of a scaled stage the huge numbers that should not matter.

A solver that rests on a bound of 1e15, or cuts along a penalty of 1e12, has no digits left for the real data. So it
gets a stage with such bounds dropped and such penalties capped. That is a relaxation, so its values and cuts hold for
the stage as written. An answer that keeps the bounds and pays no penalty is optimal for that stage too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.compiled_model import Coefficients, StageProgram
from pyomo_covariate.solvers.numerics.scaling_fit import typical

FAR = 2.0**20  # in scaled units; a limit or a big-M beyond it is not expected to bind
_SIDES = {"lower": -1, "row_lower": -1, "upper": 1, "row_upper": 1}
_KEPT_SPREAD = 2.0**5  # penalties this close together keep their ratios, and others only their order
_UNPAID = 1e-7  # less of a penalised column than this is within the solvers' tolerances


@dataclass(frozen=True)
class Conditioning:
    """One stage's dropped bounds and capped penalties. They go by position, so they fit its variants too."""

    far: float = FAR
    dropped: dict[str, IntArray] = field(default_factory=dict)  # by side, the limits to leave out
    penalised: IntArray = field(default_factory=lambda: np.zeros(0, np.int64))
    kept_shares: FloatArray = field(default_factory=lambda: np.zeros(0))  # the share of each penalty that is kept

    def apply(self, program: StageProgram) -> StageProgram:
        changed = {
            side: getattr(program, side).overwritten(at, _SIDES[side] * np.inf) for side, at in self.dropped.items()
        }
        if len(self.penalised):
            shares = np.ones(len(program.column_names))
            shares[self.penalised] = self.kept_shares
            changed["cost"] = program.cost.times(shares)
        return replace(program, **changed) if changed else program

    def with_every_limit(self) -> Conditioning:
        return replace(self, far=np.inf, dropped={})

    def surcharges(self, program: StageProgram, data: FloatArray, columns: FloatArray, smallest: float) -> FloatArray:
        """What each answer costs beyond its capped cost. `smallest` is the model's least right-hand side.

        A penalised column that is all but 0 is set to 0, or its penalty would make a real cost of round-off.
        """
        amounts = columns[:, self.penalised]
        amounts[np.abs(amounts) < _UNPAID * smallest] = 0.0
        columns[:, self.penalised], amounts = amounts, np.nan_to_num(amounts)
        if not amounts.any():
            return np.zeros(len(columns))
        return (program.cost.at(data)[:, self.penalised] * amounts) @ (1 - self.kept_shares)


def condition(
    stages: Sequence[StageProgram], data: Sequence[FloatArray], far: float, highest_price: float
) -> list[Conditioning]:
    """All stages cap a penalty alike, or paying it now and paying it later would not compare."""
    pairs = list(zip(stages, data, strict=True))
    penalties = [_penalties(stage, samples, highest_price) for stage, samples in pairs]
    least = min(prices.min(initial=np.inf) for _, prices in penalties)
    reaches = {side: [_nearest(getattr(s, side), rows, way) for s, rows in pairs] for side, way in _SIDES.items()}
    far_sides = [side for side, sizes in reaches.items() if len(_beyond(np.concatenate(sizes), far))]
    found = []
    for t, (stage, (columns, prices)) in enumerate(zip(stages, penalties, strict=True)):
        dropped = {side: _beyond(reaches[side][t], far) for side in far_sides}
        for side in dropped.keys() & {"row_lower", "row_upper"}:  # `M * (1 - z)` puts an M on the right too
            if len(switched := stage.matrix_rows[big_m_entries(stage, far**0.5)]):
                dropped[side] = np.setdiff1d(dropped[side], switched)
        kept_shares = (
            highest_price / least * np.minimum(_KEPT_SPREAD * least / prices, 1.0) ** 0.9 if len(prices) else prices
        )
        found.append(Conditioning(far, {side: at for side, at in dropped.items() if len(at)}, columns, kept_shares))
    return found


def _nearest(limits: Coefficients, data: FloatArray, way: int) -> FloatArray:
    """How far out each limit lies, at the least."""
    return way * limits.extremes(data)[way < 0]


def _beyond(sizes: FloatArray, far: float) -> IntArray:
    return np.flatnonzero((sizes > far) & (sizes < np.inf))


def _penalties(stage: StageProgram, data: FloatArray, highest_price: float) -> tuple[IntArray, FloatArray]:
    """The dear columns that can never earn anything, and the sizes of their prices."""
    if highest_price == np.inf:
        return np.zeros(0, np.int64), np.zeros(0)
    (least, most), prices = stage.cost.extremes(data), np.abs(typical(stage.cost, data))
    is_loss = (least >= 0) & (stage.lower.extremes(data)[0] >= 0) | (most <= 0) & (stage.upper.extremes(data)[1] <= 0)
    columns = np.flatnonzero(is_loss & (prices > highest_price))
    return columns, prices[columns]


def whole_columns(program: StageProgram) -> BoolArray:
    """The integer columns, and the incoming columns of integer states."""
    states, is_whole = min(len(program.incoming), len(program.outgoing)), program.integer.copy()
    is_whole[program.incoming[:states]] |= program.integer[program.outgoing[:states]]
    return is_whole


def big_m_entries(program: StageProgram, least: float) -> IntArray:
    """The matrix entries of whole columns in inequalities, that are certain and larger than `least`."""
    is_large = np.abs(program.matrix.base) > least
    if not is_large.any():
        return np.zeros(0, np.int64)
    is_inequality = np.isinf(program.row_lower.base) != np.isinf(program.row_upper.base)
    return np.flatnonzero(
        is_large & whole_columns(program)[program.matrix_columns] & is_inequality[program.matrix_rows]
    )


def relaxed(program: StageProgram, far: float) -> StageProgram:
    """Without integrality. A row with a big-M then holds at next to no cost, so it goes too."""
    entries = big_m_entries(program, far)
    if not len(entries):
        return program.relaxed()
    rows = program.matrix_rows[entries]
    return replace(
        program.relaxed(),
        matrix=program.matrix.overwritten(entries, 0.0),
        row_lower=program.row_lower.overwritten(rows, -np.inf),
        row_upper=program.row_upper.overwritten(rows, np.inf),
    )

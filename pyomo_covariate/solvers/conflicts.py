"""Naming what makes one stage infeasible or unbounded."""

from __future__ import annotations

import highspy
import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.solvers.highs import highs_model

_MOST_NAMED = 12
_IRREDUCIBLE_FROM_LP = 6  # the bits of HiGHS's `iis_strategy`
_SIDES = {
    int(highspy.IisBoundStatus.kIisBoundStatusLower): "lower bound",
    int(highspy.IisBoundStatus.kIisBoundStatusUpper): "upper bound",
    int(highspy.IisBoundStatus.kIisBoundStatusBoxed): "bounds",
}


def held_at(program: StageProgram, data: FloatArray, state: FloatArray) -> highspy.Highs:
    highs = highs_model(program, data)
    highs.changeColsBounds(len(state), program.incoming.astype(np.int32), state, state)
    return highs


def is_solved(highs: highspy.Highs) -> bool:
    highs.run()
    return highs.getModelStatus() == highspy.HighsModelStatus.kOptimal


def conflict(program: StageProgram, data: FloatArray, state: FloatArray) -> str:
    """An irreducible set of constraints and bounds that cannot all hold at the incoming state."""
    program = program.without_cost()
    if len(crossed := np.flatnonzero(program.lower.at(data) > program.upper.at(data))):
        return f"the bounds of '{program.column_names[crossed[0]]}'"
    highs = held_at(program.relaxed(), data, state)
    if not is_solved(highs):
        highs.setOptionValue("iis_strategy", _IRREDUCIBLE_FROM_LP)
        iis = highs.getIis()[1]
        if len(iis.row_index_):
            bounds = [
                f"the {_SIDES[int(side)]} of '{program.column_names[column]}'"
                for column, side in zip(iis.col_index_, iis.col_bound_, strict=True)
                if column not in program.incoming and int(side) in _SIDES
            ]
            return listed([f"'{program.row_names[row]}'" for row in iis.row_index_] + bounds)
    highs = held_at(program, data, state)
    if is_solved(highs):
        return f"the stage's constraints, with {listed([repr(name) for name in program.nonlinear] or ['its bounds'])}"
    needed = []  # HiGHS's IIS is for LPs, so drop each row that the MIP stays infeasible without
    for row, (lower, upper) in enumerate(zip(program.row_lower.at(data), program.row_upper.at(data), strict=True)):
        highs.changeRowBounds(row, -np.inf, np.inf)
        if is_solved(highs):
            highs.changeRowBounds(row, lower, upper)
            needed.append(f"'{program.row_names[row]}'")
    return listed([*needed, "the variables' domains"])


def runaway_columns(program: StageProgram, data: FloatArray, state: FloatArray, outgoing: FloatArray) -> str:
    """The variables that grow without end. `outgoing` is a state far along the ray, or NaN if the ray leaves none."""
    highs = held_at(program.relaxed(), data, state)
    far = 1e3 * np.nanmax(np.abs(np.concatenate([[1e3], state, outgoing])))
    lower, upper = np.maximum(program.lower.at(data), -far), np.minimum(program.upper.at(data), far)
    lower[program.incoming] = upper[program.incoming] = state
    if np.isfinite(outgoing).all():
        lower[program.outgoing] = upper[program.outgoing] = outgoing
    highs.changeColsBounds(len(lower), np.arange(len(lower), dtype=np.int32), lower, upper)
    open_ended = np.isinf(program.lower.at(data)) | np.isinf(program.upper.at(data))
    open_ended[program.incoming] = False
    sizes = open_ended * (np.abs(highs.getSolution().col_value) if is_solved(highs) else 1.0)
    return listed([f"'{program.column_names[column]}'" for column in np.flatnonzero(sizes >= 1e-3 * sizes.max())])


def listed(names: list[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))

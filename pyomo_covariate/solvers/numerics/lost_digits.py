"""Warnings of numbers that leave too few digits for the others, whatever we do."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.errors import warn
from pyomo_covariate.solvers.numerics.conditioning import FAR, big_m_entries
from pyomo_covariate.solvers.numerics.scaling import WIDEST_RANGE
from pyomo_covariate.solvers.numerics.scaling_fit import typical


def warn_of_wide_ranges(scaled: Sequence[StageProgram], data: Sequence[FloatArray]) -> bool:
    """Warn of the first range that no choice of units has narrowed enough, and tell whether there is one."""
    for stage, samples in zip(scaled, data, strict=True):
        for part in (stage.matrix, stage.cost):
            sizes = np.abs(typical(part, samples))
            used = np.flatnonzero(sizes)
            if len(used) and sizes[used].max() > WIDEST_RANGE * sizes[used].min():
                least, most = (
                    f"'{stage.column_names[stage.matrix_columns[at]]}' in '{stage.row_names[stage.matrix_rows[at]]}'"
                    if part is stage.matrix
                    else f"'{stage.column_names[at]}' in the objective"
                    for at in (used[sizes[used].argmin()], used[sizes[used].argmax()])
                )
                warn(
                    f"{stage.label}: even in the best units, the coefficient of {most} is "
                    f"{sizes[used].max() / sizes[used].min():.0e} times that of {least}, so results may lose digits. "
                    "Lower the large one or drop the small one"
                )
                return True
    return False


def warn_of_rounded_ends(stages: Sequence[StageProgram], data: Sequence[FloatArray]) -> None:
    """In `x <= d + M * (1 - z)`, the right-hand side `d + M` keeps only the leading digits of `d`."""
    for stage, samples in zip(stages, data, strict=True):
        for entry in big_m_entries(stage, FAR).tolist():
            row, big_m = stage.matrix_rows[entry], abs(stage.matrix.base[entry])
            side = stage.row_upper if np.isinf(stage.row_lower.base[row]) else stage.row_lower
            ends = side.at(samples)[:, row] if row in side.where else side.base[[row]]
            rest, step = np.abs(ends - big_m * np.round(ends / big_m)), np.spacing(np.abs(ends).max())
            is_exact = (rest % 1 == 0).all() and step < 1e-3
            if not is_exact and 0 < rest.max() < 1e6 * step:
                warn(
                    f"{stage.label}: beside the big-M of {big_m:.0e} in '{stage.row_names[row]}', its other numbers "
                    f"are rounded to steps of {step:.1g}. Lower the M"
                )
                return

"""Huge penalties that reach the objective through a variable, as in `cost == 2 * make + 1e12 * short`.

In a constraint, such a coefficient would spoil the units and the solves. As a price, it can be eased.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_covariate.core.compiled_model import StageProgram

_HUGE = 1e6  # times the least coefficient in the row


def with_penalties_as_prices(program: StageProgram) -> StageProgram:
    sizes, rows, columns = np.abs(program.matrix.base), program.matrix_rows, program.matrix_columns
    if sizes.max(initial=0.0) <= _HUGE * sizes[sizes > 0].min(initial=np.inf) or program.nonlinear:
        return program
    is_plain = ~program.integer & (np.bincount(columns, minlength=len(program.integer)) == 1)
    is_plain[[*program.incoming, *program.outgoing, *program.quadratic_first, *program.quadratic_second]] = False
    is_plain[[*program.cost.where, *program.lower.where, *program.upper.where]] = False
    is_loss = program.lower.base >= 0
    is_loss[[*program.lower.where, *program.cost.where]] = False
    for own in np.flatnonzero((is_plain & (program.cost.base != 0))[columns] & (sizes > 0)).tolist():
        total, in_row = int(columns[own]), rows == rows[own]
        factors = -program.matrix.base / program.matrix.base[own]
        price = program.cost.base[total]
        # With a limit on the dear side, the definition is a budget too, and must stay whole.
        limit = program.upper.base[total] if price > 0 else program.lower.base[total]
        is_huge = (
            in_row & (sizes > _HUGE * sizes[in_row & (sizes > 0)].min()) & is_loss[columns] & (price * factors > 0)
        )
        if np.isinf(limit) and len(entries := np.flatnonzero(is_huge)) and _has_no_floor_of_its_own(program, own):
            prices = program.cost.base[columns[entries]] + price * factors[entries]
            moved = zip([total] * len(entries), columns[entries].tolist(), factors[entries].tolist(), strict=True)
            program = replace(
                program,
                matrix=program.matrix.overwritten(entries, 0.0),
                cost=program.cost.overwritten(columns[entries], prices),
                moved_terms=(*program.moved_terms, *moved),
            )
    return program


def _has_no_floor_of_its_own(program: StageProgram, entry: int) -> bool:
    """Whether the variable is free on its cheap side too, or only kept from 0 in a row whose terms are all costs."""
    total, row = program.matrix_columns[entry], program.matrix_rows[entry]
    way = np.sign(program.cost.base[total])
    floor = program.lower.base[total] if way > 0 else program.upper.base[total]
    others = (program.matrix_rows == row) & (program.matrix_columns != total)
    return bool(
        np.isinf(floor) or (floor == 0 and (way * program.matrix.base[others] / program.matrix.base[entry] <= 0).all())
    )

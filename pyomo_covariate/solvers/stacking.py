"""Several stages as one program."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.core.compiled_model import Coefficients, StageProgram
from pyomo_covariate.solvers.numerics.conditioning import FAR, big_m_entries

_STACKED = "cost", "lower", "upper", "row_lower", "row_upper", "matrix", "quadratic"


def stack(stages: Sequence[StageProgram], data_sizes: Sequence[int]) -> StageProgram:
    """Consecutive stages as one program without their constant costs. Its data is theirs, side by side."""
    stages = [stages[0], *map(_with_whole_switches, stages[1:], stages)]
    columns = _starts([len(stage.column_names) for stage in stages])
    rows, sources = _starts([len(stage.row_names) for stage in stages]), _starts(data_sizes)

    def shifted(name: str, starts: IntArray) -> IntArray:
        return np.concatenate([getattr(stage, name) + start for stage, start in zip(stages, starts, strict=True)])

    program = replace(
        stages[0],
        column_names=tuple(name for stage in stages for name in stage.column_names),
        row_names=tuple(name for stage in stages for name in stage.row_names),
        outgoing=stages[-1].outgoing + columns[-1],
        integer=np.concatenate([stage.integer for stage in stages]),
        is_decision=np.concatenate([stage.is_decision for stage in stages]),
        offset=Coefficients(np.zeros(1)),
        matrix_rows=shifted("matrix_rows", rows),
        matrix_columns=shifted("matrix_columns", columns),
        quadratic_first=shifted("quadratic_first", columns),
        quadratic_second=shifted("quadratic_second", columns),
        **{name: _joined([getattr(stage, name) for stage in stages], sources) for name in _STACKED},  # type: ignore[arg-type]
    )
    incoming = shifted("incoming", columns)[len(stages[0].incoming) :]
    links, given = len(program.row_names) + np.arange(len(incoming)), shifted("outgoing", columns)[: len(incoming)]
    return replace(
        program,
        row_names=program.row_names + ("the link between two stages",) * len(links),
        row_lower=program.row_lower.followed_by(np.zeros(len(links))),
        row_upper=program.row_upper.followed_by(np.zeros(len(links))),
        matrix=program.matrix.followed_by(np.repeat([1.0, -1.0], len(links))),
        matrix_rows=np.concatenate([program.matrix_rows, links, links]),
        matrix_columns=np.concatenate([program.matrix_columns, given, incoming]),
    )


def _with_whole_switches(stage: StageProgram, before: StageProgram) -> StageProgram:
    """Within a plan an incoming binary is a column like any other, and a big-M on a fraction would hold nothing."""
    switches = stage.matrix_columns[big_m_entries(stage, FAR**0.5)]
    for column, source in zip(stage.incoming, before.outgoing, strict=True):
        if column in switches and source not in (*before.lower.where, *before.upper.where):
            stage = stage.with_domain(column, before.lower.base[source], before.upper.base[source], integer=True)
    return stage


def _joined(parts: Sequence[Coefficients], sources: IntArray) -> Coefficients:
    starts = _starts([len(part.base) for part in parts])
    return Coefficients(
        np.concatenate([part.base for part in parts]),
        np.concatenate([part.where + start for part, start in zip(parts, starts, strict=True)]),
        np.concatenate([part.source + start for part, start in zip(parts, sources, strict=True)]),
        np.concatenate([part.factor for part in parts]),
    )


def _starts(sizes: Sequence[int]) -> IntArray:
    return np.cumsum([0, *sizes[:-1]], dtype=np.int64)

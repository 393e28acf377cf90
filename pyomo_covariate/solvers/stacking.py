"""Several stages, or a tree of them, as one program."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import Coefficients, StageProgram

VECTORS = "cost", "lower", "upper", "row_lower", "row_upper", "matrix", "quadratic"


class Level(NamedTuple):
    """The nodes of a tree at one depth. Each is a copy of the stage, with a row of data of its own."""

    stage: StageProgram
    data_size: int
    parents: IntArray  # among the nodes of the level before


def stack(stages: Sequence[StageProgram], data_sizes: Sequence[int], weights: FloatArray | None = None) -> StageProgram:
    """Consecutive stages: a tree with one node at each level. The `weights` are of their costs."""
    whole = stack_tree([Level(*pair, np.zeros(1, np.int64)) for pair in zip(stages, data_sizes, strict=True)])
    if weights is None:
        return whole
    shares = np.repeat(weights, [len(stage.column_names) for stage in stages])
    return replace(whole, cost=whole.cost.times(shares), quadratic=whole.quadratic.times(shares[whole.quadratic_first]))


def stack_tree(levels: Sequence[Level]) -> StageProgram:
    """One program with no constant costs. Its columns and its data go level by level, and node by node.

    A node's rows use its parent's outgoing columns in place of its own incoming ones. Those are left without a
    meaning, unless they have a cost. The outgoing columns of the whole are those of all the last level's nodes.
    """
    widths = [len(level.stage.column_names) for level in levels]
    columns, rows = _firsts(levels, widths), _firsts(levels, [len(level.stage.row_names) for level in levels])
    sources = _firsts(levels, [level.data_size for level in levels])

    def placed(name: str, firsts: Sequence[IntArray]) -> list[IntArray]:
        return [(own[:, None] + getattr(level.stage, name)).ravel() for level, own in zip(levels, firsts, strict=True)]

    def tiled(name: str) -> np.ndarray:
        return np.concatenate([np.tile(getattr(level.stage, name), len(level.parents)) for level in levels])

    incoming, outgoing = placed("incoming", columns), placed("outgoing", columns)
    whole = replace(
        levels[0].stage,
        column_names=tuple(name for level in levels for name in level.stage.column_names * len(level.parents)),
        row_names=tuple(name for level in levels for name in level.stage.row_names * len(level.parents)),
        outgoing=outgoing[-1],
        integer=tiled("integer"),
        is_decision=tiled("is_decision"),
        offset=Coefficients(np.zeros(1)),
        matrix_rows=np.concatenate(placed("matrix_rows", rows)),
        quadratic_first=np.concatenate(placed("quadratic_first", columns)),
        quadratic_second=np.concatenate(placed("quadratic_second", columns)),
        **{name: _joined(levels, name, sources) for name in VECTORS},  # type: ignore[arg-type]
    )
    stands_for = np.arange(len(whole.column_names))
    for level, own, before in zip(levels[1:], incoming[1:], outgoing, strict=False):
        stands_for[own] = before.reshape(-1, len(level.stage.incoming) or 1)[level.parents].ravel() if len(own) else own
    whole = replace(whole, matrix_columns=stands_for[np.concatenate(placed("matrix_columns", columns))])
    has_cost = whole.cost.base != 0
    has_cost[np.concatenate([whole.cost.where, whole.quadratic_first, whole.quadratic_second])] = True
    linked = np.flatnonzero(has_cost & (stands_for != np.arange(len(stands_for))))
    return with_equal_columns(whole, linked, stands_for[linked], "the link between two stages")


def with_equal_columns(program: StageProgram, some: IntArray, others: IntArray, name: str) -> StageProgram:
    rows = len(program.row_names) + np.arange(len(some))
    return replace(
        program,
        row_names=program.row_names + (name,) * len(rows),
        row_lower=program.row_lower.followed_by(np.zeros(len(rows))),
        row_upper=program.row_upper.followed_by(np.zeros(len(rows))),
        matrix=program.matrix.followed_by(np.repeat([1.0, -1.0], len(rows))),
        matrix_rows=np.concatenate([program.matrix_rows, rows, rows]),
        matrix_columns=np.concatenate([program.matrix_columns, some, others]),
    )


def _joined(levels: Sequence[Level], name: str, sources: Sequence[IntArray]) -> Coefficients:
    parts: list[Coefficients] = [getattr(level.stage, name) for level in levels]
    copies = [
        (
            np.tile(part.base, len(own)),
            own[:, None] + part.where,
            data[:, None] + part.source,
            np.tile(part.factor, len(own)),
        )
        for part, own, data in zip(parts, _firsts(levels, [len(part.base) for part in parts]), sources, strict=True)
    ]
    return Coefficients(*(np.concatenate([table.ravel() for table in tables]) for tables in zip(*copies, strict=True)))


def _firsts(levels: Sequence[Level], sizes: Sequence[int]) -> list[IntArray]:
    """Where each node's part begins, by level."""
    firsts, start = [], 0
    for level, size in zip(levels, sizes, strict=True):
        firsts.append(start + size * np.arange(len(level.parents)))
        start += size * len(level.parents)
    return firsts

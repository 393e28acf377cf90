"""A partitioned cost-to-go as plain data: for the nodes that a caller names, in the user's units, and in a MIP."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import block_diag, bmat, coo_array

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.core.partition import Cell, CellCuts
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.sddp.cuts.benders import summed
from pyomo_covariate.sddp.partitioned.envelopes import thinned
from pyomo_covariate.sddp.partitioned.local_cuts import CutIndex, LocalCuts
from pyomo_covariate.sddp.rule import CutRule
from pyomo_covariate.solvers.branching.cost_to_go import PartitionedCostToGo

_LEAF_STATES, _OTHER_STATES = 48, 8  # of a cell, at which the children's cuts are summed
_OPEN_WIDTHS = 10.0  # of the range of the edges; so far beyond it, an open cell ends in a MIP


def cell_cuts(
    rule: CutRule, t: int, transitions: Transitions | None, states: FloatArray | None = None
) -> CellCuts | None:
    """What follows stage `t` for each node of the transitions, with its forecasts put in. None if that is convex.

    The children's cuts are summed at their trial states, and at the given `states` of the user's.
    """
    approximation, cost_to_go = rule.approximation, rule.stages[t].cost_to_go
    if not isinstance(cost_to_go, PartitionedCostToGo):
        return None
    count, own, units = (
        1 if transitions is None else len(transitions.row_of),
        len(approximation.problem.program.initial),
        approximation.units,
    )
    links = approximation.nodes(t, np.zeros((count, 0)), np.zeros((count, 0)), transitions).links
    hidden = approximation.to_working(np.zeros((count, own)), transitions.forecasts if transitions else None)[:, own:]
    given = np.zeros((0, own)) if states is None else states / units.states[:own]
    return summed_cells(cost_to_go, links, hidden, given, units.states[:own], units.cost)


def summed_cells(
    cost_to_go: PartitionedCostToGo,
    links: PackedTransitions,
    hidden: FloatArray,
    given: FloatArray,
    state_units: FloatArray,
    cost_unit: float,
) -> CellCuts:
    """Each node has a row of `hidden`, which holds the last working states. The cuts are on the others."""
    partition, count, own, tables = cost_to_go.partition, len(hidden), len(state_units), list[Any]()
    for cuts, unit in zip(_for_nodes(cost_to_go, links, hidden, given), (cost_unit, 1.0), strict=True):
        intercepts = cuts.intercepts + (cuts.slopes[:, own:] * hidden[cuts.samples]).sum(axis=1)
        rows = np.column_stack([intercepts, cuts.slopes[:, :own] / state_units]) * unit
        rows = np.unique(np.column_stack([cuts.cells * count + cuts.samples, rows]), axis=0)
        tables += [rows[:, 1:], rows[:, 0].astype(np.int64)]
    offsets = hidden @ partition.directions[:, own:].T + cost_to_go.offsets_of(links, np.arange(count))
    return CellCuts(replace(partition, directions=partition.directions[:, :own] / state_units), offsets, *tables)


def _for_nodes(
    cost_to_go: PartitionedCostToGo, links: PackedTransitions, hidden: FloatArray, given: FloatArray
) -> tuple[LocalCuts, LocalCuts]:
    """Optimality and feasibility cuts, with nodes as their samples. The floor is among the former."""
    by_cell, samples, partition = cost_to_go.by_cell, cost_to_go.samples, cost_to_go.partition
    cuts, limits = LocalCuts.of_pool(by_cell.optimality, samples), LocalCuts.of_pool(by_cell.feasibility, samples)
    index, optimality, feasibility = CutIndex(cuts, samples), [], []
    for node, forecasts in enumerate(hidden):
        children, weights = links.children(node)
        own = cuts.only(np.isin(cuts.samples, children))
        if samples > 1:
            own = own.only(thinned(own.cells, np.where(partition.halves[own.cells] < 0, _LEAF_STATES, _OTHER_STATES)))
            cells = np.append(own.cells, partition.leaves.repeat(len(given)))
            states = np.vstack([own.trials[:, : given.shape[1]], np.tile(given, (len(partition.leaves), 1))])
            states = np.hstack([states, np.tile(forecasts, (len(states), 1))])
            width = len(children)
            values, rows = index.highest(
                cells.repeat(width), np.tile(children, len(cells)), states.repeat(width, axis=0)
            )
            floor = by_cell.optimality.cuts.floor
            sums = summed(
                cost_to_go.risk,
                children,
                weights,
                (np.maximum(values, floor), cuts.slopes[rows] * (values > floor)[:, None]),
            )
            own = LocalCuts(cells, cells, sums.values - (sums.slopes * states).sum(axis=1), sums.slopes, states)
            # A cell's cuts must stay under those of its halves.
            own = own.only(np.isfinite(own.intercepts)).handed_down(partition)
        flat = np.zeros((len(partition) * (by_cell.floor > -np.inf), cuts.slopes.shape[1]))
        everywhere = np.arange(len(flat))
        own = own.joined(LocalCuts(everywhere, everywhere, np.full(len(flat), by_cell.floor), flat, flat))
        optimality.append(own._replace(samples=np.full(own.size, node)))
        own = limits.only(np.isin(limits.samples, children))
        feasibility.append(own._replace(samples=np.full(own.size, node)))
    return LocalCuts.joined(*optimality), LocalCuts.joined(*feasibility)


def with_choice_of_cell(
    program: StageProgram, states: IntArray, cells: Sequence[Cell], price: float = 1.0
) -> tuple[StageProgram, IntArray]:
    """A MIP in which the `states` columns lie in one of the cells; and the columns whose sum is their cost-to-go.

    That sum costs `price`. Each cell has a binary, a cost, and a copy of the states that is 0 unless it is chosen.
    """
    count, width, blocks, ends = len(states), len(states) + 2, [], []
    bounds = [
        end.overwritten(end.where, way * np.inf).base[states] for end, way in ((program.lower, -1), (program.upper, 1))
    ]
    edges = np.array([[cell.lower, cell.upper] for cell in cells]).reshape(2 * len(cells), -1)
    low, high = (extreme(edges, axis=0, where=np.isfinite(edges), initial=0.0) for extreme in (np.min, np.max))
    is_split, margin = np.isfinite(edges).any(axis=0), _OPEN_WIDTHS * np.maximum(high - low, 1.0)
    for cell in cells:
        sums = np.vstack([cell.directions, np.eye(count)])
        lower = np.append(np.where(is_split, np.maximum(cell.lower, low - margin), -np.inf), bounds[0])
        upper = np.append(np.where(is_split, np.minimum(cell.upper, high + margin), np.inf), bounds[1])
        limits = np.vstack([np.column_stack([lower, -sums]), np.column_stack([-upper, sums]), cell.feasibility])
        rows = np.vstack([limits[np.isfinite(limits[:, 0])], cell.optimality])
        blocks.append(np.column_stack([rows, -1.0 * (np.arange(len(rows)) >= len(rows) - len(cell.optimality))]))
        ends.append(np.full(len(rows), -np.inf))
    first = len(program.column_names)
    names = ["cell", *(f"cell_state[{i}]" for i in range(count)), "cell_cost_to_go"]
    for k, cell in enumerate(cells):
        is_open = len(cell.optimality) > 0
        program = program.with_columns([f"{names[0]}[{k}]"], 0.0, float(is_open), integer=True)
        program = program.with_columns([f"{name}[{k}]" for name in names[1:-1]], -np.inf, np.inf)
        program = program.with_columns([f"{names[-1]}[{k}]"], -np.inf if is_open else 0.0, np.inf, cost=price)
    own = coo_array((-np.ones(count), (1 + np.arange(count), states)), shape=(count + 1, first))
    shared = coo_array(np.tile(np.eye(count + 1, width), len(cells)))
    matrix = bmat([[own, shared], [None, block_diag(blocks)]], format="csr")
    matrix.eliminate_zeros()
    matrix, totals = matrix.tocoo(), np.eye(count + 1)[0]
    return replace(
        program,
        row_names=(*program.row_names, *(f"cell_row[{i}]" for i in range(matrix.shape[0]))),
        row_lower=program.row_lower.followed_by(np.concatenate([totals, *ends])),
        row_upper=program.row_upper.followed_by(np.append(totals, np.zeros(matrix.shape[0] - len(totals)))),
        matrix=program.matrix.followed_by(matrix.data),
        matrix_rows=np.append(program.matrix_rows, len(program.row_names) + matrix.row),
        matrix_columns=np.append(program.matrix_columns, matrix.col),
    ), first + width * np.arange(1, len(cells) + 1) - 1

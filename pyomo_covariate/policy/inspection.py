"""A policy's insides in the user's names, sign and units: its cuts as a table, and one stage as a Pyomo model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.core as pyo

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.core.partition import Cell
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.cuts.reweighting import MEAN
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.errors import ModelError
from pyomo_covariate.policy.records import add_labels
from pyomo_covariate.sddp.approximation import Approximation, CutTable
from pyomo_covariate.sddp.last_stage import with_cells
from pyomo_covariate.sddp.partitioned.export import summed_cells, with_choice_of_cell
from pyomo_covariate.sddp.partitioned.local_cuts import LocalCuts
from pyomo_covariate.sddp.rule import CutRule
from pyomo_covariate.solvers.base import OPTIMAL, Batch
from pyomo_covariate.solvers.branching.cost_to_go import PartitionedCostToGo

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROUNDS = 1000


def cut_frame(rule: CutRule, stages: Iterable[int]) -> pd.DataFrame:
    import pandas as pd

    approximation = rule.approximation
    program, names, frames = approximation.problem.program, _state_names(approximation), []
    for t in stages:
        cost_to_go = rule.stages[t].cost_to_go
        for kind, table, cells in _tables_with_cells(approximation, t, cost_to_go):
            sign = 1.0 if kind == "feasibility" else program.sign
            samples = [None] * len(table.samples) if cost_to_go.samples == 1 or kind == "bound" else table.samples
            columns = {"stage": t, "kind": kind, "sample": pd.array(samples, "Int64")}
            columns["intercept"] = sign * table.intercepts + 0.0
            columns |= {f"slope({name})": sign * own + 0.0 for name, own in zip(names, table.slopes.T, strict=True)}
            columns |= {f"trial({name})": own + 0.0 for name, own in zip(names, table.trial_states.T, strict=True)}
            frames.append(pd.DataFrame(columns | cells))
    frame = pd.concat([own for own in frames if len(own)] or frames, ignore_index=True)
    add_labels(frame, "stage_name", program.stage_names, by="stage")
    return frame


def stage_as_model(rule: CutRule, t: int, batch: Batch) -> pyo.ConcreteModel:
    """For the one task of the batch."""
    approximation = rule.approximation
    stage, sign = approximation.binarization.program.stages[t], approximation.problem.program.sign
    if stage.nonlinear:
        raise ModelError(f"{stage.label}: the policy keeps no copy of {stage.nonlinear[0]!r}, which is not linear")
    model, totals = pyo.ConcreteModel(name=stage.label), None
    if rule.stages[t].is_partitioned:
        stage, totals = with_choice_of_cell(stage, stage.outgoing, _summed_cells(rule, t, batch), price=0.0)
    columns, cost = _add_stage(model, stage, batch.nodes.data[0])
    for column, value in zip(stage.incoming, batch.states[0] * approximation.units.states, strict=True):
        columns[column].fix(float(value))
    total = _add(model, "cost_to_go", pyo.Var())
    if totals is None:
        _add_cuts(model, approximation, t, batch, total, [columns[column] for column in stage.outgoing])
    else:
        _add(model, "cost_of_cell", pyo.Constraint(expr=sign * total == sum(columns[column] for column in totals)))
    sense = pyo.minimize if sign > 0 else pyo.maximize
    _add(model, "objective", pyo.Objective(expr=sign * cost + rule.adjustment.multiplier * total, sense=sense))
    return model


def _add_cuts(
    model: pyo.ConcreteModel, approximation: Approximation, t: int, batch: Batch, total: Any, outgoing: list[Any]
) -> None:
    sign, tables = approximation.problem.program.sign, _tables(approximation, t)
    samples, weights = batch.nodes.links.children(0)
    limits = _of_samples(tables["feasibility"], samples)
    if approximation.stages[t].cost_to_go.risk.kind != MEAN:
        tables["optimality"], samples, weights = (
            _summed_cuts(approximation, t, batch),
            np.zeros(1, np.int64),
            np.ones(1),
        )
    cuts = _of_samples(tables["optimality"], samples)

    def line(table: CutTable, i: int) -> Any:
        return float(table.intercepts[i]) + _dot(table.slopes[i], outgoing)

    each = _add(model, "sample_cost_to_go", pyo.Var(samples.tolist()))
    _add(model, "weighted_sum", pyo.Constraint(expr=sign * (total - _dot(weights, list(each.values()))) >= 0))
    for bound in tables["bound"].intercepts.tolist():
        (total.setlb if sign > 0 else total.setub)(sign * bound)
    optimality, feasibility = (
        _add(model, f"{kind}_cuts", pyo.ConstraintList()) for kind in ("optimality", "feasibility")
    )
    for i, sample in enumerate(cuts.samples.tolist()):
        optimality.add(each[sample] >= line(cuts, i) if sign > 0 else each[sample] <= -line(cuts, i))
    for i in np.flatnonzero(limits.slopes.any(axis=1)).tolist():
        feasibility.add(line(limits, i) <= 0)


def _add_stage(model: pyo.ConcreteModel, stage: StageProgram, data: FloatArray) -> tuple[list[Any], Any]:
    """The variables, and the cost to minimise."""
    ends = zip(stage.lower.at(data).tolist(), stage.upper.at(data).tolist(), strict=True)
    columns = [
        _add(model, name, pyo.Var(bounds=bounds, domain=pyo.Integers if is_integer else pyo.Reals))
        for name, bounds, is_integer in zip(stage.column_names, ends, stage.integer, strict=True)
    ]
    bodies: list[Any] = [0.0] * len(stage.row_names)
    for row, column, factor in zip(
        stage.matrix_rows, stage.matrix_columns, stage.matrix.at(data).tolist(), strict=True
    ):
        if factor:
            bodies[row] += factor * columns[column]
    ends = zip(stage.row_lower.at(data).tolist(), stage.row_upper.at(data).tolist(), strict=True)
    for name, body, (lower, upper) in zip(stage.row_names, bodies, ends, strict=True):
        if not isinstance(body, float) and (lower > -np.inf or upper < np.inf):
            _add(model, name, pyo.Constraint(expr=body == lower if lower == upper else (lower, body, upper)))
    products = [columns[i] * columns[j] for i, j in zip(stage.quadratic_first, stage.quadratic_second, strict=True)]
    cost = float(stage.offset.at(data)[0]) + _dot(stage.cost.at(data), columns)
    return columns, cost + _dot(stage.quadratic.at(data), products)


def _tables(approximation: Approximation, t: int) -> dict[str, CutTable]:
    """As a minimisation. What is known without a cut is listed as a flat one."""
    cost_to_go, (optimality, feasibility) = approximation.stages[t].cost_to_go, approximation.export_cuts(t)
    if approximation.order.is_last(t):  # an end value keeps no trial states
        optimality, feasibility = (
            own._replace(trial_states=own.trial_states * np.nan) for own in (optimality, feasibility)
        )
    optimality = _joined(optimality, _flat_cuts(approximation, cost_to_go.samples, cost_to_go.optimality.cuts.floor))
    return {
        "optimality": optimality,
        "feasibility": feasibility,
        "bound": _flat_cuts(approximation, 1, cost_to_go.bound),
    }


def _tables_with_cells(
    approximation: Approximation, t: int, cost_to_go: CostToGo
) -> Iterator[tuple[str, CutTable, dict[str, Any]]]:
    """With the columns that tell each cut's cell, if the states are split."""
    if not isinstance(cost_to_go, PartitionedCostToGo):
        yield from ((kind, table, {}) for kind, table in _tables(approximation, t).items())
        return
    units, partition, by_cell = approximation.units, cost_to_go.partition, cost_to_go.by_cell
    directions = partition.directions / units.states
    sizes = np.abs(directions).max(axis=1).clip(min=~directions.any(axis=1))
    names = [_name_sum(own, _state_names(approximation)) for own in directions / sizes[:, None]]
    for kind, pool, unit in ("optimality", by_cell.optimality, units.cost), ("feasibility", by_cell.feasibility, 1.0):
        cuts = LocalCuts.of_pool(pool, cost_to_go.samples)
        cuts = cuts.only(partition.halves[cuts.cells] < 0)
        columns: dict[str, Any] = {"cell": cuts.cells}
        offsets = 0.0 if cost_to_go.offsets is None else cost_to_go.offsets[cuts.samples]
        for end, edges in ("lower", partition.lower), ("upper", partition.upper):
            places = (edges[cuts.cells] - offsets) / sizes
            columns |= {f"{end}({name})": own for name, own in zip(names, places.T, strict=True)}
        slopes = cuts.slopes * unit / units.states
        yield kind, CutTable(cuts.samples, cuts.intercepts * unit, slopes, cuts.trials * units.states), columns
    yield "optimality", _flat_cuts(approximation, cost_to_go.samples, by_cell.optimality.cuts.floor), {}
    yield "bound", _flat_cuts(approximation, 1, by_cell.bound), {}


def _name_sum(factors: FloatArray, names: Sequence[str]) -> str:
    terms = [f"{factor:.6g} {name}".removeprefix("1 ") for factor, name in zip(factors, names, strict=True) if factor]
    return " + ".join(terms).replace("+ -", "- ")


def _summed_cells(rule: CutRule, t: int, batch: Batch) -> list[Cell]:
    """On the working states. The sums are at the children's trial states, and by Kelley's method round the optimum."""
    stage, units, links = rule.stages[t], rule.approximation.units, batch.nodes.links
    cost_to_go, states = stage.cost_to_go, np.zeros((0, len(units.states)))
    assert isinstance(cost_to_go, PartitionedCostToGo)
    alone = replace(batch, nodes=replace(batch.nodes, links=PackedTransitions.to_one(1)))
    for _ in range(_MOST_ROUNDS):
        cells = summed_cells(cost_to_go, links, np.zeros((1, 0)), states, units.states, units.cost)
        convex = CostToGo.empty(1, len(units.states), cost_to_go.floor)
        found = stage.afresh(with_cells(convex, cells, 0 * units.states, np.diag(units.states), units.cost)).solve(
            alone
        )
        value = cost_to_go.cuts_at(links, 0, found.outgoing[0])[0] if found.status[0] == OPTIMAL else np.nan
        if not value > found.cost_to_go[0] + 1e-8 * (1 + abs(value)):
            break
        states = np.vstack([states, found.outgoing])
    return cells.cells()


def _summed_cuts(approximation: Approximation, t: int, batch: Batch) -> CutTable:
    """Cuts on the risk-adjusted sum, at the children's trial states, and by Kelley's method round the optimum."""
    stage, links, units = approximation.stages[t], batch.nodes.links, approximation.units
    owners, _, _, trials = stage.cost_to_go.optimality.export()
    states = np.unique(trials[np.isin(owners, links.children(0)[0])], axis=0)
    summed = CostToGo.empty(
        1, len(units.states), stage.cost_to_go.floor, limit=len(states) + _MOST_ROUNDS, selective=False
    )
    master, first = stage.afresh(summed), np.zeros(1, np.int64)
    alone = replace(batch, nodes=replace(batch.nodes, links=PackedTransitions.to_one(1)))
    is_optimum = False
    for _ in range(_MOST_ROUNDS):
        added = 0
        for state in states:
            value, cut, violation, limit = stage.cost_to_go.cuts_at(links, 0, state)
            added += summed.optimality.add(first, state[None], np.array([value]), cut[None, 1:])
            added += summed.feasibility.add(first, state[None], np.array([violation]), limit[None, 1:])
        if not added and is_optimum:
            break
        states, is_optimum = master.solve(alone).outgoing, True
    samples, intercepts, slopes, trials = summed.optimality.export()
    cuts = CutTable(samples, intercepts * units.cost, slopes * units.cost / units.states, trials * units.states)
    return _joined(cuts, _flat_cuts(approximation, 1, stage.cost_to_go.floor))


def _flat_cuts(approximation: Approximation, count: int, value: float) -> CutTable:
    count, states = count * (value > -np.inf), len(approximation.initial)
    intercepts = np.full(count, value * approximation.units.cost)
    return CutTable(np.arange(count), intercepts, np.zeros((count, states)), np.full((count, states), np.nan))


def _joined(first: CutTable, second: CutTable) -> CutTable:
    return CutTable._make(map(np.concatenate, zip(first, second, strict=True)))


def _of_samples(table: CutTable, samples: np.ndarray) -> CutTable:
    return CutTable._make(column[np.isin(table.samples, samples)] for column in table)


def _state_names(approximation: Approximation) -> list[str]:
    """The bits of a binarized state have its name, so they are numbered."""
    names = list(approximation.binarization.program.state_names)
    return [name if names.count(name) == 1 else f"{name}, bit {names[:i].count(name)}" for i, name in enumerate(names)]


def _dot(factors: FloatArray, terms: Sequence[Any]) -> Any:
    return pyo.quicksum(factor * term for factor, term in zip(factors.tolist(), terms, strict=True) if factor)


def _add(model: pyo.ConcreteModel, name: str, component: Any) -> Any:
    while hasattr(model, name):
        name += "_"
    model.add_component(name, component)
    return component

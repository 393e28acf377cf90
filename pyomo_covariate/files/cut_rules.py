"""An SDDP rule as JSON and plain arrays. The names here are part of the file format: add to them, but change none."""

from __future__ import annotations

from dataclasses import asdict, fields
from typing import Any

import numpy as np

from pyomo_covariate.checks import require
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.errors import warn
from pyomo_covariate.files.cells import dump_cells, load_cells
from pyomo_covariate.files.container import Arrays
from pyomo_covariate.files.fields import dump_number, dump_risk, entry, load_array, load_finite, load_number, load_risk
from pyomo_covariate.sddp.adjustment import Adjustment
from pyomo_covariate.sddp.approximation import Approximation, CutTable, Formulation
from pyomo_covariate.sddp.last_stage import with_cells
from pyomo_covariate.sddp.lower_bounds import cost_floors, incoming_boxes
from pyomo_covariate.sddp.rule import CutRule
from pyomo_covariate.sddp.warm_start import grids_of
from pyomo_covariate.solvers.branching.cost_to_go import PartitionedCostToGo
from pyomo_covariate.solvers.numerics.scaling import EVERY_PRICE, Thresholds
from pyomo_covariate.solvers.outside import OutsideSolver
from pyomo_covariate.solvers.stage import StageModel

_POOLS = ("optimality", "feasibility")


def dump_rule(rule: CutRule) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    approximation, formulation = rule.approximation, rule.approximation.formulation
    meta: dict[str, Any] = {
        "solver": formulation.solver,
        "bound": dump_number(formulation.bound),
        "emphasis": rule.adjustment.multiplier,
        "trust": asdict(formulation.thresholds),
        "risk": dump_risk(formulation.risk),
        "binarize": [{"name": name, "precision": float(value)} for name, value in formulation.binarize.items()],
        "grids": {name: grid._asdict() for name, grid in grids_of(approximation).items()},
        "aggregated": [bool(flag) for flag in approximation.is_single_cut],
    }
    arrays: dict[str, np.ndarray] = {}
    if rule.adjustment.tie_break is not None:
        arrays["leaning"] = rule.adjustment.tie_break * approximation.units.cost / approximation.units.states
    if approximation.order.repeats:  # finding them again would take a solve for each sample
        meta["floors"] = [
            dump_number(stage.cost_to_go.bound * approximation.units.cost) for stage in approximation.stages
        ]
    for t in approximation.order.leading:
        for pool, table in zip(_POOLS, approximation.export_cuts(t), strict=True):
            if len(table.samples):
                arrays[f"{t}/{pool}/samples"] = table.samples.astype(np.int64)
                arrays[f"{t}/{pool}/intercepts"] = table.intercepts
                arrays[f"{t}/{pool}/slopes"] = table.slopes
                arrays[f"{t}/{pool}/trial_states"] = table.trial_states
    if rule.stages is not approximation.stages:
        meta["cell_floors"] = []
        for t in approximation.order.leading:
            cost_to_go, units = rule.stages[t].cost_to_go, approximation.units
            assert isinstance(cost_to_go, PartitionedCostToGo)
            meta["cell_floors"].append(dump_number(cost_to_go.by_cell.bound * units.cost))
            arrays |= dump_cells(f"{t}/cells", cost_to_go.export(units.states, units.cost))
            arrays[f"{t}/cells/trial_states"] = cost_to_go.by_cell.optimality.export()[3] * units.states
    return meta, arrays


def solver_named(meta: Any) -> str | None:
    return None if meta.get("solver") is None else entry(meta, "solver", str)


def load_rule(problem: Problem, meta: Any, arrays: Arrays, outside: OutsideSolver | None) -> CutRule:
    """Compiled code checks no index, so every one is checked here."""
    approximation = Approximation(problem, _load_formulation(meta, len(problem.order.leading)), outside)
    require(entry(meta, "aggregated", list) == approximation.is_single_cut, "the cuts do not fit the weights")
    grids, saved = grids_of(approximation), entry(meta, "grids", dict)
    require(grids.keys() == saved.keys(), "the cuts are for other binarized states")
    for name, grid in grids.items():
        numbers = [load_finite(saved[name], field) for field in grid._fields]
        require(np.allclose(numbers, grid, rtol=1e-9, atol=0), f"the cuts are for another grid of {name!r}")
    width = len(approximation.initial)
    optimality, feasibility = (
        [
            _load_table(arrays, f"{t}/{pool}", approximation.stages[t].cost_to_go.samples, width)
            for t in problem.order.leading
        ]
        for pool in _POOLS
    )
    if "trust" not in meta:
        optimality = _with_old_floors(approximation, optimality)
    for t in problem.order.leading:
        approximation.restore_cuts(t, optimality[t], feasibility[t])
    if problem.order.repeats:
        floors = [load_number({"floor": floor}, "floor") for floor in entry(meta, "floors", list)]
        require(len(floors) == len(approximation.stages), "the floors do not fit the stages")
        for stage, floor in zip(approximation.stages, floors, strict=True):
            require(floor is not None and floor < np.inf, "a floor is out of range")
            stage.cost_to_go.bound = (floor or 0.0) / approximation.units.cost
    tie_break, multiplier, units = None, load_finite(meta, "emphasis"), approximation.units
    if "leaning" in arrays:
        tie_break = load_array(arrays, "leaning", float, (width,)) * units.states / units.cost
    require(1 <= multiplier <= 1e3, "the multiplier of the cost-to-go is out of range")
    return CutRule(approximation, Adjustment(multiplier, tie_break), _load_partitioned(approximation, meta, arrays))


def _load_partitioned(approximation: Approximation, meta: Any, arrays: Arrays) -> list[StageModel] | None:
    if "cell_floors" not in meta:
        require(not any("/cells/" in name for name in arrays), "the cells have no floors")
        return None
    stages, units, leading = list(approximation.stages), approximation.units, approximation.order.leading
    floors = [load_number({"floor": floor}, "floor") for floor in entry(meta, "cell_floors", list)]
    require(len(floors) == len(leading), "the cells do not fit the stages")
    for t, floor in zip(leading, floors, strict=True):
        convex = stages[t].cost_to_go
        cells = load_cells(arrays, f"{t}/cells", len(units.states), convex.samples)
        require(cells is not None and floor is not None and floor < np.inf, f"stage {t} lacks its cells")
        assert cells is not None and floor is not None
        key, shape = f"{t}/cells/trial_states", (len(cells.optimality), len(units.states))
        trials = load_array(arrays, key, float, shape) / units.states if key in arrays else None
        cost_to_go = with_cells(convex, cells, 0 * units.states, np.diag(units.states), units.cost, trials)
        cost_to_go.by_cell.bound = floor / units.cost
        stages[t] = stages[t].afresh(cost_to_go)
    return stages


def _load_formulation(meta: Any, horizon: int) -> Formulation:
    binarize = {entry(item, "name", str): load_finite(item, "precision") for item in entry(meta, "binarize", list)}
    bound = None if load_number(meta, "bound") is None else load_finite(meta, "bound")
    return Formulation(load_risk(meta, horizon), binarize, bound, solver_named(meta), _load_thresholds(meta))


def _load_thresholds(meta: Any) -> Thresholds:
    if "trust" not in meta:  # its cuts are for the limits and the penalties as written
        return Thresholds(EVERY_PRICE.prices, EVERY_PRICE.prices)
    bits = {field.name: entry(meta["trust"], field.name, int) for field in fields(Thresholds)}
    require(all(0 <= value <= EVERY_PRICE.prices for value in bits.values()), "a threshold is out of range")
    return Thresholds(**bits)


def _with_old_floors(approximation: Approximation, tables: list[CutTable]) -> list[CutTable]:
    """Version 1 took floors from the bounds in the data, and stored no cut that was only as high. They become cuts."""
    problem, units = approximation.problem, approximation.units
    programs = [stage.program for stage in approximation.stages]
    boxes = incoming_boxes(programs, approximation.data, problem.order, approximation.initial, from_data=True)
    floors = cost_floors(programs, approximation.data, problem, boxes)
    raised = [t for t in problem.order.leading if floors[t] > approximation.stages[t].cost_to_go.optimality.cuts.floor]
    for t in raised:
        cost_to_go = approximation.stages[t].cost_to_go
        flat = np.zeros((cost_to_go.samples, len(units.states)))
        added = np.arange(cost_to_go.samples), np.full(cost_to_go.samples, floors[t] * units.cost), flat, flat
        tables[t] = CutTable._make(map(np.concatenate, zip(tables[t], added, strict=True)))
    if raised:
        warn(
            f"{programs[raised[-1]].label}: a State has an uncertain bound, and the release that saved this policy "
            "took the bounds in its training data for all there are. It may decide poorly beyond them; train it again"
        )
    return tables


def _load_table(arrays: Arrays, key: str, n_samples: int, width: int) -> CutTable:
    if not any(f"{key}/{name}" in arrays for name in ("samples", "intercepts", "slopes", "trial_states")):
        return CutTable(np.zeros(0, np.int64), np.zeros(0), np.zeros((0, width)), np.zeros((0, width)))
    samples = load_array(arrays, f"{key}/samples", np.int64, (None,))
    require(((samples >= 0) & (samples < n_samples)).all(), f"a cut in {key!r} belongs to no sample")
    return CutTable(
        samples,
        load_array(arrays, f"{key}/intercepts", float, (len(samples),)),
        load_array(arrays, f"{key}/slopes", float, (len(samples), width)),
        load_array(arrays, f"{key}/trial_states", float, (len(samples), width)),
    )

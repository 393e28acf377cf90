"""Files of version 1, whose fingerprint knows a formula only by its values at eight points, and so can miss a change.

Any change to how that fingerprint is computed makes those files unreadable.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.cuts.reweighting import adjusted
from pyomo_covariate.modeling.compile.algebra import StageAlgebra
from pyomo_covariate.modeling.compile.checked import CheckedModel
from pyomo_covariate.modeling.compile.fingerprint import StageWriter
from pyomo_covariate.modeling.compile.formulas import run, steps_behind
from pyomo_covariate.sddp.approximation import Approximation, CutTable
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.solvers.base import OPTIMAL

_PROBE_SCALES = np.array([0.01, 0.5, 3.0, 40.0, 1e3, 1e6, -0.5, -40.0])
_COMPARISONS = ("<", "<=", "==", "!=")
_ARITHMETIC = {"number", "uncertain", "column", "add", "multiply", "divide"}
_TOLERANCE = 1e-5  # relative, and well above that of any solver
_TESTS_PER_SAMPLE = 4


def probed_fingerprint(checked: CheckedModel, t: int) -> str:
    """Of the model as it stands, with whatever defaults Pyomo has built into it."""
    is_mended = checked.written is not checked.layout
    stage = StageAlgebra(checked.written.stages[t]) if is_mended else checked.stages[t].algebra
    return _ProbeWriter(stage).digest(checked, t)


def can_hide_change(checked: CheckedModel, t: int) -> bool:
    """Whether another stage could have the same probes: they may all miss a branch, or a function's range."""
    stage = checked.stages[t].algebra
    steps = steps_behind(stage.expander.tape.steps, stage.owners)
    return checked.written is not checked.layout or any(operation not in _ARITHMETIC for operation, _ in steps.values())


@lru_cache(maxsize=4096)
def _probes(name: str) -> FloatArray:
    """Fixed values for a named quantity, from 1 to 2 times each scale."""
    digest = hashlib.sha256(name.encode()).digest()
    return _PROBE_SCALES * (1 + np.frombuffer(digest, ">u4") / 2.0**32)


def _probed(values: FloatArray) -> str:
    # Fewer digits than plain numbers get, because exp and log differ in their last bits between machines.
    return ",".join(f"{value + 0.0:.9g}" for value in values.tolist())


class _ProbeWriter(StageWriter):
    def __init__(self, stage: StageAlgebra) -> None:
        super().__init__(stage)
        self._values = run(self._steps, lambda kind, at: _probes(self._leaf_name(kind, at)))

    def _formula(self, step: int, factor: float) -> str:
        with np.errstate(all="ignore"):
            return _probed(self._values[step] * factor)

    def _remarks(self) -> Iterable[str]:
        """The margin of each comparison: the probes alone would not tell `y >= 50` from `y >= 51`."""
        with np.errstate(all="ignore"):
            return {
                _probed(np.abs(self._values[operands[0]] - self._values[operands[1]]))
                for operation, operands in self._steps.values()
                if operation in _COMPARISONS
            }


def fits_last_stage(approximation: Approximation) -> bool:
    """Whether the cuts on the last stage meet its cost at their trial states, or stay under it if it is no LP.

    No earlier stage has such a test: its cuts rest on later ones, which have since been added to and pruned.
    """
    t = approximation.problem.horizon - 1
    table = approximation.export_cuts(t)[0]
    rank = np.arange(len(table.samples)) - np.searchsorted(table.samples, table.samples)  # among its sample's cuts
    table = CutTable._make(column[rank < _TESTS_PER_SAMPLE] for column in table)
    if not len(table.samples):
        return True
    units = approximation.units
    terms = np.column_stack([table.intercepts, table.slopes * table.trial_states]) / units.cost
    costs = _costs(Graph(approximation, None, Workers()), t, table.samples, table.trial_states / units.states)
    excess = (terms.sum(axis=1) - costs) / (1 + np.abs(terms).sum(axis=1))
    last = approximation.stages[t + 1].program
    is_tight = not (last.integer.any() or len(last.quadratic.base) or last.nonlinear)
    return not ((np.abs(excess) if is_tight else excess) > _TOLERANCE).any()


def _costs(graph: Graph, t: int, samples: IntArray, states: FloatArray) -> FloatArray:
    """What each cut of stage `t` bounds, at its state. It is NaN where a child has no optimum."""

    def solved(children: IntArray, states: FloatArray) -> FloatArray:
        batch = graph.batch(t + 1, children.astype(np.int64), np.ascontiguousarray(states), warm=False)
        solutions = graph.solve_on(graph.approximation.stages[t + 1], batch)
        return np.where(solutions.status == OPTIMAL, solutions.cost, np.nan)

    if not graph.approximation.is_single_cut[t]:
        return solved(samples, states)
    children, weights = graph.links[t].children(0)
    costs = np.full(len(states), np.nan)
    for i, state in enumerate(states):
        if np.isfinite(own := solved(children, np.tile(state, (len(children), 1)))).all():
            shares, penalty = adjusted(graph.approximation.risk[t], children, weights, own)
            costs[i] = shares @ own - penalty
    return costs

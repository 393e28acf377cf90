"""The outer approximation that training refines and a policy then uses: each stage, scaled, with its cuts."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.cuts.reweighting import MEAN, compile_risk
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.risk import RiskMeasure
from pyomo_covariate.sddp.binarizing import Binarization
from pyomo_covariate.sddp.forecast_states import ForecastStates
from pyomo_covariate.sddp.last_stage import end_cost_to_go, end_weights
from pyomo_covariate.sddp.lower_bounds import cost_floors, incoming_boxes
from pyomo_covariate.sddp.tuning import Tuning, tuning_for
from pyomo_covariate.solvers.base import Engine, Nodes
from pyomo_covariate.solvers.numerics.conditioning import FAR
from pyomo_covariate.solvers.numerics.scaling import Thresholds, Units, find_units
from pyomo_covariate.solvers.selection import SolverChoice, refuse_integer_quadratic
from pyomo_covariate.solvers.stage import StageModel

_CUT_BYTES = 1500 * 2**20
_WARM_BYTES = 1500 * 2**20
_MOST_ENGINES = 256

EngineMaker = Callable[[int, StageProgram], Engine]  # from a stage's position, and its program or a variant of it


@dataclass(frozen=True)
class Formulation:
    """The options that say which problem the cuts are for, and what solves it."""

    risk: Sequence[RiskMeasure]
    binarize: Mapping[str, float] = field(default_factory=dict)
    bound: float | None = None
    solver: str | None = None
    thresholds: Thresholds = field(default_factory=Thresholds)


class CutTable(NamedTuple):
    """The cuts of one pool, on the working states and in the user's units, as a minimisation."""

    samples: IntArray
    intercepts: FloatArray
    slopes: FloatArray
    trial_states: FloatArray


class Approximation:
    """The value function: every stage as the solvers take it, with the cuts that bound its cost-to-go from below.

    Its working states are the user's, with binarized ones replaced by their bits and followed forecasts added, all
    scaled by `units`. `to_working` and `to_user` convert. How a policy decides by the cuts is an `Adjustment`.
    """

    def __init__(self, problem: Problem, formulation: Formulation, make_engine: EngineMaker | None = None) -> None:
        self.problem, self.formulation = problem, formulation
        self.order = order = problem.order
        self.outside = make_engine
        if make_engine is None:
            refuse_integer_quadratic(problem.program, ", or pass a solver= that can")
        self.forecast_states = ForecastStates(problem)
        self.data = self.forecast_states.data  # by stage and sample
        self.binarization = Binarization(self.forecast_states.program, self.data, formulation.binarize)
        working = self.binarization.program
        # An outside solver sees the user's own expressions, so it gets the user's own units.
        self.units = Units.unchanged(working) if make_engine else find_units(working, self.data, formulation.thresholds)
        self.initial = working.initial / self.units.states
        programs = [self.units.scale(t, stage) for t, stage in enumerate(working.stages)]
        # Where the weights never change, the children's cuts are summed once, and stored as those of one sample.
        self.is_single_cut = [problem.chain.is_constant(t) for t in order.leading]
        self.risk = [
            compile_risk(measure, self.forecast_states.usual_y(order.after(t)), self.units.cost / problem.discounts[t])
            for t, measure in enumerate(formulation.risk)
        ]
        self.is_risk_neutral = all(risk.kind == MEAN for risk in self.risk)
        far = np.inf if make_engine else FAR * 2.0**formulation.thresholds.limits
        choice = SolverChoice(
            formulation.solver is None,
            warm_bytes=_WARM_BYTES // len(programs),
            has_lazy_constraints=tuning_for(False).lazy_constraints,
            keeps_engines=len(programs) <= _MOST_ENGINES,
        )
        choices = choice.fitted(programs, self.data, far, self.units.highest_price)
        conditioned = [own.conditioning.apply(stage) for own, stage in zip(choices, programs, strict=True)]
        # A binary state stays binary under an uncertain bound.
        self.boxes = incoming_boxes(
            conditioned, self.data, order, self.initial, from_data=conditioned[0].integer[conditioned[0].outgoing]
        )
        self.statistics = choice.statistics
        self.has_capped_penalties = any(len(own.conditioning.penalised) for own in choices)
        self.stages = [
            StageModel(stage, cost_to_go, replace(choices[t], outside_engine=_for_stage(make_engine, t)))
            for t, (stage, cost_to_go) in enumerate(zip(programs, self._costs_to_go(conditioned), strict=True))
        ]

    @cached_property
    def tuning(self) -> Tuning:
        return tuning_for(all(stage.is_on_kernel for stage in self.stages))

    def with_thresholds(self, thresholds: Thresholds) -> Approximation:
        """With no cuts."""
        return Approximation(self.problem, replace(self.formulation, thresholds=thresholds), self.outside)

    def scratch_copy(self) -> Approximation:
        """One whose cuts can grow without changing these."""
        other = copy.copy(self)
        other.stages = [stage.afresh(copy.deepcopy(stage.cost_to_go)) for stage in self.stages]
        return other

    def _costs_to_go(self, programs: Sequence[StageProgram]) -> list[CostToGo]:
        problem, order, states = self.problem, self.order, len(self.initial)
        samples = [1 if self.is_single_cut[t] else len(problem.y[order.after(t)]) for t in order.leading]
        affordable = max(_CUT_BYTES // (sum(samples) * (16 * states + 24)), 64)
        costs_to_go = [self._end()] * len(programs)
        boxes = incoming_boxes(programs, self.data, order, self.initial, from_data=False)
        floors = cost_floors(programs, self.data, problem, boxes, costs_to_go[-1].floor)
        farthest = _farthest_state(programs, self.data)
        for t in order.leading:
            limit = min(int(np.clip(2**16 // samples[t], 1024, 16384)), affordable)
            # Stage 0 keeps dominated cuts too, so that the bound never falls.
            cost_to_go = CostToGo.empty(samples[t], states, floors[t], limit, selective=t in order.following)
            cost_to_go.farthest = farthest
            cost_to_go.optimality.home = cost_to_go.feasibility.home = self.initial
            if not self.is_single_cut[t]:
                cost_to_go.risk = self.risk[t]
            if self.formulation.bound is not None:
                cost_to_go.bound = self.formulation.bound * problem.program.sign / self.units.cost
            costs_to_go[t] = cost_to_go
        return costs_to_go

    def _end(self) -> CostToGo:
        """What follows the last stage."""
        if self.problem.program.end is None:
            return CostToGo.empty(1, len(self.initial), 0.0)
        states = len(self.initial)
        origin = self.to_user(np.zeros((1, states)))[0]
        return end_cost_to_go(self.problem.program.end, origin, self.to_user(np.eye(states)) - origin, self.units.cost)

    def nodes(self, t: int, y: FloatArray, data: FloatArray, transitions: Transitions | None) -> Nodes:
        """Problems of stage `t`, each with its row of the transitions. Those of the last stage follow from `y`."""
        if self.order.is_last(t):
            transitions = transitions or end_weights(self.problem.program, y)
        elif self.is_single_cut[t]:
            transitions = None
        return Nodes(
            y, data, PackedTransitions.to_one(len(y)) if transitions is None else PackedTransitions.of(transitions)
        )

    def to_working(self, states: FloatArray, forecasts: FloatArray | None = None) -> FloatArray:
        working = self.binarization.encode(self.forecast_states.with_hidden(states, forecasts))
        return np.ascontiguousarray(working / self.units.states)

    def to_user(self, states: FloatArray) -> FloatArray:
        return self.binarization.decode(states * self.units.states)[:, : len(self.problem.program.initial)]

    def forecasts_in(self, states: FloatArray) -> FloatArray:
        return (states * self.units.states)[:, len(self.initial) - len(self.forecast_states.entries) :]

    def to_objective(self, value: float) -> float:
        return float(value * self.units.cost * self.problem.program.sign) + 0.0

    def count_cuts(self) -> int:
        costs_to_go = [self.stages[t].cost_to_go for t in self.order.leading]
        return sum(len(cost_to_go.optimality) + len(cost_to_go.feasibility) for cost_to_go in costs_to_go)

    def export_cuts(self, t: int) -> tuple[CutTable, CutTable]:
        """The optimality cuts and the feasibility cuts that stage `t` looks ahead to."""
        cost_to_go, states = self.stages[t].cost_to_go, self.units.states
        tables = []
        for pool, unit in ((cost_to_go.optimality, self.units.cost), (cost_to_go.feasibility, 1.0)):
            samples, intercepts, slopes, trials = pool.export()
            tables.append(CutTable(samples, intercepts * unit, slopes * unit / states, trials * states))
        return tables[0], tables[1]

    def restore_cuts(self, t: int, optimality: CutTable, feasibility: CutTable) -> None:
        cost_to_go, states = self.stages[t].cost_to_go, self.units.states
        # A feasibility cut has no unit of its own; the largest slope is 1, as it is when the cut is made.
        largest = np.abs(feasibility.slopes * states).max(axis=1, initial=0.0)
        sizes = 2 ** np.round(np.log2(np.where(largest > 0, largest, 1.0)))
        costs = np.full(len(optimality.samples), self.units.cost)
        for pool, table, unit in (
            (cost_to_go.optimality, optimality, costs),
            (cost_to_go.feasibility, feasibility, sizes),
        ):
            if len(table.samples):
                slopes = table.slopes * states / unit[:, None]
                pool.restore(table.samples, table.intercepts / unit, slopes, table.trial_states / states)


def _for_stage(make_engine: EngineMaker | None, t: int) -> Callable[[StageProgram], Engine] | None:
    return None if make_engine is None else partial(make_engine, t)


def _farthest_state(stages: Sequence[StageProgram], data: Sequence[FloatArray]) -> float:
    """A state may rightly go as far as an outlier in the data leads it."""
    pairs = zip(stages, data, strict=True)
    ends = [end.varying(rows) for s, rows in pairs for end in (s.lower, s.upper, s.row_lower, s.row_upper)]
    return max(CostToGo.farthest, 1e3 * max(np.abs(values).max(initial=0.0) for values in ends))

"""The look-ahead of one series among many."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.decision_rule import Choices, Situations
from pyomo_covariate.core.markov_chain import Entry
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.datasets.panel import Panel
from pyomo_covariate.errors import DataError
from pyomo_covariate.forecasts.pooled.forecaster import ErrorPool, Outlook
from pyomo_covariate.forecasts.pooled.herding import representative
from pyomo_covariate.lookahead.planner import Planner
from pyomo_covariate.lookahead.rule import LookaheadRule
from pyomo_covariate.lookahead.scenarios import Scenarios, columns_by_stage, coming_stages
from pyomo_covariate.risk import RiskMeasure

_SIZE_STEP = 64  # series whose numbers are within this factor share their units


@dataclass(frozen=True)
class SharedModel:
    """The one model that serves all series. A series' row is its values of the `entries`, then its `attributes`."""

    problem: Problem
    entries: Sequence[Entry]
    attributes: Sequence[str]  # the Uncertains that are fixed for each series
    offset: int  # the stage at tick 0

    @cached_property
    def columns(self) -> list[IntArray]:
        """For each stage, where its `y` is in a row."""
        return columns_by_stage(self.problem, self._names)

    @property
    def _names(self) -> list[Entry]:
        return [*self.entries, *((name, 0) for name in self.attributes)]

    def stage_at(self, panel: Panel, time: Any) -> Any:
        return (panel.first_tick + time + self.offset) % len(self.problem.y)

    def rows(self, panel: Panel, series: IntArray, times: IntArray) -> FloatArray:
        fixed = [panel.attribute(name)[series] for name in self.attributes]
        for name, values in zip(self.attributes, fixed, strict=True):
            if np.isnan(values).any():
                lacking = panel.catalog.describe(series[np.isnan(values).argmax()])
                raise DataError(f"the model needs the attribute {name!r}, and {lacking} has none; fill it in")
        return np.column_stack([panel.values[series, times], *fixed])

    def typical_rows(self) -> FloatArray:
        """The samples of the problem, which are the same at every stage."""
        samples = self.problem.chain.outcomes[0]
        return np.column_stack([samples[name][:, place] for name, place in self._names])

    def by_stage(self, t: int, row: FloatArray, paths: FloatArray) -> list[FloatArray]:
        """The `y` of the stages after `t`, from paths of the entries. The attributes stay as they are in the row."""
        rows = np.tile(row, (*paths.shape[:2], 1))
        rows[..., : len(self.entries)] = paths
        stages = coming_stages(self.problem, t, paths.shape[1])
        return [rows[:, lead, self.columns[stage]] for lead, stage in enumerate(stages)]


@dataclass(frozen=True)
class SeriesPlanner:
    """Makes a series' scenarios from the borrowed errors, and hands them to the look-ahead.

    The plans end in no trained cost-to-go, since each series would need its own. The horizon prices what is left over.
    """

    model: SharedModel
    pool: ErrorPool
    count: int  # of scenarios
    risk: Sequence[RiskMeasure]
    time_limit: float | None

    def scenarios(self, outlook: Outlook) -> tuple[FloatArray, FloatArray]:
        """Paths by lead and entry, and their probabilities."""
        return representative(self.pool.paths(outlook), self.count)

    def choose(self, t: int, state: FloatArray, row: FloatArray, outlook: Outlook) -> Choices:
        paths, probabilities = self.scenarios(outlook)
        scenarios = Scenarios(self.model.by_stage(t, row, paths), probabilities)
        with Workers() as workers:
            solved = self._rule.solve(
                self._situation(t, state, row), workers, scenarios, planner=self._sized(row, paths)
            )
        return self._rule.choices(t, [solved])

    def explain(self, t: int, state: FloatArray, row: FloatArray) -> str:
        situation = self._situation(t, state, row)
        return f"{self.model.problem.describe(t, situation.y[0], state)}: {self._rule.explain(situation, 0)}"

    def _situation(self, t: int, state: FloatArray, row: FloatArray) -> Situations:
        return Situations(t, row[None, self.model.columns[t]], state[None], None)

    def _sized(self, row: FloatArray, paths: FloatArray) -> Planner | None:
        """In units that suit this series, if any typical row is of its size. Else the rule finds units for the plan."""
        size = self._size_of(np.append(np.abs(paths).mean(axis=(0, 1)), row[paths.shape[2] :]))
        if size not in self._planners:
            problem, rows = self.model.problem, self.model.typical_rows()
            is_like = np.array([self._size_of(own) == size for own in rows])
            self._planners[size] = (
                Planner(problem.program, [own[is_like] for own in problem.data]) if is_like.any() else None
            )
        return self._planners[size]

    def _size_of(self, row: FloatArray) -> tuple[int, ...]:
        least = [own.unit for own in self.pool.quantities] + [1e-300] * len(self.model.attributes)
        return tuple(np.floor(np.log(np.maximum(np.abs(row), least)) / np.log(_SIZE_STEP)).astype(int).tolist())

    @cached_property
    def _planners(self) -> dict[tuple[int, ...], Planner | None]:
        return {}

    @cached_property
    def _rule(self) -> LookaheadRule:
        return LookaheadRule(self.model.problem, None, None, self.risk, self.time_limit)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

"""The job of a backtest: one candidate or mark learns from the rows so far, and runs until the next refit."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from pyomo.core.base.transformation import TransformationFactory

from pyomo_covariate.core.compiled_model import MultistageProgram
from pyomo_covariate.core.markov_chain import Entry
from pyomo_covariate.datasets.arrays import entries_of
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.errors import InfeasibleError
from pyomo_covariate.forecasts.forecasters import forecast_columns
from pyomo_covariate.modeling.compile import compile_checked
from pyomo_covariate.modeling.compile.checked import CheckedModel, check_model
from pyomo_covariate.modeling.forecasting import stuck_entries
from pyomo_covariate.policy import Policy
from pyomo_covariate.solvers.outside import BUILT_IN_SOLVERS
from pyomo_covariate.studies import arguments
from pyomo_covariate.studies.endings import Ending, worst_ending
from pyomo_covariate.studies.recentering import Recentering
from pyomo_covariate.studies.rounds import Round, Stretch, name_row
from pyomo_covariate.studies.series_marks import RollingPlanner, perfect_foresight
from pyomo_covariate.tree import CovariateScenarioTree, fitted_copy


class Turn(NamedTuple):
    label: Hashable
    rows: Round
    state: dict[str, float]
    earlier: Policy | None  # that of the round before


class Played(NamedTuple):
    stretch: Stretch
    ending: Ending = Ending()
    policy: Policy | None = None


@dataclass(frozen=True)
class Backtest:
    model: Any
    series: Series
    discounts: tuple[float, ...]
    trees: Mapping[Hashable, CovariateScenarioTree]
    options: Mapping[str, Any]
    on_infeasible: str
    recenter: bool
    has_careful_planner: bool

    def place(self, job: Turn) -> str:
        return f"candidate {job.label!r}, from {name_row(self.series, job.rows.test.start)}"

    def run(self, job: Turn) -> Played:
        return self._run_candidate(job) if job.label in self.trees else Played(self._run_mark(job))

    def compile(self, rows: slice) -> MultistageProgram:
        program = compile_checked(self._check(rows), self.options.get("solver") not in BUILT_IN_SOLVERS, ())
        return replace(program, discounts=self.discounts)

    def _check(self, rows: slice) -> CheckedModel:
        past = self.series.take(rows)
        *later, first = (past.outcomes_at(pairs + 1) for pairs in past.pairs_by_stage())
        return check_model(self.model, later, first, repeats=True)

    def _run_mark(self, job: Turn) -> Stretch:
        train, test = job.rows
        program = self.compile(train)
        if job.label == arguments.PERFECT_FORESIGHT:
            return perfect_foresight(program, self.series, test, self.on_infeasible)
        planner = RollingPlanner(program, self.series.take(train), arguments.planners_forecast(self.trees))
        point_forecast = partial(planner.point_forecast, warns=not self.has_careful_planner)
        way = point_forecast if job.label == arguments.POINT_FORECAST else planner.tuned_margin()
        return planner.run(way, self.series, test, job.state, self.on_infeasible)

    def _run_candidate(self, job: Turn) -> Played:
        tree, (train, test) = self.trees[job.label], job.rows
        stuck = self._stuck(tree, train)
        # With values to re-centre, this policy only says what a state is worth, and needs no forecast.
        policy = self._train(CovariateScenarioTree(tree._weights) if stuck else tree, job)
        ending = Ending.of(policy._report)
        if not stuck:
            return Played(self._follow(policy, test, job.state), ending, policy)
        short = Recentering(tree, self.series.take(train), policy, stuck, self.options)
        stretch, endings = short.run(self.series, test, job.state, self.on_infeasible)
        return Played(stretch, worst_ending([ending, *endings]), policy)

    def _stuck(self, tree: CovariateScenarioTree, train: slice) -> list[Entry]:
        """The values to re-centre: those with a forecast that the model cannot follow."""
        if tree._forecast is None or not self.recenter:
            return []
        entries, stuck = entries_of(self.series.outcomes), stuck_entries(self._check(train), repeats=True)
        return [entries[column] for column in forecast_columns(tree._forecast, entries) if entries[column] in stuck]

    def _train(self, tree: CovariateScenarioTree, job: Turn) -> Policy:
        fitted = fitted_copy(tree, self.series.take(job.rows.train))
        # A clone, because training may load a solution into the model.
        sddp = TransformationFactory("covariate.sddp")
        return sddp.apply_to(self.model.clone(), tree=fitted, warm_start=job.earlier, **self.options)

    def _follow(self, policy: Policy, test: slice, state: Mapping[str, float]) -> Stretch:
        try:
            run = policy._run(self.series.take(test), state, self.on_infeasible)
        except InfeasibleError as error:
            if error._row is None:
                raise
            raise InfeasibleError(f"{name_row(self.series, test.start + error._row)}, {error._problem}") from None
        return Stretch(run.costs, dict(run.state))

"""The marks of a backtest: planning anew at every row over a rolling horizon, and foresight of all the rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import MultistageProgram, StageProgram
from pyomo_covariate.core.markov_chain import Outcomes
from pyomo_covariate.datasets.arrays import as_matrix
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.errors import InfeasibleError
from pyomo_covariate.studies.outlook import MARGINS, Later, Outlook, best_margin
from pyomo_covariate.studies.planning import Planner
from pyomo_covariate.studies.rounds import INFEASIBLE_ADVICE, Stretch, longest_outlook, name_row, rows_in_turn

_LEAST_HORIZON = 24
_TUNING_ROWS = 336  # two weeks of hours, or most of a year of days

Way = Callable[[int, FloatArray], list[Outcomes]]  # from a stage and its forecasts to the values that are planned on


def perfect_foresight(program: MultistageProgram, series: Series, rows: slice, on_infeasible: str) -> Stretch:
    """One plan for all the rows. It is not discounted, so that no policy can have a better mean."""
    stages = series.stages[rows]
    data = _data_by_stage(program, series.outcomes_at(rows), stages)
    by_row = [iter(table[:, None]) for table in data]
    typical = [
        own if len(own) else stage.evaluate(stage.default[None])
        for stage, own in zip(program.stages, data, strict=True)
    ]
    planner = Planner(replace(program, discounts=()), typical)
    costs = planner.costs_along(tuple(stages.tolist()), program.initial, [next(by_row[t]) for t in stages])
    if np.isnan(costs).any() and on_infeasible == "raise":
        raise InfeasibleError(f"no plan is feasible, even when all the rows are known. {INFEASIBLE_ADVICE}")
    return Stretch(program.sign * np.where(np.isnan(costs), np.inf, costs) + 0.0, {})


class RollingPlanner:
    """Learns from the rows of `past` alone. It looks a cycle ahead and up to 24 rows more, and at least 24 in all."""

    def __init__(self, program: MultistageProgram, past: Series, forecast: Any) -> None:
        self._program, self._past = program, past
        horizon = longest_outlook(past, max(past.period + min(past.period, _LEAST_HORIZON), _LEAST_HORIZON))
        values, following, later = as_matrix(past.outcomes), rows_in_turn(past), []
        for rows in past.pairs_by_stage():
            samples = np.flatnonzero(following[rows] >= horizon)
            later.append(
                Later(samples, values[rows[samples, None] + np.arange(2, horizon + 1)].reshape(len(samples), -1))
            )
        self._outlook = Outlook(forecast, PathSet.of(past), later)
        self._planner = Planner(program, _data_by_stage(program, past.outcomes, past.stages))

    def point_forecast(self, stage: int, forecasts: FloatArray, warns: bool) -> list[Outcomes]:
        return self._outlook.clipped(forecasts, warns)

    def tuned_margin(self) -> Way:
        """The one that would have cost least on the latest training rows, with forecasts that had not seen them."""
        past, rows = self._past, self._past.pairs[-_TUNING_ROWS:]
        own_rows = zip(self._outlook.in_training, past.pairs_by_stage(), strict=True)
        forecasts = [table[pairs >= rows[0]] for table, pairs in own_rows]
        ways = {margin: partial(self._outlook.with_margin, margin=margin) for margin in MARGINS}
        costs = self._follow(past, rows, forecasts, list(ways.values()), self._program.initial, "record")[0]
        return ways[best_margin(costs)]

    def run(self, way: Way, series: Series, test: slice, state: Mapping[str, float], on_infeasible: str) -> Stretch:
        program, rows = self._program, np.arange(len(series.stages))[test]
        covariates = [np.asarray(series.covariates)[rows[series.stages[rows] == t]] for t in range(series.period)]
        forecasts = [self._outlook.predict(t, x) if len(x) else x for t, x in enumerate(covariates)]
        incoming = np.array([state[name] for name in program.state_names])
        costs, states = self._follow(series, rows, forecasts, [way], incoming, on_infeasible)
        return Stretch(program.sign * costs[0] + 0.0, dict(zip(program.state_names, states[0].tolist(), strict=True)))

    def _follow(
        self,
        series: Series,
        rows: IntArray,
        forecasts: Sequence[FloatArray],
        ways: Sequence[Way],
        state: FloatArray,
        on_infeasible: str,
    ) -> tuple[FloatArray, FloatArray]:
        """For each way, the rows' costs and the last state. `forecasts[t]` has a row for each that is of stage `t`."""
        stages = series.stages[rows]
        plans = {
            t: zip(*self._data_ahead(t, series.outcomes_at(rows[stages == t]), forecasts[t], ways), strict=True)
            for t in np.unique(stages).tolist()
        }
        costs, states = np.empty((len(ways), len(rows))), np.tile(state, (len(ways), 1))
        for place, t in enumerate(stages.tolist()):
            steps = self._planner.first_steps(t, states, next(plans[t]))
            is_feasible = ~np.isnan(steps.cost)
            if on_infeasible == "raise" and not is_feasible.all():
                where = f"{name_row(series, rows[place])}, {self._program.stages[t].label}"
                raise InfeasibleError(f"{where}: no decision is feasible. {INFEASIBLE_ADVICE}")
            costs[:, place] = np.where(is_feasible, steps.cost, np.inf)
            states[is_feasible] = steps.outgoing[is_feasible]
        return costs, states

    def _data_ahead(self, t: int, now: Outcomes, forecasts: FloatArray, ways: Sequence[Way]) -> list[FloatArray]:
        """By stage of the plan, an array by row, way and formula."""
        stages, outlooks = self._program.stages, [[now, *way(t, forecasts)] for way in ways]
        return [
            np.stack([_data(stages[later % len(stages)], outcomes) for outcomes in by_way], axis=1)
            for later, by_way in enumerate(zip(*outlooks, strict=True), t)
        ]


def _data_by_stage(program: MultistageProgram, outcomes: Outcomes, stages: IntArray) -> list[FloatArray]:
    return [
        _data(stage, {name: values[stages == t] for name, values in outcomes.items()})
        for t, stage in enumerate(program.stages)
    ]


def _data(stage: StageProgram, outcomes: Outcomes) -> FloatArray:
    none = next(iter(outcomes.values()))[:, :0]
    return np.array(stage.evaluate(np.hstack([none, *(outcomes[name] for name in stage.uncertain)])), float)

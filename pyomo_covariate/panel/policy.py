"""The public face of a policy for many series."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.datasets.alignment import DataLabels
from pyomo_covariate.datasets.arrays import require_names
from pyomo_covariate.datasets.panel import Panel, Schema
from pyomo_covariate.errors import DataError, InfeasibleError, warn
from pyomo_covariate.files.atomic import read_path
from pyomo_covariate.forecasts.pooled.forecaster import PooledForecaster
from pyomo_covariate.forecasts.pooled.inputs import SPAN
from pyomo_covariate.notebook import shortened
from pyomo_covariate.panel.planning import SeriesPlanner
from pyomo_covariate.panel.states import read_by_row, read_states
from pyomo_covariate.panel.storage import write_policy


class ManySeriesPolicy:
    """Decides for many series in one call, each by a plan of its own on one shared model and forecaster.

    `covariate.lookahead` makes one from a tree that was fitted on many series, and `Policy.load` reads it back. It
    keeps no series' past, so it serves any series whose rows it is given.
    """

    def __init__(self, schema: Schema, forecaster: PooledForecaster, planner: SeriesPlanner) -> None:
        self._schema, self._forecaster, self._planner = schema, forecaster, planner

    def decide(
        self, X: Any, Y: Mapping[str, Any], state: pd.DataFrame, *, y: Any = None, forecasts: Any = None
    ) -> pd.DataFrame:
        """Decide the stage of the last time at which `Y` has any value.

        Args:
            X: The covariates of all rows so far, from `read_series(..., by=...)` with the options of training.
            Y: Their uncertain values. Give the whole past of all series, as each forecast draws on the others.
            state: A row for each series to decide for, with its key as the index or as columns, and a column for each
                State that enters the stage. The table that the last call returned will do.
            y: This stage's values in place of those in `Y`: by name, one number, one for each row of `state`, or a
                pandas object indexed by the keys. Give `{"demand": 0}` if the stock was counted after the sales. A new
                series takes the Uncertain's default.
            forecasts: Your own, for the rows of `X`, as in training. Only those of the last time count.

        Returns:
            A table with the keys of `state` as its index, a column for each Var of the stage, and the stage's own
            objective as `"stage cost"`.

        Raises:
            DataError: If a series is unknown, stands twice, or lacks a value that its stage needs.
            InfeasibleError: If a series has no feasible decision.
        """
        model, panel = self._planner.model, self._read(X, Y, forecasts)
        program, now = model.problem.program, panel.length - 1
        series, states = read_states(state, panel.catalog, program.state_names)
        t, times = int(model.stage_at(panel, now)), np.full(len(series), now)
        rows, stage = self._rows(panel, series, t, y, state), program.stages[t]
        columns, costs = np.empty((len(series), len(stage.column_names))), np.empty(len(series))
        for i, outlook in enumerate(self._forecaster.outlooks(panel, series, times)):
            choices = self._planner.choose(t, states[i], rows[i], outlook)
            if not choices.feasible[0]:
                problem = self._planner.explain(t, states[i], rows[i])
                raise InfeasibleError(f"{panel.catalog.describe(series[i])}, {problem}")
            columns[i], costs[i] = choices.columns[0], choices.cost[0]
        has_keys = list(state.index.names) == list(panel.catalog.by)
        index = state.index if has_keys else panel.catalog.index(series)
        table = pd.DataFrame(stage.as_written(columns) + 0.0, index, list(stage.column_names))
        return table.assign(**{"stage cost": program.sign * costs + 0.0})

    def forecast(self, X: Any, Y: Mapping[str, Any], *, forecasts: Any = None) -> pd.DataFrame:
        """What the plans expect: a row for each series, and a column for each Uncertain and lead, from 1.

        The arguments are those of `decide`.
        """
        panel = self._read(X, Y, forecasts)
        series, sizes = np.arange(len(panel.values)), self._schema.sizes
        outlooks = self._forecaster.outlooks(panel, series, np.full(len(series), panel.length - 1))
        names = [name if sizes[name] == 1 else f"{name}[{place}]" for name, place in self._schema.entries]
        columns = pd.MultiIndex.from_product([names, range(1, self._forecaster.horizon + 1)], names=[None, "lead"])
        points = [outlook.points.mean(axis=0).T.ravel() for outlook in outlooks]
        return pd.DataFrame(points, panel.catalog.index(series), columns)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the policy to one data file, which `Policy.load` reads. It holds some of the training values."""
        write_policy(read_path(path), self._schema, self._forecaster, self._planner)

    def __repr__(self) -> str:
        planner, program = self._planner, self._planner.model.problem.program
        lines = [
            f"Policy by covariate.lookahead for many series, by {shortened(self._schema.by)}",
            f"{'minimising' if program.sign > 0 else 'maximising'}, with the states {shortened(program.state_names)}",
            f"plans: on up to {planner.count} scenarios of {self._forecaster.horizon} stages",
            f"errors: of the nearest {planner.pool.neighbours} among {len(planner.pool.errors):,} past rows",
        ]
        return "\n  ".join(lines)

    def _read(self, X: Any, Y: Any, forecasts: Any) -> Panel:
        panel = Panel.read(X, Y, forecasts, self._schema).aligned(self._planner.model.problem.chain.labels)
        panel.warn_of_thin_end()
        horizon, needed = self._forecaster.horizon, min(self._forecaster.length, max([SPAN, *self._schema.cycles]))
        if panel.length < needed:
            warn(f"X and Y go back {panel.length} rows, and the forecast draws on {needed} or more; give all the past")
        coming = panel.covariates[:, panel.length - 1 :, self._schema.is_ahead]
        is_filled = np.all(np.isfinite(coming).any(axis=0), axis=1)
        if self._schema.ahead and (reach := int(is_filled.sum())) < horizon:
            warn(
                f"the columns of ahead= are known for {reach} of the {horizon} rows that a plan looks ahead, so the "
                "rest are forecast without them. Add the coming rows to the table, with their uncertain cells empty"
            )
        said = [name for name, table in panel.said.items() if np.isfinite(table[:, -1]).any()]
        if unsaid := [name for name in self._forecaster.said if name not in said]:
            warn(
                f"training had forecasts= of {unsaid[0]!r}, but this call has none from {panel.name_time(-1)}, the "
                "time to decide, so only the built-in one is used"
            )
        if untried := [name for name in said if name not in self._forecaster.said]:
            warn(
                f"training had no forecasts= of {untried[0]!r}, so these are taken as they are, with the errors of the "
                "built-in one. Pass them to fit_series too"
            )
        return panel

    def _rows(self, panel: Panel, series: IntArray, t: int, y: Any, state: pd.DataFrame) -> FloatArray:
        model, places = self._planner.model, panel.places()
        rows, stage = model.rows(panel, series, np.full(len(series), panel.length - 1)), model.problem.program.stages[t]
        is_new = ~np.isfinite(panel.values[series]).any(axis=(1, 2))
        own = np.flatnonzero(is_new)[:, None], model.columns[t]
        rows[own] = np.where(np.isnan(rows[own]), stage.default, rows[own])
        require_names(y := {} if y is None else y, "y")
        for name, value in y.items():
            if name not in places:
                raise DataError(f"y has {name!r}, but the uncertain values are {list(places)}")
            given = read_by_row(value, state, panel.catalog, series, len(places[name]), f"y[{name!r}]")
            if isinstance(value, pd.DataFrame):
                labels = DataLabels.of(None, {name: value}, ndim=2).aligned(model.problem.chain.labels)
                given = labels[name].pick_columns(given)
            rows[:, places[name]] = given
        if len(unknown := np.argwhere(np.isnan(rows[:, model.columns[t]]))):
            row, name = unknown[0, 0], model.entries[model.columns[t][unknown[0, 1]]][0]
            raise DataError(
                f"{panel.catalog.describe(series[row])} has no {name!r} at {panel.name_time(-1)}, the time to decide. "
                f"Pass y={{{name!r}: ...}}, or leave the series out of the table of states"
            )
        return rows

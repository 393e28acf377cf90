"""Judging policies on one long series, as they would have been trained and run at the time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_covariate.core.intervals import serial_blocks
from pyomo_covariate.core.names import warn_if_named
from pyomo_covariate.data.covariates import name_as_text
from pyomo_covariate.data.time.calendar import position_among
from pyomo_covariate.datasets.forecasts import check_leads
from pyomo_covariate.datasets.panel import Panel, has_many_series
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.errors import ModelError
from pyomo_covariate.modeling.layout import stage_names
from pyomo_covariate.modeling.naming import in_model_order
from pyomo_covariate.studies import arguments
from pyomo_covariate.studies.benchmarks import PERFECT_FORESIGHT
from pyomo_covariate.studies.contenders import LOOKAHEAD, Setting
from pyomo_covariate.studies.many_series import backtest_many
from pyomo_covariate.studies.results import ranked, warn_of_unfinished
from pyomo_covariate.studies.runner import Runner, Study
from pyomo_covariate.studies.splits import rolling_origins

_REFUSED = {
    "tree": "each round fits its own; give an unfitted tree as a candidate",
    "x0": "each row has its own covariates",
    "checkpoint": "every round would write over the same file",
    "warm_start": "that policy may have seen later rows",
    "end_value": "a repeating policy has no end",
}


def backtest(
    model: Any,
    X: Any,
    Y: Any,
    candidates: Mapping[Any, Any],
    *,
    start: Any,
    forecasts: Any = None,
    transformation: str = "covariate.sddp",
    refit_every: int | None = None,
    window: int | None = None,
    first_stage: Any = None,
    state: pd.DataFrame | None = None,
    point_forecast: bool = False,
    careful_planner: bool = False,
    perfect_foresight: bool = False,
    recenter: bool = True,
    on_infeasible: str = "raise",
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Train each candidate on the rows before `start`, and run it on the rest with its state carried along.

    Nothing that is fitted or tuned sees the rows that it is judged on. The model is not changed. Do not quote the
    winner of many candidates as an unbiased estimate.

    Args:
        model: A model whose `Stage` is one cycle. Row `start` begins from its initial state.
        X: Covariates, as for `CovariateScenarioTree.fit_series`.
        Y: Uncertain values, likewise.
        candidates: From each label to weights, or to an unfitted `CovariateScenarioTree`. The first is the baseline.
        start: The first row to run: its number or, if `X` remembers its times, a date such as `"2024-07-01"`.
        forecasts: Your own, as for `fit_series`. The candidates are then look-ahead policies, and the planners use
            them too.
        transformation: `"covariate.sddp"`, or `"covariate.lookahead"` to plan anew on the built-in forecasts.
        refit_every: Train again after so many rows. By default, never.
        window: Train on at most so many of the latest rows. By default, on all earlier rows.
        first_stage: The name or position of row 0's stage, where the rows' times and the stages' names do not tell it.
        state: For many series, a table of the states that enter row `start`. By default, the initial state for all.
        point_forecast: Add the row `"point forecast"`. At each row it forecasts the coming ones, within the range of
            the training rows, plans as if they were certain, and carries out one stage.
        careful_planner: Add the row `"careful planner"`, which is the one to beat. Its forecasts are not clipped, and
            get the safety margin that does best on the training rows. Both planners forecast as the first candidate
            with a `forecast` does, or else by the built-in regression, and are refitted with the candidates.
        perfect_foresight: Add the row `"perfect foresight"`: the best plan when all the rows are known.
        recenter: Where a candidate has a forecast that the model cannot follow, as with a price, make it a
            look-ahead policy. False is quicker, and ignores that forecast.
        on_infeasible: `"raise"` an `InfeasibleError`, or `"record"` an infinite cost.
        n_jobs: As in joblib, whose backend may be Dask. It never changes the numbers, unless `time_limit` binds.
        progress: Whether to show a bar. By default it shows on a terminal.
        **options: Those of the transformation, of which `discount` is required. `settle` is True by default.

    Returns:
        The table of `cross_validate`. `mean` is per row and not discounted, and the intervals allow for serial
        correlation. Its attribute `costs` is a DataFrame with each row's objective, by time and label.
        Many series are run by `covariate.lookahead`. A row is then the total of one time, and the attribute `by_series`
        has each series' total.

    Example:
        ```py
        X, Y = pc.read_series("sales.csv", time="date", uncertain=["demand"], lags={"demand": [0, 6]})
        learned = {"learned": pc.CovariateScenarioTree(pc.AutoWeights(), forecast=True)}
        print(pc.backtest(model, X, Y, learned, start="2024-07-01", discount=0.99, careful_planner=True))
        ```
    """
    arguments.check_running(n_jobs, on_infeasible)
    arguments.refuse_options("backtest", options, _REFUSED)
    if (transformation := arguments.method_for(transformation, forecasts)) == "covariate.basestock":
        raise ModelError("backtest does not take transformation='covariate.basestock', whose policies do not repeat")
    is_many = has_many_series(X, Y)
    options = arguments.training_options(LOOKAHEAD if is_many else transformation, options, n_jobs)
    trees = arguments.read_candidates(candidates)
    names = stage_names(model)
    warn_if_named(first_stage, names)
    first = None if first_stage is None else position_among(first_stage, list(map(name_as_text, names)))
    rivals = {
        "point_forecast": point_forecast,
        "careful_planner": careful_planner,
        "perfect_foresight": perfect_foresight,
    }
    if is_many:
        panel = replace(Panel.read(X, Y, forecasts), period=len(names), first_stage=first)
        setting = Setting(model, LOOKAHEAD, options, on_infeasible, False)
        return backtest_many(setting, panel, trees, rivals, (start, refit_every, window), state, n_jobs, progress)
    if state is not None:
        raise ModelError("state= is for many series; give the model's States their initial= instead")
    series, trees = in_model_order(model, Series.read(X, Y, len(names), first, names, forecasts), trees)
    check_leads(series.forecasts, series.outcomes, series.places.ticks)
    series.warn_of_times()
    splits = rolling_origins(series, start, refit_every, window)
    setting = Setting(model, transformation, {"settle": True} | options, on_infeasible, bool(recenter))
    program = setting.compile(PathSet.of(series.take(splits[0].train)))
    contenders = arguments.read_contenders(setting, program, trees, **rivals)
    held_out, schedule = np.concatenate([split.test for split in splits]), dict.fromkeys(contenders, splits)
    if perfect_foresight:
        schedule[PERFECT_FORESIGHT] = [splits[0]._replace(test=held_out)]
    results = Runner(Study(setting, series, contenders), n_jobs).run("backtest", schedule, progress)

    costs = {label: np.concatenate([each.costs for each in own]) for label, own in results.items()}
    terminations = {label: [each.termination for each in own] for label, own in results.items()}
    warn_of_unfinished(terminations, options.get("gap"), "rounds")
    blocks = serial_blocks(len(held_out), series.period)
    return ranked(costs, _index(series)[held_out], blocks, terminations, len(trees), program.sign)


def _index(series: Series) -> pd.Index:
    if series.times is None:
        return pd.RangeIndex(len(series.stages), name="row")
    return pd.DatetimeIndex(series.times, name="time")

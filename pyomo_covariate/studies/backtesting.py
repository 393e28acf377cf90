"""Judging policies on one long series, as they would have been trained and run at the time."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_covariate.core.intervals import serial_blocks
from pyomo_covariate.core.names import warn_if_named
from pyomo_covariate.core.stage_order import read_discounts
from pyomo_covariate.data.covariates import name_as_text
from pyomo_covariate.data.time.calendar import position_among
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.modeling.layout import stage_names
from pyomo_covariate.modeling.naming import in_model_order
from pyomo_covariate.studies import arguments
from pyomo_covariate.studies.endings import warn_of_unfinished
from pyomo_covariate.studies.jobs import Runner, progress_bar
from pyomo_covariate.studies.ranking import ranked
from pyomo_covariate.studies.rounds import Round, draw_rounds
from pyomo_covariate.studies.turns import Backtest, Played, Turn

_REFUSED = {
    "tree": "each round fits its own; give an unfitted tree as a candidate",
    "x0": "each row has its own covariates",
    "checkpoint": "every round would write over the same file",
    "warm_start": "that policy may have seen later rows",
    "end_value": "a repeating policy has no end",
    "transformation": "only covariate.sddp trains repeating policies",
}


def backtest(
    model: Any,
    X: Any,
    Y: Any,
    candidates: Mapping[Any, Any],
    *,
    start: Any,
    refit_every: int | None = None,
    window: int | None = None,
    first_stage: Any = None,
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
        refit_every: Train again after so many rows. By default, never.
        window: Train on at most so many of the latest rows. By default, on all earlier rows.
        first_stage: The name or position of row 0's stage, where the rows' times and the stages' names do not tell it.
        point_forecast: Add the row `"point forecast"`. At each row it forecasts the coming ones, within the range of
            the training rows, plans as if they were certain, and carries out one stage.
        careful_planner: Add the row `"careful planner"`, which is the one to beat. Its forecasts are not clipped, and
            get the safety margin that does best on the training rows. Both planners forecast as the first candidate
            with a `forecast` does, or else by the built-in regression, and are refitted with the candidates.
        perfect_foresight: Add the row `"perfect foresight"`: the best plan when all the rows are known.
        recenter: Where a candidate has a forecast that the model cannot follow, as with a price, train a short policy
            on the latest forecast for each cycle. False is quicker, and ignores that forecast.
        on_infeasible: `"raise"` an `InfeasibleError`, or `"record"` an infinite cost.
        n_jobs: As in joblib, whose backend may be Dask. It never changes the numbers, unless `time_limit` binds.
        progress: Whether to show a bar. By default it shows on a terminal.
        **options: Those of `covariate.sddp`, of which `discount` is required. `settle` is True by default.

    Returns:
        The table of `cross_validate`. `mean` is per row and not discounted, and the intervals allow for serial
        correlation. Its attribute `costs` is a DataFrame with each row's objective, by time and label.
    """
    arguments.check_running(n_jobs, on_infeasible)
    arguments.refuse_options("backtest", options, _REFUSED)
    options = {"settle": True} | arguments.training_options("covariate.sddp", options, n_jobs)
    trees = arguments.read_candidates(candidates)
    names = stage_names(model)
    warn_if_named(first_stage, names)
    first = None if first_stage is None else position_among(first_stage, list(map(name_as_text, names)))
    series, trees = in_model_order(model, Series.read(X, Y, len(names), first, names), trees)
    series.warn_of_times()
    rounds = draw_rounds(series, start, refit_every, window)
    discounts = read_discounts(options.get("discount"), series.period, repeats=True)
    study = Backtest(model, series, discounts, trees, options, on_infeasible, bool(recenter), bool(careful_planner))
    program = study.compile(rounds[0].train)
    labels = [*trees, *arguments.read_marks(program, trees, point_forecast, careful_planner, perfect_foresight)]

    held_out = slice(rounds[0].test.start, len(series.stages))
    schedule: dict[Hashable, list[Round]] = dict.fromkeys(labels, rounds)
    if perfect_foresight:
        schedule[arguments.PERFECT_FORESIGHT] = [Round(slice(0, held_out.stop), held_out)]
    with progress_bar("backtest", sum(map(len, schedule.values())), progress) as bar:
        runner = Runner(study, n_jobs, bar)
        played = _play(runner, schedule, dict(zip(program.state_names, program.initial, strict=True)))
    runner.repeat_warnings()

    costs = {label: np.concatenate([each.stretch.costs for each in own]) for label, own in played.items()}
    endings = {label: [each.ending for each in own] for label, own in played.items()}
    warn_of_unfinished(endings, options.get("gap"), "rounds")
    blocks = serial_blocks(held_out.stop - held_out.start, series.period)
    return ranked(costs, _index(series)[held_out], blocks, endings, len(trees), program.sign)


def _play(
    runner: Runner, schedule: Mapping[Hashable, list[Round]], initial: dict[str, float]
) -> dict[Hashable, list[Played]]:
    """Round by round, so that a faulty candidate fails early. Each contender goes on from its own state and policy."""
    played: dict[Hashable, list[Played]] = {label: [] for label in schedule}
    turns = [Turn(label, own[0], initial, None) for label, own in schedule.items()]
    while turns:
        results, turns = zip(turns, runner.run(turns), strict=True), []
        for turn, result in results:
            own, done = schedule[turn.label], played[turn.label]
            done.append(result._replace(policy=None))  # or all the rounds' policies would stay in memory
            if len(done) < len(own):
                turns.append(Turn(turn.label, own[len(done)], result.stretch.state, result.policy))
    return played


def _index(series: Series) -> pd.Index:
    if series.times is None:
        return pd.RangeIndex(len(series.stages), name="row")
    return pd.DatetimeIndex(series.times, name="time")

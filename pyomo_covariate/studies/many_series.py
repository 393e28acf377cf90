"""A backtest of many series. The forecasts are fitted to all, and then each series runs by itself."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyomo.core.base.transformation import TransformationFactory
from tqdm import tqdm

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.building.panel import fit_planner, share_model
from pyomo_covariate.checks import located
from pyomo_covariate.core.intervals import serial_blocks
from pyomo_covariate.datasets.panel import Panel
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.errors import DataError, InfeasibleError, warn
from pyomo_covariate.forecasts.pooled.fitting import RUN, HeldOut, check_settings
from pyomo_covariate.forecasts.pooled.forecaster import Outlook
from pyomo_covariate.lookahead.planner import Planner
from pyomo_covariate.modeling.naming import names_in
from pyomo_covariate.panel.planning import SeriesPlanner, SharedModel
from pyomo_covariate.panel.states import read_states
from pyomo_covariate.plugins.options import read_options
from pyomo_covariate.studies.arguments import read_contenders
from pyomo_covariate.studies.benchmarks import CAREFUL_PLANNER, PERFECT_FORESIGHT, POINT_FORECAST, tuned_margins
from pyomo_covariate.studies.contenders import LOOKAHEAD, Setting
from pyomo_covariate.studies.results import StudyTable, Termination, ranked
from pyomo_covariate.studies.runner import Runner
from pyomo_covariate.studies.splits import rolling_origins
from pyomo_covariate.tree import CovariateScenarioTree

_ROWS_IN_JOB = 500
_TUNING_SERIES = 40
_MARGINS = 0.15, 0.3, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0  # they start small, as those of a lead time add up
_ADVICE = "Add a slack variable with a cost, or pass on_infeasible='record' to give it an infinite cost"


class Track(NamedTuple):
    """The rows of one series that are run in turn."""

    series: int
    name: str
    times: IntArray
    labels: np.ndarray  # of those times
    stages: IntArray
    rows: FloatArray
    outlooks: Sequence[Outlook]


@dataclass(frozen=True)
class PointPlanner(SeriesPlanner):
    """Plans on one path: the forecast, plus so many standard deviations of the same borrowed errors."""

    margins: FloatArray  # by entry

    def scenarios(self, outlook: Outlook) -> tuple[FloatArray, FloatArray]:
        path, quantities = outlook.points.mean(axis=0), self.pool.quantities
        if self.margins.any():
            moved = path + self.margins * self.pool.paths(outlook).std(axis=0)
            path = np.where([own.is_positive for own in quantities], moved.clip(min=0), moved)
        if any(stage.integer.any() for stage in self.model.problem.program.stages):
            rounded = np.diff(path.cumsum(axis=0).round(), axis=0, prepend=0)  # a whole stock needs whole demands
            path = np.where([own.is_whole for own in quantities], rounded, path)
        return path[None], np.ones(1)


class Job(NamedTuple):
    place: str
    tracks: Sequence[Track]
    states: FloatArray


@dataclass(frozen=True)
class Round:
    """What the jobs of one contender share. With no planner, it has perfect foresight."""

    setting: Setting
    model: SharedModel
    planner: SeriesPlanner | None

    def run(self, job: Job) -> list[tuple[FloatArray, FloatArray]]:
        """Each track's costs, as a minimisation, and its last state."""
        run = self._follow if self.planner else self._foresee
        return [run(track, state) for track, state in zip(job.tracks, job.states, strict=True)]

    def _follow(self, track: Track, state: FloatArray) -> tuple[FloatArray, FloatArray]:
        assert self.planner is not None
        costs = np.full(len(track.times), np.inf)
        for i, (t, row) in enumerate(zip(track.stages.tolist(), track.rows, strict=True)):
            choices = self.planner.choose(t, state, row, track.outlooks[i])
            if choices.feasible[0]:
                costs[i], state = choices.cost[0], choices.outgoing[0]
            elif self.setting.on_infeasible == "raise":
                problem = self.planner.explain(t, state, row)
                raise InfeasibleError(f"{track.name} at {track.labels[i]}, {problem}. {_ADVICE}")
        return costs, state

    def _foresee(self, track: Track, state: FloatArray) -> tuple[FloatArray, FloatArray]:
        problem, stages = self.model.problem, tuple(track.stages.tolist())
        data = [problem.data_of(t, row[None, self.model.columns[t]]) for t, row in zip(stages, track.rows, strict=True)]
        typical = [
            np.vstack([own for t, own in zip(stages, data, strict=True) if t == each] or [usual])
            for each, usual in enumerate(problem.data)
        ]
        costs = Planner(replace(problem.program, discounts=()), typical).costs_along(stages, state, data)
        if np.isnan(costs).any() and self.setting.on_infeasible == "raise":
            raise InfeasibleError(f"{track.name}: no plan is feasible, even when all the rows are known. {_ADVICE}")
        return np.where(np.isnan(costs), np.inf, costs), state


def backtest_many(
    setting: Setting,
    panel: Panel,
    trees: Mapping[Hashable, CovariateScenarioTree],
    wanted: Mapping[str, Any],
    rolling: tuple[Any, Any, Any],
    state: Any,
    n_jobs: int | None,
    progress: bool | None,
) -> StudyTable:
    """`rolling` is `start`, `refit_every` and `window`. A row with an unknown value is passed over, as a gap is."""
    for label, tree in trees.items():
        with located(f"candidate {label!r}"):
            check_settings(tree._weights, tree._forecast)
    panel, (ticks, clock) = panel.aligned(names_in(setting.model)), panel.clock()
    config, steps = read_options(TransformationFactory(LOOKAHEAD).CONFIG, setting.options), ticks - panel.first_tick
    splits = rolling_origins(Series.read(None, {"time": clock}, panel.period), *rolling)
    tested = steps[splits[0].test[0] :]
    model = share_model(setting.model, panel.between(0, tested[0]), config)
    panel = panel.with_in_model(model.attributes)
    labels = list(read_contenders(setting, model.problem.program, trees, **wanted))
    states, rows = _first_states(model, panel, state, tested), _known_rows(panel, tested)
    hidden = None if progress is None else not progress
    with tqdm(desc="backtest", total=len(labels) * len(rows[0]), disable=hidden, unit="row") as bar:
        ledger = _Ledger(labels, states, panel.length, n_jobs, bar)
        for train, test, name in splits:
            past, (series, times) = panel.between(steps[train[0]], steps[test[0]]), _known_rows(panel, steps[test])
            for label, tree in trees.items() if len(series) else ():
                with located(f"candidate {label!r}, {name}"):
                    forecaster, planner, held_out = fit_planner(model, past, tree, config)
                planners = {label: planner}
                point = PointPlanner(model, planner.pool, 1, planner.risk, planner.time_limit, np.zeros(1))
                if label == labels[0] and wanted["point_forecast"]:
                    planners[POINT_FORECAST] = point
                if label == labels[0] and wanted["careful_planner"]:
                    planners[CAREFUL_PLANNER] = _tuned(setting, point, past, held_out, states)
                tracks = _tracks(model, panel, series, times, forecaster.outlooks(panel, series, times))
                for own, planner in planners.items():
                    ledger.run(own, name, Round(setting, model, planner), tracks)
        if wanted["perfect_foresight"]:
            ledger.run(PERFECT_FORESIGHT, splits[0].name, Round(setting, model, None), _tracks(model, panel, *rows, []))
    for (category, message), place in ledger.warnings.items():
        warn(f"{place}: {message}", category)
    return _table(panel, ledger.costs, tested, len(trees), model.problem.program.sign)


class _Ledger:
    """Each contender's costs by series and time, and its states so far."""

    def __init__(
        self, labels: Sequence[Hashable], states: FloatArray, length: int, n_jobs: int | None, bar: Any
    ) -> None:
        self.costs = {label: np.zeros((len(states), length)) for label in labels}
        self.warnings: dict[tuple[type[Warning], str], str] = {}  # with the first place of each
        self._states, self._n_jobs, self._bar = {label: states.copy() for label in labels}, n_jobs, bar

    def run(self, label: Hashable, name: str, study: Any, tracks: Sequence[Track]) -> None:
        costs, states = self.costs[label], self._states[label]
        jobs: list[Any] = list(_jobs(f"candidate {label!r}, {name}", tracks, states))
        answers: Iterator[Any] = Runner(study, self._n_jobs).results(jobs)
        for job, (results, caught) in zip(jobs, answers, strict=True):
            for track, result in zip(job.tracks, results, strict=True):
                costs[track.series, track.times], states[track.series] = result
                self._bar.update(len(track.times))
            self.warnings |= {warning: job.place for warning in caught if warning not in self.warnings}


def _first_states(model: SharedModel, panel: Panel, state: Any, tested: IntArray) -> FloatArray:
    program = model.problem.program
    states = np.tile(program.initial, (len(panel.values), 1))
    if state is not None:
        series, given = read_states(state, panel.catalog, program.state_names)
        if len(lacking := np.setdiff1d(_known_rows(panel, tested)[0], series)):
            raise DataError(f"the table of states lacks {panel.catalog.describe(lacking[0])}; add its row")
        states[series] = given
    return states


def _known_rows(panel: Panel, times: IntArray) -> tuple[IntArray, IntArray]:
    series, places = np.nonzero(np.isfinite(panel.values[:, times]).all(axis=2))
    return series, times[places]


def _tracks(
    model: SharedModel, panel: Panel, series: IntArray, times: IntArray, outlooks: Sequence[Outlook]
) -> list[Track]:
    """The rows come series by series."""
    rows, stages = model.rows(panel, series, times), model.stage_at(panel, times)
    labels = np.array([panel.name_time(time) for time in range(panel.length)], dtype=object)[times]
    distinct, starts, counts = np.unique(series, return_index=True, return_counts=True)
    return [
        Track(each, panel.catalog.describe(each), times[own], labels[own], stages[own], rows[own], outlooks[own])
        for each, own in zip(distinct.tolist(), map(slice, starts, starts + counts), strict=True)
    ]


def _jobs(place: str, tracks: Sequence[Track], states: FloatArray) -> Iterator[Job]:
    count = max(_ROWS_IN_JOB // max((len(track.times) for track in tracks), default=1), 1)
    for first in range(0, len(tracks), count):
        own = tracks[first : first + count]
        yield Job(place, own, states[[track.series for track in own]])


def _tuned(setting: Setting, planner: PointPlanner, past: Panel, held_out: HeldOut, states: FloatArray) -> PointPlanner:
    """On the last training rows of some series of all sizes, with forecasts that had not seen them."""
    rows = np.flatnonzero(held_out.times > held_out.times.max() - RUN)
    outlooks = [held_out.outlook.take([row]) for row in rows]
    tracks = _tracks(planner.model, past, held_out.series[rows], held_out.times[rows], outlooks)
    tracks.sort(key=lambda track: float(np.abs(track.rows[:, 0]).mean()))
    tracks = [
        tracks[i] for i in np.unique(((np.arange(_TUNING_SERIES) + 0.5) * len(tracks) / _TUNING_SERIES).astype(int))
    ]
    job, lenient = Job("", tracks, states[[track.series for track in tracks]]), replace(setting, on_infeasible="record")

    def score(margins: FloatArray) -> tuple[int, float]:
        costs = np.concatenate(
            [own for own, _ in Round(lenient, planner.model, replace(planner, margins=margins)).run(job)]
        )
        return int(np.isinf(costs).sum()), float(costs[np.isfinite(costs)].sum())

    return replace(planner, margins=tuned_margins([name for name, _ in planner.model.entries], score, _MARGINS))


def _table(
    panel: Panel, costs: Mapping[Hashable, FloatArray], tested: IntArray, candidates: int, sign: float
) -> StudyTable:
    """The series err together, so it is the totals by time that get an interval."""
    totals = {label: sign * own[:, tested].sum(axis=0) + 0.0 for label, own in costs.items()}
    terminations = {label: [Termination("heuristic" if i < candidates else None)] for i, label in enumerate(costs)}
    index = pd.Index(panel.times[tested], name="time")
    table = ranked(totals, index, serial_blocks(len(tested), panel.period), terminations, candidates, sign)
    series = np.unique(_known_rows(panel, tested)[0])
    by_series = np.column_stack([sign * own[series].sum(axis=1) + 0.0 for own in costs.values()])
    table.by_series = pd.DataFrame(by_series, panel.catalog.index(series), table.costs.columns)
    return table

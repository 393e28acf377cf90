"""Following one series row by row, with the state carried."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.chains.opened import cycle_names, cycle_of
from pyomo_covariate.core.decision_rule import Choices
from pyomo_covariate.core.intervals import grouped_interval, serial_blocks
from pyomo_covariate.core.markov_chain import Chain
from pyomo_covariate.data.time.calendar import NO_STAGE, stages_at, warn_if_guessed
from pyomo_covariate.datasets.forecasts import rows_of_forecasts
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.errors import DataError, warn
from pyomo_covariate.policy.observer import Observer
from pyomo_covariate.policy.records import add_labels
from pyomo_covariate.policy.rollout import Decider
from pyomo_covariate.policy.simulation import Costs

if TYPE_CHECKING:
    import pandas as pd

_ROWS_AT_ONCE = 4096  # whose weights are in memory


class Run(Costs):
    """What `Policy.run` returns.

    Attributes:
        costs: The cost of each row, undiscounted and in the user's sign. An infeasible row has the worst: infinity.
        state: What the last row passed on, for the next `run` or `decide`.
    """

    _UNIT = "rows"
    state: dict[str, float]
    _stages: IntArray
    _times: np.ndarray | None

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval for the mean. It rests on a few long blocks of rows, as neighbours are correlated."""
        return grouped_interval(self.costs, serial_blocks(len(self.costs), len(self._stage_names)), level)

    def to_frame(self) -> pd.DataFrame:
        """Like that of a simulation, with `row` in place of `path`, and a last column `time` if `X` had times."""
        import pandas as pd

        frames = [record.to_frame(row=np.flatnonzero(self._stages == record.stage)) for record in self._records]
        frame = pd.concat(frames).sort_values("row", ignore_index=True)
        add_labels(frame, "stage_name", self._stage_names, by="stage")
        add_labels(frame, "time", self._times, by="row")
        return frame


def read_rows(
    chain: Chain, X: Any, Y: Any, names: Sequence[Any], first_stage: int | None, forecasts: Any = None
) -> Series:
    """Their times tell their stages, if those of the training rows did, or the stages' names do."""
    if once := chain.repeat_from:
        if first_stage is not None and first_stage < once:
            raise DataError(
                f"first_stage is stage {first_stage}, which comes before the cycle; give one from {once} on"
            )
        first = None if first_stage is None else first_stage - once
        series = read_rows(cycle_of(chain), X, Y, cycle_names(names, once), first, forecasts)
        return replace(series, stages=series.stages + once)
    period = len(chain.outcomes)
    series = Series.read(X, Y, period, first_stage, forecasts=forecasts).aligned(chain.labels)
    known = {name: values.shape[1] for stage in chain.outcomes for name, values in stage.items()}
    if (given := {name: values.shape[1] for name, values in series.outcomes.items()}) != known:
        raise DataError(f"Y has these names and sizes: {given}, but the tree has {known}")
    times = series.times
    stages, is_certain = (None, False) if times is None else stages_at(times, chain, names)
    if stages is None or times is None:
        if times is not None and first_stage is None and period > 1:
            warn(f"row 0 is taken to be of the stage {names[0]!r}, as the policy cannot place times. Give first_stage=")
        else:
            warn_if_guessed(None, names, series.offset)
        return series
    if first_stage is not None and not is_certain:
        return series
    if stages[row := int(stages.argmin())] == NO_STAGE:
        raise DataError(f"row {row} is at {times[row]}, which is no stage's place in the calendar of the policy")
    if first_stage not in (None, stages[0]):
        raise DataError(
            f"first_stage is stage {first_stage}, but by its time row 0 belongs to stage {stages[0]}; leave it out"
        )
    return replace(series, stages=stages)


def follow(decider: Decider, series: Series, state: FloatArray, observer: Observer) -> tuple[Run, FloatArray]:
    """The run, and its last state. An infeasible row leaves the state as it was."""
    problem, stages = decider.problem, series.stages
    rows_of = {t: np.flatnonzero(stages == t) for t in np.unique(stages).tolist()}
    y = {t: problem.y_of(t, series.outcomes_at(rows), len(rows)) for t, rows in rows_of.items()}
    covariates = {t: series.covariates_for(problem.chain, t, rows) for t, rows in rows_of.items()}
    decided: dict[int, list[tuple[Choices, FloatArray]]] = {t: [] for t in rows_of}
    at_once, steps = max(_ROWS_AT_ONCE // len(rows_of), 1), {}
    for row, t in enumerate(stages.tolist()):
        done = len(decided[t])
        if done % at_once == 0:
            some = slice(done, done + at_once)
            steps[t] = observer.step(
                t, y[t][some], covariates[t][some], rows_of_forecasts(series.forecasts, rows_of[t][some])
            )
        choices, duals = decider.decide(steps[t].at(np.array([done % at_once]), state), "row", row)
        decided[t].append((choices, duals))
        state = choices.outgoing if choices.feasible[0] else state
    records, costs = [], np.empty(len(stages))
    for t, own in decided.items():
        joined = Choices(*(np.concatenate([getattr(each, part.name) for each, _ in own]) for part in fields(Choices)))
        records.append(decider.recorder.record(t, y[t], joined, np.vstack([duals for _, duals in own])))
        costs[rows_of[t]] = records[-1].values[:, 0]
    run = Run(costs, records, problem.program)
    run._stages, run._times = stages, series.times
    return run, state

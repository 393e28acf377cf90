"""What a policy did at one stage in many situations, kept for a frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.core.decision_rule import Choices
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.errors import DataError
from pyomo_covariate.policy.inputs import absent_states

if TYPE_CHECKING:
    import pandas as pd


class StageRecord(NamedTuple):
    stage: int
    names: Sequence[str]
    values: FloatArray  # (situations, names)
    absent: Sequence[str] = ()  # the names of States that the stage lacks

    def to_frame(self, **leading: Any) -> pd.DataFrame:
        import pandas as pd

        frame = pd.DataFrame(self.values, columns=list(self.names)).drop(columns=list(self.absent))
        return pd.concat([pd.DataFrame({**leading, "stage": self.stage}), frame], axis=1)


class Recorder:
    def __init__(self, problem: Problem, duals: Sequence[str], taken: Sequence[str]) -> None:
        """`taken` are the frame's own columns. A component of such a name gets an underscore."""
        stages, self._problem, self._taken = problem.program.stages, problem, (*taken, "stage", "cost")
        self.dual_rows = _rows_named(stages, [duals] if isinstance(duals, str) else duals)
        self._states = set(problem.program.state_names)
        self._has_decisions = any(stage.is_decision.any() for stage in stages)

    def record(self, t: int, y: FloatArray, choices: Choices, duals: FloatArray) -> StageRecord:
        program = self._problem.program
        stage, costs = program.stages[t], np.where(choices.feasible, choices.cost, np.inf)
        # A converted model's State has the name of the Var or the Uncertain that it carries, and then stands for it.
        shown = [j for j in _shown_columns(stage, self._has_decisions) if stage.column_names[j] not in self._states]
        seen = [i for i, name in enumerate(stage.uncertain_names) if name not in self._states]
        values = stage.as_written(choices.columns)[:, shown]
        parts = [program.sign * costs[:, None], y[:, seen], choices.outgoing, values, program.sign * duals]
        names = [*(stage.uncertain_names[i] for i in seen), *program.state_names]
        names += [stage.column_names[j] for j in shown]
        names = ["cost", *map(self._column, names), *(f"dual({stage.row_names[row]})" for row in self.dual_rows[t])]
        return StageRecord(t, names, np.hstack(parts) + 0.0, list(map(self._column, absent_states(self._problem, t))))

    def _column(self, name: str) -> str:
        return name + "_" * (name in self._taken)


def add_labels(frame: pd.DataFrame, name: str, labels: Sequence[Any] | np.ndarray | None, by: str) -> None:
    """As a last column, unless they only repeat the positions in the column `by`."""
    import pandas as pd

    if labels is not None and list(labels) != list(range(len(labels))):
        while name in frame:
            name += "_"
        frame[name] = pd.Series(list(labels)).iloc[frame[by]].reset_index(drop=True)


def _shown_columns(stage: StageProgram, only_decisions: bool) -> IntArray:
    shown = stage.is_decision.copy() if only_decisions else np.ones_like(stage.is_decision)
    shown[[column for _, column in stage.excesses]] = True
    shown[stage.incoming] = shown[stage.outgoing] = False
    return np.flatnonzero(shown)


def _rows_named(stages: Sequence[StageProgram], names: Sequence[str]) -> list[list[int]]:
    """A constraint's name stands for all its indices."""
    rows: list[dict[int, None]] = [{} for _ in stages]
    for name in names:
        found = [[i for i, row in enumerate(s.row_names) if name in (row, row.rpartition("[")[0])] for s in stages]
        if not any(found):
            known = sorted(
                {row.rpartition("[")[0] if row.endswith("]") else row for s in stages for row in s.row_names}
            )
            raise DataError(f"duals names {name!r}, but the stages' linear constraints are {known}")
        for own, more in zip(rows, found, strict=True):
            own.update(dict.fromkeys(more))
    return [list(own) for own in rows]

"""Keeping a policy file current while training runs."""

from __future__ import annotations

import time
from typing import Any

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.decision_rule import DecisionRule
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.errors import DataError, warn
from pyomo_covariate.files.atomic import check_writable, read_path
from pyomo_covariate.files.policies import PolicyWriter

LEAST_PAUSE = 1.0  # seconds; writing more often would only wear the disk
PAUSE_PER_WRITE = 30  # in units of the last write's time, so that writing is about 3% of a run


class Checkpoint:
    def __init__(self, path: Any, problem: Problem, start: FloatArray | None) -> None:
        """Whatever would make every write fail is an error now, before any work can be lost."""
        try:
            self._path = read_path(path).absolute()  # `stop` may change the working folder
            check_writable(self._path)
            self._writer = PolicyWriter(problem, start)
        except DataError as error:
            error.args = (f"checkpoint: {error}",)
            raise
        self._due = -float("inf")
        self._has_warned = False

    @property
    def is_due(self) -> bool:
        return time.perf_counter() >= self._due

    def update(self, rule: DecisionRule, report: TrainingReport) -> None:
        started = time.perf_counter()
        failure = self._write(rule, report)
        if failure and not self._has_warned:
            self._warn(f"{failure}. Training goes on, and will try again")
        self._has_warned = bool(failure)
        ended = time.perf_counter()
        self._due = ended + max(LEAST_PAUSE, PAUSE_PER_WRITE * (ended - started))

    def finish(self, rule: DecisionRule, report: TrainingReport) -> None:
        if failure := self._write(rule, report):
            self._warn(f"{failure}. The trained policy is only in memory; keep it with policy.save(another path)")

    def _write(self, rule: DecisionRule, report: TrainingReport) -> str | None:
        try:
            self._writer.write(self._path, rule, report)
        except (OSError, MemoryError) as error:
            return str(error) or f"there is not enough memory to write {self._path}"
        return None

    def _warn(self, message: str) -> None:
        warn(f"checkpoint: {message}")

"""The threads of one training run or simulation, and its deadline."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait


class OutOfTime(Exception):
    """Raised between two solves, once the deadline has passed."""


class Workers:
    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self.deadline = float("inf")  # on the clock of `time.perf_counter`
        self._executor = ThreadPoolExecutor(threads - 1, "pyomo-covariate") if threads > 1 else None

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._executor is not None:
            self._executor.shutdown()

    def check_deadline(self) -> None:
        if time.perf_counter() > self.deadline:
            raise OutOfTime

    def run(self, job: Callable[[], object], threads: int) -> None:
        """Call `job` on up to `threads` threads, this one among them. The calls share out the work themselves."""
        if self._executor is None or threads < 2:
            job()
            return
        helpers = [self._executor.submit(job) for _ in range(min(threads, self.threads) - 1)]
        try:
            job()
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
        except BaseException:
            deadline, self.deadline = self.deadline, 0.0  # which stops the others at their next solve
            wait(helpers)
            self.deadline = deadline
            raise

"""The threads of one training run or simulation, and how its solves learn that it is time to stop."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import highspy
import numpy as np

from pyomo_covariate.native.compiling import clock
from pyomo_covariate.native.handoff import IDLE, Job, alone, await_post

_MOST_DEFAULT_THREADS = 4  # a stage's batch is about a millisecond of work, too little to split further
_DISMISSED = -1


class OutOfTime(Exception):
    """Raised between two solves, once the deadline has passed or Ctrl-C was pressed."""


class Workers:
    """A context manager for the threads, the optional cluster, the deadline and the handling of Ctrl-C."""

    def __init__(self, threads: int | None = 1, cluster: Any = None) -> None:
        self.cluster = cluster  # of `solvers/cluster.py`, for the stages that are off the kernel
        if threads is None:
            from joblib import cpu_count  # it knows of containers' limits

            threads = min(cpu_count(), _MOST_DEFAULT_THREADS)
        self.threads: int = threads
        self.is_interrupted = False
        self._deadline = float("inf")
        self._handles_ctrl_c = False
        self._executor = ThreadPoolExecutor(threads - 1, "pyomo-covariate") if threads > 1 else None
        self._board = np.full(threads - 1, IDLE, np.int64)
        self._standing_by: dict[int, Future[None]] = {}

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *exception: object) -> None:
        self._release_ctrl_c()
        # HiGHS keeps a thread's first `threads` setting, and fails the user's later solves that ask for another.
        highspy.Highs.resetGlobalScheduler(True)
        if self._executor is not None:
            self._board[:] = _DISMISSED
            self._executor.shutdown()

    def allow_stop(self, deadline: float) -> None:
        """From now on the deadline, by `clock`, and a first Ctrl-C end the work between two solves."""
        self._deadline = deadline
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._interrupt)
            self._handles_ctrl_c = True

    def forbid_stop(self) -> None:
        self._deadline = float("inf")
        self._release_ctrl_c()

    def should_stop(self) -> bool:
        return self.is_interrupted or clock() > self._deadline

    def check_deadline(self) -> None:
        if self.should_stop():
            raise OutOfTime

    def run(self, job: Callable[[], object], threads: int) -> None:
        """Call `job` on up to `threads` threads, this one among them. The calls share out the work themselves."""
        if self._executor is None or threads < 2:
            job()
            return
        self._board[:] = _DISMISSED  # on a busy machine, a helper could go on spinning for seconds
        helpers = [self._executor.submit(job) for _ in range(min(threads, self.threads) - 1)]
        try:
            job()
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
        except BaseException:
            self._deadline = 0.0  # which stops the others at their next solve
            wait(helpers)
            raise

    def run_compiled(self, job: Job, threads: int = _MOST_DEFAULT_THREADS) -> None:
        """Like `run`, for a short compiled call."""
        if self._executor is None or threads < 2:
            alone(job)
            return
        self._job, board = job, self._board[: threads - 1]
        for helper in range(len(board)):
            last = self._standing_by.get(helper)
            if last is None or (last.done() and last.result() is None):
                board[helper] = IDLE
                self._standing_by[helper] = self._executor.submit(self._stand_by, helper)
        job(board)

    def _stand_by(self, helper: int) -> None:
        try:
            while await_post(self._board, helper):
                alone(self._job)
        except BaseException:
            self._board[helper] = IDLE  # or the leader would wait for ever
            raise

    def _interrupt(self, *_: Any) -> None:
        self.is_interrupted = True
        self._release_ctrl_c()

    def _release_ctrl_c(self) -> None:
        if self._handles_ctrl_c:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            self._handles_ctrl_c = False

"""Running a batch's jobs on Dask workers.

A stage is sent once. After that only states, cuts and warm starts travel, and the workers keep nothing that an answer
depends on. So their number does not change the policy, and Dask can simply repeat the work of one that is lost.
"""

from __future__ import annotations

import asyncio
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_covariate.core.workers import OutOfTime, Workers
from pyomo_covariate.cuts.cost_to_go import CostToGo
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.errors import ModelError, warn
from pyomo_covariate.solvers.base import Nodes
from pyomo_covariate.solvers.jobs import Engines, Job, Result

_PATIENCE = 0.5  # seconds between two looks at the deadline and at the workers
_ONE_AT_A_TIME = threading.Lock()  # Pyomo and its solvers are not safe on threads


class ClusterIsGone(Exception):
    """The jobs must run here."""


@contextmanager
def reaching(client: Any) -> Iterator[None]:
    """Dask has many errors for a cluster that was restarted, closed or cut off. Each becomes `ClusterIsGone`."""
    from distributed import KilledWorker

    if client.status != "running":
        raise ClusterIsGone
    try:
        yield
    except (KilledWorker, CancelledError, asyncio.CancelledError, OSError) as error:
        raise ClusterIsGone from error
    except Exception as error:
        if client.status != "running" and not isinstance(error, OutOfTime):
            raise ClusterIsGone from error
        raise


def await_done(future: Any, meanwhile: Callable[[], object]) -> None:
    """Through the future's own client, since `distributed.wait` knows only the default one."""
    import distributed

    while not future.done():
        with suppress(distributed.TimeoutError):
            future.exception(timeout=_PATIENCE)
        meanwhile()


class Cluster:
    """A Dask client, with the stages that were sent to its workers."""

    def __init__(self, client: Any) -> None:
        """Given a `Cluster`, it takes that one's client, which may have closed since: a study goes on without it."""
        if isinstance(client, Cluster):
            client = client._client
        elif not all(hasattr(client, name) for name in ("submit", "nthreads", "gather")):
            raise ModelError(f"cluster is {client!r:.80}; give a dask.distributed.Client")
        elif client.asynchronous:
            raise ModelError("cluster is an asynchronous Client; give one made without asynchronous=True")
        elif client.status != "running":
            raise ModelError("cluster is a Client that is closed; give one that is running")
        self._client: Any = client
        self._sent: dict[Engines, Any] = {}
        self._places: list[str] = []
        self._looked = -np.inf
        self._waited = self._solved = 0.0
        self._was_lost = False

    def run(self, engines: Engines, cost_to_go: CostToGo, jobs: Sequence[Job], thread_safe: bool) -> list[Result]:
        try:
            with reaching(self._client):
                return self._run(engines, cost_to_go, jobs, thread_safe)
        except ClusterIsGone:
            self._sent.clear()  # if it comes back, it has forgotten the stages
            self._looked, self._was_lost = -np.inf, True
            raise

    def _run(self, engines: Engines, cost_to_go: CostToGo, jobs: Sequence[Job], thread_safe: bool) -> list[Result]:
        started, places = time.perf_counter(), self._free_places()[: len(jobs)]
        if engines not in self._sent:  # as a task, so that Dask can make it again
            self._sent[engines] = self._client.submit(_Stage, _dumps(engines), pure=False)
        cuts, shares = cost_to_go.for_solving(), np.array_split(np.arange(len(jobs)), len(places))
        futures = [
            self._client.submit(
                _run_jobs,
                self._sent[engines],
                _dumps((cuts, [_packed(jobs[number]) for number in share], thread_safe)),
                workers=[place],
                allow_other_workers=True,
                pure=False,
            )
            for place, share in zip(places, shares, strict=True)
        ]

        def look() -> None:
            jobs[0].batch.workers.check_deadline()
            self._free_places()

        for each in futures:
            await_done(each, look)
        jobs[0].batch.workers.check_deadline()
        answers = [pickle.loads(answer) for answer in self._client.gather(futures)]
        self._waited += time.perf_counter() - started
        self._solved += sum(seconds for seconds, _ in answers)
        return [result for _, results in answers for result in results]

    def warn_if_useless(self) -> None:
        if not self._waited and self._was_lost:
            reason = "no stage was sent to it, as it had no workers or was closed"
        elif not self._waited:
            reason = "no stage was sent to it, as the stages are small enough for the kernel here"
        elif self._solved < self._waited:
            reason = f"its workers solved for {self._solved:.2g} s in all, while training waited {self._waited:.2g} s"
        else:
            return
        warn(f"cluster= did not pay: {reason}. Leave it out")

    def _free_places(self) -> list[str]:
        """An address for each thread of each worker, with the workers in turn."""
        if time.perf_counter() > self._looked + _PATIENCE:
            threads = self._client.nthreads()
            self._places = [at for i in range(max(threads.values(), default=0)) for at in threads if i < threads[at]]
            self._looked = time.perf_counter()
        if not self._places:
            raise ClusterIsGone
        return self._places


def _dumps(content: Any) -> bytes:
    """Dask would search a tuple for tasks, pickle it several times on its way, and hand over its arrays read-only."""
    import cloudpickle

    return cloudpickle.dumps(content)  # type: ignore[no-any-return]


class _Stage:
    """What a worker keeps. Dask may copy it to another."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled
        self.engines: Engines = pickle.loads(pickled)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Stage, (self._pickled,)


def _packed(job: Job) -> Job:
    """With only its own nodes, and no threads."""
    nodes, (used, node) = job.batch.nodes, np.unique(job.batch.node, return_inverse=True)
    parents, samples, weights = nodes.links.edges(used)
    rows = np.arange(len(used) + 1)
    links = PackedTransitions(rows[:-1], np.searchsorted(parents, rows), samples.astype(np.int32), weights)
    batch = replace(job.batch, nodes=Nodes(nodes.y[used], nodes.data[used], links), node=node, workers=None)  # type: ignore[arg-type]
    return job._replace(batch=batch)


def _run_jobs(stage: _Stage, pickled: bytes) -> bytes:
    cost_to_go, jobs, thread_safe = pickle.loads(pickled)
    with nullcontext() if thread_safe else _ONE_AT_A_TIME:
        started, workers = time.perf_counter(), Workers()
        results = [
            stage.engines.run(cost_to_go, job._replace(batch=replace(job.batch, workers=workers))) for job in jobs
        ]
        return _dumps((time.perf_counter() - started, results))

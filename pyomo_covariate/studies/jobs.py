"""The jobs of a study, in this process or in whichever joblib picks."""

from __future__ import annotations

import os
import pickle
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple, Protocol

import cloudpickle
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from tqdm import tqdm

from pyomo_covariate.building.fidelity import unchecked
from pyomo_covariate.errors import CovariateError, ModelError, warn
from pyomo_covariate.solvers.cluster import ClusterIsGone, await_done, reaching
from pyomo_covariate.solvers.outside import SolverName


class Study(Protocol):
    """What all jobs share."""

    @property
    def options(self) -> Mapping[str, Any]:
        """Those of the transformation."""

    def place(self, job: Any) -> str:
        """For errors and warnings: "candidate 'kNN', fold 2"."""

    def run(self, job: Any) -> Any: ...


class _Result(NamedTuple):
    value: Any
    warnings: list[tuple[type[Warning], str]]


class Runner:
    """Runs jobs under a progress bar, and keeps their warnings for the caller's process."""

    def __init__(self, study: Study, n_jobs: int | None, bar: tqdm) -> None:
        self._study, self._n_jobs, self._bar = study, n_jobs, bar
        self._places: dict[tuple[type[Warning], str], str] = {}

    def run(self, jobs: Sequence[Any]) -> list[Any]:
        """What `Study.run` returns for each job, in their order."""
        values = []
        for job, result in zip(jobs, self._results(jobs), strict=True):
            values.append(result.value)
            for warning in result.warnings:
                self._places.setdefault(warning, self._study.place(job))
            self._bar.update()
        return values

    def repeat_warnings(self) -> None:
        """Each once, with the first place that gave it."""
        for (category, message), place in self._places.items():
            warn(f"{place}: {message}", category)

    def _results(self, jobs: Sequence[Any]) -> Iterator[_Result]:
        backend, default_jobs = get_active_backend()
        client = getattr(backend, "client", None) if (self._n_jobs or default_jobs) != 1 else None
        if client is None and effective_n_jobs(self._n_jobs) == 1:
            return (_run(self._study, job) for job in jobs)
        solver = self._study.options.get("solver")
        study = _pack((solver and SolverName(solver), self._study))
        if client is not None:
            return self._results_of_dask(backend, study, jobs)
        calls = [delayed(_run_packed)(study, _pack(job)) for job in jobs]
        return_as = "generator" if backend.supports_return_generator else "list"
        packed: Iterable[bytes] = Parallel(self._n_jobs, batch_size=1, return_as=return_as)(calls)
        return map(pickle.loads, packed)

    def _results_of_dask(self, backend: Any, study: bytes, jobs: Sequence[Any]) -> Iterator[_Result]:
        """Past joblib, which waits for ever, or fails, once the cluster is restarted or closed."""
        client, done, futures = backend.client, 0, []
        try:
            with reaching(client):
                backend.effective_n_jobs(self._n_jobs)  # it waits for a first worker, as long as joblib was told to
                caller = os.getpid() if max(client.nthreads().values(), default=1) == 1 else None
                options = {"pure": False} | backend.submit_kwargs
                futures = [client.submit(_run_packed, study, _pack(job), caller, **options) for job in jobs]
                for future in futures:
                    await_done(future, lambda: backend.effective_n_jobs(self._n_jobs))
                    yield pickle.loads(future.result())
                    done += 1
        except ClusterIsGone as error:
            # The job itself failed. If it killed its workers, it would end this process as well.
            if futures and futures[done].status == "error":
                raise CovariateError(f"{self._study.place(jobs[done])}: {error.__cause__}") from error.__cause__
            warn("the Dask cluster was restarted, closed or has no workers, so jobs of the study ran in this process")
        finally:
            for future in futures:
                future.release()
        yield from (_run(self._study, job) for job in jobs[done:])


def progress_bar(name: str, jobs: int, progress: bool | None) -> tqdm:
    return tqdm(desc=name, total=jobs, disable=None if progress is None else not progress, unit="fit")


def _run(study: Study, job: Any, is_alone: bool = False) -> _Result:
    # Catching warnings swaps the whole process's filters, which is not safe beside other threads.
    is_alone = is_alone or threading.current_thread() is threading.main_thread()
    with warnings.catch_warnings(record=True) if is_alone else nullcontext() as caught, unchecked():
        try:
            value = study.run(job)
        except CovariateError as error:
            raise type(error)(f"{study.place(job)}: {error}") from error.__cause__
        except Exception as error:
            raise CovariateError(f"{study.place(job)}: {type(error).__name__}: {error}") from error
    return _Result(value, [(each.category, str(each.message)) for each in caught or ()])


def _pack(value: Any) -> bytes:
    """Packed here, for two reasons. Not every backend can send a lambda. And joblib scatters large arrays to Dask's
    workers, where they die with the worker; bytes stay with the scheduler, which can then run the job again."""
    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise ModelError(
            f"the model, the candidates or the options cannot be sent to other processes ({error}); keep open files, "
            "locks and connections out of them and their rules, or pass n_jobs=1"
        ) from error


def _run_packed(packed_study: bytes, packed_job: bytes, caller: int | None = None) -> bytes:
    """`caller` is the id of the study's process, if every other process runs one job at a time."""
    _, study = pickle.loads(packed_study)  # the first part registers the solver
    return _pack(_run(study, pickle.loads(packed_job), is_alone=caller not in (None, os.getpid())))

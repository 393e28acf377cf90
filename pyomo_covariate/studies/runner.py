"""Running every contender on every split, in this process or in whichever joblib picks."""

from __future__ import annotations

import os
import pickle
import threading
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import cloudpickle
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from tqdm import tqdm

from pyomo_covariate.building.fidelity import unchecked
from pyomo_covariate.datasets.series import Series
from pyomo_covariate.errors import CovariateError, InfeasibleError, ModelError, warn
from pyomo_covariate.solvers.cluster import ClusterIsGone, await_done, reaching
from pyomo_covariate.solvers.outside import SolverName
from pyomo_covariate.studies.contenders import Contender, Data, Result, Setting
from pyomo_covariate.studies.splits import Split, name_row


class Job(NamedTuple):
    label: Hashable
    split: Split
    earlier: Result | None

    @property
    def place(self) -> str:
        return f"candidate {self.label!r}, {self.split.name}"


@dataclass(frozen=True)
class Study:
    """What all jobs share."""

    setting: Setting
    data: Data
    contenders: Mapping[Hashable, Contender]

    def run(self, job: Job) -> Result:
        data, (train, test, _) = self.data, job.split
        try:
            return self.contenders[job.label].judge(data.take(train), data.take(test), job.earlier)
        except InfeasibleError as error:
            if error._row is None:
                raise
            row = test[error._row]
            where = name_row(data, row) if isinstance(data, Series) else f"path {row}"
            raise InfeasibleError(f"{where}, {error._problem}") from None


class _Answer(NamedTuple):
    result: Result
    warnings: list[tuple[type[Warning], str]]


class Runner:
    """Runs a study's jobs under a progress bar, and gives their warnings again in the caller's process."""

    def __init__(self, study: Study, n_jobs: int | None) -> None:
        self._study, self._n_jobs = study, n_jobs

    def run(
        self, name: str, splits: Mapping[Hashable, Sequence[Split]], progress: bool | None
    ) -> dict[Hashable, list[Result]]:
        """Split by split, so that a faulty candidate fails early.

        The splits of a series run in turn, since each contender goes on from its own state and policy.
        """
        results: dict[Hashable, list[Result]] = {label: [] for label in splits}
        latest: dict[Hashable, Result] = {}
        places: dict[tuple[type[Warning], str], str] = {}
        numbers, total = range(max(map(len, splits.values()))), sum(map(len, splits.values()))
        waves = [[number] for number in numbers] if isinstance(self._study.data, Series) else [list(numbers)]
        with tqdm(desc=name, total=total, disable=None if progress is None else not progress, unit="fit") as bar:
            for wave in waves:
                jobs = [Job(key, own[i], latest.get(key)) for i in wave for key, own in splits.items() if i < len(own)]
                for job, (result, caught) in zip(jobs, self.results(jobs), strict=True):
                    latest[job.label] = result
                    results[job.label].append(result._replace(policy=None))  # or all would stay in memory
                    places |= {warning: job.place for warning in caught if warning not in places}
                    bar.update()
        for (category, message), place in places.items():
            warn(f"{place}: {message}", category)
        return results

    def results(self, jobs: Sequence[Job]) -> Iterator[_Answer]:
        """In order. This asks no more of the study than its `setting` and `run`, nor of a job than its `place`."""
        backend, default_jobs = get_active_backend()
        client = getattr(backend, "client", None) if (self._n_jobs or default_jobs) != 1 else None
        if client is None and effective_n_jobs(self._n_jobs) == 1:
            return (_run(self._study, job) for job in jobs)
        solver = self._study.setting.options.get("solver")
        study = _pack((solver and SolverName(solver), self._study))
        if client is not None:
            return self._results_of_dask(backend, study, jobs)
        calls = [delayed(_run_packed)(study, _pack(job)) for job in jobs]
        return_as = "generator" if backend.supports_return_generator else "list"
        packed: Iterable[bytes] = Parallel(self._n_jobs, batch_size=1, return_as=return_as)(calls)
        return map(pickle.loads, packed)

    def _results_of_dask(self, backend: Any, study: bytes, jobs: Sequence[Job]) -> Iterator[_Answer]:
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
                raise CovariateError(f"{jobs[done].place}: {error.__cause__}") from error.__cause__
            warn("the Dask cluster was restarted, closed or has no workers, so jobs of the study ran in this process")
        finally:
            for future in futures:
                future.release()
        yield from (_run(self._study, job) for job in jobs[done:])


def _run(study: Study, job: Job, is_alone: bool = False) -> _Answer:
    # Catching warnings swaps the whole process's filters, which is not safe beside other threads.
    is_alone = is_alone or threading.current_thread() is threading.main_thread()
    with warnings.catch_warnings(record=True) if is_alone else nullcontext() as caught, unchecked():
        try:
            result = study.run(job)
        except CovariateError as error:
            raise type(error)(f"{job.place}: {error}") from error.__cause__
        except Exception as error:
            raise CovariateError(f"{job.place}: {type(error).__name__}: {error}") from error
    return _Answer(result, [(each.category, str(each.message)) for each in caught or ()])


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

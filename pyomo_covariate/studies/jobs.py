"""One candidate on one fold, in this process or in whichever joblib picks."""

from __future__ import annotations

import copy
import pickle
import re
import threading
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from pyomo.core.base.transformation import TransformationFactory

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import MultistageProgram
from pyomo_covariate.errors import CovariateError, InfeasibleError, ModelError
from pyomo_covariate.modeling.checked import check_model
from pyomo_covariate.modeling.compile import compile_model
from pyomo_covariate.modeling.forecasting import stuck_entries
from pyomo_covariate.solvers.outside import SolverName
from pyomo_covariate.studies.endings import Ending, worst_ending
from pyomo_covariate.studies.folds import Fold, Paths
from pyomo_covariate.tree import CovariateScenarioTree, forecast_fit_of

Mark = Callable[[MultistageProgram, Paths, Fold, str], FloatArray]
Job = tuple[int, int]  # the positions of a contender and of a fold


class Result(NamedTuple):
    costs: FloatArray  # of the fold's held-out paths
    ending: Ending
    warnings: list[tuple[type[Warning], str]]


@dataclass(frozen=True)
class Study:
    model: Any
    paths: Paths
    folds: Sequence[Fold]
    contenders: Sequence[tuple[Hashable, CovariateScenarioTree | Mark]]
    transformation: str
    options: Mapping[str, Any]
    on_infeasible: str
    recenter: bool

    def place(self, job: Job) -> str:
        return f"candidate {self.contenders[job[0]][0]!r}, fold {job[1]}"

    def run(self, job: Job) -> Result:
        # Catching warnings swaps the whole process's filters, which is not safe beside other threads.
        is_main = threading.current_thread() is threading.main_thread()
        with warnings.catch_warnings(record=True) if is_main else nullcontext() as caught:
            try:
                costs, ending = self._held_out_costs(self.contenders[job[0]][1], self.folds[job[1]])
            except CovariateError as error:
                raise type(error)(f"{self.place(job)}: {error}") from error.__cause__
            except Exception as error:
                raise CovariateError(f"{self.place(job)}: {type(error).__name__}: {error}") from error
        return Result(costs, ending, [(each.category, str(each.message)) for each in caught or ()])

    def _held_out_costs(self, contender: CovariateScenarioTree | Mark, fold: Fold) -> tuple[FloatArray, Ending]:
        if not isinstance(contender, CovariateScenarioTree):
            program = compile_model(self.model, self.paths.outcomes)
            return contender(program, self.paths, fold, self.on_infeasible), Ending()
        tree = copy.deepcopy(contender).fit(*self.paths.take(fold.train))
        if not self._needs_each_start(tree):
            return self._train_and_run(tree, fold.test, None)
        starts = self.paths.covariates[0] if self.paths.covariates else np.zeros((self.paths.count, 0))
        runs = [self._train_and_run(tree, row, np.asarray(starts[row])) for row in fold.test[:, None]]
        return np.concatenate([costs for costs, _ in runs]), worst_ending([ending for _, ending in runs])

    def _needs_each_start(self, tree: CovariateScenarioTree) -> bool:
        if (fit := forecast_fit_of(tree)) is None or not self.recenter:
            return False
        if self.transformation == "covariate.basestock":
            return True
        return not stuck_entries(check_model(self.model, self.paths.outcomes)).keys().isdisjoint(fit.entries)

    def _train_and_run(self, tree: CovariateScenarioTree, rows: IntArray, x0: Any) -> tuple[FloatArray, Ending]:
        # A clone, because training may load a solution into the model.
        transformation = TransformationFactory(self.transformation)
        policy = transformation.apply_to(self.model.clone(), tree=tree, x0=x0, **self.options)
        if policy.status == "interrupted":
            raise KeyboardInterrupt
        try:
            costs = policy.simulate(*self.paths.take(rows), on_infeasible=self.on_infeasible).costs
        except InfeasibleError as error:
            in_users_rows = re.sub(r"^path (\d+)", lambda found: f"path {rows[int(found[1])]}", str(error))
            raise InfeasibleError(in_users_rows) from None
        return costs, Ending(policy.status, policy.gap)


def run_jobs(study: Study, jobs: Sequence[Job], n_jobs: int | None) -> Iterable[Result]:
    """The results in the order of the jobs."""
    if effective_n_jobs(n_jobs) == 1:
        return map(study.run, jobs)
    # Packed here, for two reasons. Not every backend can send a lambda. And joblib scatters large arrays to Dask's
    # workers, where they die with the worker; bytes stay with the scheduler, which can then run the job again.
    solver = study.options.get("solver")
    try:
        packed = cloudpickle.dumps((solver and SolverName(solver), study))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise ModelError(
            f"the model, the candidates or the options cannot be sent to other processes ({error}); keep open files, "
            "locks and connections out of them and their rules, or pass n_jobs=1"
        ) from error
    return_as = "generator" if get_active_backend()[0].supports_return_generator else "list"
    return Parallel(n_jobs, batch_size=1, return_as=return_as)(delayed(_run_packed)(packed, job) for job in jobs)


def _run_packed(packed: bytes, job: Job) -> Result:
    _, study = pickle.loads(packed)  # the first part registers the solver
    return study.run(job)

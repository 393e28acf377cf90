"""Reading the arguments that `cross_validate` and `backtest` share."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from pyomo.core.base.transformation import TransformationFactory

from pyomo_covariate.chains.known import KnownChain
from pyomo_covariate.checks import located
from pyomo_covariate.core.compiled_model import MultistageProgram
from pyomo_covariate.errors import DataError, ModelError
from pyomo_covariate.forecasts.forecasters import check_option
from pyomo_covariate.plugins.options import read_options
from pyomo_covariate.solvers.cluster import Cluster
from pyomo_covariate.studies.benchmarks import CAREFUL_PLANNER, PERFECT_FORESIGHT, PerfectForesight, RollingPlanner
from pyomo_covariate.studies.contenders import LOOKAHEAD, Candidate, Contender, Setting
from pyomo_covariate.tree import CovariateScenarioTree, unfitted_copy
from pyomo_covariate.weights.fitted.custom import require_estimator

_TRANSFORMATIONS = "covariate.sddp", LOOKAHEAD, "covariate.basestock"


def check_running(n_jobs: Any, on_infeasible: Any) -> None:
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ModelError(f"n_jobs is {n_jobs!r}; give the number of jobs to run at once, or -1 for one per core")
    if on_infeasible not in ("raise", "record"):
        raise DataError(f"on_infeasible is {on_infeasible!r}; give 'raise' or 'record'")


def refuse_options(study: str, options: Mapping[str, Any], reasons: Mapping[str, str]) -> None:
    for name, reason in reasons.items():
        if options.get(name) is not None:
            raise ModelError(f"{study} does not take {name}: {reason}")


def method_for(transformation: Any, forecasts: Any) -> str:
    """Only a look-ahead can use forecasts, so they choose it in place of the default."""
    if transformation not in _TRANSFORMATIONS:
        raise ModelError(f"transformation is {transformation!r}; give {' or '.join(map(repr, _TRANSFORMATIONS))}")
    if forecasts is not None and transformation == "covariate.basestock":
        raise ModelError("covariate.basestock cannot use forecasts=; leave one of them out")
    return transformation if forecasts is None else LOOKAHEAD


def training_options(transformation: Any, options: Mapping[str, Any], n_jobs: int | None) -> dict[str, Any]:
    declared = TransformationFactory(transformation).CONFIG
    read_options(declared, options)
    defaults = {"progress": False, "threads": 1 if effective_n_jobs(n_jobs) > 1 else None}
    given = {name: value for name, value in options.items() if value is not None}
    if "cluster" in given:
        if effective_n_jobs(n_jobs) > 1:
            raise ModelError("cluster= spreads one training, so it needs n_jobs=1; pass that, or leave cluster out")
        given["cluster"] = Cluster(given["cluster"])
    return {name: value for name, value in defaults.items() if name in declared} | given


def read_candidates(candidates: Any) -> dict[Hashable, CovariateScenarioTree]:
    if not isinstance(candidates, Mapping) or not candidates:
        raise DataError(
            f"candidates is {candidates!r:.80}; give a dict such as {{'SAA': SAAWeights(), 'kNN': KNNWeights()}}"
        )
    trees = {}
    for label, given in candidates.items():
        tree = given if isinstance(given, CovariateScenarioTree) else CovariateScenarioTree(given)
        with located(f"candidate {label!r}"):
            if isinstance(tree._chain, KnownChain):
                raise DataError("a tree from from_transitions learns nothing from the data; simulate or run its policy")
            for estimator in tree._weights if isinstance(tree._weights, list | tuple) else [tree._weights]:
                require_estimator(estimator)
            if tree._forecast is not None:
                check_option(tree._forecast)
        trees[label] = unfitted_copy(tree)
    return trees


def read_contenders(
    setting: Setting, program: MultistageProgram, trees: Mapping[Hashable, CovariateScenarioTree], **wanted: Any
) -> dict[Hashable, Contender]:
    """The candidates, and then the benchmarks that are `wanted`, which forecast as the first candidate that does."""
    contenders: dict[Hashable, Contender] = {label: Candidate(setting, tree) for label, tree in trees.items()}
    forecast = next((tree._forecast for tree in trees.values() if tree._forecast is not None), True)
    is_integer = any(stage.integer.any() for stage in program.stages)
    for name, is_wanted in wanted.items():
        if not isinstance(is_wanted, bool | np.bool_):
            raise ModelError(f"{name} is {is_wanted!r:.80}; give True or False")
    for name, label in ((name, name.replace("_", " ")) for name, is_wanted in wanted.items() if is_wanted):
        if label in trees:
            raise DataError(f"a candidate has the label {label!r}, which {name}=True needs; rename the candidate")
        for stage in program.stages:
            if stage.nonlinear or (is_integer and len(stage.quadratic.base)):
                kind = "is nonlinear" if stage.nonlinear else "is quadratic, in a model with integer variables"
                raise ModelError(f"{name} plans with HiGHS, but {stage.label} {kind}; leave {name} out")
        planner = RollingPlanner(setting, forecast, label == CAREFUL_PLANNER, not wanted["careful_planner"])
        contenders[label] = PerfectForesight(setting) if label == PERFECT_FORESIGHT else planner
    return contenders

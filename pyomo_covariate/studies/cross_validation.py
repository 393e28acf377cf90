"""Ranking weights by what their decisions cost on paths that they have not seen."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from pyomo.core.base.transformation import TransformationFactory
from tqdm import tqdm

from pyomo_covariate.chains.known import KnownChain
from pyomo_covariate.core.compiled_model import MultistageProgram
from pyomo_covariate.errors import DataError, ModelError
from pyomo_covariate.forecasts.forecasters import check_option
from pyomo_covariate.modeling.compile import compile_model
from pyomo_covariate.modeling.naming import in_model_order
from pyomo_covariate.plugins.options import read_options
from pyomo_covariate.solvers.outside import BUILT_IN_SOLVERS
from pyomo_covariate.studies import marks
from pyomo_covariate.studies.endings import warn_of_unfinished, worst_ending
from pyomo_covariate.studies.folds import Paths, draw_folds, number_groups
from pyomo_covariate.studies.jobs import Job, Mark, Result, Study, run_jobs
from pyomo_covariate.studies.ranking import path_means, tabulate
from pyomo_covariate.tree import CovariateScenarioTree
from pyomo_covariate.weights.checks import located
from pyomo_covariate.weights.fitted.custom import require_estimator

_TRANSFORMATIONS = "covariate.sddp", "covariate.basestock"
_REFUSED = {
    "tree": "each fold fits its own; give an unfitted tree as a candidate",
    "x0": "each held-out path starts from its own covariates",
    "checkpoint": "every fold would write over the same file",
    "warm_start": "its cuts belong to other training paths",
}


def cross_validate(
    model: Any,
    X: Any,
    Y: Any,
    candidates: Mapping[Any, Any],
    cv: Any = 5,
    n_jobs: int | None = None,
    *,
    groups: Any = None,
    transformation: str = "covariate.sddp",
    point_forecast: bool = False,
    careful_planner: bool = False,
    perfect_foresight: bool = False,
    recenter: bool = True,
    on_infeasible: str = "raise",
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Rank weights by the mean cost of their policies on held-out paths. The model is not changed.

    Every candidate is trained and run on the same folds. The intervals show the luck of the held-out paths, not that
    of the training paths, and they take paths (or groups) to be independent. So do not trust them for windows that
    overlap, and do not quote the winner of many candidates as an unbiased estimate.

    Args:
        model: A model with a `Stage`.
        X: Covariates, as for `CovariateScenarioTree.fit`.
        Y: Uncertain values, likewise.
        candidates: From each label to weights, or to an unfitted `CovariateScenarioTree`. The first is the baseline.
        cv: A number of unshuffled folds, any scikit-learn splitter, or pairs of training and held-out rows. A path
            that is held out more than once counts once, with its mean cost.
        n_jobs: As in joblib, whose backend may be Dask. It never changes the numbers, unless `time_limit` binds.
        groups: A label for each path, for the splitter. A number of folds then keeps each group whole, and the
            intervals count groups, not paths.
        transformation: `"covariate.sddp"` or `"covariate.basestock"`.
        point_forecast: Add the row `"point forecast"`. At each stage it forecasts all later values by ridge
            regression on that stage's covariates, plans as if they were certain, and carries out one stage.
        careful_planner: Add the row `"careful planner"`, which is the one to beat. Its forecasts are not clipped to
            the training range, and get the safety margin that does best on the training paths. They are made as
            those of the first candidate that has a `forecast`, or else by the built-in regression.
        perfect_foresight: Add the row `"perfect foresight"`: the best plan for each path when all of it is known.
        recenter: Where a candidate has a forecast that the model cannot follow, as with a price, train a policy for
            each held-out path, with its `x0`. False trains one per fold, which is quicker and ignores that forecast.
        on_infeasible: `"raise"` an `InfeasibleError`, or `"record"` an infinite cost for that path.
        progress: Whether to show a bar. By default it shows on a terminal.
        **options: Those of the transformation, but not `tree`, `x0`, `checkpoint` or `warm_start`.

    Returns:
        A row for each label, the best candidate first and the marks last. `mean` is in the user's sign, with the
        95% interval `low` to `high`. `saving` is the gain over the baseline as a share of its absolute mean, positive
        when better, with the paired interval `saving_low` to `saving_high`. It is NaN if that mean is 0 or infinite.
        `status` and `gap` are the worst of the candidate's folds. A `CovariateWarning` tells of unfinished training.
    """
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ModelError(f"n_jobs is {n_jobs!r}; give the number of jobs to run at once, or -1 for one per core")
    if on_infeasible not in ("raise", "record"):
        raise DataError(f"on_infeasible is {on_infeasible!r}; give 'raise' or 'record'")
    options = _training_options(transformation, options, is_parallel=effective_n_jobs(n_jobs) > 1)
    X, Y, trees = in_model_order(model, X, Y, _trees(candidates))
    paths = Paths.read(X, Y)
    group_of, folds = number_groups(groups, paths.count), draw_folds(cv, paths.count, groups)
    program = compile_model(model, paths.outcomes, allow_nonlinear=options.get("solver") not in BUILT_IN_SOLVERS)
    wanted = _marks(
        program,
        trees,
        point_forecast=point_forecast,
        careful_planner=careful_planner,
        perfect_foresight=perfect_foresight,
    )
    contenders: dict[Hashable, CovariateScenarioTree | Mark] = {**trees, **wanted}
    study = Study(model, paths, folds, list(contenders.items()), transformation, options, on_infeasible, bool(recenter))

    # Fold by fold, so that a faulty candidate fails early.
    jobs = [(contender, fold) for fold in range(len(folds)) for contender in range(len(contenders))]
    hidden = None if progress is None else not progress
    with tqdm(run_jobs(study, jobs, n_jobs), "cross_validate", len(jobs), disable=hidden, unit="fit") as bar:
        results = list(bar)
    _repeat_warnings(study, jobs, results)

    rows = [fold.test for fold in folds]
    by_label = {label: results[position :: len(contenders)] for position, label in enumerate(contenders)}
    costs = {label: path_means(rows, [result.costs for result in own]) for label, own in by_label.items()}
    endings = {label: [result.ending for result in own] for label, own in by_label.items()}
    warn_of_unfinished(endings, options.get("gap"))
    table = tabulate(costs, group_of[np.unique(np.concatenate(rows))], program.sign)
    table["status"], table["gap"] = zip(*map(worst_ending, endings.values()), strict=True)
    ranked = np.argsort(program.sign * table["mean"].to_numpy()[: len(trees)], kind="stable")
    return table.iloc[[*ranked, *range(len(trees), len(table))]]


def _training_options(transformation: Any, options: Mapping[str, Any], is_parallel: bool) -> dict[str, Any]:
    if transformation not in _TRANSFORMATIONS:
        raise ModelError(f"transformation is {transformation!r}; give {' or '.join(map(repr, _TRANSFORMATIONS))}")
    given = {name: value for name, value in options.items() if value is not None}
    for name, reason in _REFUSED.items():
        if name in given:
            raise ModelError(f"cross_validate does not take {name}: {reason}")
    declared = TransformationFactory(transformation).CONFIG
    read_options(declared, options)
    defaults = {"progress": False, "threads": 1 if is_parallel else None}
    return {name: value for name, value in defaults.items() if name in declared} | given


def _trees(candidates: Any) -> dict[Hashable, CovariateScenarioTree]:
    if not isinstance(candidates, Mapping) or not candidates:
        raise DataError(
            f"candidates is {candidates!r:.80}; give a dict such as {{'SAA': SAAWeights(), 'kNN': KNNWeights()}}"
        )
    trees = {}
    for label, given in candidates.items():
        tree = given if isinstance(given, CovariateScenarioTree) else CovariateScenarioTree(given)
        with located(f"candidate {label!r}"):
            if isinstance(tree._chain, KnownChain):
                raise DataError("a tree from from_transitions learns nothing from the folds; simulate its policy")
            for estimator in tree._weights if isinstance(tree._weights, list | tuple) else [tree._weights]:
                require_estimator(estimator)
            if tree._forecast is not None:
                check_option(tree._forecast)
        trees[label] = CovariateScenarioTree(tree._weights, tree._static, forecast=tree._forecast)
    return trees


def _marks(
    program: MultistageProgram, trees: Mapping[Hashable, CovariateScenarioTree], **wanted: Any
) -> dict[Hashable, Mark]:
    found: dict[Hashable, Mark] = {}
    for name, is_wanted in wanted.items():
        label = name.replace("_", " ")
        if not isinstance(is_wanted, bool | np.bool_):
            raise ModelError(f"{name} is {is_wanted!r:.80}; give True or False")
        if not is_wanted:
            continue
        if label in trees:
            raise DataError(f"a candidate has the label {label!r}, which {name}=True needs; rename the candidate")
        is_integer = any(stage.integer.any() for stage in program.stages)
        for stage in program.stages:
            if stage.nonlinear or (is_integer and len(stage.quadratic.base)):
                kind = "is nonlinear" if stage.nonlinear else "is quadratic, in a model with integer variables"
                raise ModelError(f"{name} plans with HiGHS, but {stage.label} {kind}; leave {name} out")
        found[label] = getattr(marks, name)
        if name == "careful_planner":
            forecast = next((tree._forecast for tree in trees.values() if tree._forecast is not None), True)
            found[label] = partial(marks.careful_planner, forecast=forecast)
    return found


def _repeat_warnings(study: Study, jobs: Sequence[Job], results: Sequence[Result]) -> None:
    """Each once, in the caller's process, with the first place that gave it."""
    places: dict[tuple[type[Warning], str], str] = {}
    for job, result in zip(jobs, results, strict=True):
        for warning in result.warnings:
            places.setdefault(warning, study.place(job))
    for (category, message), place in places.items():
        warnings.warn(f"{place}: {message}", category, stacklevel=3)

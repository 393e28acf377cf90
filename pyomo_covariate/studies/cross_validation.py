"""Ranking weights by what their decisions cost on paths that they have not seen."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_covariate.data.labelled import values_along
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.modeling.layout import stage_names
from pyomo_covariate.modeling.naming import in_model_order
from pyomo_covariate.studies import arguments
from pyomo_covariate.studies.contenders import Setting
from pyomo_covariate.studies.results import path_means, ranked, warn_of_unfinished
from pyomo_covariate.studies.runner import Runner, Study
from pyomo_covariate.studies.splits import draw_folds, number_groups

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
    forecasts: Any = None,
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
        forecasts: Your own, as for `CovariateScenarioTree.fit`. The candidates are then look-ahead policies, and the
            planners use them too.
        transformation: `"covariate.sddp"`, `"covariate.lookahead"` or `"covariate.basestock"`.
        point_forecast: Add the row `"point forecast"`. At each stage it forecasts all later values, within the range
            of the training paths, plans as if they were certain, and carries out one stage.
        careful_planner: Add the row `"careful planner"`, which is the one to beat. Its forecasts are not clipped, and
            get the safety margin that does best on the training paths. Both planners forecast as the first candidate
            with a `forecast` does, or else by the built-in regression.
        perfect_foresight: Add the row `"perfect foresight"`: the best plan for each path when all of it is known.
        recenter: Where a candidate has a forecast that the model cannot follow, as with a price, train a policy for
            each held-out path, with its `x0`. False trains one per fold, which is quicker and ignores that forecast.
        on_infeasible: `"raise"` an `InfeasibleError`, or `"record"` an infinite cost for that path.
        progress: Whether to show a bar. By default it shows on a terminal.
        **options: Those of the transformation, but not `tree`, `x0`, `checkpoint` or `warm_start`.

    Returns:
        A row for each label, the best candidate first and benchmarks last. `mean` is in the user's sign, with the
        95% interval `low` to `high`. `saving` is the gain over the baseline as a share of its absolute mean, positive
        when better, with the paired interval `saving_low` to `saving_high`. It is NaN if that mean is 0 or infinite.
        `status` and `gap` are the worst of the candidate's folds. A `CovariateWarning` tells of unfinished training.
        The attribute `costs` is a DataFrame with each held-out path's objective, by path and label.

    Example:
        ```py
        candidates = {"SAA": pc.SAAWeights(), "kNN": pc.KNNWeights()}
        table = pc.cross_validate(model, X, Y, candidates, cv=5, careful_planner=True)
        best = candidates[table.index[0]]
        ```
    """
    arguments.check_running(n_jobs, on_infeasible)
    arguments.refuse_options("cross_validate", options, _REFUSED)
    transformation = arguments.method_for(transformation, forecasts)
    options = arguments.training_options(transformation, options, n_jobs)
    trees = arguments.read_candidates(candidates)
    paths, trees = in_model_order(model, PathSet.read(X, Y, stages=len(stage_names(model)), forecasts=forecasts), trees)
    group_of, folds = number_groups(groups, paths.count), draw_folds(cv, paths.count, groups)
    setting = Setting(model, transformation, options, on_infeasible, bool(recenter))
    program = setting.compile(paths)
    contenders = arguments.read_contenders(
        setting,
        program,
        trees,
        point_forecast=point_forecast,
        careful_planner=careful_planner,
        perfect_foresight=perfect_foresight,
    )
    runner = Runner(Study(setting, paths, contenders), n_jobs)
    results = runner.run("cross_validate", dict.fromkeys(contenders, folds), progress)

    rows = [fold.test for fold in folds]
    costs = {label: path_means(rows, [each.costs for each in own]) for label, own in results.items()}
    terminations = {label: [each.termination for each in own] for label, own in results.items()}
    warn_of_unfinished(terminations, options.get("gap"), "folds")
    held_out, names = np.unique(np.concatenate(rows)), values_along(next(iter(Y.values())), "paths")
    index = pd.Index(range(paths.count) if names is None else names, name="path", tupleize_cols=False)
    return ranked(costs, index[held_out], group_of[held_out], terminations, len(trees), program.sign)

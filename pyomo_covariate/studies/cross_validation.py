"""Ranking weights by what their decisions cost on paths that they have not seen."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.transformation import TransformationFactory

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.building.end_values import read_end_value
from pyomo_covariate.core.markov_chain import Entry
from pyomo_covariate.core.stage_order import read_discounts
from pyomo_covariate.data.labelled import values_along
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.errors import InfeasibleError
from pyomo_covariate.modeling.compile import compile_checked, compile_model
from pyomo_covariate.modeling.compile.checked import check_model
from pyomo_covariate.modeling.forecasting import stuck_entries
from pyomo_covariate.modeling.layout import stage_names
from pyomo_covariate.modeling.naming import in_model_order
from pyomo_covariate.solvers.outside import BUILT_IN_SOLVERS
from pyomo_covariate.studies import arguments, marks
from pyomo_covariate.studies.endings import Ending, warn_of_unfinished, worst_ending
from pyomo_covariate.studies.folds import Fold, draw_folds, number_groups
from pyomo_covariate.studies.jobs import Runner, progress_bar
from pyomo_covariate.studies.ranking import path_means, ranked
from pyomo_covariate.tree import CovariateScenarioTree, fitted_copy, forecast_fit_of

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
        The attribute `costs` is a DataFrame with each held-out path's objective, by path and label.
    """
    arguments.check_running(n_jobs, on_infeasible)
    arguments.refuse_options("cross_validate", options, _REFUSED)
    options = arguments.training_options(transformation, options, n_jobs)
    trees = arguments.read_candidates(candidates)
    paths, trees = in_model_order(model, PathSet.read(X, Y, stages=len(stage_names(model))), trees)
    group_of, folds = number_groups(groups, paths.count), draw_folds(cv, paths.count, groups)
    checked = check_model(model, paths.outcomes, paths.first)
    program = compile_checked(checked, options.get("solver") not in BUILT_IN_SOLVERS, ())
    labels = [*trees, *arguments.read_marks(program, trees, point_forecast, careful_planner, perfect_foresight)]
    read_end_value(options.get("end_value"), program, repeats=False)  # the policy keeps it for every fold
    stuck = set(stuck_entries(checked))
    study = _Study(model, paths, folds, labels, trees, transformation, options, on_infeasible, bool(recenter), stuck)

    # Fold by fold, so that a faulty candidate fails early.
    jobs = [(contender, fold) for fold in range(len(folds)) for contender in range(len(labels))]
    with progress_bar("cross_validate", len(jobs), progress) as bar:
        runner = Runner(study, n_jobs, bar)
        results = runner.run(jobs)
    runner.repeat_warnings()

    rows = [fold.test for fold in folds]
    by_label = {label: results[position :: len(labels)] for position, label in enumerate(labels)}
    costs = {label: path_means(rows, [costs for costs, _ in own]) for label, own in by_label.items()}
    endings = {label: [ending for _, ending in own] for label, own in by_label.items()}
    warn_of_unfinished(endings, options.get("gap"), "folds")
    held_out = np.unique(np.concatenate(rows))
    names = values_along(next(iter(Y.values())), "paths")
    index = pd.Index(range(paths.count) if names is None else names, name="path", tupleize_cols=False)
    return ranked(costs, index[held_out], group_of[held_out], endings, len(trees), program.sign)


@dataclass(frozen=True)
class _Study:
    """A job is the positions of a label and of a fold. It gives the held-out paths' costs, and how training ended."""

    model: Any
    paths: PathSet
    folds: Sequence[Fold]
    labels: Sequence[Hashable]
    trees: Mapping[Hashable, CovariateScenarioTree]
    transformation: str
    options: Mapping[str, Any]
    on_infeasible: str
    recenter: bool
    stuck: set[Entry]  # the values that cannot follow a forecast

    def place(self, job: tuple[int, int]) -> str:
        return f"candidate {self.labels[job[0]]!r}, fold {job[1]}"

    def run(self, job: tuple[int, int]) -> tuple[FloatArray, Ending]:
        label, fold = self.labels[job[0]], self.folds[job[1]]
        if label not in self.trees:
            return self._run_mark(label, fold), Ending()
        tree = fitted_copy(self.trees[label], self.paths.take(fold.train))
        if not self._needs_each_start(tree):
            return self._train_and_run(tree, fold.test, None)
        runs = [self._train_and_run(tree, row, self.paths.covariates[0][row]) for row in fold.test[:, None]]
        return np.concatenate([costs for costs, _ in runs]), worst_ending([ending for _, ending in runs])

    def _run_mark(self, label: Hashable, fold: Fold) -> FloatArray:
        discounts = read_discounts(self.options.get("discount"), len(self.paths.outcomes), repeats=False)
        program = replace(compile_model(self.model, self.paths.outcomes, first=self.paths.first), discounts=discounts)
        program = replace(program, end=read_end_value(self.options.get("end_value"), program, repeats=False))
        given = program, self.paths, fold, self.on_infeasible
        if label == arguments.CAREFUL_PLANNER:
            return marks.careful_planner(*given, arguments.planners_forecast(self.trees))
        if label == arguments.POINT_FORECAST:
            return marks.point_forecast(*given, warns=arguments.CAREFUL_PLANNER not in self.labels)
        return marks.perfect_foresight(*given)

    def _needs_each_start(self, tree: CovariateScenarioTree) -> bool:
        if (fit := forecast_fit_of(tree)) is None or not self.recenter:
            return False
        return self.transformation == "covariate.basestock" or not self.stuck.isdisjoint(fit.entries)

    def _train_and_run(self, tree: CovariateScenarioTree, rows: IntArray, x0: Any) -> tuple[FloatArray, Ending]:
        # A clone, because training may load a solution into the model.
        transformation = TransformationFactory(self.transformation)
        policy = transformation.apply_to(self.model.clone(), tree=tree, x0=x0, **self.options)
        ending = Ending.of(policy._report)
        try:
            return policy._simulate(self.paths.take(rows), self.on_infeasible).costs, ending
        except InfeasibleError as error:
            if error._row is None:
                raise
            raise InfeasibleError(f"path {rows[error._row]}, {error._problem}") from None

"""A user's paths, and their division into training and held-out rows."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold, check_cv

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.checks import located, require_finite
from pyomo_covariate.core.markov_chain import Outcomes
from pyomo_covariate.data.covariates import Covariates
from pyomo_covariate.data.labelled import values_along
from pyomo_covariate.datasets.paths import fills_first_stage, split_covariates, split_outcomes
from pyomo_covariate.errors import DataError
from pyomo_covariate.tree import CovariateScenarioTree


class Fold(NamedTuple):
    train: IntArray
    test: IntArray


@dataclass(frozen=True)
class Paths:
    count: int
    covariates: list[Covariates] | None  # by stage
    outcomes: list[Outcomes]  # of the stages after stage 0
    first: Outcomes | None  # of stage 0, if it takes data
    labels: pd.Index

    @classmethod
    def read(cls, X: Any, Y: Any, stages: int | None = None) -> Paths:
        """Checked whole, so that an error names the user's row and not a row of some fold.

        With no `X`, only the number of the model's `stages` tells whether `Y` has a column for stage 0.
        """
        has_first = len(split_outcomes(Y)[1]) == stages if X is None else fills_first_stage(X, Y)
        count, outcomes = split_outcomes(Y, first=int(not has_first))
        first = outcomes.pop(0) if has_first else None
        covariates = None if X is None else split_covariates(X, count, len(outcomes))
        for t, table in enumerate(covariates or ()):
            with located(f"stage {t}"):
                require_finite(np.asarray(table), "X", "path")
        labels = values_along(next(iter(Y.values())), "paths")
        index = pd.Index(range(count) if labels is None else labels, name="path", tupleize_cols=False)
        return cls(count, covariates, outcomes, first, index)

    def take(self, rows: IntArray) -> tuple[list[Covariates] | None, dict[str, FloatArray]]:
        """`X` and `Y` of some paths. `X` keeps its encoding."""
        X = None if self.covariates is None else [table[rows] for table in self.covariates]
        stages = self.outcomes if self.first is None else [self.first, *self.outcomes]
        return X, {name: np.stack([stage[name][rows] for stage in stages], axis=1) for name in stages[0]}

    def fit(self, tree: CovariateScenarioTree, rows: IntArray) -> CovariateScenarioTree:
        return copy.deepcopy(tree).fit(*self.take(rows), first_stage=self.first is not None)


def number_groups(groups: Any, count: int) -> IntArray:
    """The number of each path's group. Without groups, each path is its own."""
    if groups is None:
        return np.arange(count)
    labels = np.asarray(groups)
    if labels.shape != (count,):
        raise DataError(f"groups has shape {labels.shape}; give one label for each of the {count} paths")
    numbers = pd.factorize(labels)[0]
    if (numbers < 0).any():
        raise DataError(f"groups has no label for path {int(numbers.argmin())}")
    return numbers


def draw_folds(cv: Any, count: int, groups: Any) -> list[Fold]:
    """Drawn once, so that even an unseeded splitter gives every candidate the same folds."""
    try:
        splitter = GroupKFold(cv) if isinstance(cv, Integral) and groups is not None else check_cv(cv)
        pairs = [(train, test) for train, test in splitter.split(np.zeros((count, 1)), None, groups)]
    except (TypeError, ValueError) as error:
        raise DataError(
            f"cv={cv!r:.80} cannot split the {count} paths ({error}); give a number of folds, a scikit-learn "
            "splitter, or pairs of training and held-out rows"
        ) from error
    if not pairs:
        raise DataError("cv gives no folds; if it is a generator, it may have been used already")
    folds = []
    for number, (train, test) in enumerate(pairs):
        with located(f"cv, fold {number}"):
            folds.append(Fold(_rows(train, count, "training"), _rows(test, count, "held-out")))
            if len(both := np.intersect1d(*folds[-1])):
                raise DataError(f"path {both[0]} is both trained on and held out, which would flatter every candidate")
    return folds


def _rows(given: Any, count: int, kind: str) -> IntArray:
    rows = np.asarray(given)
    if rows.dtype == bool and rows.shape == (count,):
        rows = np.flatnonzero(rows)
    if not rows.size:
        raise DataError(f"there are no {kind} paths")
    if rows.ndim != 1 or rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= count:
        raise DataError(f"the {kind} rows must be whole numbers from 0 to {count - 1}, not {given!r:.80}")
    return rows.astype(np.int64)

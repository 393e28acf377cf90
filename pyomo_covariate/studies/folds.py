"""The division of paths into training and held-out rows."""

from __future__ import annotations

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold, check_cv

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.checks import located
from pyomo_covariate.errors import DataError


class Fold(NamedTuple):
    train: IntArray
    test: IntArray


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

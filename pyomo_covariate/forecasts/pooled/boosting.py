"""Fitting scikit-learn's boosted trees, and copying them into plain arrays."""

from __future__ import annotations

from importlib.metadata import version
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.errors import CovariateError
from pyomo_covariate.forecasts.pooled.regressions import BINS, LEAVES, BoostedTrees, binned

_TREES = 60
_CHECKED_ROWS = 500


def fit_boosted(inputs: np.ndarray, targets: FloatArray, weights: FloatArray, is_positive: bool) -> BoostedTrees:
    """Values that are never negative get the Poisson loss, which suits counts and keeps forecasts above 0."""
    # Binned here, as scikit-learn takes longer over weighted quantiles than over the trees.
    edges = np.zeros((inputs.shape[1], BINS - 2))
    for own, column in zip(edges, inputs[:: 1 + len(inputs) // 20_000].T, strict=True):
        if np.isfinite(column).any():
            own[:] = np.nanquantile(column, np.linspace(0, 1, BINS)[1:-1], method="lower")
            if len(distinct := np.unique(column[np.isfinite(column)])) <= len(own):  # or a rare value has no bin
                own[:] = np.pad(distinct, (0, len(own) - len(distinct)), "edge")
    if not np.ptp(targets):
        no_trees = np.zeros((len(edges), BINS, 0), np.int32), np.zeros((0, LEAVES))
        return BoostedTrees(edges, *no_trees, float(targets[0]), False)
    bins = np.where(np.isnan(inputs), np.nan, binned(inputs, edges))
    bins[:, np.isnan(bins).all(axis=0)] = 0
    model = HistGradientBoostingRegressor(
        "poisson" if is_positive else "squared_error",
        max_iter=_TREES,
        max_leaf_nodes=int(np.clip(len(inputs) // 1000, 8, LEAVES)),
        min_samples_leaf=int(np.clip(len(inputs) // 500, 20, 100)),
        max_features=0.3,
        early_stopping=False,
        random_state=0,
    ).fit(bins, targets, sample_weight=weights / weights.mean())
    try:
        trees = _copied(model, edges, is_positive)
        rows = slice(None, None, 1 + len(inputs) // _CHECKED_ROWS)  # of all series and leads
        np.testing.assert_allclose(trees.predict(inputs[rows]), model.predict(bins[rows]), atol=1e-9)
    except Exception as error:  # there is no telling how a private part will change
        raise CovariateError(
            f"the boosted trees of scikit-learn {version('scikit-learn')} cannot be read, and 1.9 was the last "
            "tested. Install that, or pass a regressor of your own as forecast="
        ) from error
    return trees


def _copied(model: Any, edges: FloatArray, is_logarithm: bool) -> BoostedTrees:
    """This reads private parts of scikit-learn, so the caller compares the predictions."""
    trees = [predictor.nodes for (predictor,) in model._predictors]
    remaining, values = np.full((len(edges), BINS, len(trees)), 2**LEAVES - 1, np.int32), np.zeros((len(trees), LEAVES))

    def visit(tree: int, place: int, first_leaf: int) -> int:
        """Numbers the leaves from the left, and gives the next number."""
        node = trees[tree][place]
        if node["is_leaf"]:
            values[tree, first_leaf] = node["value"]
            return first_leaf + 1
        middle = visit(tree, node["left"], first_leaf)
        goes_right = np.append(np.arange(BINS - 1) > node["num_threshold"], not node["missing_go_to_left"])
        remaining[node["feature_idx"], goes_right, tree] &= ~(2**middle - 2**first_leaf)
        return visit(tree, node["right"], middle)

    for tree in range(len(trees)):
        visit(tree, 0, 0)
    return BoostedTrees(edges, remaining, values, float(model._baseline_prediction.item()), is_logarithm)

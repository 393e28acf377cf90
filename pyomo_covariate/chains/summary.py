"""Whether the covariates help, stage by stage, before any solve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_covariate.chains.learned import LearnedChain
from pyomo_covariate.chains.paths import as_matrix
from pyomo_covariate.core.markov_chain import Chain
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.saa import SAAWeights
from pyomo_covariate.weights.scoring import CrossValidation, gain_over


def summarize(chain: Chain, estimators: Sequence[Any]) -> pd.DataFrame:
    records = []
    for t in range(len(chain.outcomes)):
        step = chain.transitions(t)
        name, gain, error = "known", np.nan, np.nan
        if isinstance(chain, LearnedChain):
            name = describe(getattr(estimators[t], "best_estimator_", estimators[t]))
            gain, error = _gain(chain, t, estimators[t])
        records.append(
            {
                "weights": name,
                "samples": step.rows.shape[1],
                "neighbors": np.diff(step.rows.indptr)[step.row_of].mean(),
                "effective_samples": (1 / step.rows.power(2).sum(axis=1))[step.row_of].mean(),
                "gain": gain,
                "gain_error": error,
            }
        )
    return pd.DataFrame(records).rename_axis("stage")


def describe(estimator: Any) -> str:
    """The class, with the size that fitting settled on."""
    for size in ("k", "min_samples_leaf", "bandwidth"):
        if isinstance(value := getattr(estimator, f"{size}_", None), int | float):
            return f"{type(estimator).__name__}({size}={value:.4g})"
    return type(estimator).__name__


def _gain(chain: LearnedChain, t: int, estimator: Any) -> tuple[float, float]:
    if chain.is_constant(t):
        return 0.0, 0.0
    if len(chain.covariates[t]) < 2:
        return np.nan, np.nan
    folds = CrossValidation(chain.covariates[t], as_matrix(chain.outcomes[t]))
    try:
        return gain_over(folds.scores(SAAWeights()), folds.scores(estimator))
    except DataError:  # a size that fits all the samples can be too large for a fold
        return np.nan, np.nan

"""Whether the covariates help, stage by stage, before any solve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.chains.fitting import Fitted, ForecastFit
from pyomo_covariate.chains.learned import LearnedChain
from pyomo_covariate.core.markov_chain import Chain
from pyomo_covariate.datasets.arrays import entries_of
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.saa import SAAWeights
from pyomo_covariate.weights.scoring import MOST_HELD_OUT, CrossValidation, gain_over


def summarize(chain: Chain, fits: Sequence[Fitted], forecast: ForecastFit | None) -> pd.DataFrame:
    records = []
    for t in range(len(chain.outcomes)):
        step = chain.transitions(t)
        name, gain, error = "known", np.nan, np.nan
        if isinstance(chain, LearnedChain):
            name = describe(getattr(fits[t].estimator, "best_estimator_", fits[t].estimator))
            gain, error = (0.0, 0.0) if chain.is_constant(t) else _gain(fits[t], len(entries_of(chain.outcomes[t])))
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
    table = pd.DataFrame(records).rename_axis("stage")
    if forecast is not None:
        kinds = sorted({"scaled" if flag else "added" for flag in forecast.form.is_scaled})
        table["forecast_gain"] = [_forecast_gain(forecast, t) for t in table.index]
        table["errors"] = " and ".join(kinds)
    return table


def describe(estimator: Any) -> str:
    """The class, with the size that fitting settled on."""
    for size in ("k", "min_samples_leaf", "bandwidth"):
        if isinstance(value := getattr(estimator, f"{size}_", None), int | float):
            return f"{type(estimator).__name__}({size}={value:.4g})"
    return type(estimator).__name__


def _gain(fit: Fitted, scored: int) -> tuple[float, float]:
    if len(fit.features) < 2:
        return np.nan, np.nan
    folds = CrossValidation(fit.features, fit.targets, scored)
    try:
        return gain_over(folds.scores(SAAWeights()), folds.scores(fit.estimator))
    except DataError:  # a size that fits all the samples can be too large for a fold
        return np.nan, np.nan


def _forecast_gain(fit: ForecastFit, t: int) -> float:
    """The CRPS of all errors laid on each path's forecast, against that of all past outcomes."""
    rows = np.random.default_rng(0).permutation(len(fit.outcomes[t]))[: MOST_HELD_OUT // 4]
    outcomes, forecasts = fit.outcomes[t][rows], fit.forecasts[t][rows]
    others = ~np.eye(len(rows), dtype=bool)
    scenarios = fit.form.moved(outcomes[None], forecasts[None], forecasts[:, None])
    plain = np.broadcast_to(outcomes, scenarios.shape)
    spread = np.where(outcomes.std(axis=0) > 0, outcomes.std(axis=0), np.inf)
    scores = [_crps(own[others].reshape(len(rows), len(rows) - 1, -1), outcomes) / spread for own in (plain, scenarios)]
    return gain_over(*(score.mean(axis=1) for score in scores))[0]


def _crps(scenarios: FloatArray, observed: FloatArray) -> FloatArray:
    count = scenarios.shape[1]
    ranks = (2 * np.arange(count) + 1 - count)[:, None] / count**2
    return np.abs(scenarios - observed[:, None]).mean(axis=1) - (ranks * np.sort(scenarios, axis=1)).sum(axis=1)

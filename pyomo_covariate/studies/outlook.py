"""What a careful planner expects at each stage of all the later ones."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.chains.learned import History
from pyomo_covariate.chains.paths import as_matrix, entries_of
from pyomo_covariate.core.markov_chain import Outcomes, with_columns
from pyomo_covariate.forecasts.forecasters import fit_direct, fit_next, forecast_columns
from pyomo_covariate.studies.folds import Fold, Paths


class Outlook:
    """The next stage is forecast just as a tree with this `forecast` does it, and each later one directly."""

    def __init__(self, forecast: Any, paths: Paths, fold: Fold) -> None:
        past, new = (History.read(*paths.take(rows), static=False) for rows in fold)
        # With no covariates, a constant one makes the regression give the mean.
        x, x_new = (
            [table if table.size else np.zeros((len(table), 1)) for table in part.covariates] for part in (past, new)
        )
        y, self._like = [as_matrix(stage) for stage in past.outcomes], past.outcomes[0]
        self._entries = entries_of(self._like)
        columns = forecast_columns(forecast, self._entries)
        named = [self._entries[column] for column in columns]
        own = fit_next(forecast, named, x, past.encodings, [stage[:, columns] for stage in y])
        every = fit_next(True, self._entries, x, past.encodings, y) if isinstance(forecast, Mapping) else own
        self._floors = np.where(np.min(y, axis=(0, 1)) >= 0, 0.0, -np.inf)
        self._past, self._new, self._spreads = [], [], []
        for t in range(len(y)):
            parts = [every[t], *([fit_direct(forecast, x[t], np.hstack(y[t + 1 :]))] if y[t + 1 :] else [])]
            self._past.append(np.hstack([part.held_out for part in parts]))
            self._new.append(np.hstack([part.predictor.predict(x_new[t]) for part in parts]))
            self._past[t][:, columns], self._new[t][:, columns] = own[t].held_out, own[t].predictor.predict(x_new[t])
            self._spreads.append((np.hstack(y[t:]) - self._past[t]).std(axis=0))

    def in_training(self, rows: IntArray, margin: float) -> list[list[Outcomes]]:
        """By stage, then by later stage. `rows` count among the training paths, and no forecast has seen its own."""
        return self._with_margin([table[rows] for table in self._past], margin)

    def held_out(self, margin: float) -> list[list[Outcomes]]:
        return self._with_margin(self._new, margin)

    def _with_margin(self, forecasts: list[FloatArray], margin: float) -> list[list[Outcomes]]:
        blank = {name: np.zeros((len(forecasts[0]), values.shape[1])) for name, values in self._like.items()}
        stages = []
        for table, spreads in zip(forecasts, self._spreads, strict=True):
            later = np.hsplit(table + margin * spreads, table.shape[1] // len(self._entries))
            stages.append([with_columns(blank, self._entries, np.maximum(own, self._floors)) for own in later])
        return stages

"""Fitted regressions, and the neighbours by what one predicts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import as_table, require
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.fitted.neighbors import Neighbors
from pyomo_covariate.weights.scaling import Scaling


@dataclass(frozen=True)
class Linear:
    """A prediction without its intercept, which no distance depends on."""

    scaling: Scaling
    coefficients: FloatArray  # (covariates, outcomes)

    def predict(self, covariates: FloatArray) -> FloatArray:
        predicted = np.zeros((len(covariates), self.coefficients.shape[1]))
        # A matrix product would round one row differently from many.
        for column, coefficients in zip(self.scaling(covariates).T, self.coefficients, strict=True):
            predicted += column[:, None] * coefficients
        return predicted

    def check(self, n_covariates: int, n_predicted: int) -> None:
        self.scaling.check(n_covariates)
        require(self.coefficients.shape == (n_covariates, n_predicted), "the regression is of the wrong shape")
        require((np.abs(self.coefficients) < 1e30).all(), "the regression's coefficients are out of range")


@dataclass(frozen=True)
class Regressor:
    estimator: Any
    n_predicted: int

    def predict(self, covariates: FloatArray) -> FloatArray:
        label = f"what {type(self.estimator).__name__}.predict returned"
        predicted = as_table(self.estimator.predict(covariates.copy()), label)
        if predicted.shape != (len(covariates), self.n_predicted):
            raise DataError(f"{label} has shape {predicted.shape}, but needs {(len(covariates), self.n_predicted)}")
        return predicted

    def check(self, n_covariates: int, n_predicted: int) -> None:
        require(self.n_predicted == n_predicted and hasattr(self.estimator, "predict"), "the regressor does not fit")


@dataclass(frozen=True)
class Predicted:
    predictor: Linear | Regressor
    neighbors: Neighbors

    def transitions(self, covariates: FloatArray) -> Transitions:
        return self.neighbors.transitions(self.predictor.predict(covariates))

    def check(self, n_samples: int, n_covariates: int) -> None:
        n_predicted = self.neighbors.points.shape[1]
        self.predictor.check(n_covariates, n_predicted)
        self.neighbors.check(n_samples, n_predicted)

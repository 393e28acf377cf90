"""Fitted forecasts. They are all that a saved policy needs, so none imports scikit-learn."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.checks import require
from pyomo_covariate.weights.fitted.predicted import Linear, Regressor


@dataclass(frozen=True)
class Affine:
    linear: Linear
    intercepts: FloatArray

    def predict(self, covariates: FloatArray) -> FloatArray:
        return self.linear.predict(covariates) + self.intercepts

    def check(self, n_covariates: int, n_predicted: int) -> None:
        self.linear.check(n_covariates, n_predicted)
        require(self.intercepts.shape == (n_predicted,), "the regression's intercepts are of the wrong shape")


@dataclass(frozen=True)
class Given:
    """The forecasts are among the covariates."""

    columns: IntArray

    def predict(self, covariates: FloatArray) -> FloatArray:
        return covariates[:, self.columns]

    def check(self, n_covariates: int, n_predicted: int) -> None:
        fits = self.columns.shape == (n_predicted,) and ((self.columns >= 0) & (self.columns < n_covariates)).all()
        require(fits, "the forecast is no covariate")


Predictor = Affine | Regressor | Given

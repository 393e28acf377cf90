"""Equal weights."""

from __future__ import annotations

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.weights.base import Weights
from pyomo_covariate.weights.fitted import Weigher
from pyomo_covariate.weights.fitted.uniform import Uniform


class SAAWeights(Weights):
    """Sample average approximation: each sample weighs `1/N`, whatever the covariates.

    It is the baseline that learned weights must beat. It treats the stages as independent, so do not use it when
    today's data say something about tomorrow's.
    """

    def _learn(self, covariates: FloatArray, outcomes: FloatArray) -> Weigher:
        return Uniform(len(covariates))

"""Weight functions: how much each past sample resembles today's covariates."""

from pyomo_covariate.weights.knn import KNNWeights
from pyomo_covariate.weights.saa import SAAWeights

__all__ = ["KNNWeights", "SAAWeights"]

"""Weight functions: how much each past sample resembles today's covariates."""

from pyomo_covariate.weights.auto import AutoWeights
from pyomo_covariate.weights.cart import CARTWeights
from pyomo_covariate.weights.forest import ForestWeights
from pyomo_covariate.weights.kernel import KernelWeights
from pyomo_covariate.weights.knn import KNNWeights
from pyomo_covariate.weights.prediction import PredictionWeights
from pyomo_covariate.weights.saa import SAAWeights

__all__ = [
    "AutoWeights",
    "CARTWeights",
    "ForestWeights",
    "KNNWeights",
    "KernelWeights",
    "PredictionWeights",
    "SAAWeights",
]

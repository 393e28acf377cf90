"""Multistage decisions from data with covariates. The names in `__all__` are public; all else is private."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyomo_covariate import plugins as _plugins  # noqa: F401  (registers the transformations)
from pyomo_covariate.errors import CovariateError, CovariateWarning, DataError, InfeasibleError, ModelError

if TYPE_CHECKING:
    from pyomo_covariate.data.readers.forecasts import read_forecasts
    from pyomo_covariate.data.readers.paths import read_paths
    from pyomo_covariate.data.readers.series import read_series
    from pyomo_covariate.data.readers.splitting import split
    from pyomo_covariate.data.readers.windows import cut_paths
    from pyomo_covariate.interchange import read_mspformat, read_stochoptformat, write_stochoptformat
    from pyomo_covariate.modeling import Decision, OnAverage, Stage, State, Uncertain, from_stages
    from pyomo_covariate.plots import (
        plot_comparison,
        plot_convergence,
        plot_cost_to_go,
        plot_fan,
        plot_path_weights,
        plot_savings,
        plot_tree,
    )
    from pyomo_covariate.policy import Policy
    from pyomo_covariate.risk import ChiSquared, CVaR, Entropic, Expectation, Wasserstein, WorstCase
    from pyomo_covariate.studies.backtesting import backtest
    from pyomo_covariate.studies.cross_validation import cross_validate
    from pyomo_covariate.studies.regret import regret_bound
    from pyomo_covariate.tree import CovariateScenarioTree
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
    "CVaR",
    "ChiSquared",
    "CovariateError",
    "CovariateScenarioTree",
    "CovariateWarning",
    "DataError",
    "Decision",
    "Entropic",
    "Expectation",
    "ForestWeights",
    "InfeasibleError",
    "KNNWeights",
    "KernelWeights",
    "ModelError",
    "OnAverage",
    "Policy",
    "PredictionWeights",
    "SAAWeights",
    "Stage",
    "State",
    "Uncertain",
    "Wasserstein",
    "WorstCase",
    "backtest",
    "cross_validate",
    "cut_paths",
    "from_stages",
    "plot_comparison",
    "plot_convergence",
    "plot_cost_to_go",
    "plot_fan",
    "plot_path_weights",
    "plot_savings",
    "plot_tree",
    "read_forecasts",
    "read_mspformat",
    "read_paths",
    "read_series",
    "read_stochoptformat",
    "regret_bound",
    "split",
    "write_stochoptformat",
]

# Loaded on first use, because scikit-learn, pandas and Numba each take longer to import than Pyomo.
_LAZY = {
    "modeling": ["Stage", "State", "Decision", "Uncertain", "OnAverage", "from_stages"],
    "data.readers.forecasts": ["read_forecasts"],
    "data.readers.paths": ["read_paths"],
    "data.readers.series": ["read_series"],
    "data.readers.splitting": ["split"],
    "data.readers.windows": ["cut_paths"],
    "interchange": ["read_stochoptformat", "write_stochoptformat", "read_mspformat"],
    "studies.backtesting": ["backtest"],
    "weights.auto": ["AutoWeights"],
    "weights.cart": ["CARTWeights"],
    "weights.forest": ["ForestWeights"],
    "weights.kernel": ["KernelWeights"],
    "weights.knn": ["KNNWeights"],
    "weights.prediction": ["PredictionWeights"],
    "weights.saa": ["SAAWeights"],
    "tree": ["CovariateScenarioTree"],
    "risk": ["CVaR", "ChiSquared", "Entropic", "Expectation", "Wasserstein", "WorstCase"],
    "policy": ["Policy"],
    "studies.cross_validation": ["cross_validate"],
    "plots": [
        "plot_comparison",
        "plot_convergence",
        "plot_cost_to_go",
        "plot_fan",
        "plot_path_weights",
        "plot_savings",
        "plot_tree",
    ],
    "studies.regret": ["regret_bound"],
}


def __getattr__(name: str) -> Any:
    for module, names in _LAZY.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

"""Pictures on matplotlib, which is imported only when one is drawn."""

from pyomo_covariate.plots.policies import plot_convergence, plot_cost_to_go
from pyomo_covariate.plots.savings import plot_savings
from pyomo_covariate.plots.simulations import plot_comparison, plot_fan
from pyomo_covariate.plots.trees import plot_path_weights, plot_tree

__all__ = [
    "plot_comparison",
    "plot_convergence",
    "plot_cost_to_go",
    "plot_fan",
    "plot_path_weights",
    "plot_savings",
    "plot_tree",
]

"""The reference for training. `solve_extensive_form` is also that of the benchmarks."""

import pyomo.environ as pyo
from benchmarks.soak import solve_extensive_form

__all__ = ["extensive_form", "optimum", "solve_extensive_form"]


def extensive_form(model, tree, **options):
    return pyo.TransformationFactory("covariate.extensive_form").create_using(model, tree=tree, **options)


def optimum(form, solver="highs"):
    """Through Pyomo, for a test that needs the variables' values or a solver of its own."""
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(form))
    return pyo.value(form.objective)

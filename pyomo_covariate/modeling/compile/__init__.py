"""From a model to arrays: `algebra.py` expands each stage, `checked.py` checks it, and `program.py` stores it."""

from pyomo_covariate.modeling.compile.program import compile_checked, compile_model, linear_form, load_solution

__all__ = ["compile_checked", "compile_model", "linear_form", "load_solution"]

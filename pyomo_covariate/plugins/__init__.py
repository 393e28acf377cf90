"""The registered transformations: options only."""

from pyomo_covariate.plugins import basestock, extensive_form, lookahead, sddp, stages
from pyomo_covariate.plugins.lazy_scipy import keep_scipy_lazy

__all__ = ["basestock", "extensive_form", "lookahead", "sddp", "stages"]

keep_scipy_lazy()

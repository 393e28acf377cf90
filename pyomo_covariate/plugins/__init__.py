"""The registered transformations: options only."""

from pyomo_covariate.plugins import basestock, extensive_form, sddp

__all__ = ["basestock", "extensive_form", "sddp"]

"""The registered transformations: options and wiring only."""

from pyomo_covariate.plugins import extensive_form, sddp

__all__ = ["extensive_form", "sddp"]

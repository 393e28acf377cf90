"""A trained policy: deciding, simulating, and files."""

from pyomo_covariate.policy.policy import Policy

__all__ = ["Policy"]

"""A trained policy: deciding and simulating."""

from pyomo_covariate.policy.policy import Policy

__all__ = ["Policy"]

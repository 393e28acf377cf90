"""The Pyomo components of a multistage model, and their way to arrays or to an extensive form."""

from pyomo_covariate.modeling.components import Decision, OnAverage, Stage, State, Uncertain, from_stages

__all__ = ["Decision", "OnAverage", "Stage", "State", "Uncertain", "from_stages"]

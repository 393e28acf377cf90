"""The errors and the warning that the package raises."""


class CovariateError(Exception):
    """The base of every error that this package raises on purpose."""


class ModelError(CovariateError, ValueError):
    """The Pyomo model, or an option given with it, cannot be used as it is."""


class DataError(CovariateError, ValueError):
    """The data, the weights or a saved file cannot be used as they are."""


class InfeasibleError(CovariateError):
    """A stage has no feasible decision."""


class CovariateWarning(UserWarning):
    """The work went on, but its result deserves a second look."""

"""The errors and the warning that the package raises."""

import sys
import warnings


class CovariateError(Exception):
    """The base of every error that this package raises on purpose."""


class ModelError(CovariateError, ValueError):
    """The Pyomo model, or an option given with it, cannot be used as it is."""


class DataError(CovariateError, ValueError):
    """The data, the weights or a saved file cannot be used as they are."""


class InfeasibleError(CovariateError):
    """A stage has no feasible decision."""

    # If it was at one of the paths or rows that a policy was given: which, and the message without that.
    _row: int | None = None
    _problem: str = ""

    @classmethod
    def _at(cls, kind: str, row: int, problem: str) -> "InfeasibleError":
        error = cls(f"{kind} {row}, {problem}")
        error._row, error._problem = row, problem
        return error


class CovariateWarning(UserWarning):
    """The work went on, but its result deserves a second look."""


def warn(message: str, category: type[Warning] = CovariateWarning) -> None:
    """Warn at the line of the user's program that called the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


_PASSED_OVER = ("pyomo_covariate", "pyomo", "contextlib", "functools", "joblib")

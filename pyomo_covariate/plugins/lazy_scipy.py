"""Keeping Pyomo from importing most of SciPy along with its first part."""

from contextlib import suppress

from pyomo.common import dependencies


def keep_scipy_lazy() -> None:
    """Pyomo follows any `import scipy` with `scipy.stats`, which takes longer to import than Pyomo itself.

    Nothing is lost without that. SciPy loads a part when it is first named, and Pyomo still imports those that it
    wants when it first uses SciPy.
    """
    with suppress(AttributeError, KeyError):  # SciPy is imported already, or Pyomo has changed
        waiting = dependencies.DeferredImportCallbackFinder._callbacks["scipy"]
        waiting[:] = [each for each in waiting if each is not dependencies.scipy_available]

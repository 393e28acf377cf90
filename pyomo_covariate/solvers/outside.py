"""The `solver` option."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import cloudpickle

from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.core.markov_chain import Chain
from pyomo_covariate.solvers.base import Engine

BUILT_IN_SOLVERS = (None, "highs")


class SolverName:
    """Unpickles as the plain name, and registers the plugin behind it, which a new process has not imported."""

    def __init__(self, name: str) -> None:
        self._name, self._plugin = name, _plugin_named(name)

    def __reduce__(self) -> tuple[Any, ...]:
        packed = None
        with suppress(Exception):  # the other process may know the name all the same, and else says so
            packed = self._plugin and cloudpickle.dumps(self._plugin)
        return _register, (self._name, packed)


def _plugin_named(name: str) -> Any:
    """What makes the solver of this name, unless that is Pyomo's own."""
    from pyomo.environ import SolverFactory

    if name not in SolverFactory:
        return None
    maker = SolverFactory.get_class(name)
    # Pyomo wraps a plugin for its newer interface in a subclass.
    packages = {str(getattr(part, "__module__", "")).partition(".")[0] for part in getattr(maker, "__mro__", [maker])}
    return None if packages <= {"pyomo", "abc", "builtins"} else maker


def _register(name: str, packed: bytes | None) -> str:
    from pyomo.environ import SolverFactory

    if packed and _plugin_named(name) is None:
        with suppress(ImportError):
            SolverFactory.register(name)(cloudpickle.loads(packed))
    return name


class OutsideSolver:
    """A Pyomo solver for a model. A solver may not pickle, so a copy starts it again, on a clone of the model."""

    def __init__(self, model: Any, name: str, has_first_data: bool = False) -> None:
        from pyomo_covariate.solvers.pyomo_solver import PyomoEngines

        self._engines = PyomoEngines(model, name, has_first_data)
        self._arguments = model.clone(), SolverName(name), has_first_data

    def __call__(self, t: int, program: StageProgram) -> Engine:
        return self._engines(t, program)

    def __reduce__(self) -> tuple[Any, ...]:
        return OutsideSolver, self._arguments


def outside_solver(model: Any, name: str | None, chain: Chain) -> OutsideSolver | None:
    return None if name is None or name in BUILT_IN_SOLVERS else OutsideSolver(model, name, chain.first is not None)

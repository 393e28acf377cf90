"""The `solver` option."""

from __future__ import annotations

from typing import Any

from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.solvers.base import Engine

BUILT_IN_SOLVERS = (None, "highs")


class OutsideSolver:
    """A Pyomo solver for a model. A solver may not pickle, so a copy starts it again, on a clone of the model."""

    def __init__(self, model: Any, name: str) -> None:
        from pyomo_covariate.solvers.pyomo_solver import PyomoEngines

        self._engines = PyomoEngines(model, name)
        self._arguments = model.clone(), name

    def __call__(self, t: int, program: StageProgram) -> Engine:
        return self._engines(t, program)

    def __reduce__(self) -> tuple[Any, ...]:
        return OutsideSolver, self._arguments


def outside_solver(model: Any, name: str | None) -> OutsideSolver | None:
    return None if name is None or name in BUILT_IN_SOLVERS else OutsideSolver(model, name)

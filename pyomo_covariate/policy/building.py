"""From a model to the parts of a policy that has learned nothing yet, for training and for loading alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pyomo_covariate.core.compiled_model import MultistageProgram, StageProgram
from pyomo_covariate.core.markov_chain import Chain
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.errors import ModelError
from pyomo_covariate.modeling.compile import compile_model
from pyomo_covariate.sddp.approximation import Approximation, Formulation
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


class OutsideApproximation(Approximation):
    def __init__(self, problem: Problem, formulation: Formulation, outside: OutsideSolver) -> None:
        super().__init__(problem, formulation, outside)
        self.outside = outside


def approximate(model: Any, chain: Chain, formulation: Formulation, state_order: Sequence[str] = ()) -> Approximation:
    """The model with no cuts yet."""
    outside = outside_solver(model, formulation.solver)
    program = compile_in_order(model, chain, state_order, allow_nonlinear=outside is not None)
    return approximation_of(Problem(program, chain), formulation, outside)


def outside_solver(model: Any, name: str | None) -> OutsideSolver | None:
    return None if name is None or name in BUILT_IN_SOLVERS else OutsideSolver(model, name)


def approximation_of(problem: Problem, formulation: Formulation, outside: OutsideSolver | None) -> Approximation:
    if outside is not None:
        return OutsideApproximation(problem, formulation, outside)
    for stage in problem.program.stages:
        if stage.integer.any() and len(stage.quadratic.base):
            raise ModelError(
                f"{stage.label} has both integer variables and a quadratic objective, which HiGHS cannot solve. "
                "Make the objective piecewise linear, or pass a solver= that can"
            )
    return Approximation(problem, formulation)


def compile_in_order(model: Any, chain: Chain, names: Sequence[str], *, allow_nonlinear: bool) -> MultistageProgram:
    """If the model's states are `names` in another order, compile it as if it had declared them in this one."""
    program = compile_model(model, chain.outcomes, allow_nonlinear=allow_nonlinear)
    if tuple(names) == program.state_names or sorted(names) != sorted(program.state_names):
        return program
    order = [program.state_names.index(name) for name in names]
    stages = tuple(replace(s, incoming=s.incoming[order], outgoing=s.outgoing[order]) for s in program.stages)
    return replace(program, stages=stages, state_names=tuple(names), initial=program.initial[order])

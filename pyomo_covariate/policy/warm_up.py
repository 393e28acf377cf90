"""Compiling the whole kernel at once, by using every part of it on a tiny model."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Objective, TransformationFactory, Var

from pyomo_covariate.core.workers import Workers
from pyomo_covariate.modeling import Stage, State, Uncertain
from pyomo_covariate.native.compiling import compiling_everything, needs_compiling
from pyomo_covariate.risk import CVaR, Expectation


def compile_if_needed() -> None:
    """Call it before any use of the kernel. Numba would else compile each part when a run first needs it."""
    if needs_compiling():
        warm_up()


def warm_up() -> None:
    """It must reach every `entry`."""
    from pyomo_covariate.tree import CovariateScenarioTree  # a saved policy does without it and its scikit-learn

    with compiling_everything():
        model = ConcreteModel()
        model.stage = Stage(range(4), rule=_shop)
        for rows in ([[0.5, 0.5]], [[0.7, 0.3], [0.3, 0.7]]):  # independent stages, and Markov ones
            transitions = [np.full((1, 2), 0.5), rows, rows]
            tree = CovariateScenarioTree.from_transitions([{"need": [1, 3]}] * 3, transitions)
            for risk in (Expectation(), CVaR(0.5)):
                _use(model, tree=tree, risk=risk)
        with Workers(2) as workers:  # so small a model would never call for a second thread
            workers.run_compiled(lambda helpers: None)


def _shop(block: Any, t: int) -> None:
    block.stock, block.need = State(initial=0, bounds=(0, 9)), Uncertain(default=0)
    block.bought = Var(bounds=(0, None))
    block.balance = Constraint(expr=block.stock.outgoing == block.stock.incoming + block.bought - block.need)
    block.cost = Objective(expr=(1 + t) * block.bought)


def _use(model: Any, **options: Any) -> None:
    policy = TransformationFactory("covariate.sddp").apply_to(model, threads=1, progress=False, **options)
    if policy.status == "interrupted":  # the Ctrl-C was meant for the user's own run
        raise KeyboardInterrupt
    policy.sample(2)
    policy.marginal_values(1, 0, {"stock": 1})

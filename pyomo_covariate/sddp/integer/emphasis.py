"""A better policy where the cuts cannot close the gap.

Convex cuts miss what rounding costs in later stages, so a policy that believes them provides too little for the
future. Weighing the cost-to-go more heavily makes up for part of that. The weight is chosen by running the policy
on the tree. It changes decisions only, and no bound.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.intervals import margin_of
from pyomo_covariate.sddp.evaluation import Evaluation, path_costs, walk
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.solvers.base import Batch, Solutions
from pyomo_covariate.solvers.stage import StageModel

_WEIGHTS = 1.5, 2.0, 3.0, 4.0, 6.0, 8.0
_PATHS = 500, 50  # on the kernel, and off it


class _Emphasised(StageModel):
    def __init__(self, stage: StageModel, weight: float) -> None:
        program, self._weight = stage.program, weight
        lighter = {name: getattr(program, name).times(1 / weight) for name in ("cost", "offset", "quadratic")}
        super().__init__(replace(program, **lighter), stage.future, stage.choice)

    def solve(self, batch: Batch) -> Solutions:
        solutions = super().solve(batch)
        solutions.cost *= self._weight
        return solutions


def emphasised(stages: Sequence[StageModel], weight: float) -> Sequence[StageModel]:
    """Stages that minimise cost plus `weight` times the cost-to-go. Their values and slopes bound nothing."""
    return stages if weight == 1 else [_Emphasised(stage, weight) for stage in stages]


def choose_emphasis(graph: Graph, plain: Evaluation, is_exact: bool, seed: int) -> tuple[float, Evaluation]:
    """The best weight, and what the policy costs with it. If `is_exact`, the whole tree is walked."""
    stages = graph.approximation.stages
    paths = _PATHS[not graph.approximation.is_on_kernel]
    if not graph.approximation.is_risk_neutral or any(stage.program.nonlinear_objective for stage in stages):
        return 1.0, plain

    def excesses(weight: float, purpose: int) -> FloatArray:
        if is_exact:
            return np.array([walk(graph, plain.promised, emphasised(stages, weight)).excess])
        rng = np.random.default_rng([seed, purpose])  # the same paths for every weight
        return path_costs(graph, emphasised(stages, weight), paths, rng) - plain.promised

    def margin(values: FloatArray) -> float:
        return 0.0 if is_exact else margin_of(values)

    first = least = excesses(1.0, 0)
    if not np.isfinite(first).all():
        return 1.0, plain
    best = 1.0
    for weight in _WEIGHTS:
        if not (found := excesses(weight, 0)).mean() < least.mean():
            break
        best, least = weight, found
    if plain.relative(float((first - least).mean()) - margin(first - least)) <= 1e-6:
        return 1.0, plain
    fresh = least if is_exact else excesses(best, 1)  # the paths that chose the weight would flatter it
    return best, replace(plain, excess=float(fresh.mean()), margin=margin(fresh))

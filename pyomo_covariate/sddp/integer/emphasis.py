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
from pyomo_covariate.native.compiling import clock
from pyomo_covariate.sddp.evaluation import Evaluation, path_costs, size_of, walk
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.solvers.base import Batch, Solutions
from pyomo_covariate.solvers.stage import StageModel

WEIGHTS = 1.5, 2.0, 3.0, 4.0, 6.0, 8.0
_PATHS = 500, 50  # on the kernel, and off it
_FEWEST_PATHS = 20
_PILOT_DIVISOR = 10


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


class EmphasisSearch:
    """`weight` is the best so far, so a search that runs out of time still leaves what it found."""

    def __init__(self, graph: Graph, is_exact: bool, seed: int) -> None:
        """If `is_exact`, the whole tree is walked."""
        self._graph, self._is_exact, self._seed = graph, is_exact, seed
        self._paths = _PATHS[not graph.approximation.is_on_kernel]
        self.weight = 1.0
        self.evaluation: Evaluation | None = None  # of the policy with that weight, if it is not 1

    @staticmethod
    def applies_to(graph: Graph) -> bool:
        stages = graph.approximation.stages
        return graph.approximation.is_risk_neutral and not any(stage.program.nonlinear_objective for stage in stages)

    def seconds_needed(self) -> float:
        """At most, going by a few paths. They leave no trace in training, being solved cold and not counted."""
        graph, paths = self._graph, self._paths // _PILOT_DIVISOR
        effort, started = graph.effort, clock()
        path_costs(graph, graph.approximation.stages, paths, np.random.default_rng(0))
        graph.effort = effort
        runs = graph.tree_size() / len(graph.approximation.stages) if self._is_exact else self._paths
        return (clock() - started) * runs / paths * (len(WEIGHTS) + 2)

    def run(self, bound: float, seconds: float) -> None:
        """With too few `seconds` for all paths, it compares the weights on fewer."""
        share = min(seconds / self.seconds_needed(), 1.0) if seconds < np.inf else 1.0
        paths = max(int(share * self._paths), _FEWEST_PATHS)
        is_walked = self._is_exact and share == 1
        first = least = self._costs(1.0, None if is_walked else paths, 0)
        if not np.isfinite(first).all():
            return
        for weight in WEIGHTS:
            if not (found := self._costs(weight, None if is_walked else paths, 0)).mean() < least.mean():
                break
            least, doubt = found, 0.0 if is_walked else margin_of(first - found)
            if (first - found).mean() - doubt > max(1e-6 * abs(bound), self._graph.round_off):
                self.weight = weight
        if self.weight == 1:
            return
        if self._is_exact:
            self.evaluation = walk(self._graph, bound, emphasised(self._graph.approximation.stages, self.weight))
        else:
            fresh = self._costs(self.weight, paths, 1)  # the paths that chose the weight would flatter it
            excess, size = float(fresh.mean()) - bound, size_of(np.full(paths, 1 / paths), fresh)
            self.evaluation = Evaluation(excess, margin_of(fresh), bound, size, self._graph.round_off, [])

    def _costs(self, weight: float, paths: int | None, purpose: int) -> FloatArray:
        """Of each path, which are the same for every weight; or of the whole tree."""
        stages = emphasised(self._graph.approximation.stages, weight)
        if paths is None:
            return np.array([walk(self._graph, 0.0, stages).excess])
        return path_costs(self._graph, stages, paths, np.random.default_rng([self._seed, purpose]))

"""One LP over all stages at the mean outcomes. Its states are good first trial states."""

from __future__ import annotations

from dataclasses import replace

import highspy
import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.solvers.highs import highs_model
from pyomo_covariate.solvers.stacking import stack

_MOST_ITERATIONS = 100


def find_mean_plan(graph: Graph) -> FloatArray | None:
    """What each stage but the last passes on, by its linear part. None if that LP has no optimum."""
    approximation, means = graph.approximation, _mean_data(graph)
    stages = [stage.eased_program for stage in approximation.stages]
    weights = [weight for _, weight in approximation.problem.weights_ahead()]
    weighed = [replace(stage, cost=stage.cost.times(weight)) for stage, weight in zip(stages, weights, strict=True)]
    whole = stack(weighed, [len(mean) for mean in means])
    highs, first = highs_model(whole, np.concatenate(means)), whole.incoming.astype(np.int32)
    highs.changeColsBounds(len(first), first, approximation.initial, approximation.initial)
    # On 150 reservoirs the simplex method takes eight times as long.
    highs.setOptionValue("solver", "ipm")
    highs.setOptionValue("run_crossover", "off")
    highs.setOptionValue("ipm_iteration_limit", _MOST_ITERATIONS)
    highs.run()
    graph.effort += 10 * len(whole.matrix.base)
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    columns = np.split(np.array(highs.getSolution().col_value), np.cumsum([len(s.column_names) for s in stages]))
    return np.array([np.clip(columns[t][stages[t].outgoing], *approximation.boxes[t + 1]) for t in graph.order.leading])


def _mean_data(graph: Graph) -> list[FloatArray]:
    chances, means = np.bincount(graph.targets.nodes, graph.targets.shares, graph.samples(0)).astype(float), []
    for t, nodes in enumerate(graph.nodes):
        means.append((chances[chances > 0, None] * nodes.data[chances > 0]).sum(axis=0))
        if t < len(graph.links):
            chances = graph.chances_after(t, chances)
    return means

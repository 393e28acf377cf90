"""Regularized forward passes, which keep early trial states together where there are many states.

With few cuts in many dimensions, each pass ends in a corner that no cut covers yet, and its cuts say little of the
states that a good policy visits. So passes are pulled toward a stability centre: a running mean, which starts at the
solution of the expected-value problem. Every other pass does without, so that the policy's own states get cuts too.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import highspy
import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.sddp.graph import Graph, Trial
from pyomo_covariate.solvers.highs import highs_model
from pyomo_covariate.solvers.stacking import stack

_PULL, _MEMORY = 0.5, 0.2
_ALL_PULLED = 6  # the first passes
_MOST_ITERATIONS = 100  # of the interior point method
_FADING = 30  # passes, after which the pull has halved


class Pull(NamedTuple):
    """Moves trial states a `share` of the way to the stability centre, `means`, which then follows them."""

    means: FloatArray = np.zeros((0, 0))  # by stage
    share: float = 0.0
    memory: float = 0.0

    def on(self, trial: Trial) -> Trial:
        t, nodes, states = trial
        if not (self.share and len(nodes)):
            return trial
        states = states + self.share * (self.means[t] - states)
        self.means[t] += self.memory * (states.sum(axis=0) / len(nodes) - self.means[t])
        return Trial(t, nodes, states)


NO_PULL = Pull()


def fading_pulls(plan: FloatArray) -> Iterator[Pull]:
    """One for each pass."""
    means = np.array(plan, order="C")
    for number in count(1):
        is_free = number > _ALL_PULLED and number % 2 == 0
        yield NO_PULL if is_free else Pull(means, _PULL / (1 + number / _FADING), max(_MEMORY, 1 / (number + 2)))


def solve_expected_value_problem(graph: Graph) -> FloatArray | None:
    """What each stage but the last passes on, by its linear part. None if that LP has no optimum."""
    approximation, means = graph.approximation, _mean_data(graph)
    stages = [stage.conditioned_program for stage in approximation.stages]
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

"""The forward pass: paths that follow the policy, and some that jump to random states."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.sddp.cyclic.upper_bound import path_weights
from pyomo_covariate.sddp.evaluation import size_of
from pyomo_covariate.sddp.graph import Graph, Trial
from pyomo_covariate.sddp.partitioned.stage_cuts import StageCuts
from pyomo_covariate.solvers.base import OPTIMAL, Batch
from pyomo_covariate.solvers.stage import StageModel

_EXPLORING_SHARE, EXPLORING_WEIGHT = 0.25, 0.1  # beside the paths that measure the gap
_JUMPS = 0.2  # of the steps of an exploring path, those after which it takes a random state


class Visits(NamedTuple):
    """Nodes of one stage and the states that they passed on, each with its discounted probability."""

    paths: IntArray  # -1 for one that does not count for the gap
    nodes: IntArray
    incoming: FloatArray
    states: FloatArray
    weights: FloatArray
    costs_to_go: FloatArray
    dead_ends: IntArray  # the child that was drawn next, if it was infeasible; or -1

    def only(self, which: IntArray | BoolArray) -> Visits:
        return Visits(*(part[which] for part in self))  # type: ignore[arg-type]

    def joined(self, *others: Visits) -> Visits:
        return Visits(*map(np.concatenate, zip(self, *others, strict=True)))

    @classmethod
    def of_trial(cls, trial: Trial) -> Visits:
        """All alike, and only to find where cuts are wanted."""
        none, count = np.full(len(trial.nodes), -1), len(trial.nodes)
        return cls(
            0 * none,
            trial.nodes,
            np.nan * trial.states,
            trial.states,
            np.ones(count) / max(count, 1),
            np.full(count, np.nan),
            none,
        )


def follow(
    graph: Graph,
    stages: Sequence[StageModel],
    cuts: Mapping[int, StageCuts],
    paths: int,
    steps: int,
    rng: np.random.Generator,
) -> tuple[dict[int, Visits], float]:
    """The visits by stage, and the expected sum of the absolute costs. Given `cuts`, more paths explore."""
    exploring = int(_EXPLORING_SHARE * paths) * bool(cuts)
    numbers = np.append(np.arange(paths), np.full(exploring, -1))
    chances = np.where(numbers < 0, EXPLORING_WEIGHT / max(exploring, 1), 1 / paths)
    nodes = np.append(graph.targets.draw(paths, rng), (graph.others or graph.targets).draw(exploring, rng))
    batch = Batch(graph.starts, nodes, graph.initial_states(len(nodes)), graph.workers, warm=True)
    visits: dict[int, list[Visits]] = defaultdict(list)
    size, before, last = 0.0, None, 0
    for t, weight in _weighed_steps(graph, steps):
        if before is not None:
            trial = Trial(last, before.nodes, before.states)
            nodes, chances = _draw(graph, trial, chances, numbers < 0, rng)
            batch = graph.batch(t, nodes, before.states, warm=True)
        found = graph.solve_on(stages[t], batch)
        is_solved = found.status == OPTIMAL
        if before is not None:
            before.dead_ends[~is_solved] = nodes[~is_solved]
        size += weight * size_of((chances * (numbers >= 0))[is_solved], found.cost[is_solved])
        if graph.order.is_last(t) or not is_solved.any():
            break
        numbers, chances, states = numbers[is_solved], chances[is_solved], found.outgoing[is_solved]
        later = np.maximum(found.cost_to_go[is_solved], stages[t].cost_to_go.floor)
        if len(jumping := np.flatnonzero((numbers < 0) & (rng.random(len(numbers)) < _JUMPS))):
            states[jumping] = cuts[t].geometry.scattered(len(jumping), rng)
        before, last = (
            Visits(
                numbers,
                nodes[is_solved],
                batch.states[is_solved],
                states,
                weight * chances,
                later,
                np.full(len(later), -1),
            ),
            t,
        )
        visits[t].append(before)
    return {t: own[0].joined(*own[1:]) for t, own in visits.items()}, size


def _weighed_steps(graph: Graph, steps: int) -> Iterator[tuple[int, float]]:
    """In a cycle, the later half of the steps stands for all that follows."""
    problem = graph.approximation.problem
    if not graph.order.repeats:
        return problem.weights_ahead()
    weights = path_weights(graph, steps).tolist()
    return zip(graph.order.onward(0), weights, strict=False)


def _draw(
    graph: Graph, trial: Trial, chances: FloatArray, is_exploring: BoolArray, rng: np.random.Generator
) -> tuple[IntArray, FloatArray]:
    """Some draws ignore the weights, so that what follows a rare outcome is seen too. The chances make up for that."""
    links, share = graph.links[trial.stage], 0.0 if graph.order.repeats else graph.even_share
    nodes = links.draw(trial.nodes, rng.random(len(trial.nodes)), share)
    parents, children, weights = links.edges(trial.nodes)
    drawn = weights[children == nodes[parents]]
    chances = chances * drawn / ((1 - share) * drawn + share / np.bincount(parents))
    nodes[is_exploring] = links.draw(trial.nodes[is_exploring], rng.random(int(is_exploring.sum())), 0.5)
    return nodes, chances

"""The gap of a repeating policy: the discounted sum of the Bellman residuals along sampled paths."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.intervals import margin_of
from pyomo_covariate.sddp.cyclic.forward import solve_starts
from pyomo_covariate.sddp.evaluation import Evaluation, size_of, weighed
from pyomo_covariate.sddp.graph import Graph, Trial
from pyomo_covariate.solvers.base import OPTIMAL
from pyomo_covariate.solvers.stage import StageModel

_MOST_PROBES = 48  # of one path
_LEFT_OUT = 0.05  # of the weight, where a path may end
_STEP_EFFORT = 200


def measure(graph: Graph, stages: Sequence[StageModel], share: float, rng: np.random.Generator) -> Evaluation:
    """Paths are probed at steps drawn by their discount. The later half of a path stands for all that follows it."""
    tuning, order, paths = graph.tuning, graph.order, graph.tuning.cycle_gap_paths
    first, weights = order.repeat_from, path_weights(graph, int(share * tuning.cycle_gap_steps + 1e-9))
    probes = int(np.clip(tuning.cycle_gap_solves * share**0.5 / (paths * graph.mean_children(first)), 1, _MOST_PROBES))
    shares = (rng.permutation(paths)[:, None] + rng.random((paths, probes))) / paths
    steps = np.searchsorted(np.cumsum(weights), weights.sum() * (np.arange(probes) + shares) / probes)
    steps = steps.clip(max=len(weights) - 1)

    starts = solve_starts(graph, stages[0])
    lower = graph.targets.mean(solve_starts(graph, graph.approximation.stages[0]).value)
    nodes = graph.targets.draw(paths, rng)
    trials, costs = [Trial(0, nodes, starts.outgoing[nodes])], [starts.cost[nodes]]
    while len(trials) <= steps.max():
        t, nodes = int(order.stage_at(len(trials))), graph.draw_children(trials[-1], rng)
        solutions = graph.solve_on(stages[t], graph.batch(t, nodes, trials[-1].states, warm=False))
        graph.effort += _STEP_EFFORT
        if solutions.status.any():
            return Evaluation(np.inf, 0.0, lower, 0.0, graph.round_off, [trials[-1].only(solutions.status != 0)])
        trials.append(Trial(t, nodes, solutions.outgoing))
        costs.append(solutions.cost)

    all_nodes, all_states = np.array([trial.nodes for trial in trials]), np.array([trial.states for trial in trials])
    residuals, worst_trials = np.zeros(steps.shape), []
    for t in np.unique(order.stage_at(steps)).tolist():
        path, probe = np.nonzero(order.stage_at(steps) == t)
        trial = Trial(t, all_nodes[steps[path, probe], path], all_states[steps[path, probe], path])
        residuals[path, probe] = own = _residuals(graph, stages, trial)
        worst_trials.append(trial.only(np.argsort(-own, kind="stable")[: max(len(own) // 16, 1)]))
    totals = weights.sum() * residuals.mean(axis=1)
    at_start = graph.targets.mean(starts.cost + np.maximum(starts.cost_to_go, stages[0].cost_to_go.floor)) - lower
    # Residuals are skewed, so a low sample mean comes with a low variance. Allow for one more like the largest.
    spread = residuals.max() - residuals.mean() if np.isfinite(residuals).all() else 0.0
    largest = weights.sum() * spread / residuals.size
    size = size_of(np.repeat(weights[: len(costs)] / paths, paths), np.concatenate(costs))
    excess, margin = at_start + totals.mean(), margin_of(totals) + largest
    return Evaluation(excess, margin, lower, size, graph.round_off, worst_trials)


def path_weights(graph: Graph, most_steps: int) -> FloatArray:
    """Of each step of a path from stage 0."""
    discounts, first = graph.approximation.problem.discounts, graph.order.repeat_from
    opening = np.cumprod([1.0, *discounts[:first]])
    return np.append(opening[:-1], opening[-1] * _step_weights(discounts[first:], most_steps))


def _step_weights(discounts: Sequence[float], most_steps: int) -> FloatArray:
    per_cycle = math.prod(discounts)
    cycles = max(
        min(math.ceil(math.log(_LEFT_OUT) / math.log(max(per_cycle, 1e-300))), most_steps // len(discounts)), 2
    )
    by_cycle = per_cycle ** np.arange(cycles)
    by_cycle[cycles // 2 :] += per_cycle**cycles / (1 - per_cycle) / (cycles - cycles // 2)
    return np.outer(by_cycle, np.cumprod([1.0, *discounts[:-1]])).ravel()


def _residuals(graph: Graph, stages: Sequence[StageModel], trial: Trial) -> FloatArray:
    """For each situation, what its children cost with their own cuts, less what its cuts say."""
    approximation, (t, nodes, states) = graph.approximation, trial
    after, links = graph.order.after(t), graph.links[t]
    parents, children, _ = links.edges(nodes)
    stage, is_convex = stages[after], not any(stage.is_integer for stage in stages)
    batch = graph.batch(after, children, states[parents], warm=is_convex)  # there, no tie changes a value
    solutions = graph.solve_on(stage.afresh(stage.cost_to_go) if is_convex else stage, batch)
    totals = solutions.cost + np.maximum(solutions.cost_to_go, stage.cost_to_go.floor)
    values = approximation.problem.discounts[t] * np.where(solutions.status == OPTIMAL, totals, np.inf)
    families = np.split(values, np.flatnonzero(np.diff(parents)) + 1)
    found = [
        weighed(approximation.risk[t], *links.children(node), own)
        for node, own in zip(nodes.tolist(), families, strict=True)
    ]
    return found - graph.costs_to_go(trial)

"""Algorithm 1's statistical bound, with the cuts as a control variate.

A node's Bellman residual is what it costs beyond its own cuts. The sum of probability times residual over the tree is
the policy's cost less the bound, and its variance vanishes as the cuts converge, unlike that of the cost itself. It is
sampled stage by stage: list all children of the nodes at hand, keep some, and raise their weights to stand for all.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import scipy

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.cuts.reweighting import MEAN, adjusted
from pyomo_covariate.sddp.evaluation import Evaluation, size_of, weighed
from pyomo_covariate.sddp.graph import Graph, Starts, Trial
from pyomo_covariate.sddp.importance_sampling import Branches, priorities, resample
from pyomo_covariate.solvers.base import OPTIMAL, Solutions

_LEAST_WEIGHT = 1e-200  # so that no product of probabilities becomes 0
_NOTABLE = 0.1  # of the residual of an average path
_LIGHT = 0.1  # of the weight of a path that is drawn plainly
_RARE_SHARE = 0.1  # of the residual; with more at light nodes, the passes alone would be slow to mend it


@dataclass
class _Level:
    """The nodes that were kept at one stage."""

    parents: IntArray  # the situation of the stage before that each comes from
    chances: FloatArray  # of being kept
    weights: FloatArray
    residuals: FloatArray = field(init=False)
    # Nodes that pass on the same state, and have the same children, go on as one situation.
    going_on: IntArray = field(init=False)
    situation: IntArray = field(init=False)
    trial: Trial = field(init=False)  # a row for each situation
    on_rays: Trial = field(init=False)  # unbounded nodes, each with a state far along its ray

    @property
    def situation_weights(self) -> FloatArray:
        return np.bincount(self.situation, self.weights[self.going_on]).astype(float)

    def inherit(self, amounts: FloatArray, power: int = 1) -> FloatArray:
        """Share out an amount for each situation among its nodes. A variance takes the `power` 2."""
        shares, own = self.weights[self.going_on] / self.situation_weights[self.situation], np.zeros(len(self.weights))
        own[self.going_on] = shares**power * amounts[self.situation]
        return own


class Sampler:
    """Estimates the gap on a tree that is too large to solve at every node, by importance sampling."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        # Solvers of their own, so that how often we measure does not change what training finds.
        self._stages = [stage.variant(stage.program) for stage in graph.approximation.stages]

    def evaluate(self, starts: Starts, paths: int, lower: float, rng: np.random.Generator) -> Evaluation:
        graph = self._graph
        kept, chances, factors = resample(starts.shares + 0.25 / len(starts.shares), paths, rng)
        level = _Level(kept, chances, _as_shares(starts.shares[kept] * factors))
        nodes, states = starts.nodes[kept], graph.initial_states(len(kept))
        levels, size = [], 0.0
        overstated = 0.0  # by how much `lower`, the best bound so far, is above what the cuts say now
        for t, weight in graph.approximation.problem.weights_ahead():
            solutions = graph.decide(t, nodes, states, warm=False)
            solved = solutions.status == OPTIMAL
            if t == 0:
                expected = np.where(solved, solutions.value, 0.0)
                if starts is not graph.targets:  # a start that no decision serves is not the policy's failure
                    level.weights = _as_shares(level.weights * solved)
                    lower = float(level.weights @ expected)
                elif len(kept) == len(starts.nodes):
                    overstated = lower - float(level.weights @ expected)
            level.residuals = _totals(solutions) - expected
            if t == 0 and starts is not graph.targets:
                level.residuals[~solved] = 0.0
            level.residuals *= weight
            size += weight * size_of(level.weights[solved], solutions.cost[solved])
            levels.append(level)
            if graph.order.is_last(t):
                break
            self._merge(t, level, nodes, solutions)
            branches = self._branches(level, solutions, weight)
            is_targeted = graph.tuning.seeks_rare_errors and len(branches.parents) > paths
            priority = priorities(branches, level.trial.states) if is_targeted else branches.weights
            kept, chances, factors = resample(priority, paths, rng)
            nodes, states = branches.samples[kept], level.trial.states[branches.parents[kept]]
            expected = np.nan_to_num(branches.values[kept], posinf=0.0, neginf=-np.inf)
            expected /= graph.approximation.problem.discounts[t]
            level = _Level(branches.parents[kept], chances, _as_shares(branches.weights[kept] * factors))
        excess = sum(float(level.weights @ level.residuals) for level in levels)
        margin = _margin(levels, paths) if np.isfinite(excess) else 0.0
        trials, is_rare = _worst_trials(levels, paths)
        return Evaluation(excess - overstated, margin, lower, size, graph.round_off, trials, is_rare)

    def _merge(self, t: int, level: _Level, nodes: IntArray, solutions: Solutions) -> None:
        level.going_on = np.flatnonzero(solutions.status == OPTIMAL)
        keys = np.column_stack([self._graph.links[t].row_of[nodes], solutions.outgoing])[level.going_on]
        rows = (
            np.ascontiguousarray(keys).view(np.dtype((np.void, keys.itemsize * keys.shape[1]))).ravel()
        )  # far quicker than axis=0
        _, first, level.situation = np.unique(rows, return_index=True, return_inverse=True)
        level.trial = Trial(t, nodes[level.going_on[first]], solutions.outgoing[level.going_on[first]])
        on_rays = solutions.has_state & (solutions.status != OPTIMAL)
        level.on_rays = Trial(t, nodes[on_rays], solutions.outgoing[on_rays])

    def _branches(self, level: _Level, solutions: Solutions, weight: float) -> Branches:
        graph, (t, nodes, states) = self._graph, level.trial
        links = graph.links[t]
        parents, samples, weights = links.edges(nodes)
        risk, starts = graph.approximation.risk[t], np.searchsorted(parents, np.arange(len(nodes) + 1))
        families = list(zip(nodes, map(slice, starts[:-1], starts[1:]), strict=True))
        if graph.approximation.is_single_cut[t]:
            # A single-cut stage has no cuts per sample to compare with, so solve all children and compare their mean.
            after = graph.order.after(t)
            values = graph.approximation.problem.discounts[t] * _totals(
                graph.solve_on(self._stages[after], graph.batch(after, samples, states[parents], warm=True))
            )
            if risk.kind == MEAN:
                means = np.bincount(parents, weights * values, len(nodes))
            else:
                means = np.array([weighed(risk, *links.children(node), values[own]) for node, own in families])
            level.residuals[level.going_on] += weight * (means[level.situation] - solutions.cost_to_go[level.going_on])
        else:
            values = graph.approximation.stages[t].cost_to_go.optimality.values(samples, states[parents])
        if risk.kind != MEAN and np.isfinite(values).all():
            # A residual can change which children are the worst, so the others keep some weight.
            for node, own in families:
                weights[own] = np.mean([weights[own], adjusted(risk, *links.children(node), values[own])[0]], axis=0)
        return Branches(parents, samples, np.maximum(level.situation_weights[parents] * weights, _LEAST_WEIGHT), values)


def _totals(solutions: Solutions) -> FloatArray:
    return np.where(solutions.status == OPTIMAL, solutions.cost + solutions.cost_to_go, np.inf)


def _as_shares(weights: FloatArray) -> FloatArray:
    return np.maximum(weights / (weights.sum() or 1.0), _LEAST_WEIGHT)


def _handed_up(level: _Level, before: _Level, amounts: FloatArray) -> FloatArray:
    """From the nodes of a level, summed for each situation of the level before."""
    return np.bincount(level.parents, amounts, len(before.trial.nodes)).astype(float)


def _margin(levels: list[_Level], paths: int) -> float:
    """Each resampling adds the variance of the sums below the nodes that it kept, less that of later resamplings."""
    variance, largest = 0.0, 0.0
    onward = noise = np.zeros(len(levels[-1].weights))
    for position in reversed(range(len(levels))):
        level = levels[position]
        onward = onward + level.weights * (level.residuals - level.weights @ level.residuals)
        added = (1 - level.chances) * (onward**2 - noise)
        variance += max(float(added.sum()), 0.0)
        largest = max(largest, float(((1 - level.chances) * onward).max()))
        if position:
            before = levels[position - 1]
            onward = before.inherit(_handed_up(level, before, onward))
            noise = before.inherit(_handed_up(level, before, noise + added), power=2)
    # Residuals are skewed, so a low sample mean comes with a low variance. Allow for one more like the largest.
    return float(scipy.special.stdtrit(paths - 1, 0.975) * np.sqrt(variance) + largest)


def _worst_trials(levels: list[_Level], paths: int) -> tuple[list[Trial], bool]:
    """At each stage, the situations with the most probability times residual ahead. Also whether much of it is rare."""
    trials, onward = [], np.zeros(len(levels[-1].weights))
    own = [np.minimum(level.weights * level.residuals, 1e100) for level in levels]
    total = sum(float(terms.sum()) for terms in own)
    rare = sum(float(terms[level.weights < _LIGHT / paths].sum()) for level, terms in zip(levels, own, strict=True))
    is_rare = rare > _RARE_SHARE * abs(total)
    for position in reversed(range(1, len(levels))):
        before = levels[position - 1]
        ahead = _handed_up(levels[position], before, onward + own[position])
        onward = before.inherit(ahead)
        ahead += np.bincount(before.situation, own[position - 1][before.going_on])  # a single-cut stage's is here
        # The passes will mend the common residuals, but only these trials the rare ones.
        is_notable = (before.situation_weights < 1 / paths) & (ahead > _NOTABLE * total / paths)
        count = max(paths // 8, 1, int(is_notable.sum()) if is_rare else 0)
        worst = np.argsort(-ahead, kind="stable")[:count]
        t, nodes, states = before.trial
        trials.append(
            Trial(t, np.append(nodes[worst], before.on_rays.nodes), np.vstack([states[worst], before.on_rays.states]))
        )
    return trials[::-1], is_rare

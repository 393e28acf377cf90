"""What a rule costs on its tree, and how far it is over each limit.

All paths are followed together, and those that meet in one situation are merged. So the result is exact while the
situations are few. Beyond that, evenly spaced ones stand for all, with the same draws for every rule.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import fields, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.decision_rule import Choices, DecisionRule, Situations
from pyomo_covariate.core.markov_chain import Transitions, step_to
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.priced_rule import PricedRule, excess_matrix
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.policy.priced import policy_of
from pyomo_covariate.policy.run import Run
from pyomo_covariate.policy.simulation import Simulation

_LEAST_STEPS, _LEAST_CYCLES = 120, 2  # of the stretch of a cycle that is averaged; as many again come before it
_DOUBLINGS = 3  # of that stretch, while the states are still drifting
_LEAST_PATHS = 8


class Outcome(NamedTuple):
    """In all for a line, and by stage in the long run for a cycle. The cost is infinite if a path was infeasible."""

    cost: float
    excesses: FloatArray
    sizes: FloatArray  # of the excesses, whatever their sign
    is_exact: bool


class TreeMeter:
    def __init__(self, problem: Problem, start: FloatArray | None, decisions: int, threads: int | None) -> None:
        """A measurement takes about so many `decisions`."""
        self._problem, self._start, self._threads, order = problem, start, threads, problem.order
        period = len(order.cycling)
        self._stretch = period * max(math.ceil(_LEAST_STEPS / period), _LEAST_CYCLES)
        self._paths = max(decisions // (2 * self._stretch if order.repeats else len(order.leading)), _LEAST_PATHS)
        self._transitions = {t: problem.chain.transitions(t) for t in order.leading}

    def __call__(self, rule: DecisionRule) -> Outcome:
        problem, count = self._problem, len(self._problem.program.limit_names)
        self._is_exact, once = not problem.order.repeats, problem.order.repeat_from
        with Workers(self._threads) as workers:
            steps = self._steps(rule, workers)
            if problem.order.repeats:
                opening, weights = list(islice(steps, once)), np.cumprod([1.0, *problem.discounts])
                rows = self._long_run(steps, opening).mean(axis=0)
                # An investment counts as the cost by stage that has the same present value.
                annuity = (1 - weights[-1] / weights[once]) / weights[once:-1].sum()
                rows[0] += annuity * sum(weight * row[0] for weight, row in zip(weights, opening, strict=False))
            else:
                rows = np.array(list(steps))
                rows[:, 0] *= np.cumprod([1.0, *problem.discounts])[: len(rows)]
                rows = rows.sum(axis=0)
        return Outcome(float(rows[0]), rows[1 : 1 + count], rows[1 + count : 1 + 2 * count], self._is_exact)

    def _long_run(self, steps: Iterator[FloatArray], opening: list[FloatArray]) -> FloatArray:
        """The later half of the steps, once its own halves are alike."""
        rows = [*opening, *islice(steps, 2 * self._stretch)]
        for doubling in range(_DOUBLINGS + 1):
            later = np.array(rows[-(self._stretch << doubling) :])
            if not np.isfinite(later).all() or doubling == _DOUBLINGS or not self._drifts(later):
                break
            rows += islice(steps, 2 * len(later))
        return later

    def _drifts(self, rows: FloatArray) -> bool:
        """A full opening stock can hide the long run, so the states count too."""
        cycles = rows.reshape(-1, len(self._problem.order.cycling), rows.shape[1]).mean(axis=1)
        first, second = np.array_split(cycles, 2)
        noise = np.maximum(first.std(axis=0), second.std(axis=0))
        return bool(
            (np.abs(first.mean(axis=0) - second.mean(axis=0)) > 2 * noise + 0.02 * np.abs(rows).mean(axis=0)).any()
        )

    def _steps(self, rule: DecisionRule, workers: Workers) -> Iterator[FloatArray]:
        """For each step, the mean cost, excesses, their sizes and outgoing states."""
        problem, order, rng = self._problem, self._problem.order, np.random.default_rng(0)
        chain, first = problem.chain, problem.first_transitions(self._start)
        shares = (
            np.ones(len(first.row_of)) if self._start is not None or chain.first_shares is None else chain.first_shares
        )
        nodes = np.flatnonzero(shares)
        weights = shares[nodes] / shares.sum()
        if len(nodes) > self._paths and not chain.is_constant(0):
            nodes = nodes[self._spaced(weights, rng)[0]]
            weights = np.full(len(nodes), 1 / len(nodes))
        y, states = problem.first_y(self._start, len(shares))[nodes], np.tile(problem.program.initial, (len(nodes), 1))
        step: Transitions | None = first.only(nodes)
        known: dict[bytes, Choices] = {}
        for t in order.onward(0):
            choices = _choose(rule, Situations(t, y, states, step), known, workers)
            excesses = choices.columns @ excess_matrix(problem, t).T
            cost = choices.cost + (choices.cost_to_go if step is None and problem.program.end else 0.0)
            row = weights @ np.column_stack([cost, excesses, np.abs(excesses), choices.outgoing])
            yield row if choices.feasible.all() else np.full(len(row), np.inf)
            if step is None or not choices.feasible.all():
                return
            nodes, same = _distinct(choices.outgoing, step)
            parents, samples, weights = self._children(step.only(nodes), np.bincount(same, weights).astype(float), rng)
            outcomes, forecasts = step_to(chain, t, samples, step.only(nodes[parents]).forecasts)
            after = order.after(t)
            y, states = problem.y_of(after, outcomes, len(samples)), choices.outgoing[nodes[parents]]
            step = (
                None if order.is_last(after) else replace(self._transitions[after].only(samples), forecasts=forecasts)
            )

    def _children(
        self, step: Transitions, weights: FloatArray, rng: np.random.Generator
    ) -> tuple[IntArray, IntArray, FloatArray]:
        links = PackedTransitions.of(step)
        if np.diff(step.rows.indptr)[step.row_of].sum() <= self._paths:
            parents, samples, shares = links.edges(np.arange(len(weights)))
            return parents, samples.astype(np.int64), weights[parents] * shares
        parents, rests = self._spaced(weights, rng)
        pairs, counts = np.unique([parents, links.draw(parents, rests)], axis=1, return_counts=True)
        return pairs[0], pairs[1], counts / counts.sum()

    def _spaced(self, weights: FloatArray, rng: np.random.Generator) -> tuple[IntArray, FloatArray]:
        """Draws in proportion to the weights, each with its place within its own weight."""
        self._is_exact = False
        ends, points = np.cumsum(weights), (np.arange(self._paths) + rng.random(self._paths)) / self._paths
        drawn = np.searchsorted(ends, points * ends[-1]).clip(max=len(weights) - 1)
        return drawn, ((points * ends[-1] - ends[drawn]) / weights[drawn] + 1).clip(0, 1 - 1e-12)


def along_data(samples: PathSet, decisions: int, rule: PricedRule) -> Outcome:
    """On the latest training data, for a look-ahead, whose scenarios are no tree. A series must first settle."""
    problem, names = rule.problem, [f"{name}.excess" for name in rule.problem.program.limit_names]
    policy = policy_of(problem, rule, TrainingReport("heuristic"), None)
    if samples.series is None:
        paths = samples.take(slice(-max(decisions // len(samples.outcomes), _LEAST_PATHS), None))
        result: Simulation | Run = policy._simulate(paths, "record")
        skipped, count = 0, paths.count
    else:
        rows = samples.series.take(slice(-max(decisions, 3 * len(samples.outcomes)), None))
        result = policy._run(rows, None, "record")
        count = len(samples.outcomes) * max(int(0.9 * len(rows.stages)) // len(samples.outcomes), 1)
        skipped = len(rows.stages) - count
    excesses = result.to_frame().reindex(columns=names).fillna(0.0).to_numpy()[skipped:]
    cost = problem.program.sign * result.costs[skipped:].mean()
    return Outcome(cost, excesses.sum(axis=0) / count, np.abs(excesses).sum(axis=0) / count, False)


def _distinct(values: FloatArray, step: Transitions | None) -> tuple[IntArray, IntArray]:
    """One of each set of nodes with the same values and the same future, and the set of each node."""
    parts = [] if step is None else [step.row_of, *([] if step.forecasts is None else [step.forecasts])]
    scale = np.abs(values).max(axis=0, initial=0.0) + 1e-9
    return np.unique(np.column_stack([*parts, (values / scale).round(10), np.zeros(len(values))]), True, True, axis=0)[
        1:
    ]


def _choose(rule: DecisionRule, situations: Situations, known: dict[bytes, Choices], workers: Workers) -> Choices:
    """A plan is too dear to make twice for one situation, and a cycle comes back to many."""
    if rule.method != "lookahead":
        return rule.choose(situations, workers)
    found = []
    for each in situations.one_by_one():
        future = [] if each.transitions is None else [each.transitions.rows.data, each.transitions.rows.indices]
        key = (np.concatenate([[each.t], each.y[0], each.states[0].round(9), *future]) + 0.0).tobytes()
        if key not in known:
            known[key] = rule.choose(each, workers)
        found.append(known[key])
    return Choices(*(np.concatenate([getattr(each, part.name) for each in found]) for part in fields(Choices)))

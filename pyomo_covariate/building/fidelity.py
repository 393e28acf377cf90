"""Whether a learned tree is like its data, in what matters to the trained policy.

Weights are fitted one stage at a time, so a path of the tree wanders from one past path to another. It can then lack
the long runs of the data, such as a load that stays high until a battery is empty, and the bound promises too much.
So the policy is run along past paths, and along paths of the tree from the same starts.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.chains.learned import LearnedChain
from pyomo_covariate.core.decision_rule import DecisionRule
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.errors import CovariateError, warn
from pyomo_covariate.policy.records import Recorder
from pyomo_covariate.policy.rollout import Decider, roll_out, steps_from

_LEAST_PATHS, _MOST_PATHS = 12, 500
_LONGEST_STRETCH = 48  # rows of a series, unless one cycle is longer
_SHARE_OF_TRAINING = 0.01  # of its solves, since those of training start warm and are several times quicker
_FREE_SOLVES = 3000  # on the kernel
_SECOND_LOOK = 8  # times the solves of the first
_DOUBTFUL, _CLEAR = 1.5, 3.0  # standard errors, if the past paths had been drawn from the tree
_SHARED = 1.25  # standard errors among the past paths themselves; a gap that one path makes alone comes to 1
_NOTABLE_SHARE = 0.02  # of the cost, most of which may be beyond any policy

_is_wanted = ContextVar("is_wanted", default=True)


class Gap(NamedTuple):
    """Mean costs, as a minimisation."""

    in_data: float
    on_tree: float
    tree_error: float  # of their difference, by the spread of the tree's paths from one start
    data_error: float  # by the spread of the differences

    def is_doubtful(self) -> bool:
        return self._exceeds(_DOUBTFUL * self.tree_error)

    def is_clear(self) -> bool:
        return self._exceeds(max(_CLEAR * self.tree_error, _SHARED * self.data_error))

    def _exceeds(self, allowance: float) -> bool:
        return self.in_data - self.on_tree > max(allowance, _NOTABLE_SHARE * abs(self.on_tree))


@contextmanager
def unchecked() -> Iterator[None]:
    """For a study, which judges a policy on held-out data and shows no bound."""
    token = _is_wanted.set(False)
    try:
        yield
    finally:
        _is_wanted.reset(token)


def warn_if_unlike_data(problem: Problem, rule: DecisionRule, report: TrainingReport, threads: int | None) -> None:
    """A first look is cheap beside the training. Only if that leaves a doubt does a closer one follow."""
    if not isinstance(problem.chain, LearnedChain) or not _is_wanted.get() or report.status == "interrupted":
        return
    on_kernel, elsewhere = report.work["kernel_solves"], report.work["other_solves"] + report.work["fell_back"]
    is_cheap = on_kernel > 100 * elsewhere
    solves = max(_SHARE_OF_TRAINING * on_kernel, _FREE_SOLVES) if is_cheap else 2 * _SHARE_OF_TRAINING * elsewhere
    paths = PastPaths(problem, problem.chain)
    with Workers(threads) as workers:
        decider = Decider(problem, rule, Recorder(problem, (), ()), "record", workers)
        if (gap := paths.gap(decider, solves)) and gap.is_doubtful():
            gap = paths.gap(decider, _SECOND_LOOK * solves)
    if not gap or not gap.is_clear():
        return
    in_data, on_tree = (problem.program.sign * cost + 0.0 for cost in (gap.in_data, gap.on_tree))
    which = f"stretches of {paths.length} training rows" if problem.order.repeats else "its own training paths"
    warn(
        f"the tree is not like the data: the policy's objective averages {in_data:,.5g} on {which}, but "
        f"{on_tree:,.5g} on paths of the tree, so the bound may promise too much. Paths of the tree probably do not "
        "stay high or low for as long as real ones. Put the latest values among the covariates, and fit the tree with "
        "forecast=True. Judge the policy on held-out data"
    )


class PastPaths:
    """The training paths, or stretches of the training series, as samples of the chain. They are in random order."""

    def __init__(self, problem: Problem, chain: LearnedChain) -> None:
        self._problem, self._transitions = problem, cache(chain.transitions)
        if chain.repeats:
            nodes, samples = _stretches(problem, chain)
        else:
            nodes = np.arange(len(chain.covariates[0]))
            samples = np.tile(nodes, (problem.horizon, 1))
        order = np.random.default_rng(0).permutation(len(nodes))[:_MOST_PATHS]
        self._nodes, self._samples = nodes[order], samples[:, order]
        self.length = len(samples) + 1

    def gap(self, decider: Decider, solves: float) -> Gap | None:
        """None if so few solves, or so few paths, cannot tell."""
        runs = int(solves / self.length)
        count = min(runs // 3, len(self._nodes))
        if count < _LEAST_PATHS:
            return None
        try:
            costs = self._costs(decider, count, draws=min(runs // count - 1, 4))
        except (CovariateError, KeyboardInterrupt):  # a check must not cost the user a trained policy
            return None
        costs = costs[:, np.isfinite(costs).all(axis=0)]
        if (count := costs.shape[1]) < _LEAST_PATHS:
            return None
        in_data, on_tree = costs[0], costs[1:]
        variances = on_tree.var(axis=0, ddof=1).mean() * (1 + 1 / len(on_tree)), (in_data - on_tree.mean(axis=0)).var()
        errors = np.sqrt(np.array(variances) / count) + 1e-6 * np.abs(costs).max()
        return Gap(in_data.mean(), on_tree.mean(), *errors)

    def _costs(self, decider: Decider, count: int, draws: int) -> FloatArray:
        """A row for the first `count` past paths, and one for each draw from their starts."""
        nodes, rng = np.tile(self._nodes[:count], 1 + draws), np.random.default_rng(0)
        problem, past, first = self._problem, iter(self._samples[:, :count]), self._transitions(0)

        def next_samples(step: Transitions) -> IntArray:
            drawn = PackedTransitions.of(step).draw(np.arange(count, len(nodes)), rng.random(count * draws))
            return np.concatenate([next(past), drawn])

        y = problem.first_y(None, len(first.row_of))[nodes]
        steps = steps_from(problem, y, first.only(nodes), next_samples, self._transitions)
        return problem.program.sign * roll_out(decider, islice(steps, self.length))[0].reshape(-1, count)


def _stretches(problem: Problem, chain: LearnedChain) -> tuple[IntArray, IntArray]:
    """Their nodes at stage 0, and their samples by step. They have no gap and do not overlap."""
    period, rows = len(chain.rows), sum(map(len, chain.rows))
    counting = sum(weight > 0.2 for _, weight in islice(problem.weights_ahead(), _LONGEST_STRETCH))
    cycles = math.ceil(max(min(counting, rows // (2 * _LEAST_PATHS)), 2) / period)
    nodes = np.arange(0, len(chain.rows[-1]), cycles)
    samples, is_whole = np.empty((cycles * period, len(nodes)), np.int64), np.ones(len(nodes), bool)
    for step, own in enumerate(samples):
        wanted, known = chain.rows[-1][nodes] + step + 1, chain.rows[step % period]
        own[:] = np.searchsorted(known, wanted).clip(max=len(known) - 1)
        is_whole &= known[own] == wanted
    return nodes[is_whole], samples[:, is_whole]

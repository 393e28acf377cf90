"""Running a rule along many paths at once, stage by stage."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.decision_rule import Choices, DecisionRule, Situations
from pyomo_covariate.core.markov_chain import Transitions, step_to
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.cuts.transitions import PackedTransitions
from pyomo_covariate.datasets.forecasts import Forecasts
from pyomo_covariate.errors import DataError, InfeasibleError
from pyomo_covariate.policy.records import Recorder, StageRecord


class Step(NamedTuple):
    """What many paths or rows see at one stage. With the states that they come in, these are `Situations`."""

    t: int
    y: FloatArray
    transitions: Transitions | None
    covariates: FloatArray | None = None
    forecasts: Forecasts | None = None

    def at(self, rows: IntArray, states: FloatArray) -> Situations:
        t, y, transitions, covariates, forecasts = self
        return replace(Situations(t, y, y[:, :0], transitions, covariates, forecasts or {}).only(rows), states=states)


class Decider:
    """Decides and records, for a simulation or a run."""

    def __init__(
        self, problem: Problem, rule: DecisionRule, recorder: Recorder, on_infeasible: str, workers: Workers
    ) -> None:
        if on_infeasible not in ("raise", "record"):
            raise DataError(f"on_infeasible is {on_infeasible!r}; give 'raise' or 'record'")
        self.problem, self.recorder = problem, recorder
        self._rule, self._raises, self._workers = rule, on_infeasible == "raise", workers

    def decide(self, situations: Situations, kind: str, first: int = 0) -> tuple[Choices, FloatArray]:
        """With the duals. An error calls the situations such as "path", and counts them from `first`."""
        choices = self._rule.choose(situations, self._workers)
        if self._raises and not choices.feasible.all():
            which = int(choices.feasible.argmin())
            problem = (
                f"{infeasible_situation(self.problem, self._rule, situations, which)}. Add a slack variable with a "
                f"cost, or pass on_infeasible='record' to give such a {kind} an infinite cost"
            )
            raise InfeasibleError._at(kind, first + which, problem)
        rows = self.recorder.dual_rows[situations.t]
        return choices, self._rule.duals(situations, rows, self._workers) if rows else np.zeros((len(situations.y), 0))


def roll_out(decider: Decider, steps: Iterable[Step]) -> tuple[FloatArray, Sequence[StageRecord]]:
    """Each path's discounted total, in the user's sign, and the record of each step."""
    problem, program = decider.problem, decider.problem.program
    records: list[StageRecord] = []
    for step, (_, weight) in zip(steps, problem.weights_ahead(), strict=False):
        t, y = step.t, step.y
        if not records:
            totals, alive, states = np.zeros(len(y)), np.arange(len(y)), np.tile(program.initial, (len(y), 1))
        choices, duals = decider.decide(step.at(alive, states), "path")
        record = decider.recorder.record(t, y[alive], choices, duals)
        records.append(record._replace(values=np.full((len(totals), len(record.names)), np.nan)))
        records[-1].values[alive] = record.values
        end_value = choices.cost_to_go if program.end is not None and problem.order.is_last(t) else 0.0
        totals[alive] += weight * np.where(choices.feasible, choices.cost + end_value, np.inf)
        alive, states = alive[choices.feasible], choices.outgoing[choices.feasible]
    return program.sign * totals + 0.0, records


def drawn_steps(problem: Problem, start: FloatArray | None, count: int, rng: np.random.Generator) -> Iterator[Step]:
    """Paths of the tree. Those of a cycle have no end."""
    chain, first = problem.chain, problem.first_transitions(start)
    nodes, shares = len(first.row_of), chain.first_shares if start is None else None
    drawn = rng.integers(nodes, size=count) if shares is None else rng.choice(nodes, count, p=shares / shares.sum())

    def draw(step: Transitions) -> IntArray:
        return PackedTransitions.of(step).draw(np.arange(count), rng.random(count))

    transitions = cache(chain.transitions) if chain.repeats else chain.transitions
    return steps_from(problem, problem.first_y(start, nodes)[drawn], first.only(drawn), draw, transitions)


def steps_from(
    problem: Problem,
    y: FloatArray,
    step: Transitions,
    next_samples: Callable[[Transitions], IntArray],
    transitions: Callable[[int], Transitions],
) -> Iterator[Step]:
    """Paths from sample to sample of the chain, given their `y` and their weights at stage 0."""
    t, chain, count = 0, problem.chain, len(y)
    while not problem.order.is_last(t):
        yield Step(t, y, step)
        samples = next_samples(step)
        outcomes, forecasts = step_to(chain, t, samples, step.forecasts)
        t = problem.order.after(t)
        y = problem.y_of(t, outcomes, count)
        if not problem.order.is_last(t):
            step = replace(transitions(t).only(samples), forecasts=forecasts)
    yield Step(t, y, None)


def infeasible_situation(problem: Problem, rule: DecisionRule, situations: Situations, which: int) -> str:
    situation = problem.describe(situations.t, situations.y[which], situations.states[which])
    return f"{situation}: {rule.explain(situations, which)}"

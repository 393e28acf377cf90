"""A repeating policy's cost-to-go, as the end value of a finite model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.chains.known import KnownChain
from pyomo_covariate.core.compiled_model import EndValue
from pyomo_covariate.core.decision_rule import DecisionRule, Situations
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.errors import ModelError
from pyomo_covariate.sddp.approximation import Approximation
from pyomo_covariate.sddp.checks.coverage import Probes, spread
from pyomo_covariate.sddp.checks.rule import CheckedRule
from pyomo_covariate.sddp.partitioned.export import cell_cuts
from pyomo_covariate.sddp.rule import CutRule

_MOST_NODES, _MOST_STATES, _DECISIONS = 128, 300, 6
_WHAT = "part of the end value"
_REACHES = 1.0, 10.0, 100.0  # in widths of the range that training visited
_TOLERATED = 0.02  # of the cost-to-go, since no table of cuts is tight all over a box of many states
_MIXING_CYCLES = 400


def end_value_of(rule: DecisionRule, t: int) -> EndValue:
    """Of the states that stage `t` passes on, by node. Its outcomes are those of that stage, in their order."""
    assert isinstance(rule, CutRule | CheckedRule)
    approximation = rule.approximation
    if approximation.binarization:
        raise ModelError("end_value was trained with binarize, so it has no slopes in the states; train it without")
    problem, chain = approximation.problem, approximation.problem.chain
    nodes = spread(len(problem.y[t]), 1 if chain.is_constant(t) and not chain.motions else _MOST_NODES)
    # A sample's own forecast is the one that its covariates give.
    transitions = chain.transitions_at(t, chain.covariates[t]) if chain.motions else chain.transitions(t)  # type: ignore[attr-defined]
    transitions = transitions.only(nodes)
    if isinstance(rule, CheckedRule):
        visited, rng = _trial_states(approximation, t), np.random.default_rng(0)
        for reach in _REACHES[: 1 if rule.current.partitioned else None]:  # cells are seldom right that far out
            draw = partial(_scattered_probes, rule, t, transitions, visited, reach, rng)
            rule.check(t, draw, _WHAT, _TOLERATED)
        # Decisions go to the hollows in the cuts, which a mean over the box hides.
        low, high = _box(rule, t, visited, _REACHES[0])
        for state in _rounded(rule, t, np.vstack([low, high, rng.uniform(low, high, (_DECISIONS, len(low)))])):
            node = int(rng.integers(len(nodes)))
            situation = Situations(t, problem.y[t][nodes[[node]]], state[None], transitions.of_one(node))
            rule.check_after(situation, _WHAT, _TOLERATED)
        rule = rule.current
    if cells := cell_cuts(rule, t, transitions):
        # The linear cuts are those of the whole space, which lie under every cell's.
        tables = [cells.cuts_of(0, node) for node in range(len(nodes))]
    else:
        states = _trial_states(rule.approximation, t)
        tables = [_cuts_of(rule.approximation, t, transitions.of_one(node), states) for node in range(len(nodes))]
    optimality, feasibility = zip(*tables, strict=True)
    outcomes, is_known = problem.y[t][nodes], isinstance(chain, KnownChain)
    spreads = outcomes.std(axis=0)
    return EndValue(
        *_with_nodes(optimality),
        *_with_nodes(feasibility),
        _long_run_shares(approximation, t)[nodes] if is_known else np.ones(len(nodes)),
        outcomes,
        np.divide(1.0, spreads, out=np.zeros(len(spreads)), where=spreads > 1e-12),
        1 if is_known else math.isqrt(len(nodes)),
        cells,
    )


def _trial_states(approximation: Approximation, t: int) -> FloatArray:
    """In the user's units."""
    program = approximation.problem.program
    trials = approximation.export_cuts(t)[0].trial_states[:, : len(program.initial)]
    states = np.unique(np.vstack([trials, program.initial]), axis=0)
    return states[np.unique([*states.argmin(axis=0), *states.argmax(axis=0), *spread(len(states), _MOST_STATES)])]


def _scattered_probes(
    rule: CheckedRule, t: int, transitions: Transitions, visited: FloatArray, reach: float, rng: np.random.Generator
) -> Probes:
    """A finite model may end anywhere within the states' bounds."""
    approximation, count, (low, high) = rule.approximation, rule.refinement.paths(t), _box(rule, t, visited, reach)
    states = _rounded(rule, t, low + (high - low) * rng.uniform(-0.1, 1.1, (count, len(low))).clip(0, 1))
    drawn = transitions.only(rng.integers(len(transitions.row_of), size=count))
    links = approximation.nodes(t, states, states, drawn).links
    return rule.probes(t, links, np.arange(count), approximation.to_working(states, drawn.forecasts))


def _box(rule: CheckedRule, t: int, visited: FloatArray, reach: float) -> tuple[FloatArray, FloatArray]:
    """The states' bounds, or else so many widths beyond where training went."""
    approximation, own = rule.approximation, visited.shape[1]
    units = approximation.units.states[:own]
    lowest, highest = (end[:own] * units for end in approximation.boxes[approximation.order.after(t)])
    margin = reach * np.maximum(np.ptp(visited, axis=0), units)
    return np.maximum(visited.min(axis=0) - margin, lowest), np.minimum(visited.max(axis=0) + margin, highest)


def _rounded(rule: CheckedRule, t: int, states: FloatArray) -> FloatArray:
    stage = rule.approximation.stages[t].program
    return np.where(stage.integer[stage.outgoing[: states.shape[1]]], states.round(), states)


def _cuts_of(
    approximation: Approximation, t: int, node: Transitions, states: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Its optimality and feasibility cuts, with its forecasts put in."""
    cost_to_go, units, own = approximation.stages[t].cost_to_go, approximation.units, states.shape[1]
    links = approximation.nodes(t, states[:1], states[:1], node).links
    working = approximation.to_working(states, node.forecasts)
    cuts = np.array([cost_to_go.cuts_at(links, 0, state)[1] for state in working])
    samples, intercepts, slopes, _ = cost_to_go.feasibility.export()
    limits = np.column_stack([intercepts, slopes])[np.isin(samples, links.children(0)[0])]
    optimality, feasibility = (
        np.column_stack([rows[:, 0] + rows[:, 1 + own :] @ working[0, own:], rows[:, 1 : 1 + own] / units.states[:own]])
        for rows in (cuts, limits)
    )
    floor = np.append(cost_to_go.floor, np.zeros(own))
    return units.cost * np.unique(np.vstack([optimality, floor]), axis=0), np.unique(feasibility, axis=0)


def _with_nodes(tables: Sequence[FloatArray]) -> tuple[FloatArray, IntArray]:
    return np.vstack(tables), np.repeat(np.arange(len(tables)), [len(table) for table in tables])


def _long_run_shares(approximation: Approximation, t: int) -> FloatArray:
    """Of the samples of stage `t`. One that the chain leaves for good keeps a trace, for an outcome that names it."""
    problem = approximation.problem
    period, count = len(problem.y), len(problem.y[t])
    steps = [problem.chain.transitions((t + ahead) % period) for ahead in range(period)]
    shares = np.full(count, 1 / count)
    for _ in range(_MIXING_CYCLES):
        later = shares
        for step in steps:
            later = np.bincount(step.row_of, later, step.rows.shape[0]) @ step.rows
        if np.abs(later - shares).sum() < 1e-9:
            break
        shares = 0.1 * shares + 0.9 * later  # a periodic chain would else never come to rest
    return shares + 1e-12

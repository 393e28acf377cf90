"""Running a rule along many paths at once, stage by stage."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import StageProgram
from pyomo_covariate.core.decision_rule import DecisionRule, Situations
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.core.matched_problem import Problem
from pyomo_covariate.core.workers import Workers
from pyomo_covariate.errors import DataError, InfeasibleError
from pyomo_covariate.policy.inputs import absent_states
from pyomo_covariate.policy.simulation import Simulation, StageRecord

Step = tuple[int, FloatArray, Transitions | None]  # a stage, the `y` of each path there, and the weights that it sees


def roll_out(
    problem: Problem,
    rule: DecisionRule,
    steps: Iterable[Step],
    *,
    on_infeasible: str,
    duals: Sequence[str],
    workers: Workers,
) -> Simulation:
    if on_infeasible not in ("raise", "record"):
        raise DataError(f"on_infeasible is {on_infeasible!r}; give 'raise' or 'record'")
    stages, sign = problem.program.stages, problem.program.sign
    dual_rows = _rows_named(stages, [duals] if isinstance(duals, str) else duals)
    has_decisions = any(stage.is_decision.any() for stage in stages)
    records: list[StageRecord] = []
    for t, y, transitions in steps:
        stage = stages[t]
        if not records:
            totals, alive, states = np.zeros(len(y)), np.arange(len(y)), np.tile(problem.program.initial, (len(y), 1))
        situations = Situations(t, y[alive], states, transitions and transitions.only(alive))
        choices = rule.choose(situations, workers)
        if on_infeasible == "raise" and not choices.feasible.all():
            path = int(choices.feasible.argmin())
            raise InfeasibleError(
                f"path {path}, {infeasible_situation(problem, rule, situations, path)}. Add a slack variable with a "
                "cost, or pass on_infeasible='record' to give such a path an infinite cost"
            )
        shown = _shown_columns(stage, has_decisions)
        costs = np.where(choices.feasible, choices.cost, np.inf)
        parts = [sign * costs[:, None], situations.y, choices.outgoing, stage.as_written(choices.columns)[:, shown]]
        if dual_rows[t]:
            parts.append(sign * rule.duals(situations, dual_rows[t], workers))
        names = [*stage.uncertain_names, *problem.program.state_names, *(stage.column_names[j] for j in shown)]
        names = ["cost", *map(_column_name, names)]
        names += [f"dual({stage.row_names[row]})" for row in dual_rows[t]]
        absent = list(map(_column_name, absent_states(problem, t)))
        records.append(StageRecord(names, np.full((len(totals), len(names)), np.nan), absent))
        records[-1].values[alive] = np.hstack(parts) + 0.0
        totals[alive] += costs
        alive, states = alive[choices.feasible], choices.outgoing[choices.feasible]
    return Simulation(sign * totals + 0.0, records)


def infeasible_situation(problem: Problem, rule: DecisionRule, situations: Situations, which: int) -> str:
    situation = problem.describe(situations.t, situations.y[which], situations.states[which])
    return f"{situation}: {rule.explain(situations, which)}"


def _column_name(name: str) -> str:
    return name + "_" * (name in ("path", "stage", "cost"))


def _shown_columns(stage: StageProgram, only_decisions: bool) -> IntArray:
    shown = stage.is_decision.copy() if only_decisions else np.ones_like(stage.is_decision)
    shown[stage.incoming] = shown[stage.outgoing] = False
    return np.flatnonzero(shown)


def _rows_named(stages: Sequence[StageProgram], names: Sequence[str]) -> list[list[int]]:
    """A constraint's name stands for all its indices."""
    rows: list[dict[int, None]] = [{} for _ in stages]
    for name in names:
        found = [[i for i, row in enumerate(s.row_names) if name in (row, row.rpartition("[")[0])] for s in stages]
        if not any(found):
            known = sorted(
                {row.rpartition("[")[0] if row.endswith("]") else row for s in stages for row in s.row_names}
            )
            raise DataError(f"duals names {name!r}, but the stages' linear constraints are {known}")
        for own, more in zip(rows, found, strict=True):
            own.update(dict.fromkeys(more))
    return [list(own) for own in rows]

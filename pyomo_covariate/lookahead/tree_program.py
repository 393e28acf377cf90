"""One decision's scenario tree as a single program."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import Coefficients, StageProgram
from pyomo_covariate.cuts.reweighting import MEAN, adjusted, compile_risk
from pyomo_covariate.errors import ModelError
from pyomo_covariate.lookahead.end_costs import EndCosts
from pyomo_covariate.lookahead.planner import LATER_COSTS_LESS, Planner, Span, cost_of
from pyomo_covariate.lookahead.scenarios import Scenarios
from pyomo_covariate.risk import RiskMeasure
from pyomo_covariate.sddp.partitioned.export import with_choice_of_cell
from pyomo_covariate.solvers.numerics.conditioning import FAR
from pyomo_covariate.solvers.stacking import VECTORS, Level, stack_tree, with_equal_columns

_MOST_KEPT = 128
_WHOLE_STAGES = 2
_MOST_STAGES_TO_CELLS = 3  # a longer plan ends in the convex envelope, as its own integers count for more
_TIGHT = 0.6  # the mean of a relaxed binary where it is not 0, above which the relaxation is tight
_MEAN_SHARE = 1e-3  # beside a risk measure, so that the scenarios which it ignores get a sound plan too


class Nodes(NamedTuple):
    """Those at one depth. Scenarios share a node for as long as their values are equal."""

    y: FloatArray
    probabilities: FloatArray
    parents: IntArray


class Plan(NamedTuple):
    """The lists go by depth, and then by node. The numbers are in the user's units, as a minimisation."""

    span: Span
    nodes: Sequence[Nodes]
    costs: Sequence[FloatArray]
    columns: Sequence[FloatArray]
    cost_to_go: float  # of the root


def nodes_of(y: FloatArray, scenarios: Scenarios) -> list[Nodes]:
    levels, node_of = [Nodes(y, np.ones(1), np.zeros(1, np.int64))], np.zeros(len(scenarios.probabilities), np.int64)
    for values in scenarios.y:
        if len(levels[-1].y) == len(values):  # all have parted, and are numbered as they came
            levels.append(Nodes(values, levels[-1].probabilities, node_of))
            continue
        numbers: dict[tuple[int, bytes], int] = {}
        own = [
            numbers.setdefault((node, row.tobytes()), len(numbers))
            for node, row in zip(node_of.tolist(), values, strict=True)
        ]
        first = np.unique(own, return_index=True)[1]
        levels.append(Nodes(values[first], np.bincount(own, scenarios.probabilities).astype(float), node_of[first]))
        node_of = np.array(own)
    return levels


class TreeProgram:
    """A copy of a stage at each node, with the data put in, in the planner's units.

    The cost-to-go of each leaf is a column, which `cuts_at` bounds from below as answers call for it. So is the risk
    measure of the paths' total costs. The program's `outgoing` columns are all that such cuts use.
    """

    def __init__(self, planner: Planner, span: Span, nodes: Sequence[Nodes], end: EndCosts, risk: RiskMeasure) -> None:
        self.span, self.nodes, self._units, self._discounts = span, nodes, planner.units, planner.weights(span)
        self._stages = [planner.stages[t] for t in span]
        self._data = [np.array(s.evaluate(own.y), float) for s, own in zip(self._stages, nodes, strict=True)]
        self._risk = compile_risk(risk, self._first_outcomes(), self._units.cost / self._discounts[:2][-1])
        self.is_averse = self._risk.kind != MEAN and len(nodes[-1].y) > 1
        self._leaves = end.after(span[-1], nodes[-1].y)
        self.has_feasibility_cuts = self._leaves is not None and len(self._leaves.cost_to_go.feasibility) > 0
        sizes = [len(own.y) * len(stage.column_names) for stage, own in zip(self._stages, nodes, strict=True)]
        self._starts, self.root = np.cumsum([0, *sizes]), slice(sizes[0])
        self.program = self._with_risk(self._with_end(self._stacked(planner)))

    def fix(self, values: Mapping[int, float]) -> None:
        """Columns of the root, in the user's units. One outside its bounds leaves no plan."""
        for column, value in values.items():
            scaled = value / self._units.columns[self.span[0]][column]
            self.program = self.program.with_row("a fixed value", {column: 1.0}, scaled, scaled)

    def first_cuts(self, state: FloatArray) -> list[FloatArray]:
        """Those at which nothing has changed, so that the first answer is bounded as a rule."""
        columns = np.full(len(self.program.column_names), -np.inf)
        columns[self._states] = state
        return self._end_cuts(columns)[0] + ([self._risk_cut(np.zeros(len(self._totals)))] if self.is_averse else [])

    def cuts_at(self, columns: FloatArray) -> tuple[list[FloatArray], float]:
        """The cuts that an answer breaks, each `cut[0] + cut[1:] . outgoing <= 0`, and what they add to its cost."""
        cuts, _, shortfall = self._end_cuts(columns)
        if self.is_averse:
            cut = self._risk_cut(columns[self._totals])
            if (missed := cut[0] + cut[1:] @ columns[self.program.outgoing]) > 0:
                cuts, shortfall = [*cuts, cut], shortfall + missed
        return cuts, shortfall

    def with_fewer_integers(self, relaxed: FloatArray | None, shares: bool) -> StageProgram:
        """The program, with as many integer variables as a MIP can bear. `relaxed` is the answer with none.

        Until the tree branches, all stay. After that, a general integer is relaxed. So is a binary after two more
        stages, if its relaxation is tight, as in unit commitment. But a set-up that a big-M lets run at a small
        fraction would seem free. With `shares`, the nodes of one depth then have one such binary between them: they
        plan one schedule of set-ups, and adapt the quantities to it.
        """
        program, tables = self.program, defaultdict(list)
        if not program.integer.any():
            return program
        is_binary, is_kept = program.integer & (program.upper.base - program.lower.base <= 1), program.integer.copy()
        for depth, (stage, own) in enumerate(zip(self._stages, self.nodes, strict=True)):
            if len(own.y) > 1:
                columns = np.arange(*self._starts[depth : depth + 2]).reshape(len(own.y), -1)
                is_kept[columns] = is_binary[columns] & (len(self.nodes[max(depth - _WHOLE_STAGES, 0)].y) == 1)
                for column in np.flatnonzero(is_binary[columns].all(axis=0)).tolist():
                    tables[re.sub(r"\[.*?]", "", stage.column_names[column])].append(columns[:, column])
        for same in tables.values() if shares else ():
            values = np.zeros(0) if relaxed is None else relaxed[np.concatenate(same)]
            if values.sum() <= _TIGHT * np.count_nonzero(values > 1e-6):
                is_kept[np.concatenate(same)] = True
                some, others = np.concatenate([own[1:] for own in same]), np.concatenate([own[:-1] for own in same])
                program = with_equal_columns(program, some, others, "a binary that scenarios share")
        return replace(program, integer=is_kept)

    def usual_cost(self, columns: FloatArray) -> float:
        """The mean size of the terms of a stage's cost, by which to judge what is negligible."""
        own = slice(self._starts[-1])
        return float(np.abs(self._mean_costs[own] * columns[own]).sum()) / len(self.span)

    def first_step(self, columns: FloatArray) -> tuple[float, FloatArray]:
        """The root's cost and columns, in the user's units."""
        cost = cost_of(self._stages[0], self._data[0], columns[None, self.root])[0]
        return cost * self._units.cost, columns[self.root] * self._units.columns[self.span[0]]

    def plan(self, columns: FloatArray) -> Plan:
        tables = [
            columns[start:end].reshape(len(own.y), -1)
            for start, end, own in zip(self._starts, self._starts[1:], self.nodes, strict=False)
        ]
        for depth, stage in enumerate(self._stages[1:], 1):
            tables[depth][:, stage.incoming] = tables[depth - 1][self.nodes[depth].parents][
                :, self._stages[depth - 1].outgoing
            ]
        costs = [cost_of(*each) for each in zip(self._stages, self._data, tables, strict=True)]
        totals = np.zeros(1)
        for own, cost, discount in zip(self.nodes[1:], costs[1:], self._discounts[1:], strict=True):
            totals = totals[own.parents] + discount * cost
        totals = totals + self._discounts[-1] * self._end_cuts(columns)[1]
        weights, penalty = self._worst_weights(totals)
        tables = [table * self._units.columns[t] for t, table in zip(self.span, tables, strict=True)]
        unit = self._units.cost
        return Plan(self.span, self.nodes, [unit * cost for cost in costs], tables, unit * (weights @ totals - penalty))

    def _stacked(self, planner: Planner) -> StageProgram:
        """Its pattern is the same from day to day, and slow to work out."""
        key = self.span, *(own.parents.tobytes() for own in self.nodes)
        if (program := planner.trees.get(key)) is None:
            if len(planner.trees) >= _MOST_KEPT:
                planner.trees.clear()
            parts = zip(self._stages, self._data, self.nodes, strict=True)
            program = planner.trees[key] = stack_tree([Level(s, data.shape[1], own.parents) for s, data, own in parts])
        data = np.concatenate([table.ravel() for table in self._data])
        vectors = {name: getattr(program, name).at(data) for name in VECTORS}
        discounts = self._discounts * (1 - LATER_COSTS_LESS * np.arange(len(self.span)))
        weights = np.concatenate(
            [
                np.repeat(own.probabilities * share, len(s.column_names))
                for own, share, s in zip(self.nodes, discounts, self._stages, strict=True)
            ]
        )
        vectors["cost"] *= weights
        vectors["quadratic"] *= weights[program.quadratic_first]
        if len(self.span) > 1:  # towards a bound only, or a state that is free to gather would grow without end
            root, prices = self._stages[0].outgoing, planner.tie_prices
            vectors["cost"][root] += prices * (
                np.abs(np.where(prices < 0, vectors["upper"][root], vectors["lower"][root])) < FAR
            )
        self._mean_costs, self._states = vectors["cost"], program.outgoing.reshape(len(self.nodes[-1].y), -1)
        return replace(program, **{name: Coefficients(values) for name, values in vectors.items()})  # type: ignore[arg-type]

    def _with_end(self, program: StageProgram) -> StageProgram:
        weights = self.nodes[-1].probabilities * self._discounts[-1] * (1 - LATER_COSTS_LESS * len(self.span))
        floor, ceiling = (0.0, 0.0) if self._leaves is None else (self._leaves.floor / self._units.cost, np.inf)
        self._ends = len(program.column_names) + np.arange(len(weights))
        program = program.with_columns(["cost-to-go"] * len(weights), floor, ceiling, weights)
        is_near = len(self.span) <= _MOST_STAGES_TO_CELLS
        self._cells = self._leaves.cells(self._units.states, self._units.cost) if self._leaves and is_near else None
        for leaf, end in enumerate(self._ends.tolist()):
            if self._cells is None:
                break
            program, costs = with_choice_of_cell(program, self._states[leaf], self._cells.cells(leaf), price=0.0)
            program = program.with_row(
                "the cost of a cell", dict.fromkeys(costs.tolist(), -1.0) | {end: 1.0}, 0.0, np.inf
            )
        return replace(program, outgoing=np.append(program.outgoing, self._ends))

    def _with_risk(self, program: StageProgram) -> StageProgram:
        """With a column for each path's total, and one for their risk."""
        if not self.is_averse:
            return program
        if len(program.quadratic.base):
            raise ModelError("a look-ahead takes a risk measure only with linear objectives; leave risk out")
        count, width = len(self._ends), len(program.column_names)
        self._totals, node = width + np.arange(count), np.arange(count)
        terms, constants = [(self._ends[:, None], np.full((count, 1), self._discounts[-1]))], np.zeros(count)
        for depth in range(len(self.span) - 1, 0, -1):
            stage, data, discount = self._stages[depth], self._data[depth][node], self._discounts[depth]
            own = np.arange(len(stage.column_names))
            terms.append((self._starts[depth] + len(own) * node[:, None] + own, discount * stage.cost.at(data)))
            constants, node = constants + discount * stage.offset.at(data)[:, 0], self.nodes[depth].parents[node]
        columns, factors = (np.hstack(part) for part in zip(*terms, strict=True))
        is_root = np.arange(width) < self._starts[1]
        program = replace(program, cost=program.cost.times(np.where(is_root, 1.0, _MEAN_SHARE)))
        program = program.with_columns(["total"] * count + ["risk"], -np.inf, np.inf, [*[0.0] * count, 1 - _MEAN_SHARE])
        for total, own, factor, constant in zip(self._totals, columns, factors, constants, strict=True):
            row = dict(zip(own[factor != 0].tolist(), -factor[factor != 0], strict=True))
            program = program.with_row("the total of a path", row | {int(total): 1.0}, constant, constant)
        return replace(program, outgoing=np.append(program.outgoing, width + np.arange(count + 1)))

    def _end_cuts(self, columns: FloatArray) -> tuple[list[FloatArray], FloatArray, float]:
        """Those that are broken, each leaf's cost-to-go, and by how much the answer falls short of that."""
        states, (count, size) = columns[self._states], self._states.shape
        if self._leaves is None:
            return [], np.zeros(count), 0.0
        found, is_infeasible = self._leaves.cuts_at(states * self._units.states)
        found = found * np.append(1.0, self._units.states) / self._units.cost
        values = found[:, 0] + (found[:, 1:] * states).sum(axis=1)
        missed, cuts = np.where(is_infeasible, np.inf, values - columns[self._ends]), []
        for leaf in np.flatnonzero(missed > 1e-9 * (1 + np.abs(values))):
            cuts.append(cut := np.zeros(1 + len(self.program.outgoing)))
            cut[0], cut[1 + leaf * size :][:size] = found[leaf, 0], found[leaf, 1:]
            cut[1 + count * size + leaf] = -float(not is_infeasible[leaf])
        values = np.maximum(values, columns[self._ends] if self._cells else self._leaves.floor / self._units.cost)
        return cuts, values, float(self.nodes[-1].probabilities @ missed.clip(min=0))

    def _risk_cut(self, totals: FloatArray) -> FloatArray:
        (weights, penalty), cut = self._worst_weights(totals), np.zeros(1 + len(self.program.outgoing))
        cut[0], cut[-1 - len(totals) :] = -penalty, [*weights, -1.0]
        return cut

    def _worst_weights(self, totals: FloatArray) -> tuple[FloatArray, float]:
        probabilities = self.nodes[-1].probabilities
        if not self.is_averse:
            return probabilities, 0.0
        return adjusted(self._risk, np.arange(len(totals), dtype=np.int32), probabilities, totals)

    def _first_outcomes(self) -> FloatArray:
        """Of each path, where they first differ. A Wasserstein distance is measured between those."""
        node = np.arange(len(self.nodes[-1].y))
        for own, before in zip(self.nodes[:0:-1], self.nodes[-2::-1], strict=True):
            if len(before.y) == 1:
                return own.y[node]
            node = own.parents[node]
        return self.nodes[0].y

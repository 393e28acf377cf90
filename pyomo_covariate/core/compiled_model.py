"""A model as arrays: what `modeling` produces and the solvers consume. Nothing here knows Pyomo."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyomo_covariate.arrays import BoolArray, FloatArray, IntArray
from pyomo_covariate.core.names import Position, warn_if_named
from pyomo_covariate.core.partition import CellCuts
from pyomo_covariate.errors import DataError
from pyomo_covariate.notebook import shortened

_NO_POSITIONS, _NO_NUMBERS = np.zeros(0, np.int64), np.zeros(0)


def _no_positions() -> IntArray:
    return _NO_POSITIONS


@dataclass(frozen=True)
class Coefficients:
    """A vector of which some entries depend on the uncertain values.

    Entry `where[k]` is `factor[k] * data[source[k]]`, with `data` a row of `StageProgram.evaluate`.
    `base` holds the other entries, and 0 at `where`.
    """

    base: FloatArray
    where: IntArray = field(default_factory=_no_positions)
    source: IntArray = field(default_factory=_no_positions)
    factor: FloatArray = field(default_factory=lambda: _NO_NUMBERS)

    def varying(self, data: FloatArray) -> FloatArray:
        """The entries at `where`, for one row of data or for many."""
        return data[..., self.source] * self.factor

    def at(self, data: FloatArray) -> FloatArray:
        """The whole vector, for one row of data or for many."""
        values = np.tile(self.base, (*data.shape[:-1], 1))
        values[..., self.where] = self.varying(data)
        return values

    def extremes(self, data: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The least and the greatest value of each entry over the rows of data."""
        least, greatest = self.base.copy(), self.base.copy()
        if len(self.where):
            varying = self.varying(data)
            least[self.where], greatest[self.where] = varying.min(axis=0), varying.max(axis=0)
        return least, greatest

    def overwritten(self, positions: IntArray, constants: ArrayLike) -> Coefficients:
        """With constants at these positions."""
        base, kept = self.base.copy(), ~np.isin(self.where, positions)
        base[positions] = constants
        return Coefficients(base, self.where[kept], self.source[kept], self.factor[kept])

    def times(self, scale: FloatArray | float) -> Coefficients:
        at_where = scale[self.where] if isinstance(scale, np.ndarray) else scale
        return Coefficients(self.base * scale, self.where, self.source, self.factor * at_where)

    def from_data(self, positions: IntArray, sources: IntArray, factors: ArrayLike = 1.0) -> Coefficients:
        """With these positions read from the data."""
        rest = self.overwritten(positions, 0.0)
        factor = np.append(rest.factor, np.broadcast_to(factors, len(positions)))
        return Coefficients(rest.base, np.append(rest.where, positions), np.append(rest.source, sources), factor)

    def taken(self, positions: IntArray) -> Coefficients:
        """Only the entries at these positions, which must rise."""
        kept = np.isin(self.where, positions)
        return Coefficients(
            self.base[positions], np.searchsorted(positions, self.where[kept]), self.source[kept], self.factor[kept]
        )

    def joined(self, other: Coefficients) -> Coefficients:
        return self.followed_by(other.base).from_data(len(self.base) + other.where, other.source, other.factor)

    def followed_by(self, constants: ArrayLike) -> Coefficients:
        return replace(self, base=np.concatenate([self.base, np.asarray(constants, float)]))


class LinearParts(NamedTuple):
    """Formula `k` is `clip(intercepts[k] + slopes[k] @ y, floors[k], caps[k])` if `is_linear[k]`, and else all 0."""

    is_linear: BoolArray
    intercepts: FloatArray
    slopes: FloatArray
    floors: FloatArray
    caps: FloatArray

    @classmethod
    def none(cls, formulas: int = 0, size: int = 0) -> LinearParts:
        unclipped = np.full(formulas, -np.inf), np.full(formulas, np.inf)
        return cls(np.zeros(formulas, bool), np.zeros(formulas), np.zeros((formulas, size)), *unclipped)


@dataclass(frozen=True)
class StageProgram:
    """One stage, always as a minimisation:

        min  offset + cost . z + sum_k quadratic[k] * z[quadratic_first[k]] * z[quadratic_second[k]]
        s.t. row_lower <= matrix z <= row_upper,  lower <= z <= upper,  z[incoming] = the incoming state

    The incoming columns are continuous and have infinite bounds. No matrix or quadratic position stands twice,
    and `quadratic_first >= quadratic_second`.
    """

    label: str  # as errors name the stage: "stage 3", or "stage 3 ('Apr')"
    column_names: tuple[str, ...]  # relative to the stage: "hydro[0]", "stock.outgoing"
    row_names: tuple[str, ...]
    incoming: IntArray  # the column of each state, in the order of `MultistageProgram.state_names`
    outgoing: IntArray
    integer: BoolArray
    is_decision: BoolArray  # declared as a `Decision`, so reports show it
    cost: Coefficients
    offset: Coefficients  # of length 1
    lower: Coefficients
    upper: Coefficients
    row_lower: Coefficients
    row_upper: Coefficients
    matrix: Coefficients
    matrix_rows: IntArray
    matrix_columns: IntArray
    quadratic: Coefficients
    quadratic_first: IntArray
    quadratic_second: IntArray
    uncertain: Mapping[str, int]  # the name in the data and the size of each Uncertain, in the order of `y`
    default: FloatArray  # `y` where no data gives it, which is at stage 0
    evaluate: Callable[[FloatArray], FloatArray]  # from `y`, (n, q), to data, (n, formulas); picklable
    fingerprint: str  # equal for stages that state the same problem
    uncertain_names: tuple[str, ...] = ()  # of each entry of `y`: "inflow[SE]"
    linear_parts: Callable[[], LinearParts] = field(default=LinearParts.none)  # of those formulas
    nonlinear: tuple[str, ...] = ()  # the components that the arrays leave out; only a Pyomo solver takes them
    nonlinear_objective: str | None = None  # which of those is the objective

    # Terms that left a cost variable's definition for the objective: that variable, the term's column, and its factor.
    moved_terms: tuple[tuple[int, int, float], ...] = ()
    excesses: tuple[tuple[str, int], ...] = ()  # each OnAverage, and the column that says how far the stage is over it

    def as_written(self, columns: FloatArray) -> FloatArray:
        """Rows of values, with those terms back in their cost variables."""
        columns = columns.copy() if self.moved_terms else columns
        for total, column, factor in self.moved_terms:
            columns[:, total] += factor * columns[:, column]
        return columns

    def relaxed(self) -> StageProgram:
        return replace(self, integer=np.zeros_like(self.integer))

    def without_cost(self) -> StageProgram:
        none = Coefficients(np.zeros(0))
        return replace(
            self,
            cost=none.followed_by(np.zeros(len(self.column_names))),
            offset=none.followed_by([0.0]),
            quadratic=none,
            quadratic_first=_no_positions(),
            quadratic_second=_no_positions(),
            nonlinear=tuple(name for name in self.nonlinear if name != self.nonlinear_objective),
            nonlinear_objective=None,
        )

    def with_integers_given(self) -> StageProgram:
        """A continuous copy that takes the values of the integer columns as more incoming state."""
        columns = np.flatnonzero(self.integer)
        is_outgoing = np.isin(columns, self.outgoing)
        is_certain = ~np.isin(columns, np.append(self.lower.where, self.upper.where))
        room = np.where(is_outgoing & is_certain, 1.0, np.inf)  # or their bounds would take the duals
        lower = self.lower.overwritten(columns, self.lower.base[columns] - room)
        upper = self.upper.overwritten(columns, self.upper.base[columns] + room)
        program, given = replace(self.relaxed(), lower=lower, upper=upper), columns.copy()
        for place in np.flatnonzero(is_outgoing):  # a column cannot be both incoming and outgoing
            given[place], name = len(program.column_names), f"given {program.column_names[columns[place]]}"
            program = program.with_columns([name], -np.inf, np.inf)
            program = program.with_row(name, {columns[place]: 1.0, given[place]: -1.0}, 0.0, 0.0)
        return replace(program, incoming=np.concatenate([program.incoming, given]))

    def with_domain(self, column: int, lower: float, upper: float, integer: bool) -> StageProgram:
        at, flags = np.array([column]), self.integer.copy()
        flags[column] = integer
        return replace(
            self, integer=flags, lower=self.lower.overwritten(at, lower), upper=self.upper.overwritten(at, upper)
        )

    def with_columns(
        self, names: Sequence[str], lower: ArrayLike, upper: ArrayLike, cost: ArrayLike = 0.0, integer: bool = False
    ) -> StageProgram:
        """A copy with more columns, numbered after the present ones."""
        count = len(names)
        return replace(
            self,
            column_names=(*self.column_names, *names),
            integer=np.concatenate([self.integer, np.full(count, integer)]),
            is_decision=np.concatenate([self.is_decision, np.zeros(count, bool)]),
            cost=self.cost.followed_by(np.broadcast_to(cost, count)),
            lower=self.lower.followed_by(np.broadcast_to(lower, count)),
            upper=self.upper.followed_by(np.broadcast_to(upper, count)),
        )

    def with_row(self, name: str, terms: Mapping[int, float], lower: float, upper: float) -> StageProgram:
        """A copy with one more row; `terms` maps columns to coefficients."""
        return replace(
            self,
            row_names=(*self.row_names, name),
            row_lower=self.row_lower.followed_by([lower]),
            row_upper=self.row_upper.followed_by([upper]),
            matrix=self.matrix.followed_by(list(terms.values())),
            matrix_rows=np.concatenate([self.matrix_rows, np.full(len(terms), len(self.row_names))]),
            matrix_columns=np.concatenate([self.matrix_columns, np.fromiter(terms, np.int64)]),
        )


class EndValue(NamedTuple):
    """What the states that the last stage passes on will cost later, at each node of another tree.

    A cut is a row: an intercept, then slopes. The last stage goes on from the `neighbours` nodes whose outcomes are
    nearest to its own, each with a weight in proportion to its share.
    """

    optimality: FloatArray
    optimality_nodes: IntArray
    feasibility: FloatArray  # a state is feasible where all of these are at most 0
    feasibility_nodes: IntArray
    shares: FloatArray
    outcomes: FloatArray  # by node, and by the last stage's `uncertain_names` in sorted order
    scales: FloatArray  # of a difference in each of those; 0 where the other tree has no such value
    neighbours: int
    cells: CellCuts | None = None  # the value itself, if it is not convex; the linear cuts then lie under it

    def reordered(self, order: Sequence[int]) -> EndValue:
        columns = [0, *(1 + state for state in order)]
        cells = self.cells and self.cells.reordered(list(order))
        return self._replace(
            optimality=self.optimality[:, columns], feasibility=self.feasibility[:, columns], cells=cells
        )

    def for_outcomes(self, names: Sequence[str], wanted: Sequence[str]) -> EndValue:
        """From outcomes with these `names` to those of a last stage with the `wanted` ones."""
        columns = [names.index(name) if name in names else -1 for name in sorted(wanted)]
        outcomes = np.column_stack([self.outcomes, np.zeros(len(self.shares))])
        return self._replace(outcomes=outcomes[:, columns], scales=np.append(self.scales, 0.0)[columns])


@dataclass(frozen=True)
class MultistageProgram:
    """All stages of a model as arrays, linked by their states. It holds no data."""

    stages: tuple[StageProgram, ...]
    state_names: tuple[str, ...]  # "stock", "stored[SE]"
    initial: FloatArray
    sign: float  # the user's objective is `sign` times ours: 1 to minimise, -1 to maximise
    unconfirmed: tuple[int, ...] = ()  # of a loaded policy: the stages that may differ from those it was trained on
    stage_names: tuple[Any, ...] = ()  # the Stage's index
    discounts: tuple[float, ...] = ()  # the weight of the stage after each; empty if all are 1
    end: EndValue | None = None  # discounted already

    @cached_property
    def limit_names(self) -> tuple[str, ...]:
        """Of the OnAverage components, in an order that does not depend on how they were declared."""
        return tuple(sorted({name for stage in self.stages for name, _ in stage.excesses}))

    def position_of(self, stage: Any) -> int:
        """From a stage's name. A whole number is a position, whatever the names are."""
        names, last = self.stage_names, len(self.stages) - 1
        if isinstance(stage, Integral) and not isinstance(stage, bool):
            if 0 <= int(stage) <= last:
                warn_if_named(stage, names)
                return Position(int(stage))
        else:
            for t, name in enumerate(names):
                if isinstance(stage, Hashable) and stage in {str(name) if isinstance(name, Integral) else name}:
                    return Position(t)
        shown = [repr(str(name)) if isinstance(name, Integral) else name for name in names]
        named = "" if list(names) == list(range(len(names))) else f", or its name: {shortened(shown)}"
        raise DataError(f"t is {stage!r:.80}; give the stage's position, a whole number from 0 to {last}{named}")

    def reordered(self, state_names: Sequence[str]) -> MultistageProgram:
        order = [self.state_names.index(name) for name in state_names]
        stages = tuple(replace(s, incoming=s.incoming[order], outgoing=s.outgoing[order]) for s in self.stages)
        end = self.end and self.end.reordered(order)
        return replace(self, stages=stages, state_names=tuple(state_names), initial=self.initial[order], end=end)

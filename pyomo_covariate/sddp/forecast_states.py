"""Carrying forecasts as hidden states, so that one policy follows them from any start.

In training, a sample's values are `base + slope * incoming forecast`. So each right-hand side is taken at the base,
and gets a term in the incoming forecast. In use the values are known, and their slope is 0.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.compiled_model import Coefficients, LinearParts, StageProgram
from pyomo_covariate.core.markov_chain import Entry, step_to
from pyomo_covariate.core.matched_problem import Problem


class ForecastStates:
    """The hidden states come after the user's. A row of data is the user's, then `slope`, `next_base`, `next_slope`."""

    def __init__(self, problem: Problem) -> None:
        self._problem, motions = problem, problem.chain.motions
        self.entries: tuple[Entry, ...] = motions[0].entries if motions else ()
        self.program, self.data = problem.program, list(problem.data)
        if not motions:
            return
        stages, order = problem.program.stages, problem.order
        self._parts = [stage.linear_parts() for stage in stages]
        self._rates = [self._rates_of(t) * (t in order.following) for t in range(len(stages))]
        indexed = {name for name, position in self.entries if position}
        names = [f"the forecast of {name}" + f"[{position}]" * (name in indexed) for name, position in self.entries]
        self.program = replace(
            problem.program,
            stages=tuple(
                _with_hidden_states(*own, names) for own in zip(stages, self._parts, self._rates, strict=True)
            ),
            state_names=(*problem.program.state_names, *names),
            initial=np.append(problem.program.initial, np.zeros(len(names))),
        )
        self.data[0] = self.data_at(0, problem.y[0], motions[0].usual[None])
        for t, motion in zip(order.leading, motions, strict=True):
            after = order.after(t)
            own = self._unclipped(after, self.y_at(after, np.arange(len(motion.base)), np.zeros(motion.base.shape)))
            self.data[after] = np.hstack([own, motion.slope, motion.next_base, motion.next_slope])

    def data_at(self, t: int, y: FloatArray, forecasts: FloatArray | None) -> FloatArray:
        """For nodes whose values and forecasts are given."""
        if not self.entries:
            return self._problem.data_of(t, y)
        none = np.zeros((len(y), len(self.entries)))
        return np.hstack([self._unclipped(t, y), none, none if forecasts is None else none + forecasts, none])

    def y_at(self, t: int, samples: IntArray, forecasts: FloatArray | None) -> FloatArray:
        """Of samples of stage `t` that receive these forecasts."""
        problem = self._problem
        return problem.y_of(t, step_to(problem.chain, problem.order.before(t), samples, forecasts)[0], len(samples))

    def usual_y(self, t: int) -> FloatArray:
        """Of all samples at one forecast, so that they differ only by their errors."""
        problem = self._problem
        if not self.entries:
            return problem.y[t]
        return self.y_at(t, np.arange(len(problem.y[t])), problem.chain.motions[problem.order.before(t)].usual)

    def with_hidden(self, states: FloatArray, forecasts: FloatArray | None = None) -> FloatArray:
        if not self.entries:
            return states
        return np.hstack(
            [states, np.broadcast_to(0.0 if forecasts is None else forecasts, (len(states), len(self.entries)))]
        )

    def _unclipped(self, t: int, y: FloatArray) -> FloatArray:
        data, parts, moves = self._problem.data_of(t, y), self._parts[t], self._rates[t].any(axis=1)
        for formula in np.flatnonzero(moves & (np.isfinite(parts.floors) | np.isfinite(parts.caps))):
            data[:, formula] = parts.intercepts[formula] + (y * parts.slopes[formula]).sum(axis=1)
        return data

    def _rates_of(self, t: int) -> FloatArray:
        """How each formula of the stage grows with each followed value."""
        sizes, slopes = self._problem.program.stages[t].uncertain, self._parts[t].slopes
        starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        unused = np.zeros(len(slopes))
        return np.column_stack(
            [slopes[:, starts[name] + at] if name in starts else unused for name, at in self.entries]
        )


def _with_hidden_states(stage: StageProgram, parts: LinearParts, rates: FloatArray, names: list[str]) -> StageProgram:
    formulas, count = rates.shape
    stage = _with_moving_bounds_as_rows(_with_lopsided_rows_freed(stage, rates), parts, rates)
    incoming, outgoing = len(stage.column_names) + np.arange(2 * count).reshape(2, count)
    slope, next_base, next_slope = formulas + np.arange(3 * count).reshape(3, count)
    growth = np.where(
        np.isinf(stage.row_lower.base)[:, None], _growth(stage.row_upper, rates), _growth(stage.row_lower, rates)
    )
    rows, entries = np.nonzero(growth)
    prices = _growth(stage.offset, rates)[0]
    subproblem, carrying = np.flatnonzero(prices), len(stage.row_names) + np.arange(count)

    stage = stage.with_columns(
        [f"{name}, {end}" for end in ("incoming", "outgoing") for name in names], -np.inf, np.inf
    )
    for name, column in zip(names, outgoing.tolist(), strict=True):
        stage = stage.with_row(name, {column: 1.0}, 0.0, 0.0)
    first, added = len(stage.matrix.base), len(rows) + count
    matrix = stage.matrix.followed_by(np.zeros(added))
    return replace(
        stage,
        incoming=np.append(stage.incoming, incoming),
        outgoing=np.append(stage.outgoing, outgoing),
        cost=stage.cost.from_data(incoming[subproblem], slope[subproblem], prices[subproblem]),
        row_lower=stage.row_lower.from_data(carrying, next_base),
        row_upper=stage.row_upper.from_data(carrying, next_base),
        matrix=matrix.from_data(
            first + np.arange(added),
            np.append(slope[entries], next_slope),
            -np.append(growth[rows, entries], np.ones(count)),
        ),
        matrix_rows=np.concatenate([stage.matrix_rows, rows, carrying]),
        matrix_columns=np.concatenate([stage.matrix_columns, incoming[entries], incoming]),
    )


def _growth(coefficients: Coefficients, rates: FloatArray) -> FloatArray:
    """Of each coefficient with each followed value."""
    growth = np.zeros((len(coefficients.base), rates.shape[1]))
    growth[coefficients.where] = coefficients.factor[:, None] * rates[coefficients.source]
    return growth


def _with_lopsided_rows_freed(stage: StageProgram, rates: FloatArray) -> StageProgram:
    """A row whose two ends move differently equals a new column, which takes those ends as its bounds."""
    has_two_ends = np.isfinite(stage.row_lower.base) & np.isfinite(stage.row_upper.base)
    rows = np.flatnonzero(
        has_two_ends & (_growth(stage.row_lower, rates) != _growth(stage.row_upper, rates)).any(axis=1)
    )
    columns = len(stage.column_names) + np.arange(len(rows))
    widened = stage.with_columns([stage.row_names[row] for row in rows], 0.0, 0.0)
    return replace(
        widened,
        lower=stage.lower.joined(stage.row_lower.taken(rows)),
        upper=stage.upper.joined(stage.row_upper.taken(rows)),
        row_lower=stage.row_lower.overwritten(rows, 0.0),
        row_upper=stage.row_upper.overwritten(rows, 0.0),
        matrix=stage.matrix.followed_by(-np.ones(len(rows))),
        matrix_rows=np.append(stage.matrix_rows, rows),
        matrix_columns=np.append(stage.matrix_columns, columns),
    )


def _with_moving_bounds_as_rows(stage: StageProgram, parts: LinearParts, rates: FloatArray) -> StageProgram:
    """The column keeps the bound of its domain."""
    for side, other, way in (("lower", "upper", -1), ("upper", "lower", 1)):
        bounds = getattr(stage, side)
        columns = np.flatnonzero(_growth(bounds, rates).any(axis=1))
        moving, count = bounds.taken(columns), len(columns)
        clips = np.where(np.isfinite(parts.floors), parts.floors, parts.caps)[moving.source] * moving.factor
        ends = {
            side: bounds.overwritten(columns[moving.where], np.where(np.isfinite(clips), clips, way * np.inf)),
            f"row_{side}": getattr(stage, f"row_{side}").joined(moving),
            f"row_{other}": getattr(stage, f"row_{other}").followed_by(np.full(count, -way * np.inf)),
        }
        stage = replace(
            stage,
            row_names=(*stage.row_names, *(f"the {side} bound of {stage.column_names[j]}" for j in columns)),
            matrix=stage.matrix.followed_by(np.ones(count)),
            matrix_rows=np.append(stage.matrix_rows, len(stage.row_names) + np.arange(count)),
            matrix_columns=np.append(stage.matrix_columns, columns),
            **ends,
        )
    return stage

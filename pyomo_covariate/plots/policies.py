"""Pictures of a policy: how training went, and what it takes a state to be worth."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import as_floats
from pyomo_covariate.errors import DataError, ModelError
from pyomo_covariate.plots.canvas import axes, count_along_x, describe, legend, name_stage, require_kind
from pyomo_covariate.policy import Policy
from pyomo_covariate.policy.inputs import read_state
from pyomo_covariate.sddp.rule import CutRule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 201
_SAMPLED_PATHS, _SAMPLED_CYCLING_PATHS = 100, 5
_NAMED_CURVE, _UNTRAINED_CURVE = "named cost-to-go", "untrained cost-to-go"


def plot_convergence(policy: Policy, *, ax: Axes | None = None) -> Axes:
    """Draw the proven bound by iteration, and the policy's own value on the tree wherever training measured it.

    The two meet when training is done. Do not read the cost on new data from it; `simulate` gives that.

    Args:
        policy: A policy from `covariate.sddp`.
        ax: The Axes to draw on and return. By default, a new figure's.
    """
    require_kind(policy, Policy, "the Policy that a transformation returned")
    history = policy.history
    if policy.bound is None or "bound" not in history:
        raise ModelError("this policy has no bounds to draw; only covariate.sddp proves them")
    ax, history = axes(ax), history.replace([np.inf, -np.inf], np.nan)
    side = "lower" if policy._problem.program.sign > 0 else "upper"
    marker = "." if len(history) < 40 else ""
    lines = ax.plot(history["iteration"], history["bound"], marker=marker, label=f"proven {side} bound")
    measured = history.dropna(subset="statistical_bound")
    if len(measured):
        label = "the policy's exact value" if policy._report.is_exact else "statistical bound"
        lines += ax.plot(measured["iteration"], measured["statistical_bound"], "o:", markersize=4, label=label)
    gap = "" if policy.gap is None else f", gap {policy.gap:.2%}"
    describe(ax, f"Bound {policy.bound:,.6g}{gap} ({policy.status.replace('_', ' ')})", "iteration", "objective")
    count_along_x(ax)
    legend(ax, lines)
    return ax


def plot_cost_to_go(
    policy: Policy,
    t: Any,
    state_name: str,
    x: Any = None,
    *,
    state: Mapping[str, Any] | None = None,
    limits: tuple[float, float] | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw what the later stages are expected to cost, against one state that stage `t` passes on.

    The curve is the policy's estimate, in the user's sign, with gaps where a later stage can be infeasible. It is
    dotted beyond the states where training made its cuts. It is only a bound there, and may be far too optimistic.

    Args:
        policy: A trained policy.
        t: The stage's name, or its position from 0.
        state_name: The state to vary, such as `"stock"` or `"stored[SE]"`.
        x: The covariates at stage `t`, as for `Policy.decide`.
        state: Values for the other states. By default each has its median at stage `t`, over paths from the tree.
        limits: The least and the greatest value to draw. By default, the state's bounds or else the values it takes.
        label: A name for the legend, to tell apart several curves on one Axes.
        ax: The Axes to draw on and return. By default, a new figure's.
    """
    require_kind(policy, Policy, "the Policy that a transformation returned")
    problem, names = policy._problem, policy._problem.program.state_names
    t = policy._stage(t)
    if policy._rule.method == "lookahead":
        raise DataError("a look-ahead policy has no one cost-to-go; draw a decision's plan with plot_fan")
    if problem.order.is_last(t) and problem.program.end is None:
        raise DataError(f"stage {t} is the last, so it has no cost-to-go; give t from 0 to {t - 1}")
    if state_name not in names:
        raise DataError(f"there is no state {state_name!r}; the states are {list(names)}")
    which, visited = names.index(state_name), _visited_states(policy)
    usual = dict(zip(names, np.nanquantile(visited[t], 0.5, axis=0, method="lower"), strict=True))
    held = read_state(problem, t, _completed(state, usual))
    grid = _grid(policy, t, which, np.vstack(visited)[:, which], limits)
    states = np.repeat(held, len(grid), axis=0)
    states[:, which] = grid
    values = policy._cost_to_go(policy._rule, t, x, states)[0]
    values[np.isinf(values)] = np.nan
    least, most = _trained_box(policy, t, x, np.array(list(usual.values())))
    room = np.where(np.arange(len(names)) == which, np.ptp(grid) / _POINTS, 1e-6 * (1 + np.abs(held[0])))
    is_trained = ((least - room <= states) & (states <= most + room)).all(axis=1)

    ax = axes(ax)
    (whole,) = ax.plot(grid, values, ":", linewidth=1.2)
    marker = "o" if len(grid) < 40 or is_trained.sum() < 4 else ""
    (curve,) = ax.plot(grid, np.where(is_trained, values, np.nan), color=whole.get_color(), marker=marker)
    others = [f"{name} = {value + 0.0:.4g}" for name, value in zip(names, held[0], strict=True) if name != state_name]
    at = f", with {', '.join(others[:3] + ['...'] * (len(others) > 3))}" if others else ""
    quantity = "cost-to-go" if problem.program.sign > 0 else "value-to-go"
    describe(ax, f"After {name_stage(t, problem.program.stage_names)}{at}", state_name, quantity)
    if label is not None:
        curve.set(label=str(label), gid=_NAMED_CURVE)
    if np.isfinite(values[~is_trained]).any():
        whole.set(label="beyond training: only a bound", gid=_UNTRAINED_CURVE)
    named = [line for line in ax.lines if line.get_gid() == _NAMED_CURVE]
    if shown := named + [line for line in ax.lines if line.get_gid() == _UNTRAINED_CURVE][:1]:
        legend(ax, shown)
    return ax


def _trained_box(policy: Policy, t: int, x: Any, usual: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The least and the greatest of each state at which the samples that have weight at `x` got their cuts.

    A visit that found the cuts right left none, so the policy's usual state counts too.
    """
    approximation = cast(CutRule, policy._rule).approximation
    if policy._problem.order.is_last(t):  # its end value is exact for this model
        return np.full(len(usual), -np.inf), np.full(len(usual), np.inf)
    samples, _, _, trials = approximation.stages[t].cost_to_go.optimality.export()
    if not approximation.is_single_cut[t]:
        weights = policy._observer.weights(t, x, None)
        trials = trials[np.isin(samples, weights.rows[[weights.row_of[0]]].indices)]
    states = np.vstack([approximation.to_user(trials), usual])
    return states.min(axis=0), states.max(axis=0)


def _visited_states(policy: Policy) -> list[FloatArray]:
    """By stage, the outgoing states of each visit. The initial state stands in where no path is feasible."""
    program, visited = policy._problem.program, []
    paths = _SAMPLED_CYCLING_PATHS if policy._problem.order.repeats else _SAMPLED_PATHS
    records = policy.sample(paths, on_infeasible="record")._records
    for t, stage in enumerate(program.stages):
        first, count = 1 + len(stage.uncertain_names), len(program.state_names)
        own = [record.values[:, first : first + count] for record in records if record.stage == t]
        visited.append(program.initial[None] if np.isnan(own).all() else np.vstack(own))
    return visited


def _completed(state: Any, usual: Mapping[str, float]) -> Any:
    """The user's entries come last, so that `{"stored": {"SE": 1}}` too overrides `"stored[SE]"`."""
    return {**usual, **dict(state)} if hasattr(state, "keys") else usual if state is None else state


def _grid(policy: Policy, t: int, which: int, visited: FloatArray, limits: Any) -> FloatArray:
    stage, data = policy._problem.program.stages[t], policy._problem.data[t]
    column = stage.outgoing[which]
    if limits is None:
        low, high = stage.lower.extremes(data)[0][column], stage.upper.extremes(data)[1][column]
        least, most = np.nanmin(visited), np.nanmax(visited)
        margin = 0.1 * (most - least) or max(abs(most), 1.0)
        if not high - low < 50 * margin:  # a bound that is infinite or far away would squash the curve
            low, high = np.clip([least - margin, most + margin], low, high)
    else:
        ends = as_floats(limits, "limits")
        if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
            raise DataError(f"limits is {limits!r}; give two finite numbers, the lesser first")
        low, high = ends
    grid = np.linspace(low, high, _POINTS)
    return np.unique(grid.round() if stage.integer[column] else grid)

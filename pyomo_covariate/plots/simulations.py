"""Pictures of what policies did on paths."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.errors import DataError
from pyomo_covariate.plots.canvas import (
    GREY,
    LITERAL,
    axes,
    count_along_x,
    describe,
    legend,
    require_kind,
    stages_along_x,
)
from pyomo_covariate.policy.decision import StageDecision
from pyomo_covariate.policy.records import StageRecord
from pyomo_covariate.policy.run import Run
from pyomo_covariate.policy.simulation import Costs, Simulation
from pyomo_covariate.studies.benchmarks import BENCHMARKS
from pyomo_covariate.studies.results import is_study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BANDS = {"90%": (0.05, 0.95), "50%": (0.25, 0.75)}
_TAIL = 0.05


def plot_fan(simulation: Simulation | Run | StageDecision, name: str, *, ax: Axes | None = None) -> Axes:
    """Draw the median and the mean of a quantity by stage, with the bands that hold 50% and 90% of the paths.

    The quantiles are taken stage by stage, so do not read the median as one path. A run is drawn over one cycle.

    Args:
        simulation: What `Policy.simulate`, `Policy.sample` or `Policy.run` returned. Or a look-ahead's decision,
            whose plan is then drawn over its scenarios.
        name: A column of `simulation.to_frame()`: a Decision, a state, an Uncertain, a dual or `"cost"`.
        ax: The Axes to draw on and return. By default, a new figure's.
    """
    if isinstance(simulation, StageDecision):
        return _plot_plan(simulation, name, ax)
    require_kind(simulation, Costs, "what policy.simulate, policy.sample or policy.run returned")
    frame, known = simulation.to_frame(), _names_with(name, simulation._records, "simulation")
    along = "step" if "step" in frame and "step" not in known else "stage"  # the paths of a cycle go round many times
    by_stage = frame[name].replace([np.inf, -np.inf], np.nan).groupby(frame[along])
    ax = _draw_fan(axes(ax), by_stage.mean(), by_stage.quantile, simulation._UNIT)
    title = f"{len(simulation.costs):,} {simulation._UNIT}"
    if infeasible := int(np.isinf(simulation.costs).sum()):
        fate = "are infeasible" if isinstance(simulation, Run) else "drop out where they become infeasible"
        title += f", of which {infeasible:,} {fate}"
    describe(ax, title, along, name)
    stages_along_x(ax, simulation._stage_names if along == "stage" else None)
    return ax


def _plot_plan(decision: StageDecision, name: str, ax: Axes | None) -> Axes:
    if decision._planned is None:
        raise DataError("only the decision of a policy from covariate.lookahead has a plan to draw")
    _names_with(name, [record for record, _ in decision._planned], "plan")
    levels = {
        ahead: (record.values[:, record.names.index(name)], probabilities)
        for ahead, (record, probabilities) in enumerate(decision._planned)
        if name in record.names and name not in record.absent
    }

    def quantiles(share: float) -> pd.Series:
        found = {}
        for ahead, (values, probabilities) in levels.items():
            order = np.argsort(values)
            found[ahead] = values[order[np.searchsorted(probabilities[order].cumsum(), share - 1e-9)]]
        return pd.Series(found)

    means = pd.Series({ahead: probabilities @ values for ahead, (values, probabilities) in levels.items()})
    ax = _draw_fan(axes(ax), means, quantiles, "scenarios")
    describe(ax, "The plan behind this decision", "stages ahead", name)
    count_along_x(ax)
    return ax


def _names_with(name: str, records: Sequence[StageRecord], owner: str) -> list[str]:
    known = list(dict.fromkeys(column for record in records for column in record.names))
    if name not in known:
        is_indexed = any(column.startswith(f"{name}[") for column in known)
        advice = "Name one entry, with its index" if is_indexed else "To record a Var, declare it as a Decision"
        raise DataError(f"the {owner} has no {name!r}; it has {known}. {advice}")
    return known


def _draw_fan(ax: Axes, means: pd.Series, quantiles: Callable[[float], pd.Series], unit: str) -> Axes:
    (median,) = ax.plot(quantiles(0.5), marker="o" * (len(means) < 60), markersize=3.5, label="median")
    color = median.get_color()
    artists: list[Any] = [median, *ax.plot(means, "--", color=color, linewidth=1, label="mean")]
    for (band, shares), alpha in zip(_BANDS.items(), (0.15, 0.3), strict=True):
        (low, high), label = map(quantiles, shares), f"{band} of {unit}"
        artists.insert(2, ax.fill_between(low.index, low, high, color=color, alpha=alpha, linewidth=0, label=label))
    legend(ax, artists, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def plot_comparison(
    results: pd.DataFrame | Mapping[Any, Costs], *, distributions: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw each policy's mean with its 95% interval, and beside it any paired saving over the baseline.

    Do not judge by whether the intervals overlap. On common paths, a saving is far more certain than either mean.

    Args:
        results: The table from `cross_validate` or `backtest`, or a dict from label to simulation or run. The order
            is kept.
        distributions: Also draw how the single paths or rows spread, with a tick at the mean of the worst 5%. This
            shows what caution buys.
        ax: The Axes to draw on and return. By default, a new figure's.
    """
    table = _as_table(results)
    costs, sign = _single_costs(results) if distributions else ([], 1.0)
    ax = axes(ax, height=1.4 + (0.7 if distributions else 0.42) * len(table))
    for place, (label, row) in enumerate(table.iterrows()):
        color = GREY if label in BENCHMARKS else "C0"
        if np.isfinite(row["mean"]):
            ax.plot([row["low"], row["high"]], [place, place], color=color, linewidth=2, solid_capstyle="butt")
            ax.plot(row["mean"], place, "o", color=color)
            if distributions:
                _draw_distribution(ax, place, costs[place], sign, color)
        else:
            ax.text(0.5, place, "infeasible on some paths", color="C3", **_beside_row(ax), ha="center")
    ax.set_yticks(range(len(table)), [str(label) for label in table.index], **LITERAL)
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="0.9")
    shown = "objective: its spread, its mean with 95% interval, and the mean of the worst 5%"
    describe(ax, "", shown if distributions else "mean objective, with 95% interval", "")
    if {"saving", "saving_low", "saving_high"} <= set(table.columns):
        ax.text(1.03, -0.75, "saving (95% interval)", fontweight="bold", **_beside_row(ax))
        savings = table[["saving", "saving_low", "saving_high"]].to_numpy()
        is_zero = (savings == 0).all(axis=1)
        for place, (saving, low, high) in enumerate(savings):
            text = f"{saving:+.1%}  ({low:.1%} to {high:.1%})" if np.isfinite(saving) else ""
            ax.text(1.03, place, "baseline" if is_zero[place] and is_zero.sum() == 1 else text, **_beside_row(ax))
    return ax


def _draw_distribution(ax: Axes, place: int, costs: FloatArray, sign: float, color: str) -> None:
    """A histogram and not a smooth density, which would show costs that never arose."""
    counts, edges = np.histogram(costs, bins=int(np.clip(2 * len(costs) ** 0.5, 5, 60)))
    if np.ptp(costs):
        ax.stairs(place - 0.45 * counts / counts.max(), edges, baseline=place, fill=True, color=color, alpha=0.3)
    shares = np.clip(_TAIL * len(costs) - np.arange(len(costs)), 0, 1)
    worst = sign * np.average(np.sort(sign * costs)[::-1], weights=shares)
    ax.plot(worst, place, "|", color="C3", markersize=12, markeredgewidth=2)


def _single_costs(results: Any) -> tuple[list[FloatArray], float]:
    """In the order of the rows, with the sign of the objective."""
    if isinstance(results, Mapping):
        return [each.costs for each in results.values()], next(iter(results.values()))._sign
    by_label = dict(results.costs.items()) if is_study(results) else {}
    if not all(label in by_label for label in results.index):
        raise DataError("distributions needs the table as cross_validate or backtest returned it, or some of its rows")
    return [by_label[label].to_numpy() for label in results.index], results._sign


def _beside_row(ax: Axes) -> dict[str, Any]:
    return {"transform": ax.get_yaxis_transform(), "va": "center", "fontsize": "small", **LITERAL}


def _as_table(results: Any) -> pd.DataFrame:
    columns = ["mean", "low", "high"]
    if isinstance(results, Mapping) and all(isinstance(each, Costs) for each in results.values()):
        rows = [(each.mean, *each.interval()) for each in results.values()]
        results = pd.DataFrame(rows, [str(label) for label in results], columns)
    if not isinstance(results, pd.DataFrame) or results.empty or not set(columns) <= set(results.columns):
        raise DataError("give the table that cross_validate or backtest returned, or a dict from label to simulation")
    return results

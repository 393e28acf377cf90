"""Pictures of what policies did on paths."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_covariate.errors import DataError
from pyomo_covariate.policy.simulation import Simulation
from pyomo_covariate.studies.plots.canvas import GREY, LITERAL, axes, count_along_x, describe, legend, require_kind

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BANDS = {"90% of paths": (0.05, 0.95), "50% of paths": (0.25, 0.75)}
_MARKS = "point forecast", "perfect foresight"


def plot_fan(simulation: Simulation, name: str, *, ax: Axes | None = None) -> Axes:
    """Draw the median and the mean of a quantity by stage, with the bands that hold 50% and 90% of the paths.

    The quantiles are taken stage by stage, so do not read the median as one path.

    Args:
        simulation: What `Policy.simulate` or `Policy.sample` returned.
        name: A column of `simulation.to_frame()`: a Decision, a state, an Uncertain, a dual or `"cost"`.
        ax: The Axes to draw on and return. By default, a new figure's.
    """
    require_kind(simulation, Simulation, "what policy.simulate or policy.sample returned")
    frame = simulation.to_frame()
    known = list(frame.columns[2:])
    if name not in known:
        is_indexed = any(column.startswith(f"{name}[") for column in known)
        advice = "Name one entry, with its index" if is_indexed else "To record a Var, declare it as a Decision"
        raise DataError(f"the simulation has no {name!r}; it has {known}. {advice}")
    by_stage = frame[name].replace([np.inf, -np.inf], np.nan).groupby(frame["stage"])
    ax = axes(ax)
    (median,) = ax.plot(by_stage.median(), marker="o", markersize=3.5, label="median")
    color = median.get_color()
    artists: list[Any] = [median, *ax.plot(by_stage.mean(), "--", color=color, linewidth=1, label="mean")]
    for (label, shares), alpha in zip(_BANDS.items(), (0.15, 0.3), strict=True):
        low, high = (by_stage.quantile(share) for share in shares)
        artists.insert(2, ax.fill_between(low.index, low, high, color=color, alpha=alpha, linewidth=0, label=label))
    title = f"{len(simulation.costs):,} paths"
    if infeasible := int(np.isinf(simulation.costs).sum()):
        title += f", of which {infeasible:,} drop out where they become infeasible"
    describe(ax, title, "stage", name)
    count_along_x(ax)
    legend(ax, artists, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def plot_comparison(results: pd.DataFrame | Mapping[Any, Simulation], *, ax: Axes | None = None) -> Axes:
    """Draw each policy's mean with its 95% interval, and beside it any paired saving over the baseline.

    Do not judge by whether the intervals overlap. On common paths, a saving is far more certain than either mean.

    Args:
        results: The table from `cross_validate`, or a dict from label to simulation. The order is kept.
        ax: The Axes to draw on and return. By default, a new figure's.
    """
    table = _as_table(results)
    ax = axes(ax, height=1.4 + 0.42 * len(table))
    for place, (label, row) in enumerate(table.iterrows()):
        color = GREY if label in _MARKS else "C0"
        if np.isfinite(row["mean"]):
            ax.plot([row["low"], row["high"]], [place, place], color=color, linewidth=2, solid_capstyle="butt")
            ax.plot(row["mean"], place, "o", color=color)
        else:
            ax.text(0.5, place, "infeasible on some paths", color="C3", **_beside_row(ax), ha="center")
    ax.set_yticks(range(len(table)), [str(label) for label in table.index], **LITERAL)
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="0.9")
    describe(ax, "", "mean objective, with 95% interval", "")
    if {"saving", "saving_low", "saving_high"} <= set(table.columns):
        ax.text(1.03, -0.75, "saving (95% interval)", fontweight="bold", **_beside_row(ax))
        savings = table[["saving", "saving_low", "saving_high"]].to_numpy()
        is_zero = (savings == 0).all(axis=1)
        for place, (saving, low, high) in enumerate(savings):
            text = f"{saving:+.1%}  ({low:.1%} to {high:.1%})" if np.isfinite(saving) else ""
            ax.text(1.03, place, "baseline" if is_zero[place] and is_zero.sum() == 1 else text, **_beside_row(ax))
    return ax


def _beside_row(ax: Axes) -> dict[str, Any]:
    return {"transform": ax.get_yaxis_transform(), "va": "center", "fontsize": "small", **LITERAL}


def _as_table(results: Any) -> pd.DataFrame:
    columns = ["mean", "low", "high"]
    if isinstance(results, Mapping) and all(isinstance(each, Simulation) for each in results.values()):
        rows = [(each.mean, *each.interval()) for each in results.values()]
        results = pd.DataFrame(rows, [str(label) for label in results], columns)
    if not isinstance(results, pd.DataFrame) or results.empty or not set(columns) <= set(results.columns):
        raise DataError("give the table that cross_validate returned, or a dict from label to simulation")
    return results

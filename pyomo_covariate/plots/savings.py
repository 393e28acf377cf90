"""The picture of a backtest."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_covariate.errors import DataError
from pyomo_covariate.plots.canvas import GREY, axes, count_along_x, describe, legend
from pyomo_covariate.studies.benchmarks import BENCHMARKS
from pyomo_covariate.studies.results import is_study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARK_STYLES = dict(zip(BENCHMARKS, ("-.", "--", ":"), strict=True))


def plot_savings(table: pd.DataFrame, *, baseline: object = None, ax: Axes | None = None) -> Axes:
    """Draw what each row of a backtest's table has saved over the baseline so far, against the dates.

    A line that climbs steadily is a lasting gain. Do not trust a mean whose line is one jump.

    Args:
        table: What `backtest` returned, or some of its rows.
        baseline: The label to measure against. By default, the first candidate's.
        ax: The Axes to draw on and return. By default, a new figure's.
    """
    if not is_study(table) or table.costs.index.name == "path":
        raise DataError("give the table that backtest returned; plot_comparison draws that of cross_validate")
    costs = dict(table.costs.items())
    baseline = next(iter(costs)) if baseline is None else baseline
    if baseline not in list(costs):
        raise DataError(f"baseline is {baseline!r:.80}, but the labels are {list(costs)}")
    if not np.isfinite(costs[baseline]).all():
        raise DataError(f"{baseline!r} was infeasible, so nothing can be measured against it; pass another baseline")
    labels = [label for label in table.index if label in costs and label != baseline]
    if not labels:
        raise DataError(
            f"the table has only the baseline, {baseline!r}; add a candidate or a benchmark to the backtest"
        )

    ax = axes(ax)
    ax.axhline(0, color="0.8", linewidth=0.8)
    lines = []
    for label in labels:
        saved = np.cumsum(table._sign * (costs[baseline] - costs[label]).to_numpy())
        style: dict[str, Any] = {"color": GREY, "linestyle": _MARK_STYLES[label]} if label in _MARK_STYLES else {}
        name = str(label) if np.isfinite(saved[-1]) else f"{label}, until infeasible"
        lines += ax.plot(table.costs.index, np.where(np.isfinite(saved), saved, np.nan), label=name, **style)
    has_dates = isinstance(table.costs.index, pd.DatetimeIndex)
    describe(ax, f"Saving over {baseline}", "" if has_dates else "row", "cumulative saving")
    if has_dates:
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        count_along_x(ax)
    legend(ax, lines)
    return ax

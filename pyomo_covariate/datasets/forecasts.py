"""A user's `forecasts=`: what was said at each row of the rows after it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import as_floats
from pyomo_covariate.core.names import Names
from pyomo_covariate.datasets.alignment import ArrayLabels, DataLabels, align_columns
from pyomo_covariate.datasets.arrays import require_names
from pyomo_covariate.errors import DataError, warn

# By name, (rows, 1 + H, size), with NaN where nothing was said. Lead 0 is what the row before said of this one, which
# tells the latest error.
Forecasts = Mapping[str, FloatArray]

_FAR_BETTER = 0.5  # of the mean error
_MOST_SHIFT = 14  # rows; the widest offset of a time zone, in hours
_LEAST_COMPARED = 30
_FAR_WIDTHS = 10


def read_leads(
    given: Any, sizes: Mapping[str, int], leading: Sequence[int], names: Names, label: str = "forecasts"
) -> dict[str, FloatArray]:
    """Each as `(*leading, H, size)`. A length of -1 allows any. Labelled columns take the order in `names`."""
    require_names(given, label)
    arrays = {}
    for name, values in given.items():
        if name not in sizes:
            raise DataError(f"{label} has {name!r}, but the uncertain values are {list(sizes)}; use their names")
        array, size, title = as_floats(values, f"{label}[{name!r}]"), sizes[name], f"{label}[{name!r}]"
        shape, labels = array.shape, ArrayLabels.of(values, name, ndim=1)
        array = array[..., None] if size == 1 and array.ndim == len(leading) + 1 else array
        wanted = (*leading, -1, size)
        if array.ndim != len(wanted) or any(
            want not in (-1, has) for want, has in zip(wanted, array.shape, strict=True)
        ):
            needed = ", ".join([*("S" if n < 0 else str(n) for n in leading), "H", *[str(size)] * (size > 1)])
            raise DataError(f"{title} has shape {shape}, but needs ({needed}), for the H stages that come next")
        if np.isinf(array).any():
            raise DataError(f"{title} holds infinity; give NaN where nothing was said")
        arrays[name] = align_columns(labels, names).pick_columns(array) if size > 1 and labels.columns else array
    return arrays


def with_lead_zero(leads: FloatArray, before: FloatArray | None) -> FloatArray:
    """`before` has the same shape, and is what each row's predecessor said."""
    said = np.full_like(leads[:, :1], np.nan) if before is None else before[:, :1]
    return np.concatenate([said, leads], axis=1)


def along_series(given: Any, outcomes: Mapping[str, FloatArray], labels: DataLabels, ticks: np.ndarray) -> Forecasts:
    sizes, found = {name: values.shape[1] for name, values in outcomes.items()}, {}
    follows = np.append(False, np.diff(ticks) == 1)[:, None, None]
    for name, leads in read_leads(given, sizes, [len(ticks)], labels.names).items():
        if leads.shape[1]:
            found[name] = with_lead_zero(leads, np.where(follows, np.roll(leads, 1, axis=0), np.nan))
    return found


def along_paths(given: Any, stages: Sequence[Mapping[str, FloatArray]], labels: DataLabels) -> list[Forecasts]:
    """By the stage that looks ahead. `stages` are the outcomes of those after stage 0."""
    sizes = {name: values.shape[1] for stage in stages for name, values in stage.items()}
    count, found = len(next(iter(stages[0].values()))), list[dict[str, FloatArray]]({} for _ in stages)
    for name, leads in read_leads(given, sizes, [count, -1], labels.names).items():
        if leads.shape[1] not in (len(stages), len(stages) + 1):
            raise DataError(
                f"forecasts[{name!r}] has shape {np.shape(given[name])}, but needs ({count}, {len(stages)}, H): for "
                "each path, what was said at each stage from stage 0 on"
            )
        _refuse_by_stage(name, leads, np.stack([stage[name] for stage in stages], axis=1))
        for t in range(len(stages) if leads.shape[2] else 0):
            found[t][name] = with_lead_zero(leads[:, t], leads[:, t - 1] if t else None)
    return list(found)


def _refuse_by_stage(name: str, leads: FloatArray, outcomes: FloatArray) -> None:
    """Columns that are stages, and not leads, fit those stages far better."""
    last = min(outcomes.shape[1], leads.shape[2])
    cells = [(t, stage) for t in range(1, last) for stage in range(t, last)]
    errors = np.array(
        [[np.abs(leads[:, t, column] - outcomes[:, stage]) for column in (stage, stage - t)] for t, stage in cells]
    )
    if len(outcomes) * len(cells) >= _LEAST_COMPARED and not np.isnan(errors[:, 0]).all():
        by_stage, by_lead = (own[~np.isnan(own)] for own in errors.swapaxes(0, 1))
        if len(by_lead) and by_stage.mean() < _FAR_BETTER * by_lead.mean():
            raise DataError(
                f"forecasts[{name!r}] fits far better if its columns are stages. They must be leads: column h of stage "
                "t is what was said at stage t of stage t + 1 + h"
            )


def rows_of_forecasts(forecasts: Forecasts, rows: Any) -> Forecasts:
    return {name: values[rows] for name, values in forecasts.items()}


def aligned_forecasts(forecasts: Forecasts, labels: DataLabels) -> Forecasts:
    return {name: labels[name].pick_columns(values) for name, values in forecasts.items()}


def implausible(name: str, said: FloatArray, past: FloatArray) -> str | None:
    """Tells of a forecast far outside all that has happened, such as -9999 for "missing"."""
    low, high = past.min(axis=0), past.max(axis=0)
    margin = _FAR_WIDTHS * np.maximum(high - low, np.maximum(-low, high))
    for row, lead, entry in np.argwhere(((said < low - margin) | (said > high + margin)) & (margin > 0))[:1]:
        return (
            f"forecasts[{name!r}] holds {said[row, lead, entry]:.6g}, where the values in training run from "
            f"{low[entry]:.6g} to {high[entry]:.6g}. Check its units, and give NaN where nothing was said"
        )
    return None


def check_leads(forecasts: Forecasts, outcomes: Mapping[str, FloatArray], ticks: np.ndarray) -> None:
    """Forecasts that fit other rows far better than their own were laid on the wrong ones.

    A naive forecast repeats rows that have passed, and is no mistake. So a shift counts only where it leads to rows
    still to come, and a reversal only if it also beats the present row.
    """
    for name, table in forecasts.items():
        leads = np.unique(np.linspace(1, table.shape[1] - 1, 6).round().astype(np.int64))

        def error(leads: np.ndarray, offsets: np.ndarray, name: str = name, table: FloatArray = table) -> float:
            wanted = ticks[:, None] + offsets
            rows = np.searchsorted(ticks, wanted).clip(max=len(ticks) - 1)
            errors = np.abs(table[:, leads] - outcomes[name][rows])[ticks[rows] == wanted]
            errors = errors[~np.isnan(errors)]
            return float(errors.mean()) if len(errors) >= _LEAST_COMPARED else np.nan

        if error(leads, -leads) < _FAR_BETTER * min(error(leads, leads), error(leads, 0 * leads)) and len(leads) > 1:
            raise DataError(
                f"forecasts[{name!r}] fits the rows before each row far better than those after it. Check the sign of "
                "the leads: column h of row r must be what was said at row r of row r + 1 + h"
            )
        shares = {}
        for shift in range(-_MOST_SHIFT, _MOST_SHIFT + 1):
            if len(coming := leads[leads + shift >= 1]) and (own := error(coming, coming)) > 0:
                shares[shift] = np.nan_to_num(error(coming, coming + shift) / own, nan=1.0)
        if shares and shares[shift := min(shares, key=shares.__getitem__)] < _FAR_BETTER:
            warn(
                f"forecasts[{name!r}] fits far better if it is taken {abs(shift)} row(s) "
                f"{'later' if shift > 0 else 'earlier'}. Check its time zone, and that column 0 is of the next row"
            )

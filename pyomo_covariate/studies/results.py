"""What a study returns: the table of means and paired savings, and whether each training was finished."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_covariate.arrays import FloatArray, IntArray
from pyomo_covariate.core.intervals import grouped_interval
from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.errors import warn

COLUMNS = ["mean", "low", "high", "saving", "saving_low", "saving_high"]
_LEVEL = 0.95
_AMOUNTS = "mean", "low", "high"
_SHARES = {"saving": ".1%", "saving_low": ".1%", "saving_high": ".1%", "gap": ".2%"}
_DIGITS = 5
_FINISHED = "heuristic", "converged", "gap", "settled"
_BEST_FIRST = (None, *_FINISHED, "stalled", "gap_open", "stall", "stop", "iteration_limit", "time_limit")
_HARMLESS_GAP = 0.01


class Termination(NamedTuple):
    """How a policy's training ended. A benchmark is not trained, and has neither."""

    status: str | None = None
    gap: float | None = None

    @classmethod
    def of(cls, report: TrainingReport) -> Termination:
        """A Ctrl-C ends one training gently, and must end the whole study too."""
        if report.status == "interrupted":
            raise KeyboardInterrupt
        return cls(report.status, report.gap)


def worst_termination(terminations: Sequence[Termination]) -> Termination:
    """The worst status and the widest gap, which may be of different folds. One unmeasured gap leaves it unknown."""
    gaps = [each.gap for each in terminations if each.gap is not None]
    status = max((each.status for each in terminations), key=_BEST_FIRST.index)
    return Termination(status, max(gaps) if len(gaps) == len(terminations) else math.nan)


def warn_of_unfinished(
    terminations: Mapping[Hashable, Sequence[Termination]], asked_gap: float | None, parts: str
) -> None:
    """`parts` is what each label has one termination for: "folds"."""
    enough = _HARMLESS_GAP if asked_gap is None else asked_gap
    named, statuses = [], set()
    for label, own in terminations.items():
        if unfinished := [each for each in own if not _is_finished(each, enough)]:
            status, gap = worst_termination(unfinished)
            width = "no gap proven" if gap is None or math.isnan(gap) else f"a gap of up to {100 * gap:.3g}%"
            named.append(f"{label!r} in {len(unfinished)} of {len(own)} {parts} ({status}, {width})")
            statuses.add(status)
    if named:
        advice = "Allow more training, or pass the gap= that is enough for you"
        if statuses == {"gap_open"}:
            advice = "These cuts cannot close the gap; try binarize=, or transformation='covariate.basestock'"
        warn(
            f"training was unfinished for {', '.join(named)}. The ranking may show which policy got further, and not "
            f"which weights are better. {advice}"
        )


def _is_finished(each: Termination, enough: float) -> bool:
    return each.status in (None, *_FINISHED) or (each.gap is not None and each.gap <= enough)


class StudyTable(pd.DataFrame):
    """What `cross_validate` and `backtest` return: a DataFrame with a row for each label. Shares print as percentages.

    Attributes:
        costs: The objective of each held-out path or row. There is a column for each label, the baseline's first.
        by_series: In a backtest of many series, each one's total objective, with the same columns.
    """

    _metadata = ["costs", "by_series", "_sign"]  # noqa: RUF012  (pandas carries these through copies and pickles)
    costs: pd.DataFrame
    by_series: pd.DataFrame
    _sign: float

    @property
    def _constructor(self) -> type[StudyTable]:
        return StudyTable

    def __repr__(self) -> str:
        return self._as_text().to_string() if self._has_its_shape() else super().__repr__()

    def _repr_html_(self) -> str:
        shown = self._as_text() if self._has_its_shape() else pd.DataFrame(self)
        # pandas escapes markup, but a notebook would still read "$5 or $6" as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{shown._repr_html_() or shown.to_html()}</div>'

    def _has_its_shape(self) -> bool:
        """Not so after `describe` or a transpose, whose results are of this class too."""
        return self.index.name == "label" and self.columns.is_unique

    def _as_text(self) -> pd.DataFrame:
        plain = pd.DataFrame(self)
        numbers = plain.select_dtypes(float)
        amounts = [name for name in _AMOUNTS if name in numbers]
        size = max((abs(value) for value in numbers[amounts].to_numpy().flat if math.isfinite(value)), default=0) or 1
        decimals = max(_DIGITS - 1 - math.floor(math.log10(size)), 0)
        forms = dict.fromkeys(amounts, f",.{decimals}f") | {name: _SHARES[name] for name in numbers if name in _SHARES}
        texts = {name: [_text(value, form) for value in plain[name]] for name, form in forms.items()}
        if "status" in plain:
            texts["status"] = [_text(value, "") for value in plain["status"]]
        return plain.assign(**texts)


def is_study(table: object) -> bool:
    """Whether it still has its costs, which merging tables loses."""
    return isinstance(table, StudyTable) and hasattr(table, "_sign")


def _text(value: Any, form: str) -> str:
    return "" if pd.isna(value) else format(value, form)


def path_means(rows: Sequence[IntArray], costs: Sequence[FloatArray]) -> FloatArray:
    """One cost for each path that is ever held out, in row order: a path seen twice is not twice the evidence."""
    position = np.unique(np.concatenate(rows), return_inverse=True)[1]
    return np.bincount(position, np.concatenate(costs)) / np.bincount(position)


def tabulate(costs: Mapping[Hashable, FloatArray], groups: IntArray, sign: float) -> pd.DataFrame:
    """A row for each label, in the order given. Savings are against the first, path by path."""
    baseline = next(iter(costs.values()))
    size = abs(baseline.mean())
    rows = []
    for own in costs.values():
        saving = (np.nan,) * 3  # no share can be taken of zero, or of infinity
        if 0 < size < np.inf:
            saving = _estimate(sign * (baseline - own) / size + 0.0, groups)
        rows.append([*_estimate(own, groups), *((0.0,) * 3 if own is baseline else saving)])
    return pd.DataFrame(rows, pd.Index(list(costs), name="label", tupleize_cols=False), COLUMNS)


def ranked(
    costs: Mapping[Hashable, FloatArray],
    index: pd.Index,
    groups: IntArray,
    terminations: Mapping[Hashable, Sequence[Termination]],
    candidates: int,
    sign: float,
) -> StudyTable:
    """With how each training ended, and the first `candidates` rows in order of merit. The benchmarks stay last."""
    table = StudyTable(tabulate(costs, groups, sign))
    table.costs = pd.DataFrame(np.column_stack(list(costs.values())), index, table.index)
    table._sign = sign
    table["status"], table["gap"] = zip(*map(worst_termination, terminations.values()), strict=True)
    best_first = np.argsort(sign * table["mean"].to_numpy()[:candidates], kind="stable")
    return table.iloc[[*best_first, *range(candidates, len(table))]]


def _estimate(values: FloatArray, groups: IntArray) -> tuple[float, float, float]:
    return float(values.mean()), *grouped_interval(values, groups, _LEVEL)

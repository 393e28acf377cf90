"""The table that a study returns, and how it prints."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

_AMOUNTS = "mean", "low", "high"
_SHARES = {"saving": ".1%", "saving_low": ".1%", "saving_high": ".1%", "gap": ".2%"}
_DIGITS = 5


class StudyTable(pd.DataFrame):
    """What `cross_validate` and `backtest` return: a DataFrame with a row for each label. Shares print as percentages.

    Attributes:
        costs: The objective of each held-out path or row. There is a column for each label, the baseline's first.
    """

    _metadata = ["costs", "_sign"]  # noqa: RUF012  (pandas carries these through copies, slices and pickles)
    costs: pd.DataFrame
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

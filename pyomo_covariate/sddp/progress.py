"""The progress bar."""

from __future__ import annotations

import math

from tqdm import tqdm

from pyomo_covariate.sddp.stopping import Iteration

_QUIET_SECONDS = 1.0


class ProgressBar:
    def __init__(self, wanted: bool | None, iteration_limit: int | None) -> None:
        """By default it shows only on a terminal, and only once the run has proved long."""
        self._gap = math.nan
        self._bar = tqdm(
            desc="SDDP",
            total=iteration_limit,
            disable=None if wanted is None else not wanted,
            delay=0.0 if wanted else _QUIET_SECONDS,
        )

    def update(self, last: Iteration) -> None:
        if not self._bar.disable:
            self._gap = self._gap if math.isnan(last.gap) else last.gap
            gap = "" if math.isnan(self._gap) else f", gap {self._gap:.2%}"
            self._bar.set_postfix_str(f"bound {last.bound:,.8g}{gap}", refresh=False)
            self._bar.update()

    def close(self) -> None:
        self._bar.close()

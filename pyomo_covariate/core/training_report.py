"""What training has to say for itself."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

_MEANINGS = {
    "converged": "converged",
    "stalled": "stopped when the bound had stalled",
    "gap_open": "NOT converged: these cuts cannot close the gap",
    "gap": "reached the gap asked for",
    "stall": "stopped by stall=",
    "stop": "stopped by stop=",
    "iteration_limit": "stopped at the iteration limit",
    "time_limit": "stopped at the time limit",
    "interrupted": "interrupted",
    "checkpoint": "saved during training",
    "heuristic": "a heuristic, which claims no bound",
}


@dataclass(frozen=True)
class TrainingReport:
    """In the user's sign and units."""

    status: str
    history: dict[str, list[float]] = field(default_factory=dict)  # by column, with "iteration" and "seconds"
    bound: float | None = None
    statistical_bound: float | None = None
    gap: float | None = None
    is_exact: bool = False  # whether `statistical_bound` is from a walk of the whole tree

    def lines(self) -> list[str]:
        lines = [f"status: {self.status} ({_MEANINGS[self.status]})".replace(" (converged)", "")]
        if self.history:
            lines[0] += f", after {len(self.history['iteration']):,} iterations and {self.history['seconds'][-1]:.3g} s"
        if self.bound is not None:
            lines.append(f"bound: {self.bound:,.8g}")
        if self.gap is not None and math.isinf(self.gap):
            lines.append("gap: infinite, as the policy is still infeasible on some paths of the tree")
        elif self.gap is not None:
            kind = "exact value on the whole tree" if self.is_exact else "statistical bound"
            lines.append(f"gap: {100 * self.gap:.2g}%, to the policy's {kind}, {self.statistical_bound:,.8g}")
        return lines

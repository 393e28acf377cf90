"""How training ended: its status, bound, gap, history and work."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from pyomo_covariate.risk import Expectation, RiskMeasure

WORK = "setup_seconds", "pass_seconds", "measuring_seconds", "kernel_solves", "other_solves", "fell_back"
_MEANINGS = {
    "converged": "converged",
    "settled": "the policy has stopped changing, but the bound has not been shown to be tight",
    "stalled": "stopped when the bound had stalled",
    "gap_open": "NOT converged: the gap has stopped closing, or closes too slowly",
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
    is_exact: bool = False  # whether `statistical_bound` is from solving every node of the tree
    work: dict[str, float] = field(default_factory=dict)  # by the names in `WORK`; older files have none

    def lines(self, risk: Sequence[RiskMeasure] = ()) -> list[str]:
        """`risk` has the measure of each stage that looks ahead."""
        is_averse = any(measure != Expectation() for measure in risk)
        meaning = _MEANINGS[self.status]
        if self.status == "converged" and self.gap is None:
            meaning = "only in that the cuts match the solves along sampled paths"
        lines = [f"status: {self.status} ({meaning})".replace(" (converged)", "")]
        if self.history:
            seconds = sum(self.work[name] for name in WORK[:3]) if self.work else self.history["seconds"][-1]
            lines[0] += f", after {len(self.history['iteration']):,} iterations and {seconds:.3g} s"
        if is_averse:
            lines.append(f"risk: {_name_measures(risk)}")
        if self.bound is not None:
            lines.append(f"bound: {self.bound:,.8g}{', risk-adjusted' * is_averse}")
        if self.gap is None and is_averse and not self.is_exact:
            lines.append("gap: no gap was proven, as sampling cannot bound a risk-adjusted cost on a tree this large")
        elif self.gap is None and self.bound is not None:
            lines.append("gap: no gap was proven, as training stopped before it measured the policy")
        elif self.gap is not None and math.isinf(self.gap):
            lines.append("gap: infinite, as the policy is still infeasible on some paths of the tree")
        elif self.gap is not None:
            kind = "exact value on the whole tree" if self.is_exact else "statistical bound"
            lines.append(f"gap: {100 * self.gap:.2g}%, to the policy's {kind}, {self.statistical_bound:,.8g}")
        return lines + self._work_lines()

    def _work_lines(self) -> list[str]:
        if not self.work:
            return []
        setup, passes, measuring, kernel, outside, fell_back = (self.work[name] for name in WORK)
        return [
            f"time: {setup:.2g} s to set up, {passes:.3g} s in passes, {measuring:.2g} s to measure the gap",
            f"solves: {kernel:,.0f} on the kernel, of which {fell_back:,.0f} fell back; {outside:,.0f} elsewhere",
        ]


def _name_measures(risk: Sequence[RiskMeasure]) -> str:
    if len(set(risk)) == 1:
        return repr(risk[0])
    weighed = {measure: [str(t) for t, own in enumerate(risk, 1) if own == measure] for measure in risk}
    return "; ".join(f"{measure!r} over stage {', '.join(stages)}" for measure, stages in weighed.items())

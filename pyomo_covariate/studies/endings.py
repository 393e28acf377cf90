"""Whether the policies of a study were trained far enough for their costs to rank the weights."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

from pyomo_covariate.core.training_report import TrainingReport
from pyomo_covariate.errors import warn

_FINISHED = "heuristic", "converged", "gap", "settled"
_BEST_FIRST = (None, *_FINISHED, "stalled", "gap_open", "stall", "stop", "iteration_limit", "time_limit")
_HARMLESS_GAP = 0.01


class Ending(NamedTuple):
    """How a policy's training ended. A mark is not trained, and has neither."""

    status: str | None = None
    gap: float | None = None

    @classmethod
    def of(cls, report: TrainingReport) -> Ending:
        """A Ctrl-C ends one training gently, and must end the whole study too."""
        if report.status == "interrupted":
            raise KeyboardInterrupt
        return cls(report.status, report.gap)


def worst_ending(endings: Sequence[Ending]) -> Ending:
    """The worst status and the widest gap, which may be of different folds. One unmeasured gap leaves it unknown."""
    gaps = [ending.gap for ending in endings if ending.gap is not None]
    status = max((ending.status for ending in endings), key=_BEST_FIRST.index)
    return Ending(status, max(gaps) if len(gaps) == len(endings) else math.nan)


def warn_of_unfinished(endings: Mapping[Hashable, Sequence[Ending]], asked_gap: float | None, parts: str) -> None:
    """`parts` is what each label has one ending for: "folds"."""
    enough = _HARMLESS_GAP if asked_gap is None else asked_gap
    named, statuses = [], set()
    for label, own in endings.items():
        if unfinished := [ending for ending in own if not _is_finished(ending, enough)]:
            status, gap = worst_ending(unfinished)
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


def _is_finished(ending: Ending, enough: float) -> bool:
    return ending.status in (None, *_FINISHED) or (ending.gap is not None and ending.gap <= enough)

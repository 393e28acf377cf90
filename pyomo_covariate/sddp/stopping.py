"""The stopping options, and what they get to see."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pyomo_covariate.sddp.evaluation import Evaluation

_STALL_TOLERANCE = 1e-6


class Iteration(NamedTuple):
    """One row of a policy's history, in the user's sign and units."""

    iteration: int
    seconds: float
    bound: float
    statistical_bound: float  # NaN unless this iteration measured it
    gap: float
    cuts: int


class Verdict(NamedTuple):
    """What an algorithm says after an iteration."""

    measured: Evaluation | None = None
    status: str | None = None  # by the default stopping rule
    pays_penalty: bool = False  # whether training must go on with a higher cap on the penalties


@dataclass(frozen=True)
class Stopping:
    """The user's stopping options. The default rule is each algorithm's own."""

    iteration_limit: int | None = None
    time_limit: float | None = None
    gap: float | None = None
    stall: int | None = None
    stop: Callable[[Iteration], object] | None = None
    settle: bool = False  # whether a repeating policy that has stopped changing is enough

    @property
    def stops_at_convergence(self) -> bool:
        return self.gap is None and self.stall is None and self.stop is None

    def reason(self, history: Sequence[Iteration]) -> str | None:
        """The name of the first option that fires."""
        last = history[-1]
        fired = {
            "stop": self.stop is not None and self.stop(last),
            "gap": self.gap is not None and last.gap <= self.gap,
            "stall": self.stall is not None
            and len(history) > self.stall
            and abs(last.bound - history[-1 - self.stall].bound) <= _STALL_TOLERANCE * abs(last.bound),
            "iteration_limit": self.iteration_limit is not None and last.iteration >= self.iteration_limit,
            "time_limit": self.time_limit is not None and last.seconds >= self.time_limit,
        }
        return next((name for name, has_fired in fired.items() if has_fired), None)

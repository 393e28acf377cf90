"""Noticing that a penalty, which was eased because it looked as if it were never paid, is paid after all."""

from __future__ import annotations

from pyomo_covariate.sddp.approximation import Approximation
from pyomo_covariate.sddp.convergence import Check, Monitor

_PAYING_CHECKS = 3


class PenaltyIsPaid(Exception):
    """The cuts so far hold, but training must go on with higher prices."""


class PenaltyWatch:
    """A policy that has not learned enough yet pays too, so payments count only once the bound stands still."""

    def __init__(self, approximation: Approximation, monitor: Monitor) -> None:
        self._approximation, self._monitor = approximation, monitor
        self._surcharged = 0
        self._paying: list[Check] = []
        self._cuts = 0

    def shows_in(self, bound: float) -> bool:
        return self._approximation.has_eased_prices and bound > self._approximation.units.highest_price / 4

    def start_measuring(self) -> None:
        self._surcharged = self._approximation.tally.surcharged

    def end_measuring(self, check: Check, cuts_added: int) -> None:
        if self._monitor.is_exact and cuts_added > self._cuts:  # on a small tree, wait until nothing is left to learn
            self._paying, self._cuts = [], cuts_added
        if self._approximation.tally.surcharged > self._surcharged and check.gap > self._monitor.tolerance:
            self._paying.append(check)

    def is_paid(self, is_stuck: bool) -> bool:
        recent = self._paying[-_PAYING_CHECKS:]
        if is_stuck:
            return bool(recent) and recent[-1].effort >= self._monitor.checks[-1].effort
        return len(recent) == _PAYING_CHECKS and self._monitor.rise(recent[0]) <= self._monitor.tolerance

"""Counting what the solvers did."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pyomo_covariate.native.compiling import clock


@dataclass
class Tally:
    on_kernel: int = 0
    fell_back: int = 0
    on_engine: int = 0  # with those that fell back
    surcharged: int = 0  # cold answers that paid an eased penalty
    checking: float = 0.0  # seconds

    @contextmanager
    def timing_a_check(self) -> Iterator[None]:
        started = clock()
        try:
            yield
        finally:
            self.checking += clock() - started

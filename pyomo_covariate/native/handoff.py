"""Handing a compiled call to waiting threads within microseconds.

A stage's batch is done before a sleeping thread would wake, so helpers spin for a moment between batches. Each has
a cell on a board. The leader signals, and waits, only inside compiled code: neither then ever has to wait for the GIL.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from pyomo_covariate.arrays import IntArray
from pyomo_covariate.native.compiling import entry, inner
from pyomo_covariate.native.spans import address, as_spans

IDLE, _POSTED, _TAKEN = range(3)
_PATIENCE = 10_000  # spins, a few milliseconds in all, before a helper goes to sleep

NO_HELPERS = np.zeros(0, np.int64)
Job = Callable[[IntArray], object]  # a compiled call that does `post` and `collect` on the board that it is given
Runner = Callable[[Job], object]

# Each spin offers the core to other work, so that spinning does little harm on a busy machine.
_give_way = types.ExternalFunction("SwitchToThread" if sys.platform == "win32" else "sched_yield", types.int32())


def alone(job: Job) -> None:
    job(NO_HELPERS)


@intrinsic
def fetch_add(typing: Any, counters: Any, index: Any, step: Any) -> Any:
    """Add to a counter that threads share, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", address(builder, *arguments[:2]), arguments[2], "seq_cst")

    return types.int64(counters, types.int64, types.int64), generate


@intrinsic
def _swap_if(typing: Any, board: Any, index: Any, expected: Any, new: Any) -> Any:
    """Return what the cell was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_value(builder.cmpxchg(address(builder, *arguments[:2]), *arguments[2:], "seq_cst"), 0)

    return types.int64(board, types.int64, types.int64, types.int64), generate


@inner
def give_way() -> None:
    _give_way()


@inner
def post(board: IntArray) -> None:
    for helper in range(len(board)):
        _swap_if(board, helper, IDLE, _POSTED)


@inner
def collect(board: IntArray) -> None:
    """Take back each post that no helper has seen, and wait for the helpers that have."""
    for helper in range(len(board)):
        while _swap_if(board, helper, _POSTED, IDLE) == _TAKEN:
            _give_way()


@entry
def await_post(board: IntArray, helper: int) -> bool:
    """Report the last call done, and tell whether another comes soon."""
    _swap_if(as_spans(board), helper, _TAKEN, IDLE)
    for _ in range(_PATIENCE):
        seen = _swap_if(as_spans(board), helper, _POSTED, _TAKEN)
        if seen != IDLE:  # any other mark sends the helper home
            return seen == _POSTED
        _give_way()
    return False

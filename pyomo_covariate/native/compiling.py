"""The ways that we compile a function, and the notice of a first compile."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from pyomo_covariate.errors import CovariateError, warn
from pyomo_covariate.native.caching import FAULTS, PACKAGE, find, keep, keep_on_disk

ENTRIES: list[Any] = []
_COMPLETE = "complete"  # a file that says that the cache holds every entry
_has_compiled_everything = False  # or has begun to
_CHANGED = f"Numba {numba.__version__} may have changed its internals: upgrade pyomo-covariate, or install Numba 0.68"

# Without Numba's runtime (`_nrt`) a function cannot allocate, and so spends no time on counting references.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined_in_source(function: Callable[..., Any]) -> Any:
    """Like `inner`, for a function with one caller and large callees, which would else be compiled once more."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def shared(function: Callable[..., Any]) -> Any:
    """Like `inner`, for a large function that is not worth a copy in each caller."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL, and its machine code is kept on disk."""
    if numba.config.DISABLE_JIT:
        return _refuse_to_run  # not raised here, so that whatever needs no kernel still works
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    keep_on_disk(compiled, f"{function.__module__.partition('.')[2]}.{function.__name__}")
    ENTRIES.append(compiled)
    return compiled


def _refuse_to_run(*arguments: Any) -> None:
    raise CovariateError(
        "Numba's compiler is turned off by NUMBA_DISABLE_JIT, and the kernel of pyomo-covariate cannot run as plain "
        "Python. Unset that variable, or set it to 0, before Python starts"
    )


class _OurCompiles(event.TimingListener):
    """Times our compiles, and announces the first. Numba tells it of everyone's, so it must pass over the others."""

    announced = False

    def notify(self, happened: Any) -> None:
        module = getattr(happened.data["dispatcher"].py_func, "__module__", None)  # a generated function has none
        if str(module).partition(".")[0] != PACKAGE.name:
            return
        super().notify(happened)
        if not self.announced:
            self.announced = True
            print("pyomo-covariate: compiling the LP kernel; later runs load it from a cache.", file=sys.stderr)


_COMPILES = _OurCompiles()
event.register("numba:compile", _COMPILES)


def clock() -> float:
    """Seconds that leave out our compiling, so that a first run gets as much of its time limit as any other."""
    return time.perf_counter() - (_COMPILES.duration if _COMPILES.done else 0.0)


def cache_folder() -> Path | None:
    """Where the whole kernel is kept."""
    found = find(_COMPLETE)
    return None if found is None else found[0]


def needs_compiling() -> bool:
    return not (_has_compiled_everything or numba.config.DISABLE_JIT or cache_folder())


@contextmanager
def compiling_everything() -> Iterator[None]:
    """For a block that calls every entry."""
    global _has_compiled_everything
    _has_compiled_everything = True
    _COMPILES.on_start(None)  # the rest of the block's time is no more the user's than the compiling is
    try:
        yield
    except BaseException as error:
        _has_compiled_everything = False
        if isinstance(error, CovariateError | Warning) or not isinstance(error, Exception):
            raise
        raise CovariateError(f"the LP kernel cannot be compiled ({error!r:.200}). {_CHANGED}") from error
    finally:
        _COMPILES.on_end(None)
    if FAULTS:
        warn(f"the LP kernel cannot be cached ({FAULTS[0]!r:.200}), so each process compiles it. {_CHANGED}")
    elif cache_folder() is None:
        keep(_COMPLETE, b"")

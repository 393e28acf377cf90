"""The ways that we compile a function, and the notice of a first compile."""

from __future__ import annotations

import hashlib
import os
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from pyomo_covariate.errors import CovariateError

_PACKAGE = Path(__file__).parent.parent
_COMPILED_SOURCES = ("native/*.py", "cuts/*.py", "solvers/base.py", "solvers/dense/*.py", "solvers/magnitudes/audit.py")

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
    # Numba watches only the function's own file, so the digest keeps out code built from older callees.
    function.__qualname__ += f"_{_source_digest()}"
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    try:
        compiled.enable_caching()  # beside the package or, if that is read-only, in the user's cache folder
    except RuntimeError:
        _cache_in_temporary_folder(compiled)
    return compiled


@cache
def _source_digest() -> str:
    sources = sorted(path for pattern in _COMPILED_SOURCES for path in _PACKAGE.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:10]


def _cache_in_temporary_folder(compiled: Any) -> None:
    """The last resort, for a container with no writable home. A cache is code, so the folder must be ours alone."""
    if not hasattr(os, "getuid"):
        return
    configured = numba.config.CACHE_DIR
    try:
        folder = Path(tempfile.gettempdir()) / f"pyomo-covariate-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            numba.config.CACHE_DIR = str(folder)
            compiled.enable_caching()
    except (OSError, RuntimeError):
        pass  # every process then compiles for itself, and says so
    finally:
        numba.config.CACHE_DIR = configured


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
        if str(module).partition(".")[0] != _PACKAGE.name:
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

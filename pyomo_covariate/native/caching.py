"""Keeping machine code on disk.

Numba's own cache does not see a change in a callee, and cannot read a folder that it may not write, such as that of an
image. It also sets up the whole compiler before it loads anything, which takes longer than importing Pyomo.

This file has all that we use of Numba's private cache. Where that has changed, each process compiles for itself.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

PACKAGE = Path(__file__).parent.parent
_COMPILED_SOURCES = (
    "native/*.py",
    "cuts/*.py",
    "solvers/base.py",
    "solvers/warm_start_order.py",
    "solvers/dense/*.py",
    "solvers/numerics/feasibility_check.py",
    "sddp/finite/compiled_loop.py",
)
_CHECKSUM_BYTES = hashlib.sha256().digest_size
FAULTS: list[Exception] = []  # why machine code is not kept


@contextmanager
def _unless_numba_has_changed() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        FAULTS.append(error)


def keep_on_disk(dispatcher: Any, name: str) -> None:
    """A dispatcher asks its cache for the code of its function, before it compiles."""

    def file(signature: Any) -> str:
        return f"{name}-{_digest(str(signature).encode())}"

    def load(signature: Any, context: Any) -> Any:
        with _unless_numba_has_changed():
            from numba.core.compiler import CompileResult

            found = find(file(signature))
            return None if found is None else CompileResult._rebuild(context, *pickle.loads(found[1]))

    def save(signature: Any, result: Any) -> None:
        with _unless_numba_has_changed():
            from numba.core.serialize import dumps

            if not result.library.has_dynamic_globals:  # those are addresses in this process
                keep(file(signature), dumps(result._reduce()))

    with _unless_numba_has_changed():
        dispatcher._cache.load_overload, dispatcher._cache.save_overload = load, save


def find(name: str) -> tuple[Path, bytes] | None:
    """The first sound file of that name: its folder, and what it holds."""
    for folder in _folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if checksum == hashlib.sha256(content).digest():
                return folder, content
    return None


def keep(name: str, content: bytes) -> None:
    """In the first folder that can be written. With none, every process compiles for itself, and says so."""
    for folder in _folders():
        draft = folder / f"{uuid.uuid4().hex}.part"  # other processes may be reading, or writing the same
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.replace(folder / name)
            return
        except OSError:
            with suppress(OSError):
                draft.unlink()


def _folders() -> Iterator[Path]:
    with _unless_numba_has_changed():
        from numba.misc.appdirs import user_cache_dir

        own = f"pyomo-covariate-{_build()}"
        if numba.config.CACHE_DIR:
            yield Path(numba.config.CACHE_DIR, own)
        yield PACKAGE / "__pycache__" / own
        yield Path(user_cache_dir("numba", appauthor=False), own)
        if private := _private_temporary_folder():
            yield private / own


def _private_temporary_folder() -> Path | None:
    """The last resort, for a container with no writable home. A cache is code, so the folder must be ours alone."""
    if not hasattr(os, "getuid"):
        return None
    try:
        folder = Path(tempfile.gettempdir(), f"pyomo-covariate-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o077 else None


@cache
def _build() -> str:
    """Stands for all that machine code depends on. No path or time is in it, so a cache can be copied."""
    from numba.core.registry import cpu_target

    processor = cpu_target.target_context.codegen().magic_tuple()
    tools = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), numba.__version__, numba.config.BOUNDSCHECK
    return _digest(repr((_SOURCES, processor, tools)).encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


# Read at import, as the functions are, so that a later upgrade or edit cannot label old code as new.
_SOURCES = [_digest(path.read_bytes()) for pattern in _COMPILED_SOURCES for path in sorted(PACKAGE.glob(pattern))]

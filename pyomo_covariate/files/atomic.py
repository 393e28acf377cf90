"""Replacing a file in one step, so that a crash or a full disk leaves either the old one or the new one."""

from __future__ import annotations

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from pyomo_covariate.errors import DataError

_ACLS = "system.posix_acl_access", "system.nfs4_acl"  # the extended attributes in which Linux keeps them


class FileAccessError(DataError, OSError):
    """The system refused. It is an `OSError` too, since that is what code around a file catches."""


class MissingFileError(FileAccessError, FileNotFoundError):
    pass


def read_path(path: Any) -> Path:
    name = os.fsdecode(path) if isinstance(path, str | os.PathLike) else ""
    if not name or "\0" in name:
        raise DataError(f"the path is {path!r:.80}; give a file's path, such as 'orders.policy'")
    return Path(os.path.expanduser(name))


@contextmanager
def explained(what: str) -> Iterator[None]:
    """Give the system's errors our type, and say what was being done."""
    try:
        yield
    except OSError as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else FileAccessError
        ours = kind(f"{what}: {error.strerror or error}")
        ours.errno = error.errno
        raise ours from error


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block has ended without an error."""
    with explained(f"{path} cannot be written, and was left as it was"), _draft(path) as (file, draft, target):
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()
        os.replace(draft, target)
    with suppress(OSError):  # not every system can sync a folder, and the file is whole either way
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def check_writable(path: Path) -> None:
    """Raise now what `replacing` would raise at its start, and leave no trace."""
    with explained(f"{path} cannot be written"), _draft(path):
        pass


@contextmanager
def _draft(path: Path) -> Iterator[tuple[BinaryIO, Path, Path]]:
    target = Path(os.path.realpath(path))  # a link stays a link
    try:
        old = target.stat()
    except FileNotFoundError:
        old = None
        if not target.parent.is_dir():
            raise FileNotFoundError(errno.ENOENT, f"there is no folder {target.parent}") from None
    if old and not stat.S_ISREG(old.st_mode):
        raise OSError(errno.EINVAL, "it is a folder or a device; give a file's path")
    if old and not os.access(target, os.W_OK):  # a rename would not ask
        raise PermissionError(errno.EACCES, "it is read-only")
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        # Private until it has the old file's rights, since whoever opens it meanwhile could read it later.
        with open(draft, "xb", opener=partial(os.open, mode=0o600 if old else 0o666)) as file:
            if old:
                _inherit_access(draft, target, old)
            yield file, draft, target
    finally:
        with suppress(OSError):
            draft.unlink()


def _inherit_access(draft: Path, target: Path, old: os.stat_result) -> None:
    """As far as the file system and our rights allow. What cannot be kept must not open the file to more people."""
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError, AttributeError):  # Windows has no chown
            os.chown(draft, owner, group)
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "getxattr"):
        _copy_acls(target, draft)
    if draft.stat().st_gid != old.st_gid:
        mode &= ~0o070 | (mode & 0o007) << 3  # the group is another one, whose members counted as others
    with suppress(OSError):
        draft.chmod(mode)


def _copy_acls(target: Path, draft: Path) -> None:
    """Raises if it cannot: with an ACL, the group's bits of the mode are a mask, and without it they are a grant."""
    for name in _ACLS:
        acl = _read_acl(target, name)
        if acl == _read_acl(draft, name):
            continue
        try:
            if acl is None:
                os.removexattr(draft, name)  # the folder's default
            else:
                os.setxattr(draft, name, acl)
        except OSError as error:
            reason = f"its access control list cannot be kept ({error.strerror}); save under a new name"
            raise OSError(error.errno, reason) from error


def _read_acl(path: Path, name: str) -> bytes | None:
    try:
        return os.getxattr(path, name)
    except OSError as error:
        if error.errno in (errno.ENODATA, errno.ENOTSUP, errno.ENOSYS):
            return None
        raise

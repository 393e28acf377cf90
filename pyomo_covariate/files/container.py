"""The outside of a policy file: a zip of a JSON manifest, .npy arrays and their checksums.

Nothing is compressed, so no size that a file declares can honestly exceed the file's own.
"""

from __future__ import annotations

import hashlib
import io
import json
import math
import os
import stat
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from pyomo_covariate.checks import require
from pyomo_covariate.errors import DataError
from pyomo_covariate.files.atomic import explained, replacing

Arrays = Mapping[str, np.ndarray]

FORMAT, VERSION = "pyomo-covariate policy", 4
_MANIFEST, _CHECKSUMS = "manifest.json", "SHA256SUMS"
_TYPES = ("<f8", "<i8", "<i4", "|u1", "|b1")


class _ForeignFileError(DataError):
    """The file may well be sound, but is not one that this release reads."""


def write_container(path: Path, manifest: Mapping[str, Any], arrays: Arrays) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, **manifest}, indent=1, allow_nan=False)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        checksums = [_add(archive, _MANIFEST, text.encode())]
        checksums += [_add(archive, f"{key}.npy", _to_npy(values)) for key, values in arrays.items()]
        _add(archive, _CHECKSUMS, "".join(checksums).encode())


def read_container(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with explained(f"{path} cannot be read"):
        if not stat.S_ISREG(path.stat().st_mode):  # opening a pipe would wait for ever
            raise OSError("it is a folder or a device; give a file's path")
        file = path.open("rb")
    with file:
        try:
            return _read(file)
        except _ForeignFileError as error:
            raise DataError(f"{path} {error}") from None
        except Exception as error:  # zipfile, json and NumPy's header parser each have many kinds
            raise damaged(path, error) from error


def damaged(path: Path, reason: object) -> DataError:
    return DataError(f"{path} is cut off, damaged or altered ({reason!s:.300}); use another copy, or train again")


def _add(archive: zipfile.ZipFile, name: str, data: bytes) -> str:
    member = zipfile.ZipInfo(name)  # with no date, so that one policy always gives the same bytes
    member.external_attr = (stat.S_IFREG | 0o644) << 16
    archive.writestr(member, data)
    return _checksum_line(name, data)


def _checksum_line(name: str, data: bytes) -> str:
    return f"{hashlib.sha256(data).hexdigest()}  {name}\n"


def _to_npy(values: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    npy.write_array(buffer, np.asarray(values, values.dtype.newbyteorder("<"), order="C"), (1, 0), allow_pickle=False)
    return buffer.getvalue()


def _read(file: BinaryIO) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    size = os.fstat(file.fileno()).st_size
    if not b"PK\x03\x04".startswith(file.read(4)):
        raise _ForeignFileError("is not a policy file; give one that Policy.save or checkpoint= wrote")
    require(zipfile.is_zipfile(file), "its end is missing")
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()

        def content(name: str) -> bytes:
            member = archive.getinfo(name)
            require(member.compress_type == zipfile.ZIP_STORED, f"{name!r:.60} is compressed")
            require(member.compress_size == member.file_size <= size, f"{name!r:.60} declares an impossible size")
            return archive.read(member)

        text = content(_MANIFEST) if _MANIFEST in names else b"null"
        manifest = _checked_version(json.loads(text))
        declared = sum(member.file_size for member in archive.infolist())
        require(declared <= size, f"it declares a size of {declared:,} bytes, but has {size:,}")
        require(_CHECKSUMS in names and len(set(names)) == len(names), "a member is missing or stands twice")
        checksums, arrays = set(content(_CHECKSUMS).decode().splitlines(keepends=True)), {}
        require(len(checksums) == len(names) - 1, "a member was added or removed")
        for name in (name for name in names if name != _CHECKSUMS):
            data = text if name == _MANIFEST else content(name)
            require(_checksum_line(name, data) in checksums, f"the checksum of {name!r:.60} is wrong")
            if name != _MANIFEST:
                arrays[name.removesuffix(".npy")] = _from_npy(name, data, size)
    return manifest, arrays


def _checked_version(manifest: Any) -> dict[str, Any]:
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise _ForeignFileError("is a zip file with no policy in it; give one that Policy.save or checkpoint= wrote")
    version = manifest.get("version")
    require(type(version) is int and version >= 1, "it has no version")
    if manifest["version"] > VERSION:
        raise _ForeignFileError(
            f"has format version {version!s:.20}, which is newer than this release reads ({VERSION}); "
            "upgrade pyomo-covariate"
        )
    return manifest


def _from_npy(name: str, data: bytes, file_size: int) -> np.ndarray:
    """`np.load` would set aside whatever memory the header asks for."""
    buffer = io.BytesIO(data)
    require(npy.read_magic(buffer) == (1, 0), f"{name!r:.60} is no array")
    shape, is_fortran, dtype = npy.read_array_header_1_0(buffer)
    require(dtype.str in _TYPES and not is_fortran, f"{name!r:.60} is not a plain array of numbers")
    # Each length counts by itself too, because an empty array can claim any number of rows.
    fits = all(0 <= length <= file_size for length in shape)
    fits = fits and math.prod(shape) * dtype.itemsize == len(data) - buffer.tell()
    require(fits, f"{name!r:.60} declares a size, {shape!s:.60}, that it does not have")
    return np.frombuffer(data, dtype, offset=buffer.tell()).reshape(shape).astype(dtype.newbyteorder("="))


def prefixed(part: str, arrays: Arrays) -> dict[str, np.ndarray]:
    return {f"{part}/{key}": values for key, values in arrays.items()}


def part_of(arrays: Arrays, part: str) -> Arrays:
    return {key.removeprefix(f"{part}/"): values for key, values in arrays.items() if key.startswith(f"{part}/")}

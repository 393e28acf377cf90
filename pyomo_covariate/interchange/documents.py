"""JSON files, plain or gzipped: checked access to their parts, and limits on what they may ask for."""

from __future__ import annotations

import gzip
import json
import math
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_covariate.errors import DataError
from pyomo_covariate.files.atomic import explained, replacing

_GZIP = b"\x1f\x8b"
_OTHER_ARCHIVES = {b"PK\x03\x04": "zip", b"BZh": "bzip2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
_NOT_MARKS = bytes(set(range(256)) - set(b'"[]{},'))
_KINDS = {dict: "an object", list: "a list", str: "text", float: "a number", bool: "true or false"}
_REQUIRED = object()
# A few bytes can stand for much, so each size is counted before it is built.
LIMITS = {
    "bytes": 256_000_000,  # also after unpacking
    "levels of nesting": 32,
    "JSON values": 10_000_000,
    "stages": 10_000,
    "variables, constraints and terms": 1_000_000,  # over all stages
    "uncertain values": 20_000_000,  # over all outcomes
    "transition probabilities": 20_000_000,  # between outcomes
    "steps in a formula": 16,
    "characters in a name": 1_000,
}


@contextmanager
def in_file(name: Path | str) -> Iterator[None]:
    """Put the file's name in front of an error, which keeps its type: a missing file is still an `OSError`."""
    try:
        yield
    except DataError as error:
        error.args = (f"{name}: {error}",)
        raise


def load(path: Path) -> dict[str, Any]:
    """Every number comes as a float."""
    content = _unpacked(path)
    encoding = json.detect_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        raise DataError(f"byte {error.start} is not {encoding.upper()} text; save the file as JSON in UTF-8") from None
    _check_shape(content if encoding.startswith("utf-8") else text.encode())
    try:
        document = json.loads(text, parse_int=float, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise DataError(f"it is not JSON at line {error.lineno}, column {error.colno}: {error.msg}") from None
    return checked(document, dict, "the content")


def encoded(document: dict[str, Any]) -> bytes:
    """Within the limits of `load`."""
    content = json.dumps(document, allow_nan=False, separators=(",", ":")).encode()
    require_within("bytes", len(content))
    _check_shape(content)
    return content


def save(path: Path, content: bytes) -> None:
    if path.suffix.lower() == ".gz":
        content = gzip.compress(content, compresslevel=6, mtime=0)
    with replacing(path) as file:
        file.write(content)


def _unpacked(path: Path) -> bytes:
    most = LIMITS["bytes"]
    with explained("it cannot be read"), open(path, "rb") as file:
        require_within("bytes", path.stat().st_size)
        start = file.peek(8)
        for mark, kind in _OTHER_ARCHIVES.items():
            if start.startswith(mark):
                raise DataError(f"it is a {kind} archive; unpack it first. Only gzip is read as it is")
        try:
            content = (gzip.GzipFile(fileobj=file) if start.startswith(_GZIP) else file).read(most + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise DataError(f"its gzip data is damaged or cut short ({error})") from None
    require_within("bytes", len(content))
    return content


def _check_shape(content: bytes) -> None:
    """Count values and nesting from the punctuation outside strings, before the parser spends memory on them."""
    marks = content.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_MARKS)
    require_within("JSON values", len(marks) // 6)  # a value with its key needs no more marks than that
    codes = np.frombuffer(marks, np.uint8)
    codes = codes[~np.logical_xor.accumulate(codes == ord('"'))]
    opens, closes = (codes == ord("[")) | (codes == ord("{")), (codes == ord("]")) | (codes == ord("}"))
    require_within("JSON values", int(np.count_nonzero(opens | (codes == ord(",")))))
    steps = np.where(opens[opens | closes], np.int8(1), np.int8(-1))
    require_within("levels of nesting", int(np.cumsum(steps, dtype=np.int32).max(initial=0)))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise DataError(f"the key {shown(key)} stands twice in one object; keep one")
    return found


def shown(value: Any) -> str:
    """Safe to print, and short."""
    if isinstance(value, dict | list):
        return _KINDS[type(value)]
    text = "null" if value is None else repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."


def checked(value: Any, kind: type, label: str) -> Any:
    if type(value) is not kind:
        raise DataError(f"{label} is {shown(value)}, but must be {_KINDS[kind]}")
    if type(value) is float and not math.isfinite(value):
        raise DataError(f"{label} is {value}, but must be finite")
    return value


def member(parent: Any, key: str, kind: type, default: Any = _REQUIRED) -> Any:
    if type(parent) is not dict:
        raise DataError(f"there is {shown(parent)} where an object with {shown(key)} belongs")
    if key in parent:
        return checked(parent[key], kind, shown(key))
    if default is _REQUIRED:
        raise DataError(f"{shown(key)} is missing")
    return default


def numbers(parent: Any, key: str, default: Any = _REQUIRED) -> dict[str, float]:
    """An object of finite numbers."""
    found: dict[str, float] = member(parent, key, dict, default)
    for name, value in found.items():
        if type(value) is not float or not math.isfinite(value):
            checked(value, float, f"{shown(name)} in {shown(key)}")
    return found


def require_within(what: str, count: int) -> None:
    if count > LIMITS[what]:
        raise DataError(f"there are more than {LIMITS[what]:,} {what}, which is the limit")

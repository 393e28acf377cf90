"""A seed stands for one hard model only while its generator stays as it is."""

import hashlib
from dataclasses import is_dataclass

import numpy as np


def assert_still_drawn(digest, *parts):
    found = hashlib.sha256(_text(parts).encode()).hexdigest()[:12]
    assert found == digest, "these seeds now draw other models. Write the old ones out, or draw new features last"


def _text(part):
    """To six digits, which every platform agrees on."""
    if is_dataclass(part):
        return _text(list(vars(part).values()))
    if isinstance(part, list | tuple | np.ndarray):
        return f"[{','.join(map(_text, part))}]"
    return f"{part + 0.0:.6g}" if isinstance(part, float | np.number) else str(part)

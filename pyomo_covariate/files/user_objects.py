"""A user's own regressor or weights class as bytes, through skops, which builds only the types it is told to trust."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Iterable
from typing import Any

from pyomo_covariate.errors import DataError

MOST_BYTES = 2**31


class UnavailableTypeError(DataError):
    """A type is not trusted or not installed. The file may well be sound, so this is not reported as damage."""


def dump_object(estimator: Any) -> bytes:
    """Also reads the bytes back, since skops writes some things, such as lambdas, that it cannot read."""
    import skops.io  # slow to import, and the built-in weights do not need it

    try:
        data = skops.io.dumps(estimator)
        skops.io.loads(data, trusted=skops.io.get_untrusted_types(data=data))
    except Exception as error:
        raise DataError(
            f"{type(estimator).__name__} cannot be saved ({type(error).__name__}: {error}); define its class at the "
            "top level of a module, and keep only arrays, numbers and scikit-learn estimators in it"
        ) from error
    return data


def load_object(data: bytes, trusted: Iterable[str | type]) -> Any:
    import skops.io

    names = [item if isinstance(item, str) else f"{item.__module__}.{item.__name__}" for item in trusted]
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                raise ValueError(f"it declares more than {MOST_BYTES:,} bytes")
        needed = skops.io.get_untrusted_types(data=data)
        untrusted = [name for name in needed if name not in names]
        if not untrusted:
            return skops.io.loads(data, trusted=needed)
    except (ImportError, AttributeError) as error:
        raise UnavailableTypeError(f"the saved weights need a class that cannot be imported here ({error})") from error
    except Exception as error:
        raise DataError(f"the estimator cannot be read ({type(error).__name__}: {error})") from error
    raise UnavailableTypeError(
        f"the saved weights hold types that could run code when loaded; if you trust the file, pass trusted={needed}"
    )

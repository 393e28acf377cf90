"""A user's own regressor or weights class as bytes, through skops, which builds only the types it is told to trust."""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import require
from pyomo_covariate.errors import DataError
from pyomo_covariate.weights.fitted.predicted import Predicted

MOST_BYTES = 2**31


class UnavailableTypeError(DataError):
    """A type is not trusted, not installed or of another release. The file may well be sound, so this is no damage."""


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
    releases = _saved_releases(data)
    try:
        needed = skops.io.get_untrusted_types(data=data)
        if all(name in names for name in needed):
            return skops.io.loads(data, trusted=needed)
    except Exception as error:  # the file's checksums have passed, so it is this machine that differs
        missing = isinstance(error, ImportError | AttributeError)
        problem = "need a class that cannot be imported here" if missing else "cannot be rebuilt here"
        raise _unavailable(problem, error, releases) from error
    raise UnavailableTypeError(
        f"the saved weights hold types that could run code when loaded; if you trust the file, pass trusted={needed}"
    )


def check_unchanged(weigher: Any, covariates: FloatArray, data: bytes) -> None:
    """Another scikit-learn may load an estimator and then fail on it or misread it, so try it on its own samples."""
    with _on_trial(data) as is_foreign:
        if is_foreign:
            weigher.transitions(covariates[:2])
        if is_foreign and isinstance(weigher, Predicted):
            points = weigher.neighbors.scaling(weigher.predictor.predict(covariates))
            require(np.allclose(points, weigher.neighbors.points, rtol=1e-5, atol=1e-5), "its predictions have changed")


def check_predictions(predictor: Any, covariates: FloatArray, saved: FloatArray, data: bytes) -> None:
    """Like `check_unchanged`, for the regressor of a forecast."""
    with _on_trial(data) as is_foreign:
        if is_foreign:
            is_same = np.allclose(predictor.predict(covariates), saved, rtol=1e-5, atol=1e-5 * np.abs(saved).max())
            require(is_same, "its predictions have changed")


@contextmanager
def _on_trial(data: bytes) -> Iterator[bool]:
    """Tells whether the bytes are from another scikit-learn, and blames any error on that."""
    releases = _saved_releases(data)
    try:
        yield releases.get("scikit-learn") not in (None, version("scikit-learn"))
    except Exception as error:
        raise _unavailable("do not work here as they did", error, releases) from error


def _saved_releases(data: bytes) -> dict[str, str]:
    """The releases of skops and scikit-learn that the bytes name. Builds nothing."""
    releases = {}

    def note(node: dict[str, Any]) -> dict[str, Any]:
        if isinstance(state := node.get("_sklearn_version"), dict) and "content" in state:
            releases["scikit-learn"] = str(state["content"]).strip('"')
        if "_skops_version" in node:
            releases["skops"] = str(node["_skops_version"])
        return node

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                raise ValueError(f"it declares more than {MOST_BYTES:,} bytes")
            json.loads(archive.read("schema.json"), object_hook=note)
    except Exception as error:
        raise DataError(f"the estimator cannot be read ({type(error).__name__}: {error})") from error
    return releases


def _unavailable(problem: str, error: Exception, releases: dict[str, str]) -> UnavailableTypeError:
    differences = [
        f". They were saved with {name} {release:.40}, and this is {version(name)}"
        for name, release in releases.items()
        if release != version(name)
    ]
    return UnavailableTypeError(
        f"the saved weights {problem} ({type(error).__name__}: {error!s:.200}){''.join(differences)}. "
        "Load the file with the classes and the releases that it was saved with, or train again"
    )

"""Weighers as JSON and plain arrays.

The kinds and field names in `LAYOUTS` are part of the policy file's format. Add to them, but never change one.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.checks import require
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.errors import DataError
from pyomo_covariate.files.fields import entry
from pyomo_covariate.files.user_objects import check_predictions, check_unchanged, dump_object, load_object
from pyomo_covariate.forecasts.predictors import Affine, Given
from pyomo_covariate.weights.fitted.custom import Custom
from pyomo_covariate.weights.fitted.kernel import Kernel
from pyomo_covariate.weights.fitted.leaves import Leaves
from pyomo_covariate.weights.fitted.neighbors import Neighbors
from pyomo_covariate.weights.fitted.predicted import Linear, Predicted, Regressor
from pyomo_covariate.weights.fitted.uniform import Uniform
from pyomo_covariate.weights.rows import as_distributions
from pyomo_covariate.weights.scaling import Scaling

# A field is an int, a float, a user's object, an array (type, dimensions), or a record of one of a list of kinds.
VECTOR, TABLE, INDICES, BYTES = (np.float64, 1), (np.float64, 2), (np.int32, 1), (np.uint8, 1)
WEIGHERS = ["uniform", "neighbors", "kernel", "leaves", "predicted", "custom"]
LAYOUTS: dict[str, tuple[type, dict[str, Any]]] = {
    "scaling": (Scaling, {"center": VECTOR, "factor": VECTOR}),
    "uniform": (Uniform, {"n_samples": int}),
    "neighbors": (Neighbors, {"scaling": ["scaling"], "points": TABLE, "k": int}),
    "kernel": (Kernel, {"scaling": ["scaling"], "points": TABLE, "bandwidth": float, "max_neighbors": int}),
    "leaves": (
        Leaves,
        {"scaling": ["scaling"], "threshold": VECTOR, "n_samples": int, "max_neighbors": int}
        | dict.fromkeys(["roots", "feature", "left", "right", "starts", "members"], INDICES),
    ),
    "linear": (Linear, {"scaling": ["scaling"], "coefficients": TABLE}),
    "regressor": (Regressor, {"estimator": object, "n_predicted": int}),
    "predicted": (Predicted, {"predictor": ["linear", "regressor"], "neighbors": ["neighbors"]}),
    "affine": (Affine, {"linear": ["linear"], "intercepts": VECTOR}),
    "given": (Given, {"columns": INDICES}),
    "custom": (Custom, {"estimator": object, "n_samples": int}),
}
KINDS = {record: kind for kind, (record, _) in LAYOUTS.items()}
TRIED_ROWS = 20  # whose predictions are stored, to try a loaded regressor on
MOST_OUTCOMES = 10_000_000  # of one stage of a known chain: the one size that no stored array has to back


class ChainWriter:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def array(self, values: np.ndarray) -> str:
        """Returns the array's key. Keys hold no user's text, so they are safe as file names."""
        key = f"chain_{len(self.arrays)}"
        self.arrays[key] = np.array(values, order="C")
        return key

    def record(self, record: Any) -> dict[str, Any]:
        kind = KINDS[type(record)]
        fields = LAYOUTS[kind][1]
        return {"kind": kind} | {name: self._field(getattr(record, name), form) for name, form in fields.items()}

    def transitions(self, step: Transitions) -> dict[str, Any]:
        indices = {"starts": step.rows.indptr, "samples": step.rows.indices, "row_of": step.row_of}
        saved = {name: self.array(values.astype(np.int32)) for name, values in indices.items()}
        return saved | {"weights": self.array(step.rows.data), "n_samples": int(step.rows.shape[1])}

    def _field(self, value: Any, form: Any) -> Any:
        if form in (int, float):
            return form(value)
        if form is object:
            return self.array(np.frombuffer(dump_object(value), dtype=np.uint8))
        return self.record(value) if isinstance(form, list) else self.array(value)


class ChainReader:
    """Trusts nothing that it reads: SciPy's sparse routines do not check their indices."""

    def __init__(self, arrays: Mapping[str, np.ndarray], trusted: Iterable[str | type]) -> None:
        self._arrays, self._trusted = arrays, trusted
        self._used: set[str] = set()
        self._user_object: bytes | None = None  # of the weigher that is being read

    def array(self, saved: Any, name: str, form: tuple[type, int]) -> Any:
        key = entry(saved, name, str)
        require(key not in self._used, f"the array of {name!r} is used twice")  # or a small file could fill memory
        self._used.add(key)
        values = self._arrays.get(key)
        if not isinstance(values, np.ndarray) or (values.dtype.type, values.ndim) != form:
            raise DataError(f"the array of {name!r} is missing or of the wrong type")
        require(np.isfinite(values).all(), f"the array of {name!r} holds NaN or infinity")
        return np.array(values, dtype=form[0], order="C")

    def record(self, saved: Any, kinds: list[str]) -> Any:
        kind = entry(saved, "kind", str)
        require(kind in kinds, f"the kind {kind!r:.40} is unknown here")
        record, fields = LAYOUTS[kind]
        return record(**{name: self._field(saved, name, form) for name, form in fields.items()})

    def weigher(self, saved: Any, covariates: FloatArray, n_samples: int, predicted: FloatArray | None) -> Any:
        """`predicted` is for the first rows of the covariates, where those are not the ones that it was fitted on."""
        self._user_object = None
        weigher = self.record(saved, WEIGHERS)
        weigher.check(n_samples, covariates.shape[1])
        if self._user_object is not None and predicted is not None and isinstance(weigher, Predicted):
            check_predictions(weigher.predictor, covariates[: len(predicted)], predicted, self._user_object)
        elif self._user_object is not None:
            check_unchanged(weigher, covariates, self._user_object)
        return weigher

    def predictor(self, saved: Any, covariates: FloatArray, predicted: FloatArray) -> Any:
        """`predicted` is what it gave for the first rows of the covariates."""
        self._user_object = None
        predictor = self.record(saved, ["affine", "regressor", "given"])
        predictor.check(covariates.shape[1], predicted.shape[1])
        if self._user_object is not None:
            check_predictions(predictor, covariates[: len(predicted)], predicted, self._user_object)
        return predictor

    def transitions(self, saved: Any, n_nodes: int) -> Transitions:
        starts, samples, row_of = (self.array(saved, name, INDICES) for name in ("starts", "samples", "row_of"))
        weights, n_samples = self.array(saved, "weights", VECTOR), entry(saved, "n_samples", int)
        n_rows = len(starts) - 1
        require(len(row_of) == n_nodes and 1 <= n_samples <= MOST_OUTCOMES, "the transitions have the wrong shape")
        require(np.array_equal(np.unique(row_of), np.arange(n_rows)), "a node has no row of transitions")
        spans_fit = starts[0] == 0 and starts[-1] == len(samples) == len(weights) and (starts[:-1] < starts[1:]).all()
        require(spans_fit and ((samples >= 0) & (samples < n_samples)).all(), "a transition leads nowhere")
        rows = csr_array((weights, samples, starts), shape=(n_rows, n_samples))
        return Transitions(as_distributions(rows, rows.shape, "the transitions"), row_of.astype(np.int64))

    def _field(self, saved: Any, name: str, form: Any) -> Any:
        if form in (int, float):
            value = entry(saved, name, form)
            require(0 <= value < math.inf, f"{name!r} is out of range")
            return value
        if form is object:
            self._user_object = self.array(saved, name, BYTES).tobytes()
            return load_object(self._user_object, self._trusted)
        return self.record(saved.get(name), form) if isinstance(form, list) else self.array(saved, name, form)

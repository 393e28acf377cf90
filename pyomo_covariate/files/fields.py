"""Numbers and the training report as a policy file holds them. The readers trust nothing."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from pyomo_covariate import risk
from pyomo_covariate.checks import require
from pyomo_covariate.core.training_report import WORK, TrainingReport
from pyomo_covariate.errors import DataError
from pyomo_covariate.files.container import Arrays

_LARGEST = 1e100  # far beyond any solver's range, yet products of such numbers are finite
_MEASURES: dict[str, type[risk.RiskMeasure]] = {
    "expectation": risk.Expectation,
    "cvar": risk.CVaR,
    "worst_case": risk.WorstCase,
    "entropic": risk.Entropic,
    "chi_squared": risk.ChiSquared,
    "wasserstein": risk.Wasserstein,
}


def entry(saved: Any, name: str, kind: type) -> Any:
    """A field of a JSON object, which must be of exactly this type."""
    if not isinstance(saved, dict) or type(saved.get(name)) is not kind:
        raise DataError(f"{name!r} is missing or is no {kind.__name__}")
    return saved[name]


def dump_number(value: float | None) -> float | str | None:
    """JSON has no NaN or infinity."""
    if value is None:
        return None
    return float(value) if math.isfinite(value) else str(float(value))


def load_number(saved: Any, name: str) -> float | None:
    require(isinstance(saved, dict) and name in saved, f"{name!r} is missing")
    value = saved[name]
    is_number = type(value) in (int, float) and abs(value) <= sys.float_info.max
    require(is_number or value in (None, "nan", "inf", "-inf"), f"{name!r} is no number")
    return None if value is None else float(value)


def load_finite(saved: Any, name: str) -> float:
    value = load_number(saved, name)
    if value is None or not math.isfinite(value):
        raise DataError(f"{name!r} is not finite")
    return value


def load_array(arrays: Arrays, key: str, dtype: type, shape: tuple[int | None, ...]) -> np.ndarray:
    """A length of None in `shape` allows any."""
    require(key in arrays, f"the array {key!r} is missing")
    values = arrays[key]
    fits = values.ndim == len(shape) and all(want in (None, has) for want, has in zip(shape, values.shape, strict=True))
    require(fits and values.dtype == dtype, f"the array {key!r} has the wrong shape or type")
    require((np.abs(values) <= _LARGEST).all(), f"the array {key!r} holds NaN or a number out of range")
    return values


def dump_risk(measures: Sequence[risk.RiskMeasure]) -> list[dict[str, Any]]:
    kinds = {measure: kind for kind, measure in _MEASURES.items()}
    return [{"kind": kinds[type(measure)], **asdict(measure)} for measure in measures]


def load_risk(meta: Any, horizon: int) -> tuple[risk.RiskMeasure, ...]:
    measures = []
    for saved in entry(meta, "risk", list):
        require(entry(saved, "kind", str) in _MEASURES, "a risk measure is unknown")
        measure = _MEASURES[saved["kind"]]
        measures.append(measure(**{field.name: load_finite(saved, field.name) for field in fields(measure)}))
    return risk.measures_by_stage(measures, horizon)


def dump_report(report: TrainingReport) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    meta = {
        "status": report.status,
        "bound": dump_number(report.bound),
        "statistical_bound": dump_number(report.statistical_bound),
        "gap": dump_number(report.gap),
        "is_exact": bool(report.is_exact),
        "history": list(report.history),
        "work": report.work,
    }
    columns = map(np.asarray, report.history.values())
    return meta, {str(i): c.astype(np.int64 if c.dtype.kind in "iu" else float) for i, c in enumerate(columns)}


def load_report(meta: Any, arrays: Arrays) -> TrainingReport:
    history = {}
    for i, name in enumerate(entry(meta, "history", list)):
        require(isinstance(name, str) and str(i) in arrays and arrays[str(i)].ndim == 1, "the history lacks a column")
        history[name] = arrays[str(i)].tolist()
    require(len(set(map(len, history.values()))) <= 1, "the history's columns differ in length")
    numbers = {name: load_number(meta, name) for name in ("bound", "statistical_bound", "gap")}
    work = {name: load_finite(meta["work"], name) for name in WORK} if meta.get("work") else {}
    status, is_exact = entry(meta, "status", str), entry(meta, "is_exact", bool)
    report = TrainingReport(status, history, is_exact=is_exact, work=work, **numbers)
    try:
        report.lines()
    except (LookupError, TypeError):
        raise DataError("the report has an unknown status, or lacks a figure") from None
    return report

"""The fingerprint in files of version 1, which knows a formula only by its values at eight points.

Any change to what this file computes makes those files unreadable.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.modeling.compile.algebra import StageAlgebra
from pyomo_covariate.modeling.compile.checked import CheckedModel
from pyomo_covariate.modeling.compile.fingerprint import Writer
from pyomo_covariate.modeling.compile.formulas import run, steps_behind

_PROBE_SCALES = np.array([0.01, 0.5, 3.0, 40.0, 1e3, 1e6, -0.5, -40.0])
_COMPARISONS = ("<", "<=", "==", "!=")
_ARITHMETIC = {"number", "uncertain", "column", "add", "multiply", "divide"}


def probed_fingerprint(checked: CheckedModel, t: int) -> str:
    """Of the model as it stands, with whatever defaults Pyomo has built into it."""
    is_mended = checked.written is not checked.layout
    stage = StageAlgebra(checked.written.stages[t]) if is_mended else checked.stages[t].algebra
    return _ProbeWriter(stage).digest(checked, t)


def can_hide_change(checked: CheckedModel, t: int) -> bool:
    """Whether another stage could have the same probes: they may all miss a branch, or a function's range."""
    stage = checked.stages[t].algebra
    steps = steps_behind(stage.expander.tape.steps, stage.owners)
    return checked.written is not checked.layout or any(operation not in _ARITHMETIC for operation, _ in steps.values())


@lru_cache(maxsize=4096)
def _probes(name: str) -> FloatArray:
    """Fixed values for a named quantity, from 1 to 2 times each scale."""
    digest = hashlib.sha256(name.encode()).digest()
    return _PROBE_SCALES * (1 + np.frombuffer(digest, ">u4") / 2.0**32)


def _probed(values: FloatArray) -> str:
    # Fewer digits than plain numbers get, because exp and log differ in their last bits between machines.
    return ",".join(f"{value + 0.0:.9g}" for value in values.tolist())


class _ProbeWriter(Writer):
    def __init__(self, stage: StageAlgebra) -> None:
        super().__init__(stage)
        self._values = run(self._steps, lambda kind, at: _probes(self._leaf_name(kind, at)))

    def _formula(self, step: int, factor: float) -> str:
        with np.errstate(all="ignore"):
            return _probed(self._values[step] * factor)

    def _remarks(self) -> Iterable[str]:
        """The margin of each comparison: the probes alone would not tell `y >= 50` from `y >= 51`."""
        with np.errstate(all="ignore"):
            return {
                _probed(np.abs(self._values[operands[0]] - self._values[operands[1]]))
                for operation, operands in self._steps.values()
                if operation in _COMPARISONS
            }

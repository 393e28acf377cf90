"""The result of running a policy along paths."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import stdtrit

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.errors import DataError

if TYPE_CHECKING:
    import pandas as pd


class StageRecord(NamedTuple):
    names: Sequence[str]
    values: FloatArray  # (paths, names)


def mean_interval(values: FloatArray, level: float) -> tuple[float, float]:
    """Student's interval for the mean of independent values."""
    if not 0 < level < 1:
        raise DataError(f"level is {level!r}; give a share between 0 and 1, such as 0.95")
    mean = float(values.mean())
    if not np.isfinite(mean):
        return mean, mean
    if len(values) < 2:
        return -np.inf, np.inf
    margin = float(stdtrit(len(values) - 1, (1 + level) / 2) * values.std(ddof=1) / np.sqrt(len(values)))
    return mean - margin, mean + margin


class Simulation:
    """What `Policy.simulate` and `Policy.sample` return.

    Attributes:
        costs: The total of each path, in the user's sign. An infeasible path has the worst: infinity.
    """

    def __init__(self, costs: FloatArray, records: Sequence[StageRecord]) -> None:
        self.costs = costs
        self._records = records

    @property
    def mean(self) -> float:
        """The mean of `costs`."""
        return float(self.costs.mean())

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval for the mean. Do not trust it for paths that overlap in time."""
        return mean_interval(self.costs, level)

    def to_frame(self) -> pd.DataFrame:
        """One row per path and stage.

        The columns are `path`, `stage`, the stage's `cost`, the uncertain values, the outgoing states, the Decisions
        (every Var, if there is no Decision), and `dual(name)` for each recorded dual. A component named `path`,
        `stage` or `cost` gets an underscore after its name.
        """
        import pandas as pd

        paths = np.arange(len(self.costs))
        frames = [
            pd.concat([pd.DataFrame({"path": paths, "stage": t}), pd.DataFrame(values, columns=list(names))], axis=1)
            for t, (names, values) in enumerate(self._records)
        ]
        return pd.concat(frames).sort_values(["path", "stage"], ignore_index=True)

    def __repr__(self) -> str:
        if infeasible := int(np.isinf(self.costs).sum()):
            return f"Simulation of {len(self.costs):,} paths: {infeasible:,} infeasible"
        low, high = self.interval()
        return f"Simulation of {len(self.costs):,} paths: mean {self.mean:,.6g}, 95% interval {low:,.6g} to {high:,.6g}"

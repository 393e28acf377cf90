"""The result of running a policy along paths."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.intervals import mean_interval

if TYPE_CHECKING:
    import pandas as pd


class StageRecord(NamedTuple):
    names: Sequence[str]
    values: FloatArray  # (paths, names)
    absent: Sequence[str] = ()  # the names of States that the stage lacks

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        frame = pd.DataFrame(self.values, columns=list(self.names))
        return frame.drop(columns=list(self.absent))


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
            pd.concat([pd.DataFrame({"path": paths, "stage": t}), record.to_frame()], axis=1)
            for t, record in enumerate(self._records)
        ]
        return pd.concat(frames).sort_values(["path", "stage"], ignore_index=True)

    def __repr__(self) -> str:
        if infeasible := int(np.isinf(self.costs).sum()):
            return f"Simulation of {len(self.costs):,} paths: {infeasible:,} infeasible"
        low, high = self.interval()
        return f"Simulation of {len(self.costs):,} paths: mean {self.mean:,.6g}, 95% interval {low:,.6g} to {high:,.6g}"

"""The result of running a policy along paths."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.compiled_model import MultistageProgram
from pyomo_covariate.core.intervals import mean_interval
from pyomo_covariate.errors import DataError
from pyomo_covariate.notebook import as_html
from pyomo_covariate.policy.records import StageRecord, add_labels

if TYPE_CHECKING:
    import pandas as pd


class Costs:
    """What a simulation and a run have in common."""

    _UNIT = "paths"

    def __init__(self, costs: FloatArray, records: Sequence[StageRecord], program: MultistageProgram) -> None:
        self.costs = costs
        self._records, self._sign, self._stage_names = records, program.sign, program.stage_names

    @property
    def mean(self) -> float:
        """The mean of `costs`."""
        return float(self.costs.mean())

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval for the mean. Do not trust it for paths that overlap in time."""
        return mean_interval(self.costs, level)

    def quantile(self, q: Any) -> Any:
        """The value that a share `q` of `costs` lies below, as in NumPy. For a list of shares, an array."""
        shares = _shares(q, "q")
        with np.errstate(invalid="ignore"):
            found = np.quantile(self.costs, shares)
        beside_infinity = np.quantile(self.costs, shares, method="higher" if self._sign > 0 else "lower")
        found = np.where(np.isnan(found), beside_infinity, found)
        return found if found.ndim else float(found)

    def tail_mean(self, tail: float) -> float:
        """The mean of the worst share `tail` of `costs`, as in `CVaR(tail)`. When maximising, those are the lowest."""
        if (share := _shares(tail, "tail")).ndim:
            raise DataError(f"tail is {tail!r}; give one share, such as 0.05")
        worst_first = -np.sort(-self._sign * self.costs)
        weights = np.clip(max(float(share) * len(self.costs), 1.0) - np.arange(len(self.costs)), 0.0, 1.0)
        return float(self._sign * np.average(worst_first[weights > 0], weights=weights[weights > 0]))

    def __repr__(self) -> str:
        if infeasible := int(np.isinf(self.costs).sum()):
            return f"{self._title()}: {infeasible:,} infeasible"
        low, high = self.interval()
        return f"{self._title()}: mean {self.mean:,.6g}, 95% interval {low:,.6g} to {high:,.6g}"

    def _repr_html_(self) -> str:
        infeasible, (low, high) = int(np.isinf(self.costs).sum()), self.interval()
        facts = [("infeasible", f"{infeasible:,}")] if infeasible else []
        facts += [("mean", f"{self.mean:,.6g}"), ("95% interval", f"{low:,.6g} to {high:,.6g}")] * (not infeasible)
        facts += [(f"{share:.0%} quantile", f"{self.quantile(share):,.6g}") for share in (0.05, 0.5, 0.95)]
        return as_html(self._title(), [*facts, ("mean of the worst 5%", f"{self.tail_mean(0.05):,.6g}")])

    def _title(self) -> str:
        return f"{type(self).__name__} of {len(self.costs):,} {self._UNIT}"


class Simulation(Costs):
    """What `Policy.simulate` and `Policy.sample` return.

    Attributes:
        costs: The total of each path, discounted, with any end value, and in the user's sign. An infeasible path has
            the worst: infinity.
    """

    _path_labels: np.ndarray | None = None

    def to_frame(self) -> pd.DataFrame:
        """One row per path and stage.

        The columns are `path`, `stage`, the stage's undiscounted `cost`, the uncertain values, the outgoing states, the
        Decisions (every Var, if there is no Decision), and `dual(name)` for each recorded dual. A component named
        `path`, `stage` or `cost` gets an underscore after its name. Last come `stage_name` and `path_label`, where
        those say more than the positions. The paths of a repeating policy also count their `step`.
        """
        import pandas as pd

        paths, repeats = np.arange(len(self.costs)), len(self._records) > len(self._stage_names)
        frames = [
            record.to_frame(path=paths, **({"step": step} if repeats else {}))
            for step, record in enumerate(self._records)
        ]
        frame = pd.concat(frames).sort_values("path", kind="stable", ignore_index=True)
        add_labels(frame, "stage_name", self._stage_names, by="stage")
        add_labels(frame, "path_label", self._path_labels, by="path")
        return frame


def _shares(value: Any, name: str) -> FloatArray:
    shares = np.asarray(value)
    if shares.dtype.kind not in "iuf" or not ((shares >= 0) & (shares <= 1)).all():
        raise DataError(f"{name} is {value!r:.80}; give a share from 0 to 1, such as 0.05")
    return shares.astype(float)

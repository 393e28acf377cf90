"""The result of one decision."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from pyomo_covariate.notebook import as_html
from pyomo_covariate.policy.plans import plan_frame

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class StageDecision:
    """What `Policy.decide` returns, in the user's sign and units.

    Attributes:
        values: Every Var of the stage by its local name: `"advance"`, `"hydro[0]"`, `"stock.outgoing"`.
        state: The outgoing states by name, to pass to the next stage's `decide`.
        cost: The stage's own objective.
        cost_to_go: The policy's estimate for the later stages, discounted to this one.
    """

    values: dict[str, float]
    state: dict[str, float]
    cost: float
    cost_to_go: float

    # No fields, so that `asdict` and `astuple` give the four above.
    _planned = None
    _similar = None
    _stage_names = ()

    @cached_property
    def plan(self) -> pd.DataFrame | None:
        """What a look-ahead policy expects and intends, by the number of stages `ahead`. Other policies have None.

        Row 0 is this decision. The columns are those of `Simulation.to_frame`, with their means over the scenarios,
        and `spread(name)`, their standard deviations. `plot_fan(decision, name)` draws one.
        """
        return None if self._planned is None else plan_frame(self._planned, self._stage_names)

    @cached_property
    def similar(self) -> pd.DataFrame | None:
        """The ten past rows or paths most like today, if a look-ahead policy made its scenarios from the past.

        They go by their `weight` in the scenarios. Among equal weights they go by `distance`: how far their covariates
        and forecasts were from today's, in standard deviations.
        """
        import pandas as pd

        return None if self._similar is None else pd.DataFrame(self._similar).set_index(next(iter(self._similar)))

    def _repr_html_(self) -> str:
        numbers = [*self.values.items(), ("cost", self.cost), ("cost to go", self.cost_to_go)]
        return as_html("Decision", [(name, f"{value:.10g}") for name, value in numbers])

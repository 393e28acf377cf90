"""The result of one decision."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_covariate.notebook import as_html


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

    def _repr_html_(self) -> str:
        numbers = [*self.values.items(), ("cost", self.cost), ("cost to go", self.cost_to_go)]
        return as_html("Decision", [(name, f"{value:.10g}") for name, value in numbers])

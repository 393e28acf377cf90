"""Which cut families an iteration uses."""

from __future__ import annotations

from collections.abc import Sequence

from pyomo_covariate.errors import ModelError
from pyomo_covariate.sddp.benders import Family, benders
from pyomo_covariate.sddp.convergence import Monitor
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.integer.families import FAMILIES, has_binary_states, integer, lagrangian, strengthened

_SLOW_RISE = 0.05  # of the gap, from one check to the next
_HOPELESS_RISE = 0.01  # of the gap, over the later half of the work


class CutSchedule:
    """The user's families throughout; or by default the cheap ones first, and stronger ones when the bound stalls."""

    def __init__(self, graph: Graph, names: Sequence[str] | None) -> None:
        stages = graph.approximation.stages
        integer_stages = [t for t in graph.order.following if stages[t].is_integer]
        not_binary = [t for t in integer_stages if not has_binary_states(graph, t)]
        self._tiers: list[tuple[Family, ...]] = [(benders,)]
        if names is not None:
            self._tiers = [tuple(family for name, family in FAMILIES.items() if name in names)]
            if "integer" in names and not_binary:
                raise ModelError(
                    f"{stages[not_binary[0]].program.label}: integer optimality cuts need all states to be binary. "
                    "Pass binarize=, or leave 'integer' out of cuts"
                )
        elif integer_stages:
            self._tiers += [(strengthened, integer), (lagrangian, integer)]
        self._is_convex, self._is_binary = not integer_stages, not not_binary
        self._tier = 0
        self.since = 0  # the first check that counts for this tier

    @property
    def families(self) -> tuple[Family, ...]:
        return self._tiers[self._tier]

    @property
    def strongest(self) -> tuple[Family, ...]:
        return self._tiers[-1]

    @property
    def is_last(self) -> bool:
        return self._tier == len(self._tiers) - 1

    @property
    def can_close_gap(self) -> bool:
        return self._is_convex or (self._is_binary and bool({integer, lagrangian} & set(self._tiers[-1])))

    def strengthen(self) -> bool:
        """For a cycle, which makes every cut many times, and so pays for Lagrangian ones only if they can be tight."""
        if self.is_last or (self._tier and not self._is_binary):
            return False
        self._tier += 1
        return True

    def is_spent(self, monitor: Monitor) -> bool:
        """Whether cuts that cannot close the gap have done nearly all that they can. A small tree gets all of it."""
        negligible = 0.0 if monitor.is_exact else _HOPELESS_RISE * min(monitor.checks[-1].gap, 0.5)
        return monitor.has_stalled(self.since, 2, negligible)

    def update(self, monitor: Monitor) -> None:
        checks = monitor.checks[self.since :]
        if self.is_last or len(checks) < 2 or checks[-1].gap <= monitor.tolerance:
            return
        if monitor.rise(checks[-2]) <= _SLOW_RISE * min(checks[-1].gap, 0.1):
            self._tier, self.since = self._tier + 1, len(monitor.checks) - 1

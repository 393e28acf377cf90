"""The cut families of the paper's Appendix B that are stronger than Benders cuts, and when each is used."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_covariate.errors import ModelError
from pyomo_covariate.sddp.cuts.benders import Cuts, Family, Solves, benders, has_binary_states
from pyomo_covariate.sddp.cuts.lagrangian import solve_duals
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.solvers.base import INFEASIBLE


def strengthened(solves: Solves) -> Cuts:
    """The Benders slope, with the highest intercept that is valid for the integer stage."""
    values, slopes = benders(solves)
    tasks, values = np.flatnonzero(np.isfinite(values)), values.copy()
    values[tasks] = np.fmax(
        values[tasks], solves.children.subproblem.solve(solves.batch.only(tasks), slopes[tasks]).value
    )
    return values, slopes


def lagrangian(solves: Solves) -> Cuts:
    """From the Lagrangian dual of the state's copy. It is tight at binary states."""
    values, slopes = (array.copy() for array in benders(solves))
    tasks = np.flatnonzero(np.isfinite(values) & np.isfinite(solves.integer.value))
    ceilings = (solves.integer.cost + solves.integer.cost_to_go)[tasks]
    values[tasks], slopes[tasks] = solve_duals(
        solves.children.subproblem, solves.batch.only(tasks), values[tasks], slopes[tasks], ceilings
    )
    return values, slopes


def integer(solves: Solves) -> Cuts | None:
    """`value - (value - least) * Hamming distance`: tight at its own binary state, and of no use at any other."""
    if not has_binary_states(solves.children.graph, solves.children.t):
        return None
    relaxed_values, slopes = benders(solves)
    away = 1 - 2 * solves.batch.states  # what flipping each bit adds to it
    graph = solves.children.graph
    before = solves.children.parent
    floor = graph.approximation.stages[before].cost_to_go.optimality.cuts.floor
    floor /= graph.approximation.problem.discounts[before]
    least = np.maximum(relaxed_values + np.minimum(slopes * away, 0.0).sum(axis=1), floor)
    values = np.where(solves.integer.status == INFEASIBLE, least, np.maximum(solves.integer.value, least))
    return values, -(values - least)[:, None] * away


FAMILIES: dict[str, Family] = {family.__name__: family for family in (benders, strengthened, lagrangian, integer)}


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

    def strengthen(self, may_stay_loose: bool = True) -> bool:
        """Go on to the next families, if any. Lagrangian cuts are dear, and stay loose unless the states are binary."""
        if self.is_last or (self._tier and not (may_stay_loose or self._is_binary)):
            return False
        self._tier += 1
        return True

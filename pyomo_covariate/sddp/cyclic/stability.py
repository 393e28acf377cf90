"""Whether the policy has stopped changing, which it does long before the bound stops rising."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.sddp.cyclic.forward import Visits
from pyomo_covariate.sddp.cyclic.regions import Region
from pyomo_covariate.sddp.graph import Graph, Trial
from pyomo_covariate.solvers.base import OPTIMAL, Batch

_REGRET = 5e-4  # of a stage's usual cost
_DRIFT = 0.02


class Decisions:
    """What the policy does now in some situations, to be judged by later cuts."""

    def __init__(
        self, graph: Graph, visits: Sequence[Visits], regions: Sequence[Region], rng: np.random.Generator
    ) -> None:
        self._graph = graph
        self._taken: list[tuple[Batch, FloatArray, Trial, Trial, FloatArray]] = []
        count = math.ceil(graph.tuning.stability_situations / len(visits))
        own = len(graph.approximation.initial) - len(graph.approximation.forecast_states.entries)
        for (t, nodes, states), _ in visits:
            if not len(nodes):
                continue
            trial, after = Trial(t, nodes[:count], states[:count]), graph.order.after(t)
            batch = graph.batch(after, graph.draw_children(trial, rng), trial.states, warm=False)
            found = graph.solve_on(graph.approximation.stages[after], batch)
            if found.status.any():
                self._taken = []
                break
            chosen = Trial(after, batch.node, found.outgoing)
            others = np.hstack([regions[after].scattered(chosen.states, rng)[:, :own], chosen.states[:, own:]])
            other = chosen._replace(states=others)
            self._taken.append((batch, found.cost, chosen, other, graph.costs_to_go(other) - graph.costs_to_go(chosen)))

    def still_hold(self, usual_cost: float) -> bool:
        """They must be nearly the best, and the worth of the states must have stopped growing.

        Without the second test, a policy that has not yet seen far enough to invest would pass.
        """
        graph, rows = self._graph, []
        for batch, costs, chosen, other, differences in self._taken:
            best, values = graph.solve_on(graph.approximation.stages[chosen.stage], batch), graph.costs_to_go(chosen)
            if (best.status != OPTIMAL).any() or not np.isfinite([values, differences]).all():
                return False
            regrets = costs + values - best.cost - best.cost_to_go
            rows.append(np.column_stack([regrets, graph.costs_to_go(other) - values - differences, differences]))
        if not rows:
            return False
        regret, drift, size = np.abs(np.vstack(rows)).mean(axis=0)
        allowed = max(_REGRET * usual_cost, graph.round_off)
        return bool(regret <= allowed and drift <= _DRIFT * size + allowed)

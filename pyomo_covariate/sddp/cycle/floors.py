"""A first lower bound on a cost-to-go that has no end: each stage at its cheapest, for ever."""

from __future__ import annotations

import numpy as np

from pyomo_covariate.errors import ModelError
from pyomo_covariate.sddp.cycle.regions import with_forecast_ranges
from pyomo_covariate.sddp.floors import Box, incoming_boxes
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.priced import PricedStage
from pyomo_covariate.solvers.stage import NumericalError

_LOWEST_COST = -1e7  # in scaled units; under that, the cuts would lose the digits that decide


def set_floors(graph: Graph) -> bool:
    """Tell whether they rest on the user's `bound`, which is taken only where none can be derived."""
    approximation = graph.approximation
    programs = [stage.eased_program for stage in approximation.stages]
    for from_data in (False, True):
        boxes = incoming_boxes(programs, approximation.data, graph.order, approximation.initial, from_data)
        costs = [_least_cost(graph, t, box) for t, box in enumerate(with_forecast_ranges(approximation, boxes))]
        if min(costs) > _LOWEST_COST:
            for stage, floor in zip(approximation.stages, _for_ever(graph, costs), strict=True):
                stage.future.bound = floor - 1.0  # so that cuts lie clearly above it
            return False
    if approximation.formulation.bound is not None:
        return True
    stage, sign = approximation.stages[int(np.argmin(costs))], approximation.problem.program.sign
    raise (NumericalError if stage.has_lifted_limits else ModelError)(
        f"{stage.program.label}: no bound on the cost-to-go can be derived, since the objective has no usable "
        f"{'lower' if sign > 0 else 'upper'} limit over all incoming states. Give each State bounds that it can really "
        f"reach, or pass bound=, a number that the discounted total of all later stages is never "
        f"{'below' if sign > 0 else 'above'}"
    )


def _least_cost(graph: Graph, t: int, box: Box) -> float:
    stage = graph.approximation.stages[t].relaxation
    priced, least = PricedStage(graph, t, stage.afresh(stage.future.feasibility_only()), box), np.inf
    for nodes in np.split(np.arange(graph.samples(t)), [1]):  # showing that all are unbounded would be slow
        if len(nodes) and least > -np.inf:
            least = min(least, priced.least(graph.nodes[t], nodes, np.zeros((len(nodes), len(box[0])))).min())
    return 0.0 if least == np.inf else float(least)  # training will say why nothing is feasible


def _for_ever(graph: Graph, costs: list[float]) -> list[float]:
    discounts, floors = graph.approximation.problem.discounts, [0.0] * len(costs)
    for scale in (1 / (1 - np.prod(discounts)), 1.0):  # one cycle's total gives stage 0's floor, and that the others
        for t in reversed(graph.order.leading):
            floors[t] = discounts[t] * (costs[graph.order.after(t)] + floors[graph.order.after(t)])
        floors[0] *= float(scale)
    return floors

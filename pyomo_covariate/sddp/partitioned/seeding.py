"""The first cuts by cell, from what training with linear cuts has found."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.core.partition import Partition
from pyomo_covariate.sddp.checks.coverage import spread
from pyomo_covariate.sddp.cyclic.regions import Region, with_forecast_ranges
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.sddp.partitioned.forward import follow
from pyomo_covariate.sddp.partitioned.geometry import Geometry, find_directions
from pyomo_covariate.sddp.partitioned.local_cuts import LocalCuts
from pyomo_covariate.sddp.partitioned.stage_cuts import StageCuts, children_of

_PATHS, _STEPS = 96, 12
_CUTS, _MOST_STATES = 600, 64


def first_cuts(graph: Graph, route: Sequence[int], rng: np.random.Generator) -> dict[int, StageCuts]:
    """Each stage has one cell. Its cuts have slopes, but no intercepts until the first backward pass."""
    approximation, found = graph.approximation, {}
    visits, states = follow(graph, approximation.stages, {}, _PATHS, _STEPS, rng)[0], graph.initial_states(1)
    boxes = with_forecast_ranges(approximation, approximation.boxes) if graph.order.repeats else approximation.boxes
    for t in route:
        stage, domain = approximation.stages[t], boxes[graph.order.after(t)]
        is_integer = stage.program.integer[stage.program.outgoing]
        states = visits[t].states if t in visits else states.clip(*domain)
        if graph.order.repeats:
            region = Region(domain, ~is_integer)
            region.visit(states)
            domain = region.everywhere
        geometry = Geometry.around(states, find_directions(approximation, t), domain, is_integer)
        earlier = stage.cost_to_go.optimality.export()[3]
        trials = np.unique(np.vstack([states, earlier[spread(len(earlier), len(states))].clip(*domain)]), axis=0)
        trials = trials[np.argsort(trials @ geometry.directions[0], kind="stable")]
        count = int(np.clip(_CUTS / (len(route) * len(children_of(graph, t))), 2, _MOST_STATES))
        slopes = _relaxed_slopes(graph, t, trials[spread(len(trials), count)])
        limits = LocalCuts.of_pool(stage.cost_to_go.feasibility, stage.cost_to_go.samples)
        found[t] = StageCuts(graph, t, geometry, Partition.whole(geometry.directions), slopes, limits, states[:0])
    return found


def _relaxed_slopes(graph: Graph, t: int, states: FloatArray) -> LocalCuts:
    """Of each child at each state. In a cycle a flat cut comes first, which is the child's floor."""
    approximation, after, children = graph.approximation, graph.order.after(t), children_of(graph, t)
    samples, trials = np.tile(children, len(states)), states.repeat(len(children), axis=0)
    relaxed = graph.solve_on(approximation.stages[after].relaxation, graph.batch(after, samples, trials, warm=True))
    slopes = approximation.problem.discounts[t] * np.nan_to_num(relaxed.slope)
    cuts = LocalCuts(0 * samples, samples, np.full(len(samples), -np.inf), slopes, trials)
    return cuts._replace(slopes=0 * slopes).only(slice(len(children) * graph.order.repeats)).joined(cuts)

"""One LP over all stages at the mean outcomes. Its states are good first trial states."""

from __future__ import annotations

import highspy
import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.sddp.graph import Graph
from pyomo_covariate.solvers.highs import by_column

# On 150 reservoirs the simplex method takes eight times as long.
_OPTIONS = {"output_flag": False, "solver": "ipm", "run_crossover": "off", "ipm_iteration_limit": 100}


def find_mean_plan(graph: Graph) -> FloatArray | None:
    """What each stage but the last passes on, by its linear part. None if that LP has no optimum."""
    approximation, highs = graph.approximation, highspy.Highs()
    states, numbers, entries, outgoing = len(approximation.initial), [], [], []
    weights = np.array([weight for _, weight in approximation.problem.weights_ahead()])
    first_column, first_row = 0, states * (len(weights) - 1)  # the links between the stages come first
    for t, (stage, data) in enumerate(zip(approximation.stages, _mean_data(graph), strict=True)):
        program = stage.relaxation.eased_program
        lower, upper = program.lower.at(data), program.upper.at(data)
        if t == 0:
            lower[program.incoming] = upper[program.incoming] = approximation.initial
        else:
            links = (t - 1) * states + np.arange(states)
            entries += [(links, first_column + program.incoming, np.ones(states))]
            entries += [(links, outgoing[-1], -np.ones(states))]
        ends = program.row_lower.at(data), program.row_upper.at(data)
        numbers.append((weights[t] * program.cost.at(data), lower, upper, *ends))
        entries.append(
            (first_row + program.matrix_rows, first_column + program.matrix_columns, program.matrix.at(data))
        )
        outgoing.append(first_column + program.outgoing)
        first_column, first_row = first_column + len(lower), first_row + len(ends[0])
    cost, lower, upper, *ends = map(np.concatenate, zip(*numbers, strict=True))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    links = np.zeros(states * (len(weights) - 1))
    for name, value in _OPTIONS.items():
        highs.setOptionValue(name, value)
    highs.passModel(
        first_column,
        first_row,
        len(values),
        int(highspy.MatrixFormat.kColwise),
        int(highspy.ObjSense.kMinimize),
        0.0,
        cost,
        lower,
        upper,
        *(np.append(links, end) for end in ends),
        *by_column(rows, columns, values, first_column),
        np.zeros(first_column, np.int32),
    )
    highs.run()
    graph.effort += 10 * len(values)
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    return np.clip(highs.getSolution().col_value, lower, upper)[np.array(outgoing[:-1])]


def _mean_data(graph: Graph) -> list[FloatArray]:
    chances, means = np.bincount(graph.targets.nodes, graph.targets.shares, graph.samples(0)), []
    for t, nodes in enumerate(graph.nodes):
        means.append((chances[chances > 0, None] * nodes.data[chances > 0]).sum(axis=0))
        if t < len(graph.links):
            links = graph.links[t]
            by_row = np.repeat(np.bincount(links.row_of, chances, len(links.start) - 1), np.diff(links.start))
            chances = np.bincount(links.samples, by_row * links.weights, graph.samples(t + 1))
    return means

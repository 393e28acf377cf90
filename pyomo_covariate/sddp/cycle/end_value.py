"""A repeating policy's cost-to-go, as the end value of a finite model."""

from __future__ import annotations

import numpy as np

from pyomo_covariate.core.compiled_model import EndValue
from pyomo_covariate.errors import ModelError
from pyomo_covariate.sddp.approximation import Approximation

_MOST_NODES, _MOST_STATES = 64, 200


def end_value_of(approximation: Approximation, t: int) -> EndValue:
    """Of the states that stage `t` passes on, averaged over its samples, since another tree has other nodes."""
    if approximation.binarization:
        raise ModelError("end_value was trained with binarize, so it has no slopes in the states; train it without")
    count, transitions = len(approximation.problem.program.initial), approximation.problem.chain.transitions(t)
    optimality, feasibility = approximation.export_cuts(t)
    states = np.unique(optimality.trial_states[:, :count], axis=0)
    picked = [states.argmin(axis=0), states.argmax(axis=0), _spread(len(states), _MOST_STATES)]
    states = states[np.unique(np.concatenate(picked))]
    nodes, rows = _spread(len(transitions.row_of), _MOST_NODES), []
    chain = approximation.problem.chain
    if chain.motions:
        transitions = chain.transitions_at(t, chain.covariates[t])  # type: ignore[attr-defined]
    elif chain.is_constant(t):
        nodes = nodes[:1]
    future, units = approximation.stages[t].future, approximation.units
    for node in nodes:
        own = transitions.only(np.array([node]))
        links = approximation.nodes(t, states[:1], states[:1], own).links
        working = approximation.to_working(states, own.forecasts)
        cuts = np.array([future.cuts_at(links, 0, state)[1] for state in working])
        hidden = (cuts[:, 1 + count :] * working[:, count:]).sum(axis=1)
        rows.append(np.column_stack([cuts[:, 0] + hidden, cuts[:, 1 : 1 + count] / units.states[:count]]))
    floor = np.append(future.floor, np.zeros(count))
    usual = chain.motions[t].usual if chain.motions else np.zeros(0)
    limits = feasibility.intercepts + feasibility.slopes[:, count:] @ usual
    return EndValue(
        units.cost * np.unique(np.vstack([np.mean(rows, axis=0), floor]), axis=0),
        np.unique(np.column_stack([limits, feasibility.slopes[:, :count]]), axis=0),
    )


def _spread(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, most).round().astype(np.int64))

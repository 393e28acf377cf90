"""Errors that say where a model is infeasible or unbounded, and why; or that the user's `bound` is wrong."""

from __future__ import annotations

import numpy as np

from pyomo_covariate.arrays import FloatArray
from pyomo_covariate.chains.forecast import IGNORES, ForecastChain
from pyomo_covariate.errors import CovariateError, InfeasibleError, ModelError, warn
from pyomo_covariate.sddp.approximation import Approximation
from pyomo_covariate.sddp.evaluation import Evaluation
from pyomo_covariate.sddp.graph import Graph, Trial
from pyomo_covariate.solvers.base import INFEASIBLE, Batch, Nodes
from pyomo_covariate.solvers.conflicts import conflict, held_at, is_solved, listed, runaway_columns
from pyomo_covariate.solvers.stage import NumericalError

_LONGEST_ROUTE = 200  # round a cycle


def infeasible_start(graph: Graph, start: int) -> CovariateError:
    """Follow the feasibility cuts that leave a start no decision, down to constraints that conflict."""
    approximation = graph.approximation
    t, node, state = 0, start, approximation.initial
    route: list[str] = []
    nodes = graph.starts
    while not graph.order.is_last(t) and len(route) < max(len(graph.nodes), _LONGEST_ROUTE):
        best = least_violating_state(approximation, t, nodes, node, state)
        if best is None:
            break
        after, children = graph.order.after(t), graph.links[t].children(node)[0].astype(np.int64)
        stage = approximation.stages[after]
        batch = graph.batch(after, children, np.tile(best, (len(children), 1)), warm=False)
        blocked = stage.solve(batch).status == INFEASIBLE
        if not blocked.any():
            break
        lengths = np.nan_to_num(stage.distances(batch.only(blocked)).length, nan=np.inf)
        t, node, state = after, int(children[blocked][lengths.argmax()]), best
        nodes = graph.nodes[t]
        route.append(str(node))
    where, program = (approximation, t, nodes, node, state), approximation.stages[t].program
    if not (route or program.nonlinear) and is_solved(held_at(program.without_cost(), nodes.data[node], state)):
        return NumericalError(
            f"{_task(*where)}: the solver finds no decision, though no constraints can be shown to conflict. Look for "
            "a huge or tiny coefficient in the model, and for an outlier in the data"
        )
    message = f"{_task(*where)}: {conflict_at(*where)}."
    if route:
        origin = f"the start of path {graph.first_path[start]}" if len(graph.targets.nodes) > 1 else "stage 0"
        message += (
            f" The earlier stages cannot avoid this: from {origin}, through "
            f"sample{'s' * (len(route) > 1)} {listed(route)}, they come no nearer to a feasible state."
        )
    message += _blame_forecast(graph, t, state)
    return InfeasibleError(f"{message} Relax one of these, or add a slack variable with a cost")


def _blame_forecast(graph: Graph, t: int, state: FloatArray) -> str:
    """Say so if the stage is feasible for all that really happened, from the same state."""
    approximation, chain = graph.approximation, graph.approximation.problem.chain
    if t == 0 or not isinstance(chain, ForecastChain) or set(chain.roles) == {IGNORES}:
        return ""
    real = chain.real_outcomes[graph.order.before(t)]
    y, program = approximation.problem.y_of(t, real, graph.samples(t)), approximation.stages[t].program.without_cost()
    data = approximation.forecast_states.data_at(t, y, None)
    if all(is_solved(held_at(program, row, state)) for row in data):
        return " That outcome is a past one moved by the forecast, and no real outcome makes this stage infeasible."
    return " That outcome is a past one moved by the forecast."


def conflict_at(approximation: Approximation, t: int, nodes: Nodes, node: int, state: FloatArray) -> str:
    return f"no decision satisfies {conflict(approximation.stages[t].program, nodes.data[node], state)}"


def least_violating_state(
    approximation: Approximation, t: int, nodes: Nodes, node: int, state: FloatArray
) -> FloatArray | None:
    """The outgoing state that breaks the feasibility cuts least, or None if the stage is infeasible without them."""
    stage = approximation.stages[t]
    program = stage.program.without_cost().with_columns(["violation"], 0.0, np.inf, cost=1.0)
    highs = held_at(program, nodes.data[node], state)
    columns = np.append(program.outgoing, len(program.column_names) - 1).astype(np.int32)
    samples, intercepts, slopes, _ = stage.cost_to_go.feasibility.export()
    # A sample that no state can serve would hide the others, and is to blame whatever the state.
    for cut in np.flatnonzero(np.isin(samples, nodes.links.children(node)[0]) & slopes.any(axis=1)):
        highs.addRow(intercepts[cut], np.inf, len(columns), columns, np.append(-slopes[cut], 1.0))
    return np.array(highs.getSolution().col_value)[program.outgoing] if is_solved(highs) else None


def uncuttable_state(graph: Graph, t: int, batch: Batch, task: int) -> InfeasibleError:
    where = graph.approximation, t, batch.nodes, int(batch.node[task]), batch.states[task]
    return InfeasibleError(
        f"{_task(*where)}: no integer decision is feasible, though a fractional one is. SDDP can steer clear of such "
        "a state only if all states are binary. Add a slack variable with a cost, pass binarize=, or use the "
        "extensive form"
    )


def unbounded_stage(approximation: Approximation, t: int, batch: Batch, task: int, outgoing: FloatArray) -> ModelError:
    node, state = int(batch.node[task]), batch.states[task]
    names = runaway_columns(approximation.stages[t].program, batch.nodes.data[node], state, outgoing)
    return NumericalError(
        f"{_task(approximation, t, batch.nodes, node, state, numbered=batch.warm)}: the model is unbounded: the "
        f"objective improves without end along {names}. Add a bound, or check the signs in the objective"
    )


def _task(
    approximation: Approximation, t: int, nodes: Nodes, node: int, state: FloatArray, numbered: bool = True
) -> str:
    incoming = approximation.to_user(state[None])[0]
    y = nodes.y[node]
    if t and numbered and approximation.forecast_states.entries:
        y = approximation.forecast_states.y_at(t, np.array([node]), approximation.forecasts_in(state[None]))[0]
    return approximation.problem.describe(t, y, incoming, node if t and numbered else None)


def question_given_bound(graph: Graph, measured: Evaluation, tolerance: float) -> bool:
    """For a gap that has closed. Raise if it refutes the user's bound, and tell whether a warning was given."""
    given = graph.approximation.formulation.bound
    if measured.gap < -10 * tolerance:
        raise refuted_given_bound(given)
    # A wrong bound takes away the reason to go past it, so its only trace may be that the policy ends up on it.
    for t, nodes, states in measured.trials:
        stage = graph.approximation.stages[t]
        cost_to_go = stage.cost_to_go
        reached = cost_to_go.bound + 1e-7 * (1 + abs(cost_to_go.bound))
        if (
            cost_to_go.bound > cost_to_go.optimality.cuts.floor
            and (graph.costs_to_go(Trial(t, nodes, states)) <= reached).any()
        ):
            warn(
                f"{stage.program.label}: the cost-to-go reaches bound={given!r}, so the result is wrong if it could "
                "go further. Leave bound out; none is needed"
            )
            return True
    return False


def refuted_given_bound(given: float | None, remedy: str = "Leave bound out; none is needed") -> ModelError:
    return ModelError(
        f"bound={given!r} does not bound the cost-to-go of every stage: the policy does better than it allows. {remedy}"
    )

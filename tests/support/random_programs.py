"""Small random stages as arrays, and their optimum by SciPy's HiGHS with every cut written out."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array

from pyomo_covariate.core.compiled_model import Coefficients, StageProgram
from pyomo_covariate.core.markov_chain import Transitions
from pyomo_covariate.cuts.cost_to_go import CostToGo as Future
from pyomo_covariate.cuts.transitions import PackedTransitions as Links
from pyomo_covariate.solvers.base import INFEASIBLE, OPTIMAL, UNBOUNDED, Nodes

FORMULAS = 4


def _partly_uncertain(rng, base, share):
    where = np.flatnonzero(np.isfinite(base) & (rng.random(len(base)) < share))
    fixed = base.astype(float)
    fixed[where] = 0
    return Coefficients(fixed, where, rng.integers(FORMULAS, size=len(where)), base[where].astype(float))


def random_program(rng, integers=0, size=6):
    """Small whole numbers make ties, so most of these are degenerate."""
    states, rows = rng.integers(1, 4), rng.integers(1, size)
    count = 2 * states + integers + rng.integers(1, 2 * size)
    matrix = rng.integers(-3, 4, (rows, count)) * (rng.random((rows, count)) < 0.5)
    for column in range(2 * states + 1, count):
        if rng.random() < 0.4:
            matrix[:, column] = matrix[:, column - 1] * rng.choice([1, -1, 2])
    lower = rng.choice([-np.inf, -2, 0, 0, 0, 1], count)
    upper = rng.choice([np.inf, 1, 3, 5, 8], count)
    integer = np.zeros(count, bool)
    integer[states : states + integers] = True
    lower[integer], upper[integer] = 0, rng.integers(1, 3, integers)
    lower[:states], upper[:states] = -np.inf, np.inf
    activity = matrix @ np.clip(rng.integers(0, 3, count), lower, upper)
    at_row, at_column = np.nonzero(matrix)
    nothing = np.zeros(0, np.int64)
    return StageProgram(
        label="stage 1",
        column_names=tuple(f"z[{j}]" for j in range(count)),
        row_names=tuple(f"c[{i}]" for i in range(rows)),
        incoming=np.arange(states),
        outgoing=np.arange(states, 2 * states),
        integer=integer,
        is_decision=np.zeros(count, bool),
        cost=_partly_uncertain(rng, rng.integers(-2, 5, count), 0.15),
        offset=_partly_uncertain(rng, np.array([3.0]), 0.5),
        lower=_partly_uncertain(rng, lower, 0.1 * ~integer),
        upper=_partly_uncertain(rng, upper, 0.1 * ~integer),
        row_lower=_partly_uncertain(rng, activity - rng.choice([0, 0, 2, np.inf], rows), 0.1),
        row_upper=_partly_uncertain(rng, activity + rng.choice([0, 0, 2, np.inf], rows), 0.1),
        matrix=_partly_uncertain(rng, matrix[at_row, at_column], 0.05),
        matrix_rows=at_row,
        matrix_columns=at_column,
        quadratic=Coefficients(np.zeros(0)),
        quadratic_first=nothing,
        quadratic_second=nothing,
        uncertain={"y": FORMULAS},
        default=np.ones(FORMULAS),
        evaluate=np.array,
        fingerprint="",
    )


def random_future(rng, states, samples=4):
    cost_to_go = Future.empty(samples, states, rng.choice([-np.inf, -5.0]), limit=64)
    owners = np.repeat(np.arange(samples), 12)
    points = rng.integers(-4, 5, (len(owners), states)).astype(float)
    offsets = points - rng.integers(-2, 3, (samples, states))[owners]
    cost_to_go.optimality.add(owners, points, (offsets**2).sum(axis=1) / 2, offsets)
    if rng.random() < 0.4:
        slopes = rng.choice([-1.0, 0.5, 1.0], (2, states))
        cost_to_go.feasibility.add(rng.integers(samples, size=2), 3 * slopes, np.ones(2), slopes)
    return cost_to_go


def random_nodes(rng, count=3, samples=4):
    weights = rng.random((count, samples)) * (rng.random((count, samples)) < 0.7)
    weights[:, 0] += 0.1
    data = rng.choice([0.5, 1.0, 1.0, 1.25], (count, FORMULAS))
    return Nodes(data, data, Links.of(Transitions(csr_array(weights / weights.sum(1)[:, None]), np.arange(count))))


def reference(program, cost_to_go, nodes, node, state):
    """The status and the optimal value, with one cost-to-go variable per child."""
    data, count = nodes.data[node], len(program.column_names)
    children, weights = nodes.links.children(node)
    matrix = np.zeros((len(program.row_names), count + len(children)))
    matrix[program.matrix_rows, program.matrix_columns] = program.matrix.at(data)
    rows, low, high = list(matrix), list(program.row_lower.at(data)), list(program.row_upper.at(data))
    for pool, coefficient in ((cost_to_go.optimality, 1), (cost_to_go.feasibility, 0)):
        for sample, intercept, slope, _ in zip(*pool.export(), strict=True):
            if sample in children:
                row = np.zeros(count + len(children))
                row[program.outgoing], row[count + list(children).index(sample)] = -slope, coefficient
                rows.append(row)
                low.append(intercept)
                high.append(np.inf)
    lower = np.append(program.lower.at(data), np.full(len(children), cost_to_go.floor))
    upper = np.append(program.upper.at(data), np.full(len(children), np.inf))
    lower[program.incoming] = upper[program.incoming] = state
    if (lower > upper).any() or (np.array(low) > high).any():
        return INFEASIBLE, np.nan
    cost = np.append(program.cost.at(data), weights)
    problem = {
        "constraints": LinearConstraint(np.array(rows), low, high),
        "bounds": Bounds(lower, upper),
        "integrality": np.append(program.integer, np.zeros(len(children))),
        "options": {"presolve": False, "mip_rel_gap": 0},
    }
    result = milp(cost, **problem)
    if result.status == 0 and program.integer.any():  # the HiGHS within SciPy 1.13 can miss a better solution
        again = milp(cost, **problem | {"options": {"presolve": True, "mip_rel_gap": 0}})
        result = again if again.status == 0 and again.fun < result.fun - 1e-4 else result
    if result.status == 0:
        return OPTIMAL, result.fun + program.offset.at(data)[0]
    return (UNBOUNDED if milp(0 * cost, **problem).status == 0 else INFEASIBLE), np.nan

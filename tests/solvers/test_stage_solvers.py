from collections import Counter

import numpy as np
import pytest

from pyomo_covariate.core.workers import Workers
from pyomo_covariate.solvers.base import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED, Batch
from pyomo_covariate.solvers.dense.solver import DenseSolver
from pyomo_covariate.solvers.selection import SolverChoice
from tests.support.random_programs import random_future, random_nodes, random_program, reference


def random_case(seed, **shape):
    rng = np.random.default_rng(seed)
    program = random_program(rng, **shape)
    states = rng.integers(0, 5, (6, len(program.incoming))) / 2
    batch = Batch(random_nodes(rng), rng.integers(3, size=6), states, Workers(), warm=seed % 2 == 0, with_columns=True)
    return program, random_future(rng, len(program.outgoing)), batch


def compare_with_reference(program, cost_to_go, batch, solutions):
    """Check every answer that is given, and count the pairs of true and given status."""
    expected = [
        reference(program, cost_to_go, batch.nodes, *task) for task in zip(batch.node, batch.states, strict=True)
    ]
    for task, (status, value) in enumerate(expected):
        assert solutions.status[task] in (status, FAILED)
        if solutions.status[task] != OPTIMAL:
            continue
        data, columns = batch.nodes.data[batch.node[task]], solutions.columns[task]
        activity = np.bincount(
            program.matrix_rows, program.matrix.at(data) * columns[program.matrix_columns], len(program.row_names)
        )
        assert solutions.value[task] == pytest.approx(value, abs=2e-6)
        assert solutions.cost[task] + solutions.cost_to_go[task] == pytest.approx(value, abs=2e-6)
        assert program.cost.at(data) @ columns + program.offset.at(data)[0] == pytest.approx(
            solutions.cost[task], abs=1e-6
        )
        assert (activity >= program.row_lower.at(data) - 1e-6).all()
        assert (activity <= program.row_upper.at(data) + 1e-6).all()
        assert (columns >= program.lower.at(data) - 1e-9).all()
        assert (columns <= program.upper.at(data) + 1e-9).all()
        for other, (other_status, other_value) in enumerate(expected):
            if batch.node[other] == batch.node[task] and other_status == OPTIMAL and not program.integer.any():
                assert value + solutions.slope[task] @ (batch.states[other] - batch.states[task]) <= other_value + 1e-6
    return Counter((status, int(given)) for (status, _), given in zip(expected, solutions.status, strict=True))


@pytest.mark.parametrize(("size", "seeds"), [(6, 250), (20, 40)])
@pytest.mark.slow
def test_the_kernel_equals_highs_and_seldom_gives_up(size, seeds):
    seen = Counter()
    for seed in range(seeds):
        program, cost_to_go, batch = random_case(seed, size=size)
        seen += compare_with_reference(program, cost_to_go, batch, DenseSolver(program, cost_to_go, 10**6).solve(batch))
    assert seen[OPTIMAL, OPTIMAL] > 20 * seen[OPTIMAL, FAILED]
    assert seen[INFEASIBLE, INFEASIBLE] > 0.3 * seen[INFEASIBLE, FAILED] > 0
    assert seen[UNBOUNDED, FAILED] > 0


@pytest.mark.parametrize("integers", [0, 3])
@pytest.mark.parametrize("use_kernel", [True, False])
@pytest.mark.slow
def test_every_task_gets_the_right_verdict(use_kernel, integers):
    seen = Counter()
    for seed in range(50):
        program, cost_to_go, batch = random_case(1000 + seed, integers=integers)
        solver = SolverChoice(use_kernel, warm_bytes=10**7).make(program, cost_to_go)
        seen += compare_with_reference(program, cost_to_go, batch, solver.solve(batch))
    assert set(seen) == {(status, status) for status in (OPTIMAL, INFEASIBLE, UNBOUNDED)}


def test_a_damaged_warm_tableau_never_gives_a_wrong_answer():
    seen = Counter()
    for seed in range(0, 120, 2):
        program, cost_to_go, batch = random_case(seed)
        solver = DenseSolver(program, cost_to_go, 10**6)
        solver.solve(batch)
        shape = solver.form.shape
        body_and_prices = solver._warm[0][:, : shape.width * (shape.height + 1)]
        body_and_prices += np.random.default_rng(seed).normal(0, 0.1, body_and_prices.shape)
        seen += compare_with_reference(program, cost_to_go, batch, solver.solve(batch))
    assert seen[OPTIMAL, OPTIMAL] > 50

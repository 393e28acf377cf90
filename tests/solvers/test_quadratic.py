from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import nnls

from pyomo_covariate.core.compiled_model import Coefficients
from pyomo_covariate.solvers.base import FAILED, OPTIMAL
from pyomo_covariate.solvers.quadratic import QuadraticEngine, TangentEngine
from tests.support.random_programs import random_program


def least_squares(rng):
    """`|matrix @ z - target|**2` with `z >= 0` beside the incoming state. Few rows make it only semidefinite."""
    program = random_program(rng)
    count, none, nothing = len(program.column_names), Coefficients(np.zeros(0)), np.zeros(0, np.int64)
    rows = rng.integers(1, count + 2)
    matrix, target = rng.normal(size=(rows, count)), 3 * rng.normal(size=rows)
    first, second = np.tril_indices(count)
    lower = np.where(np.arange(count) < len(program.incoming), -np.inf, 0.0)
    program = replace(
        program,
        row_names=(),
        row_lower=none,
        row_upper=none,
        matrix=none,
        matrix_rows=nothing,
        matrix_columns=nothing,
        lower=Coefficients(lower),
        upper=Coefficients(np.full(count, np.inf)),
        cost=Coefficients(-2 * target @ matrix),
        offset=Coefficients(np.array([target @ target])),
        quadratic=Coefficients((matrix.T @ matrix)[first, second] * np.where(first == second, 1, 2)),
        quadratic_first=first,
        quadratic_second=second,
    )
    return program.with_row("slack", {count - 1: 1.0}, -1.0, np.inf), matrix, target


@pytest.mark.parametrize(("make_engine", "least_solved"), [(QuadraticEngine, 15), (TangentEngine, 30)])
def test_an_answer_is_right_or_is_not_given(make_engine, least_solved):
    solved = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        program, matrix, target = least_squares(rng)
        states = len(program.incoming)
        state = rng.normal(size=states)
        engine = make_engine(program)
        engine.load(np.ones(4), np.ones(4))
        engine.set_state(state)
        engine.bound_cost_to_go(0.0)
        run = engine.run()
        assert run.status in (OPTIMAL, FAILED)
        if run.status == OPTIMAL:
            solved += 1
            values, distance = nnls(matrix[:, states:], target - matrix[:, :states] @ state)
            assert run.bound == pytest.approx(distance**2, abs=1e-6)
            assert run.objective == pytest.approx(distance**2, abs=1e-6)
            slope = 2 * (matrix @ np.append(state, values) - target) @ matrix[:, :states]
            assert run.slope == pytest.approx(slope, abs=5e-3)
    assert solved >= least_solved

from collections import Counter
from dataclasses import replace

import numpy as np

from pyomo_covariate.solvers.base import INFEASIBLE, OPTIMAL, UNBOUNDED, Solutions
from pyomo_covariate.solvers.enumeration import EnumeratingSolver
from pyomo_covariate.solvers.selection import SolverChoice
from tests.solvers.test_stage_solvers import compare_with_reference, random_case


def test_ruling_choices_out_changes_no_answer_and_no_tie():
    seen = Counter()
    for seed in range(20):
        program, cost_to_go, batch = random_case(2000 + seed, integers=4, size=4)
        batch = replace(batch, warm=False)
        solver = EnumeratingSolver(program, lambda fixed, cost_to_go=cost_to_go: SolverChoice().make(fixed, cost_to_go))
        alone = [solver.solve(batch.only(np.array([task]))) for task in range(6)]  # all choices in one call
        if any(solutions.status[0] == UNBOUNDED for solutions in alone):
            continue
        together = solver.solve(batch.only(np.tile(np.arange(6), 50)))
        seen += compare_with_reference(program, cost_to_go, batch, Solutions(*(array[:6] for array in together.arrays)))
        np.testing.assert_array_equal(together.columns[:6], [solutions.columns[0] for solutions in alone])
    assert set(seen) == {(OPTIMAL, OPTIMAL), (INFEASIBLE, INFEASIBLE)}

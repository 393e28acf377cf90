import numpy as np
import pytest
from scipy.sparse import csr_matrix

import pyomo_covariate as pc
from pyomo_covariate.tree import chain_of
from tests.weights.families import node_rows

OUTCOMES = [{"need": [1, 2, 2]}, {"need": [3, 4]}, {"need": [5, 6]}]
TRANSITIONS = [[[0.5, 0.25, 0.25]], csr_matrix([[1, 0], [0.2, 0.8], [0.6, 0.4]]), [[0.5, 0.5]] * 2]
TREE = pc.CovariateScenarioTree.from_transitions(OUTCOMES, TRANSITIONS)
CHAIN = chain_of(TREE)


def test_x_is_the_index_of_the_outcome_and_is_needed_only_where_rows_differ():
    assert [TREE.weights(0).tolist(), TREE.weights(1, 2).tolist()] == [[0.5, 0.25, 0.25], [0.6, 0.4]]
    assert TREE.weights(2).tolist() == [0.5, 0.5]
    assert [CHAIN.is_constant(t) for t in range(3)] == [True, False, True]
    assert len(TREE.expand()) == 1 + 3 + 5 + 10


def test_y_tells_the_node():
    assert CHAIN.read_covariates(1, None, {"need": np.array([[1.0]])}).tolist() == [[0]]
    paths = {"need": [[1, 3, 5], [2, 4, 6]]}
    nodes, _, _ = CHAIN.read_paths([[0, 0, 0], [0, 2, 1]], paths)
    assert node_rows(CHAIN.transitions_at(1, nodes[1])).tolist() == [[1, 0], [0.6, 0.4]]
    with pytest.raises(pc.DataError, match=r"stage 1: y = \[2.0\] in path 1 matches the outcomes \[1, 2\]"):
        CHAIN.read_paths(None, paths)


@pytest.mark.parametrize(
    ("x", "y"), [(None, None), (None, {"need": np.array([[1.5]])}), (3, None), (-1, None), (0.5, None), ([0, 1], None)]
)
def test_an_unknown_node_is_never_guessed(x, y):
    with pytest.raises(pc.DataError, match=r"stage 1: .*the index of the current outcome"):
        CHAIN.read_covariates(1, x, y)


@pytest.mark.parametrize(
    ("outcomes", "transitions", "message"),
    [
        ([{"need": [1, 2]}], [[[0.5, 0.4]]], r"stage 1: row 0 of transitions\[0\] sums to 0.9"),
        ([{"need": [1, 2]}], [[[1.5, -0.5]]], "not negative"),
        ([{"need": [1, 2]}], [np.eye(2)], "needs 1 rows"),
        ([{"need": [1, 2, 3]}], [[[0.5, 0.5]]], "'need' has 3 outcomes"),
        ([{"need": [1, np.nan]}], [[[0.5, 0.5]]], "NaN in outcome 1"),
        ([[1, 2]], [[[0.5, 0.5]]], "must be a dict"),
        ({"need": [1, 2]}, [[[0.5, 0.5]]], "must be a list"),
        (OUTCOMES, TRANSITIONS[:2], "3 outcomes and 2 transitions"),
    ],
)
def test_bad_chains(outcomes, transitions, message):
    with pytest.raises(pc.DataError, match=message):
        pc.CovariateScenarioTree.from_transitions(outcomes, transitions)

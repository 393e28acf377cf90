import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_matrix

import pyomo_covariate as pc
from pyomo_covariate.tree import chain_of
from tests.chains.reading import read_paths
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
    nodes, _, _ = read_paths(CHAIN, [[0, 0, 0], [0, 2, 1]], paths)
    assert node_rows(CHAIN.transitions_at(1, nodes[1])).tolist() == [[1, 0], [0.6, 0.4]]
    with pytest.raises(pc.DataError, match=r"stage 1: y = \[2.0\] in path 1 matches the outcomes \[1, 2\]"):
        read_paths(CHAIN, None, paths)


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


LEVELS = pd.Series({"low": 1.0, "usual": 2.0, "high": 3.0})
MOVES = pd.DataFrame([[0.7, 0.2, 0.1], [0.3, 0.3, 0.4], [0.0, 0.1, 0.9]], index=LEVELS.index, columns=LEVELS.index)


def rows_of(tree, t):
    return np.array([tree.weights(t, x) for x in range(3)])


@pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
@pytest.mark.parametrize("seed", range(6))
def test_states_are_matched_by_their_labels(seed):
    rng, known = np.random.default_rng(seed), pc.CovariateScenarioTree.from_transitions
    first, rows, columns, prices = (rng.permutation(3) for _ in range(4))
    outcomes, moves = {"need": LEVELS, "price": 10 * LEVELS.iloc[prices]}, MOVES.iloc[rows, columns]
    line = known([outcomes] * 2, [MOVES.loc["low"].iloc[first], moves])
    assert line.weights(0) == pytest.approx([0.7, 0.2, 0.1])
    assert line.outcomes(1, 0)["price"].tolist() == [10, 20, 30]
    assert rows_of(line, 1) == pytest.approx(MOVES.to_numpy())
    for matrix in (moves, [MOVES.loc[name].iloc[columns] for name in LEVELS.index]):
        assert rows_of(known([{"need": LEVELS}], [matrix], repeat=True), 0) == pytest.approx(MOVES.to_numpy())


def test_numbers_as_labels_match_their_text_in_a_header():
    moves = MOVES.set_axis([10, 20, 30]).set_axis(["10", "20", "30"], axis=1).iloc[:, ::-1]
    tree = pc.CovariateScenarioTree.from_transitions([{"need": LEVELS.set_axis([10, 20, 30])}], [moves], repeat=True)
    assert rows_of(tree, 0) == pytest.approx(MOVES.to_numpy())


def test_noise_is_matched_with_its_probabilities_by_label():
    noise = {"error": LEVELS}, MOVES.loc["low"].iloc[::-1]
    tree = pc.CovariateScenarioTree.from_transitions([{}], [[[1]]], noise=[noise])
    assert tree.weights(0) @ tree.outcomes(0)["error"] == pytest.approx(0.7 * 1 + 0.2 * 2 + 0.1 * 3)


@pytest.mark.parametrize(
    ("values", "moves", "message"),
    [
        ([1, 2, 3], MOVES.sort_index(axis=1), "same labels in two orders"),
        (LEVELS, MOVES.set_axis(["usual", "low", "hihg"], axis=1), "paired by position"),
        ([1, 2, 3], MOVES.set_axis([3, 2, 1]).set_axis([3, 2, 1], axis=1), "paired by position"),
    ],
)
def test_labels_that_leave_the_order_in_doubt_are_warned_of(values, moves, message):
    with pytest.warns(pc.CovariateWarning, match=message):
        pc.CovariateScenarioTree.from_transitions([{"need": values}], [moves], repeat=True)

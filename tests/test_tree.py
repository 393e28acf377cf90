import networkx as nx
import numpy as np
import pandas as pd
import pytest

import pyomo_covariate as pc
from pyomo_covariate.chains.expansion import count_nodes
from pyomo_covariate.tree import chain_of
from tests.weights.families import InverseDistance, dense, linear_paths


def fit(weights, X, Y, **options):
    return pc.CovariateScenarioTree(weights, **options).fit(X, Y)


def test_each_stage_has_its_own_clone():
    (X, Y), given = linear_paths(), [pc.KNNWeights(2), pc.CARTWeights(4)]
    tree = fit(given, X, Y)
    assert not hasattr(given[0], "k_")
    for t in range(2):
        np.testing.assert_array_equal(
            tree.weights(t, X[3, t]), dense(given[t].fit(X[:, t], Y["demand"][:, t]), X[3, t])[0]
        )


def test_the_tree_keeps_copies_and_a_refit_leaves_the_old_chain():
    X, Y = linear_paths()
    tree = fit(pc.KNNWeights(), X, Y)
    chain, before, first = chain_of(tree), tree.weights(1, [0, 0, 0]), Y["demand"][0, 0]
    X[:], Y["demand"][:] = 0, 0
    np.testing.assert_array_equal(tree.weights(1, [0, 0, 0]), before)
    tree.fit(X, Y)
    assert chain.outcomes[0]["demand"][0, 0] == first and not chain.is_constant(1)


def test_expand_multiplies_the_weights_along_each_branch():
    X, Y = linear_paths(12, horizon=3)
    tree = fit(pc.CARTWeights(3), X, Y)
    graph, chain = tree.expand([0, 0, 0]), chain_of(tree)
    assert nx.is_arborescence(graph) and graph.nodes[0] == {"stage": 0, "sample": None, "probability": 1}
    assert len(graph) == count_nodes(chain, chain.transitions_at(0, np.zeros((1, 3))))
    for parent, child, weight in graph.edges(data="weight"):
        above, below = graph.nodes[parent], graph.nodes[child]
        x = X[above["sample"], above["stage"]] if parent else [0, 0, 0]
        assert weight == tree.weights(above["stage"], x)[below["sample"]] > 0
        assert below["probability"] == pytest.approx(above["probability"] * weight)
    assert sum(node["probability"] for node in graph.nodes.values() if node["stage"] == 3) == pytest.approx(1)


def test_expand_counts_first():
    tree = fit(pc.KNNWeights(3), *linear_paths())
    assert len(tree.expand([0, 0, 0], max_nodes=13)) == 13
    with pytest.raises(pc.DataError, match=r"13 nodes.*max_nodes=12.*SDDP"):
        tree.expand([0, 0, 0], max_nodes=12)
    with pytest.raises(pc.DataError, match=r"about 1\.1e400 nodes"):
        fit(pc.SAAWeights(), None, {"demand": np.ones((10, 400))}).expand()


def test_summary_tells_a_useful_stage_from_a_useless_one():
    X, Y = linear_paths(200, horizon=3)
    Y["demand"][:, 1] = np.random.default_rng(1).standard_normal(200)
    table = fit([pc.KNNWeights(), pc.KNNWeights(5), pc.SAAWeights()], X, Y).summary()
    assert list(table.weights) == ["KNNWeights(k=9)", "KNNWeights(k=5)", "SAAWeights"]
    np.testing.assert_allclose(table[["neighbors", "effective_samples"]].T, [[9, 5, 200]] * 2)
    assert table.gain[0] > 0.4 > 3 * table.gain_error[0] and table.gain[1] < 0 and table.gain[2] == 0


def test_summary_of_a_users_class_of_a_large_k_and_of_a_known_chain():
    table = fit([InverseDistance(), pc.KNNWeights(29)], *linear_paths()).summary()
    assert table.gain[0] > 0 and np.isnan(table.gain[1])
    known = pc.CovariateScenarioTree.from_transitions([{"demand": [1, 2]}], [[[0.25, 0.75]]]).summary()
    assert known.effective_samples[0] == pytest.approx(1.6) and np.isnan(known.gain[0])


def test_covariates_by_name():
    X, Y = linear_paths()
    tree = fit(pc.KNNWeights(), [pd.DataFrame(X[:, t], columns=list("abc")) for t in range(2)], Y)
    named = {"c": 3, "a": 1, "b": 2}
    for x in (named, pd.Series(named), pd.DataFrame([named]), pd.Series([1, 2, 3])):
        np.testing.assert_array_equal(tree.weights(1, x), tree.weights(1, [1, 2, 3]))
    with pytest.raises(pc.DataError, match="stage 1: covariate 'b' is missing"):
        tree.weights(1, {"a": 1, "c": 3})


@pytest.mark.parametrize(
    ("t", "x", "message"),
    [
        (2, [0, 0, 0], "no weights leave stage 2"),
        (-1, [0, 0, 0], "the stage t must be"),
        (1, None, "stage 1: the weights depend on the covariates"),
        (1, [0, 0], r"stage 1: x has shape \(2,\), but this stage has 3"),
        (0, [0, np.inf, 0], "NaN or infinity"),
        (0, {"a": 1}, "no column names"),
        (0, "today", "real numbers"),
    ],
)
def test_bad_covariates(t, x, message):
    with pytest.raises(pc.DataError, match=message):
        fit(pc.KNNWeights(), *linear_paths()).weights(t, x)


def test_only_a_fitted_tree_has_a_chain():
    with pytest.raises(pc.DataError, match="must be a fitted CovariateScenarioTree"):
        chain_of(pc.KNNWeights())
    with pytest.raises(pc.DataError, match="not fitted"):
        chain_of(pc.CovariateScenarioTree(pc.KNNWeights()))


def test_repr_says_what_the_tree_holds():
    assert "KNNWeights(k=3), stages 0 to 2, 30 paths of demand" in repr(fit(pc.KNNWeights(3), *linear_paths()))

import io
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import pyomo_covariate as pc
from tests.studies.shop import candidates, paths, shop, train

X, Y = paths()
TREE = pc.CovariateScenarioTree(pc.KNNWeights(k=3)).fit(X, Y)
KNOWN = pc.CovariateScenarioTree.from_transitions([{"demand": [10, 30]}] * 2, [[[0.75, 0.25]], [[1, 0], [0.5, 0.5]]])
AWKWARD = [r"$5 \nonsense $6", "_hidden", "100% a_b^c"]


@pytest.fixture(scope="module")
def policy():
    return train(shop(), TREE)


@pytest.fixture
def ax():
    """Whatever a test draws must also render."""
    figure = Figure(dpi=30)
    yield figure.subplots()
    figure.savefig(io.BytesIO())


def test_convergence_draws_the_history(policy, ax):
    assert pc.plot_convergence(policy, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), policy.history[["iteration", "bound"]])


def test_the_fan_holds_the_quantiles(policy, ax):
    pc.plot_fan(policy.simulate(X, Y), "demand", ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [0, *np.median(Y["demand"], axis=0)])
    outline = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(outline[outline[:, 0] == 1, 1]), np.quantile(Y["demand"][:, 0], [0.05, 0.95]))


@pytest.mark.parametrize("sign", [1, -1])
def test_cost_to_go_is_the_newsvendors(ax, sign):
    pc.plot_cost_to_go(train(shop(sign=sign), KNOWN), 1, "stock", x=1, limits=(10, 30), ax=ax)
    stock, drawn = ax.lines[0].get_data()
    np.testing.assert_allclose(drawn, sign * (0.5 * 0.5 * (stock - 10) + 0.5 * 3 * (30 - stock)), atol=1e-7)


def test_the_tree_shows_as_many_stages_as_fit(ax):
    for tree, x0, most, nodes in [
        (TREE, [0.0], 13, 13),
        (TREE, [0.0], 12, 4),
        (TREE, [0.0], 1, 4),
        (KNOWN, None, 9, 6),
    ]:
        ax.clear()
        branches, dots = pc.plot_tree(tree, x0, max_nodes=most, ax=ax).collections
        assert len(np.unique(dots.get_offsets(), axis=0)) == len(branches.get_segments()) + 1 == nodes


def test_path_weights_bring_out_the_nearest_paths(ax):
    others, heavy, _ = pc.plot_path_weights(TREE, 1, [0.5], ax=ax).collections
    nearest = np.sort(np.argsort(np.abs(X[:, 1, 0] - 0.5))[:3])
    np.testing.assert_array_equal([line[:, 1] for line in heavy.get_segments()], Y["demand"][nearest])
    assert len(others.get_segments()) == 21


def test_comparison_draws_a_table_and_simulations(policy, ax):
    table = pc.cross_validate(shop(), X, Y, candidates(), cv=2)
    pc.plot_comparison(table, ax=ax)
    assert [*ax.lines[1].get_xdata(), *ax.lines[0].get_xdata()] == table.iloc[0].tolist()[:3]
    assert ax.texts[1].get_text().startswith(f"{table['saving'].iloc[0]:+.1%}")
    ax.clear()
    fine = policy.simulate(X, Y)
    stuck = train(shop(rush_limit=0), TREE).simulate(X, {"demand": Y["demand"] + 0.5}, on_infeasible="record")
    pc.plot_comparison({"fine": fine, "stuck": stuck}, ax=ax)
    assert tuple(ax.lines[0].get_xdata()) == fine.interval()
    assert [text.get_text() for text in ax.texts] == ["infeasible on some paths"]
    assert "infeasible" in pc.plot_fan(stuck, "cost", ax=ax).get_title("left")


def test_labels_stay_text(policy, ax):
    pc.plot_comparison(dict.fromkeys(AWKWARD, policy.simulate(X, Y)), ax=ax)
    assert [text.get_text() for text in ax.get_yticklabels()] == AWKWARD
    ax.figure.savefig(io.BytesIO())
    ax.clear()
    for label in AWKWARD:
        pc.plot_cost_to_go(policy, 0, "stock", [0.0], label=label, ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == AWKWARD
    ax.figure.savefig(io.BytesIO())
    pc.plot_path_weights(pc.CovariateScenarioTree(pc.SAAWeights()).fit(None, {AWKWARD[0]: Y["demand"]}), 0, ax=ax)
    assert ax.get_ylabel() == AWKWARD[0]


def test_mistakes_are_named_and_open_no_figure(policy):
    basestock = pyo.TransformationFactory("covariate.basestock").apply_to(
        shop(), tree=KNOWN, order=lambda b: b.order, level=lambda b: b.stock.outgoing
    )
    opened = pyplot.get_fignums()
    for message, draw in {
        "give the Policy": lambda: pc.plot_convergence(TREE),
        "no bounds to draw": lambda: pc.plot_convergence(basestock),
        "heuristic": lambda: pc.plot_cost_to_go(basestock, 0, "stock"),
        "no 'left'.*Decision": lambda: pc.plot_fan(policy.sample(3), "left"),
        r"the states are \['stock'\]": lambda: pc.plot_cost_to_go(policy, 0, "Stock", [0.0]),
        "is the last": lambda: pc.plot_cost_to_go(policy, 2, "stock"),
        "state has 'stok'": lambda: pc.plot_cost_to_go(policy, 0, "stock", [0.0], state={"stok": 1}),
        "lesser first": lambda: pc.plot_cost_to_go(policy, 0, "stock", [0.0], limits=(2, 1)),
        "depend on the covariates": lambda: pc.plot_tree(TREE),
        "no past paths": lambda: pc.plot_path_weights(KNOWN, 0),
        "from 0 to 0": lambda: pc.plot_path_weights(TREE, 0, [0.0], entry=1),
        "dict from label to simulation": lambda: pc.plot_comparison({"a": policy}),
        "one matplotlib Axes": lambda: pc.plot_convergence(policy, ax=Figure()),
    }.items():
        with pytest.raises(pc.CovariateError, match=message):
            draw()
    assert pyplot.get_fignums() == opened


def test_a_new_figure_or_advice_to_install(policy, monkeypatch):
    figure = pc.plot_convergence(policy).figure
    assert pyplot.fignum_exists(figure.number)
    pyplot.close(figure)
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match=r"pip install matplotlib"):
        pc.plot_convergence(policy)

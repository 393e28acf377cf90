import io
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import pyomo_covariate as pc
from tests.studies.shop import candidates, days, paths, shop
from tests.support.training import train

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
    assert [text.get_text() for text in ax.get_legend().get_texts()][:3] == AWKWARD
    ax.figure.savefig(io.BytesIO())
    pc.plot_path_weights(pc.CovariateScenarioTree(pc.SAAWeights()).fit(None, {AWKWARD[0]: Y["demand"]}), 0, ax=ax)
    assert ax.get_ylabel() == AWKWARD[0]


def test_cost_to_go_is_dotted_where_training_never_went(ax):
    """Stock beyond 60 is never ordered, so no cut knows that what is left of it must be held for days."""
    tree = pc.CovariateScenarioTree.from_transitions([{"demand": [10, 30]}] * 4, [[[0.5, 0.5]]] * 4)
    model = shop(4)
    pc.plot_cost_to_go(train(model, tree), 0, "stock", limits=(0, 400), ax=ax)
    (stock, dotted), (_, solid) = (line.get_data() for line in ax.lines)
    assert np.isnan(solid[stock > 100]).all()
    assert "only a bound" in ax.get_legend().get_texts()[0].get_text()
    model.stage[0].order.fix(30)
    assert solid[stock == 30] == pytest.approx(train(model, tree).bound - 30, rel=1e-3)
    truth = 0.5 * sum(400 - 20 * days for days in (1, 2, 3, 4))
    assert dotted[-1] < truth / 2


def test_cost_to_go_with_a_forecast_bits_or_an_end_value(ax):
    follows = pc.CovariateScenarioTree(pc.KNNWeights(k=3), forecast=True).fit(X, Y)
    endless = train(shop(0), pc.CovariateScenarioTree(pc.SAAWeights()).fit_series(*days(30)), discount=0.7)
    bounded = shop()
    for stage in bounded.stage.values():
        stage.stock.outgoing.setub(31)
    for policy, t, x in [
        (train(shop(), follows), 1, [0.0]),
        (train(bounded, KNOWN, binarize={"stock": 5}, iteration_limit=2), 1, 1),
        (train(shop(), KNOWN, end_value=endless), 2, None),
    ]:
        ax.clear()
        (_, dotted), (_, solid) = (line.get_data() for line in pc.plot_cost_to_go(policy, t, "stock", x, ax=ax).lines)
        assert np.isfinite(solid).any()
        assert dotted[0] > dotted.min()


def test_stages_and_paths_go_by_their_names(ax):
    names = ["Mon", AWKWARD[0], "Wed"]
    rows = [(monday, name) for monday in pd.date_range("2024-01-01", periods=8, freq="7D") for name in names]
    table = pd.DataFrame(rows, columns=["week", "day"]).assign(x=np.arange(24.0), demand=np.arange(24.0))
    columns = {"covariates": ["x"], "uncertain": ["demand"], "first_stage": True}
    x, y = pc.read_paths(table, path="week", stage="day", order=names, **columns)
    tree = pc.CovariateScenarioTree(pc.KernelWeights()).fit(x, y)
    policy = train(shop(names), tree)
    for draw in (
        lambda: pc.plot_fan(policy.simulate(x, y), "order", ax=ax),
        lambda: pc.plot_tree(tree, [0.0], ax=ax),
        lambda: pc.plot_path_weights(tree, "Mon", [3.0], ax=ax),
    ):
        ax.clear()
        assert [text.get_text() for text in draw().get_xticklabels()] == names
        ax.figure.savefig(io.BytesIO())
    assert ax.lines[0].get_label().startswith("path 2024-01-08:")
    assert ax.lines[0].get_xydata().tolist() == [[0, 3], [1, 4], [2, 5]]
    assert AWKWARD[0] in pc.plot_cost_to_go(policy, AWKWARD[0], "stock", [4.0], ax=ax).get_title("left")


@pytest.mark.parametrize("sign", [1, -1])
def test_distributions_mark_the_mean_of_the_worst_paths(ax, sign):
    x, y = paths(40)
    table = pc.cross_validate(shop(sign=sign), x, y, candidates(), cv=2)
    simulation = train(shop(sign=sign), TREE).simulate(x, y)
    for results, costs in ((table, table.costs[table.index[0]]), ({"one": simulation}, simulation.costs)):
        ax.clear()
        pc.plot_comparison(results, distributions=True, ax=ax)
        assert ax.lines[2].get_xdata()[0] == pytest.approx(sign * np.sort(sign * costs)[-2:].mean())
        assert tuple(ax.patches[0].get_data().edges[[0, -1]]) == (costs.min(), costs.max())


def test_a_repeating_policy_and_its_run(ax):
    x, y = days()
    tree = pc.CovariateScenarioTree(pc.KNNWeights(k=3)).fit_series(x, y, period=2)
    policy = train(shop(["odd", "even"]), tree, discount=0.7, settle=True)
    run = policy.run(x, y)
    pc.plot_fan(run, "demand", ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.median(y["demand"].reshape(-1, 2), axis=0))
    assert pc.plot_fan(policy.sample(5), "order", ax=ax).get_xlabel() == "step"
    ax.clear()
    stock, drawn = pc.plot_cost_to_go(policy, "even", "stock", [0.0], ax=ax).lines[0].get_data()
    slope = policy.marginal_values("even", [0.0], {"stock": stock[0] + 1e-6})["stock"]
    assert (drawn[1] - drawn[0]) / (stock[1] - stock[0]) == pytest.approx(slope) == -0.7 * 3
    ax.clear()
    assert tuple(pc.plot_comparison({"run": run}, distributions=True, ax=ax).lines[0].get_xdata()) == run.interval()
    with pytest.raises(pc.DataError, match="repeats"):
        pc.plot_tree(tree, [0.0])


@pytest.mark.parametrize("sign", [1, -1])
def test_savings_add_up_against_the_dates(ax, sign):
    trees = {AWKWARD[0]: pc.SAAWeights(), AWKWARD[1]: pc.KNNWeights(k=3)}
    table = pc.backtest(shop(0, sign), *days(50), trees, start=30, discount=0.7)
    dates, saved = pc.plot_savings(table, ax=ax).lines[1].get_data()
    assert list(dates) == list(pd.date_range("2024-01-31", periods=20))
    assert saved[-1] == pytest.approx(20 * abs(np.diff(table["mean"])[0]))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [AWKWARD[1]]
    assert pc.plot_savings(table, baseline=AWKWARD[1], ax=ax).lines[-1].get_ydata()[-1] == -saved[-1]
    with pytest.raises(pc.DataError, match="only the baseline"):
        pc.plot_savings(table[1:])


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

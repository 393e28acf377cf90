import signal
import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, TimeSeriesSplit

import pyomo_covariate as pc
from pyomo_covariate.data.covariates import encoding_of
from pyomo_covariate.datasets.paths import PathSet
from tests.studies.shop import candidates, paths, shop
from tests.support.training import train

X, Y = paths()
pytestmark = pytest.mark.filterwarnings("ignore:.*far outside the training data")


def by_hand(weights, splits, static=False, transformation="covariate.sddp", **options):
    """The mean held-out cost of each path."""
    costs = []
    for fit, test in splits:
        tree = pc.CovariateScenarioTree(weights, static).fit(X[fit], {"demand": Y["demand"][fit]})
        policy = pyo.TransformationFactory(transformation).apply_to(shop(), tree=tree, **options)
        costs.append(pd.Series(policy.simulate(X[test], {"demand": Y["demand"][test]}).costs, test))
    return pd.concat(costs).groupby(level=0).mean()


@pytest.mark.parametrize("cv", [KFold(3), TimeSeriesSplit(2), ShuffleSplit(4, test_size=0.5, random_state=0)])
def test_the_table_is_that_of_a_plain_loop(cv):
    table = pc.cross_validate(shop(), X, Y, candidates(), cv=cv)
    saa, knn = (by_hand(weights, cv.split(X)) for weights in candidates().values())
    assert list(table.index) == ["kNN", "SAA"]
    assert list(table.columns) == ["mean", "low", "high", "saving", "saving_low", "saving_high", "status", "gap"]
    paired = np.array([(saa - knn).mean(), *stats.ttest_rel(saa, knn).confidence_interval()]) / saa.mean()
    np.testing.assert_allclose(
        table.iloc[0, :6].tolist(), [knn.mean(), *stats.ttest_1samp(knn, 0).confidence_interval(), *paired]
    )
    assert table.loc["SAA"].tolist()[3:6] == [0, 0, 0]


def test_maximising_ranks_and_saves_in_the_users_sense():
    costs, profits = (pc.cross_validate(shop(sign=sign), X, Y, candidates(), cv=2) for sign in (1, -1))
    assert list(profits.index) == ["kNN", "SAA"]
    np.testing.assert_allclose(profits[["mean", "low", "high"]], -costs[["mean", "high", "low"]])
    np.testing.assert_allclose(profits.iloc[:, 3:6], costs.iloc[:, 3:6])


def test_groups_stay_whole_and_count_once():
    groups = np.repeat(list("abcdef"), 4)
    row = pc.cross_validate(shop(), X, Y, {"SAA": pc.SAAWeights()}, cv=3, groups=groups).loc["SAA"]
    means = by_hand(pc.SAAWeights(), GroupKFold(3).split(X, groups=groups)).groupby(groups).mean()
    np.testing.assert_allclose([row.low, row.high], stats.ttest_1samp(means, 0).confidence_interval())


def test_an_unseeded_splitter_still_gives_common_folds():
    twins = {"a": pc.KNNWeights(), ("b", 2): pc.KNNWeights()}
    table = pc.cross_validate(shop(), X, Y, twins, cv=KFold(2, shuffle=True))
    assert list(table.index) == list(twins)
    assert table.iloc[1].tolist() == table.iloc[0].tolist()


def test_basestock_and_a_static_tree():
    options = {"transformation": "covariate.basestock", "order": lambda b: b.order, "level": lambda b: b.stock.outgoing}
    tree = pc.CovariateScenarioTree(pc.KNNWeights(k=3), static=True)
    table = pc.cross_validate(shop(), X, Y, {"static": tree}, cv=2, **options)
    assert table.loc["static", "mean"] == pytest.approx(
        by_hand(pc.KNNWeights(k=3), KFold(2).split(X), True, **options).mean()
    )
    assert "not fitted" in repr(tree)


def test_the_model_is_left_alone():
    model = shop()
    pc.cross_validate(model, None, Y, {"SAA": pc.SAAWeights()}, cv=2, point_forecast=True)
    assert all(variable.value is None for variable in model.component_data_objects(pyo.Var))


def test_folds_keep_the_encoding_and_read_a_list_of_stages():
    series = pd.DataFrame({"sky": ["sun", "rain", "fog"] * 4, "demand": np.arange(12.0)})
    named, demand = pc.cut_paths(series, stages=3, step=1, covariates=["sky"], uncertain=["demand"], first_stage=False)
    assert PathSet.read(named, demand).take(np.array([0, 4])).encodings[1] == encoding_of(named) is not None
    square = [([0, 1], [2, 3])]  # as many paths as stages
    tables = [pc.cross_validate(shop(), x, Y, {"1": pc.KNNWeights(k=1)}, cv=square) for x in (X, [X[:, 0], X[:, 1]])]
    pd.testing.assert_frame_equal(*tables)


class Unfit(pc.SAAWeights):
    def fit(self, X, y):
        raise RuntimeError("fitted")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"checkpoint": "file"}, "does not take checkpoint"),
        ({"warm_start": object()}, "does not take warm_start"),
        ({"x0": [0.0]}, "does not take x0"),
        ({"iteration_limt": 3}, "did you mean 'iteration_limit'"),
        ({"gap": -1}, "gap is -1"),
        ({"transformation": "covariate.extensive_form"}, "give 'covariate.sddp' or"),
        ({"on_infeasible": "skip"}, "'raise' or 'record'"),
        ({"n_jobs": 0}, "n_jobs is 0"),
        ({"point_forecast": "yes"}, "True or False"),
        ({"cv": 25}, "cannot split the 24 paths"),
        ({"cv": 0.2}, "cannot split"),
        ({"cv": GroupKFold(2)}, "groups"),
        ({"cv": []}, "no folds"),
        ({"cv": [([0, 1], [1, 2])]}, "fold 0: path 1 is both"),
        ({"cv": [([0, 1], [24])]}, "from 0 to 23"),
        ({"groups": [1, 2]}, "each of the 24 paths"),
        ({"candidates": [Unfit()]}, "give a dict"),
        ({"candidates": {"a": Unfit(), "b": pc.KNNWeights}}, "candidate 'b': .* not a class"),
        ({"candidates": {"point forecast": Unfit()}, "point_forecast": True}, "rename"),
        ({"X": np.where(np.arange(24)[:, None, None] == 17, np.nan, X)}, "NaN in path 17"),
        ({"Y": {"Demand": Y["demand"]}}, "'demand' has no data"),
    ],
)
def test_bad_input_fails_before_any_work(arguments, message):
    with pytest.raises((pc.ModelError, pc.DataError), match=message):
        pc.cross_validate(**{"model": shop(), "X": X, "Y": Y, "candidates": {"a": Unfit()}, **arguments})


def test_errors_and_warnings_name_the_candidate_and_the_fold():
    with pytest.raises(pc.DataError, match="candidate 'big', fold 0: stage 0: k"):
        pc.cross_validate(shop(), X, Y, {"big": pc.KNNWeights(k=20)}, cv=2)
    with pytest.raises(pc.CovariateError, match="candidate 'a', fold 0: RuntimeError: fitted"):
        pc.cross_validate(shop(), X, Y, {"a": Unfit()})
    far = np.where(np.arange(24)[:, None, None] == 20, 1e3, X)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pc.cross_validate(shop(), far, Y, candidates(), cv=2)
    (warning,) = caught
    assert str(warning.message).startswith("candidate 'kNN', fold 1: stage 0")
    assert (warning.category, warning.filename) == (pc.CovariateWarning, __file__)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_infeasible_path_is_named_by_its_row_or_ranked_last(sign):
    model, cv = shop(sign=sign, rush_limit=0), [(np.arange(20), np.array([20, 21]))]
    demand = Y["demand"].copy()
    demand[0], demand[20], demand[21] = 60, 5, 50  # only SAA provides for path 0 everywhere
    apart = X.copy()
    apart[0], apart[21] = -1, 1
    arguments = model, apart, {"demand": demand}, dict(reversed(candidates().items())), cv
    with pytest.raises(pc.InfeasibleError, match=r"candidate 'kNN', fold 0: path 21, stage 1 \(demand = 50\)"):
        pc.cross_validate(*arguments)
    table = pc.cross_validate(*arguments, on_infeasible="record")
    assert list(table.index) == ["SAA", "kNN"]
    assert table.loc["kNN", "mean"] == sign * np.inf
    assert np.isnan(table.loc["SAA", "saving"])


@pytest.mark.parametrize("has_x", [True, False])
def test_the_first_stage_takes_its_data(has_x):
    """With nothing in stock, stage 0's demand is bought at once, at 3 apiece, and changes nothing after it."""
    first = np.arange(24.0)
    x, contenders = (X, candidates()) if has_x else (None, {"SAA": pc.SAAWeights()})
    options = {"cv": 2, "point_forecast": True, "careful_planner": True, "perfect_foresight": True}
    without = pc.cross_validate(shop(), x, Y, contenders, **options).costs
    table = pc.cross_validate(shop(), x, {"demand": np.column_stack([first, Y["demand"]])}, contenders, **options)
    np.testing.assert_allclose(table.costs, without.add(3 * first, axis="index"), rtol=1e-6)


def test_ctrl_c_ends_the_study_and_not_just_one_training():
    def press(last):
        if last.iteration == 2:
            signal.raise_signal(signal.SIGINT)
        return last.iteration > 50

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        assert train(shop(), pc.CovariateScenarioTree(pc.SAAWeights()).fit(X, Y), stop=press).status == "interrupted"
        with pytest.raises(KeyboardInterrupt):
            pc.cross_validate(shop(), X, Y, candidates(), stop=press)
    finally:
        signal.signal(signal.SIGINT, handler)


def test_unfinished_training_is_shown_and_warned_of():
    with pytest.warns(pc.CovariateWarning, match="unfinished for 'SAA' in 2 of 2 folds .iteration_limit, a gap of"):
        table = pc.cross_validate(shop(3), *paths(horizon=3), candidates(), cv=2, iteration_limit=1)
    X, Y = paths(horizon=3)
    trees = [
        pc.CovariateScenarioTree(pc.SAAWeights()).fit(X[half], {"demand": Y["demand"][half]})
        for half in np.split(np.arange(24), 2)
    ]
    assert table.loc["SAA", "status"] == "iteration_limit"
    assert table.loc["SAA", "gap"] == max(train(shop(3), tree, iteration_limit=1).gap for tree in trees)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("options", "status"), [({}, "converged"), ({"gap": 0.3}, "gap")])
def test_finished_training_gives_no_warning(options, status):
    table = pc.cross_validate(shop(), *paths(), candidates(), cv=2, perfect_foresight=True, **options)
    assert list(table["status"][:2]) == [status] * 2
    assert table["gap"].max() <= options.get("gap", 1e-6)
    assert table.loc["perfect foresight", ["status", "gap"]].isna().all()

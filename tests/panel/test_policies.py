import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pyomo_covariate as pc
from pyomo_covariate.files.container import read_container, write_container
from tests.support.many_series import empty_shelves, lengthened, poisson_items, policy_for, shop

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
RATES = np.repeat([0.0, 2.0, 10.0, 400.0], 6)
DEMAND = poisson_items(RATES)
ATTRIBUTES = pd.DataFrame(
    {"kind": [*RATES, 2.0, 400.0], "holding": np.tile([0.1, 3.0], 13), "most": [1e9] * 22 + [300, 300, 1e9, 1e9]},
    pd.Index([*DEMAND.index, "new slow", "new fast"], name="item"),
)
NO_SALES = {"demand": 0}


def read(table=DEMAND, attributes=ATTRIBUTES):
    return pc.read_series(table, by="item", uncertain="demand", attributes=attributes, categorical="kind")


@pytest.fixture(scope="module")
def policy():
    return policy_for(shop(holding=None), *read())


@pytest.fixture(scope="module")
def decided(policy):
    return policy.decide(*read(), empty_shelves(ATTRIBUTES.index), y=NO_SALES)


def test_each_series_orders_its_own_newsvendor_quantile_within_its_own_limit(decided):
    orders, holding = decided["order"].to_numpy()[6:22], ATTRIBUTES["holding"].to_numpy()[6:22]
    rates, values = RATES[6:22, None], np.arange(600)

    def cost(levels):
        left = levels[:, None] - values
        return (stats.poisson.pmf(values, rates) * np.where(left > 0, holding[:, None] * left, -left)).sum(axis=1)

    assert (cost(orders) / cost(stats.poisson.ppf(1 / (1 + holding), rates[:, 0]))).mean() < 1.15
    assert decided["order"].iloc[22:24].tolist() == [300, 300]


def test_a_series_of_only_zeros_orders_nothing(decided):
    assert not decided["order"].iloc[:6].any()


def test_a_table_of_only_zeros_orders_nothing():
    X, Y = pc.read_series(poisson_items([0, 0], 30), by="item", uncertain="demand")
    assert policy_for(shop(), X, Y).decide(X, Y, empty_shelves(["item 1"]))["order"].tolist() == [0]


def test_a_new_series_orders_like_its_kind(policy):
    orders = policy.decide(*read(), empty_shelves(["new slow", "new fast"]))["order"]
    assert 3 <= orders["new slow"] <= 5 and 370 <= orders["new fast"] <= 400


def test_a_decision_depends_on_no_other_row_of_the_states(policy, decided):
    some = empty_shelves(["item 20", "item 7"]).reset_index()
    pd.testing.assert_frame_equal(policy.decide(*read(), some, y=NO_SALES), decided.loc[some["item"]])


def test_the_last_decisions_serve_as_the_next_states_and_the_last_row_is_sold(policy, decided):
    then = policy.decide(*read(), decided[6:24])
    left = (decided["stock.outgoing"] - DEMAND.iloc[:, -1]).loc[then.index]
    np.testing.assert_allclose(then["left"], left.clip(lower=0), atol=1e-7)
    np.testing.assert_allclose(then["stage cost"], np.maximum(ATTRIBUTES["holding"][6:24] * left, -left), atol=1e-7)


@pytest.mark.parametrize(
    ("state", "options", "message"),
    [
        (empty_shelves(["item 1", "iten 2"]), {}, "the series item 'iten 2', which X and Y do not know"),
        (empty_shelves(["item 1", "item 1"]), {}, "both of the series item 'item 1'"),
        (empty_shelves(["item 1"]) * np.nan, {}, "no 'stock' for the series item 'item 1'"),
        (empty_shelves(["item 1"]).add_suffix("s"), {}, "no column 'stock'"),
        (empty_shelves(["item 1"]).reset_index(drop=True), {}, "no column 'item'"),
        ({"stock": 0}, {}, "must be a DataFrame"),
        (empty_shelves(["item 1"]), {"y": {"sales": 0}}, "y has 'sales'"),
        (empty_shelves(["item 1"]), {"y": {"demand": [1, 2]}}, "one for each of the 1 rows"),
    ],
)
def test_bad_states_are_refused(policy, state, options, message):
    with pytest.raises(pc.DataError, match=message):
        policy.decide(*read(), state, **options)


def test_what_a_series_lacks_is_named(policy):
    ended, state = DEMAND.copy(), empty_shelves(["item 7"])
    ended.iloc[7, -1] = np.nan
    with pytest.raises(pc.DataError, match="'item 7' has no 'demand' at 2025-02-17"):
        policy.decide(*read(ended), state)
    with pytest.raises(pc.DataError, match="attribute 'holding', and the series item 'item 7' has none"):
        policy.decide(*read(attributes=ATTRIBUTES.drop("item 7")), state)
    with pytest.raises(pc.InfeasibleError, match=r"'item 7', stage 0.*stock = -5.*'sell'"):
        policy.decide(*read(), state - 5)
    with pytest.warns(pc.CovariateWarning, match="go back 9 rows"):
        policy.decide(*read(DEMAND.iloc[:, -9:]), state)


def test_a_cost_or_a_limit_does_not_move_the_forecast(policy):
    changed = ATTRIBUTES.assign(holding=ATTRIBUTES["holding"].to_numpy()[::-1], most=5)
    pd.testing.assert_frame_equal(policy.forecast(*read(attributes=changed)), policy.forecast(*read()))


@pytest.mark.parametrize("weeks", [[1], [5], [1, 2, 3]])
def test_stray_rows_after_the_others_draw_a_warning(policy, weeks):
    table = DEMAND.copy()
    for week in weeks:
        table.loc["item 7", DEMAND.columns[-1] + pd.Timedelta(weeks=week)] = 2.0
    with pytest.warns(pc.CovariateWarning, match="only 1 series .* and 24 at 2025-02-17"):
        policy.decide(*read(table), empty_shelves(["item 8"]), y=NO_SALES)


def test_values_that_are_indexed_by_the_keys_go_by_those_and_not_by_the_rows_labels(policy):
    data = read(DEMAND.set_axis(pd.RangeIndex(24, name="item")), ATTRIBUTES.set_axis(pd.RangeIndex(26, name="item")))
    state, sold = pd.DataFrame({"item": [2, 0, 1], "stock": 9}), pd.Series([1, 2, 3]).rename_axis("item")
    assert policy.decide(*data, state, y={"demand": sold})["left"].to_dict() == {0: 8, 1: 7, 2: 6}
    with pytest.raises(pc.DataError, match="lacks the series item '2'"):
        policy.decide(*data, state, y={"demand": sold[:2]})


def test_forecasts_that_training_never_saw_draw_a_warning(policy):
    X, Y = read()
    with pytest.warns(pc.CovariateWarning, match="training had no forecasts="):
        assert (policy.forecast(X, Y, forecasts={"demand": np.full((len(X), 1), 7.0)})["demand"][1][:24] == 7).all()


def test_what_is_for_one_series_says_what_to_use():
    tree = pc.CovariateScenarioTree(pc.AutoWeights(), forecast=True).fit_series(*read())
    assert "26 series" in repr(tree) and "26 series" in tree._repr_html_()
    with pytest.raises(pc.DataError, match=r"covariate\.lookahead"):
        pyo.TransformationFactory("covariate.sddp").apply_to(shop(), tree=tree, discount=0.9)
    with pytest.raises(pc.DataError, match="give AutoWeights"):
        pc.CovariateScenarioTree(pc.CARTWeights()).fit_series(*read())
    with pytest.raises(pc.ModelError, match="takes no iteration_limit"):
        policy_for(shop(), *read(), iteration_limit=5)
    week = (limited := shop()).stage["week"]
    week.service = pc.OnAverage(week.lost <= 0.05 * week.demand)
    with pytest.raises(pc.ModelError, match="'service' would need a price for each"):
        policy_for(limited, *read())


def test_forecasts_that_were_never_wrong_are_ordered_exactly():
    demand = poisson_items([3, 8, 30], 43)
    X, Y = pc.read_series(demand.iloc[:, :40], by="item", uncertain="demand")
    F = {"demand": np.stack([demand.iloc[:, lead : lead + 40].to_numpy().ravel() for lead in (1, 2)], axis=1)}
    policy = policy_for(shop(), X, Y, forecasts=F)
    orders = policy.decide(X, Y, empty_shelves(demand.index), forecasts=F)["order"]
    assert orders.tolist() == demand.iloc[:, 40].tolist()
    with pytest.warns(pc.CovariateWarning, match="this call has none"):
        policy.decide(X, Y, empty_shelves(demand.index))
    stale = {"demand": np.where((X.times < X.times.max())[:, None], F["demand"], np.nan)}
    with pytest.warns(pc.CovariateWarning, match="this call has none from 2024-09-30"):
        policy.decide(X, Y, empty_shelves(demand.index), forecasts=stale)
    with pytest.warns(pc.CovariateWarning, match=r"1 row\(s\) later"):
        policy_for(shop(), X, Y, forecasts={"demand": F["demand"][:, 1:] + 0.1})


def test_named_stages_follow_the_dates_of_any_later_table():
    days, demand = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"], poisson_items([20] * 4, 70)
    demand.columns = pd.date_range("2024-01-03", periods=70)  # from a Wednesday to a Tuesday
    options = {"by": "item", "uncertain": "demand"}
    policy = policy_for(shop(days, closed=["Sun"]), *pc.read_series(demand.iloc[:, :60], **options), horizon=3)
    saturday, sunday, monday = (
        policy.decide(*pc.read_series(demand.iloc[:, 2:end], **options), empty_shelves(demand.index))["order"].mean()
        for end in (67, 68, 69)
    )
    assert sunday == 0 and 20 < monday < 28 and 38 < saturday < 52


def test_an_indexed_uncertain_meets_its_columns_by_name():
    def rule(b, _):
        b.need = pc.Uncertain(["small", "large"], default=0)
        b.ready = pc.State(["small", "large"], initial=0, bounds=(0, None))
        b.make = pc.Decision(["small", "large"])
        b.fill = pyo.Constraint(["small", "large"], rule=lambda b, k: b.ready[k].outgoing == b.make[k])
        b.miss = pyo.Var(["small", "large"])
        b.over = pyo.Constraint(["small", "large"], rule=lambda b, k: b.miss[k] >= b.ready[k].incoming - b.need[k])
        b.under = pyo.Constraint(["small", "large"], rule=lambda b, k: b.miss[k] >= b.need[k] - b.ready[k].incoming)
        b.cost = pyo.Objective(expr=-sum(b.miss.values()), sense=pyo.maximize)

    model = pyo.ConcreteModel()
    model.stage = pc.Stage([0], rule=rule)
    table = lengthened(large=poisson_items([90] * 3, 30), small=poisson_items([5] * 3, 30))
    first, second = (
        pc.read_series(table, by="item", time="week", uncertain={"need": columns})
        for columns in (["large", "small"], ["small", "large"])
    )
    policy, state = policy_for(model, *first, horizon=1), pd.DataFrame(0, ["item 0"], ["ready[small]", "ready[large]"])
    found = policy.decide(*first, state).loc["item 0"]
    assert found["ready[small].outgoing"] < 9 and found["ready[large].outgoing"] > 75 and found["stage cost"] < -75
    pd.testing.assert_series_equal(policy.decide(*second, state).loc["item 0"], found)
    for columns in (["large", "small"], ["small", "large"]):
        need = pd.DataFrame({"large": 80, "small": 3}, state.index)[columns]
        assert policy.decide(*first, state, y={"need": need}).loc["item 0", "miss[large]"] == pytest.approx(80)


def test_a_saved_or_pickled_policy_decides_the_same(policy, decided, tmp_path):
    policy.save(path := tmp_path / "all.policy")
    for other in (pc.Policy.load(path, shop(holding=None)), pickle.loads(pickle.dumps(policy))):
        pd.testing.assert_frame_equal(other.decide(*read(), empty_shelves(decided.index), y=NO_SALES), decided)
    with pytest.raises(pc.ModelError, match="different model"):
        pc.Policy.load(path, shop())
    manifest, arrays = read_container(path)
    for key in ("errors", "traits", "0/blend", "0/1/factors/0", "0/0/2/remaining"):
        write_container(path, manifest, arrays | {key: arrays[key][1:]})
        with pytest.raises(pc.DataError, match="damaged"):
            pc.Policy.load(path, shop(holding=None))


@pytest.mark.slow
def test_a_regressor_of_the_users_is_fitted_to_all_series_and_saved(tmp_path):
    policy = policy_for(shop(), *read(), forecast=make_pipeline(StandardScaler(), Ridge(100.0)))
    means = policy.forecast(*read())["demand"][1]
    np.testing.assert_allclose(means[6:24].to_numpy().reshape(3, 6).mean(axis=1), [2, 10, 400], rtol=0.2)
    policy.save(tmp_path / "own.policy")
    pd.testing.assert_series_equal(
        pc.Policy.load(tmp_path / "own.policy", shop()).forecast(*read())["demand"][1], means
    )


def test_a_file_of_version_4_forecasts_and_decides_as_it_did():
    folder = Path(__file__).parent / "data"
    saved = json.loads((folder / "many_v4.json").read_text())
    X, Y = pc.read_series(pd.DataFrame(saved["table"]), by=["store", "item"], uncertain="demand", lags={"demand": 3})
    policy = pc.Policy.load(folder / "many_v4.policy", shop())
    np.testing.assert_allclose(policy.forecast(X, Y), saved["forecasts"], rtol=1e-6)
    state = pd.DataFrame({"stock": 0}, X.series.unique())
    assert policy.decide(X, Y, state)["order"].tolist() == saved["orders"]

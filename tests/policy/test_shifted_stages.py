"""Ways in which Wednesday could get Thursday's decision."""

import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc

DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
SDDP = pyo.TransformationFactory("covariate.sddp")
SALES = pd.DataFrame({"date": pd.date_range("2024-01-03", periods=58), "demand": np.arange(58.0) % 7, "holiday": 0})

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")


def shop(names):
    def day(b, name):
        b.stock = pc.State(initial=0, bounds=(0, 30))
        b.demand, b.rush = pc.Uncertain(default=0), pyo.Var(bounds=(0, None))
        b.served = pyo.Constraint(expr=b.stock.incoming + b.rush >= b.demand)
        b.cost = pyo.Objective(expr=b.stock.outgoing + 8 * b.rush)

    m = pyo.ConcreteModel()
    m.stage = pc.Stage(names, rule=day)
    return m


def read(table=SALES, time="date"):
    return pc.read_series(table, time=time, uncertain="demand", lags={"demand": 0}, ahead="holiday")


def train(names, X, Y, **options):
    tree = pc.CovariateScenarioTree(pc.SAAWeights()).fit_series(X, Y, period=7, **options)
    return SDDP.apply_to(shop(names), tree=tree, discount=0.9)


def test_a_repeating_policy_does_not_load_with_its_stages_turned(tmp_path):
    train(DAYS, *read()).save(tmp_path / "shop.policy")
    for names in (DAYS[-1:] + DAYS[:-1], sorted(DAYS)):
        with pytest.raises(pc.ModelError, match="that had the stages Mon, Tue"):
            pc.Policy.load(tmp_path / "shop.policy", shop(names))
    loaded = pc.Policy.load(tmp_path / "shop.policy", shop([name.upper() for name in DAYS]))
    assert loaded.decide("WED", y=0, state={"stock": 0}).state["stock"] == pytest.approx(1)


def test_a_finite_policy_warns_of_turned_stages(tmp_path):
    tree = pc.CovariateScenarioTree.from_transitions([{"demand": [1]}, {"demand": [2]}], [[1], [1]])
    SDDP.apply_to(shop(["a", "b", "c"]), tree=tree).save(tmp_path / "shop.policy")
    with pytest.warns(pc.CovariateWarning, match="taken by position"):
        pc.Policy.load(tmp_path / "shop.policy", shop(["b", "a", "c"]))
    assert pc.Policy.load(tmp_path / "shop.policy", shop(range(1, 4))).bound == pytest.approx(3)


@pytest.mark.parametrize("slip", [SALES[:-1], SALES.assign(demand=SALES["demand"][:-2])])
def test_a_row_of_another_day_draws_a_warning(slip):
    X, Y = read()
    policy = train(DAYS, X, Y)
    assert X.times[-1] == np.datetime64("2024-02-28")
    assert policy.decide("Wed", x=X[-1], y=0, state={"stock": 0}).state["stock"] == pytest.approx(1)
    stale = read(slip)[0]
    for row in (stale[-1], stale[-1:], stale[np.int64(-1)].copy()):
        with pytest.warns(pc.CovariateWarning, match="x is the row of Tuesday, 2024-02-27") as caught:
            policy.decide("Wed", x=row, y=0, state={"stock": 0})
        assert caught[0].filename == __file__


@pytest.mark.parametrize(("names", "time"), [(DAYS, None), ([name[:2] for name in DAYS], "date")])
def test_a_guess_at_the_first_rows_stage_draws_a_warning(names, time):
    X, Y = read(time=time)
    with pytest.warns(pc.CovariateWarning, match="row 0 is taken to be of the stage 'Mo"):
        train(names, X, Y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pc.backtest(shop(names), X, Y, {"SAA": pc.SAAWeights()}, start=40, refit_every=10, discount=0.9)
    assert sum("row 0 is taken" in str(each.message) for each in caught) == 1
    policy = train(names, X, Y, first_stage=2)
    assert policy.decide(names[2], y=0, state={"stock": 0}).state["stock"] == pytest.approx(1)


def test_an_index_in_another_order_at_loading_is_never_misread(tmp_path):
    def model(regions):
        def stage(b, t):
            b.stock, b.demand = pc.State(regions, initial=0, bounds=(0, 30)), pc.Uncertain(regions, default=0)
            b.served = pyo.Constraint(regions, rule=lambda b, r: b.stock[r].incoming >= b.demand[r])
            b.cost = pyo.Objective(expr=sum(b.stock[r].outgoing for r in regions))

        m = pyo.ConcreteModel()
        m.stage = pc.Stage(range(2), rule=stage)
        return m

    tree = pc.CovariateScenarioTree.from_transitions([{"demand": [[1, 5]]}], [[1]])
    SDDP.apply_to(model(["north", "south"]), tree=tree).save(tmp_path / "shop.policy")
    with pytest.raises(pc.ModelError, match="different model"):
        pc.Policy.load(tmp_path / "shop.policy", model(["south", "north"]))

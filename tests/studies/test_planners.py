import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from pyomo_covariate.datasets.paths import PathSet
from pyomo_covariate.studies.benchmarks import PerfectForesight, RollingPlanner
from pyomo_covariate.studies.contenders import Setting
from pyomo_covariate.studies.runner import Job, Study
from pyomo_covariate.studies.splits import Split
from tests.studies.shop import paths, shop

SAA = {"SAA": pc.SAAWeights()}
BENCHMARKS = {"point_forecast": True, "perfect_foresight": True, "iteration_limit": 1}
pytestmark = pytest.mark.filterwarnings("ignore:training was unfinished")


def plant(horizon, kind, initial=2.0, first=(1.0, 2.0, 0.9), unit=1.0):
    """It maximises, with uncertain values in a bound, a price, a coefficient and the objective's constant."""

    def period(b, t):
        b.store = pc.State(initial=initial, bounds=(0, 6))
        b.market = pc.Uncertain(range(3), default=first)
        demand, price, efficiency = b.market.values()
        b.make = pyo.Var(bounds=(0, 3), within=pyo.Integers if kind == "integer" else pyo.Reals)
        b.sell = pyo.Var(bounds=(0, 3 * demand))
        b.balance = pyo.Constraint(expr=b.store.outgoing == b.store.incoming + efficiency * b.make - b.sell)
        effort = 0.3 * b.make**2 if kind == "quadratic" else 0.9 * b.make
        b.profit = pyo.Objective(
            expr=unit * (price * b.sell - effort - 0.1 * b.store.outgoing - demand), sense=pyo.maximize
        )

    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(horizon + 1), rule=period)
    return m


def solve_known(market, **settings):
    chain = [{"market": [y]} for y in market], [[[1.0]]] * len(market)
    tree = pc.CovariateScenarioTree.from_transitions(*chain)
    ef = pyo.TransformationFactory("covariate.extensive_form").create_using(plant(len(market), **settings), tree=tree)
    pyo.SolverFactory("highs").solve(ef)
    return ef


@pytest.mark.parametrize(("kind", "unit"), [("linear", 1), ("linear", 1e-9), ("integer", 1), ("quadratic", 1)])
def test_benchmarks_agree_with_extensive_forms(kind, unit):
    market = np.random.default_rng(1).uniform([0.2, 0.5, 0.6], [1.5, 3, 1], (6, 3, 3))
    cv = [([0, 1, 2, 3], [4, 5])]
    options = {"cuts": "benders"} if kind == "integer" else {}
    table = pc.cross_validate(plant(3, kind, unit=unit), None, {"market": market}, SAA, cv, **BENCHMARKS, **options)
    assert list(table.index) == ["SAA", "point forecast", "perfect foresight"]
    foresight = [pyo.value(solve_known(path, kind=kind).objective) for path in market[4:]]
    assert table.loc["perfect foresight", "mean"] / unit == pytest.approx(np.mean(foresight), rel=1e-5)

    forecast, total = market[:4].mean(axis=0), 0.0
    for path in market[4:]:
        store = 2.0
        for t, now in enumerate([(1.0, 2.0, 0.9), *path[:2]]):
            root = solve_known(forecast[t:], kind=kind, initial=store, first=now).node[0]
            total, store = total + pyo.value(root.profit), root.store.outgoing.value
        demand, price, efficiency = path[2]  # the last stage, by brute force
        makes = np.arange(4) if kind == "integer" else np.linspace(0, 3, 300_001)
        stock = store + efficiency * makes
        sold, effort = np.minimum(stock, 3 * demand), 0.3 * makes**2 if kind == "quadratic" else 0.9 * makes
        total += (price * sold - effort - 0.1 * (stock - sold) - demand).max()
    assert table.loc["point forecast", "mean"] / unit == pytest.approx(total / 2, rel=1e-4)


def test_the_forecast_uses_todays_covariates_and_no_later_ones():
    X, _ = paths(60)
    cv = [(np.arange(50), np.arange(50, 60))]
    told = pc.cross_validate(shop(), X, {"demand": 20 + 10 * X[..., 0]}, SAA, cv, **BENCHMARKS)["mean"]
    assert told["perfect foresight"] == pytest.approx((20 + 10 * X[50:]).sum() / 10)  # all is bought ahead, at 1
    assert told["point forecast"] == pytest.approx(told["perfect foresight"], rel=0.01)
    too_late = {"demand": 20 + 10 * X[:, [1, 1], 0] * [1, 0]}  # stage 1's demand shows only in stage 1's covariate
    late = pc.cross_validate(shop(), X, too_late, SAA, cv, **BENCHMARKS)["mean"]
    assert late["point forecast"] > 1.05 * late["perfect foresight"]


def test_infeasible_paths_and_forecasts():
    # No more than 100 can be ordered a stage, so the forecast of 500 cannot be met; path 1 can, and path 2 cannot.
    paths = PathSet.read(None, {"demand": [[10.0, 500.0], [10.0, 0.0], [150.0, 0.0]]})

    def costs(contender, on_infeasible):
        setting = Setting(shop(rush_limit=0), "covariate.sddp", {}, on_infeasible, True)
        job = Job("it", Split(np.array([0]), np.array([1, 2]), "fold 0"), None)
        return Study(setting, paths, {"it": contender(setting)}).run(job).costs.tolist()

    for contender in (lambda setting: RollingPlanner(setting, True, False, True), PerfectForesight):
        assert costs(contender, "record") == pytest.approx([10, np.inf])
        with pytest.raises(pc.InfeasibleError, match="path 2"):
            costs(contender, "raise")


def test_benchmarks_refuse_nonlinear_stages():
    model = shop()
    model.stage[1].curve = pyo.Constraint(expr=model.stage[1].order ** 2 <= 900)
    with pytest.raises(pc.ModelError, match="stage 1 is nonlinear; leave perfect_foresight out"):
        pc.cross_validate(model, *paths(), SAA, solver="ipopt", perfect_foresight=True)

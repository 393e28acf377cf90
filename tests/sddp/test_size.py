"""What only long horizons, many states, many rows and clusters use, against plainer ways to the same optimum."""

import os
import warnings
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from pyomo_covariate.sddp.adjustment import Adjustment
from pyomo_covariate.sddp.rule import CutRule
from pyomo_covariate.solvers import lazy_constraints
from tests.sddp.endless import Shop, train
from tests.tuned import tune

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")


def staged(rule, stages):
    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(stages), rule=rule)
    return m


def extensive_optimum(model, tree):
    whole = pyo.TransformationFactory("covariate.extensive_form").create_using(model, tree=tree)
    pyo.SolverFactory("appsi_highs").solve(whole)
    return pyo.value(whole.objective)


@pytest.mark.parametrize("is_markov", [False, True])
def test_a_long_horizon_converges_in_a_few_iterations(is_markov):
    rng, stages, demands = np.random.default_rng(0), 60, [1, 3, 7]
    shop = Shop.drawn(rng, stages)
    matrix = 0.4 * rng.dirichlet(np.ones(3), 3) + 0.6 * np.eye(3) if is_markov else np.full((3, 3), 1 / 3)
    matrices = [matrix[0]] + [matrix] * (stages - 1)
    tree = pc.CovariateScenarioTree.from_transitions([{"demand": demands}] * stages, matrices, first_stage=True)
    values = np.zeros((3, shop.room + 1))
    for t in reversed(range(stages)):
        values = (shop.costs(t, demands) + (matrix @ values)[:, None]).min(axis=2)
    policy, optimum = train(shop.model(), tree), matrix[0] @ values[:, shop.initial]
    assert (policy.status, len(policy.history) < 40) == ("converged", True)
    assert 0.999 * optimum < policy.bound < optimum * (1 + 1e-7)


def dams(count=5, stages=5, outcomes=12, caps=0, market=False, spill_price=0.0):
    """Reservoirs in a row. Most `caps` on what they release never bind."""
    rng = np.random.default_rng(1)
    power, limits = rng.uniform(0.5, 1.5, count), np.append(rng.uniform(4, 9, 6), rng.uniform(40, 90, 200))

    def month(b, t):
        every = range(count)
        b.water = pc.State(every, initial=10, bounds=(0, 30))
        b.inflow = pc.Uncertain(every, default=2)
        b.flow, b.spill = pc.Decision(every, bounds=(0, 12)), pyo.Var(every, bounds=(0, None))
        b.fuel, b.over = pyo.Var([10, 30, 90], bounds=(0, 20)), pyo.Var(range(caps), bounds=(0, None))
        b.rows = pyo.ConstraintList()
        for d in every:
            arriving = b.inflow[d] + (b.flow[d - 1] if d else 0)
            b.rows.add(b.water[d].outgoing == b.water[d].incoming + arriving - b.flow[d] - b.spill[d])
        for i in range(caps):
            b.rows.add(b.flow[i % count] - b.over[i] <= limits[i])
        supply = sum(power[d] * b.flow[d] for d in every) + sum(b.fuel.values())
        cost = sum(price * b.fuel[price] for price in b.fuel) + 8 * sum(b.over.values())
        if market:
            b.buy, b.sell = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
            supply, cost = supply + b.buy - b.sell, cost + (20 + 5 * t) * (b.buy - b.sell)
        b.rows.add(supply == 55)
        b.cost = pyo.Objective(expr=cost + spill_price * sum(b.spill.values()))

    Y = {"inflow": rng.gamma(1.0, 2.0, (outcomes, stages - 1, count))}
    return staged(month, stages), pc.CovariateScenarioTree(pc.SAAWeights()).fit(None, Y)


def test_the_start_from_a_plan_leads_to_the_same_optimum(monkeypatch):
    regularized = train(*dams())
    tune(monkeypatch, regularizes=False)
    plain = train(*dams())
    assert regularized.status == plain.status == "converged"
    assert regularized.bound == pytest.approx(plain.bound, rel=1e-3)
    assert regularized.history["bound"][0] > plain.history["bound"][0]


@pytest.mark.parametrize("weights", [pc.SAAWeights(), pc.KNNWeights(k=8)])
def test_compiled_passes_find_what_python_s_do_on_any_threads(weights, monkeypatch):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(40, 4, 1))
    model, tree = dams(count=2)[0], pc.CovariateScenarioTree(weights)
    tree.fit(X, {"inflow": 2 * np.exp(0.5 * X + 0.3 * rng.normal(size=(40, 4, 2)))})
    one, three = (train(model, tree, threads=threads, discount=0.9) for threads in (1, 3))
    assert list(one.history["bound"]) == list(three.history["bound"])
    tune(monkeypatch, compiles_passes=False)
    assert one.bound == pytest.approx(train(model, tree, discount=0.9).bound, rel=1e-3)


def test_lazy_constraints_leave_the_optimum_as_it_is(monkeypatch):
    built, reduce = [], lazy_constraints._Reduced.__init__
    monkeypatch.setattr(lazy_constraints._Reduced, "__init__", lambda *given: built.append(given[2]) or reduce(*given))
    case = dams(stages=3, outcomes=5, caps=100)
    assert train(*case).bound == pytest.approx(extensive_optimum(*case), rel=1e-6)
    assert 0 < max(is_included.sum() for is_included in built) < 20


def test_buying_and_selling_at_one_price_stays_on_the_kernel():
    case = dams(stages=3, outcomes=5, market=True)
    policy = train(*case)
    assert policy.bound == pytest.approx(extensive_optimum(*case), rel=1e-6)
    assert policy.work["fell_back"] <= 0.01 * policy.work["kernel_solves"]
    assert "fell back" in repr(policy)


def test_a_tie_break_acts_and_is_saved(tmp_path):
    model, tree = dams(count=1, stages=2, outcomes=2)
    policy = train(model, tree)
    given = {"y": {"inflow": [2]}, "state": {"water[0]": 30}}  # more than can ever be used
    before = policy.decide(0, **given)
    for sign, kept in ((-1, 20), (1, 12)):
        policy._rule = CutRule(policy._rule.approximation, Adjustment(tie_break=np.array([sign * 1e-6])))
        vars(policy).pop("_coverage", None)
        policy.save(tmp_path / "a.policy")
        for each in (policy, pc.Policy.load(tmp_path / "a.policy", model)):
            after = each.decide(0, **given)
            assert after.cost + after.cost_to_go == pytest.approx(before.cost + before.cost_to_go, rel=1e-9)
            assert sign * after.state["water[0]"] <= sign * kept + 1e-6


def test_free_water_is_kept_where_the_cuts_are_flat():
    if "PYOMO_COVARIATE_SHARED" not in os.environ:
        pytest.skip("set PYOMO_COVARIATE_SHARED to the folder that holds data/msplib")
    folder = Path(os.environ["PYOMO_COVARIATE_SHARED"], "data", "msplib")
    policy = train(*pc.read_mspformat(folder / "14.problem.json.gz", folder / "14.lattice.json.gz"))
    assert policy.status == "converged"
    assert policy.sample(300).mean == pytest.approx(210, rel=2e-3)


def test_a_cluster_gives_the_same_policy_with_any_workers_and_after_losing_them():
    distributed = pytest.importorskip("distributed")
    options = {"solver": "highs", "iteration_limit": 4}

    def outcome(policy):
        return list(policy.history["bound"]), list(policy.sample(3).costs)

    expected = outcome(train(*dams(stages=3), **options))
    settings = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    local = distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings)
    with local, distributed.Client(local) as client:
        with pytest.warns(pc.CovariateWarning, match="did not pay: no stage was sent"):
            train(*dams(stages=2), cluster=client)

        def lose_a_worker(last):
            if last.iteration in (1, 3):
                client.sync(local.workers[next(iter(local.workers))].close)
                local.scale(len(client.nthreads()))

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            assert outcome(train(*dams(stages=3), cluster=client, **options)) == expected
            assert outcome(train(*dams(stages=3), cluster=client, stop=lose_a_worker, **options)) == expected
    with pytest.raises(pc.ModelError, match=r"dask\.distributed\.Client"):
        train(*dams(stages=2), cluster="tcp://somewhere")

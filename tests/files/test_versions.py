"""A change that only shows inside a branch, against files of each version. Never write those files again."""

import json
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from tests.policy.data.models import contract, depot, fair, fair_tree, market, model_of, paths, shop, tree_of
from tests.support.saved import DATA
from tests.support.training import train

pytestmark = pytest.mark.filterwarnings("error::pyomo_covariate.CovariateWarning")
WEIGHTS = {"branch": pc.KNNWeights(k=3), "branch_saa": pc.SAAWeights()}


def optimum(model, tree):
    return train(model, tree, gap=1e-9).bound


def test_version_2_sees_a_changed_branch():
    assert pc.Policy.load(DATA / "branch_v2.policy", model_of(fair)).status == "converged"
    with pytest.raises(pc.ModelError, match="stage 2 differs"):
        pc.Policy.load(DATA / "branch_v2.policy", model_of(fair, holiday_price=2.5, only=2))


@pytest.mark.parametrize("only", [2, None])
def test_a_warm_start_sees_a_changed_branch(only):
    tree, changed = fair_tree(pc.SAAWeights()), model_of(fair, holiday_price=2.5, only=only)
    with pytest.warns(pc.CovariateWarning, match=f"the model differs at stage {only or 3}"):
        policy = train(changed, tree, warm_start=train(model_of(fair), tree), gap=1e-9)
    assert policy.bound == pytest.approx(optimum(changed, tree))


@pytest.mark.parametrize("name", WEIGHTS)
def test_version_1_keeps_its_work_on_the_same_model(name):
    earlier, tree = pc.Policy.load(DATA / f"{name}_v1.policy", model_of(fair)), fair_tree(WEIGHTS[name])
    warm, cold = (train(model_of(fair), tree, warm_start=start, iteration_limit=1) for start in (earlier, None))
    assert cold.bound < warm.bound == pytest.approx(earlier.bound, rel=1e-3)


@pytest.mark.parametrize("name", WEIGHTS)
@pytest.mark.parametrize("price", [2.5, 30])
def test_version_1_warns_of_a_changed_branch(name, price):
    with pytest.warns(pc.CovariateWarning, match="different model: its cuts do not fit the costs of stage 3"):
        pc.Policy.load(DATA / f"{name}_v1.policy", model_of(fair, holiday_price=price))


@pytest.mark.parametrize("name", WEIGHTS)
def test_a_change_that_version_1_hides_leaves_a_warm_start_valid(name, tmp_path):
    changed, tree = model_of(fair, holiday_price=2.5, only=2), fair_tree(WEIGHTS[name])
    pickle.loads(pickle.dumps(pc.Policy.load(DATA / f"{name}_v1.policy", changed))).save(tmp_path / "again")
    earlier, expected = pc.Policy.load(tmp_path / "again", changed), optimum(changed, tree)
    assert earlier.bound > 1.01 * expected
    train(changed, tree, warm_start=earlier, gap=1e-9).save(tmp_path / "new")
    assert pc.Policy.load(tmp_path / "new", changed).bound == pytest.approx(expected)
    with np.load(tmp_path / "new") as file:
        assert json.loads(file["manifest.json"])["model"]["unconfirmed"] == []


def test_version_1_opens_though_its_big_m_was_frozen():
    model = model_of(contract)
    pyo.TransformationFactory("gdp.bigm").apply_to(model)
    with pytest.warns(pc.CovariateWarning, match="its cuts do not fit"):
        earlier = pc.Policy.load(DATA / "frozen_v1.policy", model)
    expected = 100 + np.minimum(paths()[1]["demand"], 400).mean(axis=0).sum()
    assert train(model, tree_of(pc.SAAWeights()), warm_start=earlier).bound == pytest.approx(expected)


def test_a_file_with_a_forecast_still_decides_as_it_did():
    """Never write it again."""
    policy, recorded = (
        pc.Policy.load(DATA / "forecast_v2.policy", model_of(market)),
        json.loads((DATA / "forecast_v2.json").read_text()),
    )
    assert (policy.bound, policy.status) == (recorded["bound"], recorded["status"])
    for case in recorded["decisions"]:
        decision = policy.decide(**case["given"])
        assert decision.state == pytest.approx(case["state"], abs=1e-5)
        assert [decision.cost, decision.cost_to_go] == pytest.approx([case["cost"], case["cost_to_go"]], abs=1e-5)


@pytest.mark.parametrize("name", ["series_v3", "cycle_v3", "ending_v3"])
def test_version_3_still_decides_as_it_did(name):
    """Never write these again."""
    model = model_of(depot, stages=3, initial=500) if name == "series_v3" else model_of(shop, stages=3)
    policy = pc.Policy.load(DATA / f"{name}.policy", model)
    recorded = json.loads((DATA / "decisions_v3.json").read_text())[name]
    assert (policy.bound, policy.status) == (recorded["bound"], recorded["status"])
    for case in recorded["decisions"]:
        decision = policy.decide(**case["given"])
        assert decision.state == pytest.approx(case["state"], abs=1e-5)
        assert [decision.cost, decision.cost_to_go] == pytest.approx([case["cost"], case["cost_to_go"]], abs=1e-5)

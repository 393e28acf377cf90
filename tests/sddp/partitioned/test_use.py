"""A policy with cells in files, in Pyomo, and as the end value of other models."""

import copy
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from pyomo_covariate.errors import DataError
from pyomo_covariate.files.container import read_container, write_container
from pyomo_covariate.sddp.partitioned.export import cell_cuts
from tests.support.saved import DATA
from tests.support.setups import SHOP
from tests.support.training import train

DISCOUNT = 0.9
SAVED = DATA / "cells_v4.policy"


@pytest.fixture(scope="module")
def endless():
    return train(*SHOP.cycle(), discount=DISCOUNT)


@pytest.fixture(scope="module")
def ahead():
    return SHOP.costs_to_go(300, DISCOUNT)


def situations():
    for node, demand in enumerate(SHOP.demands):
        for stock in range(SHOP.top + 1):
            yield node, stock, {"x": node, "y": {"demand": demand}, "state": {"stock": stock}}


def worst_loss(policy, ahead, **changes):
    """Of a decision at any state, by the true cost-to-go."""
    best, losses = SHOP.backed_up(ahead), []
    for node, stock, situation in situations():
        decision = policy.decide(0, **situation | changes)
        losses.append((decision.cost + ahead[node, round(decision.state["stock"]), 0]) / best[node, stock, 0] - 1)
    return max(losses)


def test_every_decision_is_near_the_best_where_linear_cuts_are_not(endless, ahead):
    linear = train(*SHOP.cycle(), discount=DISCOUNT, cuts="strengthened", iteration_limit=6)
    assert worst_loss(endless, ahead) < 0.002 and worst_loss(linear, ahead) > 0.02


def test_a_fixed_choice_is_priced_by_the_cells(endless, ahead):
    for node, stock, situation in list(situations())[::4]:
        free = endless.decide(0, **situation)
        same = endless.decide(0, **situation, fix={"batches": free.values["batches"]})
        assert same.cost + same.cost_to_go == pytest.approx(free.cost + free.cost_to_go)
        if stock <= SHOP.top - SHOP.batch:
            one = endless.decide(0, **situation, fix={"batches": 1})
            assert one.cost_to_go == pytest.approx(ahead[node, round(one.state["stock"]), 0], rel=0.01)


def test_it_saves_loads_and_copies(endless, tmp_path):
    endless.save(tmp_path / "shop")
    for other in pc.Policy.load(tmp_path / "shop", SHOP.cycle()[0]), copy.deepcopy(endless):
        assert other.bound == endless.bound and np.array_equal(other.sample(5).costs, endless.sample(5).costs)


def test_a_loaded_policy_gives_the_same_end_value_and_table(endless, tmp_path):
    endless.save(tmp_path / "shop")
    loaded = pc.Policy.load(tmp_path / "shop", SHOP.cycle()[0])
    assert loaded.cuts().equals(endless.cuts())
    cuts = [cell_cuts(own._rule, 0, own._problem.chain.transitions(0)).optimality for own in (endless, loaded)]
    assert np.array_equal(*cuts)


def test_a_file_of_version_4_opens(ahead):
    assert worst_loss(pc.Policy.load(SAVED, SHOP.cycle()[0]), ahead) < 0.002


@pytest.mark.parametrize("name", ["splits", "optimality_owners", "offsets", "directions", "trial_states"])
def test_damaged_cells_are_refused(name, tmp_path):
    manifest, arrays = read_container(SAVED)
    arrays, key = dict(arrays), f"rule/0/cells/{name}"
    arrays[key] = arrays[key] + 10**6 if arrays[key].dtype == np.int64 else arrays[key][:, :0]
    write_container(tmp_path / "bad", manifest, arrays)
    with pytest.raises(DataError, match="cells"):
        pc.Policy.load(tmp_path / "bad", SHOP.cycle()[0])


def test_the_exported_cells_and_the_table_of_cuts_give_the_cost_to_go(endless, ahead):
    cuts, table = cell_cuts(endless._rule, 0, endless._problem.chain.transitions(0)), endless.cuts(0)
    for node, stock, _ in situations():
        cells = [cell for cell in cuts.cells(node) if cell.lower <= cell.directions @ [stock] <= cell.upper]
        exported = min((cell.optimality @ [1, stock]).max() for cell in cells)
        rows = table.query(f"`lower(stock)` <= {stock} <= `upper(stock)`")
        by_sample = (rows["intercept"] + stock * rows["slope(stock)"]).groupby(rows["sample"]).max()
        assert by_sample @ SHOP.chances[node] == pytest.approx(ahead[node, stock, 0], rel=0.02)
        assert 0.98 * ahead[node, stock, 0] <= exported <= ahead[node, stock, 0] + 1e-6


def test_the_stage_model_is_a_mip_with_the_same_optimum(endless):
    for _, _, situation in list(situations())[::9]:
        model, decision = endless.stage_model(0, **situation), endless.decide(0, **situation)
        pyo.SolverFactory("highs").solve(model, options={"mip_rel_gap": 0})
        assert pyo.value(model.objective) == pytest.approx(decision.cost + decision.cost_to_go, rel=1e-6)


def test_it_is_the_end_value_of_a_line(endless, ahead, tmp_path):
    model, tree = SHOP.line(3)
    policy = train(model, tree, discount=DISCOUNT, end_value=(endless, 0))
    assert policy.bound == pytest.approx(SHOP.optimum(3, discount=DISCOUNT, end=ahead), rel=0.003)
    policy.save(tmp_path / "line")
    loaded = pc.Policy.load(tmp_path / "line", model)
    assert np.array_equal(loaded.sample(20).costs, policy.sample(20).costs)


def test_duals_hold_the_integers_and_the_cell():
    plant = replace(SHOP, is_whole=False)
    policy = train(*plant.line(3))
    assert np.isfinite(policy.sample(3, duals=["switch"]).to_frame().filter(like="switch")).all().all()

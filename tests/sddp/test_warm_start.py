import warnings

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from tests.policy.data.models import basestock, behaviour, depot, lots, markov_tree, model_of, paths, shop
from tests.support.extensive_forms import solve_extensive_form
from tests.support.training import train

KNN, SAA, X0 = pc.KNNWeights(k=3), pc.SAAWeights(), [0.2, 0.1]


class Even:
    """SAA's weights, but nothing tells the tree that they never change."""

    def fit(self, X, y):
        self.count = len(X)

    def weights(self, X_new):
        return np.full((len(X_new), self.count), 1 / self.count)


def setting(weights=KNN, less_demand_at=None, x0=X0, risk=None, bound=None, first=0, **model_options):
    """With `first`, the earlier stages are left out."""
    X, Y = paths(6)
    if less_demand_at:
        Y["demand"][:, less_demand_at - 1] -= 100
    tree = pc.CovariateScenarioTree(weights).fit(X[:, first:], {"demand": Y["demand"][:, first:]})
    model = model_of(lambda b, t: depot(b, t + first, **model_options), 4 - first)
    return {"model": model, "tree": tree, "x0": x0, "risk": risk, "bound": bound}


def go_on(old, **options):
    """The new policy, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pc.CovariateWarning)
        return train(**options, warm_start=old), [str(each.message) for each in caught]


def exact(model, tree, x0, risk, **_):
    return solve_extensive_form(model, tree=tree, x0=x0, risk=risk)


@pytest.mark.parametrize("weights", [KNN, SAA])
def test_it_goes_on_where_the_old_policy_stopped_and_leaves_that_alone(weights):
    old = train(**setting(weights), iteration_limit=2)
    before = behaviour(old)
    once, warned = go_on(old, **setting(weights), iteration_limit=1)
    assert not warned and once.history["iteration"].tolist() == [1]
    assert once.bound >= old.bound > train(**setting(weights), iteration_limit=1).bound
    assert go_on(old, **setting(weights))[0].bound == pytest.approx(exact(**setting(weights)), rel=1e-6)
    assert behaviour(old) == before


# Where it can, the old problem costs more, so that a cut wrongly kept would lift the bound over the optimum.
WORST, MEAN = pc.WorstCase(), pc.Expectation()
CHANGES = {
    "x0": ({"x0": [0.9, 0]}, {"x0": [-0.9, 0]}, None),
    "initial state": ({}, {"initial": 200}, None),
    "order of states": ({}, {"states": ("arriving", "stock")}, None),
    "first price": ({"rush_price": {0: 0.3}}, {}, None),
    "first weights": ({}, {"weights": [pc.KNNWeights(k=2), KNN, KNN]}, None),
    "first risk": ({"risk": [WORST, MEAN, MEAN]}, {}, None),
    "bound given": ({}, {"bound": 0}, None),
    "a stage fewer": ({}, {"first": 1}, None),
    "a stage more": ({"first": 1}, {}, None),
    "price": ({}, {"rush_price": {2: 0.01}}, "the model differs at stage 2, so the cuts of stages 0 to 1 were"),
    "data": ({}, {"less_demand_at": 1}, "the data differ at stage 1, so the cuts of stage 0 were dropped; those of"),
    "last data": ({}, {"less_demand_at": 3}, "stages 0 to 2 were dropped; training starts afresh"),
    "weights": ({"weights": pc.KNNWeights(k=5)}, {}, "the weights differ at stage 2, .* those of stage 2 were kept"),
    "to SAA": ({}, {"weights": [KNN, SAA, KNN]}, "weights differ at stage 1, so the cuts of stages 0 to 1 were"),
    "layout alone": ({"weights": [KNN, SAA, KNN]}, {"weights": [KNN, Even(), KNN]}, "of stage 1 were d"),
    "risk": ({"risk": [MEAN, WORST, MEAN]}, {}, "the risk measure differs at stage 1, so the cuts of stage 0 were"),
    "summed risk": ({"weights": SAA, "risk": [WORST, MEAN, MEAN]}, {"weights": SAA}, "risk .* cuts of stage 0 were"),
    "bound": ({"bound": 1}, {}, "bound was 1.0, so the cuts of stages 0 to 1 were"),
}


@pytest.mark.parametrize(("before", "after", "message"), CHANGES.values(), ids=CHANGES)
@pytest.mark.filterwarnings("ignore:.*reaches bound=")
def test_only_valid_cuts_are_kept(before, after, message):
    old = train(**setting(**before), iteration_limit=6)
    with pytest.warns(pc.CovariateWarning, match=message) if message else warnings.catch_warnings() as caught:
        if not message:
            warnings.simplefilter("error", pc.CovariateWarning)
        new = train(**setting(**after), warm_start=old)
    assert not message or len(caught) == 1
    assert new.bound == pytest.approx(exact(**setting(**after)), rel=1e-6)


def test_stages_are_paired_from_the_last():
    old = train(**setting(SAA))
    new = train(**setting(SAA, first=1), warm_start=old, iteration_limit=1)
    cold = train(**setting(SAA, first=1), iteration_limit=1)
    assert cold.bound < new.bound <= exact(**setting(SAA, first=1)) * (1 + 1e-9)


def test_summed_cuts_go_with_their_probabilities():
    def tree(first):
        outcomes = [{"demand": [100, 600]}] * 2
        return pc.CovariateScenarioTree.from_transitions(outcomes, [[[first, 1 - first]], [[0.5, 0.5]] * 2])

    new, warned = go_on(train(model_of(shop, 3), tree(0.1)), model=model_of(shop, 3), tree=tree(0.9))
    assert "weights differ at stage 0, so the cuts of stage 0 were dropped" in warned[0]
    assert new.bound == pytest.approx(solve_extensive_form(model_of(shop, 3), tree=tree(0.9)), rel=1e-6)


def test_integer_cuts_go_with_the_bounds_of_the_states():
    old = train(model_of(lots, room={0: 100}), markov_tree(), cuts="lagrangian", iteration_limit=4)
    new, warned = go_on(old, model=model_of(lots), tree=markov_tree(), iteration_limit=4)
    assert "bounds or domains differ at stage 0, so the cuts of stage 0 were dropped" in warned[0]
    assert new.bound <= solve_extensive_form(model_of(lots), tree=markov_tree()) * (1 + 1e-6)


@pytest.mark.parametrize("precision", [100, 101, None])
def test_binarized_cuts_go_with_their_grid(precision):
    options = {"model": model_of(lots), "tree": markov_tree(), "iteration_limit": 2}
    old = train(**options, binarize={"stock": 100})
    new, warned = go_on(old, **options, binarize=precision and {"stock": precision})
    if precision == 100:
        assert not warned and new.bound >= old.bound
    else:
        assert "the grid of binarize differs" in warned[0]
        assert new.bound == train(**options, binarize=precision and {"stock": precision}).bound


def test_cuts_carry_over_to_other_units():
    """A huge first stage changes the units of the whole model, but not what later stages cost."""

    def bulky(b, t):
        depot(b, t)
        if t == 0:
            b.bulk = pyo.Var(range(20), bounds=(1e3, 1e4))
            b.cost.expr += sum(b.bulk.values())

    old, changed = train(**setting()), setting() | {"model": model_of(bulky)}
    new, warned = go_on(old, **changed, iteration_limit=1)
    assert new._rule.approximation.units.cost != old._rule.approximation.units.cost
    assert not warned and new.bound - 20e3 == pytest.approx(old.bound, rel=1e-6)
    np.testing.assert_allclose(new.sample(20).costs - 20e3, old.sample(20).costs, rtol=1e-5)


def test_what_shares_nothing_is_refused():
    old, tree = train(**setting(), iteration_limit=1), setting()["tree"]
    for model, given, message in [
        (model_of(shop), old, r"different model: its states are \['stock', 'arriving'\]"),
        (model_of(depot, sense=-1), old, "different model: every stage differs"),
        (model_of(depot), "run.policy", r"give a Policy, such as Policy.load\(path, model\)"),
        (model_of(shop), basestock(tree), "a basestock policy, which has no cuts"),
    ]:
        with pytest.raises(pc.ModelError, match=message):
            train(model, tree, warm_start=given)

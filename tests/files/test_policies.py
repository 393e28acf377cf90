import copy
import json
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from sklearn.linear_model import Ridge

import pyomo_covariate as pc
from pyomo_covariate.files.version_1 import fits_last_stage
from tests.policy.data.models import basestock, behaviour, depot, lots, markov_tree, model_of, paths, shop, tree_of
from tests.support.saved import DATA
from tests.support.stages import printed
from tests.support.training import train
from tests.weights.families import FAMILIES, InverseDistance

RISKS = [pc.CVaR(0.3, 0.5), pc.WorstCase(), pc.Entropic(0.1), pc.ChiSquared(0.2), pc.Wasserstein(30), pc.Expectation()]

# A stage's rule, the rule's options, the weights (None for a known chain), and SDDP's options (None for basestock).
CASES = {
    **{name: (depot, {}, weights, {}) for name, weights in FAMILIES.items()},
    "regressor": (depot, {}, pc.PredictionWeights(Ridge()), {}),
    "known chain": (depot, {}, None, {}),
    "one start": (depot, {}, pc.KNNWeights(), {"x0": [0.2, 0.1], "bound": 0}),
    "maximising": (depot, {"sense": -1}, pc.KNNWeights(), {"bound": 0}),
    "highs": (depot, {}, pc.KNNWeights(k=2), {"solver": "highs"}),
    "risk": (depot, {}, pc.KNNWeights(), {"risk": RISKS[:3]}),
    "more risk": (depot, {}, [pc.SAAWeights(), pc.KNNWeights(), pc.KNNWeights()], {"risk": RISKS[3:]}),
    "integer": (lots, {}, pc.KNNWeights(k=2), {"cuts": "strengthened"}),
    "binarized": (lots, {}, None, {"binarize": {"stock": np.int64(100)}}),
    "basestock": (shop, {}, pc.KNNWeights(), None),
}
LOAD = """
import json, sys, models, pyomo_covariate as pc
found = {}
for label, (rule, options, learned) in json.loads(sys.argv[2]).items():
    policy = pc.Policy.load(f"{sys.argv[1]}/{label}", models.model_of(getattr(models, rule), **options))
    found[label] = models.behaviour(policy, learned)
print(json.dumps(found))
"""


def trained(label):
    rule, model_options, weights, options = CASES[label]
    tree = markov_tree() if weights is None else tree_of(weights, n=16)
    if options is None:
        return basestock(tree)
    return train(model_of(rule, **model_options), tree, iteration_limit=3, **options)


@pytest.fixture(scope="module")
def policies():
    return {label: trained(label) for label in CASES}


@pytest.fixture(scope="module")
def expected(policies):
    return {label: behaviour(policy, CASES[label][2] is not None) for label, policy in policies.items()}


@pytest.fixture
def saved(policies, tmp_path):
    policies["knn"].save(tmp_path / "a.policy")
    return tmp_path / "a.policy"


@pytest.mark.slow
def test_every_kind_of_policy_gives_the_same_bits_in_a_new_process(policies, expected, tmp_path):
    for label, policy in policies.items():
        policy.save(tmp_path / label)
    assert "rule/1/feasibility/slopes" in np.load(tmp_path / "knn")
    cases = {label: (case[0].__name__, case[1], case[2] is not None) for label, case in CASES.items()}
    done = subprocess.run([sys.executable, "-c", LOAD, tmp_path, json.dumps(cases)], cwd=DATA, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert json.loads(done.stdout) == expected


@pytest.mark.parametrize("label", CASES)
def test_a_pickle_needs_no_model(policies, expected, label):
    buffers = []
    data = pickle.dumps(policies[label], protocol=5, buffer_callback=buffers.append)
    again = pickle.loads(data, buffers=map(bytes, buffers))  # read-only, as joblib hands out large arrays
    assert behaviour(again, CASES[label][2] is not None) == expected[label]


@pytest.mark.parametrize("label", [label for label in CASES if label != "basestock"])
def test_sound_cuts_pass_the_check_for_a_hidden_change(policies, label):
    assert fits_last_stage(policies[label]._rule.approximation)


def test_a_deep_copy_decides_the_same(policies, expected):
    assert behaviour(copy.deepcopy(policies["risk"])) == expected["risk"]


def test_saving_a_loaded_policy_gives_the_same_bytes_and_the_model_is_untouched(saved, tmp_path):
    model = model_of(depot)
    before = printed(model)
    pc.Policy.load(str(saved), model).save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == saved.read_bytes()
    assert printed(model) == before


def test_nan_and_infinity_in_the_report_survive(tmp_path):
    policy = train(model_of(depot), tree_of(), iteration_limit=2)
    history = policy._report.history | {"gap": [np.nan, np.inf], "statistical_bound": [np.nan, -np.inf]}
    policy._report = replace(policy._report, history=history, gap=np.inf, statistical_bound=-np.inf)
    policy.save(tmp_path / "p")
    loaded = pc.Policy.load(tmp_path / "p", model_of(depot))
    pd.testing.assert_frame_equal(loaded.history, policy.history, check_exact=True)
    assert (loaded.gap, loaded._report.statistical_bound, repr(loaded)) == (np.inf, -np.inf, repr(policy))


def test_named_and_text_covariates_are_still_read_by_name(tmp_path):
    X, Y = paths(12, horizon=4)
    table = pd.DataFrame({"path": np.repeat(range(12), 4), "stage": np.tile(range(4), 12), "heat": X[..., 0].ravel()})
    table["day"], table["demand"] = np.where(X[..., 1].ravel() > 0, "fête", "=work"), Y["demand"].ravel()
    columns = {"covariates": ["heat", "day"], "uncertain": ["demand"]}
    data = pc.read_paths(table, path="path", stage="stage", first_stage=False, **columns)
    tree = pc.CovariateScenarioTree(pc.KNNWeights(k=3)).fit(*data)
    policy = train(model_of(shop), tree, x0={"heat": 0.3, "day": "fête"})
    policy.save(tmp_path / "p")
    loaded = pc.Policy.load(tmp_path / "p", model_of(shop))
    for x in (None, {"day": "=work", "heat": -0.5}):
        assert loaded.decide(0, x) == policy.decide(0, x)


def test_states_are_matched_by_name(policies, saved):
    loaded = pc.Policy.load(saved, model_of(depot, states=("arriving", "stock")))
    np.testing.assert_allclose(loaded.sample(20).costs, policies["knn"].sample(20).costs, rtol=1e-9)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (model_of(depot, rush_price={2: 0.12}), "stage 2 differs in its variables, constraints, objective\\."),
        (model_of(depot, rush_price={1: 1, 3: 1}, states=("arriving", "stock")), "stage 1 differs .* 1 later stage"),
        (model_of(depot, initial=5), "stage 0 differs .* initial state"),
        (model_of(depot, sense=-1), "stage 0 differs .* 3 later stages"),
        (model_of(depot, stages=5), "that had 4 stages, and this has 5"),
        (model_of(shop), r"that had the states \['stock', 'arriving'\], and this has \['stock'\]"),
        (model_of(lambda b, t: depot(b, t) or b.add_component("price", pc.Uncertain(default=1))), "its data .*'price'"),
    ],
)
def test_a_different_model_is_refused(saved, model, message):
    with pytest.raises(pc.ModelError, match=f"a.policy was trained on a different model: {message}"):
        pc.Policy.load(saved, model)


def test_wrong_arguments_are_explained(saved):
    with pytest.raises(FileNotFoundError, match="nothing cannot be read") as raised:
        pc.Policy.load(saved.with_name("nothing"), model_of(depot))
    assert isinstance(raised.value, pc.DataError)
    for path in (saved.parent, None, "", 3):
        with pytest.raises(pc.DataError, match="give a file's path"):
            pc.Policy.load(path, model_of(depot))
    with pytest.raises(pc.ModelError, match="give the Pyomo model"):
        pc.Policy.load(saved, None)
    with pytest.raises(pc.DataError, match="trusted is"):
        pc.Policy.load(saved, model_of(depot), trusted=True)


def test_a_users_weights_load_only_when_trusted(tmp_path):
    policy = train(model_of(depot), tree_of(InverseDistance()), iteration_limit=2)
    policy.save(tmp_path / "p")
    with pytest.raises(pc.DataError, match=r"pass trusted=\['tests.weights.families.InverseDistance'\]"):
        pc.Policy.load(tmp_path / "p", model_of(depot))
    assert behaviour(pc.Policy.load(tmp_path / "p", model_of(depot), trusted=[InverseDistance])) == behaviour(policy)


def test_an_outside_solver_must_be_named_again(tmp_path):
    name = "appsi_highs"
    if not pyo.SolverFactory(name).available(exception_flag=False):
        pytest.skip(f"{name} is not available")
    model, tree = pyo.ConcreteModel(), tree_of(pc.KNNWeights(k=2), n=3, horizon=1)
    model.stage = pc.Stage(range(2), rule=shop)
    policy = train(model, tree, solver=name, x0=[0, 0], iteration_limit=2)
    policy.save(tmp_path / "p")
    with pytest.raises(pc.DataError, match=rf"would run that program.*trusted=\['{name}'\]"):
        pc.Policy.load(tmp_path / "p", model)
    loaded = pc.Policy.load(tmp_path / "p", model, trusted=[name])
    for again in (loaded, copy.deepcopy(policy), pickle.loads(pickle.dumps(policy))):
        assert again.decide(0) == policy.decide(0)


@pytest.mark.parametrize(("name", "rule"), [("cuts", depot), ("binarized", lots), ("basestock", shop)])
@pytest.mark.parametrize("version", [1, 2])
def test_a_file_of_each_version_still_decides_as_it_did(name, rule, version):
    """Never write these files again: they stand for those that users hold."""
    policy = pc.Policy.load(DATA / f"{name}_v{version}.policy", model_of(rule))
    recorded = json.loads((DATA / f"decisions_v{version}.json").read_text())[name]
    assert (policy.bound, policy.status) == (recorded["bound"], recorded["status"])
    for case in recorded["decisions"]:
        decision = policy.decide(**case["given"])
        assert decision.state == pytest.approx(case["state"], abs=1e-5)
        assert [decision.cost, decision.cost_to_go] == pytest.approx([case["cost"], case["cost_to_go"]], abs=1e-5)

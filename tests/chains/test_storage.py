import copy
import json
import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Ridge

import pyomo_covariate as pc
from pyomo_covariate.data.covariates import Covariates, Encoding
from pyomo_covariate.files.chains import dump_chain, load_chain
from pyomo_covariate.tree import chain_of
from tests.weights.families import FAMILIES, InverseDistance, linear_paths, node_rows

QUERIES = linear_paths(20, seed=1)[0][:, 0]
FIRST_RELEASE = Path(__file__).with_name("chain_v1.npz")


def learn(weights):
    X, Y = linear_paths(20, horizon=len(weights))
    return chain_of(pc.CovariateScenarioTree(weights).fit(Covariates(X, Encoding(("a", "b", "c"))), Y))


def known():
    outcomes = [{"a/b": [1, 2, 3]}, {"a/b": [[1, 2], [3, 4]]}]
    transitions = [[[0.3333333] * 3], [[1, 0], [0.1, 0.9], [1, 0]]]
    return chain_of(pc.CovariateScenarioTree.from_transitions(outcomes, transitions))


def reloaded(chain, **options):
    meta, arrays = dump_chain(chain)
    return load_chain(json.loads(json.dumps(meta)), arrays, **options)


def all_weights(chain):
    return np.array([node_rows(chain.transitions_at(t, QUERIES)) for t in range(len(chain.outcomes))])


def test_every_family_gives_the_same_bits_in_a_new_process():
    chain = learn(list(FAMILIES.values()))
    program = (
        "import pickle, sys\n"
        "from pyomo_covariate.files.chains import load_chain\n"
        "saved, queries = pickle.load(sys.stdin.buffer)\n"
        "chain = load_chain(*saved)\n"
        "assert 'skops' not in sys.modules\n"
        "pickle.dump([chain.transitions_at(t, queries) for t in range(len(chain.outcomes))], sys.stdout.buffer)"
    )
    sent = pickle.dumps((dump_chain(chain), QUERIES))
    answer = subprocess.run([sys.executable, "-c", program], input=sent, capture_output=True, check=True).stdout
    np.testing.assert_array_equal([node_rows(step) for step in pickle.loads(answer)], all_weights(chain))
    assert reloaded(chain).read_covariates(1, {"c": 3, "b": 2, "a": 1}).tolist() == [[1, 2, 3]]


def test_a_known_chain_comes_back_the_same():
    chain, loaded = known(), reloaded(known())
    for t in range(2):
        np.testing.assert_array_equal(node_rows(loaded.transitions(t)), node_rows(chain.transitions(t)))
        np.testing.assert_array_equal(loaded.outcomes[t]["a/b"], chain.outcomes[t]["a/b"])


def test_what_the_first_release_stored_still_gives_its_weights():
    """The file holds a stage of each built-in family, some queries and their weights. Never write it again."""
    with np.load(FIRST_RELEASE) as saved:
        chain = load_chain(json.loads(saved["meta"].tobytes()), dict(saved))
        for t, expected in enumerate(saved["weights"]):
            np.testing.assert_allclose(node_rows(chain.transitions_at(t, saved["queries"])), expected, rtol=1e-12)


def test_a_scikit_learn_regressor_needs_no_trust():
    chain = learn([pc.PredictionWeights(Ridge())])
    np.testing.assert_array_equal(all_weights(reloaded(chain)), all_weights(chain))


def test_a_users_class_loads_only_when_trusted():
    chain, name = learn([InverseDistance()]), "tests.weights.families.InverseDistance"
    with pytest.raises(pc.DataError, match=rf"^the saved weights hold .*trusted=\['{name}'\]"):
        reloaded(chain)
    for trusted in ([name], [InverseDistance], name):
        np.testing.assert_array_equal(all_weights(reloaded(chain, trusted=trusted)), all_weights(chain))


def test_what_cannot_be_loaded_again_is_refused_before_saving():
    weights = InverseDistance()
    weights.distance = lambda a, b: abs(a - b)
    with pytest.raises(pc.DataError, match="stage 0: InverseDistance cannot be saved"):
        dump_chain(learn([weights]))


def slots(node):
    for key, child in node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ():
        yield node, key
        yield from slots(child)


def damage(meta, arrays, rng):
    def pick(options):
        return options[rng.integers(len(options))]

    if rng.random() < 0.4:
        node, key = pick(list(slots(meta)))
        node[key] = pick([None, -1, 0, 1, 10**30, 1e-320, 1e308, "", "leaves", "chain_1", [], {}, [{}], True])
        return
    key = pick(list(arrays))
    values = arrays[key] = arrays[key].copy()
    if rng.random() < 0.6:
        values.reshape(-1).view(np.uint8)[rng.integers(values.nbytes)] = pick([0, 1, 2, 127, 128, 255])
    else:
        arrays[key] = pick([values[:-1], values[:0], values[::-1], values[None], values.T, values.astype(str), None])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("label", [*list(FAMILIES)[:-1], "known", "regressor"])
def test_damage_gives_our_error_or_usable_weights(label):
    chain = known() if label == "known" else learn([FAMILIES.get(label, pc.PredictionWeights(Ridge()))])
    saved, rng, refused = dump_chain(chain), np.random.default_rng(0), 0
    for _ in range(200):
        meta, arrays = copy.deepcopy(saved[0]), dict(saved[1])
        damage(meta, arrays, rng)
        try:
            loaded = load_chain(meta, arrays)
        except pc.DataError:
            refused += 1
            continue
        for t in range(len(loaded.outcomes)):
            np.testing.assert_allclose(node_rows(loaded.transitions(t)).sum(axis=1), 1)
    assert refused > 50


def test_the_types_that_a_users_class_may_hold_keep_their_modules():
    """A file names them where a user's class wraps or extends a built-in family."""
    held = """
        auto.AutoWeights cart.CARTWeights forest.ForestWeights kernel.KernelWeights knn.KNNWeights saa.SAAWeights
        prediction.PredictionWeights scaling.Scaling fitted.kernel.Kernel fitted.leaves.Leaves fitted.uniform.Uniform
        fitted.neighbors.Neighbors fitted.predicted.Linear fitted.predicted.Predicted fitted.predicted.Regressor
    """
    for name in (f"pyomo_covariate.weights.{each}" for each in held.split()):
        found = pkgutil.resolve_name(name)
        assert f"{found.__module__}.{found.__name__}" == name

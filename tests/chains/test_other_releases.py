"""A user's estimator, stored as another release of scikit-learn would have stored it."""

import io
import json
import sys
import zipfile

import numpy as np
import pytest
import sklearn
from sklearn.linear_model import Ridge

import pyomo_covariate as pc
from pyomo_covariate.files.chains import dump_chain, load_chain
from pyomo_covariate.tree import chain_of
from tests.weights.families import linear_paths, node_rows

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

CHAIN = chain_of(pc.CovariateScenarioTree(pc.PredictionWeights(Ridge())).fit(*linear_paths(20, horizon=1)))


def saved_by_an_old_release(alter=lambda schema: None):
    meta, arrays = dump_chain(CHAIN)
    key, stream = meta["stages"][0]["weights"]["predictor"]["estimator"], io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(arrays[key].tobytes())) as old, zipfile.ZipFile(stream, "w") as new:
        members = {name: old.read(name) for name in old.namelist()}
        schema = json.loads(members["schema.json"])
        fields(schema)["_sklearn_version"]["content"] = '"0.9.9"'
        alter(schema)
        for name, content in (members | {"schema.json": json.dumps(schema)}).items():
            new.writestr(name, content)
    return meta, arrays | {key: np.frombuffer(stream.getvalue(), np.uint8)}


def fields(schema):
    return schema["content"]["content"]


def test_it_opens_if_it_predicts_as_before():
    loaded = load_chain(*saved_by_an_old_release())
    np.testing.assert_array_equal(node_rows(loaded.transitions(0)), node_rows(CHAIN.transitions(0)))


CHANGES = {
    "a class has moved": lambda schema: schema.update(__module__="sklearn.linear_model._gone"),
    "skops has another protocol": lambda schema: schema.update(__loader__="FutureNode"),
    "an attribute is missing": lambda schema: fields(schema).pop("coef_"),
    "an attribute means something else": lambda schema: fields(schema).update(intercept_=fields(schema)["alpha"]),
}


@pytest.mark.parametrize("change", CHANGES)
def test_otherwise_the_releases_are_named_and_the_file_is_not_blamed(change):
    with pytest.raises(pc.DataError, match=f"scikit-learn 0.9.9, and this is {sklearn.__version__}") as raised:
        load_chain(*saved_by_an_old_release(CHANGES[change]), trusted=["sklearn.linear_model._gone.Ridge"])
    assert "damaged" not in str(raised.value)


def test_a_module_that_an_untrusted_file_names_is_not_imported(tmp_path, monkeypatch):
    (tmp_path / "named_by_a_file.py").write_text("class Ridge: pass")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(pc.DataError, match="if you trust the file"):
        load_chain(*saved_by_an_old_release(lambda schema: schema.update(__module__="named_by_a_file")))
    assert "named_by_a_file" not in sys.modules

import json
import subprocess
import sys

import inventory
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from pyomo_covariate.native import compiling
from pyomo_covariate.native.caching import PACKAGE
from pyomo_covariate.policy import warm_up
from tests.support.small_models import bakery, short_inventory
from tests.support.training import train

COMMAND = """
import json, runpy
from pyomo_covariate.native.compiling import ENTRIES

runpy.run_module("pyomo_covariate", run_name="__main__")
print(json.dumps({each.__name__: list(map(str, each.signatures)) for each in ENTRIES}))
"""


@pytest.fixture(scope="module")
def rehearsed():
    """By entry, the types that the command calls it with."""
    done = subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", COMMAND], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    message, signatures = done.stdout.splitlines()
    assert message == f"The kernel is in {compiling.cache_folder()}"
    return json.loads(signatures)


@pytest.mark.slow
def test_the_command_reaches_every_entry(rehearsed):
    declared = sum(path.read_bytes().splitlines().count(b"@entry") for path in PACKAGE.rglob("*.py"))
    assert len(rehearsed) == declared
    assert [name for name, signatures in rehearsed.items() if not signatures] == []


@pytest.mark.slow
def test_no_later_use_needs_other_machine_code(rehearsed, tmp_path):
    """The entries also remember what the earlier tests of this process called them with."""
    measures = pc.CVaR(0.3), pc.ChiSquared(0.1), pc.Entropic(0.01), pc.Wasserstein(1), pc.WorstCase(), None
    for weights in (pc.SAAWeights(), pc.KernelWeights()):
        model, tree, X, Y = short_inventory(weights=weights)
        for risk in measures:
            policy = train(model, tree, risk=risk, iteration_limit=4, threads=2)
            policy.simulate(X, Y)
    policy.save(tmp_path / "policy")
    train(model, tree, x0=X[0, 0], warm_start=pc.Policy.load(tmp_path / "policy", model), iteration_limit=2).sample(3)
    for forecast in (None, True):
        tree = pc.CovariateScenarioTree(pc.KNNWeights(), forecast=forecast)
        train(model, tree.fit(X, Y), iteration_limit=2, solver="highs").simulate(X, Y)
    train(*bakery(oven=15)).sample(3, duals=["balance"])
    whole, tree = bakery(oven=15)
    for block in whole.stage.values():
        block.bake.domain = pyo.NonNegativeIntegers
    train(whole, tree, iteration_limit=3).sample(3)
    series = pc.CovariateScenarioTree(pc.KNNWeights())
    X, Y = inventory.generate_paths(3, 0)
    X, Y = X.reshape(-1, X.shape[-1]), {"demand": Y["demand"].ravel()}
    for risk in (None, pc.CVaR(0.5)):
        train(model, series.fit_series(X, Y, period=4), discount=0.5, risk=risk, iteration_limit=3).run(X, Y)

    for each in compiling.ENTRIES:
        assert set(map(str, each.signatures)) <= set(rehearsed[each.__name__]), each.__name__


def test_the_first_use_rehearses_once_and_an_interrupted_one_again(monkeypatch):
    tries, use = [], warm_up._use

    def stop_the_first(model, **options):
        tries.append(options)
        if len(tries) == 1:
            raise KeyboardInterrupt
        use(model, **options)

    monkeypatch.setattr(compiling, "_has_compiled_everything", False)
    monkeypatch.setattr(compiling, "cache_folder", lambda: None)
    monkeypatch.setattr(warm_up, "_use", stop_the_first)
    with pytest.raises(KeyboardInterrupt):
        train(*bakery(oven=15))
    assert train(*bakery(oven=15)).status == "converged"
    count = len(tries)
    train(*bakery(oven=15))
    assert len(tries) == count > 1

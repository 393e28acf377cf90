"""What a process that only loads a policy and decides has to import. The benchmark has the time."""

import subprocess
import sys

import numpy as np
import pytest

import pyomo_covariate as pc
from tests.support.training import staged, train

SHOP = """
import pyomo.environ as pyo
import pyomo_covariate as pc

def shop(b, t):
    b.stock, b.need = pc.State(initial=0, bounds=(0, 200)), pc.Uncertain(default=0)
    b.buy = pyo.Var(bounds=(0, None))
    b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.buy - b.need)
    b.cost = pyo.Objective(expr=(1 + t) * b.buy)
"""
DECIDE = """
import sys

model = pyo.ConcreteModel()
model.stage = pc.Stage(range(3), rule=shop)
for path in sys.argv[1:]:
    print(pc.Policy.load(path, model).decide(1, x=1, y={"need": 60}, state={"stock": 3}).cost)
print(*sys.modules)
"""
SLOW = "sklearn pandas skops networkx joblib matplotlib numba.np.linalg"
SLOW = [*SLOW.split(), *(f"scipy.{part}" for part in ("stats", "spatial", "special"))]


def run(code, *arguments):
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_loading_and_deciding_imports_no_slow_library(tmp_path):
    rng, names = np.random.default_rng(0), {}
    exec(SHOP, names)
    X = rng.normal(size=(30, 2))
    Y = {"need": 50 + 10 * X + rng.normal(size=X.shape)}
    families = pc.KNNWeights, pc.AutoWeights, pc.KernelWeights, pc.PredictionWeights, pc.ForestWeights, pc.SAAWeights
    trees = [pc.CovariateScenarioTree(family()).fit(X, Y) for family in families]
    trees.append(pc.CovariateScenarioTree(pc.KNNWeights(), forecast=True).fit(X, Y))
    trees.append(pc.CovariateScenarioTree.from_transitions([{"need": [40, 60]}] * 2, [[[0.5, 0.5]], np.eye(2)]))
    paths, expected = [tmp_path / f"{i}.policy" for i in range(len(trees))], []
    for tree, path in zip(trees, paths, strict=True):
        policy = train(staged(names["shop"], 3), tree, iteration_limit=3)
        policy.save(path)
        expected.append(policy.decide(1, x=1, y={"need": 60}, state={"stock": 3}).cost)

    *costs, modules = run(SHOP + DECIDE, *paths)
    assert list(map(float, costs)) == pytest.approx(expected)
    assert [name for name in SLOW if name in modules.split()] == []


def test_pyomo_still_finds_the_parts_of_scipy():
    code = """
import sys, pyomo.environ, pyomo_covariate, scipy.sparse
print("scipy.stats" in sys.modules)
from pyomo.common.dependencies import scipy as theirs, scipy_available
print(bool(scipy_available), theirs.stats.norm.cdf(0))
"""
    assert run(code) == ["False", "True 0.5"]

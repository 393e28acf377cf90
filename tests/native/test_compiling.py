import os
import subprocess
import sys

import numba
import pytest

from pyomo_covariate.native import compiling


def compile_generated(module):
    names = {} if module is None else {"__name__": module}
    exec("def triple(x): return 3 * x", names)
    return numba.njit(names["triple"])(2.0)


@pytest.fixture
def listener(monkeypatch):
    """Ours, as it is before the first compile."""
    monkeypatch.setattr(compiling._COMPILES, "__dict__", vars(type(compiling._COMPILES)()))
    return compiling._COMPILES


@pytest.mark.parametrize("module", [None, "__main__", "pyomo_covariate_extras"])
def test_a_users_compile_works_and_is_neither_announced_nor_taken_off_the_clock(listener, capsys, module):
    assert compile_generated(module) == 6
    assert not listener.done and not capsys.readouterr().err


def test_our_compiles_are_timed_and_announced_once(listener, capsys):
    for _ in range(2):
        compile_generated("pyomo_covariate.cuts.pool")
    assert listener.done and capsys.readouterr().err.count("compiling the LP kernel") == 1


WITHOUT_COMPILER = """
import pyomo.environ as pyo
import pyomo_covariate as pc

def stage(b, t):
    b.stock, b.need = pc.State(initial=0, bounds=(0, 9)), pc.Uncertain(default=0)
    b.cover = pyo.Constraint(expr=b.stock.incoming >= b.need)
    b.cost = pyo.Objective(expr=b.stock.outgoing)

model = pyo.ConcreteModel()
model.stage = pc.Stage(range(2), rule=stage)
tree = pc.CovariateScenarioTree.from_transitions([{"need": [1, 2]}], [[[0.5, 0.5]]])
pc.Policy, pyo.TransformationFactory("covariate.extensive_form").create_using(model, tree=tree)
for solver in (None, "highs"):
    try:
        pyo.TransformationFactory("covariate.sddp").apply_to(model, tree=tree, solver=solver, threads=2)
    except pc.CovariateError as error:
        print(error)
"""


@pytest.mark.slow
def test_with_the_compiler_off_only_training_stops_and_it_says_why():
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", WITHOUT_COMPILER], env=variables, capture_output=True, text=True)
    assert done.stdout.count("turned off by NUMBA_DISABLE_JIT") == 2, done.stderr

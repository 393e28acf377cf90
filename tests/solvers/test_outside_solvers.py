"""The quirks of outside solvers: each on the real solver where that is installed, and always on a mock."""

import pickle
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.common.log import LoggingIntercept
from pyomo.opt import TerminationCondition
from pyomo.solvers.plugins.solvers.GLPK import GLPKSHELL
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

import pyomo_covariate as pc
from pyomo_covariate.solvers.base import INFEASIBLE, UNBOUNDED
from tests.solvers.test_pyomo_solver import engine_for
from tests.studies.shop import paths, shop
from tests.support.extensive_forms import extensive_form, optimum, solve_extensive_form
from tests.support.pages import ROOT
from tests.support.stages import model_of, shop_with, uniform_tree
from tests.support.training import train

pytestmark = pytest.mark.filterwarnings("ignore:Using the Community license")


class Mock:
    inner = "highs"

    def __init__(self, **_):
        self.options = {}

    def available(self, exception_flag):
        return True

    def solve(self, model, **options):
        return pyo.SolverFactory(self.inner).solve(model, **options)


class MockPersistent(Mock, PersistentSolver):
    """Solves only what it was last given, once."""

    def set_instance(self, model):
        self.given = [model]

    def solve(self, model, **options):
        return super().solve(self.given.pop(), **options)


class MockGlpk(Mock, GLPKSHELL):
    """Gives its verdict only in its log."""

    def solve(self, model, **options):
        results = super().solve(model, **options)
        verdict = results.solver.termination_condition
        if verdict != TerminationCondition.optimal:
            results.solver.termination_condition = TerminationCondition.other
            is_infeasible = verdict == TerminationCondition.infeasible
            self._log = "LP HAS NO PRIMAL FEASIBLE SOLUTION" if is_infeasible else "LP HAS UNBOUNDED PRIMAL SOLUTION"
        return results


def curves_of(model):
    rows = model.component_data_objects(pyo.Constraint, active=True)
    return [row for row in rows if row.body.polynomial_degree() != 1]


class MockRaising(Mock):
    """Has no duals once a constraint is nonlinear, and raises if they are asked for."""

    def solve(self, model, **options):
        self.inner = "pounce" if curves_of(model) else "highs"
        if curves_of(model) and hasattr(model, "dual"):
            raise AttributeError("Unable to retrieve attribute 'Pi'")
        return super().solve(model, **options)


class MockSilent(Mock):
    """Likewise, but leaves them out without a word."""

    def solve(self, model, **options):
        self.inner = "pounce" if curves_of(model) else "highs"
        results = super().solve(model, **options)
        if curves_of(model):
            results.solution(0).constraint.clear()
        return results


class MockCareless(Mock):
    """Drops the constraints that it cannot write."""

    def solve(self, model, **options):
        for row in curves_of(model):
            row.deactivate()
        return super().solve(model, **options)


@pytest.fixture
def solver(request):
    """The name of a real solver, or of a mock."""
    if isinstance(request.param, str):
        with LoggingIntercept(module="pyomo"):
            if not pyo.SolverFactory(request.param).available(exception_flag=False):
                pytest.skip("this solver is not installed")
        yield request.param
    else:
        pyo.SolverFactory.register("mock")(request.param)
        yield "mock"
        pyo.SolverFactory.unregister("mock")


def on(*solvers):
    return pytest.mark.parametrize("solver", solvers, indirect=True)


@on(MockPersistent, MockGlpk, "glpk", "cbc", "gurobi", "gurobi_persistent", "xpress", "xpress_persistent")
def test_sddp_equals_the_extensive_form(solver):
    # Stock can be sold at once for less than it costs, so only a cut stops the first stage from selling without end.
    def rule(b, t):
        b.stock, b.demand = pc.State(initial=0), pc.Uncertain(default=0)
        b.trade, b.cost_of = pyo.Var(), pyo.Var()
        b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.trade - b.demand)
        b.prices = pyo.Constraint([0.5, 1 + t], rule=lambda b, price: b.cost_of >= price * b.trade)
        b.stock.outgoing.setlb(0 if t == 2 else None)
        b.cost = pyo.Objective(expr=b.cost_of)

    model, tree = model_of(rule, 3), uniform_tree(2, demand=[1, 4])
    assert train(model, tree, solver=solver, iteration_limit=15).bound == pytest.approx(
        solve_extensive_form(model, tree=tree)
    )


@on(MockGlpk, "glpk", "cbc")
def test_verdicts_that_presolve_cannot_reach(solver):
    unbounded = shop_with(
        z=lambda b: pyo.Var(range(3), bounds=(0, None)),
        one=lambda b: pyo.Constraint(expr=b.z[0] - b.z[1] <= b.rush),
        two=lambda b: pyo.Constraint(expr=b.z[1] - b.z[0] - b.z[2] <= b.rush),
        cost=lambda b: pyo.Objective(expr=b.rush - b.z[0] - b.z[1] + b.z[2]),
    )
    infeasible = shop_with(
        z=lambda b: pyo.Var(range(3)),
        both=lambda b: pyo.Constraint([0, 2], rule=lambda b, i: b.z[i] + b.z[1] >= b.rush),
        total=lambda b: pyo.Constraint(expr=b.z[0] + 2 * b.z[1] + b.z[2] <= 1),
    )
    found = [engine_for(model, solver, [4.0], [1.0]).run().status for model in (unbounded, infeasible)]
    assert found == [UNBOUNDED, INFEASIBLE]


def burning(relation=lambda burnt, fuel: burnt <= fuel):
    """A rush costs its square."""
    return shop_with(
        fuel=lambda b: pyo.Var(),
        burn=lambda b: pyo.Constraint(expr=relation(b.rush**2, b.fuel)),
        cost=lambda b: pyo.Objective(expr=b.buy + b.fuel),
    )


@on(MockRaising, MockSilent, "gurobi", "gurobi_persistent", "appsi_gurobi", "xpress_persistent")
def test_a_quadratic_constraint_gives_its_closed_form(solver):
    pytest.importorskip("pyomo_pounce")
    engine = engine_for(burning(), solver, [4.0], [1.0])
    for stock in (1.0, -300.0, 2.0):
        engine.set_state(np.array([stock]))
        run = engine.run()
        assert (run.bound, run.objective) == pytest.approx([(4 - stock) ** 2] * 2, rel=1e-5)
        others = np.linspace(stock - 1, stock + 1, 201)
        assert np.all(run.bound + run.slope * (others - stock) <= (4 - others) ** 2 * (1 + 1e-5))


@on("gurobi_direct", "appsi_gurobi")
def test_training_goes_on_where_gurobis_barrier_is_too_inexact_for_duals(solver):
    def rule(b, t):
        b.stock, b.demand = pc.State(initial=2000, bounds=(0, 20_000)), pc.Uncertain(default=1000)
        b.make, b.rush, b.fuel = (pyo.Var(bounds=(0, None)) for _ in range(3))
        b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.make + b.rush - b.demand)
        b.burn = pyo.Constraint(expr=b.make**2 <= 1000 * b.fuel)
        b.cost = pyo.Objective(expr=b.fuel + b.make + 9 * b.rush + 0.1 * b.stock.outgoing)

    pytest.importorskip("pyomo_pounce")
    model, tree = model_of(rule, 3), uniform_tree(2, demand=[1000, 3000, 6000])
    assert train(model, tree, solver=solver, iteration_limit=15).bound == pytest.approx(
        optimum(extensive_form(model, tree), "pounce"), rel=1e-6
    )


@on(MockRaising, MockSilent)
def test_missing_duals_that_tangents_cannot_replace_are_a_clear_error(solver):
    pytest.importorskip("pyomo_pounce")
    with pytest.warns(pc.CovariateWarning), pytest.raises(pc.ModelError, match=r"stage 1: .* gave no duals"):
        engine_for(burning(lambda burnt, fuel: burnt == fuel), solver, [4.0], [1.0]).run()


@on(MockCareless, "appsi_cbc")
def test_a_solver_that_ignores_nonlinear_terms_is_refused(solver):
    with pytest.raises(pc.ModelError, match=r"stage 1 is nonlinear, which solver .* ignores"):
        engine_for(burning(), solver, [4.0], [1.0])


@pytest.fixture
def plugin():
    """Defined as in a script, so no other process can import it."""
    script = {"__name__": "__main__", "pyo": pyo}
    exec("def plugin(**options): return pyo.SolverFactory('highs')", script)
    pyo.SolverFactory.register("plugin")(script["plugin"])
    yield "plugin"
    pyo.SolverFactory.unregister("plugin")


@pytest.mark.slow
def test_a_plugin_is_known_in_workers(plugin):
    arguments = shop(1), *paths(8, 1), {"SAA": pc.SAAWeights()}
    with joblib.parallel_config(backend="loky"):
        table = pc.cross_validate(*arguments, cv=2, n_jobs=2, solver=plugin)
    pd.testing.assert_frame_equal(table, pc.cross_validate(*arguments, cv=2, solver=plugin))


@pytest.mark.slow
def test_plugins_are_known_where_a_policy_is_unpickled(plugin):
    pytest.importorskip("pyomo_pounce")
    policies = [
        train(model_of(), uniform_tree(demand=[1, 4]), solver=name, iteration_limit=15) for name in (plugin, "pounce")
    ]
    program = (
        "import pickle, sys, types\n"
        f"sys.modules['tests'] = types.ModuleType('tests'); sys.modules['tests'].__path__ = {[str(ROOT / 'tests')]}\n"
        "for policy in pickle.load(sys.stdin.buffer): print(policy.decide(0).values['buy'])"
    )
    done = subprocess.run([sys.executable, "-c", program], input=pickle.dumps(policies), capture_output=True)
    assert [float(line) for line in done.stdout.split()] == pytest.approx([4, 4], abs=1e-4), done.stderr

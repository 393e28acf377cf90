import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from pyomo_covariate.modeling.compile import compile_model
from pyomo_covariate.solvers.base import INFEASIBLE, OPTIMAL, UNBOUNDED
from pyomo_covariate.solvers.highs import HighsEngine
from pyomo_covariate.solvers.pyomo_solver import PyomoEngines
from tests.support.extensive_forms import extensive_form, optimum, solve_extensive_form
from tests.support.stages import model_of, outcomes_of, printed, shop_with, uniform_tree
from tests.support.training import train


@pytest.fixture
def pounce():
    pytest.importorskip("pyomo_pounce")
    return "pounce"


@pytest.fixture(params=["appsi_highs", "highs", "pounce"])
def solver(request):
    return request.getfixturevalue("pounce") if request.param == "pounce" else request.param


def engine_for(model, solver, y, state):
    program = compile_model(model, None, allow_nonlinear=True).stages[1]
    engine = HighsEngine(program) if solver is None else PyomoEngines(model, solver)(1, program)
    engine.load(np.array(y), program.evaluate(np.array([y]))[0])
    engine.set_state(np.array(state))
    engine.bound_cost_to_go(0.0)
    return engine


def cake(b, t):
    """Eat with log utility; the rest grows."""
    b.wealth = pc.State(initial=10, bounds=(0.01, 100))
    b.growth = pc.Uncertain(default=1)
    b.eat = pc.Decision(bounds=(0.001, None))
    b.balance = pyo.Constraint(expr=b.wealth.outgoing + b.eat == b.growth * b.wealth.incoming)
    b.utility = pyo.Objective(expr=pyo.log(b.eat), sense=pyo.maximize)


def test_it_follows_highs_through_every_step(solver):
    def runs(engine):
        yield engine.run()
        engine.bound_cost_to_go(-np.inf)
        yield engine.run()
        engine.add_cut(np.array([20.0, -2.0]), optimality=True)
        engine.set_box(3.0)
        yield engine.run()
        engine.set_box(np.inf)
        engine.add_cut(np.array([-50.0, 0.1]), optimality=True)
        engine.add_cut(np.array([8.0, -0.5]), optimality=True)
        yield engine.run()
        engine.set_state(np.array([6.0]))
        yield engine.run()
        engine.add_cut(np.array([-1.0, 1.0]), optimality=False)
        yield engine.run()

    ours, theirs = (list(runs(engine_for(model_of(), name, [4.0], [1.0]))) for name in (solver, None))
    assert [run.status for run in ours] == [OPTIMAL, UNBOUNDED, OPTIMAL, OPTIMAL, OPTIMAL, INFEASIBLE]
    for our, their in zip(ours, theirs, strict=True):
        assert np.hstack(our) == pytest.approx(np.hstack(their), abs=1e-5, nan_ok=True)


def test_a_maximised_nonlinear_stage_has_its_closed_form(pounce):
    # With a value of 1/2 on what is kept, eat 2 of the 1.5 * 4.
    model = model_of(cake)
    before = printed(model)
    engine = engine_for(model, pounce, [1.5], [4.0])
    engine.bound_cost_to_go(-np.inf)
    engine.add_cut(np.array([0.0, -0.5]), optimality=True)
    run = engine.run()
    assert run.bound == pytest.approx(-math.log(2) - 2, abs=1e-6)
    assert run.slope == pytest.approx([-0.75], abs=1e-6) and run.columns == pytest.approx([4, 4, 2], abs=1e-5)
    assert printed(model) == before


def test_a_nonlinear_constraint_with_a_quadratic_cost(pounce):
    # rush = 4 - stock and buy = rush ** 2, so the cost is (4 - stock) ** 4 + 4 - stock.
    model = shop_with(
        curve=lambda b: pyo.Constraint(expr=b.rush**2 <= b.buy), cost=lambda b: pyo.Objective(expr=b.buy**2 + b.rush)
    )
    run = engine_for(model, pounce, [4.0], [2.0]).run()
    assert (run.bound, *run.slope) == pytest.approx((18, -33), rel=1e-6)


def test_a_slow_fall_without_end_is_unbounded(pounce):
    model = shop_with(cost=lambda b: pyo.Objective(expr=b.rush - pyo.log(1 + b.buy)))
    assert engine_for(model, pounce, [4.0], [1.0]).run().status == UNBOUNDED


def test_later_changes_to_the_model_do_not_reach_it(pounce):
    model = model_of(cake)
    program = compile_model(model, outcomes_of(growth=[1]), allow_nonlinear=True).stages[1]
    engine = PyomoEngines(model, pounce)(1, program)
    model.stage[1].utility.set_value(0)
    engine.load(np.ones(1), program.evaluate(np.ones((1, 1)))[0])
    engine.set_state(np.array([5.01]))
    engine.bound_cost_to_go(0.0)
    assert engine.run().bound == pytest.approx(-math.log(5), abs=1e-6)


def test_a_row_that_the_data_empties_is_still_checked(solver):
    model = shop_with(odd=lambda b: pyo.Constraint(expr=b.demand * b.buy >= 1))
    assert engine_for(model, solver, [0.0], [0.0]).run().status == INFEASIBLE


def test_integers_go_only_to_solvers_that_take_them(solver):
    model = model_of()
    model.stage[1].rush.domain = pyo.NonNegativeIntegers
    if solver == "pounce":
        with pytest.raises(pc.ModelError, match="stage 1 has integer variables"):
            engine_for(model, solver, [2.5], [0.0])
    else:
        run = engine_for(model, solver, [2.5], [0.0]).run()
        assert run.bound == pytest.approx(9) and np.isnan(run.slope).all()


def test_a_linear_solver_refuses_a_nonlinear_stage():
    with pytest.raises(pc.ModelError, match="stage 1: solver 'appsi_highs' cannot take it"):
        engine_for(model_of(cake), "appsi_highs", [1.0], [1.0]).run()


def test_an_unknown_solver_is_refused_quietly(caplog):
    with pytest.raises(pc.ModelError, match="'no_such_solver' is unknown to Pyomo"):
        PyomoEngines(model_of(), "no_such_solver")
    assert not caplog.records


@pytest.fixture
def altered_highs():
    """Registers HiGHS under another name, with its duals passed through a function."""

    def register(alter, available=True):
        class Altered:
            def available(self, exception_flag):
                return available

            def solve(self, model, **options):
                results = pyo.SolverFactory("highs").solve(model, **options)
                rows = results.solution(0).constraint
                for name in list(rows):
                    rows[name] = alter(rows[name]["Dual"])
                return results

        pyo.SolverFactory.register("altered")(Altered)
        return "altered"

    yield register
    pyo.SolverFactory.unregister("altered")


def test_duals_of_the_other_sign_are_turned(altered_highs):
    name = altered_highs(lambda dual: {"Dual": -dual})
    assert engine_for(model_of(), name, [4.0], [1.0]).run().slope == pytest.approx([-3])


def test_a_solver_without_duals_is_refused(altered_highs):
    with pytest.raises(pc.ModelError, match="gives no usable duals"):
        PyomoEngines(model_of(), altered_highs(lambda dual: {}))


def test_a_missing_solver_is_refused(altered_highs):
    with pytest.raises(pc.ModelError, match="not installed"):
        PyomoEngines(model_of(), altered_highs(None, available=False))


@pytest.mark.slow
def test_sddp_eats_the_cake_as_the_closed_form_and_the_extensive_form_do(pounce):
    # Eat half. The 0.01 that must remain at the end costs about 0.002.
    model, tree = model_of(cake), uniform_tree(growth=[0.8, 1.5])
    exact = optimum(extensive_form(model, tree), pounce)
    assert exact == pytest.approx(2 * math.log(5) + math.log(0.8 * 1.5) / 2, abs=3e-3)
    assert exact - 1e-6 <= train(model, tree, solver=pounce, iteration_limit=15).bound <= exact + 1e-3
    assert model.stage[0].eat.value == pytest.approx(5, abs=0.2)


def test_sddp_finds_feasibility_cuts_behind_a_nonlinear_constraint(pounce):
    # At most 2 can be rushed, so a demand of 5 needs a stock of 3.
    model = shop_with(
        limit=lambda b: pyo.Constraint(expr=b.rush**2 <= 4),
        cost=lambda b: pyo.Objective(expr=4 * b.buy + pyo.exp(b.rush / 2)),
    )
    tree = uniform_tree(demand=[1, 5])
    for b in model.stage.values():
        b.rush.setub(0 if b.index() == 0 else None)
    assert train(model, tree, solver=pounce, iteration_limit=15).bound == pytest.approx(
        12 + 1 + (1 + math.e) / 2, rel=1e-5
    )


def test_sddp_on_a_linear_model_equals_the_extensive_form():
    model, tree = model_of(stages=3), uniform_tree(2, demand=[1, 4])
    assert train(model, tree, solver="appsi_highs", iteration_limit=15).bound == pytest.approx(
        solve_extensive_form(model, tree=tree)
    )

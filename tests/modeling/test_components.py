import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.core.base.units_container import UnitsError
from pyomo.util.check_units import assert_units_consistent

import pyomo_covariate as pc
from pyomo_covariate.modeling.compile import compile_model
from tests.support.stages import model_of, outcomes_of, printed, shop


def capacity(b, region):
    return 0, b.size[region]


def regions(b, t):
    b.regions = pyo.Set(initialize=["SE", "N"])
    b.size = pyo.Param(b.regions, initialize={"SE": 7, "N": 9})
    b.stored = pc.State(b.regions, initial={"SE": 1, "N": 2}, bounds=capacity)
    b.on = pc.State([1, 2], ["a"], initial=1, within=pyo.Binary)
    b.inflow = pc.Uncertain(b.regions, default=[5, 6])
    b.release = pc.Decision(b.regions, bounds=(0, b.inflow["N"]))


@pytest.mark.parametrize("rule", [shop, regions])
@pytest.mark.parametrize("copy", [lambda model: model.clone(), lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_prints_and_compiles_like_the_original(rule, copy):
    model = model_of(rule)
    other = copy(model)
    assert printed(other) == printed(model)
    assert compile_model(other, None).stages[0].fingerprint == compile_model(model, None).stages[0].fingerprint
    assert all(variable.model() is other for variable in other.component_data_objects(pyo.Var))


def test_components_are_what_they_extend():
    b = model_of(regions).stage[0]
    assert isinstance(b.release, pc.Decision) and b.release.ctype is pyo.Var
    assert isinstance(b.inflow, pc.Uncertain) and b.inflow.ctype is pyo.Param and b.inflow.mutable
    assert isinstance(b.stored, pc.State) and b.stored.ctype is pyo.Block


def test_bounds_and_domain_hold_for_outgoing_only():
    b = model_of(regions).stage[1]
    assert b.stored["N"].outgoing.bounds == (0, 9) and b.stored["N"].incoming.bounds == (None, None)
    assert b.on[2, "a"].outgoing.is_binary() and b.on[2, "a"].incoming.is_continuous()


@pytest.mark.parametrize("default", [[3, 4], (3, 4), np.array([3, 4]), {2: 3, 1: 4}, lambda b, i: 5 - i])
def test_default_follows_the_index(default):
    model = pyo.ConcreteModel()
    model.y = pc.Uncertain([2, 1], default=default)
    assert model.y.extract_values() == {2: 3, 1: 4}


def test_default_of_the_wrong_length_is_refused():
    with pytest.raises(pc.ModelError, match="2 entries, but its default lists 3"):
        pyo.ConcreteModel().y = pc.Uncertain([1, 2], default=[1, 2, 3])


def test_initial_is_read_when_compiling():
    model = pyo.ConcreteModel()
    model.start = pyo.Param(initialize=1, mutable=True)

    def rule(b, t):
        b.y = pc.Uncertain(default=10)
        b.plain = pc.State(initial=model.start)
        b.ruled = pc.State([1, 2], initial=lambda b, i: i * b.y + model.start)
        b.assigned = pc.State()

    model.stage = pc.Stage(range(2), rule=rule)
    model.start = 4
    model.stage[0].assigned.initial = 7
    assert compile_model(model, None).initial.tolist() == [4, 14, 24, 7]


def test_an_abstract_model_works_once_built():
    model = pyo.AbstractModel()
    model.months = pyo.Set()
    model.month = pc.Stage(model.months, rule=shop)
    with pytest.raises(pc.ModelError, match="create_instance"):
        compile_model(model, None)
    instance = model.create_instance({None: {"months": {None: ["Mar", "Apr"]}}})
    program = compile_model(instance, outcomes_of(demand=[1]))
    assert [stage.label for stage in program.stages] == ["stage 0 ('Mar')", "stage 1 ('Apr')"]


@pytest.mark.parametrize("rule", [shop, regions])
def test_from_stages_equals_a_rule_and_leaves_its_inputs(rule):
    single = pyo.ConcreteModel()
    rule(single, 0)
    before = printed(single)
    joined = pickle.loads(pickle.dumps(pc.from_stages([single, single, single])))
    assert printed(single) == before
    ours, ruled = compile_model(joined, None), compile_model(model_of(rule, 3), None)
    assert [stage.fingerprint for stage in ours.stages] == [stage.fingerprint for stage in ruled.stages]


@pytest.mark.parametrize(
    ("models", "message"),
    [(pyo.ConcreteModel(), "a list of models"), ([1, 2], "stage 0"), ([pyo.AbstractModel()], "create_instance")],
)
def test_from_stages_refuses_other_things(models, message):
    with pytest.raises(pc.ModelError, match=message):
        pc.from_stages(models)


@pytest.mark.parametrize("make", [np.array, pd.Index, dict.fromkeys, lambda names: dict.fromkeys(names).keys()])
def test_arrays_and_dicts_keep_their_order(make):
    def rule(b, t):
        b.on = pc.State(make(["z", "a", "m"]), initial=0, domain=pyo.Binary)
        b.y = pc.Uncertain(make(["z", "a", "m"]), default=[1, 2, 3])
        b.plain = pyo.Var(make(["z", "a"]), bounds=(0, b.y["z"]))

    model = pyo.ConcreteModel()
    model.stage = pc.Stage(make(["Mar", "Apr"]), rule=rule)
    program = compile_model(model, None)
    stage = program.stages[1]
    assert program.state_names == ("on[z]", "on[a]", "on[m]") and stage.label == "stage 1 ('Apr')"
    assert stage.default.tolist() == [1, 2, 3] and stage.integer[stage.outgoing].all()
    assert set(stage.column_names[-2:]) == {"plain[a]", "plain[z]"}


def test_states_over_an_unordered_set_are_sorted():
    model = model_of(
        lambda b, t: b.add_component("s", pc.State(pyo.Set(initialize=list("zamqb"), ordered=False), initial=0))
    )
    assert compile_model(model, None).state_names == tuple(f"s[{name}]" for name in "abmqz")


def test_a_state_has_units_and_converts_what_it_is_given():
    pytest.importorskip("pint")
    tonne, kg = pyo.units.tonne, pyo.units.kg

    def rule(b, t):
        b.ore = pc.State(["a", "b"], initial={"a": 2, "b": 3000 * kg}, bounds=(0, 9000 * kg), units=tonne)
        b.mined = pc.Uncertain(default=1, units=tonne)
        b.heap = pyo.Constraint(["a", "b"], rule=lambda b, i: b.ore[i].outgoing == b.ore[i].incoming + b.mined)

    model = model_of(rule)
    assert_units_consistent(model)
    program = compile_model(model.clone(), None)
    assert program.initial.tolist() == pytest.approx([2, 3])
    assert program.stages[1].upper.base[program.stages[1].outgoing].tolist() == pytest.approx([9, 9])
    with pytest.raises(UnitsError):
        model.stage[0].ore["a"].initial = 5 * pyo.units.m


def test_a_count_is_no_index():
    with pytest.raises(pc.ModelError, match=r"range\(12\)"):
        pc.Stage(12, rule=shop)

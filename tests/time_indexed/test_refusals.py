import pyomo.environ as pyo
import pytest
import time_indexed as measure

import pyomo_covariate as pc
from tests.support.time_indexed import convert, started


def buying(m):
    m.buy = pyo.Var(m.T, bounds=(0, 9))
    m.serve = pyo.Constraint(m.T, rule=lambda m, t: m.buy[t] >= m.demand[t])
    m.cost = pyo.Objective(expr=sum(m.buy.values()))
    return m


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decided": {}}, r"Constraint 'room\[0\]' has Var 'size', which has no time.*decided=\{'size': 'first'\}"),
        ({"decided": {"size": 1}}, "'size', which has no time"),
        ({"decided": {"sise": "first"}}, "did you mean 'size'"),
        ({"decided": {"size": "early"}}, "'first', 'last'"),
        ({"decided": {"size": "first", "grid": -1}}, "0 or more"),
        ({"decided": {"size": "first", "grid": lambda t: t - 1}}, r"'grid\[1\]'.*gave 0; return a time point"),
        ({"decided": ["size"]}, "a dict"),
        ({"uncertain": ["demands"]}, "did you mean 'demand'"),
        ({"uncertain": ["grid"]}, "no whole Param"),
        ({"uncertain": None}, "needs time= and uncertain="),
        ({"time": 4}, "a range or a list"),
        ({"time": {1, 2, 3, 4}}, "ordered"),
        ({"time": [1, 2, 2]}, "each once"),
        ({"time": ["a", "b"]}, "'demand' needs exactly one index that is the time"),
        ({"period": 0}, "whole number"),
        ({"periods": 2}, "did you mean 'period'"),
    ],
)
def test_bad_options(options, message):
    m, decided = measure.sized_battery()
    with pytest.raises(pc.ModelError, match=message):
        convert(m, **({"decided": decided} | options))


def test_an_immutable_param():
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(3)
    m.demand = pyo.Param(m.T, initialize=6)
    with pytest.raises(pc.ModelError, match=r"'demand' is not mutable.*mutable=True"):
        convert(buying(m))


def test_a_param_whose_number_was_built_in():
    m = buying(started([1, 2]))
    for t in m.T:
        m.serve[t] = m.buy[t] >= pyo.value(m.demand[t])
    with pytest.raises(pc.ModelError, match=r"'demand' is in no active constraint.*value\(\)"):
        convert(m)


def test_an_earlier_uncertain_value_as_a_factor():
    m = buying(started([1, 2]))
    m.lagged = pyo.Constraint(expr=m.demand[1] * m.buy[2] <= 60)
    with pytest.raises(pc.ModelError, match=r"'lagged' cannot be split.*'demand\[1\]'.*decided="):
        convert(m)
    assert len(convert(m, {"buy": 1}).stage) == 3


def test_two_indices_that_look_like_the_time():
    m = buying(started([1, 2]))
    m.make = pyo.Var([1, 2], [1, 2])
    m.made = pyo.Constraint(expr=sum(m.make.values()) == 1)
    with pytest.raises(pc.ModelError, match="'make' has 2 indices whose values look like the time"):
        convert(m)


def test_a_list_of_variables_has_no_time():
    m = buying(started([1, 2]))
    m.extra = pyo.VarList()
    m.cost.expr += m.extra.add() + m.extra.add()
    with pytest.raises(pc.ModelError, match="'extra', which has no time"):
        convert(m)


def test_models_of_the_wrong_kind():
    m = buying(started([1, 2]))
    with pytest.raises(pc.ModelError, match="create_using"):
        pyo.TransformationFactory("covariate.stages").apply_to(m, time=m.T, uncertain=["demand"])
    with pytest.raises(pc.ModelError, match="has stages already"):
        convert(convert(m), time=[1, 2])
    with pytest.raises(pc.ModelError, match="abstract"):
        convert(pyo.AbstractModel(), time=[1, 2])
    m.other = pyo.Objective(expr=m.buy[1])
    with pytest.raises(pc.ModelError, match="'cost' and 'other' are both active"):
        convert(m)
    m.other.deactivate()
    m.buy[1].fix(5)
    m.cap = pyo.Constraint(expr=m.buy[1] <= 4)
    with pytest.raises(pc.ModelError, match="'cap' has no free Var, and is false"):
        convert(m)

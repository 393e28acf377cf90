"""Models that could be read as another problem than the one that was meant."""

import warnings

import pyomo.environ as pyo
import pytest

import pyomo_covariate as pc
from tests.support.time_indexed import POSITIVE, assert_same_optimum, by_index, convert, started


def shop(points, order=None, index=None):
    m, order = started(points), order or list(points)
    m.stock, m.make, m.rush = (pyo.Var(m.T if index is None else list(index), within=POSITIVE) for _ in range(3))

    @m.Constraint(m.T)
    def balance(m, t):
        before = m.stock[order[order.index(t) - 1]] if t != order[0] else 2
        return m.stock[t] == before + m.make[t] + m.rush[t] - m.demand[t]

    m.cost = pyo.Objective(expr=sum(m.make[t] + 4 * m.rush[t] + 0.3 * m.stock[t] for t in m.T))
    return m


def quietly(m, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return convert(m, *arguments, **options)


@pytest.mark.parametrize("units", [[1, 2, 3], [1, 2, 3, 4], [0, 1, 2, 3, 4]])
@pytest.mark.parametrize("use", ["together", "each", "once"])
def test_units_that_are_numbered_like_the_periods(units, use):
    m = shop([1, 2, 3, 4])
    m.size, m.built = pyo.Var(units, within=POSITIVE), pyo.Var(units, bounds=(0, 1))
    m.site = pyo.Constraint(units, rule=lambda m, g: m.size[g] <= 7 * m.built[g])
    if use == "together":
        m.most = pyo.Constraint(m.T, rule=lambda m, t: m.make[t] <= sum(m.size.values()))
    elif use == "each":
        m.most = pyo.Constraint(m.T, rule=lambda m, t: m.make[t] <= 9)
        m.each = pyo.ConstraintList(rule=(m.make[t] <= m.size[g] for g in units for t in m.T))
    else:
        m.most = pyo.Constraint(expr=sum(m.make.values()) <= 2 * sum(m.size.values()))
    m.cost.expr += sum(0.2 * m.size[g] + m.built[g] for g in units)
    with pytest.raises(pc.ModelError, match=r"'size' has an index that is numbered like the time.*'first'"):
        convert(m)
    decided = {"size": "first", "built": "first"}
    assert_same_optimum(m, convert(m, decided), by_index(m.T, decided))


def test_numbers_that_move_with_the_time_are_the_time():
    m = shop([1, 2, 3], index=[1, 2, 3])
    m.on, m.spot = pyo.Var(range(4), bounds=(0, 1)), pyo.Var([1, 2, 3], bounds=(0, 1))
    m.most = pyo.Constraint(m.T, rule=lambda m, t: m.make[t] <= 8 * m.on[t - 1])
    m.cost.expr += sum(m.on.values()) + sum((m.demand[t] - 5) * m.spot[t] for t in m.T)
    assert_same_optimum(m, quietly(m), by_index(m.T))
    m.spare = pyo.Var([1, 2, 3], bounds=(0, 1))
    m.cost.expr -= sum(m.spare.values())
    with pytest.raises(pc.ModelError, match=r"decided=\{'spare': 0\}"):
        convert(m)
    assert_same_optimum(m, quietly(m, {"spare": 0}), by_index(m.T))


@pytest.mark.parametrize(
    ("given", "meant"), [([2, 3, 1], [1, 2, 3]), ([3, 2, 1], [1, 2, 3]), (["t1", "t10", "t2"], ["t1", "t2", "t10"])]
)
def test_a_time_that_is_out_of_order(given, meant):
    m = shop(given, meant)
    with pytest.warns(pc.CovariateWarning, match=f"does not rise.*from {meant[0]!r} to {meant[-1]!r}"):
        convert(m)
    demands = {"demands": lambda m: [m.demand[t] for t in meant]}
    assert_same_optimum(m, quietly(m, {"make": 1}, time=meant), by_index(meant, {"make": 1}), **demands)


@pytest.mark.parametrize("points", [[22, 23, 0, 1], ["23:00", "00:00", "01:00"], ["Oct", "Nov", "Dec"]])
def test_a_time_that_the_constraints_follow_need_not_rise(points):
    assert_same_optimum(m := shop(points), quietly(m), by_index(points))


def test_a_time_that_stops_short():
    m = shop([1, 2, 3, 4])
    with pytest.warns(pc.CovariateWarning, match=r"'demand\[4\]' comes after the last point of time=, 3"):
        convert(m, time=range(1, 4))
    m.balance[4].deactivate()
    assert len(quietly(m, time=range(1, 4)).stage) == 4

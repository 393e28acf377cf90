"""Random time-indexed models, against a copy of the model for each path."""

import numpy as np
import pyomo.environ as pyo
import pytest

from tests.support.time_indexed import (
    POSITIVE,
    brute_force,
    by_index,
    convert,
    extensive_form,
    solved,
    started,
    states,
    train,
)


def random_model(seed, periods=4):
    """Every constraint has a dear slack that is decided in time, so that the model has an optimum."""
    rng, noise = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    m = started(range(1, periods + 1))
    m.a, m.b = pyo.Var(range(periods + 1), bounds=(0, 6)), pyo.Var(["x", "y"], m.T, bounds=(-2, 5))
    m.c = pyo.Var(m.T, bounds=(0, 2), within=pyo.Integers if seed % 4 == 0 else pyo.Reals)
    m.size, m.peak = pyo.Var(bounds=(0, 9)), pyo.Var(["p", "q"], bounds=(-40, 40))
    m.slack, m.late = pyo.Var(["u", "v", "w"], m.T, within=POSITIVE), pyo.Var(["l", "m", "n"], within=POSITIVE)
    timings = [0, 0, 0, 1, 2, "first", "last"]
    decided = {name: timings[rng.integers(7)] for name in "abc"} | {"size": "first", "peak": "last", "late": "last"}
    for v in (m.a[0], m.b["x", 2]):
        if rng.random() < 0.4:
            v.fix(1)
    series = [m.a, {t: m.b["x", t] for t in m.T}, {t: m.b["y", t] for t in m.T}, m.c, m.demand]

    def factor():
        return float(rng.choice([-2, -1, -1, 0.5, 1, 1, 3]))

    m.rules, m.limits = pyo.Constraint(["u", "v", "w"], m.T), pyo.ConstraintList()
    for name in "uvw":
        terms = [(series[rng.integers(5)], rng.integers(-2, 2), factor()) for _ in range(rng.integers(2, 5))]
        extra = [0, 0, m.size, m.peak["p"], -m.peak["q"], m.peak["p"] + m.peak["q"] - m.size][rng.integers(6)]
        end, kind = rng.integers(-3, 8), rng.integers(3)
        for t in m.T:
            body = sum(f * own[t + shift] for own, shift, f in terms if t + shift in own) - extra
            m.rules[name, t] = [body - m.slack[name, t] <= end, body + m.slack[name, t] >= end][kind % 2]
            if kind == 2 and noise.random() < 0.5:
                m.limits.add(pyo.inequality(-60, body + m.a[t], 60))
    for name in "lmn"[: rng.integers(4)]:
        own, weights = series[rng.integers(4)], [1, factor()][rng.integers(2)]
        total = sum(weights**t * own[t] for t in m.T if noise.random() < 0.8) + rng.integers(2) * m.size
        m.limits.add(total - m.late[name] <= 3 if rng.random() < 0.7 else total + m.late[name] == 900)
    cost = sum(noise.normal() * own[t] for own in series for t in m.T) + m.size + 0.7 * m.peak["p"] - 0.4 * m.peak["q"]
    cost += 6 * sum(m.slack.values()) + 2 * sum(m.late.values())
    if decided["c"] != "last":
        cost += sum(0.2 * m.demand[t] * m.c[t] for t in m.T)
    m.cost = pyo.Objective(expr=cost if seed % 2 else -cost, sense=pyo.minimize if seed % 2 else pyo.maximize)
    return m, decided


@pytest.mark.parametrize("seed", range(12))
def test_the_extensive_form_meets_brute_force(seed):
    m, decided = random_model(seed)
    stages, optimum = convert(m, decided), brute_force(m, by_index(m.T, decided))
    assert np.isclose(solved(extensive_form(stages)), optimum, rtol=1e-6)
    if seed % 4 == 1:
        assert np.isclose(train(stages, gap=1e-7).bound, optimum, rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_states_do_not_grow_with_the_horizon(seed):
    def count(periods):
        m, decided = random_model(seed, periods)
        m.limits.deactivate()
        return len(states(convert(m, decided | {"a": 1, "b": 0, "c": 2})))

    assert count(50) == count(25) <= 12

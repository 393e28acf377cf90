"""What `covariate.stages` costs: converting long models, and training against stages that were written by hand.

python conversion.py converting    # a year of hours, against an eighth of that
python conversion.py training      # to the same gap, in all over several seeds
"""

import sys
import time

import numpy as np
import pyomo.environ as pyo
from time_indexed import POSITIVE, started

import pyomo_covariate as pc

STAGES, SDDP = (pyo.TransformationFactory(f"covariate.{name}") for name in ("stages", "sddp"))


def price(t):
    return 2 + np.sin(2 * np.pi * t / 24)


def shop(periods):
    """Orders take three periods."""
    m = started(range(1, periods + 1))
    m.stock, m.order, m.rush = (pyo.Var(m.T, bounds=(0, 60)) for _ in range(3))

    @m.Constraint(m.T)
    def balance(m, t):
        supply = (m.stock[t - 1] if t > 1 else 8) + (m.order[t - 3] if t > 3 else 0) + m.rush[t]
        return m.stock[t] == supply - m.demand[t]

    m.cost = pyo.Objective(expr=sum(m.order[t] + 4 * m.rush[t] + 0.5 * m.stock[t] for t in m.T))
    return m, {}


def shop_stage(b, t, periods):
    b.stock, b.due = pc.State(initial=8, bounds=(0, 120)), pc.State([1, 2], initial=0, bounds=(0, 60))
    b.demand = pc.Uncertain(default=0)
    b.order, b.rush = (pc.Decision(bounds=(0, 60 if t else 0)) for _ in range(2))
    b.left = pc.Decision(bounds=(0, 60))
    b.serve = pyo.Constraint(expr=b.left == b.stock.incoming + b.rush - b.demand)
    b.refill = pyo.Constraint(expr=b.stock.outgoing == b.left + b.due[1].incoming)
    b.travel = pyo.Constraint(expr=b.due[1].outgoing == b.due[2].incoming)
    b.send = pyo.Constraint(expr=b.due[2].outgoing == b.order)
    b.cost = pyo.Objective(expr=b.order + 4 * b.rush + 0.5 * b.left * int(t > 0))


def battery(periods):
    """A size, a peak, and a budget for all periods."""
    m = started(range(1, periods + 1))
    m.size, m.peak, m.level = pyo.Var(bounds=(0, 40)), pyo.Var(within=POSITIVE), pyo.Var(m.T, within=POSITIVE)
    m.grid, m.cut = pyo.Var(m.T, within=POSITIVE), pyo.Var(m.T, bounds=(0, 2))

    @m.Constraint(m.T)
    def balance(m, t):
        return m.level[t] == (m.level[t - 1] if t > 1 else 0) + m.grid[t] + m.cut[t] - m.demand[t]

    m.room = pyo.Constraint(m.T, rule=lambda m, t: m.level[t] <= m.size)
    m.meter = pyo.Constraint(m.T, rule=lambda m, t: m.grid[t] <= m.peak)
    m.goodwill = pyo.Constraint(expr=sum(m.cut.values()) <= periods / 3)
    m.cost = pyo.Objective(expr=sum(price(t) * m.grid[t] for t in m.T) + m.size + 5 * m.peak)
    return m, {"size": "first", "peak": "last"}


def battery_stage(b, t, periods):
    b.size, b.level = pc.State(initial=0, bounds=(0, 40)), pc.State(initial=0, bounds=(0, None))
    b.peak, b.used = pc.State(initial=0, bounds=(0, None)), pc.State(initial=0, bounds=(0, periods / 3))
    b.demand = pc.Uncertain(default=0)
    b.grid, b.cut = pc.Decision(bounds=(0, None if t else 0)), pc.Decision(bounds=(0, 2 if t else 0))
    b.balance = pyo.Constraint(expr=b.level.outgoing == b.level.incoming + b.grid + b.cut - b.demand)
    b.room = pyo.Constraint(expr=b.level.outgoing <= b.size.outgoing)
    b.meter = pyo.Constraint(expr=b.peak.outgoing >= b.grid)
    b.never_falls = pyo.Constraint(expr=b.peak.outgoing >= b.peak.incoming)
    b.goodwill = pyo.Constraint(expr=b.used.outgoing == b.used.incoming + b.cut)
    if t:
        b.stays = pyo.Constraint(expr=b.size.outgoing == b.size.incoming)
    b.cost = pyo.Objective(
        expr=price(t) * b.grid + b.size.outgoing * int(t == 0) + 5 * b.peak.outgoing * int(t == periods)
    )


def dams(periods):
    """Six reservoirs, in which every Var that is carried is a state by hand too."""
    m = started(range(1, periods + 1))
    m.R = pyo.Set(initialize=list("abcdef"))
    m.stored, m.release = pyo.Var(m.R, m.T, bounds=(0, 6)), pyo.Var(m.R, m.T, bounds=(0, 2))
    m.fuel = pyo.Var(m.T, within=POSITIVE)

    @m.Constraint(m.R, m.T)
    def water(m, r, t):
        return m.stored[r, t] <= (m.stored[r, t - 1] if t > 1 else 3) + m.demand[t] / (4 + m.R.ord(r)) - m.release[r, t]

    m.serve = pyo.Constraint(m.T, rule=lambda m, t: sum(m.release[r, t] for r in m.R) + m.fuel[t] >= 7)
    m.cost = pyo.Objective(expr=sum(price(t) * m.fuel[t] for t in m.T))
    return m, {}


def dams_stage(b, t, periods):
    b.stored, b.demand = pc.State(range(6), initial=3, bounds=(0, 6)), pc.Uncertain(default=0)
    b.release, b.fuel = pc.Decision(range(6), bounds=(0, 2)), pc.Decision(within=POSITIVE)

    @b.Constraint(range(6))
    def water(b, r):
        return b.stored[r].outgoing <= b.stored[r].incoming + b.demand / (5 + r) - b.release[r]

    b.serve = pyo.Constraint(expr=sum(b.release.values()) + b.fuel >= 7 * int(t > 0))
    b.cost = pyo.Objective(expr=price(t) * b.fuel)


CASES = {shop: shop_stage, battery: battery_stage, dams: dams_stage}


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def convert(m, decided):
    return STAGES.create_using(m, time=m.T, uncertain=["demand"], decided=decided)


def converting():
    convert(*shop(5))
    for build in CASES:
        short, long = (timed(convert, *build(periods))[1] for periods in (1095, 8760))
        print(f"{build.__name__}: 8,760 periods in {long:.1f} s, {long / short:.1f} times as long as an eighth of them")


def training(periods=24, outcomes=20, seeds=5):
    for build, rule in CASES.items():
        by_hand = pyo.ConcreteModel()
        by_hand.stage = pc.Stage(range(periods + 1), rule=lambda b, t, rule=rule: rule(b, t, periods))
        models, seconds = (convert(*build(periods)), by_hand), np.zeros(2)
        for seed in range(-1, seeds):  # the first run only loads the kernel
            demands = np.random.default_rng(seed + 1).uniform(2, 10, (periods, outcomes))
            shares = [[np.full(outcomes, 1 / outcomes)]] * periods
            tree = pc.CovariateScenarioTree.from_transitions([{"demand": own} for own in demands], shares)
            limit = {"iteration_limit": 1} if seed < 0 else {"gap": 0.005, "seed": seed}
            runs = [timed(SDDP.apply_to, m, tree=tree, threads=1, **limit) for m in models]
            seconds += [(seed >= 0) * taken for _, taken in runs]
        bounds = " and ".join(f"{policy.bound:.2f}" for policy, _ in runs)
        print(f"{build.__name__}: {seconds[0]:.2f} s converted, {seconds[0] / seconds[1]:.2f} times by hand ({bounds})")


if __name__ == "__main__":
    {"converting": converting, "training": training}[sys.argv[1]]()

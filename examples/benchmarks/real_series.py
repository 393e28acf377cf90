"""Five decision problems on real series, trained on the earlier paths and judged on the later ones.

    python real_series.py bikes     # perfect foresight, and planning on a forecast with a safety margin

The data are real; the costs and capacities are made up. Each function returns a `Case`.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from data_files import data_file
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pyomo_covariate as pc

POSITIVE = pyo.NonNegativeReals


@dataclass
class Case:
    rule: Callable  # of a stage that has the indexed Uncertain `y` already
    X: np.ndarray  # (paths, T, d)
    Y: np.ndarray  # (paths, T, size), the data of `y`
    training: int  # the first paths; the others are held out

    def model(self):
        def stage(b, t):
            b.y = pc.Uncertain(range(self.Y.shape[2]), default=0)
            self.rule(b, t)

        m = pyo.ConcreteModel()
        m.stage = pc.Stage(range(self.Y.shape[1] + 1), rule=stage)
        return m

    def split(self):
        n = self.training
        return (self.X[:n], {"y": self.Y[:n]}), (self.X[n:], {"y": self.Y[n:]})


def cut(rule, covariates, outcomes, first, stages, step, share):
    x, y = pd.concat(covariates, axis=1).to_numpy(float), outcomes.to_numpy(float).reshape(len(outcomes), -1)
    rows = np.arange(first, len(y) - stages, step)[:, None] + np.arange(stages)
    rows = rows[np.isfinite(x[rows[:, :-1]]).all(axis=(1, 2))]
    return Case(rule, x[rows[:, :-1]], y[rows[:, 1:]], int(len(rows) * share))


def shop(b, t):
    """Orders arrive tomorrow, half of what is left spoils overnight, and a shortfall costs four times as much."""
    goods = b.y.index_set()
    b.stock = pc.State(goods, initial=0, bounds=(0, None))
    b.order, b.rush = pc.Decision(goods, within=POSITIVE), pc.Decision(goods, within=POSITIVE)
    left = {g: b.stock[g].incoming + b.rush[g] - b.y[g] for g in goods}
    b.serve = pyo.Constraint(goods, rule=lambda b, g: left[g] >= 0)
    b.overnight = pyo.Constraint(goods, rule=lambda b, g: b.stock[g].outgoing == 0.5 * left[g] + b.order[g])
    b.cost = pyo.Objective(expr=sum(b.order[g] + 4 * b.rush[g] for g in goods))


def crew(b, t):
    """Capacity is set an hour ahead, and changing it costs."""
    b.crew = pc.State(initial=0, bounds=(0, None))
    b.up, b.down, b.short = (pc.Decision(within=POSITIVE) for _ in range(3))
    b.change = pyo.Constraint(expr=b.crew.outgoing == b.crew.incoming + b.up - b.down)
    b.serve = pyo.Constraint(expr=b.crew.incoming + b.short >= b.y[0])
    b.cost = pyo.Objective(expr=b.crew.outgoing + 1.5 * b.up + 0.5 * b.down + 6 * b.short)


def peak_shaving(b, t):
    b.stored, b.peak = pc.State(initial=2000, bounds=(0, 2000)), pc.State(initial=0, bounds=(0, None))
    b.charge, b.discharge = pc.Decision(bounds=(0, 600)), pc.Decision(bounds=(0, 600))
    b.balance = pyo.Constraint(expr=b.stored.outgoing == b.stored.incoming + 0.9 * b.charge - b.discharge)
    b.covers_draw = pyo.Constraint(expr=b.peak.outgoing >= b.y[0] + b.charge - b.discharge)
    b.never_falls = pyo.Constraint(expr=b.peak.outgoing >= b.peak.incoming)
    b.cost = pyo.Objective(expr=b.peak.outgoing - b.peak.incoming)


def arbitrage(b, t):
    """The uncertain value is a price, so it stands in the objective."""
    b.stored = pc.State(initial=0, bounds=(0, 4))
    b.buy, b.sell = pc.Decision(bounds=(0, float(t > 0))), pc.Decision(bounds=(0, 1))
    b.balance = pyo.Constraint(expr=b.stored.outgoing == b.stored.incoming + 0.9 * b.buy - b.sell)
    b.cost = pyo.Objective(expr=b.y[0] * (b.buy - b.sell) + 2 * b.sell)


def bikes():
    """Hourly rentals in Washington, which grew by more than half from one year to the next."""
    table = pd.read_csv(data_file("series", "washington_bikes.csv"))
    users, next_hour = table.users, [(table.weather == "rain").shift(-1), table.temp.shift(-1)]
    return cut(
        crew, [users, users.shift(167), users.rolling(168).mean(), table.workingday, *next_hour], users, 5, 18, 24, 0.6
    )


def madrid():
    """Daily rentals over eight years, with growth and a lockdown."""
    users = pd.read_csv(data_file("series", "madrid_bikes.csv")).users
    return cut(shop, [users, users.shift(6), users.rolling(7).mean()], users, 6, 8, 7, 0.5)


def victoria():
    """Hourly electricity demand. The coming hours' temperatures stand in for a weather forecast."""
    table = pd.read_csv(data_file("series", "victoria_demand.csv"), parse_dates=["Time", "Date"])
    table["work"] = (table.Date.dt.day_of_week < 5) & ~table.Holiday
    hours = table.set_index("Time")[["Demand", "Temperature", "work"]].astype(float).resample("h").mean()
    coming = hours.Temperature.rolling(8)
    heat, cold = (coming.max().shift(-8) - 22).clip(lower=0), (16 - coming.mean().shift(-8)).clip(lower=0)
    return cut(peak_shaving, [hours.Demand, hours.work, heat, cold], hours.Demand, 5, 18, 24, 2 / 3)


def kitchen():
    """Three meats in a restaurant. The covariates say little, so the test is to do no harm."""
    table = pd.read_csv(data_file("series", "yaz_restaurant.csv"))
    meats, tomorrow = (
        table[["chicken", "lamb", "steak"]],
        table[["is_holiday", "is_closed", "temperature", "rain"]].shift(-1),
    )
    return cut(shop, [tomorrow, meats.rolling(14).mean(), meats.sum(axis=1)], meats, 2, 8, 7, 0.7)


def germany():
    """Hourly spot prices, taken as if each became known only in its own hour."""
    table = pd.read_csv(data_file("series", "german_prices_2024.csv"), parse_dates=["time"])
    price = 10 * table.groupby("time").price.mean().asfreq("h").interpolate()
    weekend = price.index.to_series().dt.day_of_week >= 5
    return cut(arbitrage, [*(price.shift(lag) for lag in (0, 6, 12, 18, 23, 24)), weekend], price, 0, 24, 24, 0.7)


class Planner:
    """All stages of one path as a single LP."""

    def __init__(self, case):
        self.model = m = case.model()
        m.links, self.states = pyo.ConstraintList(), []
        for b in m.stage.values():
            variables = {v.getname(fully_qualified=True, relative_to=b): v for v in b.component_data_objects(pyo.Var)}
            names = [name.removesuffix(".outgoing") for name in variables if name.endswith(".outgoing")]
            for i, name in enumerate(names):
                start = (
                    self.states[-1][i]
                    if self.states
                    else (2000 if (case.rule, name) == (peak_shaving, "stored") else 0)
                )
                m.links.add(variables[f"{name}.incoming"] == start)
            self.states.append([variables[f"{name}.outgoing"] for name in names])
            b.cost.deactivate()
        m.total = pyo.Objective(expr=sum(b.cost.expr for b in m.stage.values()))
        self.solver = pyo.SolverFactory("appsi_highs")

    def solve(self, outcomes):
        for t, values in enumerate(outcomes, 1):
            self.model.stage[t].y.store_values(dict(enumerate(values.tolist())))
        self.solver.solve(self.model)
        return pyo.value(self.model.total)

    def follow(self, actual, forecasts):
        """Plan anew at each stage on `forecasts[t]`, and keep that stage's decision."""
        bounds = [(v, v.bounds) for stage in self.states for v in stage]
        for t, forecast in enumerate(forecasts):
            self.solve([*actual[:t], *forecast])
            for v in self.states[t]:
                v.bounds = v.value - 1e-6, v.value + 1e-6
        cost = self.solve(actual)
        for v, own in bounds:
            v.bounds = own
        return cost


def marks(case):
    """Held-out costs with perfect foresight, and of a careful planner: ridge forecasts plus a tuned margin."""
    n, planner, (paths, horizon, size) = case.training, Planner(case), case.Y.shape
    means, spreads = [], []
    for t in range(horizon):
        ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-2, 3, 6), alpha_per_target=True))
        ridge.fit(case.X[:n, t], case.Y[:n, t:].reshape(n, -1))
        means.append(ridge.predict(case.X[:, t]).reshape(paths, -1, size))
        spreads.append((case.Y[:n, t:] - means[t][:n]).std(axis=0))

    def planned(rows, margin):
        return [
            planner.follow(case.Y[i], [mean[i] + margin * spread for mean, spread in zip(means, spreads, strict=False)])
            for i in rows
        ]

    margin = min((0, 0.5, 1, 1.5), key=lambda margin: np.mean(planned(range(0, n, n // 30), margin)))
    return np.array([planner.solve(y) for y in case.Y[n:]]), np.array(planned(range(n, paths), margin))


if __name__ == "__main__":
    foresight, planner = marks(globals()[sys.argv[1]]())
    print(f"{sys.argv[1]}: foresight {foresight.mean():.1f}; the planner costs {np.mean(planner - foresight):.1f} more")

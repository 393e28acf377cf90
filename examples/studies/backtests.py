"""Repeating and look-ahead policies against careful planners on three real series, all retrained on the same days.

Set PYOMO_COVARIATE_SHARED to the folder that holds data/. benchmarks/real_series.py states the stages. Its planner
is put on a rolling horizon here, as a check on `careful_planner=True` that shares no code with the package's.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import highspy
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pyomo_covariate as pc
from pyomo_covariate.core.intervals import serial_blocks
from pyomo_covariate.studies.results import tabulate

sys.path.append(str(Path(__file__).parent.parent / "benchmarks"))
import real_series
from data_files import data_file

DISCOUNT = 0.99
MARGINS = 0, 0.5, 1, 1.5  # in standard deviations of the forecast's error
TUNING_ROWS = 336


class Case(NamedTuple):
    rule: Any
    X: np.ndarray
    Y: dict[str, np.ndarray]
    period: int
    start: int
    refit_every: int
    horizon: int  # of the rolling plans
    has_prices: bool = False


def madrid():
    """Eight years of days. The later half is run, with training every quarter."""
    table = pd.read_csv(data_file("series", "madrid_bikes.csv"))
    table["week"] = table.users.rolling(7).mean()
    X, Y = pc.read_series(table[6:], time="date", uncertain={"y": "users"}, covariates=["week"], lags={"users": [0, 6]})
    return Case(real_series.shop, X, Y, 7, len(X) // 2, 91, 7)


def washington():
    """Two years of hours. The second is run, with training every month."""
    table = pd.read_csv(data_file("series", "washington_bikes.csv"))
    table["week"], table["rain"] = table.users.rolling(168).mean(), table.weather == "rain"
    X, Y = pc.read_series(
        table[167:],
        time="date_time",
        uncertain={"y": "users"},
        covariates=["week"],
        lags={"users": [0, 167]},
        ahead=["workingday", "rain", "temp"],
    )
    return Case(real_series.crew, X, Y, 24, len(X) - 366 * 24, 732, 24)


def germany():
    """A year of hourly prices, which stand in the objective. The last four weeks are run, with training every two."""
    table = pd.read_csv(data_file("series", "german_prices_2024.csv"), usecols=["time", "price"])
    table["price"] *= 10
    X, Y = pc.read_series(
        table,
        time="time",
        timezone="Europe/Berlin",
        uncertain={"y": "price"},
        lags={"price": [0, 6, 12, 18, 23, 24]},
        calendar=["weekday"],
    )
    return Case(lambda b, t: real_series.arbitrage(b, 1), X, Y, 24, len(X) - 28 * 24, 336, 36, has_prices=True)


CASES = {case.__name__: case for case in (madrid, washington, germany)}


class Plan:
    """The planner's linear programme, straight on HiGHS. Its costs and limits are linear in the state and outcomes."""

    def __init__(self, case):
        planner = real_series.Planner(real_series.Case(case.rule, None, np.zeros((1, case.horizon, 1)), 0))
        self.model, self.outgoing = planner.model, planner.states[0][0]
        self.first = list(self.model.stage[0].component_data_objects(pyo.Var))
        self.model.held = pyo.Param(mutable=True, initialize=0.0)
        self.model.links[1].set_value(next(v for v in self.first if v.name.endswith(".incoming")) == self.model.held)
        self.inputs = [self.model.held, *(b.y[0] for b in self.model.stage.values())]
        base, *others = map(self.matrices, np.vstack([np.zeros(len(self.inputs)), np.eye(len(self.inputs))]) + 1)
        self.costs = np.array([each.c.toarray()[0] - base.c.toarray()[0] for each in others]), base.c.toarray()[0]
        self.limits = np.array([np.subtract(each.rhs, base.rhs) for each in others]), np.array(base.rhs)
        self.columns, self.highs, rows = base.columns, highspy.Highs(), base.A.tocsr()
        self.highs.silent()
        for v in self.columns:
            self.highs.addVar(-np.inf if v.lb is None else v.lb, np.inf if v.ub is None else v.ub)
        unlimited = np.full(len(base.rhs), np.inf)
        self.highs.addRows(len(base.rhs), -unlimited, unlimited, rows.nnz, rows.indptr, rows.indices, rows.data)

    def matrices(self, values):
        for parameter, value in zip(self.inputs, values.tolist(), strict=True):
            parameter.value = value
        return LinearStandardFormCompiler().write(self.model)

    def first_step(self, state, outcomes):
        """The first stage's cost, and the state that it passes on."""
        values = np.append(state, outcomes) - 1
        costs, limits = (values @ slopes + base for slopes, base in (self.costs, self.limits))
        self.highs.changeColsCost(len(costs), np.arange(len(costs)), costs)
        for row, limit in enumerate(limits.tolist()):
            self.highs.changeRowBounds(row, -np.inf, limit)
        self.highs.run()
        if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(f"the planner found no plan from the state {state}")
        solution = dict(zip(map(id, self.columns), self.highs.getSolution().col_value, strict=True))
        for variable in self.first:
            variable.set_value(solution[id(variable)], skip_validation=True)
        self.model.stage[0].y[0] = float(outcomes[0])
        return pyo.value(self.model.stage[0].cost.expr), self.outgoing.value


class RollingPlanner:
    """At each row: ridge forecasts of the coming ones, plus a margin, and one linear programme over them."""

    def __init__(self, case):
        self.case, self.x, self.y, self.plan = case, np.asarray(case.X), np.asarray(case.Y["y"]), Plan(case)

    def costs(self):
        case, costs, state = self.case, [], 0.0
        for first in range(case.start, len(self.y), case.refit_every):
            means, spreads = self.forecasts(first)
            past = range(first - TUNING_ROWS, first)
            margin = min(MARGINS, key=lambda margin: sum(self.follow(past, means + margin * spreads, 0.0)[0]))
            rows = range(first, min(first + case.refit_every, len(self.y)))
            own, state = self.follow(rows, means + margin * spreads, state)
            costs += own
        return np.array(costs)

    def forecasts(self, known):
        """For every row, by a regression for its stage that has seen only the first `known` rows."""
        period, horizon = self.case.period, self.case.horizon
        means, spreads = np.empty((2, len(self.y), horizon))
        for t in range(period):
            rows = np.arange(t, known - horizon, period)
            later = self.y[rows[:, None] + np.arange(1, horizon + 1)]
            ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-2, 3, 6), alpha_per_target=True))
            means[t::period] = ridge.fit(self.x[rows], later).predict(self.x[t::period])
            spreads[t::period] = (later - means[rows]).std(axis=0)
        return means, spreads

    def follow(self, rows, forecasts, state):
        costs = []
        for row in rows:
            cost, state = self.plan.first_step(state, np.append(self.y[row], forecasts[row]))
            costs.append(cost)
        return costs, state


def build_model(case):
    def stage(b, t):
        b.y = pc.Uncertain([0])
        case.rule(b, t)

    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(case.period), rule=stage)
    return m


def study(case):
    """Mean costs per row above perfect foresight, and the share of a planner's that each saves."""
    given = build_model(case), case.X, case.Y
    options = {"start": case.start, "refit_every": case.refit_every, "discount": DISCOUNT, "threads": 1}
    options["first_stage"] = 0  # the stages are all alike
    tree, tables = pc.CovariateScenarioTree(pc.AutoWeights(), forecast=True), []
    for method in ["lookahead", "sddp"][: 2 - case.has_prices]:  # one trained policy cannot follow a price
        started = time.process_time()
        tables.append(pc.backtest(*given, {method: tree}, transformation=f"covariate.{method}", **options).costs)
        print(f"The backtest by {method} took {time.process_time() - started:.0f} processor seconds", flush=True)
    marks = dict.fromkeys(["point_forecast", "careful_planner", "perfect_foresight"], True)
    costs = pd.concat([*tables, pc.backtest(*given, {"SAA": pc.SAAWeights()}, **marks, **options).costs], axis=1)
    costs.insert(0, "independent planner", RollingPlanner(case).costs())
    excess = costs.sub(costs.pop("perfect foresight"), axis="index")
    blocks = serial_blocks(len(costs), case.period)
    for baseline in ("independent planner", "careful planner"):
        columns = {label: excess[label].to_numpy() for label in [baseline, *excess]}
        print(tabulate(columns, blocks, 1.0).drop(columns=["low", "high"]).round(3).to_string(), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*far outside the training data")
    for name in options.cases:
        print(name)
        study(CASES[name]())


if __name__ == "__main__":
    main()

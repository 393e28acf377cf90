"""Four operations with no end, whose owners have forecasts of their own and plan anew at every row.

    python operations.py battery    # foresight, the rolling plan with its margin tuned in training, and a look-ahead

Loads, temperatures and prices are real. The plants, the costs and the promotions are made up.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from data_files import data_file
from pyomo.contrib.appsi.solvers import Highs

import pyomo_covariate as pc

POSITIVE = pyo.NonNegativeReals


@dataclass
class Case:
    rule: Callable  # of a stage; row r is stage r % period
    period: int
    Y: dict  # each Uncertain's values, (rows,)
    forecasts: dict  # (rows, horizon): what was said at row r of rows r + 1 and on, and NaN where nothing was
    training: int  # the rows before this may be learned from
    tuning: list  # ranges of training rows, on which the rival chooses its margin
    held_out: list  # ranges of rows. Each is run from the model's initial state
    margins: tuple
    reserve: Callable | None = None  # states the margin as a constraint; otherwise it is added to the load

    def model(self):
        m = pyo.ConcreteModel()
        m.stage = pc.Stage(range(self.period), rule=self.rule)
        return m


def site():
    """Victoria's hourly load, scaled down, with a forecast made two days before; German prices on the same weekdays."""
    half_hours = pd.read_csv(
        data_file("series", "victoria_demand.csv"), usecols=["Demand", "Temperature", "Holiday"]
    ).astype(float)
    hours = half_hours.groupby(np.arange(len(half_hours)) // 2).mean()
    hours.index = times = pd.date_range("2012-01-01", periods=len(hours), freq="h")
    load = hours.Demand / 5
    heat = hours.Temperature + np.random.default_rng(0).normal(0, 1.5, len(hours) // 24 + 1).repeat(24)[: len(hours)]
    off = ((times.day_of_week >= 5) | (hours.Holiday > 0)).astype(float)
    smooth, hot, angle = heat.ewm(halflife=12).mean(), (heat - 20).clip(lower=0), 2 * np.pi * times.day_of_year / 365
    weather = [hot, hot**2, (17 - heat).clip(lower=0), (smooth - 19).clip(lower=0), (16 - smooth).clip(lower=0)]
    calendar = [off, off.shift(48), times.day_of_week == 5, np.sin(angle), np.cos(angle), np.ones(len(times))]
    known = np.column_stack([load.shift(48), load.shift(168), *weather, *calendar]).astype(float)
    table = pd.DataFrame({"load": load, "forecast": np.nan})
    for hour in range(24):
        rows = (times.hour == hour) & np.isfinite(known).all(axis=1)
        fit = rows & (times.year < 2014)
        table.loc[rows, "forecast"] = known[rows] @ np.linalg.lstsq(known[fit], load[fit], rcond=None)[0]
    prices = pd.read_csv(data_file("series", "german_prices_2024.csv")).price.to_numpy() / 100
    table["price"] = prices[((times - pd.Timestamp("2014-01-01")) // pd.Timedelta("1h") + 48) % 8736]
    return table["2013":"2014-12-30"]


def ahead(values, horizon):
    padded = np.r_[np.asarray(values, float)[1:], np.full(horizon, np.nan)]
    return np.lib.stride_tricks.sliding_window_view(padded, horizon).copy()


def weeks(first_days):
    return [range(24 * day, 24 * day + 168) for day in first_days]


def battery():
    """A battery under a daily charge on the peak. Tomorrow's prices are published at noon."""

    def hour(b, t):
        b.load, b.price = pc.Uncertain(), pc.Uncertain()
        b.stored, b.peak = pc.State(initial=300, bounds=(0, 600)), pc.State(initial=0, bounds=(0, None))
        b.charge, b.discharge = pc.Decision(bounds=(0, 200)), pc.Decision(bounds=(0, 200))
        so_far = b.peak.incoming if t else 0
        b.balance = pyo.Constraint(expr=b.stored.outgoing == b.stored.incoming + 0.95 * b.charge - b.discharge / 0.95)
        b.meter = pyo.Constraint(expr=b.peak.outgoing >= b.load + b.charge - b.discharge)
        b.never_falls = pyo.Constraint(expr=b.peak.outgoing >= so_far)
        b.cost = pyo.Objective(expr=b.price * (b.charge - b.discharge) + 0.5 * (b.peak.outgoing - so_far))

    table = site()
    now = table.index.hour.to_numpy()[:, None]
    published = np.where(now + np.arange(1, 36) < np.where(now < 12, 24, 48), ahead(table.price, 35), np.nan)
    Y = {"load": table.load.to_numpy(), "price": table.price.to_numpy()}
    forecasts = {"load": ahead(table.forecast, 35), "price": published}
    return Case(hour, 24, Y, forecasts, 8760, weeks(range(20, 350, 56)), weeks(range(385, 715, 28)), (0, 0.25, 0.5, 1))


def units():
    """Four units and a battery. A unit is committed an hour before the load is seen."""
    least, most, ramp = [250, 120, 60, 20], [600, 350, 250, 200], [250, 150, 200, 200]
    fuel, idle, start = [20, 35, 55, 90], [1500, 1200, 800, 400], [20000, 5000, 1500, 300]
    fleet = range(4)

    def hour(b, t):
        b.load = pc.Uncertain()
        b.on = pc.State(fleet, within=pyo.Binary, initial={0: 1, 1: 1, 2: 0, 3: 0})
        b.output = pc.State(fleet, initial={0: 600, 1: 250, 2: 0, 3: 0}, bounds=lambda _, g: (0, most[g]))
        b.stored = pc.State(initial=100, bounds=(0, 200))
        b.starts = pyo.Var(fleet, bounds=(0, 1))
        b.charge, b.discharge = pc.Decision(bounds=(0, 60)), pc.Decision(bounds=(0, 60))
        b.shed, b.spill = pc.Decision(within=POSITIVE), pc.Decision(within=POSITIVE)
        b.limits = pyo.ConstraintList()
        for g in fleet:
            on, output = b.on[g], b.output[g]
            b.limits.add(output.outgoing <= most[g] * on.incoming)
            b.limits.add(output.outgoing >= least[g] * on.incoming)
            b.limits.add(b.starts[g] >= on.outgoing - on.incoming)
            b.limits.add(pyo.inequality(-ramp[g], output.outgoing - output.incoming, ramp[g]))
            b.limits.add(output.outgoing <= ramp[g] + (most[g] - ramp[g]) * on.outgoing)  # low enough to stop
        supply = sum(b.output[g].outgoing for g in fleet) + b.discharge - b.charge
        b.balance = pyo.Constraint(expr=b.stored.outgoing == b.stored.incoming + 0.95 * b.charge - b.discharge / 0.95)
        b.serve = pyo.Constraint(expr=supply + b.shed - b.spill == b.load)
        running = sum(
            fuel[g] * b.output[g].outgoing + idle[g] * b.on[g].incoming + start[g] * b.starts[g] for g in fleet
        )
        b.cost = pyo.Objective(expr=running + 1000 * b.shed + 50 * b.spill)

    def reserve(b):
        b.lacking = pyo.Var(within=POSITIVE)
        capacity = sum(most[g] * b.on[g].incoming for g in fleet) + b.discharge - b.charge
        b.reserve = pyo.Constraint(expr=capacity + b.lacking >= b.load + b.margin)
        return 300 * b.lacking

    table = site()
    Y, forecasts = {"load": table.load.to_numpy()}, {"load": ahead(table.forecast, 16)}
    return Case(
        hour, 1, Y, forecasts, 8760, weeks(range(20, 350, 84)), weeks(range(385, 715, 56)), (0, 1, 2, 3), reserve
    )


def promotions():
    """Weekly orders that take three weeks, with lost sales. Promotions, planned eight weeks ahead, triple demand."""

    def week(b, t):
        b.load = pc.Uncertain()
        b.stock, b.due = pc.State(initial=12, bounds=(0, None)), pc.State([1, 2], initial=10, bounds=(0, None))
        b.order, b.lost = pc.Decision(within=POSITIVE), pc.Decision(within=POSITIVE)
        left = b.stock.incoming - b.load + b.lost
        b.serve = pyo.Constraint(expr=left >= 0)
        b.refill = pyo.Constraint(expr=b.stock.outgoing == left + b.due[1].incoming)
        b.travel = pyo.Constraint(expr=b.due[1].outgoing == b.due[2].incoming)
        b.send = pyo.Constraint(expr=b.due[2].outgoing == b.order)
        b.cost = pyo.Objective(expr=0.2 * left + b.lost)

    rng = np.random.default_rng(1)
    expected = np.where(rng.random(820) < 0.2, 30.0, 10.0)
    Y, forecasts = {"load": rng.poisson(expected).astype(float)}, {"load": ahead(expected, 8)}
    return Case(week, 1, Y, forecasts, 208, [range(208)], [range(208, 808)], (-0.25, 0, 0.25, 0.5, 0.75))


def deliveries():
    """Those promotions, with a fixed cost for each delivery, which comes the next morning."""

    def day(b, t):
        b.load, b.stock = pc.Uncertain(), pc.State(initial=12, bounds=(0, None))
        b.order, b.lost = pc.Decision(within=POSITIVE), pc.Decision(within=POSITIVE)
        b.go = pc.Decision(within=pyo.Binary)
        left = b.stock.incoming - b.load + b.lost
        b.serve = pyo.Constraint(expr=left >= 0)
        b.refill = pyo.Constraint(expr=b.stock.outgoing == left + b.order)
        b.full = pyo.Constraint(expr=b.order <= 300 * b.go)
        b.cost = pyo.Objective(expr=20 * b.go + 0.2 * left + 3 * b.lost)

    return replace(promotions(), rule=day, held_out=[range(208 + 60 * k, 268 + 60 * k) for k in range(10)])


def states(b):
    """Each state's incoming and outgoing variable."""
    named = {v.getname(fully_qualified=True, relative_to=b): v for v in b.component_data_objects(pyo.Var)}
    return [
        (named[name.replace(".outgoing", ".incoming")], v) for name, v in named.items() if name.endswith(".outgoing")
    ]


def initial_state(case):
    m = case.model()
    return [incoming.parent_block().initial for incoming, _ in states(m.stage[0])]


class Plan:
    """One deterministic model over `length` rows, the first of which is stage `first`."""

    def __init__(self, case, first, length, reserve=None):
        self.model = m = pyo.ConcreteModel()
        m.stage = pc.Stage(range(length), rule=lambda b, k: case.rule(b, (first + k) % case.period))
        m.start = pyo.Param(range(len(states(m.stage[0]))), mutable=True, initialize=0)
        m.links, before, total = pyo.ConstraintList(), list(m.start.values()), 0
        for k, b in m.stage.items():
            b.margin = pyo.Param(mutable=True, initialize=0)
            for (incoming, _), value in zip(states(b), before, strict=True):
                m.links.add(incoming == value)
            before = [outgoing for _, outgoing in states(b)]
            b.cost.deactivate()
            total += (1 - 1e-5 * k) * b.cost.expr + (reserve(b) if reserve and k else 0)  # a tie puts costs off
        m.total = pyo.Objective(expr=total)
        self.solver = Highs()
        self.solver.config.mip_gap = 1e-4

    def solve(self, state, values, margins=()):
        """Each row's cost, and the state after the first."""
        self.model.start.store_values(dict(enumerate(state)))
        for k, b in self.model.stage.items():
            b.margin.value = float(margins[k]) if len(margins) else 0.0
            for name, column in values.items():
                b.component(name).value = float(column[k])
        self.solver.solve(self.model)
        after = [round(v.value) if v.is_integer() else v.value for _, v in states(self.model.stage[0])]
        return [pyo.value(b.cost) for b in self.model.stage.values()], after


class RollingPlan:
    """What the owner does today: correct the forecast by the latest error, add a margin, plan, and do one row."""

    def __init__(self, case):
        said, load = case.forecasts["load"], case.Y["load"]
        self.case, self.horizon = case, said.shape[1]
        self.latest = np.r_[0, load[1:] - said[:-1, 0]]
        errors = (ahead(load, self.horizon) - said)[: case.training - self.horizon]
        latest = self.latest[: len(errors)]
        self.slopes = latest @ errors / (latest @ latest)
        self.scales = np.sqrt(said / np.nanmean(said[: case.training]))
        self.errors = (errors - np.outer(latest, self.slopes)) / self.scales[: len(errors)]
        self.plans = [Plan(case, first, self.horizon + 1, case.reserve) for first in range(case.period)]

    def expected(self, r):
        values = {"load": np.r_[self.case.Y["load"][r], self.case.forecasts["load"][r] + self.slopes * self.latest[r]]}
        if "price" in self.case.Y:
            prices = np.r_[self.case.Y["price"][r - 23 : r + 1], self.case.forecasts["price"][r]]
            for k in np.flatnonzero(np.isnan(prices)):
                prices[k] = prices[k - 24]
            values["price"] = prices[23:]
        return values

    def run(self, rows, margin):
        state, costs = initial_state(self.case), []
        for r in rows:
            values, margins = self.expected(r), margin * np.r_[0, self.errors.std(axis=0) * self.scales[r]]
            if not self.case.reserve:
                values["load"] = values["load"] + margins
            planned, state = self.plans[r % self.case.period].solve(state, values, margins)
            costs.append(planned[0])
        return costs


def foresight(case, rows):
    """Each row's cost under one plan that knows all. It runs past the end, as every policy must."""
    longer = range(rows.start, rows.stop + 12)
    values = {name: column[longer] for name, column in case.Y.items()}
    return Plan(case, rows.start % case.period, len(longer)).solve(initial_state(case), values)[0][: len(rows)]


def timed(run):
    """The mean of the costs, and the processor seconds for each."""
    started = time.process_time()
    costs = run()
    return np.mean(costs), (time.process_time() - started) / np.size(costs)


def look_ahead(case, ranges, has_covariates):
    """With the default options. The covariates are the present load and, for hourly rows, the hour."""
    hours = 2 * np.pi * np.arange(len(case.Y["load"])) / 24
    X = np.column_stack([case.Y["load"], np.sin(hours), np.cos(hours)][: 3 if case.training > 1000 else 1])

    def data(rows):
        Y, F = ({name: values[rows] for name, values in part.items()} for part in (case.Y, case.forecasts))
        return {"X": X[rows] if has_covariates else None, "Y": Y, "forecasts": F}

    tree = pc.CovariateScenarioTree(pc.AutoWeights() if has_covariates else pc.SAAWeights())
    tree.fit_series(**data(range(case.training)), period=case.period)
    policy = pyo.TransformationFactory("covariate.lookahead").apply_to(case.model(), tree=tree, discount=0.999)
    return [policy.run(**data(rows), first_stage=rows.start % case.period).costs for rows in ranges]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--margin", type=float, help="the rolling plan's, to save tuning it")
    parser.add_argument("--covariates", action="store_true", help="give the look-ahead the load and the hour")
    options = parser.parse_args()
    case, margin = CASES[options.case](), options.margin
    rival = RollingPlan(case)
    if margin is None:
        margin = min(case.margins, key=lambda margin: np.mean([rival.run(rows, margin) for rows in case.tuning]))
    best = np.mean([foresight(case, rows) for rows in case.held_out])
    theirs, their_time = timed(lambda: [rival.run(rows, margin) for rows in case.held_out])
    print(f"Foresight: {best:.3f} a row. The rolling plan, with a margin of {margin}: {theirs - best:.3f} more")
    look_ahead(promotions(), [], False)  # so that imports are off the clock
    ours, our_time = timed(lambda: look_ahead(case, case.held_out, options.covariates))
    print(f"The look-ahead: {ours - best:.3f} more, which is {(ours - best) / (theirs - best):.3f} times that")
    print(
        f"Seconds a row, with training: {our_time:.3f} against {their_time:.3f}, or {our_time / their_time:.2f} times"
    )


CASES = {case.__name__: case for case in (battery, units, promotions, deliveries)}

if __name__ == "__main__":
    main()

"""The models that the speed benchmarks run. Each has covariates that persist from stage to stage."""

import importlib
import sys
from dataclasses import dataclass
from pathlib import Path

import cascades
import numpy as np
import pyomo.environ as pyo
import yardstick
from data_files import data_file

import pyomo_covariate as pc

sys.path.append(str(Path(__file__).parent.parent))


@dataclass
class Case:
    model: pyo.ConcreteModel
    X: np.ndarray
    Y: dict
    x0: np.ndarray
    k: int = 20

    def train(self, weights=None, **options):
        """Fit the weights, compile the stages and train: all that is on the clock."""
        tree = pc.CovariateScenarioTree(weights or pc.KNNWeights(self.k, scale=False)).fit(self.X, self.Y)
        return pyo.TransformationFactory("covariate.sddp").apply_to(self.model, tree=tree, x0=self.x0, **options)


@dataclass
class Fitted:
    """A case whose tree needs no start."""

    model: pyo.ConcreteModel
    tree: pc.CovariateScenarioTree

    def train(self, **options):
        return pyo.TransformationFactory("covariate.sddp").apply_to(self.model, tree=self.tree, **options)


def cascade(reservoirs, stages=24, idle_limits=0):
    """Each idle limit is a soft cap on one turbine's flow or one dam's spill, too high ever to bind."""
    system = cascades.system(reservoirs, stages)
    model, tree = cascades.model(system)
    for b in model.stage.values() if idle_limits else ():
        flows = [*b.turbined.items(), *b.spilt.items()]
        b.over, b.caps = pyo.Var(range(idle_limits), bounds=(0, None)), pyo.ConstraintList()
        for i in range(idle_limits):
            (dam, _), flow = flows[i % len(flows)]
            b.caps.add(flow - b.over[i] <= (20 + i // len(flows)) * system.dams[dam].flow)
        b.cost.expr += 1000 * sum(b.over.values())
    return Fitted(model, tree)


def msplib(number):
    files = (data_file("msplib", f"{number}.{part}.json.gz") for part in ("problem", "lattice"))
    return Fitted(*pc.read_mspformat(*files))


def storage(stages, paths=20, k=None):
    """Hour by hour, a store meets an uncertain load, with power at a price that has a daily and a weekly swing."""

    def hour(b, t):
        b.stored = pc.State(initial=20, bounds=(0, 100))
        b.load = pc.Uncertain(default=10)
        b.bought, b.peak, b.spilt = pc.Decision(bounds=(0, 16)), pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
        b.balance = pyo.Constraint(
            expr=b.stored.outgoing == 0.995 * b.stored.incoming + b.bought + b.peak - b.load - b.spilt
        )
        price = 30 + 12 * np.sin(2 * np.pi * t / 24) + 6 * np.sin(2 * np.pi * t / 168)
        b.cost = pyo.Objective(expr=price * b.bought + 150 * b.peak)

    X, shocks = _driven_paths(np.random.default_rng(5), stages - 1, 1, paths)
    tree = pc.CovariateScenarioTree(pc.KNNWeights(k) if k else pc.SAAWeights())
    return Fitted(_staged(hour, stages), tree.fit(X, {"load": 10 * np.exp(0.4 * shocks[..., 0])}))


def inventory():
    instance, example = yardstick.inventory(), importlib.import_module("inventory")
    return Case(example.build_model(), instance.X, {"demand": instance.Y}, instance.x0, instance.k)


def generated_inventory(paths):
    example = importlib.import_module("inventory")
    return Case(example.build_model(), *example.generate_paths(paths, seed=1), np.zeros(3))


def hydro():
    instance, example = yardstick.hydro(), importlib.import_module("hydrothermal")
    model = example.build_model(example.read_system(data_file("brazil_hydrothermal")))
    return Case(model, instance.X, {"inflow": instance.Y}, instance.x0, instance.k)


def _staged(rule, stages):
    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(stages), rule=rule)
    return m


def _driven_paths(rng, horizon, size, paths=200):
    """Three AR(1) covariates, and `size` values of variance about 1 that they half explain."""
    X = rng.standard_normal((paths, horizon, 3))
    for t in range(1, horizon):
        X[:, t] = 0.7 * (X[:, t - 1] + X[:, t])
    return X, 0.4 * X @ rng.standard_normal((3, size)) + 0.7 * rng.standard_normal((paths, horizon, size))


def products(count=8):
    """Many products share one line. What it makes can be sold a stage later."""
    rng = np.random.default_rng(1)
    hours, price = rng.uniform(0.5, 2, count), rng.uniform(8, 20, count)

    def period(b, t):
        items = range(count)
        b.stock = pc.State(items, initial=20, bounds=(0, 150))
        b.demand = pc.Uncertain(items, default=20)
        b.make = pc.Decision(items, within=pyo.NonNegativeReals)
        b.lost = pyo.Var(items, bounds=lambda b, i: (0, b.demand[i]))
        b.left = pyo.Var(items, within=pyo.NonNegativeReals)
        b.sell = pyo.Constraint(items, rule=lambda b, i: b.left[i] == b.stock[i].incoming - b.demand[i] + b.lost[i])
        b.refill = pyo.Constraint(items, rule=lambda b, i: b.stock[i].outgoing == b.left[i] + b.make[i])
        b.line = pyo.Constraint(expr=sum(hours[i] * b.make[i] for i in items) <= 31 * hours.sum())
        b.cost = pyo.Objective(expr=sum(2 * b.make[i] + 0.5 * b.left[i] + price[i] * b.lost[i] for i in items))

    X, shocks = _driven_paths(rng, 11, count)
    return Case(_staged(period, 12), X, {"demand": np.maximum(30 + 10 * shocks, 0)}, np.zeros(3))


def portfolio(assets=4):
    """Cash and risky assets with trading costs, towards a goal. The returns are matrix coefficients."""
    rng = np.random.default_rng(2)

    def period(b, t):
        risky = range(assets)
        b.cash = pc.State(initial=100, bounds=(0, None))
        b.held = pc.State(risky, initial=0, bounds=(0, None))
        b.growth = pc.Uncertain(risky, default=1)
        b.buy = pc.Decision(risky, within=pyo.NonNegativeReals)
        b.sell = pc.Decision(risky, within=pyo.NonNegativeReals)
        b.trade = pyo.Constraint(
            risky, rule=lambda b, i: b.held[i].outgoing == b.growth[i] * b.held[i].incoming + b.buy[i] - b.sell[i]
        )
        proceeds = sum(0.995 * b.sell[i] - 1.005 * b.buy[i] for i in risky)
        b.pay = pyo.Constraint(expr=b.cash.outgoing == 1.002 * b.cash.incoming + proceeds)
        if t == 11:
            goals, wealth = (100, 120, 140, 200), b.cash.outgoing + sum(b.held[i].outgoing for i in risky)
            b.short = pyo.Var(goals, within=pyo.NonNegativeReals)
            b.reach = pyo.Constraint(goals, rule=lambda b, goal: wealth + b.short[goal] >= goal)
            b.cost = pyo.Objective(
                expr=sum(weight * b.short[goal] for weight, goal in zip((4, 2, 1, 0.2), goals, strict=True))
            )

    X, shocks = _driven_paths(rng, 11, assets)
    noise = rng.standard_normal(shocks.shape)
    return Case(_staged(period, 12), X, {"growth": np.exp(0.005 + 0.015 * shocks + 0.04 * noise)}, np.zeros(3))


def weekly():
    """Two reservoirs in a cascade and three thermal plants, over 52 weeks."""

    def week(b, t):
        dams, plants = range(2), {20: 30, 45: 30, 110: 30, 600: None}  # price: capacity
        b.water = pc.State(dams, initial=200, bounds=(0, 400))
        b.inflow = pc.Uncertain(dams, default=20)
        b.turbine = pc.Decision(dams, bounds=(0, 60))
        b.spill = pyo.Var(dams, within=pyo.NonNegativeReals)
        b.thermal = pc.Decision(list(plants), bounds=lambda b, price: (0, plants[price]))
        arriving = [b.inflow[0], b.inflow[1] + b.turbine[0] + b.spill[0]]
        b.balance = pyo.Constraint(
            dams, rule=lambda b, d: b.water[d].outgoing == b.water[d].incoming + arriving[d] - b.turbine[d] - b.spill[d]
        )
        load = 125 + 25 * np.cos(2 * np.pi * t / 52)
        b.supply = pyo.Constraint(expr=sum(b.turbine.values()) + sum(b.thermal.values()) == load)
        b.cost = pyo.Objective(expr=sum(price * b.thermal[price] for price in plants))

    X, shocks = _driven_paths(np.random.default_rng(3), 51, 2)
    season = 1 + 0.6 * np.sin(2 * np.pi * np.arange(1, 52) / 52)
    return Case(_staged(week, 52), X, {"inflow": 20 * season[:, None] * np.exp(0.4 * shocks)}, np.zeros(3))


def network(depots=30, customers=270):
    """Depots hold the stock, and each customer can be served by three. A stage has a row for each of both."""
    rng = np.random.default_rng(4)
    distance = np.linalg.norm(rng.random((customers, 1, 2)) - rng.random((depots, 2)), axis=2)
    lanes = [(c, int(d)) for c in range(customers) for d in distance[c].argsort()[:3]]
    size, region = rng.uniform(5, 15, customers), distance.argmin(axis=1) % 10

    def period(b, t):
        b.stock = pc.State(range(depots), initial=float(size.sum() / depots), bounds=(0, 400))
        b.level = pc.Uncertain(range(10), default=1)
        b.order = pc.Decision(range(depots), within=pyo.NonNegativeReals)
        b.ship = pyo.Var(lanes, within=pyo.NonNegativeReals)
        b.lost = pyo.Var(range(customers), within=pyo.NonNegativeReals)
        b.left = pyo.Var(range(depots), within=pyo.NonNegativeReals)
        b.rows = pyo.ConstraintList()
        for c in range(customers):
            b.rows.add(
                sum(b.ship[lane] for lane in lanes[3 * c : 3 * c + 3]) + b.lost[c] == size[c] * b.level[region[c]]
            )
        for d in range(depots):
            b.rows.add(b.left[d] == b.stock[d].incoming - sum(b.ship[lane] for lane in lanes if lane[1] == d))
            b.rows.add(b.stock[d].outgoing == b.left[d] + b.order[d])
        b.rows.add(sum(b.order.values()) <= 1.1 * size.sum())
        freight = sum(10 * distance[lane] * b.ship[lane] for lane in lanes)
        b.cost = pyo.Objective(
            expr=freight + 2 * sum(b.order.values()) + 0.5 * sum(b.left.values()) + 12 * sum(b.lost.values())
        )

    X, shocks = _driven_paths(rng, 5, 10)
    return Case(_staged(period, 6), X, {"level": np.exp(0.3 * shocks)}, np.zeros(3))

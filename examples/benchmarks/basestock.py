"""How good and how quick `covariate.basestock` is on lot sizing, with 200 training paths and 20 neighbours.

The cost is compared with a dynamic programme on a fine grid, written here for this one model, and the time
with one HiGHS call per stage and path. With `--sddp`, a policy is also trained by SDDP with its default options.
"""

import json
import sys
import time
from pathlib import Path

import highspy
import numpy as np
import pyomo.environ as pyo
from scipy.ndimage import map_coordinates

import pyomo_covariate as pc

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import lot_sizing

LOT, BUDGET, PRICE, HOLDING = lot_sizing.LOT_SIZE, 50, 5, 5
LOTS_COST = LOT * np.cumsum([0, *lot_sizing.LOT_PRICES])


class GridProgramme:
    """The state is the next stage's opening stock and the budget left, both in multiples of `step`."""

    def __init__(self, tree, X, demand, step=2.0, most_stock=260):
        self.tree, self.step, self.horizon = tree, step, demand.shape[1]
        self.stocks = np.arange(0, most_stock + step, step)
        self.values = {}  # by stage: (sample, opening stock, budget left by the stage before)
        for t in range(self.horizon, 0, -1):
            budgets = np.arange(0, BUDGET * t + step, step)
            self.values[t] = np.empty((len(demand), len(self.stocks), len(budgets)), np.float32)
            for i, own in enumerate(demand[:, t - 1]):
                ahead = self._best_orders(self._expected(t, X[i]))[:, round(BUDGET / step) :][:, : len(budgets)]
                best = np.inf
                for lots, cost in enumerate(LOTS_COST):
                    left = self.stocks + LOT * lots - own
                    position = np.clip(left / step, 0, len(self.stocks) - 1.001)
                    below, share = position.astype(int), (position % 1)[:, None]
                    total = (1 - share) * ahead[below] + share * ahead[below + 1] + (cost + HOLDING * left)[:, None]
                    best = np.minimum(best, np.where(left[:, None] >= 0, total, np.inf))
                self.values[t][i] = best

    def _expected(self, t, path):
        if t == self.horizon:
            return np.zeros((len(self.stocks), round(BUDGET * (t + 1) / self.step) + 1))
        weights = self.tree.weights(t, path[t])
        used = np.flatnonzero(weights)
        return np.tensordot(weights[used].astype(np.float32), self.values[t + 1][used], 1)

    def _best_orders(self, expected):
        """An order moves the state along a diagonal: more stock, less budget."""
        for row in range(len(expected) - 2, -1, -1):
            np.minimum(expected[row, 1:], expected[row + 1, :-1] + PRICE * self.step, out=expected[row, 1:])
        return expected

    def cost(self, path, demand):
        opening = budget = total = 0.0
        for t, own in enumerate([0.0, *demand]):
            expected, budget, options = self._expected(t, path), budget + BUDGET, []
            for lots, lots_cost in enumerate(LOTS_COST):
                if (left := opening + LOT * lots - own) >= -1e-9:
                    orders = np.clip(np.append(self.stocks - left, 0.0), 0.0, budget)
                    costs = lots_cost + HOLDING * left + PRICE * orders
                    at = np.array([left + orders, budget - orders]) / self.step
                    totals = costs + map_coordinates(expected, at, order=1, mode="nearest")
                    options.append((totals.min(), costs[totals.argmin()], orders[totals.argmin()], left))
            _, cost, order, left = min(options)
            opening, budget, total = left + order, budget - order, total + cost
        return total

    def mean(self, X, Y):
        return float(np.mean([self.cost(path, demand) for path, demand in zip(X, Y["demand"], strict=True)]))


def seconds_per_mip(demands):
    """The median, for one stage in a HiGHS model that is built once, with no cost-to-go."""
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("mip_heuristic_run_feasibility_jump", False)  # which would take most of the time
    lots = [highs.addBinary(obj=LOT * price) for price in lot_sizing.LOT_PRICES]
    stock, advance = highs.addVariable(obj=HOLDING), highs.addVariable(ub=BUDGET, obj=PRICE)
    highs.addConstr(LOT * sum(lots) - stock == 0)
    highs.addConstr(stock + advance >= BUDGET)
    seconds = []
    for demand in demands:
        highs.changeRowBounds(0, demand - BUDGET, demand - BUDGET)
        seconds.append(timed(highs.run)[1])
    return float(np.median(seconds))


def timed(function, *args, **options):
    started = time.perf_counter()
    return function(*args, **options), time.perf_counter() - started


def measure(n_train=200, n_test=500, sddp=False):
    X, Y = lot_sizing.generate_paths(n_train, seed=1)
    test = lot_sizing.generate_paths(n_test, seed=2)
    knn = pc.CovariateScenarioTree(pc.KNNWeights(k=n_train // 10, scale=False)).fit(X, Y)
    saa = pc.CovariateScenarioTree(pc.SAAWeights()).fit(X, Y)

    def train(tree):
        basestock = pyo.TransformationFactory("covariate.basestock")
        return basestock.apply_to(lot_sizing.build_model(), tree=tree, order=lot_sizing.order, level=lot_sizing.level)

    saa_cost = train(saa).simulate(*test).mean  # first, so that compiling is not timed
    policy, train_seconds = timed(train, knn)
    simulation, simulate_seconds = timed(policy.simulate, *test)
    mip_seconds = seconds_per_mip(test[1]["demand"].ravel()[:500]) * n_test * (X.shape[1] + 1)
    grid_cost = GridProgramme(knn, X, Y["demand"]).mean(*test)
    results = {
        "train_seconds": train_seconds,
        "simulate_seconds": simulate_seconds,
        "simulate_speedup_over_highs": mip_seconds / simulate_seconds,
        "basestock_cost": simulation.mean,
        "grid_cost": grid_cost,
        "excess_over_grid": simulation.mean / grid_cost - 1,
        "saa_basestock_cost": saa_cost,
    }
    if sddp:
        transformation = pyo.TransformationFactory("covariate.sddp")
        policy, seconds = timed(transformation.apply_to, lot_sizing.build_model(), tree=knn)
        results |= {"sddp_seconds": seconds, "sddp_status": policy.status, "sddp_gap": policy.gap}
        results["sddp_cost"] = policy.simulate(*test).mean
        results["saa_grid_cost"] = GridProgramme(saa, X, Y["demand"]).mean(*test)
    return results


if __name__ == "__main__":
    print(json.dumps(measure(sddp="--sddp" in sys.argv), indent=2))

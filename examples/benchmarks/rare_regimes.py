"""Whether "converged" can be trusted where a rare regime is costly, against the exact optimum.

Each seed draws one or two stores and a chain. A regime brings demand that orders cannot keep up with, or returns that
fill the store, so its penalty falls due only once it has lasted. All data are whole numbers, and so are the best
decisions, which lets a dynamic programme over all stock levels give the optimum.
"""

import argparse
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from numpy.lib.stride_tricks import sliding_window_view

import pyomo_covariate as pc

KINDS = "known", "independent", "mixed", "kNN", "SAA"
ROUND_OFF = 1e-6  # the gap at which a small tree counts as solved


@dataclass
class Instance:
    tree: pc.CovariateScenarioTree
    demands: list  # by stage after the first: (outcome, store)
    transitions: list
    room: int
    most: int
    holding: float
    penalty: float
    x0: object = None

    def model(self):
        stores = range(self.demands[0].shape[1])

        def day(b, t):
            b.stock = pc.State(stores, initial=self.most, bounds=(0, self.room))
            b.demand = pc.Uncertain(stores, default=0)
            b.order = pc.Decision(stores, bounds=(0, self.most))
            b.short, b.spilt, b.left = (pyo.Var(stores, within=pyo.NonNegativeReals) for _ in range(3))
            b.rows = pyo.ConstraintList()
            for i in stores:
                b.rows.add(b.left[i] == b.stock[i].incoming - b.demand[i] + b.short[i] - b.spilt[i])
                b.rows.add(b.stock[i].outgoing == b.left[i] + b.order[i])
            costs = (b.order[i] + self.holding * b.left[i] + self.penalty * (b.short[i] + b.spilt[i]) for i in stores)
            b.cost = pyo.Objective(expr=sum(costs))

        m = pyo.ConcreteModel()
        m.stage = pc.Stage(range(len(self.demands) + 1), rule=day)
        return m

    def optimum(self):
        return sum(self._optimum_of(store) for store in range(self.demands[0].shape[1]))

    def _optimum_of(self, store):
        levels = np.arange(self.room + 1)
        change = levels - levels[:, None]  # from the incoming stock to what is left

        def value(demand, ahead):
            best = sliding_window_view(np.append(levels + ahead, np.full(self.most, np.inf)), self.most + 1).min(axis=1)
            return (self.penalty * np.abs(change + demand) + ((self.holding - 1) * levels + best)).min(axis=1)

        aheads = np.zeros((len(self.demands[-1]), len(levels)))
        for demands, matrix in zip(reversed(self.demands), reversed(self.transitions), strict=True):
            aheads = matrix @ np.array([value(*pair) for pair in zip(demands[:, store], aheads, strict=True)])
        return value(0, aheads[0])[self.most]


def draw(seed):
    rng = np.random.default_rng(seed)
    kind, horizon, stores = KINDS[seed % len(KINDS)], int(rng.integers(10, 25)), int(rng.integers(1, 3))
    most, regimes = int(rng.integers(20, 31)), int(rng.integers(1, 4))
    sizes = int(rng.integers(80, 200)), most, float(rng.choice([0.2, 0.5, 1])), 10 ** rng.uniform(2, 9)
    is_drought = rng.random((regimes, 1)) < 0.75
    extremes = np.where(is_drought, most, -most - 10) + rng.integers(3, 25, (regimes, stores))
    lasting = rng.choice([0, 0.2, 0.5, 0.8, 0.95], regimes)
    if kind in ("kNN", "SAA"):
        return Instance(*_learned(rng, kind, horizon, extremes, lasting), *sizes, x0=[0.0])
    usual, entering = int(rng.integers(2, 7)), 10 ** -rng.uniform(2, rng.choice([5, 11]), regimes)
    demands, transitions = [], []
    for t in range(horizon):
        demands.append(np.vstack([rng.integers(4, 20, (usual, stores)), extremes]))
        calm = rng.dirichlet(np.full(usual, 2.0), usual + regimes)
        rare = np.tile(entering, (usual + regimes, 1))
        rare[usual:] += np.diag(lasting)
        matrix = np.hstack([calm * (1 - rare.sum(axis=1, keepdims=True)), rare])
        if kind == "independent" or (kind == "mixed" and rng.random() < 0.3):
            matrix[:] = matrix[0]
        transitions.append(matrix if t else matrix[:1])
    tree = pc.CovariateScenarioTree.from_transitions([{"demand": own} for own in demands], transitions)
    return Instance(tree, demands, transitions, *sizes)


def _learned(rng, kind, horizon, extremes, lasting):
    """Paths that now and then enter a regime, with a covariate that tells of it a stage ahead, but not surely."""
    paths = int(rng.integers(20, 61))
    regime, X = np.zeros(paths, int), np.zeros((paths, horizon))
    Y = rng.integers(4, 20, (paths, horizon, extremes.shape[1]))
    for t in range(horizon):
        X[:, t] = 3 * regime + rng.normal(size=paths)
        entered = np.where(rng.random(paths) < 0.02, rng.integers(1, len(lasting) + 1, paths), 0)
        regime = np.where(rng.random(paths) < np.append(0, lasting)[regime], regime, entered)
        Y[regime > 0, t] = extremes[regime[regime > 0] - 1]
    weights = pc.SAAWeights() if kind == "SAA" else pc.KNNWeights(k=int(rng.integers(4, 12)))
    tree = pc.CovariateScenarioTree(weights).fit(X, {"demand": Y})
    transitions = [np.array([tree.weights(t, [x]) for x in (X[:, t] if t else [0.0])]) for t in range(horizon)]
    return tree, list(Y.swapaxes(0, 1)), transitions


def run(seed, **options):
    instance, started = draw(seed), time.process_time()
    sddp = pyo.TransformationFactory("covariate.sddp")
    policy = sddp.apply_to(instance.model(), tree=instance.tree, x0=instance.x0, seed=seed, threads=1, **options)
    seconds, optimum = time.process_time() - started, instance.optimum()
    upper = policy.history.statistical_bound.dropna().iloc[-1]
    return {
        "seed": seed,
        "kind": KINDS[seed % len(KINDS)],
        "status": policy.status,
        "holds": policy.bound / optimum - ROUND_OFF <= 1 <= upper / optimum + ROUND_OFF,
        "error": 1 - policy.bound / optimum,
        "gap": policy.gap,
        "seconds": seconds,
    }


def summarise(runs):
    converged = runs[runs.status == "converged"]
    return {
        "runs": len(runs),
        "converged": len(converged),
        "holding the optimum": int(converged.holds.sum()),
        "worst error of the bound": converged.error.abs().max(),
        "median seconds": runs.seconds.median(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--runs", type=int, default=150)
    given = parser.parse_args()
    warnings.simplefilter("ignore", pc.CovariateWarning)
    runs = pd.DataFrame([run(seed, iteration_limit=300) for seed in range(given.first, given.first + given.runs)])
    print(runs[(runs.status != "converged") | ~runs.holds].to_string(index=False), end="\n\n")
    rows = {kind: summarise(own) for kind, own in [*runs.groupby("kind"), ("all", runs)]}
    print(pd.DataFrame.from_dict(rows, orient="index").to_string())

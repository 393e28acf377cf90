"""How long a repeating policy takes to converge, against a model of 12 stages on as many paths as it has rows.

Both are the paper's inventory problem, with 20 neighbours. The repeating one has a limit on each order in place of the
budget, which would need a last stage. Times are processor seconds on one thread, with the fitting of the weights.
"""

import argparse
import time
from statistics import median

import cases
import numpy as np
import pyomo.environ as pyo

import pyomo_covariate as pc


def day(b, t):
    b.stock = pc.State(initial=0)
    b.arriving = pc.State(initial=0, bounds=(0, 70))
    b.demand = pc.Uncertain()
    b.rush, b.held, b.backlog = (pyo.Var(within=pyo.NonNegativeReals) for _ in range(3))
    b.balance = pyo.Constraint(expr=b.stock.outgoing == b.stock.incoming + b.arriving.incoming + b.rush - b.demand)
    b.split = pyo.Constraint(expr=b.stock.outgoing == b.held - b.backlog)
    b.cost = pyo.Objective(expr=5 * b.arriving.outgoing + 10 * b.rush + 5 * b.held + 10 * b.backlog)


def series(rows):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((rows + 1, 3))
    for row in range(rows):
        X[row + 1] += 0.7 * X[row]
    factors = X[:-1] + 0.25 * rng.standard_normal((rows, 3))
    demand = 50 + 12 * factors @ [0.8, 1, 1] + 5 * X[:-1] @ [-1, 1, 0] * rng.standard_normal(rows)
    return X[1:], {"demand": np.maximum(demand, 0)}


def train_repeating(rows, period=1, **options):
    m = pyo.ConcreteModel()
    m.stage = pc.Stage(range(period), rule=day)
    tree = pc.CovariateScenarioTree(pc.KNNWeights(20, scale=False)).fit_series(*series(rows), period=period)
    return pyo.TransformationFactory("covariate.sddp").apply_to(m, tree=tree, **options)


def median_run(train, seeds, *arguments, **options):
    runs = []
    for seed in range(seeds):
        started = time.process_time()
        policy = train(*arguments, seed=seed, threads=1, **options)
        runs.append((time.process_time() - started, policy.status, policy.gap))
    return median(seconds for seconds, _, _ in runs), ", ".join(sorted({status for _, status, _ in runs}))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = parser.parse_args().seeds
    train_repeating(50, discount=0.9)
    finite, _ = median_run(cases.generated_inventory(2000).train, seeds)
    print(f"| Case | Status | Seconds | Over 12 stages on 2,000 paths ({finite:.1f} s) |\n|---|---|---|---|")
    for rows, period, discount, settle in (
        (2000, 1, 0.99, False),
        (20_000, 1, 0.99, False),
        (2000, 7, 0.99, False),
        (2000, 1, 0.999, False),
        (2000, 1, 0.999, True),
    ):
        seconds, status = median_run(train_repeating, seeds, rows, period, discount=discount, settle=settle)
        case = f"{rows:,} rows, period {period}, discount {discount}{', `settle=True`' * settle}"
        print(f"| {case} | {status} | {seconds:.1f} | {seconds / finite:.2f} |", flush=True)


if __name__ == "__main__":
    main()
